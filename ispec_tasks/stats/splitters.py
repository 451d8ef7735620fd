"""The splits as objects, until their callers ask `Groups` for them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ispec_tasks.stats.arrays import Mask
from ispec_tasks.stats.splits import Groups, Split


class Splitter(Protocol):
    def split(self, groups: Groups) -> list[Split]: ...


@dataclass(frozen=True, eq=False)
class RandomHoldout:
    share: float
    rng: np.random.Generator
    barred: Mask | None = None

    def split(self, groups: Groups) -> list[Split]:
        return [groups.testing(groups.draw(self.share, self.rng, self.barred))]
