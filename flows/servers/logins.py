"""The password of an embedded server. Loopback is open to every account on the machine, and to any web page."""

from __future__ import annotations

import contextlib
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path

from ispec_tasks.common import replacing_file


def new_password() -> str:
    """Each server has its own, so that one which a browser sends to whoever has the port next is worth nothing."""
    return secrets.token_hex(16)


@contextlib.contextmanager
def password_on_file(password: str, path: Path) -> Iterator[None]:
    with replacing_file(path, private=True) as fresh:
        fresh.write_text(password + "\n", encoding="ascii")
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def how_to_log_in(path: Path) -> str:
    """Only a person's terminal is shown the password, and no log."""
    if sys.stdout.isatty():
        return f"The password is {path.read_text(encoding='ascii').strip()}"
    return f"The password is in {path}"
