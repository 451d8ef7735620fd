"""How a new hospital's rows differ from the training rows, and what each difference does to the predictions."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, min_patients
from ispec_tasks.data.cohort import members_of, nodes_of
from ispec_tasks.data.quality import SHARES, Profile
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Answer, Interval, above, rejects

_NOTABLE = 0.1  # of the patients, who would have to change for the two to be alike
_NOTABLE_MECHANISM = 0.15  # standard deviations
_ROWS_FOR_AN_EFFECT = 1_000  # it is a mean of paired differences, so few suffice


class ShiftKind(StrEnum):
    CASE_MIX = "case mix"
    MISSINGNESS = "missingness"
    ORDERING = "ordering"
    MECHANISM = "mutable mechanism"
    EFFECT = "effect of a habit"
    REVERSED = "reversed relation"
    UNRELATED = "lost relation"


@dataclass(frozen=True)
class SiteShift:
    column: str
    kind: ShiftKind
    size: float  # a share of the patients; for a mechanism, standard deviations; for a relation, 1
    description: str
    features: tuple[str, ...]  # those that it was seen in
    protected: bool = False
    protection: str = ""
    moves_mean_by: float = 0.0  # the mean prediction, against what it would be with this column as in training
    moves_rows_by: float = 0.0  # and a row's, on average, either way

    @property
    def is_of_a_relation(self) -> bool:
        return self.kind in (ShiftKind.REVERSED, ShiftKind.UNRELATED)


def find_shifts(model: Model, frame: pd.DataFrame, skipped: Collection[str] = ()) -> list[SiteShift]:
    """`frame` has a row for each patient. Only shifts that are shown to be there, and are notable, are given."""
    if len(frame) < max(ENOUGH_TO_DESCRIBE, min_patients()):
        return []
    # A column that is faulty or broken would make those that go with it seem to have changed too.
    frame = frame.drop(columns=members_of(skipped, model.families), errors="ignore")
    found = list(_in_relations(model, frame))
    frame = frame.drop(columns=[name for shift in found for name in shift.features])
    names = [name for name in model.record.profiles if name in frame]
    variables = nodes_of(names, model.families)
    for variable in variables:
        members = [name for name in members_of([variable], model.families) if name in names]
        shifts = list(_in_distribution(model, frame, variable, members, among=3 * len(variables)))
        found += shifts or _in_mechanism(model, frame, variable, members[0])
    return found


def _in_relations(model: Model, frame: pd.DataFrame) -> Iterator[SiteShift]:
    """Of the columns that are no habits. A habit's relations are its mechanism."""
    if model.record.likeness is None:
        return
    habits = members_of(model.estimand.mutable, model.families)
    others = frame.drop(columns=habits, errors="ignore")
    (broken,) = model.record.likeness.broken_relations(others, model.record.profiles, [np.arange(len(frame))], habits)
    for leader, is_reversed in broken.items():
        (variable,) = nodes_of([leader], model.families)
        members = tuple(name for name in members_of([variable], model.families) if name in frame)
        if is_reversed:
            text = "It goes with the other columns the opposite way to training. Check its sign and its coding."
        else:
            text = (
                "It no longer goes with the other columns as it did in training. Check how it is recorded and joined."
            )
        yield SiteShift(variable, ShiftKind.REVERSED if is_reversed else ShiftKind.UNRELATED, 1.0, text, members)


def _in_distribution(
    model: Model, frame: pd.DataFrame, variable: str, members: list[str], among: int
) -> Iterator[SiteShift]:
    counts = tuple(name for name in members if model.feature(name).summary == "count")
    values = tuple(name for name in members if name not in counts)
    of_values = ShiftKind.MECHANISM if variable in model.mutable else ShiftKind.CASE_MIX
    for kind, names in ((ShiftKind.ORDERING, counts), (of_values, values)):
        if names and (change := _change_in_values(frame[names[0]], model.record.profiles[names[0]], among)):
            is_an_effect = kind is ShiftKind.CASE_MIX and _follows_the_habits(model, frame, variable, names[0])
            yield SiteShift(variable, ShiftKind.EFFECT if is_an_effect else kind, *change, names)
    if values:
        profile = model.record.profiles[values[0]]
        share = float(frame[values[0]].isna().mean())
        n_training = profile.n_patients / max(1 - profile.missing, 1e-3)
        if _differs(share, profile.missing, len(frame), n_training, among):
            text = f"It is missing for {share:.0%} of patients here, and was for {profile.missing:.0%} in training."
            yield SiteShift(variable, ShiftKind.MISSINGNESS, abs(share - profile.missing), text, values)


def _follows_the_habits(model: Model, frame: pd.DataFrame, variable: str, leader: str) -> bool:
    """Whether the model adjusts this input for the habits, and their own shift explains its shift."""
    likeness, profiles = model.record.likeness, model.record.profiles
    is_adjusted = leader in model.estimand.inputs and leader not in model.estimand.taken_as_they_are
    if not is_adjusted or model.record.reach.get(variable, 1) < 0.5 or not likeness or leader not in likeness.names:
        return False
    whole = likeness.change_in_mean(leader, (), frame, profiles)
    unexplained = likeness.change_in_mean(leader, members_of(model.mutable, model.families), frame, profiles)
    return unexplained < _NOTABLE_MECHANISM < whole and unexplained < whole / 2


def _differs(share: float, usual: float, n_here: float, n_training: float, among: int) -> bool:
    pooled = (share * n_here + usual * n_training) / (n_here + n_training)
    error = math.sqrt(pooled * (1 - pooled) * (1 / n_here + 1 / n_training))
    change = Interval.around(abs(share - usual), error)
    return change.value >= _NOTABLE and above(change, 0, among=among) is Answer.PASS


def _change_in_values(column: pd.Series, profile: Profile, among: int) -> tuple[float, str] | None:
    """The largest difference in the share of a level, or in the share at or below a value (Kolmogorov's distance)."""
    known = column.dropna()
    if len(known) < max(ENOUGH_TO_DESCRIBE, min_patients()):
        return None
    if profile.is_category:
        seen = known.value_counts(normalize=True)
        shares = [(f"are '{level}'", float(seen.get(level, 0)), usual) for level, usual in profile.levels.items()]
    elif profile.levels.keys() == {"0", "1"} and known.isin([0, 1]).all():
        shares = [("have a yes (1)", float(known.mean()), profile.levels["1"])]
    else:
        knots, below = profile.steps
        here = np.searchsorted(np.sort(known.to_numpy()), knots, side="right") / len(known)
        shares = [(f"have {knot:g} or less", now, then) for knot, now, then in zip(knots, here, below, strict=True)]
    what, share, usual = max(shares, key=lambda entry: abs(entry[1] - entry[2]), default=("", 0.0, 0.0))
    if not _differs(share, usual, len(known), profile.n_patients, among * len(shares)):
        return None
    return float(abs(share - usual)), f"Here {share:.0%} of patients {what}, against {usual:.0%} in training."


def _in_mechanism(model: Model, frame: pd.DataFrame, variable: str, leader: str) -> Iterator[SiteShift]:
    if variable in model.mutable and model.record.likeness is not None and leader in model.record.likeness.names:
        effect, p_value = model.record.likeness.change_in_mechanism(leader, frame, model.record.profiles)
        if effect >= _NOTABLE_MECHANISM and rejects(p_value, among=5 * len(model.mutable)) is Answer.PASS:
            text = "It is about as common as in training, but goes with the other columns in another way."
            yield SiteShift(variable, ShiftKind.MECHANISM, effect, text, ())


def with_effects(model: Model, frame: pd.DataFrame, shifts: list[SiteShift]) -> list[SiteShift]:
    """Those that the model is not protected against come first: broken relations, and then by their effect."""
    rng = np.random.default_rng(0)
    sample = frame.sample(min(len(frame), _ROWS_FOR_AN_EFFECT), random_state=rng).reset_index(drop=True)
    predictions, judged = model.predict(sample), []
    for shift in shifts:
        used = [name for name in shift.features if name in model.input_names]
        changes = np.zeros(1)
        if used and shift.is_of_a_relation:  # its true values are unknown, so it is set against having none
            changes = predictions - model.predict(sample.assign(**dict.fromkeys(used, np.nan)))
        elif used:
            # The same draws for each of a family's features, so that they move together.
            draws = rng.random(len(sample))
            undo = _with_training_missingness if shift.kind is ShiftKind.MISSINGNESS else _with_training_values
            undone = {name: undo(sample[name], model.record.profiles[name], draws) for name in used}
            changes = predictions - model.predict(sample.assign(**undone))
        is_protected, why = _protection(model, shift, is_used=bool(used))
        shift = replace(shift, size=round(shift.size, 3), protected=is_protected, protection=why)
        mean_move = round(float(changes.mean()), 5)
        row_move = round(float(np.abs(changes).mean()), 5)
        judged.append(replace(shift, moves_mean_by=mean_move, moves_rows_by=row_move))
    return sorted(
        judged, key=lambda shift: (shift.protected, not shift.is_of_a_relation, -shift.moves_rows_by, -shift.size)
    )


def _protection(model: Model, shift: SiteShift, *, is_used: bool) -> tuple[bool, str]:
    if shift.column in model.mutable:
        if model.record.assurance.level == "refuted":
            return False, "No: it is mutable, but the data contradicted the model's stability."
        if model.record.protection and (level := model.record.protection.by_habit.get(shift.column, 1)) < 1:
            return False, f"In part: it is mutable, with a protection of {level:.2f}."
        if not (is_used and shift.kind is ShiftKind.MISSINGNESS):
            return True, f"Yes: it is mutable (assurance: {model.record.assurance.level})."
    if shift.kind is ShiftKind.EFFECT:
        if model.record.assurance.level == "refuted" or model.is_partly_protected:
            return False, "In part at most: the habits' shift explains it, but the model is not fully stable to that."
        return True, "Yes: the habits' shift explains it, and the model adjusts for that."
    if not is_used:
        return True, "Yes: the model does not use it."
    if shift.is_of_a_relation:
        return False, "No: the model takes it to mean what it did in training."
    if shift.kind is ShiftKind.CASE_MIX:
        return False, "No: the risks follow it, rightly if the patients differ and wrongly if the measuring does."
    if shift.kind is ShiftKind.ORDERING:
        return False, "No: the model takes how often it is measured for a sign of the patient's state."
    if model.predictor.projection is not None:
        return False, "No: a row without it is scored from its other inputs, which tell less."
    return False, "No: a missing value gets a typical one, which may suit other patients here."


def _with_training_values(column: pd.Series, profile: Profile, draws: np.ndarray) -> pd.Series:
    """Each row keeps its rank, and gets the value that had that rank in training."""
    is_known = column.notna().to_numpy()
    keys = column.cat.codes if profile.is_category else column
    order = np.lexsort([draws[is_known], keys.to_numpy()[is_known]])
    ranks = (np.argsort(order) + 0.5) / max(len(order), 1)
    if profile.levels:
        labels = sorted(profile.levels, key=str if profile.is_category else float)
        ends = np.cumsum([profile.levels[label] for label in labels])
        values = np.array(labels, dtype=object if profile.is_category else float)
        values = values[np.searchsorted(ends / ends[-1], ranks)]
    else:
        values = np.interp(ranks, SHARES, profile.quantiles) if profile.quantiles else column[is_known].to_numpy()
    return pd.Series(values, column.index[is_known]).reindex(column.index)


def _with_training_missingness(column: pd.Series, profile: Profile, draws: np.ndarray) -> pd.Series:
    """Where too many values are missing, some are borrowed from other patients. Where too few, some are removed."""
    share, known = float(column.isna().mean()), column.dropna()
    if share < profile.missing or known.empty:
        return column.mask(draws < (profile.missing - share) / max(1 - share, 1e-9))
    borrowed = known.iloc[(draws * 1e6).astype(int) % len(known)].set_axis(column.index)
    return column.where(column.notna() | (draws < profile.missing / share), borrowed)
