"""From a model to the nearest one that SQL can compute. It needs no training rows."""

import math
from dataclasses import replace
from typing import Any

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.cohort import nodes_of
from ispec_tasks.data.loading import Inputs
from ispec_tasks.fitting import Blend, Factor, FormulaEvaluator, Learner, Projection, StandIns
from ispec_tasks.graph.identification import Sum
from ispec_tasks.model import Model, require_not_withheld
from ispec_tasks.model.missing_inputs import describe_cost
from ispec_tasks.model.record import Export

# A tree's cut lies midway between two recorded values, where a later value may lie too. Engines differ in the last
# digit of a number that they read, so each cut moves off such a tie by this share of its size.
_CLEARANCE = 1e-10


def export_model(model: Model) -> Model:
    """It differs in its rule for missing values. Raises InputError if SQL cannot compute it."""
    require_not_withheld(model.record.verdict)
    _require_exportable(model)
    if model.record.export:
        return model
    projection, cost = model.predictor.projection, 0.0
    if projection is not None:  # without one it fills each missing value with a constant, as SQL can
        missing = _shares_missing(model, projection)
        simpler = StandIns.fit(projection, model.estimand.mutable, missing)
        projection, cost = simpler, _expected_cost(projection, simpler, missing)
    factors = {term: _with_clear_cuts(factor) for term, factor in model.predictor.factors.items()}
    predictor = replace(model.predictor, factors=factors, projection=projection)
    # The threshold stays, but the rows that it flags were counted with the first model.
    alert = replace(model.alert, flagged=None) if model.alert and not model.alert.shortfall else model.alert
    exported = replace(_reading_cell_by_cell(model), predictor=predictor, alert=alert, version=None)
    assurance = replace(model.record.assurance, evidence=(*model.record.assurance.evidence, *_about_the_guard(model)))
    return exported.with_record(export=Export(cost, _summarise(model, cost)), assurance=assurance)


def _require_exportable(model: Model) -> None:
    predictor, target = model.predictor, model.estimand.target
    for factor in predictor.factors.values():
        if factor.estimator is not None and not isinstance(factor.estimator, Blend):
            raise InputError(
                f"A model fitted by {Learner(factor.estimator).name} cannot be exported. Train it again with "
                "'learner.name: auto', or with the plain regression."
            )
    has_sums = any(isinstance(term, Sum) for term, _ in predictor.formula.mentioning([target]).powers)
    is_gaussian = FormulaEvaluator(predictor.factors).is_quadratic_in(predictor.formula, frozenset([target]))
    if has_sums or not (model.is_binary or is_gaussian):
        raise InputError(
            f"The formula {model.estimand} needs a sum or an integral for each row, and cannot be exported. Train a "
            "regression instead, with 'save: stable_conditional'."
        )


def _shares_missing(model: Model, projection: Projection) -> dict[str, float]:
    """For each column, the share of training patients who were scored without it, as far as the profiles tell."""
    profiles, shares = model.record.profiles, dict.fromkeys(projection.columns, 0.0)
    for name, telling in projection.telling.items():
        share = min(profiles[column].missing if column in profiles else 1.0 for column in telling)
        for column in projection.without(projection.variables[name]).gone:
            shares[column] = max(shares[column], share)
    return shares | dict.fromkeys(projection.gone, 1.0)


def _expected_cost(exact: Projection, simpler: StandIns, missing: dict[str, float]) -> float:
    """In AUROC or R². A patient who lacks one input is taken to lack all that are missing more often."""
    cost, previous = 0.0, 0.0
    for share in sorted(set(missing.values()) - {0.0}):
        lacking = [name for name in missing if missing[name] >= share]
        cost += (share - previous) * (simpler.cost_of_losing(lacking) - exact.cost_of_losing(lacking))
        previous = share
    return max(cost, 0.0)


def _with_clear_cuts(factor: Factor) -> Factor:
    if factor.estimator is None:
        return factor
    scores = []
    for score in factor.estimator.scores:
        cuts = score.trees.threshold
        scores.append(replace(score, trees=replace(score.trees, threshold=cuts + _CLEARANCE * abs(cuts))))
    return replace(factor, estimator=replace(factor.estimator, scores=scores))


def _reading_cell_by_cell(model: Model) -> Model:
    """Without the two rules for reading that SQL cannot follow.

    An empty checkbox is a no, whatever the other rows hold. And a negative value of an input that was never negative is
    impossible, whether or not it looks like a code.
    """
    features, profiles = dict(model.inputs.features), dict(model.record.profiles)
    for name in _checkboxes(model):
        features[name] = features[name].model_copy(update={"ticked": None, "recode": {"": "0"} | features[name].recode})
    for name, profile in profiles.items():
        if profile.is_never_negative and profile.limits[0] < 0:
            profiles[name] = replace(profile, fence=(0.0, profile.fence[1] if profile.fence else math.inf))
    fields: dict[str, Any] = dict(model.inputs) | {"features": features}  # a copy would bring its cached study along
    return replace(model, inputs=Inputs.model_construct(**fields)).with_record(profiles=profiles)


def _checkboxes(model: Model) -> list[str]:
    return [name for name in model.input_names if model.feature(name).ticked]


def _summarise(model: Model, cost: float) -> str:
    summary = (
        "It was exported, so its rule for missing values is one that SQL can follow. With values missing as often as "
        f"in training, that is expected to cost {describe_cost(cost, model.kind.skill.label)}."
    )
    if checkboxes := _checkboxes(model):
        summary += f" An empty cell of {listed(checkboxes, most=20)} always counts as not ticked."
    return summary


def _about_the_guard(model: Model) -> list[str]:
    estimand = model.estimand
    adjusting = (estimand.mutable - estimand.taken_as_they_are).intersection(estimand.inputs)
    habits = [name for name in nodes_of(sorted(adjusting), model.families) if name in model.mutable]
    if not habits or model.predictor.projection is None:
        return []
    return [
        f"Whatever else a row lacks, its other inputs stay adjusted for {listed(habits)}. A row that lacks a habit "
        "goes without what that clearly moves, and is not guarded against its fainter effects."
    ]
