"""The paper's protocol: repeated 80/20 splits, training at each site and testing at each.

As in the paper, every model is a plain regression, the graph and the choice of estimand have seen every site, and a
missing value is filled with the mean of its site's training rows.
The spread over splits is not a confidence interval, since splits overlap.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.stats import rankdata

from ispec_tasks.common import Workers, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.lineup import Lineup, predict_each
from ispec_tasks.evaluation.table import ALL, REPEATED, MetricRow
from ispec_tasks.fitting import Fitter, Learner
from ispec_tasks.stability import validation_rows
from ispec_tasks.stats import Floats, Interval, Mask, Metric, Outcome, Undefined
from ispec_tasks.study import Study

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

    @property
    def n_repeats(self) -> int:
        return len(self.scores)

    def medians(self, model: str) -> Floats:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN is a result here
            return np.asarray(np.nanmedian(self.scores[:, self.models.index(model)], axis=0))

    def rows(self, reasons: Mapping[str, str]) -> Iterator[MetricRow]:
        """`reasons` says why some models have no estimand."""
        for m, model in enumerate(self.models):
            for i, train_site in enumerate(self.train_sites):
                key, reason = MetricRow(REPEATED, model, train_site), "too few test rows, or only one class"
                for j, site in enumerate(self.test_sites):
                    yield _summarise(key, site, self.metric, self.scores[:, m, i, j], reasons.get(model, reason))
            for k, pair in enumerate(combinations(self.train_sites, 2)):
                key, reason = MetricRow(REPEATED, model, " vs ".join(pair)), "the predictions are constant"
                yield _summarise(key, ALL, Metric.SPEARMAN, self.correlations[:, m, k], reasons.get(model, reason))


def _summarise(key: MetricRow, site: str, metric: str, samples: Floats, reason: str) -> MetricRow:
    known = samples[~np.isnan(samples)]
    if len(known) == 0:
        return key.filled(site, metric, Undefined(reason))
    median, lower, upper = np.percentile(known, [50, 2.5, 97.5]).tolist()
    note = f"median and middle 95% of {len(known)} splits, by unregularised regression"
    return key.filled(site, metric, Interval(median, lower=lower, upper=upper), note)


def draw_test_rows(cohort: Cohort, study: Study, repeat: int) -> Mask:
    """The rows that chose the estimand may train a model, but never test one."""
    rng = np.random.default_rng([study.seed, 1, repeat])
    return cohort.draw(study.evaluation.test_share, rng, barred=validation_rows(cohort, study))


def start_repeated_splits(
    cohort: Cohort, lineup: Lineup, study: Study, workers: Workers
) -> Callable[[], RepeatedSplits]:
    rows = np.bincount(cohort.site_codes)
    can_train = cohort.kind.sites_to_judge(cohort.outcomes, cohort.site_codes, cohort.people)
    by_size = np.argsort(-rows, kind="stable")[: np.count_nonzero(rows)].tolist()
    train_sites = [code for code in by_size if can_train[code]][: study.evaluation.max_training_sites]
    test_sites = list(dict.fromkeys([*by_size[:_MAX_TEST_SITES], *train_sites]))

    n_repeats = study.evaluation.repeats or _affordable_repeats(cohort, lineup, study, train_sites)
    run = partial(_run_splits, cohort, lineup, study, train_sites, test_sites)
    batches = np.array_split(np.arange(n_repeats), min(n_repeats, _MOST_JOBS))
    wait = workers.start([("evaluate (part)", partial(run, batch.tolist())) for batch in batches])

    def gather() -> RepeatedSplits:
        scores, correlations = zip(*(result for batch in wait() for result in batch), strict=True)
        trained_at, tested_at = (tuple(cohort.site_names[i] for i in codes) for codes in (train_sites, test_sites))
        metric = cohort.kind.headline
        return RepeatedSplits(metric, tuple(lineup), trained_at, tested_at, np.array(scores), np.array(correlations))

    return gather


def _affordable_repeats(cohort: Cohort, lineup: Lineup, study: Study, train_sites: Sequence[int]) -> int:
    """By the work of one split at a site of middling size."""
    if not train_sites:
        return PAPER_REPEATS
    training = cohort.preprocess()[1].take(cohort.site_codes == train_sites[len(train_sites) // 2])
    fitter = Fitter(training, _regression(study))
    distinct = dict.fromkeys((choice.estimand, choice.guard) for choice in lineup.values() if choice.estimand)
    cells_per_row = sum(fitter.fit(estimand, guard).cells_per_row for estimand, guard in distinct)
    cells = cells_per_row * round(study.evaluation.test_share * cohort.n_rows) + fitter.cells
    return int(np.clip(_CELLS_BY_DEFAULT / (cells * len(train_sites)), _FEWEST_REPEATS, PAPER_REPEATS))


def _regression(study: Study) -> Learner:
    return Learner(None, study.learner.children, study.seed)


def _run_splits(
    cohort: Cohort, lineup: Lineup, study: Study, train_sites: list[int], test_sites: list[int], repeats: list[int]
) -> list[tuple[Floats, Floats]]:
    n_sites, results = len(cohort.site_names), []
    may_tell = cohort.kind.may_tell_means(cohort.outcomes, cohort.people, cohort.site_codes, n_sites)
    for repeat in repeats:
        is_test = draw_test_rows(cohort, study, repeat)
        preprocessor, training = cohort.take(~is_test).preprocess()
        test = preprocessor.transform(cohort.frame[is_test])
        predictions = np.empty((len(lineup), len(train_sites), test.n_rows))
        for i, site in enumerate(train_sites):
            fitter = Fitter(training.take(cohort.site_codes[~is_test] == site), _regression(study))
            predictions[:, i] = list(predict_each(lineup, fitter, test, impute=True).values())

        outcome = Outcome(cohort.outcomes, cohort.kind, cohort.censoring_weights).take(is_test)
        is_shown = may_tell & cohort.people.hide_by(cohort.site_codes, n_sites, is_test)
        tested = [(cohort.site_codes[is_test] == site) & is_shown[site] for site in test_sites]
        scores = [_score(outcome.take(rows), predictions[..., rows]) for rows in tested]
        results.append((np.stack(scores, axis=-1), _rank_correlations(predictions)))
    return results


def _score(outcome: Outcome, predictions: Floats) -> Floats:
    """The headline metric of many models at once."""
    if predictions.size == 0:
        return np.full(predictions.shape[:-1], np.nan)
    measure = partial(outcome.kind.headline_value, outcome.values, weights=outcome.weights)
    return np.asarray(np.apply_along_axis(measure, -1, predictions))


def _rank_correlations(predictions: Floats) -> Floats:
    first, second = np.triu_indices(predictions.shape[1], k=1)
    if len(first) == 0 or predictions.shape[-1] < min_patients():
        return np.full((len(predictions), len(first)), np.nan)
    ranks = rankdata(predictions, axis=-1) - (predictions.shape[-1] + 1) / 2
    products = ranks @ ranks.swapaxes(-1, -2)
    with np.errstate(invalid="ignore"):
        return np.asarray(products[:, first, second] / np.sqrt(products[:, first, first] * products[:, second, second]))
