"""Run every protocol on a cohort, or score a saved model on a new one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ispec_tasks.common import Topic, Words, is_about
from ispec_tasks.common.parallel import IN_SEQUENCE, Workers
from ispec_tasks.data.cohort import Cohort, complete
from ispec_tasks.data.frames import fold as fold_name
from ispec_tasks.evaluation.folds import Fold, cross_predict, leave_sites_out, predict_unseen, sites_left_out
from ispec_tasks.evaluation.guarantee import outcome_mechanism_differs
from ispec_tasks.evaluation.likeness_of_folds import Unlike, compare_with_folds
from ispec_tasks.evaluation.lineup import (
    AUTO_PROTECTION,
    BASELINE,
    FULL_PROTECTION,
    ISPEC,
    UNSTABLE,
    Lineup,
    why_absent,
)
from ispec_tasks.evaluation.measuring.bands import CalibrationCurve
from ispec_tasks.evaluation.measuring.by_site import Predictions, calibration_curves, site_metrics, subgroup_metrics
from ispec_tasks.evaluation.measuring.discrimination import skill_within
from ispec_tasks.evaluation.measuring.groups import Group, counted_sites, sites_of
from ispec_tasks.evaluation.measuring.metric_table import (
    ALL,
    EXTERNAL,
    FORWARD,
    HELD_OUT_SITE,
    HOLDOUT,
    NEXT,
    OTHERS,
    MetricRow,
    MetricTable,
)
from ispec_tasks.evaluation.measuring.on_the_ward import AlertCurve, alert_curves, alert_rows, ward_rows
from ispec_tasks.evaluation.over_time.alarms import Alarm, find_alarms, periods_followed
from ispec_tasks.evaluation.over_time.forward import Forward, forward_splits, validate_forward
from ispec_tasks.evaluation.over_time.periods import period_rows
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits, draw_test_rows, start_repeated_splits
from ispec_tasks.evaluation.stress import StressTest, stress_models
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.model.model import Model
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.settings import require_an_event
from ispec_tasks.stability.trainer import Trainer
from ispec_tasks.stats import Answer, Floats, Interval, Mask, Undefined
from ispec_tasks.study import Study


@dataclass(frozen=True)
class Evaluation:
    metrics: MetricTable
    repeated: RepeatedSplits
    folds: Mapping[tuple[str, ...], Choice]  # the study's model, by the sites that were left out
    calibration: Sequence[CalibrationCurve]
    calibration_protocol: str
    stress: StressTest
    threshold: float
    subgroups: MetricTable = field(default_factory=lambda: MetricTable([]))  # under the calibration's protocol
    skills: Mapping[str, Interval | Undefined] = field(default_factory=dict)  # each model's, likewise, within sites
    outcome_differs: Answer = Answer.CANNOT_TELL  # whether the outcome's own mechanism does, between sites
    unlike: Mapping[str, Unlike] = field(default_factory=dict)  # the models that their folds do not stand for
    forward: Forward | None = None
    alert_curves: Sequence[AlertCurve] = ()
    share_with_baseline: float | None = None

    @property
    def strictest_protocol(self) -> str:
        """Periods that stand in for sites are left out with the future in training, so forward validation leads."""
        return FORWARD if self.forward else self.calibration_protocol


@dataclass(frozen=True)
class External:
    metrics: MetricTable
    calibration: Sequence[CalibrationCurve]
    threshold: float
    subgroups: MetricTable = field(default_factory=lambda: MetricTable([]))
    outcome_spread: float = 1.0  # the unit of a calibration intercept: 1 for log-odds, else a standard deviation
    n_outcomes: int | None = None  # the patients with the rarer one
    n_rows: int = 0
    warnings: tuple[str, ...] = ()
    alert: Alert | None = None
    alert_curves: Sequence[AlertCurve] = ()
    alarms: Sequence[Alarm] = ()
    baseline: str | None = None
    share_with_baseline: float | None = None
    baseline_is_local: bool = False  # calibrated on these very rows, which favours it
    followed: Sequence[str] = ()  # the periods that have enough outcomes for an alarm
    uncounted: Sequence[str] = ()  # the sites that are left out of the totals, which would give them away
    words: Words = field(default_factory=Words)

    @property
    def was_seen(self) -> bool:
        """Whether the model was fitted on some of these rows."""
        return any(is_about(warning, Topic.SEEN_IN_TRAINING) for warning in self.warnings)

    def with_warnings(self, warnings: Sequence[str]) -> External:
        """Rows that the model has seen say nothing of the next site, so they get no range for it."""
        external = replace(self, warnings=tuple(warnings))
        if not external.was_seen:
            return external
        return replace(external, metrics=MetricTable(row for row in self.metrics if row.test_site != NEXT))


def start_folds(cohort: Cohort, study: Study, workers: Workers) -> Callable[[], tuple[list[Fold], list[Fold]]]:
    """The sites, and the periods, that are left out. Each fold trains afresh, so it need not wait for the model."""
    max_folds = study.evaluation.max_folds
    by_site = cross_predict(cohort, study, leave_sites_out(cohort, max_folds), workers)
    by_period = cross_predict(cohort, study, forward_splits(cohort, max_folds), workers)
    return lambda: (by_site(), by_period())


def evaluate(
    trainer: Trainer,
    lineup: Lineup,
    workers: Workers = IN_SEQUENCE,
    folds: Callable[[], tuple[list[Fold], list[Fold]]] | None = None,
) -> Evaluation:
    """`folds` is what `start_folds` returned, if it was called earlier."""
    cohort, study = trainer.cohort, trainer.study
    folds = folds or start_folds(cohort, study, workers)
    threshold = study.evaluation.threshold or default_threshold(cohort)
    is_test = draw_test_rows(cohort, study, repeat=0)
    as_in_the_paper = Lineup({name: lineup[name] for name in lineup if name not in (FULL_PROTECTION, AUTO_PROTECTION)})
    splits = start_repeated_splits(cohort, as_in_the_paper, study, workers)
    home, stress = _test_at_home(cohort, lineup, study, is_test)  # while the workers are busy
    outcome_differs = outcome_mechanism_differs(cohort, trainer.graph.pag, lineup[ISPEC])
    by_site, by_period = folds()
    away, forward, repeated = _at_other_sites(cohort, by_site), validate_forward(cohort, by_period, threshold), splits()

    unlike = {
        name: compare_with_folds(home.cohort, home.by_model[name], away.by_model[name][is_test])
        for name in (FULL_PROTECTION, ISPEC, AUTO_PROTECTION)
        if away is not None and name in away.by_model and lineup[ISPEC].mutable
    }

    rows = [*repeated.rows(why_absent(lineup)), *site_metrics(HOLDOUT, ALL, home, threshold)]
    rows += ward_rows(MetricRow(HOLDOUT, "", ALL, "", ""), home, threshold)
    if away is not None:
        rows += site_metrics(HELD_OUT_SITE, OTHERS, away, threshold)
        rows += ward_rows(MetricRow(HELD_OUT_SITE, "", OTHERS, "", ""), away, threshold)
    rows += forward.rows if forward else ()
    shown = away if away is not None and not np.isnan(away.by_model[ISPEC]).all() else home
    protocol = HOLDOUT if shown is home else HELD_OUT_SITE
    judged = {model: values for model, values in shown.by_model.items() if not np.isnan(values).all()}
    return Evaluation(
        MetricTable(rows),
        repeated,
        {sites_left_out(cohort, fold.split): fold.lineup[ISPEC] for fold in by_site},
        calibration_curves(shown),
        protocol,
        stress,
        threshold,
        subgroups=_by_subgroup(protocol, ALL if shown is home else OTHERS, shown, threshold),
        skills={model: _skill_where_known(shown.cohort, values) for model, values in judged.items()},
        outcome_differs=outcome_differs,
        unlike={name: found for name, found in unlike.items() if found},
        forward=forward,
        alert_curves=list(alert_curves(shown, (UNSTABLE, FULL_PROTECTION, AUTO_PROTECTION, ISPEC))),
        share_with_baseline=_share_with_baseline(cohort),
    )


def _by_subgroup(protocol: str, train_site: str, predictions: Predictions, threshold: float) -> MetricTable:
    alerts = alert_rows(MetricRow(protocol, "", train_site, "", ""), predictions, by_subgroup=True)
    return MetricTable([*subgroup_metrics(protocol, train_site, predictions, threshold), *alerts])


def _share_with_baseline(cohort: Cohort) -> float | None:
    return None if cohort.baseline is None else round(float(np.mean(~np.isnan(cohort.baseline))), 2)


def _at_other_sites(cohort: Cohort, folds: Sequence[Fold]) -> Predictions | None:
    parts = []
    for fold in folds:
        reasons = {model: f"without the held-out site, {why}" for model, why in fold.predictions.reasons.items()}
        parts.append((fold.split.test, replace(fold.predictions, reasons=reasons)))
    return Predictions.joined(cohort, parts, "the other sites have too few rows, or only one class") if parts else None


def _test_at_home(cohort: Cohort, lineup: Lineup, study: Study, is_test: Mask) -> tuple[Predictions, StressTest]:
    """Each model's predictions of held-out patients of the training sites, and its stress test on them."""
    trainer = Trainer(cohort.take(~is_test), study)
    data = replace(trainer.preprocessor.transform(cohort.frame), families=cohort.families, patients=cohort.patients)
    data = cohort.with_censoring(data)
    everyone, test = complete(data.with_gaps_of(cohort.frame), study.seed), data.take(is_test)
    predictors = {
        name: trainer.fitter.fit(choice.estimand, choice.guard) for name, choice in lineup.items() if choice.estimand
    }
    stress = stress_models(cohort.target, lineup[ISPEC], predictors, everyone, test)
    return predict_unseen(lineup, trainer, cohort.take(is_test)), stress


def _skill_where_known(cohort: Cohort, predictions: Floats) -> Interval | Undefined:
    sites = [site for site in sites_of(cohort) if len(site.rows) and not np.isnan(predictions[site.rows]).any()]
    return skill_within(sites, predictions) if sites else Undefined("no site has test rows")


def evaluate_external(
    model: Model, cohort: Cohort, threshold: float | None = None, alerts: float | None = None
) -> External:
    """`alerts` is a workload, for which the threshold is set on these rows."""
    require_an_event(alerts, cohort)
    risks, baseline = model.predict(cohort.frame), cohort.baseline_name
    alert = Alert.choose(alerts, threshold, cohort, lambda _: risks) or model.alert
    thresholds = {ISPEC: np.full(cohort.n_rows, alert.threshold)} if alert else {}
    # Beside a model that was fitted to one site, a baseline with the training sites' level would lose unfairly.
    is_general = model.adaptation is None and model.recalibration is None
    is_known = is_general and model.baseline is not None and fold_name(model.baseline.column) == fold_name(baseline)
    rival, of_rival = model.baseline if is_known else Baseline.fit(cohort), None
    if rival is not None and cohort.baseline is not None:
        of_rival = rival.predict(cohort.baseline, cohort.kind)
        if alert and (has_one := ~np.isnan(of_rival)).any():  # at the same workload
            workload = float(np.average(risks >= alert.threshold, weights=cohort.censoring_weights))
            alike = Alert.for_workload(workload, of_rival[has_one], cohort.take(has_one).censoring_weights)
            thresholds[BASELINE] = np.full(cohort.n_rows, alike.threshold)
    threshold = threshold or default_threshold(cohort)
    predictions, blank = (
        Predictions(cohort, {ISPEC: risks}, {}, of_rival, thresholds),
        MetricRow(EXTERNAL, "", OTHERS, "", ""),
    )
    rows = [*site_metrics(EXTERNAL, OTHERS, predictions, threshold), *ward_rows(blank, predictions, threshold)]
    return External(
        MetricTable([*rows, *period_rows(blank, predictions, [ISPEC], threshold)]),
        calibration_curves(predictions),
        threshold,
        _by_subgroup(EXTERNAL, OTHERS, predictions, threshold),
        outcome_spread=cohort.kind.unit(cohort.outcomes),
        n_outcomes=Group.whole(cohort).n_scarce,
        n_rows=cohort.n_rows,
        alert=alert,
        alert_curves=list(alert_curves(predictions, (ISPEC,))),
        alarms=find_alarms(cohort, risks),
        baseline=None if of_rival is None else baseline,
        share_with_baseline=_share_with_baseline(cohort),
        baseline_is_local=of_rival is not None and not is_known,
        followed=periods_followed(cohort, risks),
        uncounted=_uncounted_sites(cohort),
        words=cohort.words,
    )


def _uncounted_sites(cohort: Cohort) -> list[str]:
    counted = {site.name for site in counted_sites(cohort)}
    return [site.name for site in sites_of(cohort) if len(site.rows) and site.name not in counted]


def default_threshold(cohort: Cohort) -> float:
    """The outcome's rate, at which acting on everyone and on no one are equally good."""
    return float(np.clip(round(cohort.mean_outcome, 2), 0.01, 0.99))
