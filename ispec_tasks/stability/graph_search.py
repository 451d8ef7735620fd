"""The paper's Algorithm 1 on a cohort: learn the graph, and find the stable estimand with the least validation loss.

A search's work is counted in cells (rows × columns × the points of any sum), never in seconds, so that where it stops
follows from the data and the seed alone. A hundred million cells take about a second.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispec_tasks.common import IN_SEQUENCE, Heartbeat, Workers
from ispec_tasks.data.cohort import Cohort, EncodedCohort, find_orders
from ispec_tasks.fitting import Fitter, Learner
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import Skeleton, discover
from ispec_tasks.graph.identification import Estimand, Spec, search
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stats import Mask, Patients
from ispec_tasks.study import Study

_CELLS_PER_SET_AND_ROW = 200  # so that the default budget stops a search of 10,000 rows after about 20 s
_ROWS_OF_A_SMALL_STUDY = 10_000  # a smaller one gets the same budget
# A model that is only proposed or compared gets a quick search, since it is searched for again in every fold.
_QUICK_SETS, _QUICK_CELLS_PER_SET_AND_ROW = 64, 100
_QUICK_CELLS_PER_ROW = 2_000  # one integral over a few small factors
_ESTIMANDS_PER_JOB = 16  # they share factors, which are then fitted once
_ESTIMANDS_PER_ROUND = 32  # the budget is looked at between rounds


@dataclass(frozen=True)
class Graph:
    findings: Skeleton
    pag: PAG


def kept_first(cohort: Cohort, study: Study) -> list[str]:
    """Of collinear columns, the target and the mutable ones must be those that stay in the graph."""
    in_specs = [name for spec in study.specs.values() for name in spec]
    return [cohort.target, *study.named_habits, *in_specs, *study.knowledge.causes_nothing]


def learn_graph(cohort: Cohort, study: Study) -> Graph:
    """Over the cohort's families, if it has any, and from one stay of each patient."""
    cohort = cohort.for_tests()
    data = cohort.by_family().encoded()
    findings = discover(data, study.discovery, keep_first=kept_first(cohort, study), supplied=study.attached.graph)
    orders = find_orders(cohort.encoded() if cohort.families else data)
    findings = replace(findings, screening=replace(findings.screening, orders=orders))
    return Graph(findings, findings.to_pag(study.knowledge))


def validation_rows(cohort: Cohort, study: Study) -> Mask:
    """The rows on which a graph's estimands are compared. No test set may draw from them."""
    return cohort.draw(study.search.validation_share, np.random.default_rng([study.seed, 0]))


@dataclass
class Budget:
    """What one search may still spend, and the most that an estimand may cost for each row that it fits or predicts."""

    cells: float = math.inf
    cells_per_row: float = math.inf
    ran_out: bool = False


class GraphSearch:
    """Fits a graph's stable estimands on most rows, and ranks them by their loss on the rest."""

    def __init__(self, cohort: Cohort, study: Study, learner: Learner, workers: Workers = IN_SEQUENCE) -> None:
        rows = validation_rows(cohort, study)
        is_too_small = rows.all() or not rows.any()
        preprocessor, training = (cohort if is_too_small else cohort.take(~rows)).preprocess()
        validation = cohort if is_too_small else cohort.take(rows)
        encoded = validation.with_censoring(preprocessor.transform(validation.frame))
        self._score = partial(_losses_and_costs, training, encoded, learner, study.search.loss == "worst_site")
        self._settings, self._workers = study.search, workers
        self._n_rows = max(cohort.n_rows, _ROWS_OF_A_SMALL_STUDY)
        self._known: dict[tuple[Estimand, float], float] = {}
        self._heartbeat = Heartbeat()

    def choose(self, spec: Spec, findings: Skeleton, *, quick: bool = False) -> Choice:
        settings = self._settings
        budget = Budget(settings.budget * self._n_rows * _CELLS_PER_SET_AND_ROW)
        if quick:
            settings = settings.model_copy(update={"budget": min(settings.budget, _QUICK_SETS), "strategy": "graph"})
            budget = Budget(settings.budget * self._n_rows * _QUICK_CELLS_PER_SET_AND_ROW, _QUICK_CELLS_PER_ROW)
        unusable = findings.screening.unusable(spec.target, spec.mutable)
        found = search(spec, partial(self.losses, budget=budget), settings, unusable)
        return Choice(
            found.best,
            spec.mutable,
            candidates=found.candidates,
            left_out=found.left_out,
            stopped_at_budget=found.stopped_at_budget or budget.ran_out,
        )

    def losses(self, estimands: Sequence[Estimand], budget: Budget) -> list[float]:
        """An estimand that the budget does not cover has an infinite loss, so that it is never chosen."""
        limit = budget.cells_per_row
        unknown = [estimand for estimand in estimands if (estimand, limit) not in self._known]
        while unknown and budget.cells > 0:
            self._heartbeat(f"comparing the graph's estimands: {len(self._known):,} so far")
            now, unknown = unknown[:_ESTIMANDS_PER_ROUND], unknown[_ESTIMANDS_PER_ROUND:]
            size = min(_ESTIMANDS_PER_JOB, (len(now) + 1) // 2)
            batches = [now[start : start + size] for start in range(0, len(now), size)]
            for scored in self._workers.map("search", partial(self._score, limit), batches):
                for estimand, (loss, cells) in scored.items():
                    self._known[estimand, limit] = loss
                    budget.cells -= cells
        losses = [self._known.get((estimand, limit), math.inf) for estimand in estimands]
        budget.ran_out |= math.inf in losses
        return losses


def _losses_and_costs(
    training: EncodedCohort,
    validation: EncodedCohort,
    learner: Learner,
    by_worst_site: bool,
    cells_per_row: float,
    estimands: Sequence[Estimand],
) -> dict[Estimand, tuple[float, float]]:
    fitter, scored = Fitter(training, learner), dict.fromkeys(estimands, (math.inf, 0.0))
    for estimand in estimands:
        if not estimand.is_conditional and fitter.cells_to_fit(estimand) > cells_per_row * training.n_rows:
            continue
        cells_before = fitter.cells
        predictor = fitter.fit(estimand)
        cells = fitter.cells - cells_before
        if not predictor.fits_in_memory or (predictor.has_sums and predictor.cells_per_row > cells_per_row):
            scored[estimand] = math.inf, cells
            continue
        outcome = validation.outcome(estimand.target)
        losses = outcome.kind.losses(outcome.values, predictor.predict(validation))
        loss = _worst_site(losses, validation, estimand.target) if by_worst_site else None
        loss = float(np.average(losses, weights=outcome.weights)) if loss is None else loss
        scored[estimand] = loss, cells + predictor.cells_per_row * validation.n_rows
    return scored


def _worst_site(losses: np.ndarray, rows: EncodedCohort, target: str) -> float | None:
    """None if no site has enough outcomes to be judged."""
    outcome, sites = rows.outcome(target), rows.site_codes
    judged = outcome.kind.sites_to_judge(outcome.values, sites, Patients.of(rows.patients, rows.n_rows))
    if not judged.any():
        return None
    weights = outcome.weights
    return float((np.bincount(sites, weights * losses)[judged] / np.bincount(sites, weights)[judged]).max())
