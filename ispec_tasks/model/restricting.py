"""From a model to the one for a site that lacks some of its inputs. It needs no training rows."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ispec_tasks.common import InputError, listed, require_known
from ispec_tasks.data.cohort import EncodedCohort, members_of, nodes_of
from ispec_tasks.fitting import Projection
from ispec_tasks.graph.identification import Conditional, Estimand, Product, as_nodes
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.missing_inputs import describe_cost
from ispec_tasks.model.model import Model
from ispec_tasks.model.record import Assurance, Restriction, require_not_withheld

_DROPPED_ONE_IN = 10  # between two rankings, so that a wide model needs few
_LEAST_FROM_MEASUREMENTS = 0.25  # of the score's variance; categories alone give a few large groups of equal risks
_MOST_MISFIT = 1.6  # times, between the share that the first model flagged and what Gaussian scores would give


def restrict_model(model: Model, without: Iterable[str]) -> Model:
    """`without` may name features, families, or the columns that features are made from."""
    require_not_withheld(model.record.verdict)
    projection, names = model.predictor.projection, sorted(as_nodes(without))
    if projection is None:
        raise InputError(
            "This model was stored by an earlier ispec, without the summary from which it could do without an input. "
            "It must be trained again, and can then be restricted."
        )
    if model.corrections:
        raise InputError(
            "This model was fitted to one site's outcomes with all its inputs, and that fit does not hold without "
            "some. Restrict the general model first, and then adapt or recalibrate the result."
        )
    if model.record.export:
        raise InputError("This model was exported. Restrict the one that it was made from, and export the result.")
    if not names:
        raise InputError("Name the inputs that the site lacks, such as --without lactate,gcs.")
    lost = _features_named(model, names)
    narrower = projection.without(lost.intersection(projection.columns))
    if not narrower.gone < set(projection.columns):
        raise InputError(f"Without {listed(names)} the model has no input left. Collect one of them, or train another.")
    earlier = model.record.restriction or Restriction((), (), 0.0, "")
    asked = tuple(sorted({*earlier.without, *names}))
    moved = tuple(sorted(narrower.gone - _features_named(model, asked)))
    cost = earlier.cost + projection.cost_of_losing(narrower.gone)
    alert, summary = alert_after_restricting(model, narrower), _summarise(model, asked, moved, cost)
    if model.alert and not alert:
        summary += (
            " It raises no alerts, since the threshold for the same workload cannot be told without rows. "
            f"'ispec evaluate --alerts {model.alert.share:g}' finds it on a site's own."
        )
    restriction = Restriction(asked, moved, cost, summary)
    reasons = dict.fromkeys(moved, "A habit that the site lacks moves it.") | dict.fromkeys(lost, "The site lacks it.")
    record = model.record
    record = replace(
        record,
        assurance=_assurance(model, record.assurance, restriction),
        restriction=restriction,
        basis=replace(record.basis, criterion=None) if record.basis else None,  # it is no longer the graph's formula
        profiles={name: profile for name, profile in record.profiles.items() if name not in lost},
        fitted_columns=tuple(name for name in record.fitted_columns if name not in lost),
        left_out=record.left_out | reasons,
        candidates=(),
    )
    estimand, predictor = (
        _estimand_without(model.estimand, narrower.gone),
        replace(model.predictor, projection=narrower),
    )
    return replace(model, estimand=estimand, predictor=predictor, record=record, alert=alert)


def worth_of_inputs(model: Model) -> dict[str, float]:
    """What doing without each variable alone is expected to cost, the dearest first."""
    if (projection := model.predictor.projection) is None:
        return {}
    used = nodes_of(model.estimand.inputs, model.families)
    costs = {name: projection.cost_of_losing(projection.variables[name]) for name in used}
    return dict(sorted(costs.items(), key=lambda pair: -pair[1]))


@dataclass(frozen=True)
class Worth:
    """In AUROC or R²."""

    variable: str
    alone: float  # the cost of doing without it
    enough: float  # the cost of collecting only it and those before it


def order_of_need(model: Model) -> list[Worth]:
    """The most needed first, by backward elimination. Two that stand in for each other are each cheap to lose alone."""
    alone, whole = worth_of_inputs(model), model.predictor.projection
    left, order, narrower = list(alone), list[Worth](), whole
    while left and whole and narrower:
        costs = {name: narrower.cost_of_losing(whole.variables[name]) for name in left}
        for name in sorted(left, key=costs.__getitem__)[: 1 + len(left) // _DROPPED_ONE_IN]:
            order.append(Worth(name, alone[name], whole.cost_of_losing(narrower.gone)))
            narrower = narrower.without(whole.variables[name])
            left.remove(name)
    return order[::-1]


def _features_named(model: Model, names: Iterable[str]) -> set[str]:
    features = {*model.record.profiles, *model.predictor.variables, *model.input_names} - {model.estimand.target}
    by_name = {name: {name} for name in (*features, *model.record.fitted_columns)}
    for family, members in model.families.items():
        by_name.setdefault(family, set()).update(members)
    for name in features:
        for source in (*model.feature(name).sources, *model.feature(name).fio2):
            by_name.setdefault(source, set()).add(name)
    for name in model.record.restriction.without if model.record.restriction else ():
        by_name.setdefault(name, set(members_of([name], model.families)))
    require_known(names, sorted(by_name), where="'without'", what="feature")
    return set().union(*(by_name[name] for name in names))


def _estimand_without(estimand: Estimand, gone: frozenset[str]) -> Estimand:
    """What the restricted model stands for: a regression on what is left, guarded where the first one adjusted."""
    plain = estimand.taken_as_they_are - gone
    formula, guarded = Product.of(Conditional(estimand.target, plain)), frozenset(estimand.inputs) - gone - plain
    return Estimand(estimand.target, formula, estimand.mutable, estimand.given - gone, guarded)


def _summarise(model: Model, asked: Iterable[str], moved: Iterable[str], cost: float) -> str:
    unused = nodes_of(moved, model.families)
    also = f" It no longer uses {listed(unused)} either, which a habit among those moves." if unused else ""
    return (
        f"It was restricted to do without {listed(asked, most=20)}.{also} At sites like the training ones that is "
        f"expected to cost {describe_cost(cost, model.kind.skill.label)}."
    )


def _assurance(model: Model, before: Assurance, restriction: Restriction) -> Assurance:
    """Habits that only follow the outcome are guarded against whatever is left out. One that may cause it is not."""
    earlier = model.record.restriction.summary if model.record.restriction else None
    evidence = (restriction.summary, *(line for line in before.evidence if line != earlier))
    if model.record.protection is None:
        causes = set(model.mutable) & model.pag.possible_ancestors([model.estimand.target])
    else:
        causes = set(model.record.protection.causes)
    if not causes or not restriction.cost or before.level not in ("checked", "knowledge"):
        return replace(before, evidence=evidence)
    doubt = (
        f"{listed(sorted(causes))} may change the outcome, and the first model was stable only given all its inputs. "
        "Whether this one is has not been tested."
    )
    return Assurance("unchecked", (restriction.summary, doubt), ("Train a model without those inputs.",))


def alert_after_restricting(model: Model, narrower: Projection) -> Alert | None:
    """The threshold for the same workload, with no rows to count it on. One that was stated as a risk stays.

    Fewer inputs draw the scores together, so it keeps its distance from the mean score, in standard deviations. That
    holds where the scores are roughly Gaussian within each outcome. Elsewhere no threshold is given.
    """
    alert, projection = model.alert, model.predictor.projection
    if alert is None or alert.share is None or projection is None or narrower.gone == projection.gone:
        return alert
    rate = model.record.training.outcome_rate if model.record.training else None
    if rate is None or alert.shortfall or _share_from_measurements(model, narrower) < _LEAST_FROM_MEASUREMENTS:
        return None
    threshold = float(special.logit(alert.threshold)) - _middle_score(model, projection)
    contrast, variance = projection.moments(projection.gone)
    by_outcome = special.ndtr((np.array([-contrast, contrast]) / 2 - threshold) / math.sqrt(variance))
    if not 1 / _MOST_MISFIT < by_outcome @ [1 - rate, rate] / alert.share < _MOST_MISFIT:
        return None
    mean, spread = _mean_and_spread(projection, rate)
    new_mean, new_spread = _mean_and_spread(narrower, rate)
    score = _middle_score(model, projection) + new_mean + new_spread * (threshold - mean) / spread
    return replace(alert, threshold=float(f"{special.expit(score):.3g}"), flagged=None)


def _middle_score(model: Model, projection: Projection) -> float:
    """Midway between the two outcomes, which is what a row with no input gets."""
    without_any = replace(model.predictor, projection=projection.without(projection.columns))
    return float(without_any.scores(EncodedCohort(model.preprocessor.variables, {}, n_rows=1))[0])


def _mean_and_spread(projection: Projection, rate: float) -> tuple[float, float]:
    """Of all patients' scores, from the middle one."""
    contrast, variance = projection.moments(projection.gone)
    return (rate - 0.5) * contrast, math.sqrt(variance + rate * (1 - rate) * contrast**2)


def _share_from_measurements(model: Model, projection: Projection) -> float:
    measured = [name for name in projection.columns if not model.preprocessor.variables[name].n_classes]
    terms = projection.terms.positions(measured)
    slopes = projection.slopes_without(projection.gone)[terms]
    total = projection.moments(projection.gone)[1]
    return float(slopes @ projection.covariance[np.ix_(terms, terms)] @ slopes) / max(total, 1e-12)
