"""What a model remembers of its training rows: counts, and sketches that recognise the table but no patient in it.

A *sketch* is a short list of sums. Each row adds +1 or -1 to one of them, as its hash decides, and each sum takes
about ten patients or more. Two tables that share hundreds of rows have sketches that resemble each other. One row moves
one sum by less than its noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import enough_for_quartiles, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import hash_rows, in_single_precision, is_category, with_columns
from ispec_tasks.stats import Answer, Floats, Integers, Interval, OutcomeKind, above, auroc

_MOST_SUMS = 2_048  # keeps model.json small
_FEWEST_SUMS = 4  # fewer would match another table by chance
_CHANCES = 50  # these questions are asked of every table, so an alarm must be this much rarer than a usual finding
_TAIL = 0.01  # of the patients, left out at each end of a usual range
_NEGLIGIBLE_SHARE = 0.02  # of the rows; corrections to so few cannot flatter a model


@dataclass(frozen=True)
class TrainingSummary:
    n_rows: int
    n_patients: int
    n_events: int | None  # None for a continuous outcome, or if they are few
    sites: tuple[str, ...]
    sketch_of_inputs: tuple[int, ...]  # of the model's inputs and the outcome
    sketch_of_features: tuple[int, ...]  # of all features, to the last digit
    share_with_twin: float  # the chance that a new patient equals one of these in every input and the outcome
    censored_rate: float | None = None  # of the outcome, counting those lost to follow-up; None if nobody was

    @classmethod
    def of(cls, cohort: Cohort, inputs: Sequence[str]) -> TrainingSummary:
        n_patients = cohort.people.n_patients
        n_sums = min(n_patients // (2 * min_patients()), _MOST_SUMS)  # so that no sum is one patient's hash
        hashes = _hash_inputs(cohort, inputs)
        each = pd.Series(hashes[cohort.people.one_row_each()])
        may_tell_events = cohort.kind.has_classes and cohort.may_tell_of(np.ones(cohort.n_rows, dtype=bool))
        return cls(
            n_rows=cohort.n_rows,
            n_patients=n_patients,
            n_events=int(cohort.outcomes.sum()) if may_tell_events else None,
            sites=tuple(cohort.site_names[code] for code in np.unique(cohort.site_codes)) if cohort.site else (),
            sketch_of_inputs=tuple(_sketch(hashes, n_sums).tolist()),
            sketch_of_features=tuple(_sketch(hash_rows(cohort.frame[sorted(cohort.features)]), n_sums).tolist()),
            share_with_twin=round(float(each.duplicated(keep=False).mean()), 3),
            censored_rate=round(cohort.mean_outcome, 4) if may_tell_events and cohort.is_censored else None,
        )

    @property
    def outcome_rate(self) -> float | None:
        return None if self.n_events is None else self.censored_rate or self.n_events / self.n_rows

    def overlaps(self, cohort: Cohort, inputs: Sequence[str]) -> bool:
        """Whether the cohort is shown to hold training rows. A few among many go unseen."""
        own = np.array(self.sketch_of_inputs, dtype=float)
        theirs = _sketch(_hash_inputs(cohort, inputs), len(own))
        if not own.any() or not theirs.any():
            return False
        if cohort.n_rows == self.n_rows and (own == theirs).all():
            return True
        slope = own @ theirs / (own @ own)
        noise = math.sqrt(((theirs - slope * own) ** 2).sum() / (len(own) - 1) / (own @ own))
        shared = Interval.around(slope * self.n_rows, noise * self.n_rows, freedom=len(own) - 1)
        by_chance = min(2 * self.share_with_twin, 1) * cohort.n_rows
        is_telling = self.share_with_twin < 0.5
        return is_telling and above(shared, by_chance, among=_CHANCES) is Answer.PASS

    def may_overlap(self, cohort: Cohort) -> bool:
        """All that can be said without the inputs that were sketched."""
        return cohort.n_rows == self.n_rows or (bool(cohort.site) and not set(self.sites).isdisjoint(cohort.site_names))

    def has_lost_rows(self, cohort: Cohort) -> bool:
        """Whether training rows are shown to be absent from the cohort, or changed in it. It may have grown."""
        own = np.array(self.sketch_of_features, dtype=float)
        if not len(own):
            return False
        # The squared change counts the rows that came and those that went, and the growth is their difference.
        squares = (_sketch(hash_rows(cohort.frame[sorted(cohort.features)]), len(own)) - own) ** 2
        growth = cohort.n_rows - self.n_rows
        changed = Interval.around(squares.sum(), squares.sum() * math.sqrt(2 / len(own)), "log")
        return above(changed, growth + 2 * _NEGLIGIBLE_SHARE * self.n_rows, among=_CHANCES) is Answer.PASS


def _hash_inputs(cohort: Cohort, inputs: Sequence[str]) -> Integers:
    frame = with_columns(cohort.frame[sorted(inputs)], {cohort.target: cohort.outcomes})
    return hash_rows(in_single_precision(frame))


def _sketch(hashes: Integers, n_sums: int) -> Integers:
    if n_sums < _FEWEST_SUMS:
        return np.zeros(0, dtype=np.intp)
    # Equal rows are numbered, so that each counts once.
    rows = pd.Series(hashes)
    mixed = np.asarray(
        pd.util.hash_pandas_object(pd.concat([rows, rows.groupby(rows).cumcount()], axis=1), index=False)
    )
    mixed = pd.util.hash_array(mixed)
    signs = 2.0 * (mixed >> np.uint64(63)) - 1
    return np.bincount((mixed % np.uint64(n_sums)).astype(np.intp), signs, n_sums).astype(np.intp)


def usual_ranges(cohort: Cohort, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Where 98% of the patients lie, to two or three digits. It never reaches the few most extreme."""
    ranges = {}
    for name in (name for name in names if not is_category(cohort.frame[name])):
        values = cohort.people.without_exceptions(cohort.frame[name].to_numpy())
        known = values[cohort.people.one_row_each(~np.isnan(values))]
        if len(known) >= enough_for_quartiles():
            tail = max(_TAIL, min_patients() / len(known))
            low, high = np.quantile(known, [tail, 1 - tail])
            digits = 1 - int(np.floor(np.log10(high - low))) if high > low else 2
            ranges[name] = (round(float(low), digits), round(float(high), digits))
    return ranges


def spread_of(kind: OutcomeKind, scores: Floats, sites: Integers, weights: Floats | None) -> float:
    """How far a model tells a site's patients apart, which depends on their case mix and on no outcome.

    For risks it is the AUROC that they would have if they were right, known as model-based concordance. For means it is
    their variance.
    """
    weights = np.ones(len(scores)) if weights is None else weights
    within = scores - pd.Series(scores).groupby(sites).transform("mean").to_numpy()
    # A site's own mean lies closer to its patients than the true one does.
    within *= math.sqrt(len(sites) / max(len(sites) - len(np.unique(sites)), 1))
    if not kind.has_classes:
        return float(np.average(within**2, weights=weights))
    risks = kind.from_scores(within + scores.mean())
    # Each patient counts as one with the outcome and one without, in the shares that their risk gives.
    return auroc(np.repeat([1.0, 0.0], len(risks)), np.tile(risks, 2), np.r_[weights * risks, weights * (1 - risks)])
