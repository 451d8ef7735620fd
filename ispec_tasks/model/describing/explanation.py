"""What a model uses: each variable's mean push, and the shapes of the strongest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import Variable, members_of, nodes_of
from ispec_tasks.data.frames import with_columns
from ispec_tasks.fitting import quantile_knots
from ispec_tasks.model.describing.reasons import pushes
from ispec_tasks.model.model import Model

_ROWS_FOR_IMPORTANCE = 1_500  # enough to rank the variables
_MOST_PUSHES = 60_000  # each is a prediction, so a wide model gets fewer rows
_ROWS_FOR_A_SHAPE = 150  # a shape is a difference between predictions of the same rows, so few suffice
_SHAPES = 6  # as many as the picture has panels
_WIDEST_SCORE = 2.1  # a shape is drawn over the middle 96% of the patients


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
