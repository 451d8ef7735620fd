"""Put several new files and folders in the place of old ones: all of them, or none.

The swaps are written down before the first is made. So they can be undone after a failure or Ctrl-C, and by a later
process if this one is killed.
"""

from __future__ import annotations

import ctypes
import errno
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

PLAN = "swaps.json"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's headers


def swap_all(swaps: Sequence[tuple[Path, Path]], staging: Path) -> None:
    """Each pair is a new entry inside `staging`, and its place. Either may be absent."""
    plan = [[os.path.relpath(new, staging), os.path.relpath(place, staging), _identity(new)] for new, place in swaps]
    draft = staging / f"{PLAN}.draft"
    with draft.open("w", encoding="utf-8") as stream:
        json.dump(plan, stream)
        stream.flush()
        os.fsync(stream.fileno())
    try:
        draft.replace(staging / PLAN)
        for new, place in swaps:
            _swap(new, place)
        (staging / PLAN).unlink()
    except BaseException:
        undo_swaps(staging)
        raise


def undo_swaps(staging: Path) -> None:
    """An entry that someone has changed since it was put in place stays."""
    if not (staging / PLAN).exists():
        return
    for new_name, place_name, identity in reversed(json.loads((staging / PLAN).read_bytes())):
        new, place = staging / new_name, Path(os.path.normpath(staging / place_name))
        if _spare(new).exists() and _identity(place) in (None, identity):
            _swap(_spare(new), place)
        elif _identity(place) == identity and (identity is not None or new.exists()):
            _swap(new, place)
    (staging / PLAN).unlink()


def _identity(path: Path) -> list[int] | None:
    """What a move leaves as it is, and an edit does not."""
    if not os.path.lexists(path):
        return None
    edited = [entry.lstat().st_mtime_ns for entry in (path, *path.rglob("*")) if not entry.is_dir()]
    return [path.lstat().st_ino, *sorted(edited)]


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
