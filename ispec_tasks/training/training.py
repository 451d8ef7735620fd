"""Algorithm 1 on a cohort, step by step: learn the graph, choose an estimand, fit it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from ispec_tasks.data.cohort import Cohort, complete, find_orders, members_of, nodes_of
from ispec_tasks.data.quality import Likeness, profile_columns
from ispec_tasks.fitting import Fitter, Guard
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import Findings, discover
from ispec_tasks.graph.identification import Advice, Estimand, SearchResult, Spec, advise, declare_spec, search
from ispec_tasks.model.describing.card import Card, usual_ranges
from ispec_tasks.model.describing.training_summary import TrainingSummary
from ispec_tasks.model.model import Model
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.validation import Allowance, Validation

_CELLS_PER_SET_AND_ROW = 200  # so that the default budget stops a search of 10,000 rows after about 20 s
_ROWS_OF_A_SMALL_STUDY = 10_000  # a smaller one gets the same allowance
# A model that is only proposed or compared gets less, since it is searched for again in every fold.
_THRIFTY_SETS = 64
_THRIFTY_CELLS_PER_SET_AND_ROW = 100  # half of the full search's
_THRIFTY_CELLS_PER_ROW = 2_000  # one integral over a few small factors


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


def learn_graph(cohort: Cohort, recipe: Recipe, *, effort: float = 1.0) -> Graph:
    """Over the cohort's families, if it has any, and from one stay of each patient."""
    cohort = cohort.for_tests()
    data, first = cohort.by_family().with_gaps(), kept_first(cohort, recipe)
    findings = discover(data, recipe.discovery, keep_first=first, supplied=recipe.graph, effort=effort)
    orders = find_orders(cohort.with_gaps() if cohort.families else data)
    findings = replace(findings, screening=replace(findings.screening, orders=orders))
    return Graph(findings, findings.to_pag(recipe.knowledge))


def choose(
    graph: Graph,
    target: str,
    mutable: Iterable[str] | None,
    validation: Validation,
    recipe: Recipe,
    *,
    advised: bool,
    thrifty: bool = False,
) -> Choice:
    """With `advised`, a result that is nothing or only a constant comes with advice."""
    spec, settings = declare_spec(graph.pag, target, mutable), recipe.search
    rows = max(validation.n_rows, _ROWS_OF_A_SMALL_STUDY)
    allowance = Allowance(settings.budget * rows * _CELLS_PER_SET_AND_ROW)
    if thrifty:
        settings = settings.model_copy(update={"budget": min(settings.budget, _THRIFTY_SETS), "strategy": "graph"})
        allowance = Allowance(settings.budget * rows * _THRIFTY_CELLS_PER_SET_AND_ROW, _THRIFTY_CELLS_PER_ROW)
    unusable = graph.findings.screening.unusable(target, spec.mutable)
    result = search(spec, partial(validation, allowance=allowance), settings, unusable)
    result = replace(result, stopped_at_budget=result.stopped_at_budget or allowance.ran_out)
    if not advised or any(found.estimand.simplify(graph.pag).inputs for found in result.candidates):
        return Choice(spec, result)
    return Choice(spec, result, advise(spec, graph.findings, recipe.knowledge, has_constant=result.best is not None))


class Training:
    """One cohort, ready to be fitted. Whatever several models share is fitted once."""

    def __init__(self, cohort: Cohort, recipe: Recipe) -> None:
        self.cohort, self.recipe = cohort, recipe
        self.preprocessor, data = cohort.preprocess()
        self.data = complete(data, recipe.seed)
        if cohort.weights is not None:
            self.data = replace(self.data, weights=cohort.weights / cohort.weights.mean())
        self.fitter = Fitter(self.data, recipe.learner)

    def model(self, pag: PAG, estimand: Estimand, guard: Guard | None = None) -> Model:
        cohort, predictor = self.cohort, self.fitter.finish(estimand, guard)
        model = Model.assemble(predictor, estimand, pag, self.recipe.knowledge, self.preprocessor, self.data)
        inputs, profiles = model.estimand.inputs, profile_columns(cohort, cohort.features)
        # One column for each variable that the model uses or is stable to.
        watched = nodes_of([*sorted(model.estimand.mutable), *inputs], cohort.families)
        leaders = [members_of([name], cohort.families)[0] for name in watched]
        return replace(
            model,
            training=TrainingSummary.of(cohort, inputs),
            card=Card(ranges=usual_ranges(cohort, inputs)),
            profiles=profiles,
            likeness=Likeness.of(cohort, leaders, profiles),
        )
