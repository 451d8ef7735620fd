"""Which inputs mean something else at a site than the model takes them to mean? It needs only inputs and scores.

The score is split into one contribution for each input, by an additive regression on the inputs. If the model is right
but for its level and slope, the outcome depends on no contribution beyond the score itself. An input that was shuffled,
reversed or enlarged adds to the score what the outcome does not follow. One that was shrunk predicts more than it adds.

Inputs are blamed one at a time, each with the earlier ones corrected, so that none takes the blame for its correlate.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.frames import with_columns
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.local_fit import LocalFit
from ispec_tasks.stats import Answer, Floats, Integers, Mask, rejects

# Every fitted model is a little wrong, so a loss must matter too. These are shares of a constant prediction's loss.
NOTABLE_LOSS = 0.004
_SMALL_LOSS = 0.001  # for an input that is suspected on other grounds
_LARGE_LOSS = 0.012  # for slight underuse, which shrinkage causes too, and beside an input that is already blamed
_USUAL_TRAINING = 1_000  # outcomes; a model is allowed the errors that so many would leave in it
_REVERSED = -0.3  # the share of its contribution that holds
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
    kind, named = site.cohort.kind, [*faulty, *suspected]
    values = _as_numbers(inputs, scores)
    ranks = _normal_scores(values)
    kept = _shortlist(LocalFit.of(site, [scores]), ranks, scores, inputs.columns.isin([*named, *habits]))
    names, ranks = inputs.columns[kept], ranks[:, kept]
    contributions = _contributions(values[:, kept], ranks, scores)

    is_faulty, is_named = names.isin(faulty), names.isin(named)
    is_open = is_named | ~names.isin(habits)
    allowed_for = [*contributions.T[~is_open], *ranks.T[~is_open]]
    # Each test's share of the risk of a false alarm. The more the model leans on an input, the larger its share.
    leaning = contributions.var(axis=0) * is_open
    even = np.full(len(names), 0.1 / inputs.shape[1])
    shares = np.array([even + 0.7 * leaning / max(leaning.sum(), 1e-300), even]) / among
    shares[:, is_named] = [[0.8], [0.1]]
    tolerance = np.where(is_named, 1, np.sqrt(1 + site.n_scarce / _USUAL_TRAINING))
    constant_loss = LocalFit.of(site).loss

    blamed: list[BlamedInput] = []
    corrections: list[Floats] = []
    while (is_open & is_faulty).any() or len(blamed) < _MOST_BLAMED:
        fitted = [*allowed_for, *corrections]
        fit = LocalFit.of(site, [scores, *fitted])
        along, with_rank = fit.z_scores(contributions), fit.z_scores(ranks)
        p_values = special.ndtr(np.array([along, -np.maximum(along, np.abs(with_rank))]) / tolerance) / shares
        gains = {}
        for column, is_underuse in _candidates(
            p_values, is_open, is_faulty, is_named, may_underuse=not (blamed or may_neglect or is_named.any())
        ):
            refit = LocalFit.of(site, [scores, *fitted, contributions[:, column], ranks[:, column]])
            gain = fit.loss - refit.loss
            is_nearly_unused = leaning[column] < np.var(refit.scores - fit.scores)
            needs_more = bool(blamed) or (is_underuse and not is_nearly_unused)
            needed = _SMALL_LOSS if is_named[column] else _LARGE_LOSS if needs_more else NOTABLE_LOSS
            matters = gain > needed * constant_loss
            # Without a positive slope, the rest of the model fails too, or the outcome is reversed.
            if is_faulty[column] or (matters and refit.coefficients[1] > 0):
                gains[column] = gain
        if not gains:
            break
        column = max(gains, key=lambda column: (is_named[column], gains[column]))
        terms = [contributions[:, column], ranks[:, column]]
        problem = Problem.FAULT if is_faulty[column] else _problem(LocalFit.of(site, [scores, terms[0], *fitted]))

        before, after = (LocalFit.of(site, [*fitted, *more], scores) for more in ([], terms))
        skills = [kind.skill_value(site.outcomes, each.scores, site.weights) for each in (before, after)]
        p_value = min(float(p_values[:, column].min()), 1.0)
        loss, skill_gain = max(before.loss - after.loss, 0.0), max(skills[1] - skills[0], 0.0)
        blamed.append(BlamedInput(names[column], problem, loss, skill_gain, p_value))
        corrections += terms
        is_open[column] = False
    return blamed, corrections


def _candidates(
    p_values: Floats, is_open: Mask, is_faulty: Mask, is_named: Mask, *, may_underuse: bool
) -> Iterator[tuple[int, bool]]:
    """Each with whether it shows only underuse. `p_values` has a row for overuse, and one for underuse."""
    if (is_open & is_faulty).any():
        is_shown = np.array([is_faulty, is_faulty])
    else:
        is_shown = np.vectorize(lambda p_value: rejects(p_value) is Answer.PASS, otypes=[bool])(p_values)
        # Its correlates make up for what a wrong input has lost. So they seem underused.
        is_shown[1] &= is_named | may_underuse
    order = np.lexsort([p_values.min(axis=0), ~is_named])
    for column in order[(is_shown.any(axis=0) & is_open)[order]][:_MOST_REFITS].tolist():
        yield column, not is_shown[0, column]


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


def _shortlist(fit: LocalFit, ranks: Floats, scores: Floats, is_needed: Mask) -> Integers:
    """The inputs that go most with the score, or with its errors."""
    if ranks.shape[1] <= _MOST_INPUTS:
        return np.arange(ranks.shape[1])
    strengths = np.abs([(scores - scores.mean()) @ _standardised(ranks), fit.z_scores(ranks)])
    places = np.argsort(np.argsort(-strengths, axis=1), axis=1).min(axis=0)
    return np.flatnonzero(is_needed | (places < _MOST_INPUTS / 2))


def _contributions(values: Floats, ranks: Floats, scores: Floats) -> Floats:
    """Rows by inputs. They are exact for a linear model, and otherwise follow a skewed or U-shaped effect roughly."""
    is_missing = ~np.isfinite(values)
    means = np.where(is_missing, 0, values).sum(axis=0) / np.maximum((~is_missing).sum(axis=0), 1)
    bases = [_standardised(basis) for basis in (np.where(is_missing, means, values), ranks, ranks**2, 1.0 * is_missing)]
    step = 1 + len(scores) // _ROWS_FOR_CONTRIBUTIONS
    design = np.hstack([basis[::step] for basis in bases])
    gram = design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])
    slopes = np.linalg.solve(gram, (scores[::step] - scores.mean()) @ design).reshape(len(bases), -1)
    return np.asarray(sum(basis * slope for basis, slope in zip(bases, slopes, strict=True)))


def _standardised(columns: Floats) -> Floats:
    spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(axis=0), np.inf)
    return np.asarray((columns - columns.mean(axis=0)) / spreads)
