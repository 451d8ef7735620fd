"""The pipeline's steps as Prefect tasks, and the summary that Prefect shows for a run."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

import httpx
from prefect import task
from prefect.artifacts import create_link_artifact, create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import PrefectException
from prefect.states import State

from ispec_flows.servers.cluster import Cluster, open_cluster
from ispec_tasks.common import Workers, WorkersLost, log
from ispec_tasks.execution.cache import cached
from ispec_tasks.execution.runner import Runner
from ispec_tasks.execution.workers import count_workers, local_workers
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import Results
from ispec_tasks.study import ComputeSettings
from ispec_tasks.tracking.runs import as_markdown

Result = TypeVar("Result")


_TASKS_ON_A_CLUSTER = 64  # at once; it may grow while they wait


def _may_pass(task: object, run: object, state: State[Any]) -> bool:
    """A killed worker or a hiccup of a disk may not recur. Bad input would, and lost workers were waited for."""
    error = state.result(raise_on_failure=False)
    return isinstance(error, BrokenExecutor | MemoryError | OSError) and not isinstance(error, WorkersLost)


@task(cache_policy=NO_CACHE, persist_result=False, retries=1, retry_condition_fn=_may_pass)
def _task(work: Callable[[], object]) -> SimpleNamespace:
    """The work and its result are opaque, so that Prefect does not walk through every cell of them."""
    return SimpleNamespace(result=work())


def call_as_task(name: str, work: Callable[[], Any]) -> Any:
    """Prefect's own runners would import Prefect in every worker. So a task only hands its job to a plain one."""
    named: Callable[[Callable[[], object]], Any] = _task.with_options(name=name)
    return named(work).result


@dataclass(frozen=True)
class PrefectRunner(Runner):
    workers: Workers = field(default_factory=partial(Workers, call=call_as_task))

    def publish(self, results: Results, link: str | None) -> None:
        publish_summary(results, link)


@dataclass
class _DaskPool:
    """A job carries all that it needs, so the cluster shares no disk with this process."""

    cluster: Cluster
    size: int = _TASKS_ON_A_CLUSTER
    needs_help: bool = False

    def wait_until_ready(self) -> None:
        """It had a worker when it was opened."""

    def run(self, job: Callable[[], Result]) -> Result:
        return self.cluster.run(job)


@contextlib.contextmanager
def prefect_runner(settings: ComputeSettings) -> Iterator[PrefectRunner]:
    with contextlib.ExitStack() as stack:
        if settings.dask is None:
            workers = stack.enter_context(local_workers(settings, call_as_task))
        else:
            cluster = stack.enter_context(open_cluster(settings.dask, count_workers(settings), settings.wait_seconds))
            workers = stack.enter_context(contextlib.closing(Workers(_DaskPool(cluster), call_as_task)))
        yield PrefectRunner(cached, workers)


def publish_summary(results: Results, link: str | None) -> None:
    """It is only a courtesy, so a Prefect server that has gone cannot fail the run here."""
    lines = ["Simulated data."] if results.study.simulated else []
    if results.model is None:
        lines.append("Nothing is stable under this study's spec.")
    else:
        advice = advise(results)
        lines += [advice.answer, *(f"{heading}: {text}" for heading, text in advice.reasons())]
        lines.append(str(results.fitted(results.featured).estimand))
    if results.decision is not None:
        lines += ["Promoted." if results.decision.promote else "Held back.", *results.decision.reasons]
    bullets = [f"- {as_markdown(line)}" for line in [*lines, *results.changes]]
    footer = [f"\n[The MLflow run]({link})"] if link else []
    try:
        create_markdown_artifact(
            "\n".join([f"# {as_markdown(results.study.name)}", *bullets, *footer]), description="Summary"
        )
        if link:
            create_link_artifact(link, link_text="The MLflow run", description="MLflow")
    except (httpx.HTTPError, PrefectException):
        log.warning("  Warning: Prefect does not answer, so it will not show this run's summary.")
