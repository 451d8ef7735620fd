"""The models that the sites are asked to score: those of all sites, and those of each fold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispec_tasks.common import Workers
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.loading import Inputs
from ispec_tasks.evaluation import ISPEC, Lineup, choose_in_fold, leave_sites_out, sites_left_out, why_absent
from ispec_tasks.model import Alert, Model, Record
from ispec_tasks.stability import Choice, Trainer
from ispec_tasks.stats import Split
from ispec_tasks.study import Knowledge, Study

UnusedAt = Mapping[str, tuple[str, ...]]

_CELLS_FOR_FOLDS = 4_000_000  # rows by features, over all folds
_FEWEST_FOLDS, _SITES_FOR_HALVES = 4, 16  # half of so many sites are nearly as good as all


@dataclass(frozen=True, repr=False)
class Fold:
    sites: tuple[str, ...]  # that were left out
    choice: Choice  # of the study's model
    models: dict[str, Model]
    reasons: dict[str, str]  # why the others do not exist


def start_folds(cohort: Cohort, study: Study, unused_at: UnusedAt, workers: Workers) -> Callable[[], list[Fold]]:
    """A wide table gets fewer folds, unless the study says how many."""
    n_folds = study.evaluation.max_folds
    if "max_folds" not in study.evaluation.model_fields_set:
        fewest = 2 if len(cohort.site_names) >= _SITES_FOR_HALVES else _FEWEST_FOLDS
        n_folds = int(np.clip(_CELLS_FOR_FOLDS / (cohort.n_rows * len(cohort.features)), fewest, n_folds))
    splits = leave_sites_out(cohort, max(n_folds, 2))
    return workers.start([(name, partial(_train, cohort, study, unused_at, split)) for name, split in splits.items()])


def _train(cohort: Cohort, study: Study, unused_at: UnusedAt, split: Split) -> Fold:
    trainer = Trainer(cohort.take(split.train), study)
    lineup = choose_in_fold(trainer)
    has_gaps = bool(trainer.preprocessor.transform(cohort.frame[split.test]).gaps)
    models = fit_to_score(trainer, lineup, unused_at, has_gaps=has_gaps)
    return Fold(sites_left_out(cohort, split), lineup[ISPEC], models, why_absent(lineup))


def fit_to_score(trainer: Trainer, lineup: Lineup, unused_at: UnusedAt, *, has_gaps: bool) -> dict[str, Model]:
    """With no more than predicting takes. Several names may stand for one model."""
    cohort, study, distinct = trainer.cohort, trainer.study, dict[object, Model]()
    fit, inputs = (
        trainer.fitter.finish if has_gaps else trainer.fitter.fit,
        Inputs.of_a_frame(cohort.target, cohort.site),
    )
    record = Record(Knowledge(), families=dict(cohort.families), unused_at=dict(unused_at))
    for choice in lineup.values():
        if choice.estimand is None or (choice.estimand, choice.guard) in distinct:
            continue
        estimand = choice.estimand.spelt_out(cohort.families)
        parts = (
            estimand,
            trainer.graph.pag,
            trainer.preprocessor.restrict(estimand.variables),
            fit(choice.estimand, choice.guard),
        )
        model = Model(*parts, inputs=inputs, record=record, levels=trainer.site_levels(choice)[0])
        alert = Alert.choose(study.alerts, study.evaluation.threshold, cohort, model.predict)
        distinct[choice.estimand, choice.guard] = replace(model, alert=alert)
    return {name: distinct[choice.estimand, choice.guard] for name, choice in lineup.items() if choice.estimand}
