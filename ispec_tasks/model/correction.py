"""What a few local outcomes added to a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from ispec_tasks.data.cohort import EncodedCohort, Variable
from ispec_tasks.fitting import Correction
from ispec_tasks.model.record import Assurance, Figure
from ispec_tasks.model.training_summary import TrainingSummary
from ispec_tasks.stats import Floats


class Step(StrEnum):
    """Each includes those before it."""

    NOTHING = "nothing"
    LEVEL = "the level"
    SLOPE = "the level and the slope"
    CORRECTIONS = "small corrections"
    HABITS = "local habits"


@dataclass(frozen=True)
class LocalCorrection:
    """A line through the log-odds or the predicted value, and perhaps a small curve for some inputs."""

    step: Step = Step.SLOPE
    intercept: float = 0.0
    slope: float = 1.0
    corrections: dict[str, Correction] = field(default_factory=dict)
    n_rows: int = 0
    rows: TrainingSummary | None = None  # to recognise them again
    # The level that the model gave all of those rows. Every row then gets it, whether or not it names that site.
    site_level: float | None = None

    # What a recalibration measured before it was shrunk: a value, and the ends of its 95% interval.
    measured_level: tuple[float, float, float] | None = None
    measured_slope: tuple[float, float, float] | None = None

    # What `adapt` did.
    gave_up: tuple[str, ...] = ()  # the mutable variables that it is no longer stable to
    summary: str = ""
    general_assurance: Assurance | None = None
    performance: tuple[Figure, ...] = ()  # at its site, by cross-validation

    def __call__(self, scores: Floats, data: EncodedCohort) -> Floats:
        """`scores` are log-odds, or predicted values."""
        added = sum((curve(data.columns[name]) for name, curve in self.corrections.items()), np.zeros(len(scores)))
        return self.intercept + self.slope * scores + added

    def require_known(self, variables: Mapping[str, Variable]) -> None:
        is_whole = all(len(curve.knots) == len(curve.heights) for curve in self.corrections.values())
        if not (is_whole and self.corrections.keys() <= variables.keys()):
            raise ValueError("its corrections do not match its variables")
