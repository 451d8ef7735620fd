"""An exported model's prediction as one SELECT. It takes the steps of `Model.predict`, in their order."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from sqlglot import exp

from ispec_tasks.data.cohort import Variable
from ispec_tasks.exporting.cells import Cells, free_name
from ispec_tasks.exporting.parts import (
    Branch,
    Part,
    factor_parts,
    factors_of,
    fixed_inputs,
    guard_part,
    local_part,
    restriction_part,
    target_values,
)
from ispec_tasks.exporting.query import TABLE, Engine, Query, Sql, any_of, case, clipped, is_null, number, total
from ispec_tasks.fitting import FLATTEST_PARABOLA, SMALLEST_PROBABILITY, Curve, StandIns
from ispec_tasks.graph.identification import Conditional
from ispec_tasks.model import Model
from ispec_tasks.stats import log_odds

_LARGEST_EXPONENT = 300.0  # PostgreSQL and SQL Server raise an error where EXP overflows or underflows
_LEAST_LOG = math.log(SMALLEST_PROBABILITY)


def write_select(model: Model, engine: Engine) -> exp.Select:
    """It gives `prediction`, the columns of `patients`, and an `alert` if the model has a threshold."""
    query = Query(engine)
    prediction, alert = free_name(model, "prediction"), free_name(model, "alert")
    scored = query.for_each_row(_Scorer(model, query).prediction()).as_(prediction, copy=False)
    select = exp.Select(expressions=[scored, exp.column(exp.Star(), TABLE)]).from_(TABLE, copy=False)
    if model.alert is None:
        return select
    risk, threshold = exp.column(prediction), number(model.alert.threshold)
    flag = case([(risk >= threshold, exp.convert(1)), (risk < threshold, exp.convert(0))], exp.null())
    with_alert = exp.Select(expressions=[exp.Star(), flag.as_(alert)])
    return with_alert.from_(query.fenced(select).subquery("scored", copy=False), copy=False)


class _Scorer:
    def __init__(self, model: Model, query: Query) -> None:
        self._model, self._define = model, query.define
        self._variables = model.preprocessor.variables
        projection = model.predictor.projection
        self._rule = projection if isinstance(projection, StandIns) else None
        self._cells = Cells(model, query)
        self._unused = self._find_unused()
        self._inputs = {name: self._input(name) for name in model.estimand.inputs}
        self._scores: dict[tuple[Conditional, float], list[exp.Column]] = {}

    def prediction(self) -> Sql:
        model, define = self._model, self._define
        score = define("score", self._formula())
        if guard := guard_part(model):
            score = self._plus(score, define("guard", self._guard(guard)))
        if self._rule:
            score = self._plus(score, define("for_missing", self._for_missing(self._rule)))
        levels = model.levels_in_use
        if levels.by_site or levels.typical or model.corrections:
            score = self._plus(score, self._cells.by_site(levels.by_site, levels.typical))
        for correction in model.corrections:
            part = local_part(correction)
            added = define("local", self._sum(part, {name: self._filled(name) for name in part.curves}))
            score = define("score", score * number(correction.slope) + added)
        if not model.is_binary:
            return self._cells.unless_unreadable(score)
        odds_against = exp.Exp(this=-exp.paren(clipped(score, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)))
        return self._cells.unless_unreadable(
            exp.Div(this=number(1), expression=exp.paren(odds_against + 1), typed=True)
        )

    def _plus(self, score: exp.Column, added: Sql) -> exp.Column:
        """The model passes a risk from step to step, and keeps that off 0 and 1."""
        so_far = clipped(score, *log_odds(np.array([0.0, 1.0]))) if self._model.is_binary else score
        return self._define("score", total([so_far, added]))

    def _find_unused(self) -> dict[str, Sql]:
        """For each column, whether the row is scored without it."""
        rule, causes = self._rule, dict[str, list[Sql]]()
        if rule is None:
            return {}
        for variable, telling in rule.telling.items():
            if values := [self._cells.values[name] for name in telling if name not in rule.gone]:
                lacks = is_null(exp.Coalesce(this=values[0], expressions=values[1:]) if values[1:] else values[0])
                for name in sorted(rule.without(rule.variables[variable]).gone - rule.gone):
                    causes.setdefault(name, []).append(lacks)
        flags = {name: case([(any_of(found), exp.convert(1))], exp.convert(0)) for name, found in causes.items()}
        return {name: self._define("lacks", flag, name).eq(1) for name, flag in flags.items()}

    def _if_unused(self, name: str, then: Sql, otherwise: Sql) -> Sql:
        return case([(self._unused[name], then)], otherwise) if name in self._unused else otherwise

    def _input(self, name: str) -> exp.Column:
        rule = self._rule
        value = self._filled(name) if self._may_be_filled(name) else self._cells.values[name]
        return self._define("input", self._if_unused(name, number(rule.usual[name]), value) if rule else value, name)

    def _may_be_filled(self, name: str) -> bool:
        """Whether it can be missing in a row that has its variable, as the trend of one reading is."""
        return self._rule is None or (name,) not in self._rule.telling.values()

    def _filled(self, name: str) -> Sql:
        model, variable = self._model, self._variables[name]
        fill, filled = model.preprocessor.fills.get(name), number(variable.fallback)
        if fill is not None and fill.pooled is not None:
            by_site = fill.by_site if model.site == model.site_column else {}
            encode = partial(_encoded, variable)
            filled = self._cells.by_site({site: encode(value) for site, value in by_site.items()}, encode(fill.pooled))
        return self._define("filled", exp.Coalesce(this=self._cells.values[name], expressions=[filled]), name)

    def _formula(self) -> Sql:
        model, factors = self._model, factors_of(self._model)
        if model.is_binary:
            return total(_times(power, self._log_ratio(term)) for term, power in factors)
        if len(factors) == len(model.predictor.factors) == 1:
            return self._scores_of(factors[0][0], 0.0)[0]
        # The top of the parabola through three points.
        low, middle, high = (
            self._define("log_density", total(_times(power, self._log_density(term, at)) for term, power in factors))
            for at in target_values(model)
        )
        target, curvature = model.predictor.target, self._define("curvature", middle * 2 - low - high)
        step = exp.Div(this=(high - low) * number(target.scale / 2), expression=curvature, typed=True)
        return total([number(target.centre), case([(curvature > number(FLATTEST_PARABOLA), step)], number(0))])

    def _log_ratio(self, term: Conditional) -> Sql:
        """Of a factor with the event, over the same without it."""
        if term.variable != self._model.estimand.target:
            return self._log_density(term, 1.0) - self._log_density(term, 0.0)
        (score,) = self._scores_of(term, 0.0)
        return (
            score if self._model.predictor.factors[term].estimator is None else clipped(score, _LEAST_LOG, -_LEAST_LOG)
        )

    def _log_density(self, term: Conditional, target: float) -> Sql:
        factor, fixed = self._model.predictor.factors[term], fixed_inputs(self._model)
        variable, scores = factor.variable, self._scores_of(term, target)
        fixed[self._model.estimand.target] = target
        observed = number(fixed[term.variable]) if term.variable in fixed else self._inputs[term.variable]
        if not variable.n_classes:
            error = self._define("error", total([observed, -scores[0]]), term.variable)
            return error * error * number(-0.5 / factor.spread**2)
        logits = [self._define("logit", clipped(score, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) for score in scores]
        if factor.estimator is None:  # each is against the first class
            normaliser = exp.Ln(this=total([number(1), *(exp.Exp(this=logit) for logit in logits)]))
            return _of_its_class(variable, observed, dict(enumerate(logits, start=1)), number(0)) - normaliser
        # Each is for a later class, given this one or a later.
        later = [-exp.Ln(this=exp.Exp(this=-logit) + 1) for logit in logits]
        stops = [[-exp.Ln(this=exp.Exp(this=logit) + 1)] for logit in logits] + [[]]
        by_class = {label: total([*later[:k], *stops[k]]) for k, label in enumerate(factor.estimator.classes_.tolist())}
        chosen = self._define("log_chance", _of_its_class(variable, observed, by_class, number(_LEAST_LOG)))
        return clipped(chosen, _LEAST_LOG, 0)

    def _scores_of(self, term: Conditional, target: float) -> list[exp.Column]:
        key = term, target if self._model.estimand.target in term.given else 0.0
        if key not in self._scores:
            parts = factor_parts(self._model, term, target)
            self._scores[key] = [self._define("fit", self._sum(part, self._inputs), term.variable) for part in parts]
        return self._scores[key]

    def _guard(self, part: Part) -> Sql:
        """A value that was filled in counts for nothing there."""
        terms = [number(part.intercept)]
        for name, curve in part.curves.items():
            height, is_filled = self._curve(name, curve, self._inputs[name]), is_null(self._cells.values[name])
            if name in self._unused:
                is_filled = is_filled.and_(self._unused[name].not_())
            terms.append(case([(is_filled, number(0))], height) if self._may_be_filled(name) else height)
        return total(terms)

    def _for_missing(self, rule: StandIns) -> Sql:
        """As `StandIns.correction`: each unused column's own points go, and those of its stand-ins come."""
        define, variables = self._define, self._variables
        at_centre = rule.slopes_with_all * rule.centre
        centred = {
            name: Curve(curve.knots, curve.heights - at_centre[rule.terms.positions([name])].sum())
            for name, curve in rule.terms.curves(rule.slopes_with_all, variables).items()
        }

        of_habits, habit_terms = rule.terms.positions(rule.habits), []
        for position in of_habits:
            term = rule.terms.terms[position]
            curve = term.curve_for(variables[term.column])
            value = self._curve(term.column, Curve(curve.knots, curve.heights - rule.centre[position]))
            habit_terms.append(define("habit", self._if_unused(term.column, number(0), value), term.column))

        adjustments, points = {}, list[Sql]()
        for name, slopes in zip(rule.columns, rule.points, strict=False):
            own = [self._curve(name, centred[name])] if name in centred and name not in rule.habits else []
            if slopes[of_habits].any():
                adjustments[name] = define("adjustment", _weighted(habit_terms, slopes[of_habits].tolist()), name)
                own.append(adjustments[name])
            points.append(define("points", self._if_unused(name, number(0), total(own)), name))

        restriction = restriction_part(self._model)
        terms = [self._sum(restriction, self._inputs)] if restriction else []
        for name, weights in zip(rule.columns, rule.weights, strict=True):
            if name in self._unused:
                change = [_weighted([*points, *habit_terms], weights.tolist())]
                change += [number(-float(centred[name](np.array(rule.usual[name]))))] if name in centred else []
                change += [-adjustments[name]] if name in adjustments else []
                terms.append(self._if_unused(name, total(change), number(0)))
        return total(terms)

    def _sum(self, part: Part, inputs: Mapping[str, Sql]) -> Sql:
        lines = [inputs[name] * number(slope) for name, slope in part.slopes.items()]
        curves = [self._curve(name, curve, inputs[name]) for name, curve in part.curves.items()]
        return total([number(part.intercept), *lines, *curves, *map(self._tree, part.trees)])

    def _curve(self, name: str, curve: Curve, value: Sql | None = None) -> Sql:
        """Flat beyond its knots."""
        value, variable = value or self._inputs[name], self._variables[name]
        if variable.levels:
            *heights, last = curve(variable.class_values).tolist()
            return case([(value.eq(position), number(height)) for position, height in enumerate(heights)], number(last))
        knots, heights = curve.knots.tolist(), curve.heights.tolist()
        branches: list[tuple[Sql, Sql]] = [(value <= number(knots[0]), number(heights[0]))]
        for start, end, low, high in zip(knots, knots[1:], heights, heights[1:], strict=False):
            rise = (value - number(start)) * number((high - low) / (end - start))
            branches.append((value < number(end), total([number(low), rise])))
        return case(branches, number(heights[-1]))

    def _tree(self, tree: Branch | float) -> Sql:
        """Only a left branch needs a CASE of its own. SQL Server nests ten, and these trees are at most eight deep."""
        branches = []
        while isinstance(tree, Branch):
            value = self._inputs[tree.name]
            goes_left = value.neq(int(tree.cut)) if self._variables[tree.name].levels else value <= number(tree.cut)
            branches.append((goes_left, self._tree(tree.left)))
            tree = tree.right
        return case(branches, number(tree))


def _encoded(variable: Variable, value: float | str) -> float:
    return variable.positions_of([str(value)])[0] if variable.levels else float(value)


def _times(power: int, value: Sql) -> Sql:
    return value if power == 1 else value * power


def _weighted(values: Sequence[Sql], weights: list[float]) -> Sql:
    return total(value * number(weight) for value, weight in zip(values, weights, strict=True) if weight)


def _of_its_class(variable: Variable, observed: Sql, by_class: Mapping[int, Sql], otherwise: Sql) -> Sql:
    if variable.two_values:
        is_high = observed > number(sum(variable.two_values) / 2)
        return case([(is_high, by_class.get(1, otherwise))], by_class.get(0, otherwise))
    return case([(observed.eq(label), value) for label, value in by_class.items()], otherwise)
