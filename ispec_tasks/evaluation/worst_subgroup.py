"""The subgroup of a site in which a model does worst. Half of the patients find it, and the other half confirm it.

The worst of hundreds of subgroups always looks bad on the patients who chose it, so only the others' figures are given.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.quality import rounded
from ispec_tasks.evaluation.blame import NOTABLE_LOSS
from ispec_tasks.evaluation.groups import Group
from ispec_tasks.evaluation.local_fit import LocalFit, constant_loss
from ispec_tasks.stats import Answer, Floats, Groups, Mask, rejects

_FEWEST_OUTCOMES = 100  # half of fewer would hardly ever confirm one
_CUTS = (0.1, 0.25, 0.5, 0.75, 0.9)  # quantiles
_LEAST_SHARE = 0.05  # of the site's information, on either side of a cut

Rule = tuple[str, str, object]  # a column, how it is compared, and with what


@dataclass(frozen=True)
class Subgroup:
    description: str
    n_patients: int  # who confirmed it, and whom the figures describe
    observed: float
    predicted: float
    slope: float  # of calibration
    skill: float
    loss: float  # what its own level and slope would take off the site's loss, after the site's own
    p_value: float


def find_worst_subgroup(site: Group, columns: pd.DataFrame, scores: Floats, among: int = 1) -> Subgroup | None:
    """Of those that one column defines. It is None unless recalibrating the whole site would leave it wrong.

    `columns` and `scores` are of the site's rows, and `among` counts the sites.
    """
    kind = site.cohort.kind
    if site.n_scarce < _FEWEST_OUTCOMES:
        return None
    patients = Groups(site.people.codes, np.zeros(site.n_rows, dtype=np.intp), kind.classes(site.outcomes))
    halves = patients.patient_folds(2, seed=0)[0]
    finders, confirmers = (_part(site, rows) for rows in (halves.train, halves.test))
    line = LocalFit.of(finders, [scores[halves.train]])
    if (rule := _search(line, columns[halves.train], scores[halves.train])) is None:
        return None

    inside = _members(columns, rule)
    terms = np.column_stack([inside, inside * (scores - scores[inside].mean())])
    error = terms @ LocalFit.of(finders, [scores[halves.train], *terms[halves.train].T]).coefficients[2:]
    scores, inside, terms = scores[halves.test], inside[halves.test], terms[halves.test]
    members = _part(confirmers, inside)
    if not all(
        part.n_rows and part.can_be_judged and part.may_be_shown for part in (members, _part(confirmers, ~inside))
    ):
        return None
    line = LocalFit.of(confirmers, [scores])
    p_value = float(special.ndtr(-line.z_scores(error[halves.test, None])[0]))
    loss = line.loss - LocalFit.of(confirmers, [scores, *terms.T]).loss
    if rejects(p_value, among=2 * among) is not Answer.PASS or loss < NOTABLE_LOSS * constant_loss(confirmers):
        return None
    observed = np.average(members.outcomes, weights=members.weights)
    predicted = np.average(kind.from_scores(scores[inside]), weights=members.weights)
    skill = kind.skill_value(members.outcomes, scores[inside], members.weights)
    slope = LocalFit.of(members, [scores[inside] - scores[inside].mean()]).coefficients[1]
    figures = (rounded(float(figure), 4) for figure in (observed, predicted, slope, skill, loss, p_value))
    return Subgroup(_describe(rule, columns), members.people.n_patients, *figures)


def _part(group: Group, rows: Mask) -> Group:
    return Group(group.name, group.cohort, group.rows[rows])


def _search(line: LocalFit, columns: pd.DataFrame, scores: Floats) -> Rule | None:
    """The split whose sides differ most in calibration, and the side on which the model as it stands is further off."""
    centred = scores - scores.mean()
    recalibrated, variances = line.outcome.gradients(line.scores)
    as_it_stands = line.outcome.gradients(scores)[0]
    powers = np.array([np.ones(len(scores)), centred, centred**2])
    terms = np.vstack([variances * powers, recalibrated * powers[:2], as_it_stands * powers[:2]])

    rules, parts = zip(*_sums_by_rule(columns, terms), strict=True)
    inside = np.hstack(parts)
    outside = terms.sum(axis=1, keepdims=True) - inside
    is_large = np.minimum(inside[0], outside[0]) > _LEAST_SHARE * variances.sum()
    candidates = np.flatnonzero(is_large)
    inside, outside = inside[:, candidates], outside[:, candidates]
    difference = _chi_square(inside[:3], inside[3:5]) + _chi_square(outside[:3], outside[3:5])
    is_worse = _chi_square(inside[:3], inside[5:]) / inside[0] > _chi_square(outside[:3], outside[5:]) / outside[0]
    return [*chain(*rules)][candidates[np.argmax(difference * is_worse)]] if is_worse.any() else None


def _chi_square(information: Floats, gradient: Floats) -> Floats:
    """The score statistic for a level and a slope, from sums of variances and residuals by powers of the score."""
    mean = information[1] / information[0]
    spread = np.maximum(information[2] - mean * information[1], 1e-9 * information[2] + 1e-300)
    return np.asarray(gradient[0] ** 2 / information[0] + (gradient[1] - mean * gradient[0]) ** 2 / spread)


def _sums_by_rule(columns: pd.DataFrame, terms: Floats) -> Iterator[tuple[list[Rule], Floats]]:
    """Rules, and each term's sum over their rows. The numbers are taken together, since a table may have hundreds."""
    for name, labels in columns.select_dtypes("category").items():
        levels, codes = labels.cat.categories, labels.cat.codes.to_numpy() + 1
        sums = np.array([np.bincount(codes, term, len(levels) + 1) for term in terms], dtype=float)
        yield [(name, "is missing", None), *((name, "is", level) for level in levels)], sums
    numbers = columns.select_dtypes("number")
    names, values = numbers.columns.tolist(), numbers.to_numpy(dtype=float)
    known = terms @ np.isfinite(values).astype(float)
    yield [(name, "is missing", None) for name in names], terms.sum(axis=1, keepdims=True) - known
    for quantiles in column_quantiles(values, _CUTS):
        cuts = [rounded(quantile) for quantile in quantiles.tolist()]  # so that none is a patient's exact value
        below = terms @ (values <= np.array(cuts)).astype(float)
        yield [(name, "is at most", cut) for name, cut in zip(names, cuts, strict=True)], below
        yield [(name, "is over", cut) for name, cut in zip(names, cuts, strict=True)], known - below


def column_quantiles(values: Floats, shares: Sequence[float] | Floats) -> Floats:
    """Shares by columns, of the known values. NumPy's `nanquantile` loops over the columns."""
    positions = np.outer(shares, np.isfinite(values).sum(axis=0)).astype(np.intp)
    return np.take_along_axis(np.sort(values, axis=0), positions, axis=0)


def _members(columns: pd.DataFrame, rule: Rule) -> Mask:
    name, relation, value = rule
    if relation == "is missing":
        return np.asarray(columns[name].isna())
    compare = {"is": pd.Series.eq, "is at most": pd.Series.le, "is over": pd.Series.gt}[relation]
    return np.asarray(compare(columns[name], value))


def _describe(rule: Rule, columns: pd.DataFrame) -> str:
    name, relation, value = rule
    if not isinstance(value, float):
        return f"'{name}' {relation}" if value is None else f"'{name}' is '{value}'"
    values = columns[name][_members(columns, rule)].unique()
    return f"'{name}' is {values[0]:g}" if len(values) == 1 else f"'{name}' {relation} {value:g}"
