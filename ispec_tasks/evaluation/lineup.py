"""The models that are compared side by side, each as an estimand."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting import Fitter, Guard, Learner, Predictor
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.selection import Selection
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.stats import Floats
from ispec_tasks.study import ProtectionSetting
from ispec_tasks.training.training import Choice

UNSTABLE, CONSERVATIVE, ISPEC = "unstable", "conservative", "ispec"
STABLE_CONDITIONAL, DROP_MUTABLE = "stable_conditional", "drop_mutable"
PAPER = "paper"  # the one learned graph, trusted
FULL_PROTECTION, AUTO_PROTECTION = "full_protection", "auto_protection"  # each unless it is what the study asks for
BASELINE = "baseline"  # the score in use today
FROZEN = "frozen"  # in forward validation, the study's first model, never trained again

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

    def guard_of(self, model: str) -> Guard | None:
        choice = self.choices.get(model)
        return choice.guard if isinstance(choice, Selection) else None

    def protection_of(self, model: str) -> float:
        """From 0, an ordinary model, to 1."""
        choice, estimand = self.choices.get(model), self.estimands[model]
        if estimand is None or not estimand.mutable:
            return 0.0
        return choice.protection.level if isinstance(choice, Selection) and choice.protection else 1.0

    def without(self, *models: str) -> Lineup:
        return replace(self, estimands={name: own for name, own in self.estimands.items() if name not in models})

    def fit(self, fitter: Fitter) -> dict[str, Predictor]:
        """Each model that has an estimand."""
        return {model: fitter.fit(own, self.guard_of(model)) for model, own in self.estimands.items() if own}

    def predict(self, training: EncodedCohort, test: EncodedCohort, learner: Learner) -> dict[str, Floats]:
        """As in the paper, a gap keeps its fill."""
        return self._predict(Fitter(training, learner).fit, test)

    def predict_with(self, fitter: Fitter, test: EncodedCohort) -> dict[str, Floats]:
        """As the saved models would."""
        return self._predict(fitter.finish if test.gaps else fitter.fit, test)

    def _predict(self, fit: Callable[[Estimand, Guard | None], Predictor], test: EncodedCohort) -> dict[str, Floats]:
        """Equal models predict once. A model without an estimand predicts NaN."""
        distinct = {key: fit(*key).predict(test) for key in self._distinct}
        nothing = np.full(test.n_rows, np.nan)
        return {model: distinct[own, self.guard_of(model)] if own else nothing for model, own in self.estimands.items()}

    def count_cells(self, training: EncodedCohort, n_test_rows: int, learner: Learner) -> int:
        """The work of one call of `predict`."""
        fitter = Fitter(training, learner)
        predicting = sum(fitter.fit(*key).cells_per_row for key in self._distinct) * n_test_rows
        return predicting + fitter.cells

    @property
    def _distinct(self) -> list[tuple[Estimand, Guard | None]]:
        return list(dict.fromkeys((own, self.guard_of(model)) for model, own in self.estimands.items() if own))


def line_up_with(trainer: Trainer, *, advised: bool = True) -> Lineup:
    """The trainer keeps what is fitted on the way."""
    cohort, graph, recipe, stage = trainer.cohort, trainer.graph, trainer.recipe, trainer.stage
    main = trainer.select(advised=advised)
    choices: dict[str, Choice] = {ISPEC: main}
    range_of_protection: dict[str, ProtectionSetting] = {FULL_PROTECTION: "full", AUTO_PROTECTION: "auto"}
    for name, protection in range_of_protection.items():
        if protection != recipe.protection and recipe.mutable != () and not stage.trusts_graph:
            choices[name] = stage.select(recipe.mutable, protection)
    choices |= {spec_model(name): stage.select(spec, recipe.protection) for name, spec in recipe.specs.items()}
    choices[PAPER] = stage.trust_graph(recipe.mutable, thrifty=True)
    sees_shifts = graph.pag.site is not None and len(np.unique(cohort.site_codes)) > 1
    if sees_shifts:
        choices[CONSERVATIVE] = stage.trust_graph(None, thrifty=True)

    features = frozenset(cohort.nodes)
    estimands = {
        UNSTABLE: Estimand.conditional(cohort.target, features),
        CONSERVATIVE: None,
        **{model: choice.result.best for model, choice in choices.items()},
        STABLE_CONDITIONAL: choices.get(FULL_PROTECTION, main).result.best_conditional,
        DROP_MUTABLE: Estimand.conditional(cohort.target, features - main.spec.mutable),
    }
    reasons = {model: _NOTHING_STABLE for model, estimand in estimands.items() if estimand is None}
    return Lineup(estimands, reasons if sees_shifts else reasons | {CONSERVATIVE: _ONE_SITE}, choices)
