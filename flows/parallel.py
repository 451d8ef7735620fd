"""Parallel work as Prefect tasks, on local processes or on a Dask cluster.

The science is Python enough that threads share one core, and Prefect's process runner imports Prefect in
every worker. So a local task is a thread that hands its batch to a plain worker process.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import loky
from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.context import TaskRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ispec_flows.workers import prepare_worker, run_batch
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.study.schema import ComputeSettings

__all__ = ["TaskMap", "task_map"]

Item = TypeVar("Item")
Result = TypeVar("Result")

# A task costs a third of a second on Dask, and carries the cohort. Several a worker still balance the load.
_TASKS_PER_WORKER = 4
_MAX_LOCAL_WORKERS = 8
# glibc would hand each temporary array back to the system, and fault it in again.
_KEEP_MEMORY = {"MALLOC_TRIM_THRESHOLD_": str(128 * 2**20), "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20)}


@task(cache_policy=NO_CACHE)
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

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        size = max(1, math.ceil(len(items) / (_TASKS_PER_WORKER * self.n_workers)))
        named = _batch.with_options(name=f"{self.name} (part)")
        jobs = [partial(run_batch, work, items[start : start + size]) for start in range(0, len(items), size)]
        with _without_callers_arguments():
            futures = [self.runner.submit(named, {"job": job, "pool": self.pool}) for job in jobs]
        results: list[Result] = []
        heartbeat = Heartbeat()
        for future in futures:
            results += future.result().results
            if len(results) < len(items):
                heartbeat(f"{len(results)} of {len(items)} done")
        return results


def _without_callers_arguments() -> contextlib.AbstractContextManager[object]:
    """Prefect would send them along with every task: the cohort again, and this very runner."""
    caller = TaskRunContext.get()
    return caller.model_copy(update={"parameters": {}}) if caller else contextlib.nullcontext()


@contextlib.contextmanager
def task_map(settings: ComputeSettings) -> Iterator[TaskMap]:
    n_workers = settings.workers or min(loky.cpu_count(), _MAX_LOCAL_WORKERS)
    if settings.dask is not None:
        with _dask_runner(settings.dask, n_workers) as runner:
            yield TaskMap(runner, settings.workers or max(2, sum(runner.client.nthreads().values())))
        return
    pool = loky.ProcessPoolExecutor(n_workers, initializer=prepare_worker, initargs=(os.getpid(),), env=_KEEP_MEMORY)
    pool.submit(int)  # start the workers now, while the data are read
    with ThreadPoolTaskRunner[Any](max_workers=n_workers) as threads:
        try:
            yield TaskMap(threads, n_workers, pool)
        finally:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _dask_runner(address: str, n_workers: int) -> Iterator[Any]:
    from prefect_dask.task_runners import DaskTaskRunner

    if address == "local":
        cluster = {"n_workers": n_workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        runner = DaskTaskRunner(cluster_kwargs=cluster)
    else:
        runner = DaskTaskRunner(address=address, client_kwargs={"timeout": 20})
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(runner).client.nthreads()
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at '{address}'. Start one, or change 'compute.dask'."
            ) from None
        yield runner
