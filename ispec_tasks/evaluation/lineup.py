"""The models that are compared side by side, each as an estimand."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.dataset import Dataset
from ispec_tasks.common.parallel import ParallelMap, in_sequence
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.fitting import Fitter
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import Choice, Graph, Validation, choose
from ispec_tasks.identification.estimand import Estimand

__all__ = ["CONSERVATIVE", "DROP_MUTABLE", "ISPEC", "STABLE_CONDITIONAL", "UNSTABLE", "Lineup", "line_up", "spec_model"]

UNSTABLE, CONSERVATIVE, ISPEC = "unstable", "conservative", "ispec"
STABLE_CONDITIONAL, DROP_MUTABLE = "stable_conditional", "drop_mutable"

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

    def predict(self, training: Dataset, test: Dataset, learner: Learner) -> dict[str, Floats]:
        """Fit each distinct estimand once. A model without one predicts NaN."""
        fitter = Fitter(training, learner)
        distinct = {e: fitter.fit(e).predict(test) for e in dict.fromkeys(self.estimands.values()) if e is not None}
        return {
            model: np.full(test.n_rows, np.nan) if e is None else distinct[e] for model, e in self.estimands.items()
        }


def line_up(
    cohort: Cohort, graph: Graph, recipe: Recipe, parallel: ParallelMap = in_sequence, *, advised: bool = True
) -> Lineup:
    validation = Validation(cohort, recipe, parallel)
    specs = {ISPEC: recipe.mutable, **{spec_model(name): spec for name, spec in recipe.specs.items()}}
    sees_shifts = graph.pag.site is not None and len(np.unique(cohort.site_codes)) > 1
    choices = {
        model: choose(graph, cohort.target, spec, validation, recipe, advised=advised and model == ISPEC)
        for model, spec in specs.items()
    }
    if sees_shifts:
        same = choices[ISPEC] if recipe.mutable is None else None
        choices[CONSERVATIVE] = same or choose(graph, cohort.target, None, validation, recipe, advised=False)

    features, main = frozenset(cohort.features), choices[ISPEC]
    estimands = {
        UNSTABLE: Estimand.conditional(cohort.target, features),
        CONSERVATIVE: None,
        **{model: choice.result.best for model, choice in choices.items()},
        STABLE_CONDITIONAL: main.result.best_conditional,
        DROP_MUTABLE: Estimand.conditional(cohort.target, features - main.spec.mutable),
    }
    reasons = {model: _NOTHING_STABLE for model, estimand in estimands.items() if estimand is None}
    return Lineup(estimands, reasons if sees_shifts else reasons | {CONSERVATIVE: _ONE_SITE}, choices)
