"""What a model uses. A variable's *push* on a prediction is how far that would move if it had a typical value.

The typical value is the one that fills a gap. Pushes are in log-odds, or in the unit of a continuous target. They
describe the model, and say nothing of what changing a patient would do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.cohort.encoding import Variable
from ispec_tasks.cohort.features.families import members_of, nodes_of
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.fitting.auto.ridge import quantile_knots
from ispec_tasks.model.model import Model
from ispec_tasks.statistics.regression import Floats

__all__ = ["Effect", "Explanation", "explain_model", "main_reasons", "pushes"]

_ROWS_FOR_IMPORTANCE = 1_500  # enough to rank the variables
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


def pushes(model: Model, frame: pd.DataFrame, groups: dict[str, list[str]] | None = None) -> pd.DataFrame:
    """For each row and variable. A family's features move together."""
    if groups is None:
        groups = {name: members_of([name], model.families) for name in nodes_of(model.input_names, model.families)}

    def scores(rows: pd.DataFrame) -> Floats:
        return model.kind.to_scores(model.predict(rows))

    own, heartbeat = scores(frame), Heartbeat()
    columns: dict[str, Floats] = {}
    for name, features in groups.items():
        heartbeat(f"finding each row's reasons: {len(columns)} of {len(groups)} variables")
        columns[name] = own - scores(frame.assign(**dict.fromkeys(features, np.nan)))
    return pd.DataFrame(columns, index=frame.index)


def main_reasons(model: Model, frame: pd.DataFrame, n_reasons: int) -> pd.DataFrame:
    """The columns reason_1, push_1, reason_2 and so on, the strongest first. A push of nothing is no reason."""
    table = pushes(model, frame)
    order = np.argsort(-table.abs().to_numpy(), axis=1, kind="stable")
    columns = {}
    for rank, positions in enumerate(order.T[:n_reasons], start=1):
        push = table.to_numpy()[np.arange(len(table)), positions]
        columns[f"reason_{rank}"] = np.where(push == 0, "", table.columns.to_numpy()[positions])
        columns[f"push_{rank}"] = np.where(push == 0, np.nan, push)
    return pd.DataFrame(columns, index=frame.index)


def explain_model(model: Model, frame: pd.DataFrame, seed: int) -> Explanation:
    sample = frame.sample(min(len(frame), _ROWS_FOR_IMPORTANCE), random_state=seed)
    importance = pushes(model, sample).abs().mean().sort_values(ascending=False, kind="stable")
    few, effects = sample.iloc[:_ROWS_FOR_A_SHAPE], []
    for name in importance.index[:_SHAPES]:
        members = [member for member in members_of([name], model.families) if member in model.estimand.inputs]
        leader = pushes(model, few, {member: [member] for member in members}).abs().mean().idxmax()
        values = _grid(model.preprocessor.variables[leader], frame[leader].dropna())
        means = [float(model.predict(few.assign(**{leader: value})).mean()) for value in values]
        effects.append(Effect(leader, values, tuple(means)))
    return Explanation(importance.to_dict(), tuple(effect for effect in effects if effect.values))


def _grid(variable: Variable, known: pd.Series) -> tuple[float | str, ...]:
    if variable.levels or known.empty:
        return variable.levels
    knots, scores = quantile_knots(known.to_numpy())
    shown = knots if len(knots) <= 2 else knots[np.abs(scores) <= _WIDEST_SCORE]
    return tuple(float(f"{knot:.3g}") for knot in shown)
