"""Compressed files and archives, read as streams and never unpacked onto disk."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from ispec_tasks.common import InputError, limits

_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    NotImplementedError,
    RuntimeError,
)


def expansion_limit(path: Path) -> int:
    return limits.FREE_EXPANSION_BYTES + limits.MAX_EXPANSION_RATIO * path.stat().st_size


def require_within_expansion(path: Path, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{path.name} expands to more than {limit // 2**20:,} MB, the limit for a file of its size. "
            "If it is genuine, unpack it yourself and name the result."
        )


@contextlib.contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError:
        raise InputError(f"{path.name} cannot be read: permission is denied. Ask for access to it.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} is damaged, cut short or encrypted ({type(error).__name__}). Copy or export it again."
        ) from None


@contextlib.contextmanager
def open_unpacked(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes. Compression is told from the content, not from the name."""
    with contextlib.ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        magic = stream.peek(10)[:10]
        if magic.startswith(b"\x1f\x8b"):
            stream = gzip.GzipFile(fileobj=stream)
        elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            stream = bz2.BZ2File(stream)
        elif magic.startswith(b"\xfd7zXZ"):
            stream = stack.enter_context(lzma.LZMAFile(stream))
        elif magic.startswith(b"\x28\xb5\x2f\xfd"):
            stream = pa.CompressedInputStream(stream, "zstd")
        elif magic.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(stream)
            members = [member for member in archive.infolist() if not member.is_dir() and _is_data(member.filename)]
            if len(members) != 1:
                raise InputError(f"{path.name} holds {len(members):,} files. Zip each table by itself, or unpack it.")
            stream = archive.open(members[0])
        yield stream


def read_members(path: Path, suffix: str) -> Iterator[tuple[str, bytes]]:
    """The stem and content of each file with this suffix in a folder, a zip or a tar archive."""
    with refusing_damage(path):
        if path.is_dir():
            files = (file for file in sorted(path.rglob(f"*{suffix}")) if _is_data(file.name))
            yield from ((file.stem, file.read_bytes()) for file in files)
            return
        total, limit = 0, expansion_limit(path)
        members = _zip_members(path) if zipfile.is_zipfile(path) else _tar_members(path)
        for count, (name, size, read) in enumerate(members):
            total += size
            require_within_expansion(path, total, limit)
            if count >= limits.MAX_ARCHIVE_MEMBERS:
                raise InputError(
                    f"{path.name} holds more than {limits.MAX_ARCHIVE_MEMBERS:,} files, the limit. Split it."
                )
            if read is not None and name.endswith(suffix) and _is_data(name):
                yield PurePosixPath(name).stem, read()


def _zip_members(path: Path) -> Iterator[tuple[str, int, Any]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            yield member.filename, member.file_size, lambda member=member: archive.read(member)


def _tar_members(path: Path) -> Iterator[tuple[str, int, Any]]:
    with tarfile.open(path, "r:*") as archive:
        for member in archive:
            content = archive.extractfile(member) if member.isfile() else None
            yield member.name, member.size, content.read if content else None


def _is_data(name: str) -> bool:
    """macOS adds hidden files to archives."""
    return not name.startswith("__MACOSX") and not PurePosixPath(name).name.startswith(".")
