"""Correct a model of synthetic patients by what the sites measured on their real ones.

Synthetic patients are a little more or less predictable than the real ones. So the model's scores are stretched by
their calibration slope in the real ones, less the optimism of a fit to those very patients. No ranking changes.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation import GroupSummary, sites_of
from ispec_tasks.fitting import Blend, Correction, Curve, Factor, Offset, Predictor
from ispec_tasks.model import Model, fit_levels
from ispec_tasks.stats import Floats, Interval, Metric

_SPREAD = 0.3  # how far from 1 the stretch is expected to be
_TERMS_OF_A_NUMBER = 3


def calibrated(
    model: Model, synthetic: Cohort, real: Mapping[str, GroupSummary], rows: Cohort, predictions: Floats
) -> Model:
    """`real` are its figures at the training sites, and `rows` and `predictions` are made up from their bands."""
    risks = model.predict(synthetic.frame)
    imitated = {site.name: site.interval(site.measure(risks)[Metric.SLOPE]) for site in sites_of(synthetic)}
    pairs = [(real[site].figures[Metric.SLOPE], imitated[site]) for site in real]
    n_terms = sum(len(variable.levels) or _TERMS_OF_A_NUMBER for variable in model.variables)
    stretch = estimate_stretch(
        [(a, b) for a, b in pairs if isinstance(a, Interval) and isinstance(b, Interval)], n_terms
    )
    # A formula of several factors is exact as it stands, and cannot be stretched.
    stretch = stretch if len(model.predictor.factors) == 1 else 1.0

    scores = stretch * (rows.kind.to_scores(predictions) - model.levels(rows.sites))
    level = rows.kind.level(rows.outcomes, scores)
    levels = fit_levels(rows, lambda: scores + level)[0]
    # A site that sent no validation keeps its distance from the typical one.
    others = {site: levels.typical + value - model.levels.typical for site, value in model.levels.by_site.items()}
    predictor = _stretched(model.predictor, stretch, level) if stretch != 1 else model.predictor
    added = 0.0 if stretch != 1 else level
    by_site = {site: value + added for site, value in (others | levels.by_site).items()}
    return replace(model, predictor=predictor, levels=replace(levels, typical=levels.typical + added, by_site=by_site))


def estimate_stretch(slopes: Iterable[tuple[Interval, Interval]], n_terms: int) -> float:
    """From each site's real and synthetic calibration slope.

    The synthetic one's excess over 1 is the optimism, as far as that can be: the degrees of freedom over the precision.
    """
    usable = np.array([(real.value, made.value, real.error**-2) for real, made in slopes if real.error > 0])
    real, synthetic, precisions = usable.reshape(-1, 3).T
    optimism = np.clip(precisions @ (synthetic - 1), 0, n_terms)
    return float(max((precisions @ real - optimism + _SPREAD**-2) / (precisions.sum() + _SPREAD**-2), _SPREAD))


def _stretched(predictor: Predictor, stretch: float, level: float) -> Predictor:
    """Its scores times `stretch`, plus `level`."""
    ((term, factor),) = predictor.factors.items()
    offset, projection = predictor.offset, predictor.projection
    if offset:
        curves = {
            name: Correction(line.knots, tuple(stretch * h for h in line.heights))
            for name, line in offset.curves.items()
        }
        offset = Offset(stretch * offset.intercept, curves)
    if projection:
        projection = replace(
            projection, slopes=stretch * projection.slopes, adjustments=stretch * projection.adjustments
        )
    return replace(
        predictor, factors={term: _stretched_factor(factor, stretch, level)}, offset=offset, projection=projection
    )


def _stretched_factor(factor: Factor, stretch: float, level: float) -> Factor:
    if isinstance(factor.estimator, Blend):
        (score,) = factor.estimator.scores
        curves = [Curve(curve.knots, stretch * curve.heights) for curve in score.curves]
        score = replace(score, intercept=stretch * score.intercept + level, curves=curves)
        return replace(factor, estimator=replace(factor.estimator, scores=[score]))
    assert factor.coefficients is not None
    coefficients, target = stretch * factor.coefficients, factor.variable
    coefficients[0] += level if target.n_classes else (level + (stretch - 1) * target.centre) / target.scale
    return replace(factor, coefficients=coefficients)
