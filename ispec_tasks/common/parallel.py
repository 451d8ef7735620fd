"""The one way to run jobs side by side. The science asks for it without knowing who does the work."""

import math
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any, Protocol, TypeVar

from ispec_tasks.common.errors import WorkersLost
from ispec_tasks.common.privacy import min_patients, resting_on
from ispec_tasks.common.progress import Heartbeat

Item = TypeVar("Item")
Value = TypeVar("Value")
_JOBS_PER_WORKER = 4  # each carries the cohort, and a few still balance the load


class Pool(Protocol):
    """Other processes, on this machine or on a cluster."""

    size: int  # how many jobs they take at once
    needs_help: bool  # whether this process should work too, while it waits

    def wait_until_ready(self) -> None: ...

    def run(self, job: Callable[[], Value]) -> Value: ...


def call_plainly(name: str, job: Callable[[], Value]) -> Value:
    return job()


class Workers:
    """With no `pool`, each job runs here when its result is asked for. `call` may make each job a Prefect task."""

    def __init__(self, pool: Pool | None = None, call: Callable[[str, Callable[[], Any]], Any] = call_plainly) -> None:
        self._pool, self.call = pool, call
        # A thread takes a job only once the pool has started, so a small job is done here and never waits for that.
        self._threads = ThreadPoolExecutor(pool.size, initializer=pool.wait_until_ready) if pool else None

    def start(self, jobs: Sequence[tuple[str, Callable[[], Value]]]) -> Callable[[], list[Value]]:
        """Start named jobs, which must be picklable. What is returned waits for their results, in order."""
        jobs = [(name, partial(_resting_on, min_patients(), job)) for name, job in jobs]
        if self._pool is None or self._threads is None:
            return lambda: [self.call(name, job) for name, job in jobs]
        futures = [
            self._threads.submit(copy_context().run, self.call, name, partial(self._pool.run, _copy_of(job)))
            for name, job in jobs
        ]
        return partial(self._collect, jobs, futures, self._pool)

    def map(self, name: str, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        n_jobs = _JOBS_PER_WORKER * (self._pool.size + 1) if self._pool else 1
        size = max(1, math.ceil(len(items) / n_jobs))
        batches = [items[first : first + size] for first in range(0, len(items), size)]
        results = self.start([(f"{name} (part)", partial(_each, work, batch)) for batch in batches])()
        return [result for batch in results for result in batch]

    def close(self) -> None:
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)

    def _collect(
        self, jobs: Sequence[tuple[str, Callable[[], Value]]], futures: Sequence[Future[Value]], pool: Pool
    ) -> list[Value]:
        heartbeat, done_here = Heartbeat(), {}
        for number, (name, job) in enumerate(jobs):
            heartbeat(f"{sum(future.done() for future in futures)} of {len(jobs)} done")
            if pool.needs_help and futures[number].cancel():
                done_here[number] = self.call(name, job)
        try:
            return [done_here[i] if i in done_here else future.result() for i, future in enumerate(futures)]
        except BrokenExecutor:
            raise WorkersLost(
                "A worker process was killed, often for lack of memory. Run again, or lower 'compute.workers'"
            ) from None


IN_SEQUENCE = Workers()


def _resting_on(n_patients: int, job: Callable[[], Value]) -> Value:
    """Another process knows nothing of this one's `min_patients`, so each job carries it."""
    with resting_on(n_patients):
        return job()


def _each(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    return [work(item) for item in items]


def _copy_of(job: Callable[[], Value]) -> Callable[[], Value]:
    """It shares only its arrays, since another thread sends it while this one goes on filling caches."""
    import cloudpickle

    arrays: list[pickle.PickleBuffer] = []
    outline = cloudpickle.dumps(job, protocol=5, buffer_callback=arrays.append)
    copy: Callable[[], Value] = pickle.loads(outline, buffers=arrays)
    return copy
