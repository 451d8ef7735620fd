"""How the training columns went together, as one covariance of their normal scores.

A patient can be ordinary in every column and still be unlike anyone in training, such as a young one with many chronic
illnesses. A habit can be as common as ever, and yet follow the other columns in a new way. And a column that was
reversed, or joined to the wrong patients, can keep its distribution. All three show here.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.quality.profile import Profile
from ispec_tasks.stats import Floats, Integers, Mask, fit_linear

UNLIKE_IN_TRAINING = 0.01  # the share of training patients that the line leaves outside
_MOST_COLUMNS = 120  # the model carries their square
_MOST_PATIENTS = 20_000  # a covariance is settled by then
_PATIENTS_PER_COLUMN = 10  # with fewer, a covariance starts to describe single patients
_RIDGE = 0.05  # keeps near copies from making every new row look strange
_WIDEST = 6.0  # standard deviations; one wild value is a fault, and not a kind of patient
_LEAST_CORRELATION = 0.05  # a weaker one is noise, or differs between honest sites
_LEAST_TIES = 0.2  # the root of the sum of a column's squared correlations, for a change in them to mean something
_REVERSED, _GONE = -0.4, 0.2  # the share of its training correlations that a column has kept
_CERTAINTY = 3.0  # standard errors, since every column is looked at


def _scores_of(column: pd.Series, profile: Profile) -> Floats:
    """On the training rows' scale, with 0 where missing. A category is whether the row has its commonest level."""
    if profile.is_category:
        level = max(profile.levels, key=profile.levels.__getitem__, default="")
        share = min(max(profile.levels.get(level, 0.5), 0.05), 0.95)
        standard = ((column == level).to_numpy() - share) / np.sqrt(share * (1 - share))
        return np.where(column.isna(), 0.0, standard)
    knots, below = profile.steps
    values = column.to_numpy()
    if len(knots) < 2:
        return np.zeros(len(values))
    if profile.levels:  # the middle of each level's share
        below = (below + np.append(0, below[:-1])) / 2
    heights = special.ndtri(np.clip(below, 0.01, 0.99))
    beyond = (values - np.clip(values, knots[0], knots[-1])) / (np.ptp(knots) / 4)
    scores: Floats = np.clip(np.interp(values, knots, heights) + np.arcsinh(beyond), -_WIDEST, _WIDEST)
    return np.nan_to_num(scores)


@dataclass(frozen=True)
class Likeness:
    names: tuple[str, ...]
    n_patients: int
    means: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]
    furthest: float = 0.0  # the squared distance beyond which a row is unlike the training rows

    @classmethod
    def of(cls, cohort: Cohort, names: Sequence[str], profiles: Mapping[str, Profile]) -> Likeness | None:
        rows = cohort.people.one_row_each()
        frame = cohort.frame.iloc[rows[:: 1 + len(rows) // _MOST_PATIENTS]]
        most = min(_MOST_COLUMNS, len(frame) // _PATIENTS_PER_COLUMN)
        kept = [name for name in names if name in profiles][:most]
        if not kept:
            return None
        scores = np.column_stack([_scores_of(frame[name], profiles[name]) for name in kept])
        covariance = tuple(map(tuple, np.atleast_2d(np.cov(scores.T)).round(3).tolist()))
        likeness = cls(tuple(kept), len(frame), tuple(scores.mean(axis=0).round(3).tolist()), covariance)
        furthest = float(np.quantile(likeness._distances(frame, profiles), 1 - UNLIKE_IN_TRAINING))
        # Rows that made the covariance lie a little closer to it than new ones will.
        return replace(likeness, furthest=round(furthest * (1 + 2 * len(kept) / len(frame)) + 0.01, 2))

    def is_unlike(self, frame: pd.DataFrame, profiles: Mapping[str, Profile]) -> Mask:
        return self._distances(frame, profiles) > self.furthest

    def change_in_mean(
        self, name: str, given: Collection[str], frame: pd.DataFrame, profiles: Mapping[str, Profile]
    ) -> float:
        """How far a column has moved beyond what the `given` ones explain, in standard deviations."""
        means, position = self._scores(frame, profiles).mean(axis=0), self.names.index(name)
        others = [i for i, other in enumerate(self.names) if other in given and other in frame]
        covariance = self._covariance
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, position])
        return float(abs(means[position] - means[others] @ slopes) / np.sqrt(covariance[position, position]))

    def change_in_mechanism(
        self, name: str, frame: pd.DataFrame, profiles: Mapping[str, Profile]
    ) -> tuple[float, float]:
        """What refitting here adds to the others' prediction of this column, in standard deviations, and a p-value."""
        scores, position = self._scores(frame, profiles), self.names.index(name)
        others = [i for i, other in enumerate(self.names) if i != position and other in frame]
        covariance = self._covariance
        slopes = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, position])
        residuals = scores[:, position] - scores[:, others] @ slopes
        design = np.column_stack([np.ones(len(scores)), scores[:, others]])
        width, spare = design.shape[1], len(design) - design.shape[1]
        if spare < 2 * width:
            return 0.0, 1.0
        explained = design @ fit_linear(design, residuals)
        # The training slopes had noise of their position.
        noise = float(((residuals - explained) ** 2).sum()) / spare * (1 + len(design) / self.n_patients)
        gain = float(explained @ explained)
        effect = np.sqrt(max(gain - width * noise, 0) / len(design) / covariance[position, position])
        return float(effect), float(special.fdtrc(width, spare, gain / width / max(noise, 1e-12)))

    def broken_relations(
        self, frame: pd.DataFrame, profiles: Mapping[str, Profile], parts: Sequence[Integers], habits: Collection[str]
    ) -> Iterator[dict[str, bool]]:
        """For each part of the rows, the columns whose correlations have reversed (True) or gone (False).

        Only a column that is no habit can speak against another.
        """
        spreads = np.sqrt(np.maximum(np.diag(self.covariance), 1e-9))
        usual = np.array(self.covariance) / np.outer(spreads, spreads) * (1 - np.eye(len(spreads)))
        usual[np.abs(usual) < max(_LEAST_CORRELATION, _CERTAINTY / np.sqrt(self.n_patients))] = 0
        usual[:, [name in habits for name in self.names]] = 0
        scores = self._scores(frame, profiles)
        is_known = frame.reindex(columns=list(self.names)).notna().to_numpy()
        usual_shares = np.array([1 - profiles[name].missing if name in frame else 1 for name in self.names])
        for rows in parts:
            known = is_known[rows]
            centred = known * (scores[rows] - (known * scores[rows]).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
            # A column that is mostly missing here, or all but constant, has lost its correlations for that reason.
            is_usable = (known.mean(axis=0) > usual_shares / 2) & (centred.std(axis=0) > spreads / 4)
            standard = centred / np.where(is_usable, centred.std(axis=0), np.inf)
            found = _broken_relations(standard, usual * np.outer(is_usable, is_usable))
            yield {self.names[column]: is_reversed for column, is_reversed in found}

    @property
    def _covariance(self) -> Floats:
        return np.asarray(np.array(self.covariance) + _RIDGE * np.eye(len(self.names)))

    def _scores(self, frame: pd.DataFrame, profiles: Mapping[str, Profile]) -> Floats:
        columns = [
            _scores_of(frame[name], profiles[name]) - mean if name in frame else np.zeros(len(frame))
            for name, mean in zip(self.names, self.means, strict=True)
        ]
        return np.column_stack(columns)

    def _distances(self, frame: pd.DataFrame, profiles: Mapping[str, Profile]) -> Floats:
        """Mahalanobis's, over the columns that the frame has."""
        present = [i for i, name in enumerate(self.names) if name in frame]
        scores = self._scores(frame, profiles)[:, present]
        precision = np.linalg.inv(self._covariance[np.ix_(present, present)])
        return np.asarray((scores @ precision * scores).sum(axis=1))


def _broken_relations(standard: Floats, usual: Floats) -> Iterator[tuple[int, bool]]:
    """A broken column spoils its partners' correlations too. So the worst is named, and the rest judged without it."""
    here = standard.T @ standard / len(standard)
    while True:
        ties = np.maximum((usual**2).sum(axis=1), 1e-9)
        kept = (usual * here).sum(axis=1) / ties
        margins = _CERTAINTY * np.sqrt(np.abs((usual @ here * usual).sum(axis=1)) / len(standard)) / ties
        is_broken = (ties > _LEAST_TIES**2) & (kept < _GONE) & (kept + margins < 1 - 2 * _GONE)
        if not is_broken.any():
            return
        losses = np.where(is_broken, ties * (1 - kept) ** 2, -np.inf)
        # Of two columns that go only with each other, either may be the broken one.
        worst = np.flatnonzero(losses > 0.9 * losses.max())
        yield from ((column, bool(kept[column] < min(_REVERSED, -margins[column]))) for column in worst.tolist())
        usual[worst] = usual[:, worst] = 0
