"""A model that ispec did not train: a column of risks, a formula, or someone's estimator."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ispec_tasks.data.cohort import PREDICTED
from ispec_tasks.data.loading import Inputs
from ispec_tasks.model.black_box import BlackBox
from ispec_tasks.model.formula import Formula
from ispec_tasks.model.record import Record
from ispec_tasks.model.risk_model import RiskModel
from ispec_tasks.stats import Floats
from ispec_tasks.study import Knowledge

COLUMN = "column:"
UNSTATED = "(outcome)"


@dataclass(frozen=True, eq=False, kw_only=True)
class ForeignModel(RiskModel):
    """It learns its outcome from the first table that it is judged on.

    It may need the cells as they were written, so it predicts while they are read, and its cohort carries the result.
    """

    scorer: Formula | BlackBox
    source: str = ""  # column:NAME, a formula file's name or an address. An object in Python has none
    inputs: Inputs = field(default_factory=lambda: Inputs.of_a_frame(UNSTATED, None))
    record: Record = field(default_factory=lambda: Record(Knowledge()))  # empty. Only a `Model` has an assurance

    @property
    def column(self) -> str | None:
        """If it is no more than a column of predictions."""
        return self.source.removeprefix(COLUMN).strip() if self.source.startswith(COLUMN) else None

    @property
    def names_its_inputs(self) -> bool:
        return bool(self.scorer.inputs) and self.column is None

    @property
    def knows_its_outcome(self) -> bool:
        return self.inputs.target.column != UNSTATED

    @property
    def predicts(self) -> str:
        return super().predicts if self.knows_its_outcome else f"'{self.source}'"

    @property
    def formula(self) -> str:
        return self.source if self.column else self.scorer.description

    @property
    def is_binary(self) -> bool:
        return self.inputs.target.type != "continuous"

    @property
    def sketched(self) -> tuple[str, ...]:
        return (PREDICTED,)

    def predict(self, frame: pd.DataFrame) -> Floats:
        given = np.asarray(frame[PREDICTED], dtype=float)
        if (line := self.recalibration) is None:
            return given
        return self.kind.from_scores(line.intercept + line.slope * self.kind.to_scores(given))

    def probes(self) -> list[float]:
        line = [self.recalibration.intercept, self.recalibration.slope] if self.recalibration else []
        return line + (self.scorer.probes(self.inputs.target) if isinstance(self.scorer, BlackBox) else [])

    @property
    def is_known_by_name(self) -> bool:
        """Whether another model of the same name could not be told from it."""
        if isinstance(self.scorer, Formula) or self.source:
            return self.column is not None
        return not self.scorer.probes(self.inputs.target)
