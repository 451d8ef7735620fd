"""Parallel work as Prefect tasks, on local processes or on a Dask cluster.

The science is Python enough that threads share one core, and Prefect's process runner imports Prefect in
every worker. So a local task is a thread that hands its batch to a plain worker process.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import loky
from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ispec_flows.cluster import Cluster, open_cluster
from ispec_flows.workers import prepare_worker, run_batch
from ispec_tasks.common.errors import WorkersLost
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.study.schema import ComputeSettings

__all__ = ["TaskMap", "task_map"]

Item = TypeVar("Item")
Result = TypeVar("Result")

# A task costs a third of a second on Dask, and carries the cohort. Several a worker still balance the load.
_TASKS_PER_WORKER = 4
_MAX_LOCAL_WORKERS = 8  # each holds a copy of the cohort, and few studies have more folds
# glibc would hand each temporary array back to the system, and fault it in again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(128 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20)}


@task(cache_policy=NO_CACHE, persist_result=False)
def _batch(job: Callable[[], Any], pool: Executor | None) -> SimpleNamespace:
    """The job and its results are opaque, because Prefect and Dask take apart any collection that they see."""
    return SimpleNamespace(results=job() if pool is None else pool.submit(job).result())


@dataclass(frozen=True, repr=False)
class TaskMap:
    """A ParallelMap. A task carries all that it needs, so workers share no disk with the driver."""

    runner: TaskRunner[Any]
    n_workers: int
    pool: Executor | None = None
    name: str = "work"
    cluster: Cluster | None = None

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        size = max(1, math.ceil(len(items) / (_TASKS_PER_WORKER * self.n_workers)))
        named = _batch.with_options(name=f"{self.name} (part)")
        jobs = [partial(run_batch, work, items[start : start + size]) for start in range(0, len(items), size)]
        with _without_callers_arguments(), self.cluster.in_use() if self.cluster else contextlib.nullcontext():
            futures = [self.runner.submit(named, {"job": job, "pool": self.pool}) for job in jobs]
        results: list[Result] = []
        heartbeat = Heartbeat()
        for future in futures:
            results += self._result_of(future).results
            if len(results) < len(items):
                heartbeat(f"{len(results)} of {len(items)} done")
        return results

    def _result_of(self, future: Any) -> Any:
        if self.cluster is not None:
            return self.cluster.result_of(future)
        try:
            return future.result()
        except BrokenExecutor:
            raise WorkersLost(
                "A worker process was killed, often for lack of memory. Run again, or lower 'compute.workers'"
            ) from None


def _without_callers_arguments() -> contextlib.AbstractContextManager[object]:
    """Prefect would send them along with every task: the cohort again, and this very runner."""
    caller = TaskRunContext.get()
    return caller.model_copy(update={"parameters": {}}) if caller else contextlib.nullcontext()


@contextlib.contextmanager
def task_map(settings: ComputeSettings) -> Iterator[TaskMap]:
    n_workers = settings.workers or min(loky.cpu_count(), _MAX_LOCAL_WORKERS)
    if settings.dask is not None:
        with open_cluster(settings.dask, n_workers, settings.wait_seconds) as cluster:
            yield TaskMap(cluster.runner, settings.workers or max(2, cluster.n_threads()), cluster=cluster)
        return
    pool = loky.ProcessPoolExecutor(n_workers, initializer=prepare_worker, initargs=(os.getpid(),), env=_KEEP_MEMORY)
    pool.submit(int)  # start the workers now, while the data are read
    with ThreadPoolTaskRunner[Any](max_workers=n_workers) as threads:
        try:
            yield TaskMap(threads, n_workers, pool)
        finally:
            pool.shutdown(kill_workers=True)
