"""Parallel work on this machine. Its worker processes import the science alone, so they start in about a second."""

from __future__ import annotations

import contextlib
import importlib
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import loky
from threadpoolctl import threadpool_limits

from ispec_tasks.common.errors import WorkersLost
from ispec_tasks.common.parallel import ParallelMap, in_batches, in_sequence
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.study.schema import ComputeSettings

__all__ = ["KILLED", "count_workers", "local_workers", "prepare_worker", "run_batch", "worker_processes"]

Item = TypeVar("Item")
Result = TypeVar("Result")

KILLED = "A worker process was killed, often for lack of memory. Run again, or lower 'compute.workers'"
_MOST_WORKERS = 8  # each holds a copy of the cohort, and few studies have more folds
_IDLE_SECONDS = 300  # so that the next try in a notebook finds them started
# glibc would hand each temporary array back to the system, and fault it in again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(128 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20)}
_NEVER_RESTART = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}  # loky takes a worker that holds a large cohort for a leak


def count_workers(settings: ComputeSettings) -> int:
    return settings.workers or min(int(loky.cpu_count()), _MOST_WORKERS)


def worker_processes(n_workers: int) -> Any:
    """Those of the last call, unless they have been stopped or killed."""
    return loky.get_reusable_executor(
        n_workers,
        timeout=_IDLE_SECONDS,
        initializer=prepare_worker,
        initargs=(os.getpid(),),
        env=_KEEP_MEMORY | _NEVER_RESTART | {"OPENBLAS_NUM_THREADS": "1"},
    )


@contextlib.contextmanager
def local_workers(settings: ComputeSettings, *, keep: bool = False) -> Iterator[ParallelMap]:
    """This process is one of the workers. With `keep`, the others wait a while for another run."""
    n_helpers = count_workers(settings) - 1
    with threadpool_limits(1):
        if not n_helpers:
            yield in_sequence
            return
        pool, is_finished = worker_processes(n_helpers), False
        try:
            yield _SharedWork(pool, n_helpers, pool.submit(int))
            is_finished = True
        finally:
            if not (keep and is_finished):
                pool.shutdown(kill_workers=True)


@dataclass(frozen=True, repr=False)
class _SharedWork:
    """A ParallelMap. The helpers join in once they have started, so a small job never waits for them."""

    pool: Executor
    n_helpers: int
    started: Future[int]

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        waiting = deque(enumerate(in_batches(items, self.n_helpers + 1)))
        done: dict[int, list[Result]] = {}
        heartbeat = Heartbeat()

        def drain(run: Callable[[Sequence[Item]], list[Result]]) -> None:
            try:
                for position, batch in _popping(waiting):
                    done[position] = run(batch)
                    heartbeat(f"{sum(map(len, list(done.values())))} of {len(items)} done")
            finally:
                waiting.clear()  # after a failure, nobody starts more

        def assist() -> None:
            while waiting and not self.started.done():
                wait([self.started], timeout=0.02)
            drain(lambda batch: self.pool.submit(run_batch, work, batch).result())

        threads = ThreadPoolExecutor(self.n_helpers)
        helpers = [threads.submit(assist) for _ in range(min(self.n_helpers, len(waiting) - 1))]
        threads.shutdown(wait=False)
        drain(partial(in_sequence, work))
        try:
            for helper in helpers:
                helper.result()
        except BrokenExecutor:
            raise WorkersLost(KILLED) from None
        return [result for position in sorted(done) for result in done[position]]


def _popping(queue: deque[Item]) -> Iterator[Item]:
    with contextlib.suppress(IndexError):  # another thread may take the last one
        while True:
            yield queue.popleft()


def run_batch(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """One BLAS thread, since the workers already fill the cores. It also makes results equal everywhere."""
    with threadpool_limits(1):
        return in_sequence(work, items)


def prepare_worker(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C does
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()
    importlib.import_module("ispec_tasks.evaluation.protocols")


def _exit_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.3)
    os._exit(1)
