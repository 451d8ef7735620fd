"""External validation: a model, as it stands, on new patients with outcomes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, Words
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import as_category, fold, match_labels
from ispec_tasks.evaluation.alarms import Alarm, find_alarms
from ispec_tasks.evaluation.curves import AlertCurve, CalibrationCurve, alert_curves, calibration_curves
from ispec_tasks.evaluation.diagnosis import Background, diagnose
from ispec_tasks.evaluation.groups import Group, counted_sites, sites_of, subgroups_of
from ispec_tasks.evaluation.lineup import BASELINE, ISPEC
from ispec_tasks.evaluation.measurement import (
    Predictions,
    default_threshold,
    measure,
    measure_subgroups,
    share_with_baseline,
)
from ispec_tasks.evaluation.remedies import Remedy, choose_remedies
from ispec_tasks.evaluation.shared_summary import AboutModel, GroupSummary, SharedSummary, summarise_sites
from ispec_tasks.evaluation.site_fit import SiteFit, judge_fit
from ispec_tasks.evaluation.suspects import against_other_sites, against_training
from ispec_tasks.evaluation.table import ALL, EXTERNAL, NEXT, MetricRow, MetricTable
from ispec_tasks.model import Alert, Baseline, ForeignModel, Model, RiskModel
from ispec_tasks.stability import require_an_event
from ispec_tasks.stats import Floats, Metric


@dataclass(frozen=True, repr=False)
class External:
    """What `evaluate` finds, or `pool` from several such evaluations."""

    metrics: MetricTable
    subgroups: MetricTable
    calibration: Sequence[CalibrationCurve]
    summary: SharedSummary
    outcome_spread: float  # the unit of a calibration intercept: 1 for log-odds, else a standard deviation
    n_outcomes: int  # the patients with the rarer one
    share_with_baseline: float | None
    uncounted: Sequence[str]  # the sites that are left out of the totals, which would give them away
    words: Words
    warnings: Sequence[Finding]
    alert: Alert | None = None
    alert_curves: Sequence[AlertCurve] = ()
    alarms: Sequence[Alarm] = ()
    followed: Sequence[str] = ()  # the periods that have enough outcomes for an alarm

    @property
    def sites(self) -> dict[str, GroupSummary]:
        return {site.name or ALL: site for site in self.summary.sites}

    @property
    def n_rows(self) -> int:
        return sum(site.n_rows for site in self.summary.sites)

    @property
    def faults(self) -> list[Finding]:
        """Of the inputs. The figures are those of the model as it would score such rows."""
        return [warning for warning in self.warnings if warning.harm is Harm.HIGH and warning.column]

    @cached_property
    def fit(self) -> SiteFit:
        return judge_fit(self.metrics, self.outcome_spread)

    @cached_property
    def remedies(self) -> dict[Remedy, list[str]]:
        is_ours = self.summary.assurance is not None
        return choose_remedies(self.summary.diagnoses, self.fit, self.faults, was_seen=self.was_seen, is_ours=is_ours)

    @property
    def was_seen(self) -> bool:
        """Whether the model was fitted on some of these rows."""
        return self.summary.was_in_training


def evaluate_external(
    model: RiskModel,
    cohort: Cohort,
    threshold: float | None = None,
    alerts: float | None = None,
    warnings: Sequence[Finding] = (),
) -> External:
    """Of any model. `alerts` is a workload, for which the threshold is set on these rows."""
    require_an_event(alerts, cohort)
    risks = model.predict(cohort.frame)
    alert = Alert.choose(alerts, threshold, cohort, lambda _: risks) or model.alert
    # Beside a model that was fitted to one site, a baseline with the training sites' level would lose unfairly.
    baseline = None if model.corrections else model.record.baseline
    if baseline and fold(baseline.column) != fold(cohort.baseline_name):
        baseline = None
    if isinstance(model, Model):
        background, warnings = against_training(model, cohort, risks, warnings)
    else:
        names_no_inputs = isinstance(model, ForeignModel) and not model.names_its_inputs
        background = replace(against_other_sites(cohort), may_neglect=names_no_inputs)
    return validate_predictions(cohort, risks, AboutModel.of(model), threshold, alert, baseline, warnings, background)


def validate_predictions(
    cohort: Cohort,
    risks: Floats,
    about: AboutModel,
    threshold: float | None = None,
    alert: Alert | None = None,
    baseline: Baseline | None = None,
    warnings: Sequence[Finding] = (),
    background: Background | None = None,
) -> External:
    """Of any model's predictions, whose inputs are the cohort's features.

    Unless a calibrated `baseline` is given, the cohort's is calibrated on these rows.
    """
    threshold = threshold or default_threshold(cohort.mean_outcome)
    predictions = _beside_the_baseline(cohort, risks, alert, baseline or Baseline.fit(cohort))
    was_seen = any(warning.kind is Kind.SEEN_IN_TRAINING for warning in warnings)
    metrics = external_table(measure(predictions, EXTERNAL, threshold), about, was_seen=was_seen)
    has_baseline = predictions.baseline is not None
    summary = SharedSummary(
        **dict(about),
        threshold=threshold,
        was_in_training=was_seen,
        sites=list(summarise_sites(cohort, risks, threshold, metrics)),
        subgroups=[GroupSummary.of(group, risks, threshold) for group in subgroups_of(cohort)],
        baseline=cohort.baseline_name if has_baseline else None,
        baseline_is_local=has_baseline and baseline is None,
        diagnoses=diagnose(cohort, risks, background or against_other_sites(cohort), warnings),
        faults={found.column: found.cause for found in warnings if found.harm is Harm.HIGH and found.column},
    )
    counted = {site.name for site in counted_sites(cohort)}
    alarms, followed = find_alarms(cohort, risks)
    return External(
        metrics,
        measure_subgroups(predictions, EXTERNAL, threshold),
        calibration_curves(predictions),
        summary,
        outcome_spread=cohort.kind.unit(cohort.outcomes),
        n_outcomes=Group.whole(cohort).n_scarce,
        share_with_baseline=share_with_baseline(cohort),
        uncounted=[site.name for site in sites_of(cohort) if site.name not in counted],
        words=cohort.words,
        warnings=tuple(warnings),
        alert=alert,
        alert_curves=list(alert_curves(predictions, [ISPEC])),
        alarms=alarms,
        followed=followed,
    )


def external_table(rows: Iterable[MetricRow], about: AboutModel, *, was_seen: bool) -> MetricTable:
    """Rows that trained the model say nothing of the next site, and a site with a level of its own nothing of that."""
    table = MetricTable(rows)
    sites = as_category(pd.Series(table.sites(EXTERNAL)))
    has_levels = match_labels(sites, about.sites_with_levels).isin(about.sites_with_levels).any()
    flattered = (Metric.INTERCEPT, Metric.MSE) if has_levels else ()
    return MetricTable(row for row in table if not (row.test_site == NEXT and (was_seen or row.metric in flattered)))


def _beside_the_baseline(cohort: Cohort, risks: Floats, alert: Alert | None, baseline: Baseline | None) -> Predictions:
    """The baseline is given the threshold at which it raises as many alerts as the model."""
    thresholds = {ISPEC: np.full(cohort.n_rows, alert.threshold)} if alert else {}
    if baseline is None or cohort.baseline is None:
        return Predictions(cohort, {ISPEC: risks}, thresholds=thresholds)
    rival = baseline.predict(cohort.baseline, cohort.kind)
    if alert and (has_one := ~np.isnan(rival)).any():
        workload, scored = alert.workload_in(cohort, risks), cohort.take(has_one)
        alike = Alert.for_workload(workload, rival[has_one], scored.censoring_weights, scored.monitoring)
        thresholds[BASELINE] = np.full(cohort.n_rows, alike.threshold)
    return Predictions(cohort, {ISPEC: risks}, baseline=rival, thresholds=thresholds)
