"""What missing values say of a site's habits, and how a fit gets past them.

A site that does not record a variable borrows the values of similar patients elsewhere (`complete`). And a result that
exists only where a test was ordered repeats that order in its missing values (`find_orders`).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, SMALLEST_GROUP, min_patients
from ispec_tasks.data.cohort.encoding import EncodedCohort
from ispec_tasks.data.cohort.families import members_of, nodes_of
from ispec_tasks.stats import Floats, Integers, Mask, Patients, normal_scores

_NEAREST = 5  # patients, of whom one is drawn
_MOST_PREDICTORS = 40  # the most correlated
_MOST_DIRECTIONS = 3  # in which a category's levels are matched
_ALWAYS = 0.97  # of the rows with no order have no result; a few results arrive from elsewhere
_BEYOND_CHANCE = 5  # standard errors, since every pair of columns is tried


def complete(data: EncodedCohort, seed: int = 0) -> EncodedCohort:
    """Predictive mean matching in chained equations [van Buuren 2018], with the outcome among the predictors.

    A constant would flatten every slope on the variable, and with it the adjustment for a habit. The borrowed values
    serve fits only: no test between sites counts them, and no new row ever gets one.
    """
    if not data.absent:
        return data
    rng = np.random.default_rng([seed, 1])
    variables = nodes_of(data.absent, data.families)
    scores = {name: as_scores(data, name) for name in data.columns if name != data.site}
    columns, gaps = dict(data.columns), dict(data.gaps)
    # The second sweep lets each see what the others have borrowed.
    for variable in variables * min(len(variables), 2):
        members = [name for name in members_of([variable], data.families) if name in data.absent]
        others = np.hstack([score for name, score in scores.items() if name not in members])
        lacks = np.logical_or.reduce([data.absent[name] for name in members])[data.site_codes]
        is_known = ~lacks & ~data.gaps.get(members[0], np.False_)
        if np.count_nonzero(is_known) < SMALLEST_GROUP or not scores[members[0]].size:
            continue
        donors = _draw_donors(_expected(scores[members[0]], others, is_known), lacks, rng)
        for name in members:
            borrows = data.absent[name][data.site_codes]
            sources = np.where(borrows, donors, np.arange(data.n_rows))
            columns[name] = np.where(borrows, _lendable(data, name)[donors], columns[name])
            scores[name] = scores[name][sources]
            if name in gaps:
                gaps[name] = data.gaps[name][sources]
    return replace(data, columns=columns, gaps=gaps)


def as_scores(data: EncodedCohort, name: str) -> Floats:
    """Indicators of its levels, or its normal score with 0 for a missing value."""
    if data.variables[name].levels:
        return data.design([name])[:, 1:]
    scores = np.zeros(data.n_rows)
    is_known = ~data.gaps.get(name, np.zeros(data.n_rows, dtype=bool))
    scores[is_known] = normal_scores(data.columns[name][is_known])
    return scores[:, None]


def _expected(scores: Floats, others: Floats, is_known: Mask) -> Floats:
    """By ridge regression on the rows that have a value, in its main directions."""
    known = others[is_known] - others[is_known].mean(axis=0)
    outcome = scores[is_known] - scores[is_known].mean(axis=0)
    ties = np.linalg.norm(known.T @ outcome, axis=1) / np.maximum(np.linalg.norm(known, axis=0), 1e-9)
    chosen = np.argsort(-ties, kind="stable")[:_MOST_PREDICTORS]
    design = known[:, chosen]
    slopes = np.linalg.solve(design.T @ design + len(chosen) * np.eye(len(chosen)), design.T @ outcome)
    directions = np.linalg.svd(design @ slopes, full_matrices=False)[2][:_MOST_DIRECTIONS]
    return np.asarray(others[:, chosen] @ slopes @ directions.T)


def _draw_donors(expected: Floats, lacks: Mask, rng: np.random.Generator) -> Integers:
    """For each row that lacks the variable, a row that is like it. Any other row is its own donor."""
    points = expected + 1e-6 * rng.normal(size=expected.shape)  # or equal patients would all get the same few
    lenders, donors = np.flatnonzero(~lacks), np.arange(len(lacks))
    nearest = KDTree(points[lenders]).query(points[lacks], k=_NEAREST)[1]
    donors[lacks] = lenders[nearest[np.arange(len(nearest)), rng.integers(_NEAREST, size=len(nearest))]]
    return donors


def _lendable(data: EncodedCohort, name: str) -> Floats:
    """A lent value may recur until it looks common. So one that few patients have becomes the mean of several."""
    values = data.columns[name]
    if data.variables[name].n_classes:
        return values
    patients = Patients.of(data.patients, data.n_rows)
    distinct, codes = np.unique(values, return_inverse=True)
    is_rare = ~patients.hide_by(codes, len(distinct))[codes]
    rare = np.sort(values[patients.one_row_each(is_rare)])
    if len(rare) < min_patients():
        return np.where(is_rare, data.variables[name].centre, values)
    blocks = np.array_split(rare, len(rare) // min_patients())
    starts = np.array([block[0] for block in blocks])
    means = np.array([block.mean() for block in blocks])
    block_of = np.maximum(np.searchsorted(starts, values, side="right") - 1, 0)
    return np.where(is_rare, means[block_of], values)


def find_orders(data: EncodedCohort) -> dict[str, tuple[str, ...]]:
    """For each variable, the others that at some value leave it nearly always missing, within sites."""
    if not data.gaps:
        return {}
    names = list(data.gaps)
    gaps = np.array([data.gaps[name] for name in names], dtype=np.float32)
    sites = data.site_codes
    rates = np.array([np.bincount(sites, is_missing) for is_missing in gaps]) / np.maximum(np.bincount(sites), 1)
    found: dict[str, set[str]] = {}
    for order, rows in _states(data):
        by_site = np.bincount(sites[rows], minlength=rates.shape[1])
        missing = gaps @ rows.astype(np.float32)
        error = np.sqrt((rates * (1 - rates)) @ by_site)
        is_surplus = missing - rates @ by_site > _BEYOND_CHANCE * error + 1
        for position in np.flatnonzero(is_surplus & (missing >= _ALWAYS * by_site.sum())):
            result, cause = (nodes_of([name], data.families)[0] for name in (names[position], order))
            if result != cause:
                found.setdefault(result, set()).add(cause)
    # A count decides when its variable is missing, even where carried values or a rare test hide that from the sums.
    for result, members in data.families.items():
        count = f"{result}_count"
        if count in data.variables and count not in members and not data.gaps.keys().isdisjoint(members):
            found.setdefault(result, set()).add(count)
    return {name: tuple(sorted(orders)) for name, orders in found.items()}


def _states(data: EncodedCohort) -> Iterator[tuple[str, Mask]]:
    """Each level of a category, and the two ends of a number, such as a count of 0."""
    for name, variable in data.variables.items():
        if name == data.site:
            continue
        values = data.columns[name]
        is_known = ~data.gaps.get(name, np.zeros(data.n_rows, dtype=bool))
        for value in variable.class_values if variable.levels else (values.min(), values.max()):
            if np.count_nonzero(rows := (values == value) & is_known) >= ENOUGH_TO_DESCRIBE:
                yield name, rows
