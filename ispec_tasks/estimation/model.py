"""A model: all that is needed to go from a raw table to predictions, and what the guarantee rests on."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from ispec_tasks.cohort.dataset import Dataset, Variable
from ispec_tasks.cohort.features.families import Families, nodes_of
from ispec_tasks.cohort.frames import as_category, as_numbers, match_labels
from ispec_tasks.cohort.preprocessing import Preprocessor
from ispec_tasks.cohort.quality.findings import Finding, worst_first
from ispec_tasks.cohort.quality.new_data import NewColumn
from ispec_tasks.cohort.quality.reference import Profile
from ispec_tasks.cohort.reading.labels import flag_of, label_key
from ispec_tasks.common.errors import InputError, listed
from ispec_tasks.common.regression import Floats
from ispec_tasks.discovery.knowledge import Knowledge
from ispec_tasks.estimation.assurance import NEVER_CHECKED, Assurance
from ispec_tasks.estimation.auto.blend import Blend
from ispec_tasks.estimation.card import Card
from ispec_tasks.estimation.factors import learner_inputs
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.memorising import holds_rows
from ispec_tasks.estimation.predictor import Predictor
from ispec_tasks.estimation.training_summary import TrainingSummary
from ispec_tasks.graph.pag import PAG
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.study.schema import Columns

__all__ = ["Model", "Recalibration", "log_odds"]

Label = bool | int | float | str


def log_odds(probabilities: Floats) -> Floats:
    result: Floats = special.logit(np.clip(probabilities, 1e-12, 1 - 1e-12))
    return result


@dataclass(frozen=True)
class Recalibration:
    """A straight line through the log-odds, or through the predicted value of a continuous target."""

    intercept: float
    slope: float
    n_rows: int
    # What the rows showed before it was shrunk: a value, and the ends of its 95% interval.
    measured_level: tuple[float, float, float] | None = None
    measured_slope: tuple[float, float, float] | None = None


@dataclass(frozen=True, eq=False)
class Model:
    estimand: Estimand
    pag: PAG
    knowledge: Knowledge
    preprocessor: Preprocessor
    predictor: Predictor
    memorises: bool = False
    classes: tuple[Label, ...] = (0, 1)
    columns: Columns | None = None  # how the study read its tables
    shifts: Mapping[str, float] = field(default_factory=dict)
    simulated: bool = False
    recalibration: Recalibration | None = None
    assurance: Assurance = NEVER_CHECKED
    families: Families = field(default_factory=dict)  # the graph names these, and the estimand their members
    shift_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    training: TrainingSummary | None = None
    card: Card = field(default_factory=Card)
    profiles: Mapping[str, Profile] = field(default_factory=dict)  # of every feature, used or not

    @classmethod
    def assemble(
        cls,
        predictor: Predictor,
        estimand: Estimand,
        pag: PAG,
        knowledge: Knowledge,
        preprocessor: Preprocessor,
        training: Dataset,
    ) -> Model:
        learned = [factor for factor in predictor.factors.values() if factor.estimator is not None]
        learned = [factor for factor in learned if not isinstance(factor.estimator, Blend)]  # it holds only aggregates
        memorises = any(holds_rows(f.estimator, learner_inputs(f.inputs, training.columns)) for f in learned)
        estimand = estimand.spelt_out(training.families)
        needed = preprocessor.restrict(estimand.variables)
        return cls(estimand, pag, knowledge, needed, predictor, memorises, families=training.families)

    @property
    def is_binary(self) -> bool:
        return self.predictor.target.n_classes > 0

    @property
    def predicts(self) -> str:
        """The target, with the label that counts as the event."""
        target = self.estimand.target
        if not self.is_binary:
            return f"'{target}'"
        if self.columns is not None and self.columns.target.above is not None:
            return f"'{target}' > {self.columns.target.above:g}"
        events = self.columns.target.event if self.columns else ()
        return f"'{target}' = {' or '.join(events) or self.classes[1]}"

    @property
    def outcome_definition(self) -> tuple[object, ...]:
        """Equal for two models of one outcome, however its labels are spelt."""
        target = self.columns.target if self.columns else None
        labels = target.event if target and target.event else self.classes[1:] if self.is_binary else ()
        events = frozenset(flag if (flag := flag_of(str(own))) is not None else label_key(str(own)) for own in labels)
        return self.estimand.target, self.is_binary, target and target.above, events

    @property
    def mutable(self) -> list[str]:
        """As the user named them."""
        return sorted(nodes_of(self.estimand.mutable, self.families))

    @property
    def site(self) -> str | None:
        return self.preprocessor.imputer.site

    @property
    def inputs(self) -> list[Variable]:
        return [self.preprocessor.variables[name] for name in self.estimand.inputs]

    @property
    def learner_name(self) -> str:
        estimators = (factor.estimator for factor in self.predictor.factors.values())
        return Learner(next((estimator for estimator in estimators if estimator is not None), None)).name

    @property
    def notes(self) -> list[str]:
        separated = sorted({factor.variable.name for factor in self.predictor.factors.values() if factor.separated})
        if not separated:
            return []
        return [
            f"Some feature values separate the classes of {listed(separated)} perfectly, so unregularised "
            "coefficients would be infinite. A light ridge penalty was used instead."
        ]

    def predict(self, frame: pd.DataFrame) -> Floats:
        """One prediction a row. The site column is optional, and only chooses the means that fill gaps."""
        predictions = self.predictor.predict(self.preprocessor.transform(self._possible(self._tidy(frame))))
        if self.recalibration is None:
            return predictions
        intercept, slope = self.recalibration.intercept, self.recalibration.slope
        result: Floats = (
            special.expit(intercept + slope * log_odds(predictions))
            if self.is_binary
            else intercept + slope * predictions
        )
        return result

    def inspect(self, frame: pd.DataFrame) -> list[Finding]:
        """What is amiss with these rows' inputs, the worst first. Each variable's trouble is said once."""
        tidy = self._tidy(frame)
        return self.inspect_columns({name: tidy[name] for name in self.estimand.inputs})

    def inspect_columns(self, columns: Mapping[str, pd.Series]) -> list[Finding]:
        """For tidy columns of any of the features."""
        variable_of = {member: name for name, members in self.families.items() for member in members}
        leaders = [members[0] for members in self.families.values() if members[0] in columns]
        features, habits = self.columns.features if self.columns else {}, self.mutable
        findings: dict[object, Finding] = {}
        for name in dict.fromkeys([*leaders, *columns]):
            source, summary = variable_of.get(name, name), features[name].summary if name in features else None
            if summary == "trend" and name in variable_of:
                continue
            variable, profile = self.preprocessor.variables.get(name), self.profiles.get(name)
            column = NewColumn(columns[name].rename(name), source, variable, profile, is_count=summary == "count")
            for finding in column.findings(is_habit=source in habits):
                findings.setdefault((source, finding.kind), finding)
        return worst_first(findings.values())

    def _possible(self, tidy: pd.DataFrame) -> pd.DataFrame:
        gaps = {}
        for name in (v.name for v in self.inputs if not v.levels and v.name in self.profiles):
            values = tidy[name].to_numpy()
            if (is_impossible := self.profiles[name].cannot_be(values)).any():
                gaps[name] = np.where(is_impossible, np.nan, values)
        return tidy.assign(**gaps) if gaps else tidy

    def count_unseen(self, frame: pd.DataFrame) -> dict[str, int]:
        """For each category, the rows with a level that training did not keep."""
        tidy = self._tidy(frame)
        counts = {v.name: int((~tidy[v.name].dropna().isin(v.levels)).sum()) for v in self.inputs if v.levels}
        return {name: count for name, count in counts.items() if count}

    def require_inputs(self, columns: Collection[str]) -> None:
        if absent := [name for name in self.estimand.inputs if name not in columns]:
            raise InputError(
                f"The model needs the columns {listed(absent, most=30)}, which the data lack. They have "
                f"{listed(columns, most=30)}. Add them, empty if they were not measured."
            )

    def _tidy(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.rename(columns=str).reset_index(drop=True)
        self.require_inputs(frame.columns)
        tidy = {
            v.name: match_labels(as_category(frame[v.name]), v.levels) if v.levels else as_numbers(frame[v.name])
            for v in self.inputs
        }
        if self.site is not None and self.site in frame:
            known = {name for fill in self.preprocessor.imputer.fills.values() for name in fill.by_site}
            tidy[self.site] = match_labels(as_category(frame[self.site]), sorted(known))
        return pd.DataFrame(tidy, index=frame.index, copy=False)
