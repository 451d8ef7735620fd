"""Find out whether a fitted learner holds training rows, which would put patients into a model folder."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ispec_tasks.stats import Floats

MEMORISING = (
    "This learner keeps training rows, or gives their outcomes back, so its model folder would hold patient data. "
    "Choose another learner, such as 'auto', or larger leaves. Or allow it: 'learner.allow_memorising: true' in a "
    "study, or save(..., allow_memorising=True)."
)

# These may hold rows that a step before them has transformed, so the rows could not be recognised.
_ROW_ATTRIBUTES = ("_fit_X", "support_vectors_", "X_train_", "X_fit_", "X_", "basis_", "component_indices_")
_SAMPLED_ROWS = 200  # so many cannot all be training rows by chance
_TELLING_LENGTH = 30  # fewer rows than this could equal the length of some other array by chance


def parts_of(estimator: Any) -> Iterator[Any]:
    """Every object that the estimator holds, at any depth."""
    seen: set[int] = set()
    waiting = [estimator]
    while waiting:
        part = waiting.pop()
        if id(part) in seen or isinstance(part, type) or (callable(part) and not hasattr(part, "get_params")):
            continue
        seen.add(id(part))
        yield part
        if isinstance(part, dict):
            waiting += part.values()
        elif isinstance(part, list | tuple) or (isinstance(part, np.ndarray) and part.dtype == object):
            waiting += list(part.ravel() if isinstance(part, np.ndarray) else part)
        else:
            waiting += getattr(part, "__dict__", {}).values()


def keeps_only_sums(estimator: Any) -> bool:
    """A regression holds no single value. A tree's cuts, or a scaler's extremes, may."""
    steps = [step for _, step in getattr(estimator, "steps", [("", estimator)])]
    is_linear = type(steps[-1]).__module__.startswith(("sklearn.linear_model", "sklearn.discriminant_analysis"))
    return is_linear and all(type(step).__name__ in ("StandardScaler", "PolynomialFeatures") for step in steps[:-1])


def holds_rows(estimator: Any, training: Floats) -> bool:
    known = {row.tobytes() for row in np.ascontiguousarray(training, dtype=np.float32) if row.any()}
    for part in parts_of(estimator):
        if any(name in getattr(part, "__dict__", ()) for name in _ROW_ATTRIBUTES):
            return True
        if not isinstance(part, np.ndarray) or part.dtype.kind != "f" or part.ndim != 2 or not len(part):
            continue
        if len(part) == len(training) >= _TELLING_LENGTH and part.shape[1] == training.shape[1]:
            return True
        sample = np.ascontiguousarray(part[:_SAMPLED_ROWS], dtype=np.float32)
        if part.shape[1] == training.shape[1] > 1 and all(row.tobytes() in known for row in sample):
            return True
    return False
