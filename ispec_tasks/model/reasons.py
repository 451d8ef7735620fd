"""Why a row's prediction is what it is. A variable's *push* is how far the score would move if it had its usual value.

Pushes are in log-odds, or in the unit of a continuous target. They describe the model, and say nothing of what
changing a patient would do. A habit that is there to adjust another column is no reason of its own: a sedated
patient's low coma score simply counts for less.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ispec_tasks.common import Heartbeat
from ispec_tasks.data.cohort import EncodedCohort, Variable, members_of, nodes_of
from ispec_tasks.data.frames import with_columns
from ispec_tasks.fitting import quantile_knots
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Floats

_ROWS_FOR_IMPORTANCE = 1_500  # enough to rank the variables
_MOST_PUSHES = 60_000  # each is a prediction, so a wide model gets fewer rows
_ROWS_FOR_A_SHAPE = 150  # a shape is a difference between predictions of the same rows, so few suffice
_SHAPES = 6  # as many as the picture has panels
_WIDEST_SCORE = 2.1  # a shape is drawn over the middle 96% of the patients


def pushes(model: Model, frame: pd.DataFrame, groups: Mapping[str, Sequence[str]] | None = None) -> pd.DataFrame:
    """For each row and variable. A family's features move together, unless `groups` says what does."""
    data, heartbeat = model.encode(frame), Heartbeat()
    variables = {name: _inputs_of(model, name) for name in nodes_of(model.input_names, model.families)}
    # A site's level is in both scores, and so in no push.
    own, found = model.kind.to_scores(model.predict_encoded(data, None)), dict[str, Floats]()
    for name, features in (groups or variables).items():
        heartbeat(f"finding each row's reasons: {len(found)} of {len(variables)} variables")
        usual = {own: np.where(data.gaps.get(own, False), data.columns[own], _usual(model, own)) for own in features}
        changed = replace(data, columns={**data.columns, **usual})
        found[name] = own - model.kind.to_scores(model.predict_encoded(changed, None))
    if groups is None:
        _count_adjustments_with_their_columns(model, data, found)
    return pd.DataFrame(found, index=frame.index)


def main_reasons(model: Model, frame: pd.DataFrame, n_reasons: int) -> pd.DataFrame:
    """Each row's strongest, with the patient's value, the usual one, and what the difference does to the prediction."""
    table, data, kind = pushes(model, frame), model.encode(frame), model.kind
    predictions, rows = model.predict_encoded(data, model.sites_in(frame)), np.arange(len(table))
    described = [_describe(model, data, name, np.sign(table[name].to_numpy())) for name in table.columns]
    columns, sentences = {}, {}
    for rank, chosen in enumerate(np.argsort(-table.abs().to_numpy(), axis=1, kind="stable").T[:n_reasons], start=1):
        push = table.to_numpy()[rows, chosen]
        push = np.where(push == 0, np.nan, push)
        effects = predictions - kind.from_scores(kind.to_scores(predictions) - push)
        texts = [
            "" if np.isnan(effect) else f"{described[position][row]}: {kind.describe_change(effect, '+')}"
            for row, position, effect in zip(rows, chosen, effects, strict=True)
        ]
        columns[f"reason_{rank}"] = np.where(np.isnan(push), "", table.columns.to_numpy()[chosen])
        columns[f"push_{rank}"] = push
        sentences[f"why_{rank}"] = np.array(texts, dtype=object)
    return pd.DataFrame(columns | sentences, index=frame.index)


def _inputs_of(model: Model, variable: str) -> list[str]:
    return [name for name in members_of([variable], model.families) if name in model.input_names]


def _usual(model: Model, name: str) -> float:
    """As it is encoded: the training mean, or the commonest value."""
    variable, fill = model.preprocessor.variables[name], model.preprocessor.fills.get(name)
    if (projection := model.predictor.projection) and name in projection.usual:
        return projection.usual[name]
    if fill is None or fill.pooled is None:
        return variable.fallback
    return variable.positions_of([str(fill.pooled)])[0] if variable.levels else float(fill.pooled)


def _count_adjustments_with_their_columns(model: Model, data: EncodedCohort, found: dict[str, Floats]) -> None:
    estimand, protection = model.estimand, model.record.protection
    adjusting = nodes_of(sorted(estimand.mutable - estimand.taken_as_they_are), model.families)
    for habit in (name for name in adjusting if name in found and name in model.mutable):
        parts = _adjustments_by(model, data, habit, found)
        for name, part in parts.items():
            found[name], found[habit] = found[name] + part, found[habit] - part
        if protection is None or (protection.by_habit.get(habit, 1) == 1 and habit not in protection.causes):
            # It is fully guarded, so whatever is left is adjustment too.
            total = sum(map(np.abs, parts.values()), np.zeros(data.n_rows))
            for name, part in parts.items():
                found[name] = found[name] + found[habit] * np.abs(part) / np.maximum(total, 1e-12)
            found[habit] = np.zeros(data.n_rows)


def _adjustments_by(model: Model, data: EncodedCohort, habit: str, found: Mapping[str, Floats]) -> dict[str, Floats]:
    """The part of the habit's push that belongs to each variable."""
    estimand, projection = model.estimand, model.predictor.projection
    if projection is None:  # an earlier release's model does not say how much each is adjusted
        adjusted = nodes_of(
            sorted(set(estimand.inputs) - estimand.taken_as_they_are - estimand.mutable), model.families
        )
        return {name: found[habit] / len(adjusted) for name in adjusted}
    terms = projection.terms.positions(projection.variables[habit])
    # A fit to one site stretches every push, and so each part of one.
    stretch = math.prod(line.slope for line in model.corrections)
    unusual, unused, parts = projection.parts(data)[:, terms], projection.unused(data), dict[str, Floats]()
    for column, slopes in zip(projection.columns, projection.adjustments[terms].T, strict=True):
        if slopes.any() and (name := nodes_of([column], model.families)[0]) in found:
            part = np.where(unused.get(column, False), 0.0, (unusual * slopes).sum(axis=1))
            parts[name] = parts.get(name, 0.0) + stretch * part
    return parts


def _describe(model: Model, data: EncodedCohort, variable: str, directions: Floats) -> list[str]:
    """For each row, the value and the usual one. Of a family, that of the member which pushes most in its direction."""
    names, projection = _inputs_of(model, variable), model.predictor.projection
    speakers = np.zeros(data.n_rows, dtype=np.intp)
    if projection is not None and len(names) > 1:
        parts = projection.parts(data) * projection.slopes_without(projection.gone)
        by_member = [parts[:, projection.terms.positions([name])].sum(axis=1) for name in names]
        speakers = np.argmax(directions * np.array(by_member), axis=0)
    habits = [
        habit for habit, moved in (projection.moved if projection else {}).items() if set(moved) & set(names)
    ]  # fmt: skip
    allowing = [habit for habit in nodes_of(habits, model.families) if habit != variable]
    suffix = f", allowing for {' and '.join(allowing[:2])}" if allowing else ""
    usual = {name: _spell(model, name, _usual(model, name)) for name in names}
    texts = []
    for row, speaker in enumerate(speakers):
        name = names[speaker]
        is_gap = name in data.gaps and data.gaps[name][row]
        value = "missing" if is_gap else _spell(model, name, data.columns[name][row])
        texts.append(f"{name} is {value} (usual {usual[name]}){suffix}")
    return texts


def _spell(model: Model, name: str, value: float) -> str:
    levels = model.preprocessor.variables[name].levels
    return levels[int(value)] if levels else np.format_float_positional(value, 3, fractional=False, trim="-")


@dataclass(frozen=True)
class Effect:
    """The mean prediction if everyone had each of these values of one feature."""

    feature: str
    values: tuple[float | str, ...]
    predictions: tuple[float, ...]


@dataclass(frozen=True)
class Explanation:
    importance: dict[str, float]  # each variable's mean absolute push, the largest first
    effects: tuple[Effect, ...]


def explain_model(model: Model, frame: pd.DataFrame, seed: int) -> Explanation:
    n_variables = max(len(nodes_of(model.input_names, model.families)), 1)
    sample = frame.sample(min(len(frame), _ROWS_FOR_IMPORTANCE, _MOST_PUSHES // n_variables), random_state=seed)
    importance = pushes(model, sample).abs().mean().sort_values(ascending=False, kind="stable")
    few, effects = sample.iloc[:_ROWS_FOR_A_SHAPE], []
    for name in importance.index[:_SHAPES]:
        members = [member for member in members_of([name], model.families) if member in model.estimand.inputs]
        leader = members[0]
        if len(members) > 1:
            leader = pushes(model, few, {member: [member] for member in members}).abs().mean().idxmax()
        if values := _grid(model.preprocessor.variables[leader], frame[leader].dropna()):
            copies = few.iloc[np.tile(np.arange(len(few)), len(values))].reset_index(drop=True)
            predictions = model.predict(with_columns(copies, {leader: np.repeat(values, len(few))}))
            effects.append(Effect(leader, values, tuple(predictions.reshape(len(values), -1).mean(axis=1).tolist())))
    return Explanation(importance.to_dict(), tuple(effects))


def _grid(variable: Variable, known: pd.Series) -> tuple[float | str, ...]:
    if variable.levels or known.empty:
        return variable.levels
    knots, scores = quantile_knots(known.to_numpy())
    shown = knots if len(knots) <= 2 else knots[np.abs(scores) <= _WIDEST_SCORE]
    return tuple(float(f"{knot:.3g}") for knot in shown)
