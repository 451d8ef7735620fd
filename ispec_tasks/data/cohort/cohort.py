"""The cohort: one row of features a stay, still with its missing values, and with no identifiers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ispec_tasks.common import Words
from ispec_tasks.data.cohort.encoding import EncodedCohort, Variable, sites_without
from ispec_tasks.data.cohort.families import Families, members_of, nodes_of
from ispec_tasks.data.cohort.monitoring import Monitoring
from ispec_tasks.data.cohort.preprocessing import Preprocessor, preprocess
from ispec_tasks.data.reading import MONTHS_IN, name_period, number_periods, start_of_period
from ispec_tasks.stats import Floats, Groups, Integers, Mask, Outcome, OutcomeKind, Patients, draw_by_weight, kind_of

PREDICTED = "(prediction)"  # the column with the predictions of a model that ispec did not train. It is no feature
_PERIODS_TO_TRAIN = 4  # three to validate forwards
_PATIENTS_TO_FOLLOW = 50  # in a usual period
_MOST_TO_FOLLOW = 120  # periods


@dataclass(frozen=True, repr=False, eq=False)
class Cohort:
    """The stays that a study keeps, with all that travels with a row."""

    frame: pd.DataFrame  # tidy: the features, the target (0 or 1 if binary) and the site
    target: str
    site: str | None
    is_binary: bool
    patients: Integers  # equal for the stays of one patient
    families: Families = field(default_factory=dict)
    subgroups: Mapping[str, pd.Categorical] = field(default_factory=dict)  # for judging a model, never for fitting one
    weights: Floats | None = None  # of each row in a fit. Tests and the choice of an estimand count each row once
    is_censored: bool = False  # the weights are for patients who left follow-up, and so count in every figure too
    baseline: Floats | None = None  # the score in use today, with its missing values
    baseline_name: str = ""
    timeline: Timeline | None = None
    monitoring: Monitoring | None = None  # if the rows are repeated predictions during stays
    words: Words = field(default_factory=Words)

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    @property
    def n_rows(self) -> int:
        return len(self.frame)

    @property
    def features(self) -> list[str]:
        return [name for name in self.frame.columns if name not in (self.target, self.site, PREDICTED)]

    @property
    def nodes(self) -> list[str]:
        """The features as the graph and the user name them: a family as one."""
        return nodes_of(self.features, self.families)

    def by_family(self) -> Cohort:
        """With one column for each family, under the family's name."""
        if not self.families:
            return self
        names = nodes_of(self.frame.columns, self.families)
        leaders = [members_of([name], self.families)[0] for name in names]
        frame = self.frame[leaders].set_axis(names, axis=1)
        return replace(self, frame=frame, families={})

    @cached_property
    def outcomes(self) -> Floats:
        return np.asarray(self.frame[self.target], dtype=float)

    @property
    def outcome(self) -> Outcome:
        return Outcome(self.outcomes, self.kind, self.weights)

    @property
    def censoring_weights(self) -> Floats | None:
        return self.weights if self.is_censored else None

    @property
    def mean_outcome(self) -> float:
        return float(np.average(self.outcomes, weights=self.censoring_weights))

    @property
    def sites(self) -> pd.Categorical | None:
        return self.frame[self.site].array if self.site else None

    @cached_property
    def site_names(self) -> list[str]:
        return list(self.frame[self.site].cat.categories) if self.site else ["all"]

    @cached_property
    def site_codes(self) -> Integers:
        return np.asarray(self.frame[self.site].cat.codes if self.site else np.zeros(self.n_rows), dtype=np.intp)

    @cached_property
    def people(self) -> Patients:
        return Patients(self.patients)

    def may_tell_of(self, rows: Mask) -> bool:
        """Whether these rows' mean outcome may be written down. That of none may."""
        return not rows.any() or bool(self.kind.may_tell_means(self.outcomes, self.people, rows - 1, 1)[0])

    def take(self, rows: Mask | Integers) -> Cohort:
        return replace(
            self,
            frame=self.frame.iloc[rows].reset_index(drop=True),
            patients=self.patients[rows],
            subgroups={name: labels[rows] for name, labels in self.subgroups.items()},
            weights=None if self.weights is None else self.weights[rows],
            baseline=None if self.baseline is None else self.baseline[rows],
            timeline=None if self.timeline is None else self.timeline.take(rows),
            monitoring=None if self.monitoring is None else self.monitoring.take(rows),
        )

    def by_real_site(self) -> Cohort:
        """With the table's own sites, if periods have been standing in for them."""
        if self.timeline is None or self.site is None:
            return self
        if self.timeline.sites is None:
            return replace(self, frame=self.frame.drop(columns=self.site), site=None)
        return replace(self, frame=self.frame.assign(**{self.site: self.timeline.sites}))

    def one_stay_each(self) -> Cohort:
        """For the tests that count every row as news."""
        return self.take(self.people.one_row_each()) if self.people.repeat else self

    def for_tests(self) -> Cohort:
        """One stay a patient, and in place of the censoring weights a draw by them. Every row then counts once."""
        cohort = self.one_stay_each()
        if (weights := cohort.censoring_weights) is None:
            return cohort
        drawn = cohort.take(draw_by_weight(weights, cohort.site_codes))
        return replace(drawn, weights=None, is_censored=False)

    def preprocess(self) -> tuple[Preprocessor, EncodedCohort]:
        """Learn the preprocessing from these rows alone. The target keeps its kind whatever values they hold."""
        outcome = self.target if self.is_binary else ""
        preprocessor, data = preprocess(self.frame, self.site, self.people, outcome=outcome)
        if self.is_binary:
            target = Variable(self.target, two_values=(0.0, 1.0))
        else:
            target = replace(preprocessor.variables[self.target], two_values=None)
        variables = {**preprocessor.variables, self.target: target}
        data = replace(data, variables=variables, families=self.families, patients=self.patients)
        data = self.with_censoring(data).with_gaps_of(self.frame)
        return replace(preprocessor, variables=variables), data

    def with_censoring(self, data: EncodedCohort) -> EncodedCohort:
        """`data` is these same rows, encoded."""
        weights = self.censoring_weights
        return data if weights is None else replace(data, weights=weights / weights.mean(), is_censored=True)

    def encoded(self) -> EncodedCohort:
        return self.preprocess()[1]

    @cached_property
    def absent(self) -> dict[str, tuple[str, ...]]:
        """For each variable that some sites do not record at all, those sites."""
        found = {}
        for name in self.nodes:
            has_value = self.frame[members_of([name], self.families)[0]].notna().to_numpy()
            if (is_absent := sites_without(has_value, self.site_codes, len(self.site_names))).any():
                found[name] = tuple(compress(self.site_names, is_absent))
        return found

    def draw(self, share: float, rng: np.random.Generator, *, barred: Mask | None = None) -> Mask:
        """A share of each site's patients with and without the outcome, with all their stays."""
        return self.groups.draw(share, rng, barred)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.patients, self.site_codes, self.outcome.classes)


@dataclass(frozen=True, repr=False, eq=False)
class Timeline:
    """When each prediction is made, and when its outcome would have been known."""

    times: Floats  # in seconds, as is known_at
    known_at: Floats
    length: str  # of a period: month, quarter or year
    sites: pd.Categorical | None = None  # the real ones, since a cohort's may be periods

    @classmethod
    def of(
        cls, times: Floats, known_at: Floats, length: str | None, sites: pd.Categorical | None, *, to_train: bool
    ) -> Timeline:
        """Unless it is stated, training takes the longest period that gives several, and following the shortest."""
        sizes = {unit: np.unique(number_periods(times, unit), return_counts=True)[1] for unit in MONTHS_IN}
        if to_train:
            wanted = min(_PERIODS_TO_TRAIN, len(sizes["month"]))  # the dates may be whole years
            usual = next((unit for unit in ("year", "quarter") if len(sizes[unit]) >= wanted), "month")
        else:
            large = (unit for unit in sizes if np.median(sizes[unit]) >= _PATIENTS_TO_FOLLOW)
            usual = next((unit for unit in large if len(sizes[unit]) <= _MOST_TO_FOLLOW), "year")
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
