"""Parallel work on this machine. Its worker processes import the science alone, so they start in about a second."""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import loky
from threadpoolctl import threadpool_limits

from ispec_tasks.common import Background, Heartbeat, ParallelMap, WorkersLost, in_batches, in_sequence
from ispec_tasks.study import ComputeSettings, Study

Item = TypeVar("Item")
Result = TypeVar("Result")

KILLED = "A worker process was killed, often for lack of memory. Run again, or lower 'compute.workers'"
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


def worker_processes(n_workers: int) -> Any:
    """Those of this thread's last call, unless they have been stopped or killed."""
    return loky.get_reusable_executor(
        n_workers,
        timeout=_IDLE_SECONDS,
        initializer=prepare_worker,
        initargs=(os.getpid(),),
        env=WORKER_ENVIRONMENT,
    )


def start_early(study: Study) -> None:
    """A flow's workers, which can do their imports while its server starts."""
    if study.compute.dask is None and (n_workers := count_workers(study.compute)) > 1:
        for _ in range(n_workers):
            worker_processes(n_workers).submit(_import, "lightgbm" if study.learner.name == "auto" else __name__)


def _import(module: str) -> None:
    importlib.import_module(module)


@contextlib.contextmanager
def local_workers(settings: ComputeSettings, *, keep: bool = False) -> Iterator[ParallelMap]:
    """This process is one of the workers. With `keep`, the others wait a while for another run."""
    n_helpers = count_workers(settings) - 1
    with threadpool_limits(1):
        if not n_helpers:
            yield in_sequence
            return
        shared, is_finished = _SharedWork(worker_processes(n_helpers), n_helpers), False
        try:
            yield shared
            is_finished = True
        finally:
            shared.close(kill=not (keep and is_finished))


@dataclass(frozen=True, repr=False)
class _Batch:
    job: Callable[[], list[Any]]
    results: Future[list[Any]]


class _SharedWork(Background):
    """One queue for this process and its helpers. They join in once they have started, so a small job never waits."""

    def __init__(self, pool: Any, n_helpers: int) -> None:
        self._pool, self._n_helpers, self._started = pool, n_helpers, pool.submit(int)
        self._waiting: deque[_Batch] = deque()
        self._threads = ThreadPoolExecutor(n_helpers)  # each feeds one helper

    def start(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Callable[[], list[Result]]:
        batches = [_Batch(as_job(work, own), Future()) for own in in_batches(items, self._n_helpers + 1)]
        self._waiting.extend(batches)
        for _ in range(self._n_helpers):
            self._threads.submit(self._feed_a_helper)
        return partial(self._collect, [batch.results for batch in batches])

    def close(self, *, kill: bool) -> None:
        self._waiting.clear()
        self._threads.shutdown(wait=False)
        if kill:
            self._pool.shutdown(kill_workers=True)

    def _collect(self, futures: list[Future[list[Result]]]) -> list[Result]:
        heartbeat, queue = Heartbeat(), _popping(self._waiting)
        while not all(own.done() for own in futures) and (batch := next(queue, None)):
            batch.results.set_result(batch.job())
            heartbeat(f"{sum(own.done() for own in futures)} of {len(futures)} done")
        try:
            return [result for own in futures for result in own.result()]
        except BrokenExecutor:
            raise WorkersLost(KILLED) from None

    def _feed_a_helper(self) -> None:
        while self._waiting and not self._started.done():
            wait([self._started], timeout=0.02)
        for batch in _popping(self._waiting):
            try:
                batch.results.set_result(self._pool.submit(batch.job).result())
            except BaseException as error:
                batch.results.set_exception(error)


def _popping(queue: deque[Item]) -> Iterator[Item]:
    with contextlib.suppress(IndexError):  # another thread may take the last one
        while True:
            yield queue.popleft()


def as_job(work: Callable[[Item], Result], batch: Sequence[Item]) -> Callable[[], list[Result]]:
    """A copy that shares only its arrays, since another thread sends it while this one goes on filling caches."""
    arrays: list[pickle.PickleBuffer] = []
    outline = cloudpickle.dumps(partial(run_batch, work, batch), protocol=5, buffer_callback=arrays.append)
    job: Callable[[], list[Result]] = pickle.loads(outline, buffers=arrays)
    return job


def run_batch(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """One BLAS thread, since the workers already fill the cores. It also makes results equal everywhere."""
    with threadpool_limits(1):
        return in_sequence(work, items)


def prepare_worker(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C does
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()
    import_the_science()


def import_the_science() -> None:
    _import("ispec_tasks.evaluation.protocols")


def _exit_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.3)
    os._exit(1)
