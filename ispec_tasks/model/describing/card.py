"""What a model's card says beyond what the model needs in order to predict. The model carries it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import is_category
from ispec_tasks.study import CardSettings

_TAIL = 0.01  # of the patients, left out at each end of a range


@dataclass(frozen=True)
class Figure:
    setting: str
    metric: str
    text: str  # the value with its interval
    is_between_sites: bool = False

    @property
    def has_interval(self) -> bool:
        return "95%" in self.text


@dataclass(frozen=True)
class Card:
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    study: str = ""
    role: str = ""  # its name in the comparison
    stated: CardSettings = field(default_factory=CardSettings)
    cohort_steps: tuple[tuple[str, int], ...] = ()
    recommendation: str = ""  # the run's advice, which a model without a verdict shows
    performance: tuple[Figure, ...] = ()
    subgroups: tuple[Figure, ...] = ()
    limits: tuple[str, ...] = ()
    limits_of_risks: tuple[str, ...] = ()  # those that a model made from this one does not share
    provenance: dict[str, str] = field(default_factory=dict)


def usual_ranges(cohort: Cohort, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Where 98% of the patients lie, to two or three digits. It never reaches the few most extreme."""
    ranges = {}
    for name in (name for name in names if not is_category(cohort.frame[name])):
        values = cohort.people.without_exceptions(cohort.frame[name].to_numpy())
        known = values[cohort.people.one_row_each(~np.isnan(values))]
        if len(known) >= 4 * SMALLEST_GROUP:
            tail = max(_TAIL, SMALLEST_GROUP / len(known))
            low, high = np.quantile(known, [tail, 1 - tail])
            digits = 1 - int(np.floor(np.log10(high - low))) if high > low else 2
            ranges[name] = (round(float(low), digits), round(float(high), digits))
    return ranges
