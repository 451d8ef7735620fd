"""Time and peak memory of one piece of work, and the tables that report them."""

import contextlib
import multiprocessing
import os
import platform
import resource
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import date
from importlib.resources import files
from pathlib import Path
from typing import Any

import psutil

from ispec_tasks.common import Workers
from ispec_tasks.execution.workers import local_workers
from ispec_tasks.study import ComputeSettings, Study, load_study, override

# Each public study, and the name of its folder under DATA.
PUBLIC_STUDIES = {
    "physionet2012": "physionet2012",
    "physionet2019": "physionet2019",
    "stroke_trial": "ist",
    "heart_disease": "heart_disease",
    "eicu_demo": "eicu_demo",
}


@dataclass(frozen=True)
class Cost:
    seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.gigabytes:.2f} GB"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def in_new_process(prepare: Callable[..., Callable[[], object]], *arguments: object) -> Cost:
    """`prepare(*arguments)` makes the input and returns the work. Only the work is timed; the peak covers both."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
        return process.submit(_measure, prepare, arguments).result()


def _measure(prepare: Callable[..., Callable[[], object]], arguments: Sequence[object]) -> Cost:
    seconds, _ = timed(prepare(*arguments))
    return Cost(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def command_cost(command: Sequence[object], folder: Path) -> Cost:
    """Memory is the peak of the resident sizes of the command and all its children, added up."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_"))}
    start, peak = time.perf_counter(), 0
    process = psutil.Popen(
        list(map(str, command)), cwd=folder, env=settings | {"ISPEC_HOME": str(folder / "home")},
        stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
    )  # fmt: skip
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]))
        time.sleep(0.02 if time.perf_counter() - start < 5 else 0.2)
    if process.returncode:
        raise RuntimeError(f"{command} ended with {process.returncode}")
    return Cost(time.perf_counter() - start, peak / 1e9)


def two_workers() -> contextlib.AbstractContextManager[Workers]:
    return local_workers(ComputeSettings(workers=2))


def shipped_study(name: str, folder: Path, *overrides: str) -> Study:
    return load_study(
        Path(str(files("ispec_conf") / f"{name}.yaml")), [override("data.folder", str(folder)), *overrides]
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def describe_machine() -> str:
    memory = psutil.virtual_memory().total / 2**30
    return (
        f"{date.today()}, {os.cpu_count()} {platform.machine()} cores, {memory:.0f} GB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )
