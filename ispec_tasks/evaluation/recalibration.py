"""Fit a saved model's level to a new site, from a little of its data. The order of patients does not change.

Forty rows measure the level only to within 0.8 in log-odds, and following them would often spoil a model that was
right. So a correction is shrunk: it is the mean of what is plausible, if most sites need little and a few need much.
How little is learned from the training sites, where they were enough to show it.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP, InputError, listed, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.diagnosis import are_saturated
from ispec_tasks.evaluation.groups import Group, sites_of
from ispec_tasks.model import Alert, LocalCorrection, Model, RiskModel, Step, TrainingSummary, may_have_trained
from ispec_tasks.stats import SEPARATED, Answer, Floats, Interval, Metric, above, below

_EVENTS_FOR_A_SLOPE = 100  # the usual minimum for measuring one
# The scales of Cauchy priors: half of all sites are taken to need a smaller correction than this.
_USUAL_SHIFT = 0.15  # in log-odds, or in standard deviations of a continuous outcome
_USUAL_TILT = 0.1  # of the slope
_TOLERATED_SHIFT = 0.3  # of one site, from a level that it shares with others
_MEDIAN_DISTANCE = 0.6745  # of a Gaussian from its mean, in standard deviations
_GRID = np.linspace(-8, 8, 4_001)  # in standard errors

AnyModel = TypeVar("AnyModel", bound=RiskModel)


def recalibrate(model: AnyModel, cohort: Cohort, *, slope: bool | None = None) -> AnyModel:
    """By default the slope is refitted too once there are 100 patients of each class, and is otherwise left at 1."""
    general = replace(model, recalibration=None)
    predictions = general.predict(cohort.frame)
    require_unsaturated(cohort, predictions)
    require_unflattered(model, cohort, predictions)
    line = fit_line(cohort, predictions, slope=slope, usual_shift=usual_shift_at(general, cohort))
    rows = TrainingSummary.of(cohort, model.sketched)
    line = replace(line, rows=rows, site_level=common_level(general, cohort))
    local = replace(model, recalibration=line).with_record(min_patients=min_patients())
    require_one_level(cohort, local.predict(cohort.frame))
    return with_local_alert(local, cohort)


def common_level(model: RiskModel, cohort: Cohort) -> float | None:
    """The level that the model gives these rows. None if they are of several sites, which then keep their own."""
    if not isinstance(model, Model):
        return None
    levels = np.unique(model.levels_in_use(model.sites_in(cohort.frame)))
    return float(levels[0]) if len(levels) == 1 else None


def usual_shift_at(model: RiskModel, cohort: Cohort) -> float | None:
    """Half of all new sites need less. None if that is unknown, or if the model has a level for this site already."""
    is_new = isinstance(model, Model) and not model.corrections and common_level(model, cohort) == model.levels.typical
    return _MEDIAN_DISTANCE * model.record.new_site.spread if is_new and model.record.new_site else None


def with_local_alert(model: AnyModel, cohort: Cohort) -> AnyModel:
    """New risks need a new threshold for the same workload."""
    if model.alert is None or model.alert.share is None:
        return model
    return replace(model, alert=Alert.choose(model.alert.workload_allowed(cohort), None, cohort, model.predict))


def fit_line(
    cohort: Cohort, predictions: Floats, *, slope: bool | None = None, usual_shift: float | None = None
) -> LocalCorrection:
    """As `shrunk_line`, but it refuses rows that cannot give what is asked."""
    group = Group.whole(cohort)
    if group.n_scarce < min_patients():
        raise InputError(f"Recalibration needs at least {min_patients()} patients with each outcome. Collect more.")
    require_right_way_round(group, predictions)
    varies = np.ptp(cohort.kind.to_scores(predictions)) > 1e-9
    fits_slope = bool(varies and (group.n_scarce >= _EVENTS_FOR_A_SLOPE if slope is None else slope))
    line = shrunk_line(group, predictions, slope=fits_slope, usual_shift=usual_shift)
    if line.measured_level is None:
        raise InputError("These rows give no level of risk. Collect more.")
    if fits_slope and line.measured_slope is None:
        raise InputError("The model separates these rows perfectly, so they give no slope. Use --no-slope.")
    return line


def shrunk_line(group: Group, predictions: Floats, *, slope: bool, usual_shift: float | None = None) -> LocalCorrection:
    """The one recalibration, for `recalibrate` and `adapt`. What the rows cannot measure is left as it was."""
    kind, measures = group.cohort.kind, group.measure(predictions)
    level, tilt = (group.interval(measures[metric]) for metric in (Metric.INTERCEPT, Metric.SLOPE))
    if not isinstance(level, Interval):
        return LocalCorrection(n_rows=len(group.rows))
    factor, measured_slope = 1.0, None
    if slope and isinstance(tilt, Interval):
        factor += _shrunk(tilt.value - 1, tilt.error, _USUAL_TILT)
        measured_slope = tilt.value, tilt.lower, tilt.upper
    shift = _shrunk(level.value, level.error, usual_shift or _USUAL_SHIFT * kind.unit(group.outcomes))
    # The new line predicts on average what the shifted one would.
    intercept = (
        kind.level(group.outcomes, factor * kind.to_scores(predictions[group.rows]), group.weights)
        + shift
        - level.value
    )
    return LocalCorrection(
        Step.SLOPE if measured_slope else Step.LEVEL,
        intercept,
        factor,
        n_rows=len(group.rows),
        measured_level=(level.value, level.lower, level.upper),
        measured_slope=measured_slope,
    )


def require_right_way_round(group: Group, predictions: Floats, *, only_if_shown: bool = False) -> None:
    """A new level would make a reversed outcome look as if it fitted."""
    kind = group.cohort.kind
    figure = group.interval(group.measure(predictions)[kind.direction])
    chance, name = kind.chance, kind.direction.label
    if not isinstance(figure, Interval) or figure.value >= chance:
        return
    if above(figure, chance) is Answer.FAIL:
        raise InputError(
            "Here the outcome falls as the prediction rises, which a new fit must not hide. "
            f"{name} is {figure.describe()}. Check the outcome's coding."
        )
    if not only_if_shown:
        raise InputError(
            f"In these rows the outcome does not rise with the prediction. {name} is {figure.describe()}. "
            "Check the outcome's coding, or collect more."
        )


def require_unsaturated(cohort: Cohort, predictions: Floats) -> None:
    """Such risks have lost the patients' order, which no new fit can bring back."""
    groups = [group for group in (Group.whole(cohort), *sites_of(cohort)) if group.n_scarce >= SMALLEST_GROUP]
    if any(are_saturated(group, cohort.kind.to_scores(predictions[group.rows])) for group in groups):
        raise InputError(
            "Many of these risks are all but 0 or 1, and wrongly so, which a new fit must not hide. Check the unit of "
            "each of the model's inputs. 'ispec evaluate' may show which it is."
        )


def require_one_level(cohort: Cohort, predictions: Floats) -> None:
    """Of a new fit. Errors at two sites can cancel in the whole, and leave it wrong at both."""
    kind, sites = cohort.kind, [site for site in sites_of(cohort) if site.can_be_judged]
    common = kind.level(cohort.outcomes, kind.to_scores(predictions), cohort.censoring_weights)
    tolerated, off = _TOLERATED_SHIFT * kind.unit(cohort.outcomes), []
    for site in sites:
        level = site.interval(site.measure(predictions)[Metric.INTERCEPT])
        is_too_low = above(level, common + tolerated, among=len(sites)) is Answer.PASS
        if is_too_low or below(level, common - tolerated, among=len(sites)) is Answer.PASS:
            off.append(site.name)
    if off:
        raise InputError(
            f"These rows are of several sites, and one correction for all would be wrong at {listed(off, most=4)}. "
            "Make a model for each site from its own rows. To fit their average all the same, leave out the column "
            f"'{cohort.site}'."
        )


def describe_scope(cohort: Cohort) -> str:
    """Where a model that was fitted to these rows may be used."""
    n_sites = len(sites_of(cohort))
    return "this site only" if n_sites == 1 else f"these {n_sites:,} sites only, which share one correction"


def require_unflattered(model: RiskModel, cohort: Cohort, predictions: Floats) -> None:
    """A model that has partly learned these rows by heart looks too cautious on them, and would be made rash."""
    if not may_have_trained(model, cohort):
        return
    group = Group.whole(cohort)
    measured = group.measure(predictions)[Metric.SLOPE]
    slope = group.interval(measured)
    is_flattered = isinstance(slope, Interval) and slope.value > 1 + _USUAL_TILT and above(slope, 1) is Answer.PASS
    if is_flattered or measured is SEPARATED:
        raise InputError(
            "These rows seem to have trained the model, which fits them better than it would new patients. A new fit "
            "to them would make its predictions too extreme. Use patients whom it has not seen."
        )


def _shrunk(estimate: float, error: float, usual: float) -> float:
    if not error > 0:
        return estimate
    candidates = estimate + error * _GRID
    weights = np.exp(-(_GRID**2) / 2) / (1 + (candidates / usual) ** 2)
    return float(candidates @ weights / weights.sum())
