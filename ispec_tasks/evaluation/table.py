"""The one long table of metrics, which is written as metrics.csv. Every protocol fills it, and decisions read it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import pandas as pd

from ispec_tasks.evaluation.lineup import UNSTABLE
from ispec_tasks.stats import LIMITS, Interval, Metric, Protocol, Undefined

REPEATED, HOLDOUT, APPARENT = Protocol.REPEATED, Protocol.HOLDOUT, Protocol.APPARENT
HELD_OUT_SITE, EXTERNAL, FORWARD = Protocol.HELD_OUT_SITE, Protocol.EXTERNAL, Protocol.FORWARD

# In brackets, so that no real site has these names.
ALL, MEAN, WORST, NEW, NEXT = "(all)", "(mean)", "(worst)", "(new)", "(next)"
OTHERS, EARLIER = "(others)", "(earlier)"

Figure = Interval | Undefined
Figures = Mapping[Metric, Figure]

_NOT_MEASURED = Undefined("not measured")
_COLUMNS = ["protocol", "model", "train_site", "test_site", "metric", "value", "lower", "upper", "note", "period"]


@dataclass(frozen=True)
class MetricRow:
    """One figure. A row with only its first fields set is a *key*, from which further rows are filled."""

    protocol: str
    model: str = ""
    train_site: str = OTHERS
    test_site: str = ""
    metric: str = ""
    figure: Figure = _NOT_MEASURED
    note: str = ""
    sites: tuple[str, ...] = ()  # those that a mean is over, or the one that was the worst
    period: str = ""  # empty for all periods together

    def filled(self, site: str, metric: str, figure: Figure, note: str = "", sites: Iterable[str] = ()) -> MetricRow:
        if isinstance(figure, Undefined):
            note = f"undefined: {figure.reason}"
        elif math.isnan(figure.lower):
            note = note or "too few outcomes for an interval"
        elif metric in LIMITS:
            figure = figure.clipped(*LIMITS[metric])
        return MetricRow(self.protocol, self.model, self.train_site, site, metric, figure, note, (*sites,), self.period)

    def rows(self, site: str, figures: Figures) -> list[MetricRow]:
        return [self.filled(site, metric, figure) for metric, figure in figures.items()]

    def describe(self) -> str:
        return self.figure.describe() if isinstance(self.figure, Interval) else self.note

    @property
    def value(self) -> float:
        return value_of(self.figure)

    @property
    def lower(self) -> float:
        return self.figure.lower if isinstance(self.figure, Interval) else math.nan

    @property
    def upper(self) -> float:
        return self.figure.upper if isinstance(self.figure, Interval) else math.nan

    @property
    def reason(self) -> str:
        """Why it is undefined."""
        return self.figure.reason if isinstance(self.figure, Undefined) else ""

    @property
    def is_defined(self) -> bool:
        return not math.isnan(self.value)

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.lower)


class MetricTable:
    """Rows that can be found by their key."""

    def __init__(self, rows: Iterable[MetricRow]) -> None:
        self._rows = list(rows)
        self._by_key = {(row.protocol, row.model, row.test_site, row.metric, row.period): row for row in self._rows}

    def __iter__(self) -> Iterator[MetricRow]:
        return iter(self._rows)

    def get(self, protocol: str, model: str, test_site: str, metric: str, period: str = "") -> MetricRow:
        """For protocols with one training set. A row that was never measured comes back undefined."""
        absent = MetricRow(protocol, model, "", test_site, metric, note="not measured", period=period)
        return self._by_key.get((protocol, model, test_site, metric, period), absent)

    def covers_every_site(self, protocol: str, model: str, metric: str) -> bool:
        """Whether the model's mean is over all the sites at which the metric can be had at all."""
        mean, ordinary = (self.get(protocol, name, MEAN, metric) for name in (model, UNSTABLE))
        return mean.is_defined and mean.sites == ordinary.sites

    def sites(self, protocol: str) -> list[str]:
        """The real ones, or the subgroups."""
        names = dict.fromkeys(row.test_site for row in self._rows if row.protocol == protocol)
        return [name for name in names if name not in (ALL, MEAN, WORST, NEW, NEXT)]

    def values_by_site(self, protocol: str, model: str, metric: str) -> list[float]:
        """At the sites where it is defined, the least first."""
        rows = (self.get(protocol, model, site, metric) for site in self.sites(protocol))
        return sorted(row.value for row in rows if row.is_defined)

    def periods(self, protocol: str) -> list[str]:
        return sorted({row.period for row in self._rows if row.protocol == protocol and row.period})

    def has(self, protocol: str) -> bool:
        return any(row.protocol == protocol for row in self._rows)

    @cached_property
    def at_home(self) -> str:
        """The protocol at the training sites. Sites that share no rows hold no patients out."""
        return APPARENT if self.has(APPARENT) else HOLDOUT

    def to_frame(self) -> pd.DataFrame:
        frame = pd.DataFrame(map(attrgetter(*_COLUMNS), self._rows), columns=_COLUMNS)
        for column in ("protocol", "metric"):
            frame[column] = list(map(str, frame[column]))
        # Digits beyond these vary with the processor, and would make equal runs look different.
        for column in ("value", "lower", "upper"):
            frame[column] = [float(f"{number:.7g}") for number in frame[column]]
        return frame


def defined(figures: Mapping[str, Figure | None]) -> dict[str, Interval]:
    """Those that have a value."""
    return {name: figure for name, figure in figures.items() if isinstance(figure, Interval)}


def value_of(figure: Figure) -> float:
    """NaN if it is undefined."""
    return figure.value if isinstance(figure, Interval) else math.nan
