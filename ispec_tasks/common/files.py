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
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from filelock import FileLock, Timeout

from ispec_tasks.common.errors import InputError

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
    """Yields a path to write to. It takes the place and the permissions of `path` only if the block succeeds."""
    path = path.resolve()
    with _staging(path.parent) as staging:
        yield staging / path.name
        _flush(staging)
        _copy_permissions(path, staging / path.name)
        (staging / path.name).replace(path)


@contextlib.contextmanager
def replacing_folder(path: Path, owned: Collection[str] | Callable[[Path], Collection[str]]) -> Iterator[Path]:
    """Yields an empty folder to fill. It takes the place of `path` only if the block succeeds.

    `owned` are the paths inside that go even if nothing replaces them, or a function that gives them once it has seen
    the filled folder. Anything else stays where it is. A folder with nothing else is exchanged in one step.
    """
    path = path.resolve()
    can_move = not path.exists() or _can_move(path)
    with _staging(path.parent if can_move else path) as staging:
        fresh = staging / "new"
        fresh.mkdir()
        yield fresh
        with one_writer():
            going = {path / name for name in (owned(fresh) if callable(owned) else owned)}
            _flush(fresh)
            swaps = list(_plan(fresh, path, going, whole=can_move))
            for new in sorted([fresh, *fresh.rglob("*")], reverse=True):
                _copy_permissions(path / new.relative_to(fresh), new)
            _swap_all(swaps)


def one_writer() -> FileLock:
    """Held for the moment in which a folder is examined or put in place. Each user has one."""
    name = hashlib.sha256(bytes(Path.home())).hexdigest()[:24]
    return FileLock(Path(tempfile.gettempdir()) / f"ispec-{name}.lock", is_singleton=True)


def _can_move(path: Path) -> bool:
    return not os.path.ismount(path) and not Path.cwd().is_relative_to(path) and os.access(path.parent, os.W_OK)


def _plan(new: Path, old: Path, going: Collection[Path], *, whole: bool) -> Iterator[tuple[Path, Path]]:
    """Pairs to swap, in the order of their names. Either of a pair may be absent."""

    def goes(path: Path) -> bool:
        if path in going or not _is_folder(path):
            return path in going
        return any(own.is_relative_to(path) for own in going) and all(map(goes, path.iterdir()))

    if not _is_folder(old) or (whole and goes(old)):
        if new.exists() or goes(old):
            yield new, old
    elif new.exists() or any(own.is_relative_to(old) for own in going):
        new.mkdir(exist_ok=True)
        for name in sorted({entry.name for folder in (new, old) for entry in folder.iterdir()}):
            yield from _plan(new / name, old / name, going, whole=not _is_folder(old / name) or _can_move(old / name))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _swap_all(swaps: Sequence[tuple[Path, Path]]) -> None:
    """All of them, or after a failure or Ctrl-C none."""
    before = [_identity(old) for _, old in swaps]
    try:
        for new, old in swaps:
            _swap(new, old)
    except BaseException:
        for (new, old), identity in reversed(list(zip(swaps, before, strict=True))):
            if _identity(old) != identity:
                _swap(_spare(new) if _spare(new).exists() else new, old)
        raise


def _identity(path: Path) -> int | None:
    return path.lstat().st_ino if os.path.lexists(path) else None


def _spare(new: Path) -> Path:
    return new.with_name(f"{new.name}.ispec-old")


def _swap(new: Path, old: Path) -> None:
    if not os.path.lexists(old):
        new.rename(old)
    elif not new.exists():
        old.rename(new)
    elif not _exchange(new, old):
        old.rename(_spare(new))
        new.rename(old)


def _copy_permissions(old: Path, new: Path) -> None:
    """With the group and any access list, as far as the system lets us."""
    if old.exists() and old.is_dir() == new.is_dir():
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, -1, old.stat().st_gid)
        with contextlib.suppress(OSError):
            shutil.copystat(old, new)
            os.utime(new)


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


def _exchange(first: Path, second: Path) -> bool:
    """Swap two entries atomically. False where the system cannot."""
    renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None) if sys.platform == "linux" else None
    if renameat2 is None:
        return False
    if renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0:
        return True
    if (code := ctypes.get_errno()) in (errno.EINVAL, errno.ENOSYS, errno.EXDEV, errno.EOPNOTSUPP):
        return False
    raise OSError(code, os.strerror(code), str(second))
