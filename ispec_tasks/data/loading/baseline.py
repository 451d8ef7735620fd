"""The score in use today is screened as a feature is, or its faults would flatter the model that is set beside it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import stats

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind, amount, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.stats import Floats, Mask
from ispec_tasks.study import Study

_CERTAINTY = 3.5  # standard errors


def with_baseline(cohort: Cohort, values: Floats, study: Study) -> tuple[Cohort, list[Finding]]:
    name = str(study.baseline)
    alone = replace(cohort, frame=cohort.frame.drop(columns=cohort.features).assign(**{name: values}), families={})
    screened, findings = screen_cohort(alone, {name: study.define(name).model_copy(update={"known_in_time": True})})
    values, findings = screened.frame[name].to_numpy(), [finding for finding in findings if finding.column == name]
    for position, finding in enumerate(findings):
        if finding.harm is Harm.HIGH and finding.sites and cohort.site:
            values = np.where(cohort.frame[cohort.site].isin(finding.sites), np.nan, values)
            findings[position] = finding.set_aside(f"Its values at {listed(finding.sites, most=4)} were not used.")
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
        yield is_zero, Finding(cause, Kind.CODE, column=name, count=is_zero.sum())
