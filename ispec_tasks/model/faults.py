"""What is amiss with new rows, as a model would read them. `check`, scoring and the gate all ask here."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, worst_first
from ispec_tasks.data.cohort import counts_another, nodes_of
from ispec_tasks.data.frames import Values
from ispec_tasks.data.loading import Extract
from ispec_tasks.data.quality import NewColumn, is_vouched_for
from ispec_tasks.data.reading import factors_of
from ispec_tasks.model.lacking import describe_emptiness, describe_unmeasured
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Integers, Mask, Patients
from ispec_tasks.study import Feature

PATIENTS_FOR_A_PART = 50  # a site or a period; a smaller one could show only what the whole does
_MOST_SITES = 100  # the largest
_MOST_ROWS = 10_000  # a unit or a coding shows long before, and it bounds the time
_SHARE_NOT_RECORDED = 0.9  # of a site's patients, who lack it
_NOTABLE_COST = 0.001  # in AUROC or R²
_SHARE_LOST = 0.5  # of a column's cells; with more outside its range or unreadable, it is not what the study expects


def inspect_columns(model: Model, columns: Mapping[str, Values], *, is_all_there_is: bool = False) -> list[Finding]:
    """For tidy columns of any of the features, the worst first. Each variable's trouble is said once."""
    variable_of = {member: name for name, members in model.families.items() for member in members}
    leaders = [members[0] for members in model.families.values() if members[0] in columns]
    habits = nodes_of(model.estimand.mutable, model.families)
    findings: list[tuple[object, Finding]] = []
    for name in dict.fromkeys([*leaders, *columns]):
        source, summary = variable_of.get(name, name), model.feature(name).summary
        if summary == "trend" and name in variable_of:
            continue
        variable, profile = model.preprocessor.variables.get(name), model.profiles.get(name)
        if not model.has_reference(name) and not model.is_category(name):
            continue
        is_count = summary == "count" or (name.endswith("_count") and counts_another(name, model.profiles))
        column = NewColumn(name, columns[name], source, variable, profile, is_count=is_count)
        if column.is_empty and (empty := column.emptiness(_fate_when_empty(model, name, columns), is_all_there_is)):
            findings.append((source, empty.set_aside() if _is_a_notable_loss(model, name) else empty))
        # A family's leader speaks for its unit. The others may differ as freely as a habit does.
        is_free = source in habits or (name not in leaders and model.families.get(source, [name])[0] in leaders)
        findings += [(source, finding) for finding in column.findings(is_habit=is_free)]
    first_of_each = {(source, finding.kind, finding.harm): finding for source, finding in reversed(findings)}
    return worst_first(reversed(first_of_each.values()))


def _is_a_notable_loss(model: Model, name: str) -> bool:
    """Of an input that every training site recorded, and that the others cannot stand in for."""
    profile, projection = model.profiles.get(name), model.predictor.projection
    if profile is not None and profile.most_missing > _SHARE_NOT_RECORDED:
        return False
    return projection is None or name not in projection.columns or projection.cost_of_losing([name]) > _NOTABLE_COST


def _fate_when_empty(model: Model, name: str, columns: Mapping[str, Values]) -> str:
    projection, variable = model.predictor.projection, nodes_of([name], model.families)[0]
    if name not in model.input_names:
        return "The model does not use it."
    telling = projection.telling.get(variable, ()) if projection else ()
    if projection and telling and all(pd.isna(columns[own]).all() for own in telling if own in columns):
        return describe_emptiness(projection, variable, model.kind.skill.label)
    if projection and f"{variable}_count" in telling:
        return describe_unmeasured(projection, variable, model.kind.skill.label)
    return "Every row gets the training mean or mode."


def in_doubt(columns: Mapping[str, Values], features: Mapping[str, Feature]) -> dict[str, Values]:
    """The columns for which nobody vouches. `features` is how they were read."""
    return {
        name: values for name, values in columns.items() if name not in features or not is_vouched_for(features[name])
    }


def find_faults(
    model: Model,
    columns: Mapping[str, Values],
    patients: Patients,
    sites: pd.Categorical | None = None,
    periods: Mapping[str, Mask] | None = None,
    *,
    losses: Collection[Kind] = (),
) -> list[Finding]:
    """The harmful findings on the model's inputs: in all the rows, or else at one site or in one period.

    `losses` are the kinds that count also where they give no wrong risk, and only cost the model an input.
    """
    inputs = model.without_faulty_sites({name: columns[name] for name in model.input_names if name in columns}, sites)
    each = patients.one_row_each()

    def faults_in(rows: Integers) -> list[Finding]:
        sample = rows[:: 1 + len(rows) // _MOST_ROWS]
        found = inspect_columns(model, {name: values[sample] for name, values in inputs.items()})
        return [
            finding
            for finding in found
            if finding.harm is Harm.HIGH or (finding.is_set_aside and finding.kind in losses)
        ]

    by_site = _rows_by_site(sites, each)
    by_period = {name: each[rows[each]] for name, rows in (periods or {}).items()}
    faults = {finding.column: finding for finding in reversed(faults_in(each))}
    for parts, is_site in ((by_site, True), (by_period, False)):
        for place, rows in parts.items():
            for finding in faults_in(rows) if PATIENTS_FOR_A_PART <= len(rows) < len(each) else ():
                faults.setdefault(finding.column, finding.at(place, is_site=is_site))
    return [faults[name] for name in inputs if name in faults]


def _rows_by_site(sites: pd.Categorical | None, rows: Integers) -> dict[str, Integers]:
    if sites is None or len(rows) <= PATIENTS_FOR_A_PART:
        return {}
    codes = sites.codes[rows]
    largest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_SITES]
    return {sites.categories[code]: rows[codes == code] for code in largest}


def faults_in_reading(model: Model, findings: Iterable[Finding], n_rows: int) -> list[Finding]:
    """Of what was found while the rows were read, that which makes their risks wrong."""
    used = {
        *model.input_names,
        *nodes_of(model.input_names, model.families),
        *(source for name in model.input_names for source in model.feature(name).sources),
    }
    unused = set(model.profiles) - used
    faults = []
    for finding in findings:
        is_lost = finding.kind in (Kind.UNREADABLE, Kind.IMPLAUSIBLE) and finding.column in used
        is_mostly_lost = is_lost and (finding.n_affected or 0) > max(_SHARE_LOST * n_rows, PATIENTS_FOR_A_PART / 5)
        if is_mostly_lost and not model.feature(finding.column or "").summary:
            faults.append(finding.with_harm(Harm.HIGH))
        elif finding.harm is Harm.HIGH and finding.column not in unused:
            faults.append(finding)
    return faults


def faults_in_stated_units(model: Model, extract: Extract, columns: Mapping[str, Values]) -> Iterator[Finding]:
    """Cells that state a unit cannot be converted if training stated none. They must then lie on training's scale."""
    for name in (name for name in extract.units if name in columns and name in model.profiles):
        values, usual, feature = columns[name], model.profiles[name].quantiles, extract.study.features.get(name)
        if model.feature(name).unit or (feature and feature.unit) or not usual or np.isnan(values).all():
            continue
        middle = float(np.nanmedian(values))
        fits_another = any(usual[0] <= middle * factor <= usual[-1] for factor in factors_of(name))
        if fits_another and not usual[0] <= middle <= usual[-1]:
            yield Finding(
                f"'{name}' is given in {extract.units[name]}, and lies outside the training values, whose unit was not "
                f"stated. Name their unit as 'columns.{name}.unit', so that it can be converted.",
                Kind.UNIT, Harm.HIGH, column=name,
            )  # fmt: skip


def require_no_faults(faults: Iterable[Finding]) -> None:
    if found := list(dict.fromkeys(faults)):
        opening = "These data do not mean what the model takes them to mean, so the result would be wrong."
        closing = (
            "Correct the export, or give a line above to --set as KEY=VALUE. If a column is right and the patients "
            "really differ so much, say so with --set columns.NAME.times=1, or do without it by 'ispec restrict'."
        )
        raise InputError("\n".join([opening, *(f"  {fault}" for fault in found), closing]))
