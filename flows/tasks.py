"""The pipeline's steps as Prefect tasks, and the summary that Prefect shows for a run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, TypeVar

import httpx
from prefect import task
from prefect.artifacts import create_link_artifact, create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import PrefectException

from ispec_flows.parallel import RETRYING, TaskMap, task_map
from ispec_tasks.common import ParallelMap, log
from ispec_tasks.execution.cache import cached
from ispec_tasks.execution.runner import Runner
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import Results
from ispec_tasks.report.verdict import give_verdict
from ispec_tasks.study import ComputeSettings
from ispec_tasks.tracking.at_a_glance import as_markdown

Result = TypeVar("Result")


@task(cache_policy=NO_CACHE, persist_result=False, **RETRYING)
def _step(work: Callable[[], object]) -> SimpleNamespace:
    """The work and its result are opaque, so that Prefect does not walk through every cell of them."""
    return SimpleNamespace(result=work())


@dataclass(frozen=True)
class PrefectRunner(Runner):
    def call(self, name: str, work: Callable[[], Result]) -> Result:
        named: Callable[[Callable[[], object]], Any] = _step.with_options(name=name)
        result: Result = named(work).result
        return result

    def parallel(self, name: str) -> ParallelMap:
        return replace(self.workers, name=name) if isinstance(self.workers, TaskMap) else self.workers

    def publish(self, results: Results, link: str | None) -> None:
        publish_summary(results, link)


@contextlib.contextmanager
def prefect_runner(settings: ComputeSettings) -> Iterator[PrefectRunner]:
    with task_map(settings) as workers:
        yield PrefectRunner(cached, workers)


def publish_summary(results: Results, link: str | None) -> None:
    """It is only a courtesy, so a Prefect server that has gone cannot fail the run here."""
    lines = ["Simulated data."] if results.study.simulated else []
    if results.model is None or results.evaluation is None:
        lines.append("Nothing is stable under this study's spec.")
    else:
        verdict = give_verdict(results, results.model, results.evaluation)
        advice = advise(results)
        lines += [f"{advice.answer} {advice.why}"]
        lines += [verdict.headline, str(results.model.assurance), str(results.model.estimand), *verdict.gain_and_cost]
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
