"""Released names that nothing here uses any more: the stages as a class, and each step as a task of its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.utilities.annotations import quote

from ispec_flows.parallel import TaskMap
from ispec_flows.tasks import PrefectRunner
from ispec_tasks._released import keep_names
from ispec_tasks.cohort import building, extract
from ispec_tasks.decisions import gate
from ispec_tasks.discovery import shifts
from ispec_tasks.evaluation import guarantee, lineup, protocols
from ispec_tasks.execution.cache import cached
from ispec_tasks.execution.provenance import Provenance
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report import outputs
from ispec_tasks.study.schema import Study
from ispec_tasks.tracking import registry, runs
from ispec_tasks.training import training


class Stages:
    prepare: Callable[..., Any]
    discover: Callable[..., Any]
    train: Callable[..., Any]

    def __init__(self, study: Study, provenance: Provenance, parallel: TaskMap) -> None:
        pipeline = Pipeline(study, PrefectRunner(cached, parallel), provenance)
        self.prepare, self.discover, self.train = pipeline.prepare, pipeline.explore, pipeline.train


def call(task: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a task without Prefect walking through every cell of its arguments."""
    return task(*map(quote, args), **{name: quote(value) for name, value in kwargs.items()})


def _task(name: str, work: Callable[..., Any]) -> Any:
    return task(name=name, cache_policy=NO_CACHE, persist_result=False)(work)


read_and_validate = _task("read and validate", extract.read_extract)
build_features = _task("build features", building.build_cohort)
rank_shifts = _task("rank shifts", shifts.cohort_shifts)
learn_graph = _task("learn the graph", training.learn_graph)
fit_model = _task("fit the model", training.fit_model)
search_specs = _task("declare specs and search", lineup.line_up)
bootstrap = _task("bootstrap the graph", guarantee.run_bootstrap)
evaluate = _task("evaluate at each site", protocols.evaluate)
judge = _task("judge against the champion", gate.decide)
write_outputs = _task("write the outputs", outputs.write_run)
log_results = _task("log to MLflow", runs.log_results)
register = _task("register a finished run", registry.register)


keep_names(__name__, publish_summary="ispec_flows.tasks")
