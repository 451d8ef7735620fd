"""What depends on the order of values alone."""

from __future__ import annotations

import numpy as np
from scipy import special

from ispec_tasks.common.regression import Floats

__all__ = ["auroc", "normal_scores"]


def auroc(outcomes: Floats, scores: Floats, weights: Floats | None = None) -> float:
    """The chance that a row with the outcome scores above one without. Ties count half, and one class gives 0.5."""
    weights = np.ones(len(scores)) if weights is None else weights
    _, ranks = np.unique(scores, return_inverse=True)
    events, others = np.bincount(ranks, weights * outcomes), np.bincount(ranks, weights * (1 - outcomes))
    pairs = events.sum() * others.sum()
    return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs > 0 else 0.5


def normal_scores(values: Floats) -> Floats:
    """What the values would be if they were Gaussian and in the same order. Ties share their middle rank."""
    _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(special.ndtri((np.cumsum(counts) - counts / 2) / len(values))[groups])
