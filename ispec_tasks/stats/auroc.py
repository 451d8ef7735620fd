"""What depends on the order of values alone."""

from __future__ import annotations

import numpy as np
from scipy import special

from ispec_tasks.stats.regression import Floats


def auroc(outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
    """The chance that a row with the outcome scores above one without. Ties count half, and one class gives 0.5."""
    return placements(outcomes, scores, weights)[0]


def placements(outcomes: Floats, scores: Floats, weights: Floats | None = None) -> tuple[float, Floats]:
    """The AUROC, and for each row the share of the other class that it is rightly ranked against."""
    weights = np.ones(len(scores)) if weights is None else weights
    _, ranks = np.unique(scores, return_inverse=True)
    events, others = np.bincount(ranks, weights * outcomes), np.bincount(ranks, weights * (1 - outcomes))
    if not (events.any() and others.any()):
        return 0.5, np.full(len(scores), 0.5)
    others_below = (np.cumsum(others) - others / 2) / others.sum()
    events_above = 1 - (np.cumsum(events) - events / 2) / events.sum()
    return float(events @ others_below / events.sum()), np.where(
        outcomes == 1, others_below[ranks], events_above[ranks]
    )


def normal_scores(values: Floats) -> Floats:
    """What the values would be if they were Gaussian and in the same order. Ties share their middle rank."""
    _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(special.ndtri((np.cumsum(counts) - counts / 2) / len(values))[groups])
