"""A column, a level or a missing value that gives the outcome away, at all sites or at one."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, Finding, Harm, Kind, min_patients, remedy_for
from ispec_tasks.data.cohort import Cohort, sounds_late
from ispec_tasks.data.frames import Values
from ispec_tasks.data.quality.codings import as_levels
from ispec_tasks.data.quality.columns import Column
from ispec_tasks.stats import Floats, Integers, Mask, auroc, normal_scores

_ALMOST_DETERMINES = 0.97  # as an AUROC, or a correlation
_TELLING_IF_LATE = 0.8  # the same, for a column that is named like the end of a stay
_PURE = 0.98  # the share of a level's patients who have one outcome
_PURE_IF_LATE = 0.9  # in a column that is named like the end of a stay, where a few records always disagree
_SURPRISE = 11.0  # minus the log of a chance; every level of every column is tried at every site
_SHARE_OF_RARER, _SHARE_OF_COMMONER = 0.3, 0.7  # of the patients with an outcome, that a pure level must hold
_MOST_SITES = 30  # the largest; smaller ones could show nothing
_VOUCH = "If it is known in time, give it 'known_in_time: true' under 'columns'."


def find_leak(column: Column, values: Values, patients: Cohort, sites: Mapping[str, Integers]) -> Iterator[Finding]:
    """`values` and `sites` refer to `patients`, who have a row each. Whoever names a habit has seen a late name."""
    name, remedy = column.name, remedy_for(column.name, "use", False)
    is_late = sounds_late(name, patients.target)
    codes, labels = as_levels(values)
    numbers = np.where(codes < 0, np.nan, codes) if len(codes) else values
    large = [(site, rows) for site, rows in sites.items() if len(rows) >= ENOUGH_TO_DESCRIBE and len(sites) > 1]
    for site, rows in [(None, np.arange(patients.n_rows)), *large[:_MOST_SITES]]:
        outcomes = patients.outcomes[rows]
        if subject := _leaking(name, numbers[rows], labels, outcomes, patients.is_binary, is_late):
            cause = f"{subject} almost determines '{patients.target}'" + (f" at '{site}'." if site else ".")
            cause += f" If it is known only after the outcome, remove it. {_VOUCH}"
            yield Finding(cause, Kind.LEAK, Harm.HIGH, column=name, site=site, count=len(rows), remedy=remedy)
            return
    if is_late and not column.is_habit:
        cause = f"'{name}' is named like something that is known only when a stay is over. If it is, remove it."
        yield Finding(f"{cause} {_VOUCH}", Kind.TIME, Harm.HIGH, column=name, count=patients.n_rows, remedy=remedy)


def _leaking(name: str, values: Floats, labels: list[str], outcomes: Floats, is_binary: bool, is_late: bool) -> str:
    """What it is about the column that leaks, if anything."""
    is_known = ~np.isnan(values)
    scores, known_outcomes = values[is_known], outcomes[is_known]
    is_common = np.zeros(0, dtype=bool)
    if labels and len(scores):  # a level is scored by its mean outcome
        codes = scores.astype(np.intp)
        counts = np.bincount(codes)
        is_common = counts >= SMALLEST_GROUP
        means = np.bincount(codes, known_outcomes) / np.maximum(counts, 1)
        scores = np.where(is_common, means, known_outcomes.mean())[codes]
    bar = _TELLING_IF_LATE if is_late else _ALMOST_DETERMINES
    if _almost_determines(scores, known_outcomes, is_binary, bar):
        return f"'{name}'"
    if not is_binary:
        return ""
    if _is_pure(~is_known, outcomes, _PURE) or _is_pure(is_known, outcomes, _PURE):
        return f"Whether '{name}' is missing"
    purity = _PURE_IF_LATE if is_late else _PURE
    for code in np.flatnonzero(is_common):
        if _is_pure(values == code, outcomes, purity):
            return (
                f"The level '{labels[code]}' of '{name}'" if counts[code] >= min_patients() else f"A level of '{name}'"
            )
    return ""


def _almost_determines(scores: Floats, outcomes: Floats, is_binary: bool, bar: float) -> bool:
    if len(scores) < ENOUGH_TO_DESCRIBE or np.ptp(scores) == 0 or np.ptp(outcomes) == 0:
        return False
    if not is_binary:
        return bool(abs(np.corrcoef(normal_scores(scores), normal_scores(outcomes))[0, 1]) >= bar)
    n_rarer = int(min(outcomes.sum(), len(outcomes) - outcomes.sum()))
    if n_rarer < SMALLEST_GROUP or math.log(math.comb(len(scores), min(n_rarer, 20))) <= _SURPRISE:
        return False
    # With few outcomes an honest strong predictor comes close by luck, so more is asked.
    return 0.5 + abs(auroc(outcomes, scores) - 0.5) >= max(bar, 1 - n_rarer / 1_000)


def _is_pure(members: Mask, outcomes: Floats, purity: float) -> bool:
    """Whether these patients nearly all have one outcome, and hold a good part of those who have it."""
    size, n_rows = np.count_nonzero(members), len(outcomes)
    if not SMALLEST_GROUP <= size < n_rows:
        return False
    has_outcome = outcomes == (outcomes @ members > size / 2)
    n_inside = np.count_nonzero(has_outcome & members)
    n_all = np.count_nonzero(has_outcome)
    if n_all < n_rows / 2:
        is_surprising = -n_inside * math.log(n_all / n_rows) > _SURPRISE
        return bool(is_surprising and n_inside >= max(purity * size, _SHARE_OF_RARER * n_all))
    # Nearly any large group is mostly survivors, and an honest flag can spare nearly everyone who lacks it. So for
    # the commoner outcome not one exception in 500 is allowed, and twice the evidence is needed.
    is_surprising = (n_all - n_rows) * math.log1p(-size / n_rows) > 2 * _SURPRISE
    return bool(is_surprising and n_inside >= max(0.998 * size, _SHARE_OF_COMMONER * n_all))
