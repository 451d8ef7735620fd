"""What a study may say of a database: queries that only read, and an address with no password in it."""

from __future__ import annotations

import re
from typing import Annotated

from pydantic import AfterValidator

VARIABLE = re.compile(r"\$\{(\w+)\}|\$(\w+)")
_QUOTED_OR_COMMENT = re.compile(r"""'(?:[^']|'')*'|"[^"]*"|--[^\n]*|/\*.*?\*/""", re.DOTALL)
_PASSWORDS = (
    re.compile(r"://[^:/@]*:(.+)@"),
    re.compile(r"(?:password|passwd|pwd|token)(?:=|%3d)([^&;]+)", re.IGNORECASE),
)


def _as_one_reading(query: str) -> str:
    bare = _QUOTED_OR_COMMENT.sub(" ", query).strip().rstrip("; \n")
    if ";" in bare or not re.match(r"[\s(]*(select|with)\b", bare, re.IGNORECASE):
        raise ValueError("ispec only reads, so it must be one SELECT statement")
    return query.strip().rstrip("; \n")


Query = Annotated[str, AfterValidator(_as_one_reading)]


def require_no_password(address: str) -> None:
    """A study is logged and shared, so it names the variable that holds one."""
    found = (pattern.search(address) for pattern in _PASSWORDS)
    if any(own and not VARIABLE.fullmatch(own[1]) for own in found):
        raise ValueError(
            "'database' holds a password. Put it in an environment variable, and name that, as in "
            "postgresql://reader:${WAREHOUSE_PASSWORD}@host/db"
        )
