"""The one loop over folds. Imputation, graph, choice and fit are all redone without the rows that a fold leaves out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, IN_SEQUENCE, Workers, listed
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import (
    BASELINE,
    NO_SHIFTS,
    UNSTABLE,
    Lineup,
    line_up,
    predict_each,
    sees_shifts,
    spec_model,
    why_absent,
)
from ispec_tasks.evaluation.measurement import Predictions
from ispec_tasks.model import Alert, Baseline
from ispec_tasks.stability import Trainer
from ispec_tasks.stats import Floats, Split
from ispec_tasks.study import Study

_ROWS_FOR_A_THRESHOLD = 20_000  # a quantile is settled by then


@dataclass(frozen=True, repr=False)
class Fold:
    name: str
    split: Split
    lineup: Lineup
    predictions: Predictions  # of the split's test rows


def cross_predict(
    cohort: Cohort,
    study: Study,
    splits: Mapping[str, Split],
    workers: Workers = IN_SEQUENCE,
    models: Sequence[str] | None = None,
) -> Callable[[], list[Fold]]:
    """Start a job for each named split. What is returned waits for the folds, less those that could train nothing."""
    run = partial(run_fold, cohort, study, models=models)
    wait = workers.start([(name, partial(run, name, split)) for name, split in splits.items()])
    return lambda: [fold for fold in wait() if fold is not None]


def run_fold(cohort: Cohort, study: Study, name: str, split: Split, models: Sequence[str] | None = None) -> Fold | None:
    training = cohort.take(split.train)
    if training.n_rows < ENOUGH_TO_DESCRIBE or np.ptp(training.outcomes) == 0:
        return None
    trainer = Trainer(training, study)
    lineup = choose_in_fold(trainer, models)
    return Fold(name, split, lineup, predict_unseen(lineup, trainer, cohort.take(split.test)))


def choose_in_fold(trainer: Trainer, models: Sequence[str] | None = None) -> Lineup:
    study = trainer.study
    lineup = line_up(trainer, models)
    if study.mutable == "shifted" and not sees_shifts(trainer):  # the spec is then empty, and protects against nothing
        unaffected = {UNSTABLE, *map(spec_model, study.specs)}
        lineup = {model: choice if model in unaffected else NO_SHIFTS for model, choice in lineup.items()}
    return lineup


def predict_unseen(lineup: Lineup, trainer: Trainer, test: Cohort) -> Predictions:
    """The sites' levels, the baseline's calibration and each alert's threshold come from the training rows too."""
    study, training, kind = trainer.study, trainer.cohort, trainer.cohort.kind
    baseline = Baseline.fit(training)

    def predict(rows: Cohort) -> dict[str, Floats]:
        predictions = predict_each(lineup, trainer.fitter, trainer.preprocessor.transform(rows.frame))
        sites = rows.by_real_site().sites
        for model, choice in lineup.items():
            if choice.estimand and np.any(added := trainer.site_levels(choice)[0](sites)):
                predictions[model] = kind.from_scores(kind.to_scores(predictions[model]) + added)
        if baseline and rows.baseline is not None:
            predictions[BASELINE] = baseline.predict(rows.baseline, kind)
        return predictions

    thresholds = {}
    if study.alerts:
        draws = np.random.default_rng(study.seed).random(training.n_rows)
        draws = draws[training.people.codes] if training.monitoring else draws  # snoozing needs whole stays
        sample = training.take(draws < _ROWS_FOR_A_THRESHOLD / training.n_rows)
        for model, risks in predict(sample).items():
            if (known := ~np.isnan(risks)).any():
                scored = sample.take(known)
                alert = Alert.for_workload(study.alerts, risks[known], scored.censoring_weights, scored.monitoring)
                thresholds[model] = alert.threshold
    elif study.evaluation.threshold and training.is_binary:
        thresholds = dict.fromkeys([*lineup, BASELINE], study.evaluation.threshold)

    predictions = predict(test)
    of_baseline = predictions.pop(BASELINE, None)
    by_row = {model: np.full(test.n_rows, threshold) for model, threshold in thresholds.items()}
    return Predictions(test, predictions, why_absent(lineup), of_baseline, by_row)


def leave_sites_out(cohort: Cohort, max_folds: int) -> dict[str, Split]:
    splits = {}
    for split in cohort.groups.site_folds(max_folds):
        splits[f"leave out {listed(sites_left_out(cohort, split), most=2)}"] = split
    return splits


def sites_left_out(cohort: Cohort, split: Split) -> tuple[str, ...]:
    """The largest first."""
    rows = np.bincount(cohort.site_codes[split.test])
    return tuple(cohort.site_names[code] for code in np.argsort(-rows, kind="stable") if rows[code])
