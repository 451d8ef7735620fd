"""Does a model fit the sites at which it was measured? It must rank their patients, and be calibrated at each."""

import math
from dataclasses import dataclass

from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.table import ALL, EXTERNAL, MEAN, Figure, MetricTable, defined
from ispec_tasks.stats import Answer, Metric, Spread, Undefined, above, all_of, kind_of, near, rejects

# A negligible error, and one that is tolerated. In log-odds, 0.3 makes a risk of 20% one of 25%.
_LEVEL_ERRORS = (0.1, 0.3)
_SLOPE_ERRORS = (0.1, 0.3)  # a log-odds of 1 from the mean is then off by as much
_USEFUL_HALF_WIDTH = 0.05  # of an AUROC's interval: the usual aim of a validation study [Riley 2021]


@dataclass(frozen=True)
class SiteFit:
    ranks: Answer  # fails if the outcome falls as the prediction rises
    reversed_at: tuple[str, ...]
    level: Answer
    level_off: dict[str, float]  # by site, or under ALL: how much too low the predictions are
    slope: Answer
    slope_off: dict[str, float]
    times_more_outcomes: float  # how many times as many would settle what is still open; 1 if nothing is


def judge_fit(metrics: MetricTable, outcome_spread: float = 1.0) -> SiteFit:
    """`outcome_spread` is the unit of a continuous outcome's level."""
    sites = metrics.sites(EXTERNAL) if len(metrics.sites(EXTERNAL)) > 1 else []

    def figures(metric: Metric) -> dict[str, Figure]:
        return {site: metrics.get(EXTERNAL, ISPEC, site, metric).figure for site in [ALL, *sites]}

    kind = kind_of(any(row.metric == Metric.AUROC for row in metrics))
    rankings, chance = figures(kind.direction), kind.chance
    if has_a_mean := kind.direction in kind.compared:
        rankings[ALL] = metrics.get(EXTERNAL, ISPEC, MEAN, kind.direction).figure
    ranks = above(rankings[ALL], chance)
    reversed_at = [site for site in sites if above(rankings[site], chance, among=len(sites)) is Answer.FAIL]
    levels, slopes = figures(Metric.INTERCEPT), figures(Metric.SLOPE)
    level, level_off = _judge_each(levels, 0.0, *(error * outcome_spread for error in _LEVEL_ERRORS))
    slope, slope_off = _judge_each(slopes, 1.0, *_SLOPE_ERRORS)
    if level is not Answer.FAIL and calibration_differs(metrics, EXTERNAL, [Metric.INTERCEPT]) is Answer.PASS:
        level = Answer.CANNOT_TELL
    # An interval narrows with the root of the number of outcomes. To pass, it must leave room for a small error.
    open_questions = [
        (rankings[ALL], _USEFUL_HALF_WIDTH, has_a_mean),
        (levels[ALL], _LEVEL_ERRORS[1] * outcome_spread * 2 / 3, level is Answer.CANNOT_TELL),
        (slopes[ALL], _SLOPE_ERRORS[1] * 2 / 3, slope is Answer.CANNOT_TELL),
    ]
    needs = [_times_more(figure, aim) for figure, aim, is_open in open_questions if is_open]
    return SiteFit(ranks, tuple(reversed_at), level, level_off, slope, slope_off, max([1.0, *needs]))


def _judge_each(
    figures: dict[str, Figure], ideal: float, negligible: float, tolerated: float
) -> tuple[Answer, dict[str, float]]:
    """Errors at two sites can cancel in the whole, so it passes only if every site does."""
    answers = {
        site: near(figure, ideal, negligible=negligible, tolerated=tolerated, among=len(figures))
        for site, figure in figures.items()
    }
    off = {site: figure.value for site, figure in defined(figures).items() if answers[site] is Answer.FAIL}
    return all_of(answers.values()), off


def _times_more(figure: Figure, half_width: float) -> float:
    if isinstance(figure, Undefined) or math.isnan(figure.error):
        return math.inf
    return (1.96 * figure.error / half_width) ** 2


def calibration_p_values(metrics: MetricTable, protocol: str, model: str = ISPEC) -> dict[Metric, float]:
    """Of the tests that the calibration intercept, and the slope, are alike at all sites."""
    parts = (Metric.INTERCEPT, Metric.SLOPE)
    rows = {part: metrics.get(protocol, model, ALL, part.heterogeneity(Spread.P_VALUE)) for part in parts}
    return {part: row.value for part, row in rows.items() if row.is_defined}


def calibration_differs(
    metrics: MetricTable, protocol: str, parts: list[Metric] | None = None, model: str = ISPEC
) -> Answer:
    """Between the sites."""
    tested = [p for part, p in calibration_p_values(metrics, protocol, model).items() if parts is None or part in parts]
    return rejects(min(tested, default=1.0), among=len(tested))
