"""Compressed files and archives, read as streams and never unpacked onto disk."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from ispec_tasks.common import InputError, limits

_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn a failure to read the file into an error that says so."""
    try:
        yield
    except PermissionError:
        raise InputError(f"{path.name} cannot be read: permission is denied. Ask for access to it.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} is damaged, cut short or encrypted ({type(error).__name__}). Copy or export it again."
        ) from None


def require_within_expansion(content: Path | bytes, size: int) -> None:
    """Refuse a small file that would fill the memory."""
    name = content.name if isinstance(content, Path) else "The table"
    packed = content.stat().st_size if isinstance(content, Path) else len(content)
    limit = limits.FREE_EXPANSION_BYTES + limits.MAX_EXPANSION_RATIO * packed
    if size > limit:
        raise InputError(
            f"{name} expands to more than {limit // 2**20:,} MB, the limit for a file of its size. "
            "If it is genuine, unpack it yourself and name the result."
        )


@contextlib.contextmanager
def open_unpacked(content: Path | bytes) -> Iterator[Any]:
    """A stream of the file's bytes. Compression is told from the content, since names are often wrong."""
    openers: dict[bytes, Callable[[Any], Any]] = {
        rb"\x1f\x8b": gzip.open,
        rb"BZh.1AY&SY": bz2.open,
        rb"\xfd7zXZ": lzma.open,
        rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
        rb"PK\x03\x04": _open_only_member,
    }
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as stream:
        start = stream.read(10)
        stream.seek(0)
        yield next((opener(stream) for magic, opener in openers.items() if re.match(magic, start)), stream)


def _open_only_member(stream: Any) -> Any:
    archive = zipfile.ZipFile(stream)
    members = [member for member in archive.infolist() if not member.is_dir() and _is_data(member.filename)]
    if len(members) != 1:
        name = Path(archive.filename or "The table").name
        raise InputError(f"{name} holds {len(members):,} files. Zip each table by itself, or unpack it.")
    return archive.open(members[0])


def read_members(path: Path, suffix: str) -> Iterator[tuple[str, bytes]]:
    """The stem and content of each file with this suffix in a folder, a zip or a tar archive."""
    with refusing_damage(path):
        if path.is_dir():
            files = (file for file in sorted(path.rglob(f"*{suffix}")) if _is_data(file.name))
            yield from ((file.stem, file.read_bytes()) for file in files)
            return
        total = 0
        for count, (name, size, stream) in enumerate(_members(path)):
            total += size
            require_within_expansion(path, total)
            if count >= limits.MAX_ARCHIVE_MEMBERS:
                raise InputError(f"{path.name} holds over {limits.MAX_ARCHIVE_MEMBERS:,} files, the limit. Split it.")
            if stream and name.endswith(suffix) and _is_data(name):
                yield PurePosixPath(name).stem, stream.read()


def _members(path: Path) -> Iterator[tuple[str, int, Any]]:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as zipped:
            for entry in zipped.infolist():
                yield entry.filename, entry.file_size, zipped.open(entry)
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                yield member.name, member.size, tar.extractfile(member) if member.isfile() else None


def _is_data(name: str) -> bool:
    """macOS adds hidden files to archives."""
    return not name.startswith("__MACOSX") and not PurePosixPath(name).name.startswith(".")
