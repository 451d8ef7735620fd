"""Ridge regression with a curve for each column.

A column enters three times: as it is, as its normal score, and as that score's square. So an effect can be straight,
can follow the ranks of a skewed laboratory value, or can rise at both ends as that of sodium does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.fitting.auto.blend import Curve, trace
from ispec_tasks.fitting.auto.problem import Problem
from ispec_tasks.stats import WIDE, Floats, fit_logistic, solve_normal_equations

PENALTIES = tuple(10 ** np.arange(4, -1.1, -0.5))  # from next to a constant, to next to no penalty
_KNOT_SCORES = np.linspace(-3, 3, 19)  # normal scores, so that the tails get knots too
_OVERHANG = 0.25  # of a column's range: how far the straight term goes on past the knots, to honest extremes
_SCALES = (1.0, 1.0, 0.5)  # of the three terms; a smaller one is penalised more, so a bend needs more evidence


def quantile_knots(values: Floats) -> tuple[Floats, Floats]:
    """Points that span a column, with their normal scores.

    None gives a patient away: each is a value that several share, or else the mean of several.
    """
    ordered = np.sort(values)
    size = min(SMALLEST_GROUP, (len(ordered) + 1) // 2)
    starts = np.clip(special.ndtr(_KNOT_SCORES) * len(ordered) - size // 2, size // 2, len(ordered) - size - size // 2)
    starts = np.concatenate([starts.astype(np.intp), [0, len(ordered) - size]])
    windows = ordered[starts[:, None] + np.arange(size)]
    sharers = np.searchsorted(ordered, windows, side="right") - np.searchsorted(ordered, windows, side="left")
    commonest = np.take_along_axis(windows, sharers.argmax(axis=1)[:, None], axis=1)[:, 0]
    is_shared = sharers.max(axis=1) >= size
    # The very ends count only if they are shared, as a rare flag's are. Otherwise they may be wild.
    is_inner = np.arange(len(starts)) < len(_KNOT_SCORES)
    knots = np.unique(np.where(is_shared, commonest, windows.mean(axis=1))[is_inner | is_shared])
    ranks = (np.searchsorted(ordered, knots, side="left") + np.searchsorted(ordered, knots, side="right")) / 2
    return knots, special.ndtri(np.clip(ranks, 0.5, len(ordered) - 0.5) / len(ordered))


@dataclass(frozen=True, repr=False)
class Basis:
    """Each column's terms, on a standard scale. It does not depend on the outcome."""

    terms: tuple[tuple[Curve, ...], ...]

    @classmethod
    def of(cls, inputs: Floats) -> Basis:
        return cls(tuple(terms_of(values) for values in inputs.T))

    def design(self, inputs: Floats) -> Floats:
        blocks = [trace(own, values) for own, values in zip(self.terms, inputs.T, strict=True)]
        return np.vstack([np.ones(len(inputs)), *blocks]).T

    def curves(self, slopes: Floats) -> tuple[Curve, ...]:
        """One curve for each column, from the coefficients of all terms."""
        by_column = np.split(slopes, np.cumsum([len(own) for own in self.terms])[:-1])
        return tuple(
            Curve(own[0].knots, weights @ np.array([term.heights for term in own]))
            for own, weights in zip(self.terms, by_column, strict=True)
        )


def terms_of(values: Floats) -> tuple[Curve, ...]:
    values = np.sort(values)  # which also makes them much quicker to interpolate
    knots, scores = quantile_knots(values)
    if len(knots) > 2:
        overhang = _OVERHANG * np.ptp(knots)
        knots, scores = np.r_[knots[0] - overhang, knots, knots[-1] + overhang], np.pad(scores, 1, mode="edge")
    terms = []
    for heights, scale in zip((knots, scores, scores**2) if len(knots) > 2 else (knots,), _SCALES, strict=False):
        column = np.interp(values, knots, heights)
        terms.append(Curve(knots, (heights - column.mean()) * scale / (column.std() or np.inf)))
    return tuple(terms)


def fit_ridge(design: Floats, problem: Problem, penalty: float, start: Floats | None = None) -> Floats:
    if not problem.outcome.kind.has_classes:
        return ridge_path(design, problem, np.zeros(design.shape[1]), [penalty])[:, 0]
    first = None if start is None else start[:, None]
    classes = problem.outcome.classes
    fit = fit_logistic(design, classes, ridge=penalty, start=first, repeats=problem.outcome.weights, tolerance=0.05)
    return fit.coefficients[:, 0]


def ridge_path(design: Floats, problem: Problem, near: Floats, penalties: Sequence[float]) -> Floats:
    """Coefficients by penalties, each one step of Newton's method from `near`. That is exact for least squares."""
    residuals, weights = problem.outcome.gradients(design @ near)
    is_rough = problem.outcome.kind.has_classes and design.shape[1] > WIDE
    scaled = np.multiply(design, np.sqrt(weights)[:, None], dtype=np.float32 if is_rough else float)
    information = (scaled.T @ scaled).astype(float)
    moments = design.T @ residuals + information @ near
    is_slope = np.diag(np.arange(len(near)) > 0)
    return np.column_stack([solve_normal_equations(information + penalty * is_slope, moments) for penalty in penalties])
