"""What a few local outcomes added to a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting import Correction
from ispec_tasks.model.assurance import Assurance
from ispec_tasks.model.describing.card import Figure
from ispec_tasks.model.describing.training_summary import TrainingSummary
from ispec_tasks.stats import Floats


class Step(StrEnum):
    """Each includes those before it."""

    NOTHING = "nothing"
    LEVEL = "the level"
    SLOPE = "the level and the slope"
    CORRECTIONS = "small corrections"
    HABITS = "local habits"


@dataclass(frozen=True)
class Adaptation:
    step: Step
    intercept: float = 0.0
    slope: float = 1.0
    corrections: dict[str, Correction] = field(default_factory=dict)
    gave_up: tuple[str, ...] = ()  # the mutable variables that it is no longer stable to
    summary: str = ""
    rows: TrainingSummary | None = None
    general_assurance: Assurance | None = None
    performance: tuple[Figure, ...] = ()  # at its site, by cross-validation

    def __call__(self, scores: Floats, data: EncodedCohort) -> Floats:
        """`scores` are log-odds, or predicted values."""
        added = sum((own(data.columns[name]) for name, own in self.corrections.items()), np.zeros(len(scores)))
        return self.intercept + self.slope * scores + added

    def require_known(self, variables: Mapping[str, Variable]) -> None:
        if any(name not in variables or len(own.knots) != len(own.heights) for name, own in self.corrections.items()):
            raise ValueError("its corrections do not match its variables")
