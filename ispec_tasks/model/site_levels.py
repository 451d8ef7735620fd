"""The level of risk at each training site, and what to expect of it at a new one.

A level is one number that is added to every score of a site. So it changes no ranking there, and lets no habit in.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Words
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import match_labels
from ispec_tasks.stats import Z_90, Floats, Mask, OutcomeKind, measure_levels, pool_levels

_SITES_FOR_A_RANGE = 3
SITES_TO_GENERALISE = 5  # with fewer, the interval for a new hospital is at least three times their spread
# In log O/E, or in standard deviations of a continuous outcome: the error that is tolerated, and one that is small.
_TOLERATED, _SMALL = math.log(1.25), math.log(1.1)


@dataclass(frozen=True)
class SiteLevels:
    """What is added to a row's log-odds or predicted value, by the site that it names."""

    typical: float = 0.0  # for any other row
    by_site: dict[str, float] = field(default_factory=dict)

    def __call__(self, sites: pd.Categorical | None) -> Floats | float:
        if sites is None or not self.by_site:
            return self.typical
        matched = match_labels(pd.Series(sites), self.by_site).array
        levels = [self.by_site.get(name, self.typical) for name in matched.categories.tolist()]
        return np.asarray(np.array([*levels, self.typical])[matched.codes])


@dataclass(frozen=True)
class NewSite:
    """What to expect of a model's calibration at a site that took no part in training.

    A range is of observed over expected outcomes, or for a continuous outcome of observed less predicted.
    """

    spread: float  # of the level, as a standard deviation of the score
    expected: tuple[float, float]  # holds nine sites in ten
    is_wide: bool
    corrected: tuple[float, float]  # holds as many, once each is recalibrated on...
    n_outcomes: int  # ...so many patients with the outcome
    n_sites: int  # that had enough outcomes to be judged
    were_left_out: bool = False  # whether they were scored by models that had not seen them


def describe_new_site(new_site: NewSite | None, kind: OutcomeKind, words: Words) -> str:
    """In a few sentences, with the advice that follows."""
    there, before = f"{words.at} a new {words.site}", "before anyone acts on a threshold"
    if new_site is None:
        return (
            f"No range can be given for its calibration {there}, since that is measured on {_SITES_FOR_A_RANGE} or "
            f"more with enough outcomes. Validate it there, and recalibrate if need be, {before}."
        )
    figure, form, counted = ("O/E", ".2f", "outcomes") if kind.has_classes else ("a mean error", "+.3g", "patients")
    expected, corrected = (f"{low:{form}} to {high:{form}}" for low, high in (new_site.expected, new_site.corrected))
    sentences = [f"{there.capitalize()} expect {figure} of {expected} (90% range)."]
    if not new_site.were_left_out:
        sentences.append(f"That may be too narrow, since no {words.site} was left out of training to measure it.")
    if new_site.n_sites < SITES_TO_GENERALISE:
        sentences.append(f"It rests on only {new_site.n_sites} {words.sites}, and the next may be unlike them all.")
    if new_site.is_wide:
        sentences.append(f"The range is wide, so recalibrate there {before}.")
    sentences.append(f"Correcting it to within {corrected} takes about {new_site.n_outcomes:,} local {counted}.")
    return " ".join(sentences)


def fit_levels(cohort: Cohort, score: Callable[[], Floats]) -> tuple[SiteLevels, NewSite | None]:
    """`score` gives a model's scores of these rows. It is not called unless there are sites to compare."""
    is_counted, is_named = _sites_to_use(cohort)
    if is_counted.sum() < 2:
        return SiteLevels(), None
    scores = score()
    values, variances = _measure(cohort, scores, is_counted)
    pooled = pool_levels(values, variances, cohort.kind.unit(cohort.outcomes))
    levels = zip(np.flatnonzero(is_counted), pooled.levels.tolist(), strict=True)
    by_site = {cohort.site_names[code]: level for code, level in levels if is_named[code]}
    return SiteLevels(pooled.typical, by_site), _new_site(cohort, scores + pooled.typical, pooled.spread, variances)


def expect_from_sites_left_out(cohort: Cohort, predictions: Floats) -> NewSite | None:
    """From each row's prediction when its site was left out, which is NaN where there was no model.

    A model learns part of its own sites' differences from any input that tells them apart, but not a new site's.
    """
    is_scored = ~np.isnan(predictions)
    cohort, scores = cohort.take(is_scored), cohort.kind.to_scores(predictions[is_scored])
    if not cohort.n_rows or (is_counted := _sites_to_use(cohort)[0]).sum() < _SITES_FOR_A_RANGE:
        return None
    values, variances = _measure(cohort, scores, is_counted)
    # Each was measured against the others, which stretches its distance from the mean of all.
    pooled = pool_levels(values * (1 - 1 / len(values)), variances, cohort.kind.unit(cohort.outcomes))
    # An error that the sites left out have in common is to be expected at the next one too.
    new_site = _new_site(cohort, scores, math.hypot(pooled.spread, pooled.typical), variances)
    return new_site and replace(new_site, were_left_out=True)


def _sites_to_use(cohort: Cohort) -> tuple[Mask, Mask]:
    """Those that count, and those whose own level may be stored. The others count if together they hide each other."""
    n_sites = len(cohort.site_names)
    is_named = cohort.kind.may_tell_means(cohort.outcomes, cohort.people, cohort.site_codes, n_sites)
    if cohort.may_tell_of(~is_named[cohort.site_codes]):
        return np.bincount(cohort.site_codes, minlength=n_sites) > 0, is_named
    return is_named, is_named


def _measure(cohort: Cohort, scores: Floats, sites: Mask) -> tuple[Floats, Floats]:
    rows = sites[cohort.site_codes]
    numbers = (np.cumsum(sites) - 1)[cohort.site_codes[rows]]
    outcome = replace(cohort.outcome, values=cohort.kind.tellable(cohort.outcomes, cohort.people)).take(rows)
    return measure_levels(outcome, scores[rows], numbers, cohort.people.codes[rows])


def _new_site(cohort: Cohort, scores: Floats, spread: float, variances: Floats) -> NewSite | None:
    """`variances` are those of the sites' measured levels, and so say what one outcome is worth."""
    kind, weights = cohort.kind, cohort.censoring_weights
    n_sites = int(kind.sites_to_judge(cohort.outcomes, cohort.site_codes, cohort.people).sum())
    if n_sites < _SITES_FOR_A_RANGE:
        return None
    unit = kind.unit(cohort.outcomes)

    def error_of(level: float) -> float:
        """In log O/E or in the outcome's standard deviations, where the level is off by so much."""
        if not kind.has_classes:
            return level / unit
        observed, expected = (np.average(kind.from_scores(scores + shift), weights=weights) for shift in (level, 0))
        return math.log(observed / expected)

    def as_range(low: float, high: float) -> tuple[float, float]:
        ends = np.exp([low, high]) if kind.has_classes else unit * np.array([low, high])
        return float(f"{ends[0]:.3g}"), float(f"{ends[1]:.3g}")

    low, high = error_of(-Z_90 * spread), error_of(Z_90 * spread)
    is_wide = max(-low, high) > _TOLERATED
    aim = _TOLERATED if is_wide else _SMALL
    n_measured = cohort.people.count(kind.rows_by_class(cohort.outcomes)[-1])
    error_of_all = error_of(Z_90 / math.sqrt((1 / np.maximum(variances, 1e-300)).sum()))
    n_outcomes = 10 * max(math.ceil(n_measured * (error_of_all / aim) ** 2 / 10), 1)
    return NewSite(spread, as_range(low, high), is_wide, as_range(-aim, aim), n_outcomes, n_sites)
