"""The models that are compared side by side, by the names that they have in metrics.csv."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting import Fitter
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability import Choice, Trainer, habits_of, trusts_graph
from ispec_tasks.stats import Floats
from ispec_tasks.study import Study

UNSTABLE, CONSERVATIVE, ISPEC = "unstable", "conservative", "ispec"
STABLE_CONDITIONAL, DROP_MUTABLE = "stable_conditional", "drop_mutable"
PAPER = "paper"  # the one learned graph, trusted
FULL_PROTECTION, AUTO_PROTECTION = "full_protection", "auto_protection"  # each unless it is what the study asks for
BASELINE = "baseline"  # the score in use today
FROZEN = "frozen"  # in forward validation, the study's first model, never trained again
NO_SHIFTS = Choice(None, why_none="its spec comes from the shifts between sites, and there is only one training site")


Lineup: TypeAlias = dict[str, Choice]


def spec_model(name: str) -> str:
    """The model's name for one of a study's further specs."""
    return f"{ISPEC}:{name}"


def models_of(study: Study) -> list[str]:
    """Those that its answer needs, and any other that it asks for."""
    asked_for = [name for name in (CONSERVATIVE, STABLE_CONDITIONAL) if name in (study.save, *study.evaluation.also)]
    names = [UNSTABLE, ISPEC]
    if study.mutable != () and not trusts_graph(study):
        names += [name for name in (FULL_PROTECTION, AUTO_PROTECTION) if name != f"{study.protection}_protection"]
    return [*names, *map(spec_model, study.specs), PAPER, *asked_for, DROP_MUTABLE]


def line_up(trainer: Trainer, names: Iterable[str] | None = None) -> Lineup:
    """Choose these models, or all of the study's."""
    return {name: _choose(trainer, name) for name in names or models_of(trainer.study)}


def sees_shifts(trainer: Trainer) -> bool:
    return trainer.graph.pag.site is not None and bool(np.ptp(trainer.cohort.site_codes))


def _choose(trainer: Trainer, name: str) -> Choice:
    study, target, features = trainer.study, trainer.cohort.target, frozenset(trainer.cohort.nodes)
    habits = habits_of(study)
    if name == ISPEC:
        return trainer.choose()
    if name == UNSTABLE:
        return Choice(Estimand.conditional(target, features))
    if name == DROP_MUTABLE:
        return Choice(Estimand.conditional(target, features - trainer.choose().mutable))
    if name in (FULL_PROTECTION, AUTO_PROTECTION):
        return trainer.choose_for(habits, "full" if name == FULL_PROTECTION else "auto")
    if name == PAPER:
        return trainer.choose_by_graph(habits, quick=True)
    if name == CONSERVATIVE:
        return trainer.choose_by_graph(None, quick=True) if sees_shifts(trainer) else NO_SHIFTS
    if name == STABLE_CONDITIONAL:
        estimands = (candidate.estimand for candidate in trainer.choose_for(habits, "full").candidates)
        return Choice(next((estimand for estimand in estimands if estimand.is_conditional), None))
    return trainer.choose_for(study.specs[name.removeprefix(spec_model(""))], study.protection)


def predict_each(lineup: Lineup, fitter: Fitter, rows: EncodedCohort, *, impute: bool = False) -> dict[str, Floats]:
    """As the saved models would or, with `impute`, as in the paper. A model with no estimand predicts NaN."""
    fit = fitter.finish if rows.gaps and not impute else fitter.fit
    distinct: dict[object, Floats] = {None: np.full(rows.n_rows, np.nan)}  # several names often stand for one model
    predictions = {}
    for name, choice in lineup.items():
        key = (choice.estimand, choice.guard) if choice.estimand else None
        if choice.estimand and key not in distinct:
            distinct[key] = fit(choice.estimand, choice.guard).predict(rows)
        predictions[name] = distinct[key]
    return predictions


def why_absent(lineup: Lineup) -> dict[str, str]:
    return {name: choice.why_none for name, choice in lineup.items() if choice.estimand is None}
