"""What the guarantee leaves open: undeclared shifts that reach the model, and doubt about the graph."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ispec_tasks.common import Workers
from ispec_tasks.data.cohort import Cohort, EncodedCohort, complete, members_of
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import NOTABLE_EFFECT, Confirmation, Shift, discover, edge_frequencies, resample
from ispec_tasks.graph.identification import Estimand, declare_spec, path_of_influence
from ispec_tasks.stability import Choice, Graph, GraphSearch, Trainer, habits_of, kept_first
from ispec_tasks.stats import Answer, Integers, rejects
from ispec_tasks.study import Study


def undeclared_shifts(pag: PAG, estimand: Estimand, shifts: Sequence[Shift]) -> list[Shift]:
    """Shifts outside the spec that are shown to be there and can change the estimand, biggest first."""
    given = frozenset(estimand.inputs) - estimand.mutable
    within = pag.member.nodes - estimand.mutable

    def reaches(name: str) -> bool:
        return name == estimand.target or path_of_influence(pag, name, estimand.target, given, within) is not None

    seen = [shift for shift in shifts if shift.is_shown and (shift.site_edge or shift.effect >= NOTABLE_EFFECT)]
    return [shift for shift in seen if shift.variable not in estimand.mutable and reaches(shift.variable)]


def outcome_mechanism_differs(cohort: Cohort, pag: PAG, choice: Choice) -> Answer:
    """It does if no explanation by the patients' other columns is left.

    The graph may miss a cause of the outcome whose case mix differs, or take an effect for a cause. Either looks like
    a new mechanism. So the sites must differ given the graph's causes, and also given the columns that no habit moves.
    """
    target = cohort.target
    if cohort.site is None or np.ptp(cohort.site_codes) == 0:
        return Answer.CANNOT_TELL
    parents = pag.possible_parents[target] - {cohort.site}
    unmoved = frozenset(cohort.nodes) - choice.mutable if choice.unmoved is None else choice.unmoved
    explanations = {parents, parents & unmoved, unmoved, parents | unmoved}
    data = complete(cohort.for_tests().encoded())  # a constant in place of a cause would pass for a difference
    test = Confirmation(data)
    log_p_values = (test.of_site(target, members_of(sorted(given), cohort.families)) for given in explanations)
    return rejects(math.exp(max(log_p_values)))


@dataclass(frozen=True)
class Bootstrap:
    n_draws: int
    edges: pd.DataFrame
    features: Mapping[str, float]  # the share of draws whose chosen estimand uses each
    share_stable: float | None  # the share of draws with any stable estimand, if they were searched


def run_bootstrap(trainer: Trainer, workers: Workers, *, with_search: bool) -> Bootstrap | None:
    cohort, study, graph = trainer.cohort, trainer.study, trainer.graph
    n_draws = study.discovery.bootstrap
    if n_draws == 0 or study.attached.graph is not None:
        return None
    patients = cohort.for_tests().by_family()
    learn = partial(_learn_from_draw, patients.encoded(), patients.patients, study, kept_first(cohort, study))
    search = GraphSearch(cohort, study, trainer.learner) if with_search else None
    draws = workers.map("bootstrap", partial(_draw, learn, graph, cohort.target, study, search), range(n_draws))
    edges = edge_frequencies(graph.pag, [pag for pag, _ in draws])
    if not with_search:
        return Bootstrap(n_draws, edges, {}, None)
    chosen = [estimand for _, estimand in draws if estimand is not None]
    features = {name: sum(name in estimand.inputs for estimand in chosen) / n_draws for name in cohort.nodes}
    return Bootstrap(n_draws, edges, features, len(chosen) / n_draws)


def _learn_from_draw(data: EncodedCohort, patients: Integers, study: Study, first: list[str], draw: int) -> PAG:
    sample = resample(data, patients, np.random.default_rng([study.seed, draw]))
    return discover(sample, study.discovery, keep_first=first).to_pag(study.knowledge)


def _draw(
    learn: Callable[[int], PAG], graph: Graph, target: str, study: Study, search: GraphSearch | None, draw: int
) -> tuple[PAG, Estimand | None]:
    pag = learn(draw)
    if search is None:
        return pag, None
    return pag, search.choose(declare_spec(pag, target, habits_of(study)), graph.findings).estimand
