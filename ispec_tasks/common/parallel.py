"""How the science asks for parallel work without knowing who runs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


# A task costs a third of a second on Dask, and carries the cohort. Several a worker still balance the load.
_BATCHES_PER_WORKER = 4


@dataclass(frozen=True)
class Named(Generic[Item]):
    """An item that is worth a task of its own, under this name."""

    name: str
    item: Item


class ParallelMap(Protocol):
    """Apply `work` to every item and return the results in order. `work` must be picklable."""

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]: ...


@dataclass(frozen=True, repr=False)
class Plan(Generic[Result]):
    """Jobs that can run in any order, and how their results are put together."""

    jobs: Sequence[Named[Callable[[], Any]]]
    gather: Callable[[list[Any]], Result]

    def run(self, parallel: ParallelMap) -> Result:
        return self.gather(parallel(_do, self.jobs))


def run_together(parallel: ParallelMap, *plans: Plan[Any]) -> list[Any]:
    """No worker idles between one plan and the next, so give the plans with the longest jobs first."""
    results = iter(parallel(_do, [job for plan in plans for job in plan.jobs]))
    return [plan.gather(list(islice(results, len(plan.jobs)))) for plan in plans]


def _do(job: Named[Callable[[], Result]]) -> Result:
    return job.item()


def in_sequence(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [work(item) for item in items]


def in_batches(items: Sequence[Item], n_workers: int) -> list[Sequence[Item]]:
    are_named = any(isinstance(item, Named) for item in items)
    size = 1 if are_named else max(1, math.ceil(len(items) / (_BATCHES_PER_WORKER * n_workers)))
    return [items[start : start + size] for start in range(0, len(items), size)]
