"""The models that are compared side by side, each as an estimand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.common.parallel import ParallelMap, in_sequence
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.fitting import Fitter
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import Choice, Graph
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.stability.selection import Selection, StabilityStage

__all__ = [
    "CONSERVATIVE",
    "DROP_MUTABLE",
    "ISPEC",
    "PAPER",
    "STABLE_CONDITIONAL",
    "UNSTABLE",
    "Lineup",
    "line_up",
    "spec_model",
]

UNSTABLE, CONSERVATIVE, ISPEC = "unstable", "conservative", "ispec"
STABLE_CONDITIONAL, DROP_MUTABLE = "stable_conditional", "drop_mutable"
PAPER = "paper"  # the one learned graph, trusted

_NOTHING_STABLE = "nothing is stable under its spec"
_ONE_SITE = "its spec comes from the shifts between sites, and there is only one training site"


def spec_model(name: str) -> str:
    """The model's name for one of a study's further specs."""
    return f"{ISPEC}:{name}"


@dataclass(frozen=True)
class Lineup:
    estimands: Mapping[str, Estimand | None]
    reasons: Mapping[str, str]  # why a model has no estimand
    choices: Mapping[str, Choice]  # for the models that came from a search

    @property
    def selection(self) -> Selection:
        """How the saved model was chosen."""
        chosen = self.choices[ISPEC]
        return chosen if isinstance(chosen, Selection) else Selection(chosen.spec, chosen.result, chosen.advice)

    def predict(self, training: EncodedCohort, test: EncodedCohort, learner: Learner) -> dict[str, Floats]:
        """Fit each distinct estimand once. A model without one predicts NaN."""
        fitter = Fitter(training, learner)
        distinct = {estimand: fitter.fit(estimand).predict(test) for estimand in self._distinct}
        return {
            model: np.full(test.n_rows, np.nan) if e is None else distinct[e] for model, e in self.estimands.items()
        }

    def count_cells(self, training: EncodedCohort, n_test_rows: int, learner: Learner) -> int:
        """The work of one call of `predict`."""
        fitter = Fitter(training, learner)
        predicting = sum(fitter.fit(estimand).cells_per_row for estimand in self._distinct) * n_test_rows
        return predicting + fitter.cells

    @property
    def _distinct(self) -> list[Estimand]:
        return [estimand for estimand in dict.fromkeys(self.estimands.values()) if estimand is not None]


def line_up(
    cohort: Cohort, graph: Graph, recipe: Recipe, parallel: ParallelMap = in_sequence, *, advised: bool = True
) -> Lineup:
    stage = StabilityStage(cohort, graph, recipe, parallel)
    main = stage.select(recipe.mutable, advised=advised)
    choices: dict[str, Choice] = {ISPEC: main}
    choices |= {spec_model(name): stage.select(spec) for name, spec in recipe.specs.items()}
    choices[PAPER] = stage.trust_graph(recipe.mutable, thrifty=True)
    sees_shifts = graph.pag.site is not None and len(np.unique(cohort.site_codes)) > 1
    if sees_shifts:
        choices[CONSERVATIVE] = stage.trust_graph(None, thrifty=True)

    features = frozenset(cohort.nodes)
    estimands = {
        UNSTABLE: Estimand.conditional(cohort.target, features),
        CONSERVATIVE: None,
        **{model: choice.result.best for model, choice in choices.items()},
        STABLE_CONDITIONAL: main.result.best_conditional,
        DROP_MUTABLE: Estimand.conditional(cohort.target, features - main.spec.mutable),
    }
    reasons = {model: _NOTHING_STABLE for model, estimand in estimands.items() if estimand is None}
    return Lineup(estimands, reasons if sees_shifts else reasons | {CONSERVATIVE: _ONE_SITE}, choices)
