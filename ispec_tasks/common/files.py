"""Write files and folders so that they appear whole or not at all.

Everything is written in a scratch folder on the same disk, and then renamed into place. Where that takes several
renames, all that is old leaves before anything new arrives, so the two are never mixed. The renames are written down
first, so that they can be undone after a failure, or by a later process if this one is killed.
"""

import contextlib
import hashlib
import json
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from filelock import FileLock

_PARTIAL = ".ispec-partial-"
_PLAN = "renames.json"
_DEEPEST_OUTPUT = 3  # as in out/held-back/model, from the folder that holds out


@contextlib.contextmanager
def replacing_file(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yields a path to write to. It takes the place and the permissions of `path` only if the block succeeds.

    A `private` file is its owner's alone, unless they have given the one before it to a group and no further.
    """
    path = path.resolve()
    with scratch_folder(path.parent) as scratch:
        fresh = scratch / "new" / path.name
        fresh.parent.mkdir()
        yield fresh
        _flush(fresh.parent)
        if private and (not path.exists() or path.stat().st_mode & stat.S_IRWXO):
            with contextlib.suppress(PermissionError):  # some network disks have no permissions to set
                fresh.chmod(0o600)
        else:
            _copy_permissions(path, fresh)
        fresh.replace(path)


@contextlib.contextmanager
def replacing_folder(path: Path, outdated: Callable[[Path], Collection[Path]]) -> Iterator[Path]:
    """Yields an empty folder to fill. Its contents go into `path` only if the block succeeds.

    `outdated` sees the filled folder, and gives the files that it supersedes, relative to `path`. All others stay.
    """
    path = path.resolve()
    with scratch_folder(path.parent if _can_move(path) else path) as scratch:
        fresh = scratch / "new"
        fresh.mkdir()
        yield fresh
        with one_writer():
            leaving = list(_leaving(path, {path / name for name in outdated(fresh)}))
            _flush(fresh)
            for entry in sorted([fresh, *fresh.rglob("*")], reverse=True):
                _copy_permissions(path / entry.relative_to(fresh), entry)
            departures = [(entry, scratch / f"old-{position}") for position, entry in enumerate(leaving)]
            _rename_all([*departures, *_arriving(fresh, path, leaving)], scratch)


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A folder that nobody else can read. Its lock tells later runs that it is not a leftover."""
    parent.mkdir(parents=True, exist_ok=True)
    clear_leftovers(parent)
    scratch = parent / f"{_PARTIAL}{uuid.uuid4().hex}"
    try:
        with FileLock(f"{scratch}.lock"):
            scratch.mkdir(mode=0o700)
            yield scratch
    finally:
        if not (scratch / _PLAN).exists():  # or it still holds old results, for a later run to put back
            _remove(scratch)


def clear_leftovers(parent: Path) -> None:
    """Undo and remove the scratch folders of processes that were killed."""
    for scratch in list(parent.glob(f"{_PARTIAL}*/")):
        with contextlib.suppress(OSError):  # such as the time-out of a lock that is in use
            # Another account's plan could name any of our files.
            is_ours = not hasattr(os, "geteuid") or scratch.lstat().st_uid == os.geteuid()
            if is_ours and _is_folder(scratch):
                with one_writer(), FileLock(f"{scratch}.lock", timeout=0):
                    _undo_renames(scratch)
                    _remove(scratch)


def undo_interrupted(folder: Path) -> None:
    """Put back what was in the folder, if a process was killed while it replaced it."""
    folder = folder.resolve()
    for parent in (folder, *folder.parents[:_DEEPEST_OUTPUT]):
        with contextlib.suppress(OSError):
            if any(parent.glob(f"{_PARTIAL}*/{_PLAN}")):
                clear_leftovers(parent)


def one_writer() -> FileLock:
    """Held for the moment in which a folder is examined or put in place. Each user has one."""
    name = hashlib.sha256(bytes(Path.home())).hexdigest()[:24]
    return FileLock(Path(tempfile.gettempdir()) / f"ispec-{name}.lock", is_singleton=True)


def hash_files(files: Collection[Path]) -> str:
    """A digest of the files' contents, in the order given."""
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def _leaving(path: Path, outdated: Collection[Path]) -> Iterator[Path]:
    """The outdated files. A folder that holds nothing else leaves as a whole."""
    if path in outdated:
        yield path
    elif _is_folder(path) and any(file.is_relative_to(path) for file in outdated):
        entries = sorted(path.iterdir())
        inside = [found for entry in entries for found in _leaving(entry, outdated)]
        if inside == entries and _can_move(path):
            yield path
        else:
            yield from inside


def _arriving(new: Path, place: Path, leaving: Collection[Path]) -> Iterator[tuple[Path, Path]]:
    if place in leaving or not _is_folder(place):
        yield new, place
    else:
        for entry in sorted(new.iterdir()):
            yield from _arriving(entry, place / entry.name, leaving)


def _rename_all(renames: Sequence[tuple[Path, Path]], scratch: Path) -> None:
    plan = [[os.path.relpath(old, scratch), os.path.relpath(new, scratch), _identity(old)] for old, new in renames]
    try:
        with replacing_file(scratch / _PLAN) as draft:
            draft.write_text(json.dumps(plan), encoding="utf-8")
        for source, target in renames:
            source.rename(target)
        (scratch / _PLAN).unlink()
    finally:
        _undo_renames(scratch)


def _undo_renames(scratch: Path) -> None:
    """Those of a plan that was not finished. An entry that someone has changed since it was put in place stays."""
    if not (scratch / _PLAN).exists():
        return
    for source, target, identity in reversed(json.loads((scratch / _PLAN).read_bytes())):
        if _identity(scratch / source) is None and _identity(scratch / target) == identity:
            (scratch / target).rename(scratch / source)
    (scratch / _PLAN).unlink()


def _identity(path: Path) -> list[int] | None:
    """What a rename leaves as it is, and an edit does not."""
    if not os.path.lexists(path):
        return None
    edited = [entry.lstat().st_mtime_ns for entry in (path, *path.rglob("*")) if not entry.is_dir()]
    return [path.lstat().st_ino, *sorted(edited)]


def _can_move(path: Path) -> bool:
    if not path.exists():
        return True
    return not os.path.ismount(path) and not Path.cwd().is_relative_to(path) and os.access(path.parent, os.W_OK)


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


def _flush(folder: Path) -> None:
    """A full disk may only show itself here, and must do so before anything is replaced."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb+") as stream:
            os.fsync(stream.fileno())


def _remove(scratch: Path) -> None:
    for folder, _, _ in os.walk(scratch):
        with contextlib.suppress(OSError):
            Path(folder).chmod(0o700)  # nothing can be removed from a write-protected folder
    shutil.rmtree(scratch, ignore_errors=True)
    Path(f"{scratch}.lock").unlink(missing_ok=True)
