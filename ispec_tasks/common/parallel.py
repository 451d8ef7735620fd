"""How the science asks for parallel work without knowing who runs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

Item = TypeVar("Item")
Result = TypeVar("Result")


# Each task carries the cohort. Several a worker still balance the load.
_BATCHES_PER_WORKER = 4


@dataclass(frozen=True)
class Named(Generic[Item]):
    """An item that is worth a task of its own, under this name."""

    name: str
    item: Item


class ParallelMap(Protocol):
    """Apply `work` to every item and return the results in order. `work` must be picklable."""

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]: ...


@runtime_checkable
class Background(Protocol):
    """A ParallelMap whose caller can go on meanwhile. What `start` returns waits for the results."""

    def start(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Callable[[], list[Result]]: ...

    def __call__(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        return self.start(work, items)()


@dataclass(frozen=True, repr=False)
class Plan(Generic[Result]):
    """Jobs that can run in any order, and how their results are put together."""

    jobs: Sequence[Named[Callable[[], Any]]]
    gather: Callable[[list[Any]], Result]

    def run(self, parallel: ParallelMap) -> Result:
        return self.start(parallel)()

    def start(self, parallel: ParallelMap) -> Callable[[], Result]:
        """Jobs are taken in the order in which they were started, so start the longest first."""
        collect = (
            parallel.start(_do, self.jobs) if isinstance(parallel, Background) else partial(parallel, _do, self.jobs)
        )
        return lambda: self.gather(collect())


def _do(job: Named[Callable[[], Result]]) -> Result:
    return job.item()


def in_sequence(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [work(item) for item in items]


def in_batches(items: Sequence[Item], n_workers: int) -> list[Sequence[Item]]:
    are_named = any(isinstance(item, Named) for item in items)
    size = 1 if are_named else max(1, math.ceil(len(items) / (_BATCHES_PER_WORKER * n_workers)))
    return [items[start : start + size] for start in range(0, len(items), size)]
