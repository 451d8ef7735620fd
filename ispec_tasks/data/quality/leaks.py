"""A column, a level or a gap that gives the outcome away, at all sites or at one."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, Finding, Harm, Kind, remedy_for
from ispec_tasks.data.cohort import Cohort, sounds_late
from ispec_tasks.data.quality.codings import as_levels
from ispec_tasks.stats import Floats, Integers, Mask, OutcomeKind, auroc, normal_scores

_ALMOST_DETERMINES = 0.97  # as an AUROC, or a correlation
_TELLING_IF_LATE = 0.8  # the same, for a column that is named like the end of a stay
_PURE = 0.98  # the share of a level's patients who have one outcome
_PURE_IF_LATE = 0.9  # in a column that is named like the end of a stay, where a few records always disagree
_SURPRISE = 11.0  # minus the log of a chance; every level of every column is tried at every site
_SHARE_OF_RARER, _SHARE_OF_COMMONER = 0.3, 0.7  # of the patients with an outcome, that a pure level must hold
_MOST_SITES = 30  # the largest; smaller ones could show nothing


def find_leak(patients: Cohort, name: str, *, is_habit: bool = False) -> Finding | None:
    """`patients` has one row for each. Whoever names a habit has seen its name, so that alone is no fault."""
    is_late = sounds_late(name, patients.target)
    column, levels = patients.frame[name], as_levels(patients.frame[name])
    values = column.to_numpy() if levels is None else np.where(levels.codes < 0, np.nan, levels.codes)
    for site, rows in _places(patients):
        if subject := _leaking(name, values[rows], levels, patients.outcomes[rows], patients.kind, is_late=is_late):
            where = f" at '{site}'" if site else ""
            return Finding(
                f"{subject} almost determines '{patients.target}'{where}. If it is known only after the outcome, "
                "remove it. If it is known in time, give it 'known_in_time: true' under 'columns'.",
                Kind.LEAK, Harm.HIGH, column=name, site=site, count=len(rows), remedy=remedy_for(name, "use", False),
            )  # fmt: skip
    if is_late and not is_habit:
        return Finding(
            f"'{name}' is named like something that is known only when a stay is over. If it is, remove it. If it is "
            "known in time, give it 'known_in_time: true' under 'columns'.",
            Kind.TIME, Harm.HIGH, column=name, count=patients.n_rows, remedy=remedy_for(name, "use", False),
        )  # fmt: skip
    return None


def _places(patients: Cohort) -> Iterator[tuple[str | None, Integers]]:
    yield None, np.arange(patients.n_rows)
    sizes = np.bincount(patients.site_codes)
    for code in np.argsort(-sizes, kind="stable")[: _MOST_SITES if np.count_nonzero(sizes) > 1 else 0]:
        if sizes[code] >= ENOUGH_TO_DESCRIBE:
            yield patients.site_names[code], np.flatnonzero(patients.site_codes == code)


def _leaking(
    name: str, values: Floats, levels: pd.Categorical | None, outcomes: Floats, kind: OutcomeKind, *, is_late: bool
) -> str | None:
    is_known = ~np.isnan(values)
    scores, known_outcomes = values[is_known], outcomes[is_known]
    if levels is not None:
        codes = scores.astype(np.intp)
        counts = np.bincount(codes)
        means = np.bincount(codes, known_outcomes) / np.maximum(counts, 1)
        scores = np.where(counts >= SMALLEST_GROUP, means, known_outcomes.mean() if len(codes) else 0)[codes]
    if _almost_determines(scores, known_outcomes, kind, _TELLING_IF_LATE if is_late else _ALMOST_DETERMINES):
        return f"'{name}'"
    if not kind.has_classes:
        return None
    if _is_pure(~is_known, outcomes) or _is_pure(is_known, outcomes):
        return f"Whether '{name}' is missing"
    for code in np.flatnonzero(counts >= SMALLEST_GROUP) if levels is not None else ():
        if levels is not None and _is_pure(values == code, outcomes, is_late=is_late):
            return f"The level '{levels.categories[code]}' of '{name}'"
    return None


def _almost_determines(scores: Floats, outcomes: Floats, kind: OutcomeKind, bar: float) -> bool:
    if len(scores) < ENOUGH_TO_DESCRIBE or np.ptp(scores) == 0 or np.ptp(outcomes) == 0:
        return False
    if not kind.has_classes:
        return bool(abs(np.corrcoef(normal_scores(scores), normal_scores(outcomes))[0, 1]) >= bar)
    n_rarer = int(min(outcomes.sum(), len(outcomes) - outcomes.sum()))
    strength = 0.5 + abs(auroc(outcomes, scores) - 0.5)
    # With few outcomes an honest strong predictor comes close by luck, so more is asked.
    needed = max(bar, 1 - n_rarer / 1_000)
    return (
        n_rarer >= SMALLEST_GROUP
        and strength >= needed
        and math.log(math.comb(len(scores), min(n_rarer, 20))) > _SURPRISE
    )


def _is_pure(members: Mask, outcomes: Floats, *, is_late: bool = False) -> bool:
    size = int(members.sum())
    if not SMALLEST_GROUP <= size < len(members):
        return False
    has_outcome = outcomes == (outcomes[members].mean() > 0.5)
    n_inside, n_all = int(has_outcome[members].sum()), int(has_outcome.sum())
    is_rarer = n_all < len(outcomes) / 2
    # Nearly any large group is mostly survivors, so for the commoner outcome not one exception in 500 is allowed.
    purity, coverage = (
        (_PURE_IF_LATE if is_late else _PURE, _SHARE_OF_RARER) if is_rarer else (0.998, _SHARE_OF_COMMONER)
    )
    n_others = len(outcomes) - n_all
    surprise = (
        -n_inside * math.log(n_all / len(outcomes)) if is_rarer else -n_others * math.log1p(-size / len(outcomes))
    )
    # An honest flag can spare nearly everyone who lacks it, so that claim needs twice the evidence.
    return n_inside >= purity * size and n_inside >= coverage * n_all and surprise > _SURPRISE * (1 if is_rarer else 2)
