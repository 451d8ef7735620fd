"""A plain regression's coefficients, in the units of the user's own table."""

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting import Factor, Predictor
from ispec_tasks.model.model import Model
from ispec_tasks.stats import ONE_SIDE, Floats, Patients

INTERCEPT = "(intercept)"
_OUTCOMES_PER_COEFFICIENT = 5  # with fewer, Wald's intervals often miss [Vittinghoff 2007]


def coefficients_of(model: Model) -> pd.DataFrame:
    """The terms whose sum is the score of a row that has every input. It has no rows if the model is no such sum.

    `lower` and `upper` bound a 95% interval, of the `odds_ratio` if there is one. They are NaN where none is valid.
    """
    terms = _terms_of(model)
    table = pd.DataFrame({"term": list(terms), "coefficient": np.array(list(terms.values()), dtype=float)})
    errors = {} if model.corrections else model.record.standard_errors
    margins = -special.ndtri(ONE_SIDE) * np.array([errors.get(term, np.nan) for term in terms])
    bounds = {"lower": table["coefficient"] - margins, "upper": table["coefficient"] + margins}
    if not model.kind.has_classes:
        return table.assign(**bounds)
    log_ratios = {"odds_ratio": table["coefficient"].mask(table["term"] == INTERCEPT), **bounds}
    with np.errstate(over="ignore"):
        return table.assign(**{name: np.exp(values) for name, values in log_ratios.items()})


def _terms_of(model: Model) -> dict[str, float]:
    factor, adaptation = _only_regression(model.predictor), model.adaptation
    if factor is None or model.record.restriction or (adaptation and adaptation.corrections):
        return {}
    assert factor.coefficients is not None
    slopes = _in_users_units(factor, factor.coefficients[1:, 0])
    intercept = float(factor.coefficients[0, 0])
    if not model.kind.has_classes:
        intercept = factor.variable.centre + factor.variable.scale * intercept
    intercept -= sum(slopes[variable.name] * variable.centre for variable in factor.inputs if not variable.levels)

    levels = model.levels_in_use
    by_site = {f"{model.site_column} = {site}": level - levels.typical for site, level in levels.by_site.items()}
    terms = {INTERCEPT: intercept + levels.typical, **slopes, **by_site}
    for line in model.corrections:
        terms = {term: line.slope * value for term, value in terms.items()}
        terms[INTERCEPT] += line.intercept
    return terms


def standard_errors(predictor: Predictor, data: EncodedCohort) -> dict[str, float]:
    """Of each slope of a regression that was fitted to these rows. Empty where they would not be valid.

    They are sandwich estimates, by patient and with the leverage correction HC3, so they allow for weights, repeated
    stays and a model that is not exactly right.
    """
    factor = _only_regression(predictor)
    if factor is None or factor.separated:  # it is then penalised
        return {}
    names, outcome = [variable.name for variable in factor.inputs], data.outcome(factor.variable.name)
    design, patients = data.design(names), Patients.of(data.patients, data.n_rows)
    n_scarce = min(map(patients.count, outcome.kind.rows_by_class(outcome.values)))
    has_borrowed_values = not data.absent.keys().isdisjoint(names)
    if has_borrowed_values or n_scarce < _OUTCOMES_PER_COEFFICIENT * design.shape[1]:
        return {}
    residuals, curvatures = outcome.gradients(predictor.scores(data))
    information = (design.T * curvatures) @ design
    if np.linalg.cond(information) > 1e10:  # collinear inputs have no slopes of their own
        return {}
    influences = design @ np.linalg.inv(information)
    leverages = np.minimum(curvatures * np.einsum("ij,ij->i", influences, design), 0.99)
    influences *= (residuals / (1 - leverages))[:, None]
    errors = np.array([np.linalg.norm(np.bincount(patients.codes, column)) for column in influences.T[1:]])
    return _in_users_units(factor, errors if outcome.kind.has_classes else errors / factor.variable.scale)


def _only_regression(predictor: Predictor) -> Factor | None:
    factor, *others = predictor.factors.values()
    is_all = not others and predictor.offset is None and not predictor.has_sums
    return factor if is_all and factor.coefficients is not None else None


def _in_users_units(factor: Factor, slopes: Floats) -> dict[str, float]:
    """By term. The fit's own are on a standard scale."""
    scales: dict[str, float] = {}
    for variable in factor.inputs:
        if variable.levels:
            scales |= {f"{variable.name} = {level}": 1.0 for level in variable.levels[1:]}
        else:
            scales[variable.name] = variable.scale
    unit = 1.0 if factor.variable.n_classes else factor.variable.scale
    return {term: unit * slope / scale for (term, scale), slope in zip(scales.items(), slopes.tolist(), strict=True)}
