"""Warnings that save a study. None of them stops it."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.frames import is_category
from ispec_tasks.common.errors import listed
from ispec_tasks.common.limits import SMALLEST_GROUP

__all__ = ["check_cohort"]

_ROWS_TO_JUDGE = 20
_UNIT_RATIO = 1.8  # pounds to kilograms, the smallest of the usual slips, is 2.2
_SITES_TO_SEE_SPREAD = 10
_OUTLYING = 5  # median absolute deviations, or 3.4 standard ones
_ALMOST_DETERMINES = 0.97  # as an AUROC, or a rank correlation
_SAMPLED_ROWS = 100_000


def check_cohort(cohort: Cohort, counts: Collection[str] = ()) -> list[str]:
    """`counts` are features that count readings, and so have no unit."""
    patients = cohort.one_stay_each()
    sample = patients.frame.iloc[:: max(1, patients.n_rows // _SAMPLED_ROWS)]
    warnings: list[str] = []
    # What is amiss with a variable shows in each of its summaries, and is said once.
    followers = {name for members in cohort.families.values() for name in members[1:]}
    for name in cohort.features:
        if name not in followers:
            warnings += _never_counted(cohort, name) if name in counts else _never_recorded(cohort, name)
        if cohort.site and not is_category(cohort.frame[name]) and name not in (*counts, *followers):
            warnings += _unit_mismatch(sample[name], sample[cohort.site])
        warnings += _leak(sample[name], sample[cohort.target], cohort.is_binary)
    warnings += _sites_spelt_twice(cohort.site_names)
    if cohort.site and cohort.is_binary:
        classes = cohort.frame.groupby(cohort.site, observed=True)[cohort.target].nunique()
        if one_class := list(classes.index[classes == 1]):
            warnings.append(
                f"Only one class of '{cohort.target}' occurs at {listed(one_class)}, so AUROC is undefined there."
            )
    return warnings


def _sites_spelt_twice(sites: Collection[str]) -> Iterator[str]:
    spellings: dict[str, list[str]] = {}
    for site in sites:
        spellings.setdefault("".join(filter(str.isalnum, site)).casefold(), []).append(site)
    for alike in spellings.values():
        if len(alike) > 1:
            yield f"The sites {listed(alike)} differ only in punctuation. If they are one, join them with 'site.names'."


def _never_recorded(cohort: Cohort, name: str) -> Iterator[str]:
    n_known = np.bincount(cohort.site_codes, cohort.frame[name].notna(), minlength=len(cohort.site_names))
    if not n_known.any():
        yield f"'{name}' has no values at all. Check its source, range and missing codes."
    elif silent := [site for site, count in zip(cohort.site_names, n_known, strict=True) if count == 0]:
        yield f"'{name}' is never recorded at {listed(silent, most=4)}, where it is filled with the other sites' value."


def _never_counted(cohort: Cohort, name: str) -> Iterator[str]:
    totals = np.bincount(cohort.site_codes, cohort.frame[name])
    is_silent = (totals == 0) & (np.bincount(cohort.site_codes) >= _ROWS_TO_JUDGE)
    if not totals.any():
        yield f"'{name}' is 0 for every stay. Only readings in the window that have a value are counted."
    elif silent := [cohort.site_names[code] for code in np.flatnonzero(is_silent)]:
        yield f"'{name}' is never recorded at {listed(silent, most=4)}, where it counts as 0."


def _unit_mismatch(values: pd.Series, sites: pd.Series) -> Iterator[str]:
    """A site whose middle half lies wholly beside the typical site's, by a large factor."""
    by_site = values.groupby(sites, observed=True)
    quartiles = by_site.quantile([0.25, 0.5, 0.75]).unstack()[by_site.count() >= _ROWS_TO_JUDGE]
    if len(quartiles) < 2 or values.nunique() <= 10 or (quartiles[0.25] <= 0).any():
        return
    typical = quartiles.loc[quartiles[0.5].sort_values().index[(len(quartiles) - 1) // 2]]
    ratios = quartiles[0.5] / typical[0.5]
    is_apart = (quartiles[0.25] > typical[0.75]) | (quartiles[0.75] < typical[0.25])
    distances = np.abs(np.log(ratios))
    # Among many sites that differ widely anyway, some always lie far out.
    usual = _OUTLYING * np.median(distances) if len(ratios) >= _SITES_TO_SEE_SPREAD else 0.0
    odd = ratios[is_apart & (distances >= max(np.log(_UNIT_RATIO), usual))]
    if len(odd):
        others = f" (and {len(odd) - 1} more sites differ)" if len(odd) > 1 else ""
        yield (
            f"'{values.name}' may be in different units: its median at '{odd.index[0]}' is {odd.iloc[0]:.3g} times "
            f"that at '{typical.name}'{others}. Convert it if so."
        )


def _leak(values: pd.Series, outcomes: pd.Series, is_binary: bool) -> Iterator[str]:
    scores = values
    if is_category(values):
        by_level = outcomes.groupby(values, observed=True)
        scores = by_level.transform("mean").where(by_level.transform("size") >= SMALLEST_GROUP)
    for subject, score in (
        (f"'{values.name}'", scores),
        (f"Whether '{values.name}' is missing", values.isna().astype(float)),
    ):
        if _strength(score, outcomes, is_binary) >= _ALMOST_DETERMINES:
            yield f"{subject} almost determines '{outcomes.name}'. If it is known only after the outcome, remove it."
            return


def _strength(scores: pd.Series, outcomes: pd.Series, is_binary: bool) -> float:
    known = scores.notna()
    scores, outcomes = scores[known], outcomes[known]
    if len(scores) < _ROWS_TO_JUDGE or scores.min() == scores.max() or outcomes.min() == outcomes.max():
        return 0.0
    if not is_binary:
        return float(abs(scores.rank().corr(outcomes.rank())))
    events = int(outcomes.sum())
    if min(events, len(outcomes) - events) < SMALLEST_GROUP:
        return 0.0
    auroc = (scores.rank()[outcomes == 1].mean() - (events + 1) / 2) / (len(scores) - events)
    return float(max(auroc, 1 - auroc))
