"""Algorithm 1 on a cohort, step by step: learn the graph, choose an estimand, fit it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.dataset import Dataset
from ispec_tasks.common.parallel import ParallelMap, in_sequence
from ispec_tasks.common.regression import Mask
from ispec_tasks.discovery.learning import discover
from ispec_tasks.discovery.orientation import Findings
from ispec_tasks.estimation.fitting import Fitter
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.model import Model
from ispec_tasks.estimation.predictor import row_losses
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.graph.pag import PAG
from ispec_tasks.identification.advice import Advice, advise
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.identification.search import SearchResult, search
from ispec_tasks.identification.spec import Spec, declare_spec

__all__ = ["Choice", "Graph", "Validation", "choose", "fit_model", "kept_first", "learn_graph", "validation_rows"]

_CANDIDATES_PER_TASK = 16
_ROWS_TO_JUDGE_A_SITE = 20


@dataclass(frozen=True)
class Graph:
    findings: Findings
    pag: PAG


@dataclass(frozen=True)
class Choice:
    spec: Spec
    result: SearchResult
    advice: Advice | None = None


def kept_first(cohort: Cohort, recipe: Recipe) -> list[str]:
    """Of collinear columns, the target and the mutable ones must be those that stay in the graph."""
    return [cohort.target, *recipe.declared, *recipe.knowledge.causes_nothing]


def learn_graph(cohort: Cohort, recipe: Recipe) -> Graph:
    data = cohort.preprocess()[1].with_gaps_of(cohort.frame)
    findings = discover(data, recipe.discovery, keep_first=kept_first(cohort, recipe), supplied=recipe.graph)
    return Graph(findings, findings.to_pag(recipe.knowledge))


def validation_rows(cohort: Cohort, recipe: Recipe) -> Mask:
    """The rows on which estimands are compared. No test set may draw from them."""
    return cohort.draw(recipe.search.validation_share, np.random.default_rng([recipe.seed, 0]))


class Validation:
    """Fits estimands on most rows and gives their loss on the validation rows."""

    def __init__(self, cohort: Cohort, recipe: Recipe, parallel: ParallelMap = in_sequence) -> None:
        rows = validation_rows(cohort, recipe)
        is_too_small = rows.all() or not rows.any()
        preprocessor, training = (cohort if is_too_small else cohort.take(~rows)).preprocess()
        judging = cohort if is_too_small else cohort.take(rows)
        self._score = partial(
            _losses, training, preprocessor.transform(judging.frame), recipe.learner, recipe.search.loss == "worst_site"
        )
        self._parallel = parallel
        self._known: dict[Estimand, float] = {}

    def __call__(self, estimands: Sequence[Estimand]) -> list[float]:
        fresh = [estimand for estimand in estimands if estimand not in self._known]
        size = min(_CANDIDATES_PER_TASK, max(1, (len(fresh) + 1) // 2))
        batches = [fresh[start : start + size] for start in range(0, len(fresh), size)]
        losses = [loss for batch in self._parallel(self._score, batches) for loss in batch]
        self._known.update(zip(fresh, losses, strict=True))
        return [self._known[estimand] for estimand in estimands]


def _losses(
    training: Dataset, judging: Dataset, learner: Learner, by_worst_site: bool, estimands: Sequence[Estimand]
) -> list[float]:
    fitter = Fitter(training, learner)
    rows = np.bincount(judging.site_codes)
    judged = rows >= _ROWS_TO_JUDGE_A_SITE
    results = []
    for estimand in estimands:
        predictor = fitter.fit(estimand)
        outcomes = judging.columns[estimand.target]
        losses = row_losses(outcomes, predictor.predict(judging), is_binary=predictor.target.n_classes > 0)
        if by_worst_site and judged.any():
            results.append(float((np.bincount(judging.site_codes, losses)[judged] / rows[judged]).max()))
        else:
            results.append(float(losses.mean()))
    return results


def choose(
    graph: Graph, target: str, mutable: Iterable[str] | None, validation: Validation, recipe: Recipe, *, advised: bool
) -> Choice:
    """With `advised`, a result that is nothing or only a constant comes with advice."""
    spec = declare_spec(graph.pag, target, mutable)
    result = search(spec, validation, recipe.search, graph.findings.screening.unusable(target, spec.mutable))
    if not advised or any(found.estimand.simplify(graph.pag).inputs for found in result.candidates):
        return Choice(spec, result)
    return Choice(spec, result, advise(spec, graph.findings, recipe.knowledge, has_constant=result.best is not None))


def fit_model(cohort: Cohort, pag: PAG, estimand: Estimand, recipe: Recipe) -> Model:
    preprocessor, data = cohort.preprocess()
    return Model.assemble(
        Fitter(data, recipe.learner).fit(estimand), estimand, pag, recipe.knowledge, preprocessor, data
    )
