"""What a study may say of a database: queries that only read, and an address with no password in it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ispec_tasks.common import InputError

if TYPE_CHECKING:
    from sqlalchemy import URL

VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
NOT_AN_ADDRESS = (
    "is not an address that SQLAlchemy knows. Write it as sqlite:///file.db, or as "
    "postgresql+psycopg2://reader:${PASSWORD}@host/db"
)
_STAND_IN = "918273645"  # for a variable; digits, since it may name the port
_OPTIONS_AFTER_A_PORT = re.compile(r"([^?]*:\d+/[^?@]*\?)(\w+=.*)")
_SECRET_OPTION = re.compile(
    r"(?:pass(?:word|wd|phrase)?|pwd|secret|token|credentials_base64|(?:api|access|account|private|secret)[_-]?key)"
    r"\d?\s*=\s*\{?([^;}]+)",
    re.IGNORECASE,
)
# sqlglot's names for SQLAlchemy's, where they differ.
_DIALECTS = {
    "postgresql": "postgres",
    "cockroachdb": "postgres",
    "mssql": "tsql",
    "sybase": "tsql",
    "mariadb": "mysql",
    "awsathena": "athena",
    "teradatasql": "teradata",
}
# sqlglot passes over these as comments. MySQL runs what is in the first, and no database knows the second.
_NOT_A_COMMENT = re.compile(r"/\*M?!\d*|\{#")
_WRITING_WORDS = frozenset({"INSERT", "UPDATE", "DELETE", "MERGE", "DROP", "CREATE", "ALTER", "COMMIT", "GRANT"})
# SQL Server needs no semicolon between statements. It reserves these words, so no name is spelt like one.
_TSQL_STATEMENTS = _WRITING_WORDS | {
    "BACKUP", "BEGIN", "DBCC", "DECLARE", "DENY", "EXEC", "EXECUTE", "KILL", "RECONFIGURE", "RESTORE", "REVOKE",
    "ROLLBACK", "SET", "SHUTDOWN", "TRUNCATE", "UPDATETEXT", "USE", "WRITETEXT",
}  # fmt: skip


def one_select(query: str, setting: str, backend: str, *, refuses_writing: bool) -> str:
    """The query without semicolons around it, if it is one SELECT by the rules of the database that `backend` names.

    It is split into tokens and not parsed, so syntax that sqlglot does not know is no reason to refuse it.
    `refuses_writing` says that the database will itself refuse a SELECT that holds a DELETE.

    >>> one_select("SELECT $$a;b$$; -- done", "data.query", "postgresql", refuses_writing=True)
    'SELECT $$a;b$$'
    """
    import sqlglot

    dialect = _DIALECTS.get(backend, backend)
    exposed = _NOT_A_COMMENT.sub(lambda found: " " * len(found[0]), query)
    try:
        tokens = sqlglot.tokenize(exposed, dialect if dialect in set(sqlglot.Dialects) else None)
    except sqlglot.errors.TokenError:
        raise InputError(f"'{setting}' has a quote or a comment that is never closed. Correct the query.") from None
    start, end = 0, len(query)
    while tokens and tokens[0].token_type is sqlglot.TokenType.SEMICOLON:
        start = tokens.pop(0).end + 1
    while tokens and tokens[-1].token_type is sqlglot.TokenType.SEMICOLON:
        end = tokens.pop().start
    words = [query[token.start : token.end + 1].upper() for token in tokens]  # what is quoted keeps its quotes
    forbidden = {";", "INTO"}
    if not refuses_writing:
        forbidden |= _TSQL_STATEMENTS if dialect == "tsql" else _WRITING_WORDS
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        is_a_name = word != ";" and before == "." and dialect != "tsql"
        is_a_hint = (word, after) in (("MERGE", "JOIN"), ("USE", "HINT"))
        if word in forbidden and not is_a_name and not is_a_hint:
            found = "a second statement" if word == ";" else word
            raise InputError(f"ispec only reads, so '{setting}' must be one SELECT statement. It holds {found}.")
    if next((word for word in words if word != "("), "") not in ("SELECT", "WITH", "FROM"):  # DuckDB may start at FROM
        raise InputError(f"ispec only reads, so '{setting}' must be one SELECT statement.")
    return query[start:end]


def parse_address(address: str) -> URL:
    """Raises ValueError, which does not repeat the address."""
    import sqlalchemy

    # SQLAlchemy would take all from the port to the @ in `host:5432/db?user=a@b` for a password.
    if parts := _OPTIONS_AFTER_A_PORT.fullmatch(address):
        address = parts[1] + parts[2].replace("@", "%40")
    try:
        return sqlalchemy.make_url(address)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise ValueError(f"'database' {NOT_AN_ADDRESS}") from None


def secrets_in(url: URL) -> Iterator[str]:
    """The password, and the like among the options and inside an ODBC connection string."""
    if url.password:
        yield url.password
    options = [f"{key}={value}" for key, values in url.normalized_query.items() for value in values]
    for text in (url.host or "", url.database or "", *options):
        yield from _SECRET_OPTION.findall(text)


def require_no_password(address: str) -> None:
    """A study is logged and shared, so it names the variable that holds one."""
    scheme = "any://" if VARIABLE.match(address) and "://" not in address else ""
    url = parse_address(scheme + VARIABLE.sub(_STAND_IN, address))
    if any(secret != _STAND_IN for secret in secrets_in(url)):
        raise ValueError(
            "'database' holds a password. Put it in an environment variable, and name that, as in "
            "postgresql://reader:${WAREHOUSE_PASSWORD}@host/db"
        )
