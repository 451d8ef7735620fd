"""The paper's protocol: repeated 80/20 splits, training at each site and testing at each.

As in the paper, the graph and the choice of estimand have seen every site, and a gap is filled with the mean
of its own site's training rows. The spread over splits is not a confidence interval, since splits overlap.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.stats import rankdata

from ispec_tasks.common import SMALLEST_GROUP, Named, Plan, in_sequence
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import Lineup
from ispec_tasks.evaluation.measuring.metric_table import ALL, REPEATED, MetricRow
from ispec_tasks.stats import Floats, Mask, Metric, Outcome, Undefined
from ispec_tasks.study import EvaluationSettings
from ispec_tasks.training.recipe import Recipe
from ispec_tasks.training.validation import validation_rows

_MAX_TEST_SITES = 40  # the largest; a plot can show no more
_MOST_JOBS = 8  # each carries the cohort to its worker
_CELLS_BY_DEFAULT = 1e8  # about a second on one core
_FEWEST_REPEATS = 5  # a median and a range need some
PAPER_REPEATS = 100


@dataclass(frozen=True)
class RepeatedSplits:
    metric: str
    models: tuple[str, ...]
    train_sites: tuple[str, ...]  # the largest first, as are the test sites
    test_sites: tuple[str, ...]
    scores: Floats  # by repeat, model, training site and test site
    correlations: Floats  # by repeat, model and pair of training sites
    learner: str = ""

    @property
    def n_repeats(self) -> int:
        return len(self.scores)

    def medians(self, model: str) -> Floats:
        return _percentile(self.scores[:, self.models.index(model)], 50)

    def rows(self, lineup: Lineup) -> Iterator[MetricRow]:
        summarise = partial(_summarise, self.learner)
        for m, model in enumerate(self.models):
            reason = lineup.reasons.get(model)
            for i, train_site in enumerate(self.train_sites):
                for j, test_site in enumerate(self.test_sites):
                    key = model, train_site, test_site, self.metric
                    yield summarise(*key, self.scores[:, m, i, j], reason or "too few test rows, or only one class")
            for k, pair in enumerate(combinations(self.train_sites, 2)):
                key = model, " vs ".join(pair), ALL, Metric.SPEARMAN
                yield summarise(*key, self.correlations[:, m, k], reason or "the predictions are constant")


def _percentile(samples: Floats, percent: float) -> Floats:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN is a result here
        return np.asarray(np.nanpercentile(samples, percent, axis=0))


def _summarise(
    learner: str, model: str, train_site: str, test_site: str, metric: str, samples: Floats, reason: str
) -> MetricRow:
    known = samples[~np.isnan(samples)]
    if len(known) == 0:
        return MetricRow(REPEATED, model, train_site, "", "").filled(test_site, metric, Undefined(reason))
    median, lower, upper = np.percentile(known, [50, 2.5, 97.5]).tolist()
    note = f"median and middle 95% of {len(known)} splits, by {learner}"
    return MetricRow(REPEATED, model, train_site, test_site, metric, median, lower, upper, note)


def draw_test_rows(cohort: Cohort, reserved: Mask, share: float, seed: int, repeat: int) -> Mask:
    """`reserved` are the rows that chose the estimand. They may train a model, but never test one."""
    return cohort.draw(share, np.random.default_rng([seed, 1, repeat]), barred=reserved)


def plan_repeated_splits(
    cohort: Cohort, lineup: Lineup, recipe: Recipe, settings: EvaluationSettings
) -> Plan[RepeatedSplits]:
    rows = np.bincount(cohort.site_codes)
    can_train = cohort.kind.sites_to_judge(cohort.outcomes, cohort.site_codes, cohort.people)
    by_size = np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)].tolist()
    train_sites = [code for code in by_size if can_train[code]][: settings.max_training_sites]
    test_sites = list(dict.fromkeys([*by_size[:_MAX_TEST_SITES], *train_sites]))
    split = _OneSplit(
        cohort, lineup, recipe, validation_rows(cohort, recipe), settings.test_share, train_sites, test_sites
    )
    split, n_repeats = _within_budget(split, settings)
    batches = np.array_split(np.arange(n_repeats), min(n_repeats, _MOST_JOBS))
    jobs = [Named[Any]("evaluate (part)", partial(in_sequence, split, own.tolist())) for own in batches]
    return Plan(jobs, partial(_gather, split))


def _gather(split: _OneSplit, batches: Sequence[Sequence[tuple[Floats, Floats]]]) -> RepeatedSplits:
    cohort, results = split.cohort, [result for batch in batches for result in batch]
    return RepeatedSplits(
        metric=cohort.kind.headline,
        models=tuple(split.lineup.estimands),
        train_sites=tuple(cohort.site_names[code] for code in split.train_sites),
        test_sites=tuple(cohort.site_names[code] for code in split.test_sites),
        scores=np.array([scores for scores, _ in results]),
        correlations=np.array([correlations for _, correlations in results]),
        learner=split.recipe.learner.name,
    )


def _within_budget(split: _OneSplit, settings: EvaluationSettings) -> tuple[_OneSplit, int]:
    """A number that the user asked for is kept. By default, a dear learner gives way to the paper's own regression."""
    if settings.repeats or not split.train_sites:
        return split, settings.repeats or PAPER_REPEATS
    cohort, learner = split.cohort, split.recipe.learner
    training = cohort.preprocess()[1].take(cohort.site_codes == split.train_sites[len(split.train_sites) // 2])
    plain = replace(learner, estimator=None)
    cells = split.lineup.count_cells(training, round(settings.test_share * cohort.n_rows), plain)
    affordable = _CELLS_BY_DEFAULT / (cells * len(split.train_sites))
    if learner.estimator is not None and affordable >= _FEWEST_REPEATS * learner.relative_cost:
        affordable /= learner.relative_cost
    else:
        split = replace(split, recipe=replace(split.recipe, learner=plain))
    return split, int(np.clip(affordable, _FEWEST_REPEATS, PAPER_REPEATS))


@dataclass(frozen=True, repr=False)
class _OneSplit:
    cohort: Cohort
    lineup: Lineup
    recipe: Recipe
    reserved: Mask
    test_share: float
    train_sites: list[int]
    test_sites: list[int]

    def __call__(self, repeat: int) -> tuple[Floats, Floats]:
        cohort = self.cohort
        is_test = draw_test_rows(cohort, self.reserved, self.test_share, self.recipe.seed, repeat)
        preprocessor, training = cohort.take(~is_test).preprocess()
        test = preprocessor.transform(cohort.frame[is_test])
        predictions = np.empty((len(self.lineup.estimands), len(self.train_sites), test.n_rows))
        for i, site in enumerate(self.train_sites):
            own = training.take(cohort.site_codes[~is_test] == site)
            predictions[:, i] = list(self.lineup.predict(own, test, self.recipe.learner).values())

        outcome = Outcome(cohort.outcomes, cohort.kind, cohort.censoring_weights).take(is_test)
        sites = cohort.site_codes[is_test]
        is_shown = cohort.people.hide_by(cohort.site_codes, len(cohort.site_names), is_test)
        is_shown &= cohort.kind.may_tell_means(cohort.outcomes, cohort.people, cohort.site_codes, len(is_shown))
        tested = [(sites == site) & is_shown[site] for site in self.test_sites]
        scores = [_score(outcome.take(rows), predictions[..., rows]) for rows in tested]
        return np.stack(scores, axis=-1), _rank_correlations(predictions)


def _score(outcome: Outcome, predictions: Floats) -> Floats:
    """The headline metric of many models at once."""
    if predictions.size == 0:
        return np.full(predictions.shape[:-1], np.nan)
    measure = partial(outcome.kind.headline_value, outcome.values, weights=outcome.weights)
    return np.asarray(np.apply_along_axis(measure, -1, predictions))


def _rank_correlations(predictions: Floats) -> Floats:
    first, second = np.triu_indices(predictions.shape[1], k=1)
    if len(first) == 0 or predictions.shape[-1] < SMALLEST_GROUP:
        return np.full((len(predictions), len(first)), np.nan)
    ranks = rankdata(predictions, axis=-1) - (predictions.shape[-1] + 1) / 2
    products = ranks @ ranks.swapaxes(-1, -2)
    with np.errstate(invalid="ignore"):
        return np.asarray(products[:, first, second] / np.sqrt(products[:, first, first] * products[:, second, second]))
