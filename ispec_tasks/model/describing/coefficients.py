"""A plain regression, written out in its inputs' own units."""

from __future__ import annotations

from ispec_tasks.model.model import Model

INTERCEPT = "(intercept)"


def coefficients_of(model: Model) -> list[tuple[str, float]]:
    """The terms whose sum is the score of a row that has every input. Empty if the model is no such sum."""
    predictor, adaptation = model.predictor, model.adaptation
    factor, *others = predictor.factors.values()
    is_plain = factor.coefficients is not None and not others and predictor.offset is None
    if not is_plain or model.restriction or (adaptation and adaptation.corrections):
        return []
    assert factor.coefficients is not None
    intercept, *slopes = factor.coefficients[:, 0].tolist()
    terms = []
    for variable in factor.inputs:
        if variable.levels:
            terms += [(f"{variable.name} = {level}", slopes.pop(0)) for level in variable.levels[1:]]
        else:
            slope = slopes.pop(0) / variable.scale
            intercept -= slope * variable.centre
            terms.append((variable.name, slope))
    lines = [] if model.kind.has_classes else [(factor.variable.centre, factor.variable.scale)]
    lines += [(line.intercept, line.slope) for line in (adaptation, model.recalibration) if line]
    for shift, stretch in lines:
        intercept = shift + stretch * intercept
        terms = [(name, stretch * slope) for name, slope in terms]
    return [(INTERCEPT, intercept), *terms]
