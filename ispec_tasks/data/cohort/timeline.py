"""When each prediction is made, and when its outcome would have been known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.data.reading import MONTHS_IN, name_period, number_periods, start_of_period
from ispec_tasks.stats import Floats, Integers, Mask

_PERIODS_TO_TRAIN = 4  # three to validate forwards
_PATIENTS_TO_FOLLOW = 50  # in a usual period
_MOST_TO_FOLLOW = 120  # periods


@dataclass(frozen=True, repr=False, eq=False)
class Timeline:
    times: Floats  # in seconds, as is known_at
    known_at: Floats
    length: str  # of a period: month, quarter or year
    sites: pd.Categorical | None = None  # the real ones, since a cohort's own may be periods

    @classmethod
    def of(
        cls, times: Floats, known_at: Floats, length: str | None, sites: pd.Categorical | None, *, to_train: bool
    ) -> Timeline:
        """Unless it is stated, training takes the longest period that gives several, and following the shortest."""
        sizes = {own: np.unique(number_periods(times, own), return_counts=True)[1] for own in MONTHS_IN}
        if to_train:
            wanted = min(_PERIODS_TO_TRAIN, len(sizes["month"]))  # the dates may be whole years
            usual = next((own for own in ("year", "quarter") if len(sizes[own]) >= wanted), "month")
        else:
            fitting = (
                own for own, n in sizes.items() if np.median(n) >= _PATIENTS_TO_FOLLOW and len(n) <= _MOST_TO_FOLLOW
            )
            usual = next(fitting, "year")
        return cls(times, known_at, length or usual, sites)

    def take(self, rows: Mask | Integers) -> Timeline:
        sites = None if self.sites is None else self.sites[rows]
        return replace(self, times=self.times[rows], known_at=self.known_at[rows], sites=sites)

    @cached_property
    def periods(self) -> Integers:
        """Each row's."""
        return number_periods(self.times, self.length)

    def name(self, period: int) -> str:
        return name_period(period, self.length)

    def start(self, period: int) -> float:
        return start_of_period(period, self.length)

    def by_period(self) -> dict[str, Mask]:
        """In order."""
        return {self.name(period): self.periods == period for period in np.unique(self.periods).tolist()}

    def labels(self) -> pd.Categorical:
        numbers, codes = np.unique(self.periods, return_inverse=True)
        return pd.Categorical.from_codes(codes, [self.name(number) for number in numbers.tolist()])
