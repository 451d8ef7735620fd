"""Read a study's queries into Parquet files, after which a database is like any other source.

Equal answers give equal files, so the cache and the skipping of unchanged nights need know nothing of databases.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import pyarrow as pa

from ispec_tasks.common import DatabaseUnavailable, Heartbeat, InputError, listed, log
from ispec_tasks.data.reading.snapshots import write_snapshots
from ispec_tasks.data.reading.typed_values import from_objects, plain
from ispec_tasks.study import NOT_AN_ADDRESS, VARIABLE, Data, one_select, parse_address, secrets_in

if TYPE_CHECKING:
    from sqlalchemy import URL, Connection

_ROWS_AT_ONCE = 100_000
# Whatever the database, the transaction is never committed. Where it can be told to refuse writing, it is.
_READ_ONLY = {
    "duckdb": ("ROLLBACK", "BEGIN TRANSACTION READ ONLY"),
    "mariadb": ("SET TRANSACTION READ ONLY",),
    "mysql": ("SET TRANSACTION READ ONLY",),
    "oracle": ("SET TRANSACTION READ ONLY",),
    # At this level all queries see the same moment.
    "postgresql": ("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",),
    "sqlite": ("PRAGMA query_only = ON",),
}
# A warehouse that vanishes without a word must not hold a nightly run for hours.
_LIBPQ_PATIENCE = {"connect_timeout": "20", "keepalives_idle": "30", "keepalives_interval": "10"}

_HIDDEN = "…"
_WORD = re.compile(r"\w+")
_QUOTED = re.compile(r"""(?<!\w)(["'`])(.*?)(?:\1(?!\w)|$)""")
# Drivers agree neither on which errors quote a patient's value nor on how, so only harmless words are repeated.
_VOCABULARY_LINES = """
a aborted access administrator aggregate allowed ambiguous an and any appear are argument arguments at attempt be
because big bigint binder boolean by can canceling cannot cast catalog character check clause closed column columns
command connection contain conversion convert converting could cursor data database date datetime declare decode denied
divide division does doesn double due each encoding end entry error execute exist exists expression failed field find
for format found from function group has have identifier in incomplete incorrect input int integer invalid is keyword
large list literal locked long malformed many match matches memory misuse missing modifying more must name named near
no not number numeric object of on one only operator or out overflow parser permission precision query range read
readonly real reference referenced relation returned row same schema select server statement statements string subquery
such syntax t table terminating text than the time timeout timestamp to token too transaction type types unexpectedly
union unknown unrecognized used utf value varchar view when with write year you your zero zone
"""
_VOCABULARY = frozenset(_VOCABULARY_LINES.split())


def take_snapshots(data: Data) -> Data:
    """The same data, with a file in place of each query. The files go once nothing refers to them."""
    database = Database(data)
    log.info("Reading from the database")
    with database.connected() as connection:
        answers = {setting: database.answer(connection, setting) for setting in database.queries}
        paths = write_snapshots(answers, data.snapshots, owner=database)
    joins, events = list(data.join), list(data.events)
    for i, join in enumerate(joins):
        if path := paths.get(f"data.join.{i}"):
            joins[i] = join.model_copy(update={"file": path, "query": None})
    for i, section in enumerate(events):
        if path := paths.get(f"data.events.{i}"):
            events[i] = section.model_copy(update={"file": (path,), "query": None})
    table = (paths["data.query"],) if data.query else data.table
    files = {"table": table, "join": tuple(joins), "events": tuple(events)}
    return data.model_copy(update=files | {"query": None, "database": None})


class Database:
    """Making one checks the address, the driver and the queries, and connects to nothing."""

    def __init__(self, data: Data, setting: str = "data.database") -> None:
        import sqlalchemy

        self._setting = setting
        self._secrets: list[str] = []
        try:
            url, self._file = _in_folder(self._url_of(data.database or ""), Path(data.folder))
            backend = url.get_backend_name()
            self.queries = {
                setting: one_select(query, setting, backend, refuses_writing=backend in _READ_ONLY)
                for setting, query in _queries_of(data).items()
            }
            if "psycopg" in url.get_driver_name():
                url = url.set(query={**_LIBPQ_PATIENCE, **url.query})
            self._engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        except ImportError as error:
            raise InputError(
                f"'{self._setting}' needs the driver '{error.name}'. Install it, or name one that you have, as in "
                "postgresql+psycopg2://."
            ) from None
        except InputError:
            raise
        except sqlalchemy.exc.NoSuchModuleError:
            raise InputError(
                f"SQLAlchemy does not know the kind of database that '{self._setting}' names. Check its spelling, or "
                "install its dialect, such as duckdb-engine."
            ) from None
        except (sqlalchemy.exc.ArgumentError, ValueError):
            raise InputError(f"'{self._setting}' {NOT_AN_ADDRESS}.") from None

    def _url_of(self, address: str) -> URL:
        """A variable stands for the whole address, or for a part of it that may hold any character."""

        def value_of(found: re.Match[str]) -> str:
            name = found[1] or found[2]
            if name not in os.environ:
                raise InputError(f"'{self._setting}' names the environment variable {name}, which is not set. Set it.")
            self._secrets.append(os.environ[name])
            is_a_credential = "@" in address[found.end() :] or "?" in address[: found.start()]
            return quote(os.environ[name], safe="") if is_a_credential else os.environ[name]

        url = parse_address(VARIABLE.sub(value_of, address))
        # The rest of such a password would be taken for the host, and a failure to find that would print it.
        if url.password and "@" in f"{url.host}{url.database}":
            raise InputError(f"The password in '{self._setting}' holds an @. Write it as %40.")
        self._secrets += secrets_in(url)
        return url

    @contextlib.contextmanager
    def connected(self) -> Iterator[Connection]:
        if self._file and not self._file.is_file():  # the driver would make an empty one
            raise InputError(f"The database '{self._file}' does not exist. Check '{self._setting}'.")
        with contextlib.ExitStack() as stack:
            with self._explaining(None):
                connection = stack.enter_context(self._engine.connect())
                for statement in _READ_ONLY.get(self._engine.url.get_backend_name(), ()):
                    connection.exec_driver_sql(statement)
            yield connection

    @contextlib.contextmanager
    def writing(self, table: str) -> Iterator[Connection]:
        """One transaction, which is committed only if all of it succeeds. A new file is its owner's alone."""
        if self._file is None and self._engine.url.get_backend_name() in ("sqlite", "duckdb"):
            raise InputError(f"'{self._setting}' names no file, so the rows would be lost. Try sqlite:///risks.db.")
        is_new = self._file is not None and not self._file.exists()
        with self._explaining(None):
            connection = self._engine.connect()
        with self._explaining(table, is_writing=True), connection, connection.begin():
            if is_new and self._file and self._file.exists():
                self._file.chmod(0o600)
            yield connection

    def answer(self, connection: Connection, setting: str) -> Iterator[pa.Table]:
        """The rows of the query that the setting holds, in chunks."""
        options: Any = {"stream_results": True, "max_row_buffer": _ROWS_AT_ONCE, "no_parameters": True}
        with self._explaining(setting):
            result = connection.exec_driver_sql(self.queries[setting], execution_options=options)
            names, heartbeat, n_rows = list(result.keys()), Heartbeat(), 0
            if repeated := sorted({name for name in names if names.count(name) > 1}):
                raise InputError(f"'{setting}' gives several columns called {listed(repeated)}. Rename them with AS.")
            types = [str(column[1]) for column in result.cursor.description]
            for rows in result.partitions(_ROWS_AT_ONCE):
                n_rows += len(rows)
                heartbeat(f"{setting}: {n_rows:,} rows read")
                yield pa.table(list(map(self._as_array, zip(*rows, strict=True), types)), names=names)

    def _as_array(self, cells: Sequence[Any], stated_type: str) -> pa.Array:
        if self._engine.dialect.name == "duckdb" and stated_type == "FLOAT":  # its driver gives 1.2 as 1.2000000477
            return plain(pa.array(cells, pa.float32()))
        return from_objects(cells)

    @contextlib.contextmanager
    def _explaining(self, setting: str | None, *, is_writing: bool = False) -> Iterator[None]:
        """`setting` names the query or the table, if one was in use. Drivers raise plain Python errors too."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            said = _first_line(getattr(error, "orig", None) or error)
            for secret in sorted(filter(None, self._secrets), key=len, reverse=True):
                said = said.replace(secret, "***")
            if setting is not None:
                said = _without_values(said, setting if is_writing else self.queries[setting])
            if is_writing:
                raise DatabaseUnavailable(
                    f"The rows could not be added to '{setting}' ({said}). Check the database and the account's "
                    "rights, and run again. A batch is added whole or not at all, and never twice."
                ) from None
            if setting is None or getattr(error, "connection_invalidated", False):
                how = f"was lost while '{setting}' was read" if setting else "does not answer"
                raise DatabaseUnavailable(
                    f"The database {how} ({said}). Nothing was changed. Check it and '{self._setting}', and run again."
                ) from None
            raise InputError(
                f"The database refused '{setting}' ({said}). Correct the query. What may be a patient's value is not "
                "repeated here, so run it in your SQL client for the whole message."
            ) from None


def _queries_of(data: Data) -> dict[str, str]:
    """By the setting that holds each."""
    queries = {"data.query": data.query}
    queries |= {f"data.join.{i}": join.query for i, join in enumerate(data.join)}
    queries |= {f"data.events.{i}": events.query for i, events in enumerate(data.events)}
    return {setting: query for setting, query in queries.items() if query}


def _in_folder(url: URL, folder: Path) -> tuple[URL, Path | None]:
    """A database that is a file lies relative to the study's data, like any other file. Its path comes too."""
    name = url.database or ":memory:"
    if url.get_backend_name() not in ("sqlite", "duckdb") or name.startswith((":memory:", "md:")):
        return url, None
    if name.startswith("file:") and "uri" in url.query:
        file = folder / unquote(name.removeprefix("file:"))
        return url.set(database=f"file:{quote(str(file))}"), file
    file = folder / Path(name).expanduser()
    return url.set(database=str(file)), file


def _first_line(error: BaseException) -> str:
    """pg8000 gives the server's fields, and MySQL's drivers a code before the text."""
    said = error.args[-1] if error.args and not isinstance(error, UnicodeError) else error
    if isinstance(said, dict):
        said = said.get("M", "")
    return str(said).strip().partition("\n")[0] or type(error).__name__


def _without_values(complaint: str, query: str) -> str:
    """Only the words of the query, and those that databases use for their errors, are left.

    >>> _without_values('invalid input syntax for type integer: "MRN-4711"', "SELECT mrn::int FROM t")
    'invalid input syntax for type integer: "…"'
    >>> _without_values('column "agee" does not exist', "SELECT agee FROM t")
    'column "agee" does not exist'
    """
    in_query = set(_WORD.findall(query.casefold()))

    def quotation(found: re.Match[str]) -> str:
        is_of_the_query = set(_WORD.findall(found[2].casefold())) <= in_query
        return found[0] if is_of_the_query else f"{found[1]}{_HIDDEN}{found[1]}"

    def word(found: re.Match[str]) -> str:
        return found[0] if found[0].casefold() in in_query | _VOCABULARY else _HIDDEN

    masked = _WORD.sub(word, _QUOTED.sub(quotation, complaint))
    return re.sub(rf"{_HIDDEN}([^\w'\"]*{_HIDDEN})+", _HIDDEN, masked)
