"""Released functions that take the outcome's kind as a flag. New code asks the `OutcomeKind` itself."""

from __future__ import annotations

from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.outcomes import kind_of
from ispec_tasks.outcomes.influence import Measured
from ispec_tasks.outcomes.metric_names import Metric
from ispec_tasks.statistics.intervals import Undefined
from ispec_tasks.statistics.regression import Floats


def metric_names(is_binary: bool) -> tuple[Metric, ...]:
    return kind_of(is_binary).metrics


def headline_metric(is_binary: bool) -> Metric:
    return kind_of(is_binary).headline


def loss_metric(is_binary: bool) -> Metric:
    return kind_of(is_binary).loss


def measure(outcomes: Floats, predictions: Floats, *, is_binary: bool, threshold: float) -> dict[Metric, Measured]:
    if len(outcomes) < SMALLEST_GROUP:
        return dict.fromkeys(metric_names(is_binary), Undefined(f"fewer than {SMALLEST_GROUP} test rows"))
    return kind_of(is_binary).measure(outcomes, predictions, threshold)


def row_losses(outcomes: Floats, predictions: Floats, *, is_binary: bool) -> Floats:
    return kind_of(is_binary).losses(outcomes, predictions)
