"""A command replaces only what ispec itself wrote, and never an input.

Each folder that ispec writes to has a hidden record with a digest of each file. A file that is not in it, or has
changed since, is the user's.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path

from ispec_tasks.common import layouts
from ispec_tasks.common.earlier_outputs import is_earlier_output
from ispec_tasks.common.errors import InputError, listed
from ispec_tasks.common.files import hash_files, one_writer, replacing_file, replacing_folder, require_writable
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


@contextlib.contextmanager
def writing_folder(out: Path, layout: Layout, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields an empty folder to fill. Once it is, it replaces what ispec wrote in `out` before."""
    require_folder(out, layout, inputs)
    with replacing_folder(out, owned=partial(_record_folder, out, layout)) as fresh:
        yield fresh


@contextlib.contextmanager
def writing_file(out: Path, kind: str) -> Iterator[Path]:
    path = out.resolve()
    with replacing_file(path) as fresh:
        yield fresh
        with one_writer():
            require_file(out, kind)
            if path.exists() and path.stat().st_size and not is_recorded(path):
                if _first_line(path) != _first_line(fresh):
                    raise InputError(_refusal([path], kind))
                keep_copy(path)
            entries = _entries_in(path.parent) | {path.name: _entry_for(fresh, path, kind)}
            with replacing_file(path.parent / RECORD) as record:
                _write_record(entries, record)


def keep_copy(path: Path) -> Path:
    """Of a file that an earlier release seems to have written, since nothing shows that it was not edited."""
    names = (path.with_name(f"{path.stem}.earlier-{number}{path.suffix}") for number in count(1))
    return Path(shutil.copy2(path, next(name for name in names if not os.path.lexists(name))))


def _first_line(path: Path) -> bytes:
    with path.open("rb") as stream:
        return stream.readline()


def remove_file(path: Path, kind: str) -> None:
    """Only if it is ours."""
    if path.is_file() and _is_ours(path, kind):
        path.unlink()


def is_recorded(path: Path) -> bool:
    return path.name in _read_record(path.parent)


def _holds_a_run(folder: Path) -> bool:
    summary = folder / "summary.json"
    return (folder / "model").exists() and summary.is_file() and (is_recorded(summary) or _is_ours(summary))


def _claim(out: Path, layout: Layout) -> list[Path]:
    """The files that writing there would replace or remove."""
    files = [path for pattern in layout for path in _matching(out, pattern)]
    folders = sorted({out / folder for pattern in layout for folder in Path(pattern).parents[:-1]})
    _require_ours([*(folder for folder in folders if _is_the_users_folder(folder)), *files], _IN_A_FOLDER)
    return files


def _matching(out: Path, pattern: str) -> list[Path]:
    if "*" in pattern:
        return sorted(out.glob(pattern))
    return [out / pattern] if os.path.lexists(out / pattern) else []  # a broken link too


def _is_the_users_folder(path: Path) -> bool:
    if path.is_symlink() or path.is_file():
        return True
    entries = list(path.iterdir()) if path.exists() else []
    return bool(entries) and not any(own.name == RECORD or is_earlier_output(own) for own in entries)


def _require_no_input(files: Iterable[Path], inputs: Iterable[Path]) -> None:
    existing = [path for path in inputs if path.exists()]
    for path in files:
        if path.exists() and any(map(path.samefile, existing)):
            raise InputError(f"'{path}', which is also an input, would be replaced. Choose another --out.")


def _require_ours(paths: Iterable[Path], kind: str) -> None:
    if theirs := [path for path in paths if not _is_ours(path, kind)]:
        raise InputError(_refusal(theirs, kind))


def _refusal(theirs: Sequence[Path], kind: str) -> str:
    entry = _read_record(theirs[0].parent).get(theirs[0].name)
    why = "was not written by ispec"
    if entry is not None:
        why = "has been changed since ispec wrote it" if entry.kind == kind else "holds another command's output"
    more = f" So would {listed(map(str, theirs[1:]), most=6)}." if theirs[1:] else ""
    return f"'{theirs[0]}' {why}, and would be replaced.{more} Choose another --out, or move it away."


def _is_ours(path: Path, kind: str = _IN_A_FOLDER) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    entries = _read_record(path.parent)
    if (entry := entries.get(path.name)) is not None:
        return entry.kind == kind and hash_files([path]) in entry.digests
    if kind != _IN_A_FOLDER:  # an empty one is how a script reserves a name
        return not path.stat().st_size or is_earlier_output(path, kind)
    return all(own.kind != _IN_A_FOLDER for own in entries.values()) and is_earlier_output(path)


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
    """Those whose files are still there. What an earlier release wrote joins them."""
    entries = {name: own for name, own in _read_record(folder).items() if (folder / name).exists()}
    names = {name for layout in (layouts.RUN_FILES, layouts.EVALUATION, layouts.CHECK) for name in layout}
    earlier = [folder / name for name in sorted(names - entries.keys()) if _is_ours(folder / name)]
    return entries | {path.name: _entry_for(path, path, _IN_A_FOLDER) for path in earlier}


def _read_record(folder: Path) -> dict[str, _Entry]:
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        return {name: _Entry(**own) for name, own in json.loads((folder / RECORD).read_bytes())["files"].items()}
    return {}


def _write_record(entries: dict[str, _Entry], path: Path) -> None:
    files = {name: asdict(entries[name]) for name in sorted(entries)}
    path.write_text(json.dumps({"format": 1, "files": files}, indent=1) + "\n", encoding="utf-8")
