"""The threshold for the same workload, once a model has lost some inputs. There are no rows to count it on.

Fewer inputs draw the scores together. The threshold keeps its distance from the mean score, in standard deviations.
That holds where the scores are roughly Gaussian within each outcome. Elsewhere it can flag several times too many, so
no threshold is given.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting import Projection
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.model import Model

_LEAST_FROM_MEASUREMENTS = 0.25  # of the score's variance; categories alone give a few large groups of equal risks
_MOST_MISFIT = 1.6  # times, between the share that the first model flagged and what Gaussian scores would give


def alert_after_restricting(model: Model, narrower: Projection) -> Alert | None:
    """A threshold that was stated as a risk stays, since the restricted model is calibrated too."""
    alert, projection = model.alert, model.predictor.projection
    if alert is None or alert.share is None or projection is None or narrower.gone == projection.gone:
        return alert
    rate = model.training.outcome_rate if model.training else None
    if rate is None or alert.shortfall or _share_from_measurements(model, narrower) < _LEAST_FROM_MEASUREMENTS:
        return None
    threshold = float(special.logit(alert.threshold)) - _middle_score(model, projection)
    contrast, variance = projection.moments(projection.gone)
    by_outcome = special.ndtr((np.array([-contrast, contrast]) / 2 - threshold) / math.sqrt(variance))
    if not 1 / _MOST_MISFIT < by_outcome @ [1 - rate, rate] / alert.share < _MOST_MISFIT:
        return None
    mean, spread = _mean_and_spread(projection, rate)
    new_mean, new_spread = _mean_and_spread(narrower, rate)
    score = _middle_score(model, projection) + new_mean + new_spread * (threshold - mean) / spread
    return replace(alert, threshold=float(f"{special.expit(score):.3g}"), flagged=None)


def _middle_score(model: Model, projection: Projection) -> float:
    """Midway between the two outcomes, which is what a row with no input gets."""
    without_any = replace(model.predictor, projection=projection.without(projection.columns))
    return float(without_any.scores(EncodedCohort(model.preprocessor.variables, {}, n_rows=1))[0])


def _mean_and_spread(projection: Projection, rate: float) -> tuple[float, float]:
    """Of all patients' scores, from the middle one."""
    contrast, variance = projection.moments(projection.gone)
    return (rate - 0.5) * contrast, math.sqrt(variance + rate * (1 - rate) * contrast**2)


def _share_from_measurements(model: Model, projection: Projection) -> float:
    measured = [name for name in projection.columns if not model.preprocessor.variables[name].n_classes]
    terms = projection.terms.positions(measured)
    slopes = projection.slopes_without(projection.gone)[terms]
    total = projection.moments(projection.gone)[1]
    return float(slopes @ projection.covariance[np.ix_(terms, terms)] @ slopes) / max(total, 1e-12)
