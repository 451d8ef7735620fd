"""Write files and folders so that they appear whole or not at all."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import hashlib
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ispec_tasks.common.errors import InputError

__all__ = ["file_in_memory", "hash_files", "private_folder", "replacing_file", "replacing_folder", "require_writable"]

_PARTIAL = ".ispec-partial-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's headers


def require_writable(path: Path, *, folder: bool) -> None:
    """Find out now, and not after an hour's work."""
    if path.exists() and path.is_dir() != folder:
        found, wanted = ("file", "folder") if folder else ("folder", "file")
        raise InputError(f"'{path}' is a {found}. Give --out the name of a {wanted}.")
    if not folder and path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".json", ".tsv"):
        raise InputError(f"'{path}' would hold CSV. Give --out a name that ends in .csv.")
    nearest = next(place for place in (path.resolve(), *path.resolve().parents) if place.exists())
    if not os.access(nearest, os.W_OK) or (nearest != path.resolve() and not nearest.is_dir()):
        raise InputError(
            f"'{path}' cannot be written, because '{nearest}' is not a writable folder. Choose another --out."
        )


def private_folder(path: Path) -> Path:
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.chmod(0o700)
    return path


@contextlib.contextmanager
def file_in_memory(content: bytes) -> Iterator[Path]:
    """For a reader that needs a path. On Linux it never touches the disk, so no crash can leave it behind."""
    if hasattr(os, "memfd_create"):
        with open(os.memfd_create("rows"), "wb") as stream:  # noqa: PTH123
            stream.write(content)
            stream.flush()
            yield Path(f"/proc/self/fd/{stream.fileno()}")
        return
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / "rows").write_bytes(content)
        yield Path(scratch) / "rows"


def hash_files(files: Collection[Path]) -> str:
    """A digest of the files' contents, in the order given."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


@contextlib.contextmanager
def replacing_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to. It takes the place of `path` only if the block succeeds."""
    with _staging(path.parent) as staging:
        yield staging / path.name
        _flush(staging)
        (staging / path.name).replace(path)


@contextlib.contextmanager
def replacing_folder(path: Path, owned: Collection[str]) -> Iterator[Path]:
    """Yields an empty folder to fill. It takes the place of `path` only if the block succeeds.

    Entries of `path` that are not `owned` are the user's, and stay. With none of those, the folder is
    exchanged in one step; otherwise its entries are, one after the other, once all are written.
    """
    path = path.resolve()
    in_place = path.exists() and not _can_exchange(path, owned)
    with _staging(path if in_place else path.parent) as staging:
        fresh = staging / "new"
        fresh.mkdir()
        yield fresh
        _flush(fresh)
        with _lock_for(path):
            if not in_place and (not path.exists() or _can_exchange(path, owned)):
                _put_in_place(fresh, path)
                return
            written = [entry.name for entry in fresh.iterdir()]
            for name in written:
                _put_in_place(fresh / name, path / name)
            for name in set(owned) - set(written):
                if (path / name).exists():
                    (path / name).rename(fresh / name)


def _lock_for(path: Path) -> FileLock:
    name = hashlib.sha256(bytes(Path.home()) + bytes(path)).hexdigest()[:24]
    return FileLock(Path(tempfile.gettempdir()) / f"ispec-{name}.lock")


def _can_exchange(path: Path, owned: Collection[str]) -> bool:
    if path.is_mount() or Path.cwd().is_relative_to(path) or not os.access(path.parent, os.W_OK):
        return False
    return all(entry.name in owned for entry in path.iterdir())


@contextlib.contextmanager
def _staging(parent: Path) -> Iterator[Path]:
    """A scratch folder on the destination's disk. Its lock tells later runs that it is not a leftover."""
    parent.mkdir(parents=True, exist_ok=True)
    for lock in parent.glob(f"{_PARTIAL}*.lock"):
        with contextlib.suppress(Timeout, OSError), FileLock(lock, timeout=0):
            if lock.with_suffix("").exists():
                shutil.rmtree(lock.with_suffix(""), ignore_errors=True)
                lock.unlink(missing_ok=True)
    staging = parent / f"{_PARTIAL}{uuid.uuid4().hex}"
    lock = parent / f"{staging.name}.lock"
    try:
        with FileLock(lock):
            staging.mkdir(mode=0o700)
            yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        lock.unlink(missing_ok=True)


def _flush(folder: Path) -> None:
    """A full disk may only show itself here, and must do so before anything is replaced."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as stream:
                os.fsync(stream.fileno())


def _put_in_place(new: Path, destination: Path) -> None:
    if not destination.exists() or (new.is_file() and destination.is_file()):
        new.replace(destination)
    elif not _exchange(new, destination):
        destination.rename(new.with_name(f"{new.name}.old"))
        new.rename(destination)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically. False where the system cannot."""
    renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None) if sys.platform == "linux" else None
    if renameat2 is None:
        return False
    if renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0:
        return True
    if (code := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS, errno.EXDEV, errno.EOPNOTSUPP):
        return False
    raise OSError(code, os.strerror(code), str(second))
