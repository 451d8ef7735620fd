"""Random causal systems, and a treatment planted in real patients: each model beside the limit, and its assurance."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import table
from benchmarks.planted_continuous import ROLES, SOURCES, planted_system
from benchmarks.wards import COLLAPSE
from ispec_tasks import PAG
from ispec_tasks.common import Workers
from ispec_tasks.simulation.systems import Family, System, simulate_mediator, simulate_system
from ispec_tasks.stability import Trainer, build_model, learn_graph
from tests.support.steps import study_with
from tests.support.systems import at_new_site, fit_system, limit_of, regression_at_new_site, with_all_features
from tests.support.tables import cohort_of
from tests.support.wards import skill_of

_SEEDS = range(20_000, 20_030)  # the method was designed on others
_NEAR = 0.01  # a model this close to the limit counts as right
_EVERY_SHIFT = ("level", "slope", "spread", "confounding")

DESIGNED_ON = {
    "Linear": Family(),
    "Slopes and levels shift": Family(shifts=("slope", "level")),
    "Skewed, with case mix and every shift": Family(shifts=_EVERY_SHIFT, is_skewed=True, case_mix=0.15),
    "Bent": Family(is_bent=True),
    "One site": Family(n_sites=1),
    "One site, bent": Family(n_sites=1, is_bent=True),
    "One site, skewed, dense and small": Family(n_sites=1, is_skewed=True, n_rows=5_000, degree=3.3, n_hidden=2),
    "Confounded with the outcome": Family(roles=["both"], shifts=("confounding", "level", "slope")),
    "Two habits": Family(roles=["sign", "cause"]),
}
KEPT_OUT = {
    "Bent and skewed, with case mix, at six sites": Family(is_bent=True, is_skewed=True, case_mix=0.1, n_sites=6),
    "Spreads shift too": Family(shifts=("spread", "confounding")),
    "Two sites": Family(n_sites=2),
    "Thirty sites": Family(n_sites=30),
    "Sixteen variables, four hidden causes": Family(n_variables=16, n_hidden=3, degree=3.0),
    "Three habits, every shift": Family(roles=["sign", "sign", "cause"], shifts=_EVERY_SHIFT),
}
_COLUMNS = {
    "all": "All features",
    "paper": "Paper's procedure",
    "no edges": "No edges",
    "ispec": "**ispec**",
    "limit": "Limit",
}
_HEADER = [*_COLUMNS.values(), "Paper refused", "`checked`", "Of those, short", "Right, yet `refuted`"]


def without_edges(system: System) -> np.ndarray:
    """The default method, with a learned graph that has lost every edge."""
    cohort, study = cohort_of(system.training, "y", "site"), study_with(mutable=tuple(system.habits))
    graph = learn_graph(cohort, study)
    trainer = Trainer(cohort, study, replace(graph, pag=PAG.from_edges([], graph.pag.nodes, graph.pag.site)))
    model = build_model(trainer, trainer.choose())
    return model.predict(system.new_site.drop(columns=["y", "site"]))


def by_the_papers_procedure(system: System) -> tuple[float, str | None]:
    """Its skill and assurance. Only the formula is fitted, since finishing a model of nested sums takes minutes."""
    study = study_with(mutable=tuple(system.habits), search={"procedure": "paper", "budget": 64})
    trainer = Trainer(cohort_of(system.training, "y", "site"), study)
    choice = trainer.choose()
    if choice.estimand is None:
        return np.nan, None
    rows = trainer.preprocessor.transform(cohort_of(system.new_site, "y", "site").frame)
    return skill_of(system.new_site, trainer.fitter.fit(choice.estimand).predict(rows)), choice.assurance.level


def compare(make: Callable[[int], System], seed: int) -> dict[str, Any]:
    system = make(seed)
    found = {"all": with_all_features(system), "limit": limit_of(system)}
    found["no edges"] = skill_of(system.new_site, without_edges(system))
    model = fit_system(system)
    found["ispec"] = skill_of(system.new_site, at_new_site(system, model)) if model else np.nan
    found["ispec assurance"] = model and model.assurance_
    found["paper"], found["paper assurance"] = by_the_papers_procedure(system)
    return found


def _row(trials: pd.DataFrame) -> list[object]:
    is_checked, short = trials["ispec assurance"] == "checked", trials["limit"] - trials["ispec"]
    right = pd.concat(trials[f"{own} assurance"][trials[own] >= trials["limit"] - _NEAR] for own in ("ispec", "paper"))
    return [
        *(f"{trials[key].mean():.3f}" for key in _COLUMNS),
        trials["paper"].isna().sum(),
        is_checked.sum(),
        (is_checked & (short > COLLAPSE)).sum(),
        f"{(right == 'refuted').sum()} of {len(right)}",
    ]


def _kinds(families: Mapping[str, Family]) -> Iterator[tuple[list[str], Family]]:
    """A family with one plain habit is tried with signs and with causes apart."""
    for name, family in families.items():
        for roles in [["sign"], ["cause"]] if family.roles == Family().roles else [family.roles]:
            for metric, is_binary in (("R²", False), ("AUROC", True)):
                yield [name, ", ".join(roles), metric], replace(family, roles=roles, is_binary=is_binary)


def random_systems(workers: Workers) -> Iterator[str]:
    yield "## Random causal systems"
    yield (
        f"Each row is {len(_SEEDS)} draws of `simulation/systems.py`, on seeds that took no part in the design: ten "
        "variables, two hidden causes and four sites with 20,000 rows in all, unless stated. The sites differ in the "
        "habit's level and in its tie to a hidden cause, and the new site reverses that tie. Figures are means at the "
        "new site, with default settings and no knowledge. The *limit* is a regression on rows in which the habit was "
        "set by lot. *No edges* is ispec with every edge taken out of its graph. The paper's procedure has the score "
        "search and a budget of 64 sets, and its mean leaves out its refusals. A `checked` model is *short* if it is "
        f"over {COLLAPSE} below the limit. A model of ispec or of the paper's procedure is *right* if it is within "
        f"{_NEAR} of it."
    )
    parts = {"The method was designed on these families.": DESIGNED_ON, "These were kept out of the design.": KEPT_OUT}
    for sentence, families in parts.items():
        rows = []
        for labels, family in _kinds(families):
            trials = workers.map("trial", partial(compare, partial(simulate_system, family=family)), _SEEDS)
            rows.append([*labels, *_row(pd.DataFrame(trials))])
            print(*rows[-1], file=sys.stderr)
        yield sentence
        yield table(["Family", "Habit", "", *_HEADER], rows)

    errors = pd.DataFrame(workers.map("trial", _errors_with_a_mediator, _SEEDS)).agg(["mean", "max"])
    yield "With a habit that acts through another column (`simulate_mediator`), the mean squared error is as follows."
    yield table(
        ["", *errors],
        ([label, *errors.loc[key].map("{:.2f}".format)] for key, label in (("mean", "Mean"), ("max", "Worst"))),
    )


def _errors_with_a_mediator(seed: int) -> dict[str, float]:
    system = simulate_mediator(seed)
    predictions = {
        _COLUMNS["all"]: regression_at_new_site(system, system.training),
        _COLUMNS["no edges"]: without_edges(system),
        _COLUMNS["ispec"]: at_new_site(system, fit_system(system)),
        _COLUMNS["limit"]: regression_at_new_site(system, system.randomised),
    }
    return {name: float(np.mean((own - system.new_site["y"]) ** 2)) for name, own in predictions.items()}


def planted_with_a_number(data: Path, workers: Workers) -> Iterator[str]:
    yield "## A planted treatment with a continuous outcome"
    yield (
        "Real patients: urea in PhysioNet 2012, with three training units, and kidney function in NHANES, with four "
        "survey cycles. Only the first took part in the design. Each training site ties a treatment to its driver with "
        f"another strength, and one more reverses it. It moves two columns. Figures are the mean R² of {len(_SEEDS)} "
        "draws at that site, and the columns are [as above](#random-causal-systems). The limit is a plain regression, "
        "which the guard's curves can beat."
    )
    rows = []
    for name in (name for name in SOURCES if (data / name).is_dir()):
        for role in ROLES:
            trials = workers.map("trial", partial(compare, partial(planted_system, data, name, role)), _SEEDS)
            rows.append([name, f"It {role}", *_row(pd.DataFrame(trials))])
    yield table(["Table", "The treatment", *_HEADER], rows)
