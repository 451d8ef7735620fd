"""Data that DVC tracks: fetch what the repository pins."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ispec_flows.operations.timetable import now
from ispec_tasks.common import InputError, listed, log, private_folder, without_password
from ispec_tasks.execution.dvc_pins import repository_of

_SET_ASIDE = "dvc-set-aside"
_REFUSAL = "Can't remove the following unsaved files"


def pull(folder: Path, minutes: float) -> None:
    """Only what .dvc files pin, since the outputs of pipeline stages are not ours to touch.

    DVC refuses to pull over a file that it has no copy of. A stray file is stepped around, and an edited one is kept
    under dvc-set-aside/.
    """
    root = repository_of(folder)
    if root is None:
        raise InputError(
            f"'retraining.dvc_pull' is on, but '{folder}' is not inside a DVC repository. Run 'dvc init' there."
        )
    pointers = list(_pointers(folder, root))
    if not pointers:
        raise InputError(
            f"'retraining.dvc_pull' is on, but no .dvc file tracks '{folder}' or anything in it. Run 'dvc add' on the "
            "data, or switch the setting off."
        )
    log.info("Pulling the data with DVC")
    deadline, aside = time.monotonic() + 60 * minutes, root / _SET_ASIDE / f"{now():%Y%m%dT%H%M%S%f}"
    moved: list[Path] = []
    try:
        while (complaint := _dvc_pull(pointers, root, deadline)) is not None:
            if not (unsaved := _unsaved_files(complaint, root)):
                words = without_password(" ".join(complaint.split()))[-600:]
                raise InputError(f"'dvc pull' failed in '{root}'. It said: {words}")
            private_folder(root / _SET_ASIDE)  # the files leave a folder that may have kept others out
            for path in unsaved:
                _move(root / path, aside / path)
                (root / _SET_ASIDE / ".gitignore").write_text("*\n")
                moved.append(path)
    finally:
        _put_back(moved, aside, root)


def _pointers(folder: Path, root: Path) -> Iterator[Path]:
    for above in (folder, *folder.parents):
        pointer = Path(f"{above}.dvc")
        if root in above.parents and pointer.is_file():
            yield pointer
            return
    for place, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith(".") and f"{name}.dvc" not in files)
        yield from (Path(place, name) for name in sorted(files) if name.endswith(".dvc"))


def _dvc_pull(pointers: list[Path], root: Path, deadline: float) -> str | None:
    """What it complained of, if it failed."""
    command = [sys.executable, "-P", "-m", "dvc", "pull", *map(str, pointers)]
    seconds = deadline - time.monotonic()
    try:
        done = subprocess.run(
            command,
            cwd=root,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=seconds,
            check=False,
        )
    except subprocess.TimeoutExpired:
        remedy = "Check the remote, or raise 'retraining.dvc_pull_minutes'."
        raise ConnectionError(f"'dvc pull' did not finish in time. {remedy}") from None
    return (done.stderr or done.stdout) if done.returncode else None


def _unsaved_files(complaint: str, root: Path) -> list[Path]:
    lines = complaint.partition(_REFUSAL)[2].splitlines()[1:]
    paths = (root / line for line in lines if line.strip())
    return [path.relative_to(root) for path in paths if path.is_relative_to(root) and os.path.isfile(path)]  # noqa: PTH113


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(source, destination)


def _put_back(moved: Sequence[Path], aside: Path, root: Path) -> None:
    edited = [path for path in moved if (root / path).exists()]
    stray = [path for path in moved if path not in edited]
    for path in stray:
        _move(aside / path, root / path)
    if stray:
        log.warning("  Warning: DVC does not track %s, which stayed in place.", listed(stray))
    if edited:
        log.warning("  Warning: %s had been edited. The edits are kept in %s", listed(edited), aside)
    elif moved:
        shutil.rmtree(aside)
