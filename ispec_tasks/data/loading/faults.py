"""Keep out of training whatever a harmful finding concerns: a column's values at some sites, or the whole column."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind, amount, listed
from ispec_tasks.data.cohort import Cohort, members_of, nodes_of
from ispec_tasks.data.frames import is_category
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.stats import Floats, Mask
from ispec_tasks.study import Study

_OF_ONE_SUMMARY = (Kind.LEAK, Kind.TIME, Kind.EMPTY)  # any other fault of a variable is in all of its summaries
_CERTAINTY = 3.5  # standard errors


def set_aside(
    cohort: Cohort, findings: Iterable[Finding], counts: Collection[str], kept: Collection[str]
) -> tuple[Cohort, list[Finding], dict[str, Kind]]:
    """The cohort without its faults, the findings as they then stand, and the features that were left out whole."""
    whole, standing, left_out = cohort, [], dict[str, Kind]()
    for finding in sorted(findings, key=lambda finding: bool(finding.sites)):
        if finding.sites and finding.column in left_out:
            continue
        if finding.harm is Harm.HIGH and finding.column in whole.features:
            columns = columns_concerned(finding, whole, counts)
            if finding.sites:
                cohort = _with_missing_at(cohort, columns, finding.sites)
                finding = finding.set_aside(f"Its values at {listed(finding.sites, most=4)} were not used.")
            elif set(columns).isdisjoint(kept) and set(cohort.features) - set(columns):
                cohort = _without(cohort, columns)
                finding = finding.set_aside("It was left out.")
                left_out |= dict.fromkeys(columns, finding.kind)
        standing.append(finding)
    return cohort, standing, left_out


def columns_concerned(finding: Finding, cohort: Cohort, counts: Collection[str]) -> list[str]:
    """The features in which a finding's fault shows. The `counts` of readings have no unit and no coding."""
    name = finding.column or ""
    if finding.kind in _OF_ONE_SUMMARY:
        return [name]
    members = members_of(nodes_of([name], cohort.families), cohort.families)
    return [member for member in members if member == name or member not in counts]


def _with_missing_at(cohort: Cohort, columns: Collection[str], sites: Collection[str]) -> Cohort:
    real = cohort.by_real_site()
    is_there, masked = real.frame[real.site].isin(sites), {}
    for name in cohort.frame.columns.intersection(columns):
        column = cohort.frame[name].mask(is_there)
        masked[name] = column.cat.remove_unused_categories() if is_category(column) else column
    return replace(cohort, frame=cohort.frame.assign(**masked))


def _without(cohort: Cohort, columns: Collection[str]) -> Cohort:
    frame = cohort.frame.drop(columns=list(columns), errors="ignore")
    families = {name: tuple(filter(frame.__contains__, members)) for name, members in cohort.families.items()}
    families = {name: members for name, members in families.items() if members not in ((), (name,))}
    return replace(cohort, frame=frame, families=families)


def with_baseline(cohort: Cohort, values: Floats, study: Study) -> tuple[Cohort, list[Finding]]:
    """The score in use today is screened as a feature is, or its faults would flatter the model set beside it."""
    name = str(study.baseline)
    alone = replace(cohort, frame=cohort.frame.drop(columns=cohort.features).assign(**{name: values}), families={})
    alone, findings = screen_cohort(alone, {name: study.define(name).model_copy(update={"known_in_time": True})})
    alone, findings, _ = set_aside(alone, [finding for finding in findings if finding.column == name], (), [name])
    values = alone.frame[name].to_numpy()
    for rows, finding in (*_reversed_sites(cohort, values, name), *_unscored(cohort, values, name)):
        values = np.where(rows, np.nan, values)
        findings.append(finding.set_aside("Those values were not used."))
    known = values[~np.isnan(values)]
    if len(known) < ENOUGH_TO_DESCRIBE or np.ptp(known) == 0:
        fault = "is the same for everyone" if len(known) >= ENOUGH_TO_DESCRIBE else "has too few values"
        raise InputError(f"The baseline '{name}' {fault}, so it ranks nobody. Check it, or name another.")
    return replace(cohort, baseline=values, baseline_name=name), findings


def _trend(cohort: Cohort, values: Floats, rows: Mask) -> float:
    """How surely the outcome rises with the values among these rows' patients, in standard errors."""
    chosen = cohort.people.one_row_each(rows & ~np.isnan(values))
    scores, outcomes = values[chosen], cohort.outcomes[chosen]
    if len(chosen) < ENOUGH_TO_DESCRIBE or np.ptp(scores) == 0 or np.ptp(outcomes) == 0:
        return 0.0
    return float(stats.spearmanr(scores, outcomes).statistic * np.sqrt(len(chosen) - 1))


def _reversed_sites(cohort: Cohort, values: Floats, name: str) -> Iterator[tuple[Mask, Finding]]:
    codes = np.flatnonzero(np.bincount(cohort.site_codes) >= ENOUGH_TO_DESCRIBE)
    trends = np.array([_trend(cohort, values, cohort.site_codes == code) for code in codes])
    usual = np.sign(np.sign(trends).sum()) or 1.0
    for code in codes[usual * trends < -_CERTAINTY] if (usual * trends > _CERTAINTY).any() else ():
        site = cohort.site_names[code]
        cause = f"The baseline '{name}' runs the other way at '{site}' than at the other sites."
        yield cohort.site_codes == code, Finding(cause, Kind.CODING, column=name, site=site)


def _unscored(cohort: Cohort, values: Floats, name: str) -> Iterator[tuple[Mask, Finding]]:
    """A 0 below all other values stands for no score, if its patients fare like anyone and unlike the next lowest."""
    is_zero, is_scored = values == 0, values > 0
    if is_zero.sum() < ENOUGH_TO_DESCRIBE or (values < 0).any() or not is_scored.any():
        return
    is_low = is_scored & (values <= np.quantile(values[is_scored], 0.25))
    direction = np.sign(_trend(cohort, values, is_scored))
    if direction * _trend(cohort, is_low.astype(float), is_zero | is_low) < -_CERTAINTY:
        rows = amount(int(is_zero.sum()), "row")
        cause = f"The baseline '{name}' is 0 in {rows}, whose outcomes are not those of low scores. It stands for none."
        yield is_zero, Finding(cause, Kind.CODE, column=name, count=int(is_zero.sum()))
