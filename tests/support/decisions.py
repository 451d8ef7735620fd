"""Worlds in which the right answer to each decision is known. The tests draw a few, and benchmarks/ many.

Each trial returns what happened, by name: True or False, or None where no claim or interval was offered.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize
from scipy.special import expit, logit
from sklearn.metrics import average_precision_score

from ispec_tasks import Estimand, InputError, independence_test
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation import (
    ALL,
    EXTERNAL,
    HELD_OUT_SITE,
    MEAN,
    WORST,
    Standing,
    calibration_differs,
    compare_with_ordinary,
    judge_fit,
)
from ispec_tasks.evaluation.changes import grown_shifts
from ispec_tasks.evaluation.gate import compare_predictions
from ispec_tasks.evaluation.guarantee import outcome_mechanism_differs
from ispec_tasks.evaluation.measurement import Predictions, measure
from ispec_tasks.evaluation.recalibration import fit_line
from ispec_tasks.graph.discovery import cohort_shifts
from ispec_tasks.model import TrainingSummary
from ispec_tasks.stability import Choice, learn_graph
from ispec_tasks.stats import Answer, all_of, fit_logistic
from ispec_tasks.study import GateSettings
from tests.support.steps import fit_model, study_with

SIGNAL = 1.3  # the spread of the true log-odds, for an AUROC near 0.8
THRESHOLD = 0.1


@dataclass(frozen=True)
class Cell:
    sites: int
    rows: int  # at each site
    rate: float
    stays: int = 1  # of each patient; they are copies, which is the hardest case

    def __str__(self):
        return f"{self.sites} × {self.rows:,}, {self.rate:.0%}{f', {self.stays} stays' if self.stays > 1 else ''}"

    @property
    def site_of_patient(self):
        return np.repeat(np.arange(self.sites), self.rows // self.stays)

    def cohort(self, died, **columns):
        """From values for each patient."""
        sites = pd.Categorical.from_codes(self.site_of_patient, [f"S{site:02d}" for site in range(self.sites)])
        frame = pd.DataFrame({"site": sites, "died": died.astype(float), **columns})
        patients = np.repeat(np.arange(len(frame)), self.stays)
        return Cohort(frame.iloc[patients].reset_index(drop=True), "died", "site", True, patients)

    def draw(self, rng):
        """Each patient's true log-odds, and outcome."""
        truth = rng.normal(intercept_for(self.rate), SIGNAL, len(self.site_of_patient))
        return truth, rng.logistic(size=len(truth)) < truth

    def metrics(self, protocol, died, **log_odds):
        by_model = {model: np.repeat(expit(values), self.stays) for model, values in log_odds.items()}
        return measure(Predictions(self.cohort(died), by_model), protocol, THRESHOLD)


@cache
def intercept_for(rate):
    spread = np.random.default_rng(0).normal(0, SIGNAL, 200_000)
    return optimize.brentq(lambda intercept: expit(intercept + spread).mean() - rate, -10, 10)


def share_in_order(died, scores):
    """The AUROC of scores that have no ties."""
    return np.searchsorted(np.sort(scores[~died]), np.sort(scores[died])).mean() / (~died).sum()


@cache
def truths(rate):
    """Of the model that knows the true log-odds, on two million patients."""
    truth, died = Cell(1, 2_000_000, rate).draw(np.random.default_rng(1))
    risk = expit(truth)
    return {
        "auroc": share_in_order(died, truth),
        "average_precision": average_precision_score(died, truth),
        "brier": np.mean(risk * (1 - risk)),
        "log_loss": -np.mean(risk * np.log(risk) + (1 - risk) * np.log(1 - risk)),
        "calibration_slope": 1,
        "calibration_intercept": 0,
        "observed_over_expected": 1,
        "net_benefit": np.mean((risk >= THRESHOLD) * (risk - (1 - risk) * THRESHOLD / (1 - THRESHOLD))),
    }


@cache
def noise_that_costs(loss, rate):
    """The spread of the noise in the log-odds that lowers the AUROC by this much."""
    rng = np.random.default_rng(2)
    truth, died = Cell(1, 300_000, rate).draw(rng)
    noise, best = rng.normal(size=len(truth)), share_in_order(died, truth)
    return optimize.brentq(lambda size: best - share_in_order(died, truth + size * noise) - loss, 0, 9, xtol=0.005)


def spoilt(cell, truth, loss, rng, *, one_site=False):
    noise = rng.normal(0, noise_that_costs(loss, cell.rate), len(truth))
    return truth + noise * (cell.site_of_patient == rng.integers(cell.sites) if one_site else 1)


def misses(row, truth):
    return not row.lower <= truth <= row.upper if row.has_interval else None


def intervals(cell, rng):
    """And the alarms that a right model must not raise."""
    truth, died = cell.draw(rng)
    metrics, known = cell.metrics(EXTERNAL, died, ispec=truth), truths(cell.rate)
    found = {f"pooled {name}": misses(metrics.get(EXTERNAL, "ispec", ALL, name), known[name]) for name in known}
    for label, site in (("one site's", "S00"), ("mean", MEAN), ("worst site's", WORST)):
        found[f"{label} auroc"] = misses(metrics.get(EXTERNAL, "ispec", site, "auroc"), known["auroc"])
    found["mean log_loss"] = misses(metrics.get(EXTERNAL, "ispec", MEAN, "log_loss"), known["log_loss"])
    fit, spread = judge_fit(metrics), metrics.get(EXTERNAL, "ispec", ALL, "auroc_heterogeneity_p_value")
    return found | {
        "AUROC differs between sites": spread.value < 0.05,
        "calibration differs between sites": calibration_differs(metrics, EXTERNAL) is Answer.PASS,
        "the level is off": fit.level is Answer.FAIL,
        "the slope is off": fit.slope is Answer.FAIL,
        "it is reversed": fit.ranks is Answer.FAIL or bool(fit.reversed_at),
    }


def alarms_that_are_due(cell, rng):
    truth, died = cell.draw(rng)
    opposed = cell.metrics(EXTERNAL, died, ispec=truth + np.where(cell.site_of_patient % 2, 0.5, -0.5))
    reversed_fit = judge_fit(cell.metrics(EXTERNAL, died, ispec=-truth))
    return {
        "levels off by ±0.5 are found": Answer.PASS is calibration_differs(opposed, EXTERNAL)
        or judge_fit(opposed).level is Answer.FAIL,
        "a reversed model is found": reversed_fit.ranks is Answer.FAIL,
    }


def verdicts(cell, rng):
    truth, died = cell.draw(rng)

    def compare(stable, ordinary):
        metrics = cell.metrics(HELD_OUT_SITE, died, ispec=stable, unstable=ordinary)
        return metrics, compare_with_ordinary(metrics, "auroc")

    metrics, equal = compare(spoilt(cell, truth, 0.02, rng), spoilt(cell, truth, 0.02, rng))
    _, one_loses = compare(spoilt(cell, truth, 0.06, rng, one_site=True), truth)
    _, better = compare(truth, spoilt(cell, truth, 0.05, rng))
    if equal is None:
        return {}
    return {
        "mean difference": misses(metrics.get(HELD_OUT_SITE, "ispec", MEAN, "auroc_difference"), 0),
        "an equal model is better or worse on average": equal.on_average in (Standing.BETTER, Standing.WORSE),
        "an equal model is better or worse at a site": bool(equal.gains_at or equal.loses_at),
        "about as well, though a site loses 0.06": one_loses.on_average is Standing.EQUAL and not one_loses.may_lose_at,
        "a gain of 0.05 is found here": better.on_average is Standing.BETTER,
        "a gain of 0.05 is claimed for new hospitals": better.at_new_sites is Standing.BETTER,
    }


def hospitals_of_one_population(cell, rng):
    """Each has a habit of its own, which says nothing on average. Both models are really fitted without each site."""
    truth, died = cell.draw(rng)
    sites = cell.site_of_patient
    habit = rng.normal(0, 0.8, cell.sites)[sites] * (died - cell.rate) + rng.normal(size=len(died))
    design, folds = np.column_stack([np.ones(len(died)), truth, habit]), sites % 8
    log_odds = {"ispec": np.empty(len(died)), "unstable": np.empty(len(died))}
    for fold in np.unique(folds):
        for values, columns in zip(log_odds.values(), (design[:, :2], design), strict=True):
            fit = fit_logistic(columns[folds != fold], died[folds != fold].astype(int), ridge=0.01)
            values[folds == fold] = columns[folds == fold] @ fit.coefficients[:, 0]
    found = compare_with_ordinary(cell.metrics(HELD_OUT_SITE, died, **log_odds), "auroc")
    return {"stability pays at new hospitals, where it does not": found and found.at_new_sites is Standing.BETTER}


def gate(cell, rng):
    """The cell is the whole study, of which a fifth is held out. The equal challenger has a tenth more rows."""
    held_out = replace(cell, rows=max(cell.rows // 5, cell.stays))
    n_features, n_training = 8, cell.sites * cell.rows * 4 // (5 * cell.stays)
    slopes = np.r_[intercept_for(cell.rate), np.full(n_features, SIGNAL / np.sqrt(n_features))]

    def patients(count):
        design = np.column_stack([np.ones(count), rng.normal(size=(count, n_features))])
        return design, rng.logistic(size=count) < design @ slopes

    (training, outcomes), (design, died) = patients(n_training), patients(len(held_out.site_of_patient))
    old, new = (
        design @ fit_logistic(training[:count], outcomes[:count].astype(int), ridge=1.0).coefficients[:, 0]
        for count in (n_training * 10 // 11, n_training)
    )

    def passes(challenger):
        risks = (np.repeat(expit(values), cell.stays) for values in (challenger, old))
        checks = compare_predictions(held_out.cohort(died), *risks, GateSettings(), "the champion")
        return all_of(check.answer for check in checks) is Answer.PASS

    return {
        "an equal challenger passes": passes(new),
        "one that is 0.05 worse everywhere passes": passes(spoilt(held_out, old, 0.05, rng)),
        "one that is 0.05 worse at one site passes": passes(spoilt(held_out, old, 0.05, rng, one_site=True)),
    }


def recalibration(cell, rng):
    truth, died = cell.draw(rng)

    def line(outcomes, log_odds):
        try:
            return fit_line(cell.cohort(outcomes), np.repeat(expit(log_odds), cell.stays), slope=False)
        except InputError:
            return None

    right, too_low = line(died, truth), line(died, truth - 1)
    return {
        "recalibration's level": right and not right.measured_level[1] <= 0 <= right.measured_level[2],
        "a right model is moved by over 0.4": right is not None and abs(right.intercept) > 0.4,
        "a reversed outcome is accepted": line(~died, truth) is not None,
        "an error of 1 is at least halved": too_low is not None and abs(too_low.intercept - 1) < 0.5,
    }


def ward(cell, rng, *, outcome_shift=0.0, age_shift=0.0):
    """Case mix and a habit differ between the sites. The outcome's mechanism does not, unless it is shifted."""
    side = np.where(cell.site_of_patient % 2, 0.5, -0.5)
    count = len(side)
    age, lactate = rng.normal(0.6 * side), rng.lognormal(0.3 * side, 0.5)
    admission = pd.Categorical.from_codes(rng.choice(3, count, p=[0.6, 0.3, 0.1]), ["a", "b", "c"])
    risk = logit(cell.rate) - 0.9 + 0.7 * age + 0.5 * lactate + 0.6 * (admission == "b") + outcome_shift * side
    died = rng.logistic(size=count) < risk
    return cell.cohort(
        died,
        age=age,
        lactate=lactate,
        admission=admission,
        habit=(rng.logistic(size=count) < 3 * side * (died - 0.5)).astype(float),
        frailty=np.where(rng.random(count) < 0.1, np.nan, age + rng.normal(age_shift * side)),
        flag=(rng.random(count) < 0.05).astype(float),
    )


def shifts(cell, rng):
    study = study_with(mutable=("habit",))

    def train(cohort):
        pag = learn_graph(cohort, study).pag
        found = cohort_shifts(cohort, pag)
        model = fit_model(cohort, pag, Estimand.conditional("died", frozenset(["age"])), study)
        effects, bounds = {s.variable: s.effect for s in found}, {s.variable: s.bounds for s in found}
        return model.with_record(shifts=effects, shift_bounds=bounds)

    def outcome_differs(cohort, model):
        return outcome_mechanism_differs(cohort, model.pag, Choice(None, frozenset(["habit"]))) is Answer.PASS

    first, second, moved = ward(cell, rng), ward(cell, rng), ward(cell, rng, outcome_shift=1.0, age_shift=0.8)
    if min(np.ptp(cohort.outcomes) for cohort in (first, second, moved)) == 0:
        return {}
    champion, same, changed = map(train, (first, second, moved))
    return {
        "the outcome's mechanism differs": outcome_differs(first, champion),
        "a shift is new or has grown": any(name != "habit" for name, *_ in grown_shifts(champion, same, second)),
        "a false site edge": "flag" in champion.pag.marks["site"],
        "other patients are taken for training rows": champion.record.training.overlaps(second, ["age"]),
        "an outcome shifted by 1 in log-odds is found": outcome_differs(moved, changed),
        "a new shift of 0.8 is found": any(name == "frailty" for name, *_ in grown_shifts(champion, changed, moved)),
        "half of the training rows are recognised": TrainingSummary.of(first, ["age"]).overlaps(
            first.take(first.patients % 2 == 0), ["age"]
        ),
    }


def _rare_flags(rng, link):
    cause = rng.normal(size=6_000)
    x = rng.logistic(size=len(cause)) < -5 + 2 * cause
    y = rng.logistic(size=len(cause)) < -5 + 2 * cause + 5 * link * x
    return pd.DataFrame({"site": np.arange(len(cause)) % 3, "z": cause, "x": x, "y": y})


def _skewed(rng, link):
    cause, first, second = rng.normal(size=(3, 3_000))
    x, y = np.exp(cause + 0.6 * first), np.exp(cause + 0.6 * (second + link * first))
    return pd.DataFrame({"site": np.arange(len(cause)) % 3, "z": cause, "x": x, "y": y})


def _uneven_sites(rng, link):
    site = np.repeat(np.arange(200), 20)
    cause, first, second = rng.normal(size=(3, len(site)))
    spread = rng.lognormal(0, 0.8, 200)[site]
    return pd.DataFrame({"site": site, "z": cause, "x": spread * first, "y": spread * (second + link * first)})


def _growing_noise(rng, link):
    cause = rng.lognormal(0, 0.7, 3_000)
    first, second = rng.normal(size=(2, len(cause)))
    x, y = cause * (1 + first), cause * (1 + second + link * first)
    return pd.DataFrame({"site": np.arange(len(cause)) % 3, "z": cause, "x": x, "y": y})


UNEVEN_NOISE = {
    "Two rare flags with a strong common cause": _rare_flags,
    "Two log-normals with a strong common cause": _skewed,
    "200 small sites of differing spread": _uneven_sites,
    "Noise that grows with a skewed cause": _growing_noise,
}


def pair_is_rejected(world, rng, link=0.0):
    return independence_test(UNEVEN_NOISE[world](rng, link), "site")("x", "y", ["z"]) < 0.01


def tally(trial, cell, n_draws, seed):
    """By name, what happened in each draw."""
    rng = np.random.default_rng([seed, cell.sites, cell.rows])
    return pd.DataFrame([trial(cell, rng) for _ in range(n_draws)], dtype=float)
