"""Worker processes on this machine. They import the science alone, so they start in about a second."""

import contextlib
import importlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, wait
from typing import Any, TypeVar

import loky
from threadpoolctl import threadpool_limits

from ispec_tasks.common import Workers, call_plainly
from ispec_tasks.study import ComputeSettings

Value = TypeVar("Value")
_MOST_WORKERS = 8  # each holds a copy of the cohort, and few studies have more folds
_NICENESS = 5  # the driver's own work is the longest chain, so it goes first
_IDLE_SECONDS = 300  # so that the next try in a notebook finds them started
WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    # glibc would hand each temporary array back to the system, and fault it in again.
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",  # loky takes a worker that holds a large cohort for a leak
}


def count_workers(settings: ComputeSettings) -> int:
    return settings.workers or min(int(loky.cpu_count()), _MOST_WORKERS)


class Processes:
    """They start at once, and again if one is killed. Those of an earlier run are used if they are still there."""

    needs_help = True

    def __init__(self, size: int) -> None:
        self.size, self._lock = size, threading.Lock()
        self._executor = self._start()
        self._started = self._executor.submit(int)

    def wait_until_ready(self) -> None:
        wait([self._started])

    def run(self, job: Callable[[], Value]) -> Value:
        executor = self._executor
        try:
            result: Value = executor.submit(job).result()
        except BrokenExecutor:
            with self._lock:
                if self._executor is executor:
                    self._executor = self._start()
            raise
        return result

    def kill(self) -> None:
        self._executor.shutdown(kill_workers=True)

    def _start(self) -> Any:
        return loky.get_reusable_executor(
            self.size, timeout=_IDLE_SECONDS, initializer=_prepare, initargs=(os.getpid(),), env=WORKER_ENVIRONMENT
        )


def start_early(settings: ComputeSettings) -> None:
    """A flow's workers can do their imports while its server starts."""
    if settings.dask is None and count_workers(settings) > 1:
        Processes(count_workers(settings) - 1)


@contextlib.contextmanager
def local_workers(
    settings: ComputeSettings, call: Callable[[str, Callable[[], Any]], Any] = call_plainly, *, keep: bool = False
) -> Iterator[Workers]:
    """This process is one of them. With `keep`, the others wait a while for another run.

    Each has one BLAS thread, since together they fill the cores. That also makes results equal everywhere.
    """
    n_others = count_workers(settings) - 1
    processes = Processes(n_others) if n_others else None
    with contextlib.ExitStack() as on_failure:
        if processes:
            on_failure.callback(processes.kill)
        with threadpool_limits(1), contextlib.closing(Workers(processes, call)) as workers:
            yield workers
        if keep:
            on_failure.pop_all()


def import_the_science() -> None:
    importlib.import_module("ispec_tasks.evaluation.folds")
    threadpool_limits(1)


def _prepare(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C does
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()
    import_the_science()


def _exit_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.3)
    os._exit(1)
