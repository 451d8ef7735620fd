"""Real habits, and planted ones in real patients: what a new site gets, with `auto` as the learner and no knowledge."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measuring import table, timed
from benchmarks.real_tables import COUNTS, DESIGN_TABLES, FORMS, TABLES, Problem, planted, real_table, sites_left_out
from benchmarks.wards import COLLAPSE
from ispec_tasks import Estimand, ISpecClassifier
from ispec_tasks.common import Workers
from ispec_tasks.data.frames import tidy_frame
from ispec_tasks.data.quality import screen_cohort
from ispec_tasks.evaluation import line_up
from ispec_tasks.evaluation.lineup import STABLE_CONDITIONAL
from ispec_tasks.stability import Choice, Trainer, build_model
from tests.support.steps import study_with
from tests.support.tables import cohort_of
from tests.support.wards import skill_within_sites

_FIRST_SEED, _DRAWS = 20_000, 20  # lower seeds took part in designing the method
_MOST_FOLDS = 6
_COLUMNS = {
    "all": "All features",
    "drop": "Drop the habits",
    "unreached": "Drop all that they reach",
    "full": "**`full`**",
    "auto": "**`auto`**",
}


def compare(problem: Problem) -> dict[str, Any]:
    """Where nothing is planted, what the habits reach is ispec's own estimate."""
    cohort, _ = screen_cohort(cohort_of(problem.training, "y", "site"), habits=problem.habits)
    study = study_with(mutable=problem.habits, learner="auto")
    trainer, new = Trainer(cohort, study), tidy_frame(problem.new.drop(columns="site"), None)
    full, auto = (trainer.choose_for(problem.habits, protection) for protection in ("full", "auto"))
    features = frozenset(cohort.nodes) - set(problem.habits)
    unreached = Estimand.conditional("y", features - set(problem.moved)) if problem.moved else None
    models = {
        "all": Choice(Estimand.conditional("y", frozenset(cohort.nodes))),
        "drop": Choice(Estimand.conditional("y", features)),
        "unreached": Choice(unreached or line_up(trainer, [STABLE_CONDITIONAL])[STABLE_CONDITIONAL].estimand),
        "full": full,
        "auto": auto,
    }
    skills = {
        name: skill_within_sites(problem.new, build_model(trainer, choice).predict(new))
        for name, choice in models.items()
    }
    return skills | {"rows": len(new), "protection": auto.protection.level, "assurance": full.assurance.level}


def real_habits(data: Path, workers: Workers) -> Iterator[str]:
    yield "## Real habits, with nothing planted"
    yield (
        "The learner is `auto`, and no knowledge is given. Figures are the mean AUROC at sites left out, in up to "
        f"{_MOST_FOLDS} folds, weighted by size. The habits are model-labelled, and were named before any fit; "
        "`benchmarks/real_tables.py` lists them. What they reach is ispec's own estimate, and includes any result "
        "whose missingness follows them. Of these tables, those marked * chose the priors. The next three were looked "
        "at while the sites' test was designed, and the last four took part in nothing."
    )
    rows, means = [], []
    for name in (name for name in TABLES if (data / name).is_dir()):
        (frame, habits), folds = real_table(data, name), list(sites_left_out(data, name, _MOST_FOLDS))
        found = pd.DataFrame(workers.map("trial", compare, folds))
        means.append(found[[*_COLUMNS, "protection"]].apply(np.average, weights=found["rows"]))
        size = f"{len(frame):,} × {frame.shape[1] - 2}, {len(habits)} habits"
        rows.append(
            [name + "*" * (name in DESIGN_TABLES), size, *_figures(means[-1]), f"{means[-1]['protection']:.2f}"]
        )
    leads = pd.DataFrame(means)[list(_COLUMNS)].apply(lambda own: own - own["all"], axis=1)
    for label, summary in {"Median lead over all features": leads.median(), "Worst": leads.min()}.items():
        rows.append([label, "", "", *(f"{summary[key]:+z.3f}" for key in list(_COLUMNS)[1:]), ""])
    yield table(["Table", "Size", *_COLUMNS.values(), "`auto`'s protection"], rows)


def _figures(means: pd.Series) -> list[str]:
    return [f"{means[key]:.3f}" for key in _COLUMNS]


def _compare_planted(data: Path, with_counts: bool, seed: int) -> dict[str, Any]:
    return compare(planted(data, seed, with_counts=with_counts)) | {"form": FORMS[seed % len(FORMS)]}


def planted_in_a_wide_table(data: Path, workers: Workers) -> Iterator[str]:
    yield "## A planted treatment in real patients"
    yield (
        f"PhysioNet 2012, as the table above, in {_DRAWS} draws that took no part in choosing the priors. A treatment "
        "follows death with another strength in each of three units, and is reversed in the fourth, where AUROC is "
        "measured. It moves two variables, with all their summaries, in one of five ways. The learner is `auto`, and "
        f"no knowledge is given. A model has *collapsed* if it is more than {COLLAPSE} below the one that drops the "
        "habits and all that the treatment truly moves."
    )
    seeds = range(_FIRST_SEED, _FIRST_SEED + _DRAWS)
    alone, with_counts = (
        pd.DataFrame(workers.map("trial", partial(_compare_planted, data, own), seeds)) for own in (False, True)
    )
    groups = {f"It {form}": alone[alone["form"] == form] for form in FORMS}
    groups |= {"All five": alone, f"All five, with the {len(COUNTS)} test counts named too": with_counts}
    rows = []
    for label, own in groups.items():
        collapsed, is_checked = own["full"] < own["unreached"] - COLLAPSE, own["assurance"] == "checked"
        counts = f"{collapsed.sum()} of {len(own)}", f"{(collapsed & is_checked).sum()} of {is_checked.sum()}"
        rows.append([label, *_figures(own[list(_COLUMNS)].mean()), *counts])
    yield table(["The treatment", *_COLUMNS.values(), "`full` collapsed", "Of those called `checked`"], rows)


def twenty_habits(data: Path) -> Iterator[str]:
    yield "## A fit with twenty habits"
    frame, habits = real_table(data, "physionet2012")
    frame = frame.sample(10_000, random_state=0)
    yield (
        f"`ISpecClassifier('auto')` on {len(frame):,} stays of PhysioNet 2012 with {frame.shape[1] - 2} features, of "
        f"which the {len(habits)} test counts are mutable. The time covers the graph, the stability stage and the fit."
    )
    rows = []
    for protection in ("full", "auto"):
        model = ISpecClassifier("auto", habits, "site", protection=protection)
        rows.append([f"`{protection}`", f"{timed(partial(model.fit, frame.drop(columns='y'), frame['y']))[0]:.1f}"])
    yield table(["Protection", "Seconds"], rows)
