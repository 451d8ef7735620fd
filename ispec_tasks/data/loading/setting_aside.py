"""Keep out of training whatever a harmful finding concerns: a column's values at some sites, or the whole column."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, listed
from ispec_tasks.data.cohort import Cohort, members_of, nodes_of
from ispec_tasks.data.frames import is_category
from ispec_tasks.data.loading.building import Prepared

_OF_ONE_SUMMARY = (Kind.LEAK, Kind.TIME, Kind.EMPTY)  # any other fault of a variable is in all of its summaries


def set_aside_faults(prepared: Prepared, kept: Collection[str] = ()) -> Prepared:
    """A column that is `kept` is never left out whole. Its finding then stays harmful, and withholds the model."""
    cohort, findings = prepared.cohort, []
    features = prepared.cohort.features
    for finding in sorted(prepared.audit.findings, key=lambda finding: bool(finding.sites)):
        if finding.sites and finding.column in features and finding.column not in cohort.frame:
            continue  # the whole column has gone
        if finding.harm is Harm.HIGH and finding.column in features:
            columns = columns_concerned(finding, prepared)
            if finding.sites:
                cohort = _with_missing_at(cohort, columns, finding.sites)
                finding = finding.set_aside(f"Its values at {listed(finding.sites, most=4)} were not used.")
            elif set(columns).isdisjoint(kept) and set(cohort.features) - set(columns):
                cohort = _without(cohort, columns)
                finding = finding.set_aside("It was left out.")
        findings.append(finding)
    if cohort is prepared.cohort:
        return prepared
    defined = {name: feature for name, feature in prepared.columns.features.items() if name in cohort.frame}
    columns_left = {
        "features": defined,
        "flags": tuple(name for name in prepared.columns.flags if name in defined),
        "from_events": tuple(name for name in prepared.columns.from_events if name in defined),
    }
    audit = replace(prepared.audit, warnings=(), notes=()).with_findings(findings)
    return replace(prepared, cohort=cohort, audit=audit, columns=prepared.columns.model_copy(update=columns_left))


def left_out(before: Prepared, after: Prepared) -> dict[str, Kind]:
    """The features that were set aside whole, each with its kind of fault."""
    faults = [finding for finding in after.audit.findings if finding.is_set_aside and not finding.sites]
    return {name: finding.kind for finding in faults for name in columns_concerned(finding, before)}


def columns_concerned(finding: Finding, prepared: Prepared) -> list[str]:
    """The features in which a finding's fault shows. A count has no unit and no coding."""
    name, families = finding.column or "", prepared.cohort.families
    if finding.kind in _OF_ONE_SUMMARY:
        return [name]
    members = members_of(nodes_of([name], families), families)
    return [member for member in members if member == name or member not in prepared.counts]


def unused_at(prepared: Prepared) -> dict[str, tuple[str, ...]]:
    """For each feature, the sites whose values were set aside."""
    found: dict[str, tuple[str, ...]] = {}
    for finding in prepared.audit.findings:
        for name in columns_concerned(finding, prepared) if finding.is_set_aside and finding.sites else ():
            found[name] = (*found.get(name, ()), *finding.sites)
    return found


def _with_missing_at(cohort: Cohort, columns: Collection[str], sites: Collection[str]) -> Cohort:
    real = cohort.by_real_site()
    is_there = real.frame[real.site].isin(sites)

    def masked(column: pd.Series) -> pd.Series:
        column = column.mask(is_there)
        return column.cat.remove_unused_categories() if is_category(column) else column

    present = [name for name in columns if name in cohort.frame]
    return replace(cohort, frame=cohort.frame.assign(**{name: masked(cohort.frame[name]) for name in present}))


def _without(cohort: Cohort, columns: Collection[str]) -> Cohort:
    families = {name: tuple(own for own in members if own not in columns) for name, members in cohort.families.items()}
    return replace(
        cohort,
        frame=cohort.frame.drop(columns=list(columns), errors="ignore"),
        families={name: members for name, members in families.items() if members and members != (name,)},
    )
