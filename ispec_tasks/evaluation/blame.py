"""Which inputs mean something else at a site than the model takes them to mean? It needs only inputs and scores.

The score is split into one contribution for each input, by an additive regression on the inputs. If the model is right
but for its level and slope, the outcome depends on no contribution beyond the score itself. An input that was shuffled,
reversed or enlarged adds to the score what the outcome does not follow. One that was shrunk predicts more than it adds.

Inputs are blamed one at a time, each with the earlier ones corrected, so that none takes the blame for its correlate.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.frames import with_columns
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.local_fit import LocalFit, constant_loss
from ispec_tasks.stats import Answer, Floats, Integers, Mask, rejects

# Every fitted model is a little wrong, so a loss must matter too. These are shares of a constant prediction's loss.
NOTABLE_LOSS = 0.004
_SMALL_LOSS = 0.001  # for an input that is suspected on other grounds
_LARGE_LOSS = 0.012  # for slight underuse, which shrinkage causes too, and beside an input that is already blamed
_USUAL_TRAINING = 1_000  # outcomes; a model is allowed the errors that so many would leave in it
_REVERSED = -0.3  # the share of its contribution that holds
_MOST_CORRECTION = 4.0  # times its contribution; undoing a reversal takes 2
_MOST_INPUTS = 40  # that are looked at closely, which bounds the time on a wide table
_MOST_REFITS = 4  # in each round; the score tests rank the rest
_MOST_BLAMED = 5
_ROWS_FOR_CONTRIBUTIONS = 10_000
_RIDGE = 1e-4  # for each row; a flag's terms are all the same


class Problem(StrEnum):
    FAULT = "faulty data"  # which its values show without the outcomes
    REVERSED = "reversed"
    OVERUSED = "overused"
    UNDERUSED = "underused"


@dataclass(frozen=True)
class BlamedInput:
    name: str
    problem: Problem
    loss: float  # what correcting it would take off the log loss or the mean squared error
    skill_gain: float  # and add to AUROC or R²
    p_value: float


@dataclass(frozen=True, eq=False)
class _Input:
    name: str
    contribution: Floats
    rank: Floats  # as a normal score, which still tells of the outcome where the model could not use the value
    is_faulty: bool
    is_suspected: bool
    shares: tuple[float, float]  # of the risk of a false alarm, for its tests of overuse and of underuse

    @property
    def terms(self) -> list[Floats]:
        return [self.contribution, self.rank]


def blame_inputs(
    site: Group,
    inputs: pd.DataFrame,
    scores: Floats,
    *,
    faulty: Collection[str] = (),
    suspected: Collection[str] = (),
    habits: Collection[str] = (),
    may_neglect: bool = False,
    among: int = 1,
) -> tuple[list[BlamedInput], list[Floats]]:
    """The inputs to blame, and the terms that would correct them. `inputs` and `scores` are of the site's rows.

    A `faulty` input is blamed whatever the outcomes show. A `suspected` one was singled out without them, so its test
    is not one of many. A model underuses its `habits` on purpose, so they are allowed for. If it `may_neglect` columns,
    no underuse is blamed without a suspicion. `among` counts the sites.
    """
    if inputs.columns.empty:
        return [], []
    described = _describe(site, inputs, scores, faulty, {*faulty, *suspected}, habits, among)
    left = [each for each in described if each.is_suspected or each.name not in habits]
    allowed_for = [term for each in described if each not in left for term in each.terms]
    blamed: list[BlamedInput] = []
    corrections: list[Floats] = []
    while left and (len(blamed) < _MOST_BLAMED or any(each.is_faulty for each in left)):
        fitted = [*allowed_for, *corrections]
        if (found := _worst(site, scores, fitted, left, is_first=not blamed, may_neglect=may_neglect)) is None:
            break
        worst, p_value = found
        before, after = (LocalFit.of(site, terms, offset=scores) for terms in (fitted, [*fitted, *worst.terms]))
        skills = [site.cohort.kind.skill_value(site.outcomes, fit.scores, site.weights) for fit in (before, after)]
        problem = (
            Problem.FAULT if worst.is_faulty else _problem(LocalFit.of(site, [scores, worst.contribution, *fitted]))
        )
        loss, skill_gain = max(before.loss - after.loss, 0.0), max(skills[1] - skills[0], 0.0)
        blamed.append(BlamedInput(worst.name, problem, loss, skill_gain, min(p_value, 1.0)))
        corrections += worst.terms
        left.remove(worst)
    return blamed, corrections


def _describe(
    site: Group,
    inputs: pd.DataFrame,
    scores: Floats,
    faulty: Collection[str],
    suspected: Collection[str],
    habits: Collection[str],
    among: int,
) -> list[_Input]:
    values = _as_numbers(inputs, scores)
    kept = _shortlist(site, values, scores, inputs.columns.isin([*suspected, *habits]))
    ranks = _normal_scores(values[:, kept])
    contributions = _contributions(values[:, kept], ranks, scores)
    leanings = contributions.var(axis=0) / max(contributions.var(axis=0).sum(), 1e-300)
    even, described = 0.1 / inputs.shape[1] / among, []
    for name, contribution, rank, leaning in zip(inputs.columns[kept], contributions.T, ranks.T, leanings, strict=True):
        # Most of the risk is spent where the model leans most, since that is where overuse can do harm.
        shares = (0.8, 0.1) if name in suspected else (even + 0.7 * leaning / among, even)
        described.append(_Input(name, contribution, rank, name in faulty, name in suspected, shares))
    return described


def _worst(
    site: Group, scores: Floats, fitted: list[Floats], inputs: list[_Input], *, is_first: bool, may_neglect: bool
) -> tuple[_Input, float] | None:
    """With its p-value, if any input is to blame once the `fitted` terms are allowed for."""
    fit = LocalFit.of(site, [scores, *fitted])
    inputs = [each for each in inputs if each.is_faulty] or inputs
    # Its correlates make up for what a wrong input has lost, and so they seem underused.
    may_be_any = not may_neglect and not any(each.is_suspected for each in inputs)
    shown = []
    for each, (overuse, underuse) in zip(inputs, _p_values(fit, inputs), strict=True):
        if each.is_faulty or rejects(overuse) is Answer.PASS:
            shown.append((each, min(overuse, underuse), False))
        elif is_first and (may_be_any or each.is_suspected) and rejects(underuse) is Answer.PASS:
            shown.append((each, underuse, True))
    shown.sort(key=lambda entry: (not entry[0].is_suspected, entry[1]))

    priorities = {}
    for each, p_value, is_underused in shown[:_MOST_REFITS]:
        refit = LocalFit.of(site, [scores, *fitted, *each.terms])
        gain, needed = fit.loss - refit.loss, NOTABLE_LOSS
        # A column that the model ignores has a contribution of noise, whose sign would make it seem reversed.
        is_ignored = np.std(refit.scores - fit.scores) > _MOST_CORRECTION * each.contribution.std()
        if may_neglect and is_ignored and not each.is_suspected:
            continue
        if each.is_suspected:
            needed = _SMALL_LOSS if is_first else NOTABLE_LOSS
        elif not is_first or (is_underused and each.contribution.var() > np.var(refit.scores - fit.scores)):
            needed = _LARGE_LOSS
        # Without a positive slope, the rest of the model fails too, or the outcome is reversed.
        if each.is_faulty or (gain > needed * constant_loss(site) and refit.coefficients[1] > 0):
            priorities[each, p_value] = (each.is_suspected, each.is_suspected and not is_underused, gain)
    return max(priorities, key=priorities.__getitem__, default=None)


def _p_values(fit: LocalFit, inputs: Sequence[_Input]) -> list[list[float]]:
    """Of each one's overuse and underuse, divided by their shares of the risk."""
    along = fit.z_scores(np.column_stack([each.contribution for each in inputs]))
    with_rank = fit.z_scores(np.column_stack([each.rank for each in inputs]))
    z_scores = np.column_stack([-along, np.maximum(along, np.abs(with_rank))])
    z_scores[[not each.is_suspected for each in inputs]] /= np.sqrt(1 + fit.group.n_scarce / _USUAL_TRAINING)
    p_values: list[list[float]] = (special.ndtr(-z_scores) / [each.shares for each in inputs]).tolist()
    return p_values


def _problem(fit: LocalFit) -> Problem:
    """From a fit on the score and then the input's contribution to it."""
    slope, excess = fit.coefficients[1:3]
    if slope + excess < _REVERSED * abs(slope):
        return Problem.REVERSED
    return Problem.OVERUSED if excess < 0 else Problem.UNDERUSED


def _as_numbers(inputs: pd.DataFrame, scores: Floats) -> Floats:
    """A level stands for the mean score of its patients."""
    categories = [name for name, dtype in inputs.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    means = {name: pd.Series(scores).groupby(inputs[name].array).transform("mean").to_numpy() for name in categories}
    return np.asarray(with_columns(inputs, means), dtype=float)


def _normal_scores(values: Floats) -> Floats:
    """Of each column, with 0 for a missing value."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    scores: Floats = special.ndtri(ranks / (np.isfinite(ranks).sum(axis=0) + 1))
    return np.nan_to_num(scores)


def _shortlist(site: Group, values: Floats, scores: Floats, is_needed: Mask) -> Integers:
    """The inputs that go most with the score, or with its errors."""
    if values.shape[1] <= _MOST_INPUTS:
        return np.arange(values.shape[1])
    residuals = LocalFit.of(site, [scores]).residuals
    strengths = np.abs([scores - scores.mean(), residuals] @ _standardised(values))
    places = np.argsort(np.argsort(-strengths, axis=1), axis=1).min(axis=0)
    return np.flatnonzero(is_needed | (places < _MOST_INPUTS / 2))


def _contributions(values: Floats, ranks: Floats, scores: Floats) -> Floats:
    """Rows by inputs. They are exact for a linear model, and otherwise follow a skewed or U-shaped effect roughly."""
    bases = [_standardised(basis) for basis in (values, ranks, ranks**2, 1.0 * np.isnan(values))]
    step = 1 + len(scores) // _ROWS_FOR_CONTRIBUTIONS
    design = np.hstack([basis[::step] for basis in bases])
    gram = design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])
    slopes = np.linalg.solve(gram, (scores[::step] - scores.mean()) @ design).reshape(len(bases), -1)
    return np.asarray(sum(basis * slope for basis, slope in zip(bases, slopes, strict=True)))


def _standardised(columns: Floats) -> Floats:
    """A missing value becomes 0, and so does a constant column."""
    is_known = np.isfinite(columns)
    means = columns.sum(axis=0, where=is_known) / np.maximum(is_known.sum(axis=0), 1)
    centred = np.where(is_known, columns - means, 0.0)
    spreads = np.sqrt(np.einsum("ij,ij->j", centred, centred) / len(centred))
    return np.asarray(centred / np.where(spreads > 1e-9 * np.abs(means), spreads, np.inf))
