"""A command replaces only what ispec itself wrote, and never an input.

Each folder that ispec writes to has a hidden record with a digest of each file. A file that is not in it, or has
changed since, is the user's.
"""

import contextlib
import json
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ispec_tasks.common import layouts
from ispec_tasks.common.errors import InputError, listed
from ispec_tasks.common.files import hash_files, one_writer, replacing_file, replacing_folder, undo_interrupted
from ispec_tasks.common.layouts import Layout

RECORD = ".ispec-files.json"
_IN_A_FOLDER = "results"  # any other kind is a file that a command writes by itself
_SCHEME = re.compile(r"[\w+.:-]{2,}:")  # one letter is a drive


def require_writable(path: Path, *, folder: bool) -> None:
    """Refuse a place that cannot be written now, and not after an hour's work."""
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
        raise InputError(f"'{path}' cannot be written: '{nearest}' is not a writable folder. Choose another --out.")


def require_folder(out: Path, layout: Layout, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before any work, a folder in which this layout would replace something of the user's."""
    require_writable(out, folder=True)
    undo_interrupted(out)
    if layout not in (layouts.RUN, layouts.MODEL) and _holds_a_run(out):
        raise InputError(f"'{out}' holds a run's results, which this would partly overwrite. Choose another --out.")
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
            _require_replaceable([out.resolve()], kind)


@contextlib.contextmanager
def writing_folder(out: Path, layout: Layout, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yields an empty folder to fill. Once it is, it replaces what ispec wrote in `out` before."""
    require_folder(out, layout, inputs)
    with replacing_folder(out, partial(_record_folder, out, layout)) as fresh:
        yield fresh


@contextlib.contextmanager
def writing_file(out: Path, kind: str) -> Iterator[Path]:
    """For a file of patients' rows, which is its owner's alone."""
    path = out.resolve()
    with contextlib.ExitStack() as until_in_place, replacing_file(path, private=True) as fresh:
        yield fresh
        until_in_place.enter_context(one_writer())  # another writer would drop the entry of an absent file
        require_file(out, kind)
        # The record is written first, so after a crash the file may still be the one before.
        entry = _entry(kind, [file for file in (fresh, path) if file.is_file()])
        with replacing_file(path.parent / RECORD) as record:
            _write_record(_read_record(path.parent) | {path.name: entry}, record)


def remove_file(path: Path, kind: str) -> None:
    """Only if it is ours."""
    if is_recorded(path) and not _why_it_stays(path, kind):
        path.unlink()


def is_recorded(path: Path) -> bool:
    return path.name in _read_record(path.parent)


def _holds_a_run(folder: Path) -> bool:
    return (folder / "model").exists() and is_recorded(folder / "summary.json")


def _claim(out: Path, layout: Layout) -> list[Path]:
    """The files that writing there would replace or remove."""
    named: set[Path] = set()
    for pattern in layout:
        named.update(out.glob(pattern) if "*" in pattern else [out / pattern])
    files = sorted(filter(os.path.lexists, named))  # a broken link too
    folders = sorted({out / folder for pattern in layout for folder in Path(pattern).parents[:-1]})
    _require_replaceable([*filter(_is_the_users_folder, folders), *files], _IN_A_FOLDER)
    _require_unprotected(sorted({path.parent for path in files}))
    return files


def _is_the_users_folder(path: Path) -> bool:
    if path.is_symlink() or path.is_file():
        return True
    return path.exists() and any(path.iterdir()) and not (path / RECORD).exists()


def _require_no_input(files: Iterable[Path], inputs: Iterable[Path]) -> None:
    existing = [path for path in inputs if path.exists()]
    for path in files:
        if path.exists() and any(map(path.samefile, existing)):
            raise InputError(f"'{path}', which is also an input, would be replaced. Choose another --out.")


def _require_replaceable(paths: Sequence[Path], kind: str) -> None:
    if staying := [path for path in paths if _why_it_stays(path, kind)]:
        first, *others = staying
        more = f" So would {listed(others, most=6)}." if others else ""
        why = _why_it_stays(first, kind)
        raise InputError(f"'{first}' {why}, and would be replaced.{more} Choose another --out, or move it away.")
    _require_unprotected(paths)


def _require_unprotected(paths: Iterable[Path]) -> None:
    """A rename would get past the permissions, by which the owner said that it must stay."""
    for path in paths:
        if not path.stat().st_mode & stat.S_IWUSR:
            remedy = "Choose another --out, or make it writable."
            raise InputError(f"'{path}' is write-protected, and would be replaced. {remedy}")


def _why_it_stays(path: Path, kind: str) -> str | None:
    entry = _read_record(path.parent).get(path.name)
    is_a_file = path.is_file() and not path.is_symlink()
    if entry is None:
        is_reserved = is_a_file and kind != _IN_A_FOLDER and not path.stat().st_size  # as a script reserves a name
        return None if is_reserved else "was not written by ispec, as far as the folder's record shows"
    if entry["kind"] != kind:
        return "holds another command's output"
    return None if is_a_file and hash_files([path]) in entry["digests"] else "has been changed since ispec wrote it"


def _record_folder(out: Path, layout: Layout, fresh: Path) -> list[Path]:
    """Write the records of the filled folder. Returns what goes from the old one, which may have changed meanwhile."""
    written = [path.relative_to(fresh) for path in fresh.rglob("*") if path.is_file() and path.name != RECORD]
    outdated = [path.relative_to(out) for path in _claim(out, (*layout, *map(str, written)))]
    folders = {path.parent for path in (*written, *outdated)}
    for folder in folders:
        entries = {name: entry for name, entry in _read_record(out / folder).items() if folder / name not in outdated}
        entries |= {path.name: _entry(_IN_A_FOLDER, [fresh / path]) for path in written if path.parent == folder}
        if entries:
            (fresh / folder).mkdir(parents=True, exist_ok=True)
            _write_record(entries, fresh / folder / RECORD)
    return [*outdated, *(folder / RECORD for folder in folders if (out / folder / RECORD).exists())]


def _entry(kind: str, versions: Iterable[Path]) -> dict[str, Any]:
    return {"kind": kind, "digests": sorted({hash_files([path]) for path in versions})}


def _read_record(folder: Path) -> dict[str, Any]:
    """The entries whose files are still there. A damaged record has none."""
    with contextlib.suppress(OSError, ValueError, TypeError, KeyError, AttributeError):
        entries = json.loads((folder / RECORD).read_bytes())["files"]
        present = {name: entry for name, entry in entries.items() if (folder / name).exists()}
        return {name: {"kind": entry["kind"], "digests": list(entry["digests"])} for name, entry in present.items()}
    return {}


def _write_record(entries: dict[str, Any], path: Path) -> None:
    record = {"format": 1, "files": dict(sorted(entries.items()))}
    path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
