"""The first sentences of a report. They claim no more than the intervals support."""

from __future__ import annotations

from collections.abc import Iterator
from enum import Enum

from scipy import special

from ispec_tasks.estimation.model import Model
from ispec_tasks.evaluation.lineup import ISPEC, UNSTABLE
from ispec_tasks.evaluation.metric_table import ALL, EXTERNAL, HELD_OUT_SITE, MEAN, WORST, MetricTable

__all__ = ["external_findings", "headline_of", "judge_stability"]

# For MSE, these are shares of the unstable model's.
_NEGLIGIBLE = {"auroc": 0.005, "mse": 0.01}
_ABOUT_EQUAL = {"auroc": 0.02, "mse": 0.05}
_TOLERATED_SLOPE_ERROR = 0.1
_UNSEEN = "at sites it had not seen, the stable model did"


class _Comparison(Enum):
    BETTER = "better"
    WORSE = "worse"
    EQUAL = "about as well"
    UNCLEAR = "neither clearly better nor worse"


def headline_of(model: Model, metrics: MetricTable, metric: str) -> str:
    if not model.estimand.inputs:
        return "Only a constant prediction is stable under this spec. It cannot tell patients apart."
    if not model.estimand.mutable:
        return "This model is protected against no shift."
    if model.assurance.no_exact_model:
        return "No model is exactly stable to these habits. This is the one whose worst case is least."
    if model.assurance.level == "refuted":
        return "Do not take this model for stable: the training sites contradict that."
    return judge_stability(metrics, metric)


def judge_stability(metrics: MetricTable, metric: str) -> str:
    if not metrics.covers_every_site(HELD_OUT_SITE, ISPEC, metric):
        return "A stable model was found, but these data cannot show whether stability pays at every new site."
    on_average, at_worst = _compare(metrics, MEAN, metric), _compare_at_worst(metrics, metric)
    if on_average is _Comparison.BETTER and at_worst is _Comparison.WORSE:
        return f"Stability paid on average only: {_UNSEEN} better than an ordinary one, but worse at its worst site."
    if on_average is _Comparison.BETTER:
        return f"Stability paid: {_UNSEEN} better than an ordinary one."
    if at_worst is _Comparison.BETTER:
        return (
            f"Stability paid at the worst site only: {_UNSEEN} {on_average.value} on average, "
            "and better where an ordinary one did worst."
        )
    if on_average is _Comparison.WORSE:
        return f"Stability did not pay here: {_UNSEEN} worse than an ordinary one."
    if on_average is _Comparison.EQUAL:
        return f"{_UNSEEN.capitalize()} about as well as an ordinary one."
    return "A stable model was found, but these data are too few to show whether it does better or worse at a new site."


def _compare_at_worst(metrics: MetricTable, metric: str) -> _Comparison:
    """At the worst site of whichever model falls lower. That site was picked from all, so the test allows for all."""
    own, ordinary = (metrics.get(HELD_OUT_SITE, name, WORST, metric) for name in (ISPEC, UNSTABLE))
    if not (own.is_defined and ordinary.is_defined):
        return _Comparison.UNCLEAR
    raises_floor = (own.value > ordinary.value) == (metric == "auroc")
    (site,) = ordinary.sites if raises_floor else own.sites
    return _compare(metrics, site, metric, n_tests=len(metrics.get(HELD_OUT_SITE, UNSTABLE, MEAN, metric).sites))


def _compare(metrics: MetricTable, site: str, metric: str, n_tests: int = 1) -> _Comparison:
    """How the stable model did against the unstable one, at a site that was left out."""
    difference = metrics.get(HELD_OUT_SITE, ISPEC, site, f"{metric}_difference")
    scale = 1.0 if metric == "auroc" else metrics.get(HELD_OUT_SITE, UNSTABLE, site, metric).value
    size = abs(difference.value)
    margin = (difference.upper - difference.value) * special.ndtri(0.025 / n_tests) / special.ndtri(0.025)
    if size > margin and size >= _NEGLIGIBLE[metric] * scale:
        return _Comparison.BETTER if (difference.value > 0) == (metric == "auroc") else _Comparison.WORSE
    return _Comparison.EQUAL if size + margin <= _ABOUT_EQUAL[metric] * scale else _Comparison.UNCLEAR


def external_findings(metrics: MetricTable) -> Iterator[str]:
    """What a saved model's calibration at a new site calls for."""
    intercept, slope = (metrics.get(EXTERNAL, ISPEC, ALL, f"calibration_{part}") for part in ("intercept", "slope"))
    if not intercept.is_defined:
        yield f"Calibration is {intercept.note}."
        return
    if slope.lower <= 0:
        if slope.upper < 0:
            yield "Here the outcome falls as the prediction rises. Do not use the model. Check the outcome's coding."
        else:
            yield "These data do not show that its predictions follow the outcome here. Do not rely on it yet."
        return
    is_level_off = intercept.lower > 0 or intercept.upper < 0
    is_slope_off = (slope.lower > 1 or slope.upper < 1) and abs(slope.value - 1) > _TOLERATED_SLOPE_ERROR
    if is_level_off:
        yield f"On average the model predicts too {'low' if intercept.value > 0 else 'high'} here."
    else:
        yield "No error in its average prediction was detected."
    if is_slope_off:
        fault = "too close together" if slope.value > 1 else "too extreme"
        yield f"Its predictions are {fault}: the calibration slope is {slope.value:.2f}, where 1 is right."
    if is_level_off or is_slope_off:
        yield f"'ispec recalibrate{' --slope' if is_slope_off else ''}' corrects that."
