"""Every row of a stays table as it was read, and the account of that reading."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Kind, Words, amount, harmful, worst_first
from ispec_tasks.data.frames import Values
from ispec_tasks.data.reading import Table, Zones
from ispec_tasks.stats import Floats, Integers, Mask, Patients
from ispec_tasks.study import Events, Feature, Study


class Purpose(Enum):
    TRAIN = "needs the outcome and the site"
    EVALUATE = "needs the outcome"
    SCORE = "needs neither"


@dataclass(frozen=True)
class Audit:
    """Counts only. This is all that reports and trackers learn about the reading of the data."""

    steps: tuple[tuple[str, int], ...] = ()  # each rule, and the stays left after it
    implausible: Mapping[str, Mapping[str, int]] = field(default_factory=dict)  # by feature and site
    carried_forward: Mapping[str, int] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)  # the worst first
    patient_column: str | None = None  # one that was taken for the patient's id, and that the study should name

    @property
    def warnings(self) -> tuple[Finding, ...]:
        return tuple(harmful(self.findings))

    @property
    def findings_with_implausible(self) -> list[Finding]:
        findings = list(self.findings)
        for name, by_site in self.implausible.items():
            count = sum(by_site.values())
            cause = f"'{name}' is implausible, and counts as missing, in {amount(count, 'value')}."
            findings.append(Finding(cause, Kind.IMPLAUSIBLE, column=name, count=count))
        return worst_first(findings)

    def with_findings(self, findings: Iterable[Finding]) -> Audit:
        return replace(self, findings=worst_first([*self.findings, *findings]))

    def with_step(self, rule: str, n_left: int) -> Audit:
        return replace(self, steps=(*self.steps, (rule, n_left)))

    def to_dict(self) -> dict[str, Any]:
        counts = {key: value for key, value in vars(self).items() if key != "findings"}
        sentences = [str(finding) for finding in self.findings]
        n_warnings = len(self.warnings)
        return counts | {"warnings": sentences[:n_warnings], "notes": sentences[n_warnings:]}


@dataclass(frozen=True, repr=False)
class Stays:
    """One entry for each row of the table, in its order. What the study does not name is None.

    Times are in seconds. Ids include the site if each site numbers its own.
    """

    study: Study
    purpose: Purpose
    rows: Integers  # positions in the table
    identifiers: pd.DataFrame  # as the file spells them: the stay's, then the patient's
    stay_ids: pd.Series | None
    patient_ids: pd.Series | None
    sites: pd.Categorical | None
    table_rows: Integers | None = None  # if each stay has become several predictions: the row that each came from
    zones: Zones = field(default_factory=Zones)
    audit: Audit = field(default_factory=Audit)
    cells: Table | None = None  # except in training, which must let go of them

    features: Mapping[str, Feature] = field(default_factory=dict)  # how each was read
    values: Mapping[str, Values] = field(default_factory=dict)
    absent: Mapping[str, str] = field(default_factory=dict)  # a model's features that the data lack, and why
    units: Mapping[str, str] = field(default_factory=dict)
    flags: tuple[str, ...] = ()  # the features that were written as yes and no
    from_events: tuple[str, ...] = ()  # those that were chosen automatically
    layouts: tuple[Events, ...] = ()  # of the events' tables
    undated: tuple[str, ...] = ()  # the event variables whose readings mostly have a date and no time of day
    implausible: Mapping[str, Integers] = field(default_factory=dict)  # the row of each value outside its range
    unreadable: Mapping[str, int] = field(default_factory=dict)  # the file's first row in which a column is no number
    subgroup_columns: Mapping[str, Values] = field(default_factory=dict)  # those that are no features

    admitted: Floats | None = None
    discharged: Floats | None = None
    predicted_at: Floats | None = None  # the study's `time`, or a MEDS label's prediction_time
    time_labels: pd.Series | None = None  # the same, as the file spells it
    began: Floats | None = None  # the dates that put the stays in order, if any do
    onsets: Floats | None = None  # NaN where there was none
    ages: Floats | None = None

    outcomes: Floats | None = None
    is_binary: bool = True
    is_competing: Mask | None = None
    outcome_hours: Floats | None = None
    follow_up: Floats | None = None  # until the event or the last contact, in the target's unit of time
    baseline: Floats | None = None
    weights: Floats | None = None

    failed_rule: pd.Series | None = None  # the first cohort rule that each stay fails, or ""
    is_silent: Mask | None = None  # the predictions with no reading in their window, although the stay covers it
    is_empty: Mask | None = None  # when scoring: the rows with no value but their ids and site

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def rows_in_table(self) -> Integers:
        """As `rows`, even where each stay has become several predictions."""
        return self.rows if self.table_rows is None else self.table_rows

    @cached_property
    def columns(self) -> dict[str, Values]:
        """The features, the outcome and the site."""
        roles = {self.study.target.column: self.outcomes, self.study.site_column: self.sites}
        return {**self.values, **{name: values for name, values in roles.items() if name and values is not None}}

    @cached_property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=range(len(self)), copy=False)

    @cached_property
    def patients(self) -> Patients:
        codes = None if self.patient_ids is None else pd.factorize(self.patient_ids, use_na_sentinel=False)[0]
        return Patients.of(codes, len(self))

    @cached_property
    def site_codes(self) -> Integers:
        """From 1. A row without a site has 0."""
        return np.zeros(len(self), np.intp) if self.sites is None else self.sites.codes.astype(np.intp) + 1

    @property
    def findings(self) -> list[Finding]:
        return self.audit.findings_with_implausible

    @property
    def times(self) -> Floats | None:
        """The dates that the study names: of each prediction, or else of admission."""
        if self.study.time:
            return self.predicted_at
        return None if self.study.data.time_unit else self.admitted

    @property
    def starts(self) -> Floats:
        """Of each stay. Times that are only numbers count from 0, unless an admission is named."""
        if self.admitted is not None:
            return self.admitted
        return np.full(len(self), 0.0 if self.study.data.time_unit else np.nan)

    @property
    def covers_window(self) -> Mask:
        """The predictions whose whole window lies within the stay, as far as its start is known."""
        assert self.predicted_at is not None
        is_new = self.predicted_at - self.starts < 3600 * self.study.cohort.window_hours
        return np.asarray(~is_new & ~np.isnan(self.predicted_at))

    @property
    def first_predictions(self) -> Floats | None:
        """When each row is first predicted, if the study says: at its own time, or else when its window is over."""
        study = self.study
        if self.predicted_at is not None and (study.looks_back or not study.has_events):
            return self.predicted_at
        if self.admitted is None and not study.data.time_unit:
            return None
        return self.starts + (3600 * study.cohort.window_hours if study.has_events and not study.looks_back else 0)

    @property
    def repeated_ids(self) -> pd.Series | None:
        """Each row's stay, if the rows are repeated predictions during stays."""
        ids = self.patient_ids if self.stay_ids is None and self.study.has_events else self.stay_ids
        return ids if self.predicted_at is not None and ids is not None and not ids.is_unique else None

    @property
    def is_in_order(self) -> bool:
        """Whether the study has a `time`, and it says which patients came later."""
        return self.study.time is not None and self.predicted_at is not None and self.began is not None

    @cached_property
    def words(self) -> Words:
        """What reports call its sites and its rows."""
        site = Words.noun_for(self.study.site_column or "hospital")
        if self.is_in_order and self.purpose is Purpose.TRAIN:
            site = {"sites": site, "periods": "period", "both": f"{site}-period"}[self.study.environments]
        row = "stay" if self.repeated_ids is None else "prediction"
        return Words(site, row, "rows" if self.patients.repeat else "patients")

    def kept(self, *waived: str) -> Stays:
        """The stays that pass the cohort rules, or fail only at one that is `waived`."""
        assert self.failed_rule is not None
        return self.take(np.flatnonzero(self.failed_rule.isin(["", *waived])))

    def due(self) -> Stays:
        """Without the stays that got no time to predict at."""
        if not self.study.makes_times or self.predicted_at is None or not np.isnan(self.predicted_at).any():
            return self
        rows = np.flatnonzero(~np.isnan(self.predicted_at))
        implausible = {name: np.flatnonzero(np.isin(rows, found)) for name, found in self.implausible.items()}
        return replace(self.take(rows), implausible=implausible)

    def take(self, rows: Integers) -> Stays:
        """It forgets which values were implausible."""
        whole = replace(self, implausible={})
        return Stays(**{name: _take(value, rows) for name, value in vars(whole).items()})


def _take(value: Any, rows: Integers) -> Any:
    """These rows of whatever has an entry for each stay."""
    if isinstance(value, dict):
        return {name: _take(column, rows) for name, column in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[rows].reset_index(drop=True)
    if isinstance(value, pd.Categorical):
        return value[rows].remove_unused_categories()
    return value[rows] if isinstance(value, np.ndarray) else value
