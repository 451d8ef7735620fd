"""The way to run a pipeline's steps. This one makes plain calls; the flows' makes each a Prefect task."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from ispec_tasks.common import IN_SEQUENCE, Finding, Workers
from ispec_tasks.execution.cache import Cache
from ispec_tasks.execution.messages import log_findings

if TYPE_CHECKING:
    from ispec_tasks.report.results import Results


Result = TypeVar("Result")


@dataclass(frozen=True)
class Runner:
    cache: Cache = field(default_factory=Cache)
    workers: Workers = IN_SEQUENCE
    warn: Callable[[Sequence[Finding]], None] = log_findings  # of what is amiss in the data

    def step(self, name: str, work: Callable[[], Result], key: str | None = None) -> Result:
        """With a `key`, an earlier result is used again."""
        result: Result = self.workers.call(name, work if key is None else partial(self.cache, key, work))
        return result

    def publish(self, results: Results, link: str | None) -> None:
        """Show a finished run wherever its steps are shown. `link` leads to its MLflow run."""
