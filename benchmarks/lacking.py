"""Hospitals that record different things: at the new site, and among the training sites."""

import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from scipy import special
from sklearn.linear_model import LogisticRegression

from benchmarks.measuring import table
from benchmarks.real_tables import Problem, sites_left_out
from benchmarks.wards import COLLAPSE, fit_ispec, skill_at
from ispec_tasks import ISpecClassifier, learn_pag, simulate_ward
from ispec_tasks.common import Workers
from ispec_tasks.model.restricting import worth_of_inputs
from ispec_tasks.stability import rank_threats
from tests.support.tables import cohort_of
from tests.support.wards import Baselines, skill_within_sites, with_columns_lacking

_TABLES, _FOLDS, _N_GONE = ("physionet2012", "smac_malaria"), 4, 3
_N_WARDS, _FIRST_SEED = 50, 30_000  # the method was designed on seeds under 100


def _fit(problem: Problem, rows: pd.DataFrame) -> ISpecClassifier:
    model = ISpecClassifier("auto", mutable=problem.habits, site="site", protection="auto")
    return model.fit(rows.drop(columns="y"), rows["y"])


def _strongest(model: ISpecClassifier, problem: Problem) -> list[str]:
    """The columns of the strongest variables. In PhysioNet 2012 a variable has several summaries."""
    variables: dict[str, list[str]] = {}
    for name in (name for name in worth_of_inputs(model.model_) if name not in problem.habits):
        is_summary = name.endswith(("_min", "_max", "_mean", "_last", "_trend"))
        variables.setdefault(name.rpartition("_")[0] if is_summary else name, []).append(name)
    ranked = sorted(variables.values(), key=model.model_.predictor.projection.cost_of_losing, reverse=True)
    return [name for columns in ranked[:_N_GONE] for name in columns]


def _at_a_site_without(data: Path, job: tuple[str, int]) -> dict[str, float]:
    warnings.simplefilter("ignore")
    problem = list(sites_left_out(data, job[0], _FOLDS))[job[1]]
    is_home = np.arange(len(problem.training)) % 5 == 0
    training, home, new = problem.training[~is_home], problem.training[is_home], problem.new
    model = _fit(problem, training)
    gone = _strongest(model, problem)
    restricted, emptied = model.without(gone), new.assign(**dict.fromkeys(gone, np.nan))
    filling = replace(model.model_, predictor=replace(model.model_.predictor, projection=None))
    both = pd.get_dummies(pd.concat([training, emptied]).drop(columns=["y", "site"]), dtype=float).to_numpy()
    boosting = LGBMClassifier(n_jobs=1, verbose=-1).fit(both[: len(training)], training["y"])
    predictions = {
        "Nothing gone": model.model_.predict(new),
        "Filled with the mean": filling.predict(emptied),
        "LightGBM, with its own gaps": boosting.predict_proba(both[len(training) :])[:, 1],
        "**Restricted**": restricted.model_.predict(new.drop(columns=gone)),
        "Empty columns": model.model_.predict(emptied),
        "Trained again": _fit(problem, training.drop(columns=gone)).model_.predict(new),
    }
    log_odds = special.logit(restricted.model_.predict(home))[:, None]
    return {label: skill_within_sites(new, own) for label, own in predictions.items()} | {
        "Expected cost": restricted.model_.record.restriction.cost,
        "Calibration slope": LogisticRegression(C=1e6).fit(log_odds, home["y"]).coef_.item(),
        "rows": len(new),
    }


def _false_findings(rows: pd.DataFrame, innocent: list[str], habits: list[str]) -> tuple[int, int]:
    edges = learn_pag(rows, site="site").marks["site"]
    proposed = [own.variable for own in rank_threats(cohort_of(rows, "y", "site")) if own.is_likely_habit]
    return len(set(edges) & set(innocent)), len(set(proposed) - set(habits))


def in_a_ward(seed: int) -> dict[str, float]:
    ward = simulate_ward(seed)
    lacking, baselines, site = (
        replace(ward, training=with_columns_lacking(ward, seed)),
        Baselines(ward),
        ward.reversed_site,
    )
    model, emptied = fit_ispec(ward), site.assign(habit=np.nan)
    filling = replace(model.model_, predictor=replace(model.model_.predictor, projection=None))
    findings = [_false_findings(own.training, [*ward.descendants, "y"], ward.habits) for own in (ward, lacking)]
    return {
        "unmoved": baselines.without_habits(),
        "truth": baselines.formula(),
        "complete": skill_at(site, model),
        "empty habit": skill_at(emptied, model),
        "filled habit": skill_within_sites(site, filling.predict(emptied)),
        "lacking": skill_at(site, fit_ispec(lacking)),
        "edges": findings[0][0],
        "habits": findings[0][1],
        "edges if lacking": findings[1][0],
        "habits if lacking": findings[1][1],
    }


def _size_of_a_wide_model() -> float:
    """Of the projection, in megabytes. Its entry in model.json is counted too."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(np.exp(rng.normal(size=(10_000, 150)) + rng.normal(size=(10_000, 1)))).add_prefix("lab")
    outcome = np.log(rows).mean(axis=1) + rng.logistic(size=len(rows)) > 1
    rows = rows.assign(lab0=rows["lab0"] + outcome, lab1=rows["lab1"] + rows["lab0"])
    with warnings.catch_warnings(action="ignore"):
        model = ISpecClassifier(mutable=["lab0"], protection=0.9).fit(rows, outcome)
    sizes = []
    for projection in (model.model_.predictor.projection, None):
        model.model_ = replace(model.model_, predictor=replace(model.model_.predictor, projection=projection))
        with tempfile.TemporaryDirectory() as folder:
            model.save(folder)
            sizes.append(sum(path.stat().st_size for path in Path(folder).iterdir()))
    return (sizes[0] - sizes[1]) / 1e6


def lacking_variables(data: Path, workers: Workers) -> Iterator[str]:
    yield "## Hospitals that record different things"
    yield (
        f"The {_N_GONE} strongest variables are gone at the site that is left out. The learner and the protection are "
        f"`auto`. Figures are the mean AUROC over {_FOLDS} folds of sites, weighted by size. The slope is the "
        "restricted model's, on a fifth of the training sites' patients who were held out."
    )
    rows, labels = [], []
    for name in _TABLES:
        found = pd.DataFrame(
            workers.map("trial", partial(_at_a_site_without, data), [(name, fold) for fold in range(_FOLDS)])
        )
        weights, slopes = found.pop("rows"), found.pop("Calibration slope")
        means, labels = found.apply(np.average, weights=weights), list(found)
        rows.append([name, *(f"{mean:.3f}" for mean in means), f"{slopes.min():.2f} to {slopes.max():.2f}"])
    yield table(["Table", *labels, "Calibration slope"], rows)

    trials = pd.DataFrame(workers.map("trial", in_a_ward, range(_FIRST_SEED, _FIRST_SEED + _N_WARDS)))
    means, sums = trials.mean(), trials.sum()
    yield (
        f"In {_N_WARDS} wards with the habit empty at the reversed site, the model has {means['empty habit']:.3f}. The "
        f"regression on the unmoved columns has {means['unmoved']:.3f}, and filling the habit with its mean "
        f"{means['filled habit']:.3f}. The model is over {COLLAPSE} behind that regression in "
        f"{(trials['empty habit'] < trials['unmoved'] - COLLAPSE).sum()}."
    )
    yield (
        "In the same wards, three training sites each lack another column, one of them moved by the habit. The true "
        f"formula on complete data has {means['truth']:.3f}. A false site edge is one to the outcome or to a column "
        "that the habit moves."
    )
    yield table(
        ["Training data", "AUROC at the reversed site", "False site edges", "False habits"],
        [
            [label, f"{means[key]:.3f}", f"{sums['edges' + suffix]:.0f}", f"{sums['habits' + suffix]:.0f}"]
            for label, key, suffix in (("Complete", "complete", ""), ("Lacking", "lacking", " if lacking"))
        ],
    )
    yield f"What makes this possible adds {_size_of_a_wide_model():.1f} MB to the folder of a model with 150 inputs."
