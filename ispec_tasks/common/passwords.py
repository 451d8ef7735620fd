"""Addresses as a message may show them. A password may stand before the host or among the options after it."""

import re
from collections.abc import Iterable, Iterator
from urllib.parse import unquote

_ADDRESS = re.compile(r"[\w+.-]+://\S+")
_SECRET_OPTION = re.compile(r"(?:pass\w*|pwd|secret|token|key|sig)=([^&;]+)", re.IGNORECASE)
_HIDDEN = "***"


def shown_address(address: str) -> str:
    """Without its user, its password and its options.

    >>> shown_address("postgresql://me:ab/cd@host/db"), shown_address("postgresql://host/db?password=ab")
    ('postgresql://host/db', 'postgresql://host/db')
    """
    scheme, separator, rest = address.partition("://")
    if not separator:
        return address
    rest = re.split(r"\?\w+=", rest)[0]  # first, since an option may hold an @ too
    if not rest.startswith("/"):  # a file's path has no user
        rest = rest.rpartition("@")[2]
        rest = re.sub(r"^[^/:\[]*:(?!\d+(/|$))[^/]*", _HIDDEN, rest)  # no port, so a login whose host was forgotten
    return f"{scheme}://{rest}"


def without_password(text: str, addresses: Iterable[str] = ()) -> str:
    """A library that misreads one of the `addresses` may quote a piece of its password as a host or a port."""
    pieces = set()
    for address in filter(None, addresses):
        text = text.replace(address, shown_address(address))
        for password in _passwords_in(address):
            pieces |= {password, unquote(password), *re.split(r"[@/:?#]", password)}
    text = _ADDRESS.sub(lambda found: shown_address(found[0]), text)
    for piece in sorted(filter(None, pieces), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(piece)}(?!\w)", _HIDDEN, text, flags=re.IGNORECASE)
    return text


def _passwords_in(address: str) -> Iterator[str]:
    login = address.partition("://")[2].rpartition("@")[0]
    yield login.partition(":")[2]
    yield from _SECRET_OPTION.findall(unquote(address))
