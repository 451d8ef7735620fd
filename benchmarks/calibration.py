"""Whether risks are right at the sites that trained a model, and whether its range holds the sites that did not."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import table
from benchmarks.new_site import ordinary_model
from benchmarks.real_tables import real_table
from ispec_tasks.common import Workers
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation import UNSTABLE, line_up
from ispec_tasks.evaluation.folds import predict_unseen
from ispec_tasks.model import NewSite, SiteLevels, expect_from_sites_left_out
from ispec_tasks.stability import Trainer
from ispec_tasks.stats import BINARY, Floats, Mask, log_odds
from tests.support.steps import study_with
from tests.support.tables import cohort_of

_SEED, _SPLITS, _FOLDS = 1_000, 10, 7
_LEAST_OUTCOMES = 25  # with fewer, a site's own figure is mostly noise
_AT_HOME = ("mexico_covid", "smac_malaria", "gusto")
_AWAY = {
    "logistic": (*_AT_HOME, "chop_covid", "orchestra_icu", "severe_malaria_trials", "nhanes_ascvd", "diabetes130"),
    "auto": _AT_HOME,
}


def _cohort(data: Path, name: str) -> Cohort:
    return cohort_of(real_table(data, name)[0], "y", "site")


def _large_sites(cohort: Cohort, among: Mask) -> list[Mask]:
    sites = (among & (cohort.site_codes == code) for code in range(len(cohort.site_names)))
    return [rows for rows in sites if cohort.outcomes[rows].sum() >= _LEAST_OUTCOMES]


def _at_home(data: Path, name: str) -> list[object]:
    cohort, found = _cohort(data, name), []
    for split in range(_SPLITS):
        # Not stratified: halves with equal numbers of events would flatter any level.
        is_test = np.random.default_rng([_SEED, split]).random(cohort.n_rows) < 0.5
        model = ordinary_model(cohort.take(~is_test), "auto")
        plain, risks = replace(model, levels=SiteLevels()).predict(cohort.frame), model.predict(cohort.frame)

        def intercept(values: Floats, rows: Mask) -> float:
            return BINARY.level(cohort.outcomes[rows], log_odds(values[rows]))

        for rows in _large_sites(cohort, is_test):
            trained = ~is_test & (cohort.site_codes == cohort.site_codes[rows][0])
            without, noise = intercept(plain, rows), (risks[rows] @ (1 - risks[rows])) ** -0.5
            found.append([without, without - intercept(plain, trained), intercept(risks, rows), noise])
    squares = np.mean(np.square(found), axis=0)
    return [name, len(found), *(f"{value:.3f}" for value in np.sqrt([*squares, max(squares[2] - squares[3], 0)]))]


def _away(data: Path, case: tuple[str, str]) -> pd.DataFrame:
    """Each site's O/E when it is left out, with the ranges that a run and a fit of the other sites would give."""
    learner, name = case
    cohort, study = _cohort(data, name), study_with([], learner=learner)
    folds = [split.test for split in cohort.groups.site_folds(_FOLDS)]

    @cache
    def without(numbers: frozenset[int]) -> tuple[Floats, NewSite | None]:
        is_test = np.any([folds[number] for number in numbers], axis=0)
        trainer, risks = Trainer(cohort.take(~is_test), study), np.full(cohort.n_rows, np.nan)
        lineup = line_up(trainer, [UNSTABLE])
        risks[is_test] = predict_unseen(lineup, trainer, cohort.take(is_test)).by_model[UNSTABLE]
        return risks, trainer.site_levels(lineup[UNSTABLE])[1]

    found = []
    for outer, is_new in enumerate(folds):
        inner = np.full(cohort.n_rows, np.nan)
        for number in set(range(len(folds))) - {outer}:
            inner[folds[number]] = without(frozenset({outer, number}))[0][folds[number]]
        risks, of_fit = without(frozenset({outer}))
        of_run = expect_from_sites_left_out(cohort, inner)
        for rows in _large_sites(cohort, is_new) if of_run and of_fit else ():
            found.append([cohort.outcomes[rows].sum() / risks[rows].sum(), *of_run.expected, *of_fit.expected])
    return pd.DataFrame(found, columns=["ratio", "low", "high", "low of fit", "high of fit"])


def _coverage(sites: pd.DataFrame) -> list[object]:
    ratios = sites["ratio"]
    bounds = [(sites["low"], sites["high"]), (sites["low of fit"], sites["high of fit"]), (0.8, 1.25)]
    held = [f"{(is_held := ratios.between(*pair)).sum()} ({is_held.mean():.0%})" for pair in bounds]
    usual = f"{sites['low'].median():.2f} to {sites['high'].median():.2f}"
    return [len(sites), f"{ratios.min():.2f} to {ratios.max():.2f}", usual, *held]


def calibration_by_site(data: Path, workers: Workers) -> Iterator[str]:
    yield "## Calibration at each site"
    yield (
        f"The models have all features, and a site counts if it has {_LEAST_OUTCOMES} outcomes to test on. First, a "
        f"random half of the patients train `auto` and the others test it, {_SPLITS} times over. The figures are "
        "the root mean square of the sites' calibration intercepts. *Chance* is what a perfect model would show in so "
        "few test patients, and the last column is ispec's figure with that taken out."
    )
    header = ["Table", "Sites tested", "No levels", "Each site's own intercept", "**ispec**", "Chance", "Beyond it"]
    yield table(header, workers.map("table", partial(_at_home, data), _AT_HOME))
    yield (
        f"Then the sites are left out in up to {_FOLDS} folds. The other sites alone give the 90% range, by leaving "
        "out each of their own folds as `run` does, or with no folds as an estimator's `fit` does. A site's O/E is "
        "the measured one, so it also varies by chance, which the range leaves out."
    )
    cases = [(learner, name) for learner, names in _AWAY.items() for name in names]
    found, rows = dict(zip(cases, workers.map("table", partial(_away, data), cases), strict=True)), []
    for learner, names in _AWAY.items():
        rows += [[learner, name, *_coverage(found[learner, name])] for name in names]
        rows.append([learner, "**All**", *_coverage(pd.concat(found[learner, name] for name in names))])
    held = ["**In the range of `run`**", "In that of `fit`", "Within 0.8 to 1.25"]
    yield table(["Learner", "Table", "Sites", "Their O/E", "The median range", *held], rows)
