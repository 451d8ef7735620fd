"""What each prior of the stability stage earns. The score is the guard's additive model alone, with no learner."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import table
from benchmarks.real_tables import DESIGN_TABLES, KNOBS, Problem, planted, read_tunnel, sites_left_out
from ispec_tasks import Knowledge, simulate_ward
from ispec_tasks.common import Workers
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.stability import HabitModel, Sample, one_row_each
from ispec_tasks.stability.priors import PRIORS
from tests.support.tables import cohort_of
from tests.support.wards import skill_within_sites

VARIANTS = {
    "As shipped": {},
    "A tenth as many variables are reached (`reached`)": {"reached": 0.03},
    "Nearly every variable is reached by some habit": {"reached": 0.999},
    "No favour for strong ties (`tie_bonus`)": {"tie_bonus": 0},
    "No favour for few causes (`share_of_causes`)": {"share_of_causes": 1},
    "Each column by itself (`same_variable`)": {"same_variable": 2},
    "Slopes taken as exact (`poorly_recorded`)": {"poorly_recorded": 0},
    "Doubt costs nothing (`price`)": {"price": 0},
    "Doubt costs three times as much": {"price": 3 * PRIORS.price},
    "No habit is a cause (`convincing`)": {"convincing": 1e9},
}
_WARDS = {
    "Wards": {},
    "Shared habit": {"shared_habits": True},
    "Two shared habits": {"shared_habits": True, "roles": ["follows_outcome"] * 2},
    "Causes the outcome": {"roles": ["causes_outcome"]},
}
_N_WARDS, _N_PLANTED = 32, 20


def _ward(options: dict, seed: int) -> Problem:
    ward = simulate_ward(seed, **options)
    return Problem(ward.training, ward.reversed_site, tuple(ward.habits))


def _fold(data: Path, name: str, number: int) -> Problem:
    return list(sites_left_out(data, name, most_folds=4))[number]


def _recorded_twice(data: Path, seed: int) -> Problem:
    """As a flag and as a dose."""
    problem, rng = planted(data, seed), np.random.default_rng(seed)
    training, new = (
        rows.assign(dose=rows["treatment"] * rng.uniform(4, 5, len(rows))) for rows in (problem.training, problem.new)
    )
    return Problem(training, new, ("treatment", "dose"))


def _tunnel(data: Path, site: int) -> Problem:
    training, test = read_tunnel(data)
    return Problem(training[::4], test[test["site"] == site], KNOBS)


def skills(variants: dict, make: Callable[[], Problem]) -> dict[str, float]:
    problem = make()
    cohort = cohort_of(problem.training, "y", "site")
    preprocessor, training = cohort.preprocess()
    new, found = preprocessor.transform(tidy_frame(problem.new.drop(columns="site"), None)), {}
    for label, changes in variants.items():
        sample = Sample(one_row_each(training), "y", cohort.nodes, replace(PRIORS, **changes))
        model = HabitModel(sample, problem.habits, Knowledge())
        fit = model.guard([habit.bias for habit in model.habits]).fit_curves(sample.additive)
        found[label] = skill_within_sites(problem.new, np.nan_to_num(sample.terms.matrix(new)) @ fit.slopes)
    return found | {"rows": len(problem.new)}


def ablation(data: Path, workers: Workers, variants: dict = VARIANTS) -> Iterator[str]:
    yield "## What each prior earns"
    yield (
        "Each row changes one of the priors in `stability/priors.py`. Figures are the mean AUROC at new sites under "
        f"full protection, of the guard's additive model alone: in four folds of each real table, {_N_PLANTED} planted "
        f"draws and {_N_WARDS} wards. These are the tables and seeds on which the priors were chosen."
    )
    problems = {name: [partial(_fold, data, name, number) for number in range(4)] for name in DESIGN_TABLES}
    plantings = {
        "Planted": planted,
        "The same at all sites": partial(planted, strengths=[1.2] * 3),
        "Recorded twice": _recorded_twice,
    }
    problems |= {name: [partial(own, data, seed) for seed in range(_N_PLANTED)] for name, own in plantings.items()}
    problems["Tunnel"] = [partial(_tunnel, data, site) for site in (0, 3)]
    problems |= {name: [partial(_ward, own, seed) for seed in range(_N_WARDS)] for name, own in _WARDS.items()}
    means = {}
    for name, makers in problems.items():
        found = pd.DataFrame(workers.map("trial", partial(skills, variants), makers))
        rows = found.pop("rows")
        means[name] = found.apply(np.average, weights=rows if name in DESIGN_TABLES else None)
    yield table(["", *means], ([label, *(f"{own[label]:.3f}" for own in means.values())] for label in variants))
