"""Parallel work as Prefect tasks, on local processes or on a Dask cluster.

The science is Python enough that threads share one core, and Prefect's own runners import Prefect in every worker.
So a task is a thread that hands its batch to a plain worker.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ispec_flows.servers.cluster import Cluster, open_cluster
from ispec_tasks.common import Background, Heartbeat, Named, WorkersLost, in_batches
from ispec_tasks.execution.workers import KILLED, as_job, count_workers, worker_processes
from ispec_tasks.study import ComputeSettings

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_ON_A_CLUSTER = 64  # at once; it may grow while they wait


def _may_pass(task: object, run: object, state: State[Any]) -> bool:
    """A killed worker or a hiccup of a disk may not recur. Bad input would, and lost workers were waited for."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, BrokenExecutor | MemoryError | OSError) and not isinstance(error, WorkersLost)


RETRYING: dict[str, Any] = {"retries": 1, "retry_condition_fn": _may_pass}


@task(cache_policy=NO_CACHE, persist_result=False, **RETRYING)
def _batch(job: Callable[[], Any]) -> SimpleNamespace:
    """The job and its results are opaque, because Prefect takes apart any collection that it sees."""
    return SimpleNamespace(results=job())


class _Processes:
    """This machine's workers. They start at once, while the data are read, and again if one is killed."""

    def __init__(self, n_workers: int) -> None:
        self._n_workers, self._lock = n_workers, threading.Lock()
        self._pool = worker_processes(n_workers)
        self._pool.submit(int)

    def run(self, job: Callable[[], Result]) -> Result:
        pool = self._pool
        try:
            result: Result = pool.submit(job).result()
        except BrokenExecutor:
            with self._lock:
                if self._pool is pool:
                    self._pool = worker_processes(self._n_workers)
            raise
        return result

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


@dataclass(frozen=True, repr=False)
class TaskMap(Background):
    """A task carries all that it needs, so workers share no disk with the driver."""

    runner: TaskRunner[Any]
    n_workers: int
    pool: _Processes | Executor | None = None
    name: str = "work"
    cluster: Cluster | None = None

    def start(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Callable[[], list[Result]]:
        futures = (self._submit(work, batch) for batch in in_batches(items, self.n_workers))
        if self.pool is None and self.cluster is None:  # the user asked for one thing at a time
            return lambda: self._collect(list(futures))
        return partial(self._collect, list(futures))

    def _collect(self, futures: Sequence[Any]) -> list[Any]:
        results, heartbeat = [], Heartbeat()
        for n_done, future in enumerate(futures):
            heartbeat(f"{n_done} of {len(futures)} done")
            try:
                results += future.result().results
            except BrokenExecutor:
                raise WorkersLost(KILLED) from None
        return results

    def _submit(self, work: Callable[[Item], Result], batch: Sequence[Item]) -> Any:
        name = batch[0].name if isinstance(batch[0], Named) else f"{self.name} (part)"
        return self.runner.submit(_batch.with_options(name=name), {"job": partial(self._run, as_job(work, batch))})

    def _run(self, job: Callable[[], Result]) -> Result:
        workers = self.cluster or self.pool
        if isinstance(workers, Executor):
            return workers.submit(job).result()
        return job() if workers is None else workers.run(job)


@contextlib.contextmanager
def task_map(settings: ComputeSettings) -> Iterator[TaskMap]:
    """The workers end first, since the threads wait for them."""
    n_workers = count_workers(settings)
    n_tasks = n_workers if settings.dask is None else _TASKS_ON_A_CLUSTER
    with ThreadPoolTaskRunner[Any](max_workers=n_tasks) as threads:
        if settings.dask is not None:
            with open_cluster(settings.dask, n_workers, settings.wait_seconds) as cluster:
                yield TaskMap(threads, settings.workers or max(2, cluster.n_threads()), cluster=cluster)
        elif n_workers > 1:
            with contextlib.closing(_Processes(n_workers)) as processes:
                yield TaskMap(threads, n_workers, processes)
        else:
            yield TaskMap(threads, 1)
