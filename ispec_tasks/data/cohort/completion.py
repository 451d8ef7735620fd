"""Give the rows of a site that lacks a variable the values of like patients elsewhere, so that a fit can use them.

A constant in their place would flatten every slope on the variable, and with it the adjustment for a habit. This is
predictive mean matching in chained equations [van Buuren 2018], with the outcome among the predictors. The borrowed
values serve fits only. No test between sites counts them, and no new row ever gets one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort.encoding import EncodedCohort
from ispec_tasks.data.cohort.families import members_of, nodes_of
from ispec_tasks.stats import Floats, Integers, Mask, Patients, normal_scores

_NEAREST = 5  # patients, of whom one is drawn
_MOST_PREDICTORS = 40  # the most correlated
_MOST_DIRECTIONS = 3  # in which a category's levels are matched


def complete(data: EncodedCohort, seed: int = 0) -> EncodedCohort:
    if not data.absent:
        return data
    rng, variables = np.random.default_rng([seed, 1]), nodes_of(data.absent, data.families)
    scores = {name: as_scores(data, name) for name in data.columns if name != data.site}
    columns, gaps = dict(data.columns), dict(data.gaps)
    # The second sweep lets each see what the others have borrowed.
    for variable in variables * min(len(variables), 2):
        members = [name for name in members_of([variable], data.families) if name in data.absent]
        others = np.hstack([own for name, own in scores.items() if name not in members])
        lacks = np.logical_or.reduce([data.absent[name] for name in members])[data.site_codes]
        is_known = ~lacks & ~data.gaps.get(members[0], np.False_)
        if np.count_nonzero(is_known) < SMALLEST_GROUP or not scores[members[0]].size:
            continue
        donors = _draw_donors(_expected(scores[members[0]], others, is_known), lacks, rng)
        for name in members:
            sources = np.where(data.absent[name][data.site_codes], donors, np.arange(data.n_rows))
            columns[name] = np.where(data.absent[name][data.site_codes], _lendable(data, name)[donors], columns[name])
            scores[name] = scores[name][sources]
            if name in gaps:
                gaps[name] = data.gaps[name][sources]
    return replace(data, columns=columns, gaps=gaps)


def as_scores(data: EncodedCohort, name: str) -> Floats:
    """Indicators of its levels, or its normal score with 0 in a gap."""
    if data.variables[name].levels:
        return data.design([name])[:, 1:]
    scores, is_known = np.zeros(data.n_rows), ~data.gaps.get(name, np.zeros(data.n_rows, dtype=bool))
    scores[is_known] = normal_scores(data.columns[name][is_known])
    return scores[:, None]


def _expected(scores: Floats, others: Floats, is_known: Mask) -> Floats:
    """By ridge regression on the rows that have a value, in its main directions."""
    known, outcome = others[is_known] - others[is_known].mean(axis=0), scores[is_known] - scores[is_known].mean(axis=0)
    ties = np.linalg.norm(known.T @ outcome, axis=1) / np.maximum(np.linalg.norm(known, axis=0), 1e-9)
    chosen = np.argsort(-ties, kind="stable")[:_MOST_PREDICTORS]
    design = known[:, chosen]
    slopes = np.linalg.solve(design.T @ design + len(chosen) * np.eye(len(chosen)), design.T @ outcome)
    directions = np.linalg.svd(design @ slopes, full_matrices=False)[2][:_MOST_DIRECTIONS]
    return np.asarray(others[:, chosen] @ slopes @ directions.T)


def _draw_donors(expected: Floats, lacks: Mask, rng: np.random.Generator) -> Integers:
    """For each row that lacks the variable, a row that is like it. The others are their own."""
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
    if len(rare) < SMALLEST_GROUP:
        return np.where(is_rare, data.variables[name].centre, values)
    blocks = np.array_split(rare, len(rare) // SMALLEST_GROUP)
    starts, means = np.array([own[0] for own in blocks]), np.array([own.mean() for own in blocks])
    return np.where(is_rare, means[np.maximum(np.searchsorted(starts, values, side="right") - 1, 0)], values)
