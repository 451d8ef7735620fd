"""A run's validation: on held-out patients, at sites left out, forwards in time, and by the paper's protocol."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import spearmanr

from ispec_tasks.common import IN_SEQUENCE, Workers
from ispec_tasks.data.cohort import Cohort, complete
from ispec_tasks.evaluation.comparison import gain_in_skill, skill_within
from ispec_tasks.evaluation.curves import AlertCurve, CalibrationCurve, alert_curves, calibration_curves
from ispec_tasks.evaluation.folds import Fold, cross_predict, leave_sites_out, predict_unseen, sites_left_out
from ispec_tasks.evaluation.forward import Forward, forward_splits, validate_forward
from ispec_tasks.evaluation.groups import sites_of
from ispec_tasks.evaluation.guarantee import outcome_mechanism_differs
from ispec_tasks.evaluation.lineup import AUTO_PROTECTION, FULL_PROTECTION, ISPEC, UNSTABLE, Lineup, why_absent
from ispec_tasks.evaluation.measurement import (
    Predictions,
    default_threshold,
    measure,
    measure_subgroups,
    share_with_baseline,
)
from ispec_tasks.evaluation.repeated_splits import RepeatedSplits, draw_test_rows, start_repeated_splits
from ispec_tasks.evaluation.stress import StressTest, stress_models
from ispec_tasks.evaluation.table import FORWARD, HELD_OUT_SITE, HOLDOUT, Figure, MetricTable
from ispec_tasks.model import NewSite, expect_from_sites_left_out
from ispec_tasks.stability import Choice, Trainer
from ispec_tasks.stats import Answer, Floats, Interval, Mask, below
from ispec_tasks.study import Study

Folds = Callable[[], tuple[list[Fold], list[Fold]]]

_ALIKE = 0.8  # Spearman's correlation; one method on two samples of a few thousand patients gives about 0.95
FLATTERY = 0.01  # in AUROC or R²; the saved choice has fewer rows here, but has seen every site


@dataclass(frozen=True)
class Unlike:
    """Each fold chose a model of its own, so the figures from the sites left out may not describe the saved one."""

    sites: tuple[str, ...]  # whose fold ranks patients otherwise than the saved choice does
    own_skill: Interval  # of the saved choice, on held-out patients
    flatters: bool  # the folds' models are shown to be better than it


@dataclass(frozen=True)
class Evaluation:
    """What a run finds of its models. Only `left_out` is of single patients."""

    metrics: MetricTable
    threshold: float  # of net benefit
    calibration_protocol: str  # the next four are of this: the sites left out, or else held-out patients
    calibration: Sequence[CalibrationCurve]
    alert_curves: Sequence[AlertCurve]
    subgroups: MetricTable
    skills: Mapping[str, Figure]  # each model's AUROC or R² within sites
    folds: Mapping[tuple[str, ...], Choice]  # the study's model, by the sites that were left out
    unlike: Mapping[str, Unlike]  # the models that their folds do not stand for
    repeated: RepeatedSplits | None  # it needs the rows
    stress: StressTest
    forward: Forward | None
    outcome_differs: Answer  # whether the outcome's own mechanism does, between sites
    share_with_baseline: float | None
    new_sites: Mapping[str, NewSite | None]  # by model; empty unless real sites were left out
    left_out: Mapping[str, Floats] = field(repr=False)  # by model: each row's prediction when its site was left out

    def __getstate__(self) -> dict[str, object]:
        """The predictions stay in this process, so that no cache on disk holds them."""
        return vars(self) | {"left_out": {}}

    @property
    def strictest_protocol(self) -> str:
        """Periods that stand in for sites are left out with the future in training, so forward validation leads."""
        return FORWARD if self.forward else self.calibration_protocol


def start_folds(cohort: Cohort, study: Study, workers: Workers) -> Folds:
    """The sites, and the periods, that are left out. Each fold trains afresh, so it need not wait for the model."""
    max_folds = study.evaluation.max_folds
    by_site = cross_predict(cohort, study, leave_sites_out(cohort, max_folds), workers)
    by_period = cross_predict(cohort, study, forward_splits(cohort, max_folds), workers)
    return lambda: (by_site(), by_period())


def evaluate(
    trainer: Trainer, lineup: Lineup, workers: Workers = IN_SEQUENCE, folds: Folds | None = None
) -> Evaluation:
    """Every protocol that the cohort allows. `folds` is what `start_folds` returned, if it was called earlier."""
    cohort, study = trainer.cohort, trainer.study
    folds = folds or start_folds(cohort, study, workers)
    as_in_the_paper = {name: lineup[name] for name in lineup if name not in (FULL_PROTECTION, AUTO_PROTECTION)}
    repeated_splits = start_repeated_splits(cohort, as_in_the_paper, study, workers)
    is_test = draw_test_rows(cohort, study, repeat=0)
    home, stress = _test_at_home(cohort, lineup, study, is_test)  # while the workers are busy
    outcome_differs = outcome_mechanism_differs(cohort, trainer.graph.pag, lineup[ISPEC])

    by_site, by_period = folds()
    predictions, protocol, unlike, forward = {HOLDOUT: home}, HOLDOUT, {}, None
    if by_site:
        away = predictions[HELD_OUT_SITE] = _at_other_sites(cohort, by_site)
        if not np.isnan(away.by_model[ISPEC]).all():
            protocol = HELD_OUT_SITE
        if lineup[ISPEC].mutable:
            unlike = {
                name: compare_with_folds(home.cohort, home.by_model[name], away.by_model[name][is_test])
                for name in (FULL_PROTECTION, ISPEC, AUTO_PROTECTION)
                if name in away.by_model
            }
    if by_period:
        predictions[FORWARD], forward = validate_forward(cohort, by_period)

    threshold = study.evaluation.threshold or default_threshold(cohort.mean_outcome)
    repeated, shown = repeated_splits(), predictions[protocol]
    rows = list(repeated.rows(why_absent(lineup)))
    for name, predicted in predictions.items():
        rows += measure(predicted, name, threshold)
    left_out = shown.by_model if protocol == HELD_OUT_SITE else {}
    of_real_sites = left_out if study.environments == "sites" else {}
    return Evaluation(
        metrics=MetricTable(rows),
        threshold=threshold,
        calibration_protocol=protocol,
        calibration=calibration_curves(shown),
        alert_curves=list(alert_curves(shown, [UNSTABLE, FULL_PROTECTION, AUTO_PROTECTION, ISPEC])),
        subgroups=measure_subgroups(shown, protocol, threshold),
        skills=_skills(shown),
        folds={sites_left_out(cohort, fold.split): fold.lineup[ISPEC] for fold in by_site},
        unlike={name: found for name, found in unlike.items() if found},
        repeated=repeated,
        stress=stress,
        forward=forward,
        outcome_differs=outcome_differs,
        share_with_baseline=share_with_baseline(cohort),
        new_sites={model: expect_from_sites_left_out(cohort, values) for model, values in of_real_sites.items()},
        left_out=left_out,
    )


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


def _at_other_sites(cohort: Cohort, folds: Sequence[Fold]) -> Predictions:
    parts = []
    for fold in folds:
        reasons = {model: f"without the held-out site, {why}" for model, why in fold.predictions.reasons.items()}
        parts.append((fold.split.test, replace(fold.predictions, reasons=reasons)))
    return Predictions.joined(cohort, parts, "the other sites have too few rows, or only one class")


def _skills(predictions: Predictions) -> dict[str, Figure]:
    """Each over the sites at which the model exists."""
    sites, skills = sites_of(predictions.cohort), {}
    for model, values in predictions.by_model.items():
        if scored := [site for site in sites if site.is_scored(values)]:
            skills[model] = skill_within(scored, values)
    return skills


def compare_with_folds(test: Cohort, saved: Floats, of_folds: Floats) -> Unlike | None:
    """Both predict the `test` rows, which neither was fitted on. None if they are alike."""
    sites = [site for site in sites_of(test) if site.is_scored(saved) and site.is_scored(of_folds)]
    if not sites or not isinstance(skill := skill_within(sites, saved), Interval):
        return None
    judged = [site for site in sites if site.can_be_judged]
    unlike = tuple(site.name for site in judged if not rank_alike(saved[site.rows], of_folds[site.rows]))
    flatters = below(gain_in_skill(sites, saved, of_folds), -FLATTERY) is Answer.PASS
    return Unlike(unlike, skill, flatters) if unlike or flatters else None


def rank_alike(first: Floats, second: Floats) -> bool:
    if np.ptp(first) == 0 or np.ptp(second) == 0:
        return bool(np.ptp(first) == np.ptp(second))
    return bool(spearmanr(first, second).statistic >= _ALIKE)
