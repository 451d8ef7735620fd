"""Reversed habits, in simulated wards, on real patients and in a real device: what a new site gets from each method.

The true formula and the baselines are fitted with scikit-learn, and share no code with ispec's own fitting.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.anchor import anchor_predictions
from benchmarks.measuring import table, timed
from benchmarks.real_tables import KNOBS, SENSORS, TUNNEL_UNMOVED, read_tunnel
from ispec_tasks import ISpecClassifier, ISpecRegressor, NoStableDistribution
from ispec_tasks.common import Workers
from ispec_tasks.simulation.wards import Ward, simulate_ward
from ispec_tasks.stability import rank_threats
from tests.support.tables import cohort_of
from tests.support.wards import Baselines, is_binary, skill_of

COLLAPSE = 0.03
_FIRST_SEED = 10_000  # the method was designed on seeds under 100


@dataclass(frozen=True)
class Setting:
    label: str
    n_wards: int
    ward: dict[str, Any] = field(default_factory=dict)
    is_discovered: bool = False  # whether `discover` is tried too


_TWO_HABITS = {"roles": ["follows_outcome"] * 2}
SETTINGS = (
    Setting("One habit that follows the outcome", 200, is_discovered=True),
    Setting("Two habits", 60, _TWO_HABITS),
    Setting("Two sites", 60, {"n_sites": 2}),
    Setting("300 rows a site", 60, {"rows_per_site": 300}),
    Setting("A continuous outcome (R²)", 60, {"binary_outcome": False}),
    Setting("Those four at once (R²)", 60, _TWO_HABITS | {"n_sites": 2, "rows_per_site": 300, "binary_outcome": False}),
    Setting("30 sites of 200 rows", 30, {"n_sites": 30, "rows_per_site": 200}),
    Setting("The habit follows severity", 30, {"roles": ["follows_severity"]}),
    Setting("The habit causes the outcome", 30, {"roles": ["causes_outcome"]}, is_discovered=True),
    Setting("It follows severity and causes the outcome", 60, {"roles": ["treats_severity"]}),
    Setting("The training sites share the habit", 60, {"shared_habits": True}),
)


def fit_ispec(ward: Ward, **settings: Any) -> ISpecClassifier | ISpecRegressor | None:
    kind = ISpecClassifier if is_binary(ward) else ISpecRegressor
    try:
        with warnings.catch_warnings(action="ignore"):
            return kind(mutable=ward.habits, site="site", **settings).fit(
                ward.training.drop(columns="y"), ward.training["y"]
            )
    except NoStableDistribution:
        return None


def skill_at(site: pd.DataFrame, model: ISpecClassifier | ISpecRegressor | None) -> float:
    return np.nan if model is None else skill_of(site, model.model_.predict(site.drop(columns="site")))


def compare(ward: Ward, **settings: Any) -> dict[str, Any]:
    seconds, model = timed(partial(fit_ispec, ward, **settings))
    baselines, site = Baselines(ward), ward.reversed_site
    return {
        "all": baselines.all_features(),
        "drop": baselines.dropping_habits(),
        "anchor": skill_of(site, anchor_predictions(cohort_of(ward.training, "y", "site"), site, gamma=4)),
        "unmoved": baselines.without_habits(),
        "paper": skill_at(site, fit_ispec(ward, procedure="paper", budget=64)),
        "ispec": skill_at(site, model),
        "truth": baselines.best_known(),
        "assurance": model and model.assurance_,
        "inexact": bool(model and model.model_.record.assurance.no_exact_model),
        "seconds": seconds,
    }


def _compare_simulated(setting: Setting, seed: int) -> dict[str, Any]:
    ward = simulate_ward(seed, **setting.ward)
    if not setting.is_discovered:
        return compare(ward)
    proposed = [t.variable for t in rank_threats(cohort_of(ward.training, "y", "site")) if t.is_likely_habit]
    is_found = bool(proposed) and proposed[0] in ward.habits and len(set(proposed) - set(ward.habits)) <= 1
    return compare(ward) | {"found": is_found, "proposed": bool(proposed)}


_MEANS = {
    "all": "All features",
    "drop": "Drop the habit",
    "anchor": "Anchor boosting",
    "unmoved": "Drop all that it reaches",
    "paper": "Paper's procedure",
    "ispec": "**ispec**",
    "truth": "True formula",
}


def _means(label: str, trials: pd.DataFrame) -> list[str]:
    return [label, *(f"{trials[key].mean():.3f}" for key in _MEANS)]


def _counts(label: str, trials: pd.DataFrame) -> list[object]:
    def collapses(key: str) -> pd.Series:
        return trials[key] < trials["unmoved"] - COLLAPSE

    levels = trials["assurance"].value_counts()
    is_claimed = trials["assurance"].isin(["checked", "knowledge"])
    return [
        label,
        len(trials),
        f"{collapses('paper').sum()} / {trials['paper'].isna().sum()}",
        f"{collapses('ispec').sum()} / {trials['ispec'].isna().sum()}",
        (collapses("ispec") & is_claimed).sum(),
        ", ".join(f"{count} {level}" for level, count in levels.items()),
    ]


def _tables(results: dict[str, pd.DataFrame]) -> Iterator[str]:
    yield table(["", *_MEANS.values()], (_means(label, trials) for label, trials in results.items()))
    header = [
        "",
        "Trials",
        "Paper: collapsed / refused",
        "ispec: collapsed / refused",
        "Of those, claimed",
        "Assurance",
    ]
    yield table(header, (_counts(label, trials) for label, trials in results.items()))


def simulated_wards(workers: Workers, settings: Sequence[Setting] = SETTINGS) -> Iterator[str]:
    yield "## Reversed habits in simulated wards"
    yield (
        "Each ward is a draw of `simulate_ward`, on a seed that took no part in designing the method: four training "
        "sites of about 3,000 rows, unless stated. Figures are the mean AUROC at a further site where the habits are "
        "reversed, with default settings and no knowledge. A model has *collapsed* if it is more than "
        f"{COLLAPSE} below the one that drops the habit and all that it reaches. It is *claimed* if its assurance is "
        "`checked` or `knowledge`. Where no formula is exact, the better of it and all features stands in. Anchor "
        "boosting has γ = 4, and the paper's procedure a budget of 64 sets; its mean leaves out its refusals."
    )
    results = {}
    for number, setting in enumerate(settings):
        seeds = range(_FIRST_SEED + 1_000 * number, _FIRST_SEED + 1_000 * number + setting.n_wards)
        results[setting.label] = pd.DataFrame(workers.map("trial", partial(_compare_simulated, setting), seeds))
    yield from _tables(results)
    first, causing, treating = (results[SETTINGS[i].label] for i in (0, 8, 9))
    yield (
        f"`ispec discover` proposed the habit first, with at most one bystander, in {first['found'].sum()} of the "
        f"first {len(first)} wards. Where the habit only causes the outcome, it proposed anything in "
        f"{causing['proposed'].sum()} of {len(causing)}. The report said that no model is exactly stable in "
        f"{treating['inexact'].sum()} of the {len(treating)} wards where none is, and in "
        f"{sum(trials['inexact'].sum() for trials in results.values()) - treating['inexact'].sum()} of the others. "
        f"A fit of the first wards (12,000 rows, 10 or 11 features) took {first['seconds'].median():.1f} s at the "
        f"median and {first['seconds'].max():.1f} s at worst, on one core with the other busy."
    )


def _with_auto(job: tuple[Setting, int]) -> dict[str, Any]:
    ward = simulate_ward(job[1], **job[0].ward)
    model, baselines = fit_ispec(ward, estimator="auto"), Baselines(ward)
    return {
        "ispec": skill_at(ward.reversed_site, model),
        "unmoved": baselines.without_habits(),
        "truth": baselines.formula(),
    }


def wards_with_auto(workers: Workers) -> Iterator[str]:
    yield "## Simulated wards with the automatic learner"
    yield "The first wards above, with `auto`. The true formula is still fitted by plain regression."
    trials = pd.DataFrame(workers.map("trial", _with_auto, [(SETTINGS[0], _FIRST_SEED + i) for i in range(50)]))
    faults = f"{(trials['ispec'] < trials['unmoved'] - COLLAPSE).sum()} / {trials['ispec'].isna().sum()}"
    row = [SETTINGS[0].label, len(trials), *(f"{trials[key].mean():.3f}" for key in ("ispec", "truth")), faults]
    yield table(["", "Trials", "**ispec**", "True formula", "Collapsed / refused"], [row])


def light_tunnel(data: Path) -> Iterator[str]:
    yield "## The light tunnel"
    yield (
        "A real device, a Causal Chamber (Gamella, Peters and Bühlmann), with data by Kühne, Schur and Peters. Two "
        "knobs are set from the outcome and move two sensors. It took part in choosing the priors. "
        "AUROC in the worst of five test environments, after training on six others. No knowledge is given."
    )
    training, test = read_tunnel(data)
    rows = []
    for label, habits, reached in (("The two knobs", KNOBS, SENSORS), ("The two sensors, with no knobs", SENSORS, ())):
        columns = [*TUNNEL_UNMOVED, *reached, *habits, "y", "site"]
        roles, affects = dict.fromkeys(habits, "follows_outcome"), dict.fromkeys(habits, reached)
        wards = [
            Ward(training[columns], site[columns], roles, affects, TUNNEL_UNMOVED, reached, is_confounded=False)
            for _, site in test.groupby("site")
        ]
        model, paper = fit_ispec(wards[0]), fit_ispec(wards[0], procedure="paper")
        anchored = pd.Series(anchor_predictions(cohort_of(training[columns], "y", "site"), test[columns], gamma=4))
        figures = [
            [Baselines(ward).all_features() for ward in wards],
            [Baselines(ward).dropping_habits() for ward in wards],
            [skill_of(ward.reversed_site, anchored[ward.reversed_site.index]) for ward in wards],
            *([skill_at(ward.reversed_site, fitted) for ward in wards] for fitted in (paper, model)),
        ]
        worst = ["refused" if np.isnan(own).all() else f"{min(own):.3f}" for own in figures]
        rows.append([label, *worst, model.assurance_])
    yield table(["Mutable", *(_MEANS[key] for key in ("all", "drop", "anchor", "paper", "ispec")), "Assurance"], rows)
