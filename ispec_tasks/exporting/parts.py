"""A model's scores in one plain form, in the units of the user's table, and the table that lists them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import Variable
from ispec_tasks.fitting import Correction, Curve, StandIns, Trees
from ispec_tasks.graph.identification import Conditional
from ispec_tasks.model import LocalCorrection, Model


class Branch(NamedTuple):
    """A row goes right if its number is above the cut, or if its level is the one at that position."""

    name: str
    cut: float
    left: Branch | float
    right: Branch | float


@dataclass
class Part:
    """An intercept, plus a slope or a curve for some inputs, plus trees. A category's knots are its positions."""

    intercept: float = 0.0
    slopes: dict[str, float] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)
    trees: list[Branch | float] = field(default_factory=list)

    def add_curves(self, curves: Mapping[str, Curve | Correction], fixed: Mapping[str, float]) -> Part:
        for name, curve in curves.items():
            if name in fixed:
                self.intercept += float(curve(np.array(fixed[name])))
            elif np.any(curve.heights):
                self.curves[name] = Curve(np.array(curve.knots), np.array(curve.heights))
        return self


def fixed_inputs(model: Model) -> dict[str, float]:
    """What a restricted model is given for the columns that it does without."""
    projection = model.predictor.projection
    return {name: projection.usual[name] for name in sorted(projection.gone)} if projection else {}


def factors_of(model: Model) -> list[tuple[Conditional, int]]:
    """Those that change with the target, and their powers."""
    powers = model.predictor.formula.mentioning([model.estimand.target]).powers
    return [(term, power) for term, power in powers if isinstance(term, Conditional)]


def target_values(model: Model) -> tuple[float, ...]:
    """Where the formula is evaluated: at both classes, or at the three points that fix a Gaussian."""
    target = model.predictor.target
    return (0.0, 1.0) if model.is_binary else tuple(target.centre + step * target.scale for step in (-1, 0, 1))


def factor_parts(model: Model, term: Conditional, target: float) -> list[Part]:
    """Its mean, or each of its log-odds, where the target has this value."""
    factor, fixed = model.predictor.factors[term], fixed_inputs(model) | {model.estimand.target: target}
    # What a learner sees: each number, and an indicator for each level but the first.
    columns = [(variable, level) for variable in factor.inputs for level in range(1, variable.width + 1)]
    parts = []
    if factor.coefficients is not None:
        centre, scale = (0, 1) if factor.variable.n_classes else (factor.variable.centre, factor.variable.scale)
        for intercept, *slopes in (scale * factor.coefficients.T).tolist():
            parts.append(_regression(centre + intercept, slopes, columns, fixed))
    else:
        for score in factor.estimator.scores:
            curves: dict[str, Curve] = {}
            for (variable, level), curve in zip(columns, score.curves, strict=True):
                curves[variable.name] = _with_level(curves, variable, level, curve) if variable.levels else curve
            trees = [_tree(score.trees, root, columns, fixed) for root in score.trees.roots]
            parts.append(Part(score.intercept, trees=trees).add_curves(curves, fixed))
    return parts


def _regression(
    intercept: float, slopes: list[float], columns: list[tuple[Variable, int]], fixed: Mapping[str, float]
) -> Part:
    part, curves = Part(intercept), dict[str, Curve]()
    for (variable, level), slope in zip(columns, slopes, strict=True):
        if variable.levels:
            line = Curve(np.array([0.0, 1.0]), np.array([0.0, slope]))
            curves[variable.name] = _with_level(curves, variable, level, line)
        else:
            part.intercept += slope * (fixed.get(variable.name, 0.0) - variable.centre) / variable.scale
            if variable.name not in fixed:
                part.slopes[variable.name] = slope / variable.scale
    return part.add_curves(curves, fixed)


def _with_level(curves: Mapping[str, Curve], variable: Variable, level: int, of_indicator: Curve) -> Curve:
    earlier = curves[variable.name].heights if variable.name in curves else 0.0
    return Curve(variable.class_values, earlier + of_indicator(1.0 * (variable.class_values == level)))


def _tree(trees: Trees, node: int, columns: list[tuple[Variable, int]], fixed: Mapping[str, float]) -> Branch | float:
    left, cut = int(trees.left[node]), float(trees.threshold[node])
    if left == node:
        return float(trees.value[node])
    variable, level = columns[trees.column[node]]
    if variable.name in fixed:
        value = fixed[variable.name] == level if variable.levels else fixed[variable.name]
        return _tree(trees, left + int(value > cut), columns, fixed)
    children = (_tree(trees, child, columns, fixed) for child in (left, left + 1))
    return Branch(variable.name, level if variable.levels else cut, *children)


def guard_part(model: Model) -> Part | None:
    offset = model.predictor.offset
    return Part(offset.intercept).add_curves(offset.curves, fixed_inputs(model)) if offset else None


def restriction_part(model: Model) -> Part | None:
    """What the remaining inputs take over from those that a restricted model does without."""
    rule = model.predictor.projection
    if not (isinstance(rule, StandIns) and rule.gone):
        return None
    changes = rule.slopes_with_all - rule.slopes
    curves = rule.terms.curves(changes, model.preprocessor.variables)
    return Part(-float(changes @ rule.centre)).add_curves(curves, fixed_inputs(model))


def local_part(correction: LocalCorrection) -> Part:
    """It is added to `correction.slope` times the score so far."""
    return Part(correction.intercept).add_curves(correction.corrections, {})


def formula_table(model: Model) -> pd.DataFrame:
    """All that gives the score of a row that has every input, in the order in which it applies."""
    rows, factors = list[dict[str, object]](), factors_of(model)

    def add(name: str, part: Part | None) -> None:
        rows.extend({"part": name, **row} for row in (_rows_of(part, model) if part else ()))

    for term, power in factors:
        name = f"P({term.variable} | {', '.join(sorted(term.given))})" if len(factors) > 1 else "score"
        is_a_child = term.variable != model.estimand.target
        for target in target_values(model) if is_a_child else (0.0,):
            parts = factor_parts(model, term, target)
            where = f" at {model.estimand.target} = {target:g}" if is_a_child else ""
            for position, part in enumerate(parts, start=1):
                add(f"{name}{where}, log-odds {position}" if len(parts) > 1 else f"{name}{where}", part)
        if len(factors) > 1:
            rows.append({"part": name, "term": "power", "value": power})
            if not (factor := model.predictor.factors[term]).variable.n_classes:
                rows.append({"part": name, "term": "standard deviation", "value": factor.spread})
    add("guard", guard_part(model))
    add("restriction", restriction_part(model))
    levels = model.levels_in_use
    add("site", Part(levels.typical) if levels.typical else None)
    for site, level in levels.by_site.items():
        rows.append(_row("level", level - levels.typical, model.site_column, site) | {"part": "site"})
    for name, correction in (("adaptation", model.adaptation), ("recalibration", model.recalibration)):
        if correction:
            rows.append({"part": name, "term": "multiplier", "value": correction.slope})
            add(name, local_part(correction))
    return pd.DataFrame(rows, columns=["part", "term", "input", "at", "value", "tree"]).astype({"tree": "Int64"})


def _rows_of(part: Part, model: Model) -> Iterator[dict[str, object]]:
    variables = model.preprocessor.variables
    yield _row("intercept", part.intercept)
    for name, slope in part.slopes.items():
        yield _row("slope", slope, name)
    for name, curve in part.curves.items():
        if levels := variables[name].levels:
            heights = curve(variables[name].class_values)
            yield from (_row("level", height, name, level) for level, height in zip(levels, heights, strict=True))
        else:
            yield from (
                _row("knot", height, name, knot) for knot, height in zip(curve.knots, curve.heights, strict=True)
            )
    for number, tree in enumerate(part.trees, start=1):
        for conditions, value in _leaves(tree, variables):
            yield _row("leaf", value, None, " and ".join(conditions)) | {"tree": number}


def _row(term: str, value: float, name: str | None = None, at: object = None) -> dict[str, object]:
    return {"term": term, "input": name, "at": at, "value": value}


def _leaves(tree: Branch | float, variables: Mapping[str, Variable]) -> Iterator[tuple[list[str], float]]:
    if not isinstance(tree, Branch):
        yield [], tree
        return
    levels = variables[tree.name].levels
    signs, cut = (("!=", "=="), levels[int(tree.cut)]) if levels else (("<=", ">"), tree.cut)
    for sign, child in zip(signs, (tree.left, tree.right), strict=True):
        for conditions, value in _leaves(child, variables):
            yield [f"{tree.name} {sign} {cut!r}", *conditions], value
