"""A command replaces only what ispec itself wrote, and never an input.

Each folder that ispec writes to has a hidden record with a digest of each file. A file that is not in it, or has
changed since, is the user's.
"""

from __future__ import annotations

import contextlib
import json
import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from ispec_tasks.common import layouts
from ispec_tasks.common.errors import InputError, listed
from ispec_tasks.common.files import (
    hash_files,
    one_writer,
    put_in_place,
    replacing_file,
    replacing_folder,
    require_writable,
    staged_file,
    undo_interrupted,
)
from ispec_tasks.common.layouts import Layout

RECORD = ".ispec-files.json"
_IN_A_FOLDER = "results"  # any other kind is a file that a command writes by itself


@dataclass(frozen=True)
class _Entry:
    kind: str
    digests: list[str]  # the record is written first, so after a crash the file may still be the one before


def require_folder(out: Path, layout: Layout, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder in which this layout would replace something of the user's."""
    require_writable(out, folder=True)
    undo_interrupted(out)
    if layout is not layouts.RUN and layout is not layouts.MODEL and _holds_a_run(out):
        raise InputError(
            f"'{out}' holds the results of a run, which this would partly overwrite. Choose another --out."
        )
    with one_writer():
        _require_no_input(_claim(out, layout), inputs)


def require_outside_runs(out: Path) -> None:
    """For a model of one site, which must not pass for the one that a run measured."""
    is_the_runs = out.resolve().name in ("model", "recommended") and _holds_a_run(out.resolve().parent)
    if is_the_runs or _holds_a_run(out):
        raise InputError(f"'{out}' belongs to a run, whose report describes the model there. Choose another --out.")


def require_file(out: Path, kind: str, inputs: Iterable[Path] = ()) -> None:
    """`kind` says what it holds. Predictions do not replace a cohort, although ispec wrote both."""
    if os.path.lexists(out):
        _require_no_input([out], inputs)
        with one_writer():
            _require_ours([out.resolve()], kind)
            _require_unprotected([out.resolve()])


@contextlib.contextmanager
def writing_folder(out: Path, layout: Layout, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields an empty folder to fill. Once it is, it replaces what ispec wrote in `out` before."""
    require_folder(out, layout, inputs)
    with replacing_folder(out, owned=partial(_record_folder, out, layout)) as fresh:
        yield fresh


@contextlib.contextmanager
def writing_file(out: Path, kind: str) -> Iterator[Path]:
    """For a file of patients' rows, which is its owner's alone."""
    path = out.resolve()
    with staged_file(path) as fresh:
        yield fresh
        # One lock covers both steps, since another writer would drop the entry of a file that is not there yet.
        with one_writer():
            require_file(out, kind)
            entries = _entries_in(path.parent) | {path.name: _entry_for(fresh, path, kind)}
            with replacing_file(path.parent / RECORD) as record:
                _write_record(entries, record)
            put_in_place(fresh, path, private=True)


def remove_file(path: Path, kind: str) -> None:
    """Only if it is ours."""
    if is_recorded(path) and _is_ours(path, kind):
        path.unlink()


def is_recorded(path: Path) -> bool:
    return path.name in _read_record(path.parent)


def _holds_a_run(folder: Path) -> bool:
    summary = folder / "summary.json"
    return (folder / "model").exists() and summary.is_file() and is_recorded(summary)


def _claim(out: Path, layout: Layout) -> list[Path]:
    """The files that writing there would replace or remove."""
    files = [path for pattern in layout for path in _matching(out, pattern)]
    folders = sorted({out / folder for pattern in layout for folder in Path(pattern).parents[:-1]})
    _require_ours([*(folder for folder in folders if _is_the_users_folder(folder)), *files], _IN_A_FOLDER)
    _require_unprotected([*sorted({path.parent for path in files}), *files])
    return files


def _matching(out: Path, pattern: str) -> list[Path]:
    if "*" in pattern:
        return sorted(out.glob(pattern))
    return [out / pattern] if os.path.lexists(out / pattern) else []  # a broken link too


def _is_the_users_folder(path: Path) -> bool:
    if path.is_symlink() or path.is_file():
        return True
    return path.exists() and any(path.iterdir()) and not (path / RECORD).exists()


def _require_no_input(files: Iterable[Path], inputs: Iterable[Path]) -> None:
    existing = [path for path in inputs if path.exists()]
    for path in files:
        if path.exists() and any(map(path.samefile, existing)):
            raise InputError(f"'{path}', which is also an input, would be replaced. Choose another --out.")


def _require_ours(paths: Iterable[Path], kind: str) -> None:
    if theirs := [path for path in paths if not _is_ours(path, kind)]:
        raise InputError(_refusal(theirs, kind))


def _require_unprotected(paths: Iterable[Path]) -> None:
    """A rename would get past the permissions, by which the owner said that it must stay."""
    for path in paths:
        if not path.stat().st_mode & stat.S_IWUSR:
            raise InputError(
                f"'{path}' is write-protected, and would be replaced. Choose another --out, or make it writable."
            )


def _refusal(theirs: Sequence[Path], kind: str) -> str:
    entry = _read_record(theirs[0].parent).get(theirs[0].name)
    why = "was not written by ispec, as far as the folder's record shows"
    if entry is not None:
        why = "has been changed since ispec wrote it" if entry.kind == kind else "holds another command's output"
    more = f" So would {listed(map(str, theirs[1:]), most=6)}." if theirs[1:] else ""
    return f"'{theirs[0]}' {why}, and would be replaced.{more} Choose another --out, or move it away."


def _is_ours(path: Path, kind: str) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    if (entry := _read_record(path.parent).get(path.name)) is not None:
        return entry.kind == kind and hash_files([path]) in entry.digests
    return kind != _IN_A_FOLDER and not path.stat().st_size  # an empty file is how a script reserves a name


def _record_folder(out: Path, layout: Layout, fresh: Path) -> list[str]:
    """Write the records of the filled folder. Returns what goes from the old one, which may have changed meanwhile."""
    going = _claim(out, layout)
    written = [path.relative_to(fresh) for path in fresh.rglob("*") if path.is_file() and path.name != RECORD]
    for folder in {path.parent for path in written}:
        old = out / folder
        entries = {name: own for name, own in _entries_in(old).items() if old / name not in going}
        entries |= {
            own.name: _entry_for(fresh / own, out / own, _IN_A_FOLDER) for own in written if own.parent == folder
        }
        _write_record(entries, fresh / folder / RECORD)
    emptied = {own.parent for own in going if all(own.parent / name in going for name in _entries_in(own.parent))}
    records = [folder / RECORD for folder in emptied if (folder / RECORD).exists()]
    return [str(path.relative_to(out)) for path in (*going, *records)]


def _entry_for(new: Path, old: Path, kind: str) -> _Entry:
    return _Entry(kind, list(dict.fromkeys(hash_files([path]) for path in (new, old) if path.is_file())))


def _entries_in(folder: Path) -> dict[str, _Entry]:
    """Those whose files are still there."""
    return {name: entry for name, entry in _read_record(folder).items() if (folder / name).exists()}


def _read_record(folder: Path) -> dict[str, _Entry]:
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        return {name: _Entry(**own) for name, own in json.loads((folder / RECORD).read_bytes())["files"].items()}
    return {}


def _write_record(entries: dict[str, _Entry], path: Path) -> None:
    files = {name: asdict(entries[name]) for name in sorted(entries)}
    path.write_text(json.dumps({"format": 1, "files": files}, indent=1) + "\n", encoding="utf-8")
