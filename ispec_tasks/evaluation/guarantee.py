"""What the guarantee leaves open: undeclared shifts that reach the model, and doubt about the graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ispec_tasks.common import ParallelMap
from ispec_tasks.data.cohort import Cohort, complete, members_of
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import NOTABLE_EFFECT, Resampling, Shift, SiteConfirmation, edge_frequencies
from ispec_tasks.graph.identification import Estimand, path_of_influence
from ispec_tasks.stability.selection import Selection
from ispec_tasks.stats import Answer, rejects
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.training import Graph, choose, kept_first
from ispec_tasks.training.validation import Validation


def undeclared_shifts(pag: PAG, estimand: Estimand, shifts: Sequence[Shift]) -> list[Shift]:
    """Shifts outside the spec that are shown to be there and can change the estimand, biggest first."""
    given = frozenset(estimand.inputs) - estimand.mutable
    within = pag.member.nodes - estimand.mutable

    def reaches(name: str) -> bool:
        return name == estimand.target or path_of_influence(pag, name, estimand.target, given, within) is not None

    seen = [shift for shift in shifts if shift.is_shown and (shift.site_edge or shift.effect >= NOTABLE_EFFECT)]
    return [shift for shift in seen if shift.variable not in estimand.mutable and reaches(shift.variable)]


def outcome_mechanism_differs(cohort: Cohort, selection: Selection) -> Answer:
    """It does if no explanation by the patients' other columns is left.

    The graph may miss a cause of the outcome whose case mix differs, or take an effect for a cause. Either looks like
    a new mechanism. So the sites must differ given the graph's causes, and also given the columns that no habit moves.
    """
    pag, target = selection.spec.pag, cohort.target
    if cohort.site is None or np.ptp(cohort.site_codes) == 0:
        return Answer.CANNOT_TELL
    parents = pag.possible_parents[target] - {cohort.site}
    unmoved = frozenset(cohort.nodes) - selection.spec.mutable if selection.unmoved is None else selection.unmoved
    explanations = {parents, parents & unmoved, unmoved, parents | unmoved}
    data = complete(cohort.for_tests().with_gaps())  # a constant in place of a cause would pass for a difference
    test = SiteConfirmation(data, [])
    log_p_values = (test.log_p_value(target, members_of(sorted(given), cohort.families)) for given in explanations)
    return rejects(math.exp(max(log_p_values)))


@dataclass(frozen=True)
class Bootstrap:
    n_draws: int
    edges: pd.DataFrame
    features: Mapping[str, float]  # the share of draws whose chosen estimand uses each
    share_stable: float | None  # the share of draws with any stable estimand, if they were searched


def run_bootstrap(
    cohort: Cohort, graph: Graph, recipe: Recipe, parallel: ParallelMap, *, with_search: bool
) -> Bootstrap | None:
    n_draws = recipe.discovery.bootstrap
    if n_draws == 0 or recipe.graph is not None:
        return None
    patients = cohort.for_tests().by_family()
    resampling = Resampling(
        patients.with_gaps(),
        patients.patients,
        recipe.discovery,
        recipe.knowledge,
        kept_first(cohort, recipe),
        recipe.seed,
    )
    validation = Validation(cohort, recipe) if with_search else None
    draws = parallel(partial(_draw, resampling, graph, cohort.target, recipe, validation), range(n_draws))
    edges = edge_frequencies(graph.pag, [pag for pag, _ in draws])
    if not with_search:
        return Bootstrap(n_draws, edges, {}, None)
    chosen = [estimand for _, estimand in draws if estimand is not None]
    features = {name: sum(name in estimand.inputs for estimand in chosen) / n_draws for name in cohort.nodes}
    return Bootstrap(n_draws, edges, features, len(chosen) / n_draws)


def _draw(
    resampling: Resampling, graph: Graph, target: str, recipe: Recipe, validation: Validation | None, draw: int
) -> tuple[PAG, Estimand | None]:
    pag = resampling(draw)
    if validation is None:
        return pag, None
    choice = choose(Graph(graph.findings, pag), target, recipe.mutable, validation, recipe, advised=False)
    return pag, choice.result.best
