"""What is amiss with new rows, as a model would read them. `check`, scoring and the gate all ask here."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import starmap

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind
from ispec_tasks.common.limits import is_mostly_lost
from ispec_tasks.data.cohort import nodes_of
from ispec_tasks.data.frames import Values
from ispec_tasks.data.quality import (
    Column,
    compare_with_profile,
    describe_columns,
    describe_unused,
    is_vouched_for,
    rows_by_site,
)
from ispec_tasks.data.reading import factors_of
from ispec_tasks.model.missing_inputs import describe_emptiness, describe_unmeasured
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Integers, Mask, Patients
from ispec_tasks.study import Feature

PATIENTS_FOR_A_PART = 50  # a site or a period; a smaller one could show only what the whole does
_FEW_ROWS = 10
_SAMPLE = 10_000  # rows; a unit or a coding shows long before, and it bounds the time
_SHARE_NOT_RECORDED = 0.9  # of a site's patients, who lack it
_NOTABLE_COST = 0.001  # in AUROC or R²
_SHARE_NEWLY_ADMITTED = 0.1  # of the patients, who may have no events yet
_BY_CHANCE = 0.001
_MAY_BE_REAL = (Kind.UNIT, Kind.CODING, Kind.CODE, Kind.CONSTANT, Kind.EXTREME, Kind.UNSEEN_LEVEL)


@dataclass(frozen=True)
class Inspection:
    faults: list[Finding]  # at most one for each input
    warnings: list[Finding]  # harmful only if they concern a column that is no input
    began: str | None  # the first period of a fault that only some periods have


def inspect_rows(
    model: Model,
    columns: Mapping[str, Values],
    features: Mapping[str, Feature],
    patients: Patients,
    sites: pd.Categorical | None = None,
    periods: Mapping[str, Mask] | None = None,
    *,
    losses: Collection[Kind] = (),
) -> Inspection:
    """Hold tidy columns against the training profiles: in all the rows, and else at each site and in each period.

    `features` is how they were read. A fault makes risks wrong, or is of a kind in `losses` and costs many an input.
    """
    columns = model.without_faulty_sites(columns, sites)
    each = patients.one_row_each()
    large_sites = rows_by_site(None if sites is None else sites[each], most=100, least_rows=PATIENTS_FOR_A_PART)
    by_site = {site: each[rows] for site, rows in large_sites.items() if len(rows) < len(each)}
    by_period = {period: each[rows[each]] for period, rows in (periods or {}).items()}
    trained = {name: model.feature(name) for name in columns}
    habits = nodes_of(model.estimand.mutable, model.families)
    faults: dict[object, Finding] = {}
    warnings: dict[object, Finding] = {}
    onsets = set()

    for column in describe_columns(columns, model.families, trained, habits):
        is_a_trend = column.feature.summary == "trend" and column.name != column.variable
        if column.name not in model.references or is_a_trend:
            continue
        is_vouched = column.name in features and is_vouched_for(features[column.name])
        # A family's leader speaks for its unit. The others may differ as freely as a habit does.
        new = _NewColumn(model, column if column.is_leader else replace(column, is_habit=True), columns, losses)
        found = new.findings(None if is_vouched else each, slice(None))
        for finding in found:
            warnings.setdefault((column.variable, finding.kind), finding)
        if column.name not in model.input_names or is_vouched:
            continue

        fault = new.first_fault(found) or next(starmap(_at, new.faults_in(by_site)), None)
        in_periods = dict(new.faults_in(by_period))
        if in_periods and not (fault and (fault.site or len(in_periods) == len(by_period))):
            span = list(in_periods)
            fault = _during(span, list(by_period)[-1], fault or in_periods[span[-1]])
            onsets.add(span[0])
        if fault:
            faults.setdefault((column.variable, fault.kind), fault)
    if lack := _without_events(model, columns, each):
        (faults if Kind.EMPTY in losses else warnings)[lack.column] = lack
    others = [finding for key, finding in warnings.items() if key not in faults]
    return Inspection(list(faults.values()), others, min(onsets, default=None))


def _without_events(model: Model, columns: Mapping[str, Values], rows: Integers) -> Finding | None:
    """Tests that are ordered less often go missing one by one. A cut export loses all of a stay's at once."""
    has_reading: dict[tuple[str, ...], Mask] = {}
    usual = 1.0  # no more patients than this can have been without events at a training site
    for name in columns.keys() & model.record.profiles.keys():
        if (feature := model.feature(name)).summary:
            values, variable = columns[name][rows], feature.sources or (name,)
            is_count = feature.summary == "count"
            is_read = np.asarray(values > 0 if is_count else pd.notna(values))
            has_reading[variable] = is_read | has_reading.get(variable, False)
            usual = usual if is_count else min(usual, model.record.profiles[name].most_missing)
    if not has_reading:
        return None
    is_lacking = ~np.array(list(has_reading.values()))
    count = int(is_lacking.all(axis=0).sum())
    if count < max(ENOUGH_TO_DESCRIBE, (usual + _SHARE_NEWLY_ADMITTED) * len(rows)):
        return None
    if special.bdtrc(count - 1, len(rows), is_lacking.mean(axis=1).prod()) > _BY_CHANCE:
        return None
    cause = (
        f"{count:,} of {len(rows):,} patients have no reading of any of the model's event variables, against at most "
        f"{usual:.0%} in training. See whether the export of events was cut short, or covers other dates or stays."
    )
    return Finding(cause, Kind.GAP, column="data.events", count=count)


@dataclass(frozen=True)
class _NewColumn:
    model: Model
    column: Column
    columns: Mapping[str, Values]
    losses: Collection[Kind]

    def findings(self, compared: Integers | None, counted: Integers | slice | None) -> list[Finding]:
        """What is amiss with the `compared` rows as a whole, and which of the `counted` are scored as missing."""
        whole = None if compared is None else self._compare(compared)
        found = [] if whole is None else [whole]
        if counted is None:
            return found
        if whole is None or whole.harm is not Harm.HIGH:
            return [*found, *self._unused(counted)]
        # A fault of the whole explains its odd values, except that a unit explains no code for unknown.
        odd = self._unused(counted) if whole.kind is Kind.UNIT else ()
        return [whole, *(finding for finding in odd if finding.kind is Kind.CODE)]

    def first_fault(self, findings: Iterable[Finding]) -> Finding | None:
        for finding in findings:
            if finding.harm is Harm.HIGH or (finding.is_set_aside and finding.kind in self.losses):
                return finding
        return None

    def faults_in(self, parts: Mapping[str, Integers]) -> Iterator[tuple[str, Finding]]:
        for place, rows in parts.items():
            if fault := self.first_fault(self.findings(rows, rows if self.losses else None)):
                yield place, fault

    def _compare(self, rows: Integers) -> Finding | None:
        """A large table is compared in full only once a sample has shown something."""
        values = self.columns[self.column.name]
        profile = self.model.references[self.column.name]
        if len(rows) > _SAMPLE:
            sample = np.random.default_rng(0).choice(rows, _SAMPLE, replace=False)
            if not compare_with_profile(self.column, values[sample], profile):
                return None
        return compare_with_profile(self.column, values[rows], profile)

    def _unused(self, rows: Integers | slice) -> Iterator[Finding]:
        """An empty column is no news in a few rows, unless most training patients had it."""
        name, projection = self.column.name, self.model.predictor.projection
        values, profile = self.columns[name][rows], self.model.references[name]
        if not pd.isna(values).all():
            yield from describe_unused(self.column, values, profile)
        elif profile.missing < 0.5 or len(values) >= _FEW_ROWS:
            cause = f"'{name}' has no values. {self._fate_when_empty(rows)}"
            # It is a notable loss if every training site recorded it, and the other inputs cannot stand in.
            is_cheap = projection and name in projection.columns and projection.cost_of_losing([name]) <= _NOTABLE_COST
            is_notable = profile.most_missing <= _SHARE_NOT_RECORDED and not is_cheap
            yield Finding(cause, Kind.EMPTY, column=name, count=len(values), is_set_aside=is_notable)

    def _fate_when_empty(self, rows: Integers | slice) -> str:
        model, variable = self.model, self.column.variable
        if self.column.name not in model.input_names:
            return "The model does not use it."
        if (projection := model.predictor.projection) and (telling := projection.telling.get(variable)):
            if all(pd.isna(self.columns[name][rows]).all() for name in telling if name in self.columns):
                return describe_emptiness(projection, variable, model.kind.skill.label)
            if f"{variable}_count" in telling:
                return describe_unmeasured(projection, variable, model.kind.skill.label)
        return "Every row gets the training mean or mode."


def _at(site: str, fault: Finding) -> Finding:
    """A remedy for the whole column would spoil the other sites' values."""
    return replace(fault, cause=f"At '{site}' only: {fault.cause}", site=site, remedy="")


def _during(span: Sequence[str], latest: str, fault: Finding) -> Finding:
    """Likewise the other periods', unless it lists a code for unknown."""
    when = f"Since '{span[0]}'" if span[-1] == latest else f"From '{span[0]}' to '{span[-1]}'"
    cause = f"In '{span[0]}' only: {fault.cause}" if len(span) == 1 else f"{when}: {fault.cause}"
    return replace(fault, cause=cause, remedy=fault.remedy if fault.kind is Kind.CODE else "")


def harmful_to(model: Model, inputs: Collection[str], findings: Iterable[Finding]) -> list[Finding]:
    """The harmful findings, but for those on a feature that is none of the `inputs`.

    Any other column that was read has a role, such as the outcome or the baseline, and the result rests on it.
    """
    features = model.inputs.features or model.record.profiles
    unused = _spellings(model, features) - _spellings(model, inputs)
    return [finding for finding in findings if finding.harm is Harm.HIGH and finding.column not in unused]


def _spellings(model: Model, names: Collection[str]) -> set[str]:
    sources = (source for name in names for source in model.feature(name).sources)
    return {*names, *nodes_of(names, model.families), *sources}


def faults_in_reading(model: Model, findings: Sequence[Finding], n_rows: int) -> list[Finding]:
    """Of what was found while the rows were read, that which makes their risks wrong."""
    cells = {name for name in _spellings(model, model.input_names) if not model.feature(name).summary}
    kinds = (Kind.UNREADABLE, Kind.IMPLAUSIBLE)
    lost = (found for found in findings if found.kind in kinds and found.column in cells)
    mostly_lost = [replace(found, harm=Harm.HIGH) for found in lost if is_mostly_lost(found.count or 0, n_rows)]
    return list(dict.fromkeys([*harmful_to(model, model.input_names, findings), *mostly_lost]))


def faults_in_stated_units(
    model: Model, units: Mapping[str, str], features: Mapping[str, Feature], columns: Mapping[str, Values]
) -> Iterator[Finding]:
    """Cells that state a unit cannot be converted if training stated none. They must then lie on training's scale."""
    for name in (name for name in units if name in columns and name in model.record.profiles):
        profile, feature = model.record.profiles[name], features.get(name, Feature())
        if model.feature(name).unit or feature.unit or is_vouched_for(feature) or np.isnan(columns[name]).all():
            continue
        middle = float(np.nanmedian(columns[name]))
        if not profile.covers(middle) and any(profile.covers(middle * factor) for factor in factors_of(name)):
            cause = (
                f"'{name}' is given in {units[name]}, and lies outside the training values, whose unit was not "
                f"stated. Name their unit as 'columns.{name}.unit', so that it can be converted."
            )
            yield Finding(cause, Kind.UNIT, Harm.HIGH, column=name)


def require_no_faults(faults: Sequence[Finding]) -> None:
    if faults:
        opening = "These data do not mean what the model takes them to mean, so the result would be wrong."
        closing = "Correct the export."
        if any(fault.remedy for fault in faults):
            closing += " Or paste a line above, or give it to --set in single quotes."
        if any(fault.kind in _MAY_BE_REAL for fault in faults):
            closing += " If a column is right and the patients differ so much, say so with --set columns.NAME.times=1."
        if any(fault.column for fault in faults):
            closing += " To do without a column, use 'ispec restrict'."
        raise InputError("\n".join([opening, *(f"  {fault}" for fault in faults), closing]))
