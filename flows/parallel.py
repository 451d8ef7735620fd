"""Parallel work as Prefect tasks, on local processes or on a Dask cluster.

The science is Python enough that threads share one core, and Prefect's process runner imports Prefect in
every worker. So a local task is a thread that hands its batch to a plain worker process.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.context import TaskRunContext
from prefect.task_runners import TaskRunner, ThreadPoolTaskRunner

from ispec_flows.servers.cluster import Cluster, open_cluster
from ispec_tasks.common.errors import WorkersLost
from ispec_tasks.common.parallel import Named, in_batches
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.execution.workers import KILLED, count_workers, run_batch, worker_processes
from ispec_tasks.study.schema import ComputeSettings

__all__ = ["RETRYING", "TaskMap", "task_map"]

Item = TypeVar("Item")
Result = TypeVar("Result")


def _may_pass(task: object, run: object, state: State[Any]) -> bool:
    """A killed worker or a hiccup of a disk may not recur. Bad input would, and lost workers were waited for."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, BrokenExecutor | MemoryError | OSError) and not isinstance(error, WorkersLost)


RETRYING: dict[str, Any] = {"retries": 1, "retry_condition_fn": _may_pass}


@task(cache_policy=NO_CACHE, persist_result=False, **RETRYING)
def _batch(job: Callable[[], Any], n_processes: int) -> SimpleNamespace:
    """The job and its results are opaque, because Prefect and Dask take apart any collection that they see."""
    return SimpleNamespace(results=worker_processes(n_processes).submit(job).result() if n_processes else job())


@dataclass(frozen=True, repr=False)
class TaskMap:
    """A ParallelMap. A task carries all that it needs, so workers share no disk with the driver."""

    runner: TaskRunner[Any]
    n_workers: int
    pool: object = None  # this machine's worker processes, if they do the work
    name: str = "work"
    cluster: Cluster | None = None

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        batches = in_batches(items, self.n_workers)
        with _without_callers_arguments(), self.cluster.in_use() if self.cluster else contextlib.nullcontext():
            futures = [self._submit(work, batch) for batch in batches]
        results: list[Result] = []
        heartbeat = Heartbeat()
        for future in futures:
            results += self._result_of(future).results
            if len(results) < len(items):
                heartbeat(f"{len(results)} of {len(items)} done")
        return results

    def _submit(self, work: Callable[[Item], Result], batch: Sequence[Item]) -> Any:
        name = batch[0].name if isinstance(batch[0], Named) else f"{self.name} (part)"
        arguments = {"job": partial(run_batch, work, batch), "n_processes": self.n_workers if self.pool else 0}
        return self.runner.submit(_batch.with_options(name=name), arguments)

    def _result_of(self, future: Any) -> Any:
        if self.cluster is not None:
            return self.cluster.result_of(future)
        try:
            return future.result()
        except BrokenExecutor:
            raise WorkersLost(KILLED) from None


def _without_callers_arguments() -> contextlib.AbstractContextManager[object]:
    """Prefect would send them along with every task: the cohort again, and this very runner."""
    caller = TaskRunContext.get()
    return caller.model_copy(update={"parameters": {}}) if caller else contextlib.nullcontext()


@contextlib.contextmanager
def task_map(settings: ComputeSettings) -> Iterator[TaskMap]:
    n_workers = count_workers(settings)
    if settings.dask is not None:
        with open_cluster(settings.dask, n_workers, settings.wait_seconds) as cluster:
            yield TaskMap(cluster.runner, settings.workers or max(2, cluster.n_threads()), cluster=cluster)
        return
    pool = worker_processes(n_workers) if n_workers > 1 else None
    with ThreadPoolTaskRunner[Any](max_workers=n_workers) as threads, contextlib.ExitStack() as stack:
        if pool is not None:
            pool.submit(int)  # start the workers now, while the data are read
            stack.callback(lambda: worker_processes(n_workers).shutdown(kill_workers=True))
        yield TaskMap(threads, n_workers, pool)
