"""Score estimands on rows that did not fit them, within a budget.

Work is counted in cells (rows × columns × the points of any sum), never in seconds, so that where a search stops
follows from the data and the seed alone. A hundred million cells take about a second.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ispec_tasks.common import Heartbeat, ParallelMap, in_sequence
from ispec_tasks.data.cohort import Cohort, EncodedCohort
from ispec_tasks.fitting import Fitter, Learner
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stats import Mask, Patients
from ispec_tasks.training.recipe import Recipe

_CANDIDATES_PER_TASK = 16  # they share factors, which are then fitted once
_CANDIDATES_PER_ROUND = 32  # the budget is looked at between rounds


def validation_rows(cohort: Cohort, recipe: Recipe) -> Mask:
    """The rows on which a graph's estimands are compared. No test set may draw from them."""
    return cohort.draw(recipe.search.validation_share, np.random.default_rng([recipe.seed, 0]))


@dataclass
class Allowance:
    """What one search may still spend, and the most that an estimand may cost for each row that it fits or predicts."""

    cells: float = math.inf
    cells_per_row: float = math.inf
    ran_out: bool = False


@dataclass(frozen=True)
class _Scored:
    loss: float  # infinite if it was too dear
    cells: float


class Validation:
    """Fits estimands on most rows and gives their loss on the validation rows."""

    def __init__(self, cohort: Cohort, recipe: Recipe, parallel: ParallelMap = in_sequence) -> None:
        rows = validation_rows(cohort, recipe)
        is_too_small = rows.all() or not rows.any()
        preprocessor, training = (cohort if is_too_small else cohort.take(~rows)).preprocess()
        judging = cohort if is_too_small else cohort.take(rows)
        self.n_rows = cohort.n_rows
        encoded = judging.with_censoring(preprocessor.transform(judging.frame))
        self._score = partial(_losses, training, encoded, recipe.learner, recipe.search.loss == "worst_site")
        self._parallel = parallel
        self._known: dict[tuple[Estimand, float], float] = {}
        self._heartbeat = Heartbeat()

    def __call__(self, estimands: Sequence[Estimand], allowance: Allowance | None = None) -> list[float]:
        """The loss of an estimand that the allowance does not cover is infinite."""
        allowance = allowance or Allowance()
        limit = allowance.cells_per_row
        fresh = [estimand for estimand in estimands if (estimand, limit) not in self._known]
        for first in range(0, len(fresh), _CANDIDATES_PER_ROUND):
            if allowance.cells <= 0:
                break
            self._heartbeat(f"comparing the graph's estimands: {len(self._known):,} so far")
            now = fresh[first : first + _CANDIDATES_PER_ROUND]
            size = min(_CANDIDATES_PER_TASK, (len(now) + 1) // 2)
            batches = self._parallel(partial(self._score, limit), [now[i : i + size] for i in range(0, len(now), size)])
            for estimand, scored in zip(now, (scored for batch in batches for scored in batch), strict=True):
                self._known[estimand, limit] = scored.loss
                allowance.cells -= scored.cells
        losses = [self._known.get((estimand, limit), math.inf) for estimand in estimands]
        allowance.ran_out |= math.inf in losses
        return losses


def _losses(
    training: EncodedCohort,
    judging: EncodedCohort,
    learner: Learner,
    by_worst_site: bool,
    cells_per_row: float,
    estimands: Sequence[Estimand],
) -> list[_Scored]:
    fitter = Fitter(training, learner)
    weights = np.ones(judging.n_rows) if judging.weights is None else judging.weights
    rows = np.bincount(judging.site_codes, weights)
    patients = Patients.of(judging.patients, judging.n_rows)
    results = []
    for estimand in estimands:
        before = fitter.cells
        if not estimand.is_conditional and fitter.cells_to_fit(estimand) > cells_per_row * training.n_rows:
            results.append(_Scored(math.inf, 0))
            continue
        predictor = fitter.fit(estimand)
        if not predictor.fits_in_memory or (predictor.has_sums and predictor.cells_per_row > cells_per_row):
            results.append(_Scored(math.inf, fitter.cells - before))
            continue
        outcomes = judging.columns[estimand.target]
        losses = predictor.target.kind.losses(outcomes, predictor.predict(judging))
        judged = predictor.target.kind.sites_to_judge(outcomes, judging.site_codes, patients)
        if by_worst_site and judged.any():
            loss = float((np.bincount(judging.site_codes, weights * losses)[judged] / rows[judged]).max())
        else:
            loss = float(np.average(losses, weights=weights))
        results.append(_Scored(loss, fitter.cells - before + predictor.cells_per_row * judging.n_rows))
    return results
