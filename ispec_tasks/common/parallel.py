"""How the science asks for parallel work without knowing who runs it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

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


def in_sequence(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    return [work(item) for item in items]


def in_batches(items: Sequence[Item], n_workers: int) -> list[Sequence[Item]]:
    are_named = any(isinstance(item, Named) for item in items)
    size = 1 if are_named else max(1, math.ceil(len(items) / (_BATCHES_PER_WORKER * n_workers)))
    return [items[start : start + size] for start in range(0, len(items), size)]
