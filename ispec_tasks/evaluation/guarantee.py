"""What the guarantee leaves open: undeclared shifts that reach the model, and doubt about the graph."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.parallel import ParallelMap
from ispec_tasks.discovery.bootstrap import Resampling, edge_frequencies
from ispec_tasks.discovery.shifts import NOTABLE_EFFECT, Shift
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import Graph, Validation, choose, kept_first
from ispec_tasks.graph.pag import PAG
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.identification.invariance import path_of_influence

__all__ = ["Bootstrap", "run_bootstrap", "undeclared_shifts"]


def undeclared_shifts(pag: PAG, estimand: Estimand, shifts: Sequence[Shift]) -> list[Shift]:
    """Observed shifts outside the spec that can change the estimand, biggest first.

    A shift counts if the graph has its site edge, or if it is notable anyway, since graphs miss edges.
    """
    given = frozenset(estimand.inputs) - estimand.mutable
    within = pag.member.nodes - estimand.mutable

    def reaches(name: str) -> bool:
        return name == estimand.target or path_of_influence(pag, name, estimand.target, given, within) is not None

    seen = [shift for shift in shifts if shift.site_edge or shift.effect >= NOTABLE_EFFECT]
    return [shift for shift in seen if shift.variable not in estimand.mutable and reaches(shift.variable)]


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
    data = cohort.by_family().with_gaps()
    resampling = Resampling(
        data, cohort.patients, recipe.discovery, recipe.knowledge, kept_first(cohort, recipe), recipe.seed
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
