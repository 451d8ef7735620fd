"""Anything that gives a prediction for each row. `evaluate`, `compare` and `recalibrate` need no more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from ispec_tasks.data.loading import Inputs, Rows
from ispec_tasks.data.reading import SECONDS, flag_of, label_key
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.correction import LocalCorrection
from ispec_tasks.model.record import Record
from ispec_tasks.stats import Floats, OutcomeKind, kind_of

PROBES = 12  # made-up rows; two models cannot agree on so many by chance


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskModel(ABC):
    inputs: Inputs  # how its study read the tables
    record: Record
    recalibration: LocalCorrection | None = None
    alert: Alert | None = None
    files: tuple[Path, ...] = ()  # that it was read from, and that no output may replace
    logged: Mapping[str, str] = field(default_factory=dict)  # where MLflow has it, if it was opened from there

    @abstractmethod
    def predict(self, frame: pd.DataFrame) -> Floats:
        """For each row of a cohort that was read for it."""

    @abstractmethod
    def probes(self) -> list[float]:
        """With its `formula`, these tell it from another model. They rest on no patient."""

    @property
    @abstractmethod
    def formula(self) -> str: ...

    @property
    @abstractmethod
    def is_binary(self) -> bool: ...

    @property
    @abstractmethod
    def sketched(self) -> tuple[str, ...]:
        """The columns by which it recognises the rows that it was fitted on."""

    def min_patients_for(self, rows: Rows, overrides: Sequence[str] = ()) -> int:
        """Its own study's, unless a study file or a `--set` line asks for more."""
        return max(self.record.min_patients, self.inputs.study_of(rows, overrides).min_patients or 0)

    def with_record(self, **changes: Any) -> Self:
        return replace(self, record=replace(self.record, **changes))

    @property
    def corrections(self) -> list[LocalCorrection]:
        """What one site's outcomes have added, in the order in which it applies."""
        return [self.recalibration] if self.recalibration else []

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    @property
    def predicts(self) -> str:
        """The target, with the label that counts as the event."""
        target = self.inputs.target.column
        if not self.kind.has_classes:
            return f"'{target}'"
        stated = self.inputs.target
        within = f" within {stated.horizon:g} {stated.time_unit}" if stated.horizon else ""
        if stated.within_hours:
            return f"'{target}' within {stated.within_hours:g} hours"
        if stated.above is not None:
            return f"'{target}' > {stated.above:g}{within}"
        return f"'{target}' = {' or '.join(stated.event) or self.record.classes[1]}{within}"

    @property
    def outcome_definition(self) -> tuple[object, ...]:
        """Equal for two models of one outcome, however its labels are spelt."""
        target = self.inputs.target
        labels = target.event or (self.record.classes[1:] if self.kind.has_classes else ())
        events = frozenset(
            flag if (flag := flag_of(label)) is not None else label_key(label) for label in map(str, labels)
        )
        horizon = target.horizon * SECONDS[target.time_unit] if target.horizon else None
        horizon = 3600 * target.within_hours if target.within_hours else horizon
        return target.column, self.kind.name, target.above, events, horizon
