"""Write files and folders so that they appear whole or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ispec_tasks.common.errors import InputError
from ispec_tasks.common.swapping import PLAN, swap_all, undo_swaps

_PARTIAL = ".ispec-partial-"
_SCHEME = re.compile(r"[\w+.:-]{2,}:")  # one letter is a drive
_DEEPEST_OUTPUT = 3  # as in out/held-back/model, from the folder that holds out


def require_writable(path: Path, *, folder: bool) -> None:
    """Find out now, and not after an hour's work."""
    start = next(iter(path.parts), "")
    if _SCHEME.fullmatch(start):  # the rest is not repeated, since it may hold a password
        raise InputError(f"'{start}//...' is an address, and ispec writes only to files. Give --out a local path.")
    if start == "~":
        raise InputError(f"'{path}' would make a folder called '~'. Give --out your home folder's full path.")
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
def replacing_file(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yields a path to write to. It takes the place and the permissions of `path` only if the block succeeds."""
    with staged_file(path) as fresh:
        yield fresh
        put_in_place(fresh, path, private=private)


@contextlib.contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which nobody else can read, on the disk of `path`."""
    path = path.resolve()
    with scratch_folder(path.parent) as staging:
        (staging / "new").mkdir()
        yield staging / "new" / path.name


def put_in_place(fresh: Path, path: Path, *, private: bool) -> None:
    """A `private` file is its owner's alone, unless they have given the one before it to a group and no further."""
    path = path.resolve()
    _flush(fresh.parent)
    if private and (not path.exists() or path.stat().st_mode & stat.S_IRWXO):
        with contextlib.suppress(PermissionError):  # some network disks have no permissions to set
            fresh.chmod(0o600)
    else:
        _copy_permissions(path, fresh)
    fresh.replace(path)


@contextlib.contextmanager
def replacing_folder(path: Path, owned: Collection[str] | Callable[[Path], Collection[str]]) -> Iterator[Path]:
    """Yields an empty folder to fill. It takes the place of `path` only if the block succeeds.

    `owned` are the paths inside that go even if nothing replaces them, or a function that gives them once it has seen
    the filled folder. Anything else stays where it is. A folder with nothing else is exchanged in one step.
    """
    path = path.resolve()
    can_move = not path.exists() or _can_move(path)
    with scratch_folder(path.parent if can_move else path) as staging:
        fresh = staging / "new"
        fresh.mkdir()
        yield fresh
        with one_writer():
            going = {path / name for name in (owned(fresh) if callable(owned) else owned)}
            _flush(fresh)
            swaps = list(_plan(fresh, path, going, whole=can_move))
            for new in sorted([fresh, *fresh.rglob("*")], reverse=True):
                _copy_permissions(path / new.relative_to(fresh), new)
            swap_all(swaps, staging)


def undo_interrupted(folder: Path) -> None:
    """Put back what was in the folder, if a process was killed while it replaced the entries one by one."""
    folder = folder.resolve()
    for parent in (folder, *folder.parents[:_DEEPEST_OUTPUT]):
        with contextlib.suppress(OSError):
            for plan in parent.glob(f"{_PARTIAL}*/{PLAN}"):
                _clear_if_abandoned(plan.parent)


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


def _copy_permissions(old: Path, new: Path) -> None:
    """With the group and any access list, as far as the system lets us."""
    if old.exists() and old.is_dir() == new.is_dir():
        with contextlib.suppress(OSError, AttributeError):
            os.chown(new, -1, old.stat().st_gid)
        with contextlib.suppress(OSError):
            shutil.copystat(old, new)
            os.utime(new)


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A scratch folder on the destination's disk. Its lock tells later runs that it is not a leftover."""
    parent.mkdir(parents=True, exist_ok=True)
    for leftover in list(parent.glob(f"{_PARTIAL}*")):
        _clear_if_abandoned(leftover)
    staging = parent / f"{_PARTIAL}{uuid.uuid4().hex}"
    lock = parent / f"{staging.name}.lock"
    try:
        with FileLock(lock):
            staging.mkdir(mode=0o700)
            yield staging
    finally:
        if not (staging / PLAN).exists():  # or it still holds old results, for a later run to put back
            _remove(staging)
        lock.unlink(missing_ok=True)


def _clear_if_abandoned(staging: Path) -> None:
    lock = staging.with_name(f"{staging.name}.lock")
    with contextlib.suppress(Timeout, OSError):
        # Another account's plan could name any of our files.
        if not _is_folder(staging) or not _belongs_to_us(staging):
            return
        with one_writer(), FileLock(lock, timeout=0):
            undo_swaps(staging)
            _remove(staging)
            lock.unlink(missing_ok=True)


def _belongs_to_us(path: Path) -> bool:
    return not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()


def _remove(staging: Path) -> None:
    for folder, _, _ in os.walk(staging):
        with contextlib.suppress(OSError):
            Path(folder).chmod(0o700)  # nothing can be removed from a write-protected folder
    shutil.rmtree(staging, ignore_errors=True)


def _flush(folder: Path) -> None:
    """A full disk may only show itself here, and must do so before anything is replaced."""
    for path in folder.rglob("*"):
        if path.is_file():
            with path.open("rb+") as stream:
                os.fsync(stream.fileno())
