"""A model: all that is needed to go from a raw table to predictions, and what the guarantee rests on."""

from __future__ import annotations

import shlex
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.cohort import EncodedCohort, Families, Preprocessor, Variable, nodes_of
from ispec_tasks.data.frames import (
    Values,
    are_tidy_numbers,
    as_category,
    as_numbers,
    match_labels,
    values_by_name,
    with_columns,
)
from ispec_tasks.data.loading import Inputs, Rows, Stays
from ispec_tasks.data.quality import Likeness, Profile, references_for
from ispec_tasks.data.reading import SECONDS, flag_of, label_key
from ispec_tasks.fitting import Learner, Predictor, reveals_patients
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model.adaptation import Adaptation
from ispec_tasks.model.alert import Alert
from ispec_tasks.model.assurance import NEVER_CHECKED, Assurance
from ispec_tasks.model.baseline import Baseline
from ispec_tasks.model.basis import Basis
from ispec_tasks.model.describing.card import Card
from ispec_tasks.model.describing.record import TrainingRecord
from ispec_tasks.model.describing.training_summary import TrainingSummary
from ispec_tasks.model.protection import Protection
from ispec_tasks.model.verdict import Verdict
from ispec_tasks.stats import Floats, Mask, OutcomeKind, kind_of
from ispec_tasks.study import Feature, Knowledge, Target

_PLAIN = Feature()
Label = bool | int | float | str


@dataclass(frozen=True)
class Recalibration:
    """A straight line through the log-odds, or through the predicted value of a continuous target."""

    intercept: float
    slope: float
    n_rows: int
    # What the rows showed before it was shrunk: a value, and the ends of its 95% interval.
    measured_level: tuple[float, float, float] | None = None
    measured_slope: tuple[float, float, float] | None = None
    rows: TrainingSummary | None = None  # to recognise them again


@dataclass(frozen=True)
class Restriction:
    """What a model was made to do without."""

    without: tuple[str, ...]  # as they were asked for
    also_unused: tuple[str, ...]  # columns that a habit among those moves
    cost: float  # the expected fall in AUROC or R²
    summary: str


@dataclass(frozen=True, eq=False)
class Model:
    estimand: Estimand
    pag: PAG
    knowledge: Knowledge
    preprocessor: Preprocessor
    predictor: Predictor
    memorises: bool = False
    classes: tuple[Label, ...] = (0, 1)
    columns: Inputs | None = None  # how the study read its tables
    shifts: Mapping[str, float] = field(default_factory=dict)
    simulated: bool = False
    recalibration: Recalibration | None = None
    assurance: Assurance = NEVER_CHECKED
    families: Families = field(default_factory=dict)  # the graph names these, and the estimand their members
    shift_bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    training: TrainingSummary | None = None
    card: Card = field(default_factory=Card)
    profiles: Mapping[str, Profile] = field(default_factory=dict)  # of every feature, used or not
    likeness: Likeness | None = None
    adaptation: Adaptation | None = None
    fitted_columns: tuple[str, ...] = ()  # of an estimator's X, in order, which is all that names an array's
    protection: Protection | None = None  # None is full, for whatever is mutable
    record: TrainingRecord | None = None
    restriction: Restriction | None = None
    alert: Alert | None = None
    baseline: Baseline | None = None  # the score that it was compared with, as its training rows calibrated that
    verdict: Verdict | None = None  # None if no run has judged it
    unused_at: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # sites whose values of an input were faulty
    files: tuple[Path, ...] = ()  # that it was read from, and that no output may replace

    @property
    def basis(self) -> Basis | None:
        return self.record.basis if self.record else None

    @cached_property
    def pag_of_formula(self) -> PAG:
        """The learned graph, redrawn where the sites overruled it."""
        if self.basis is None or not self.basis.changed_edges:
            return self.pag
        return PAG(PAG.from_text(self.basis.graph).to_marked_graph(), self.pag.site, self.pag.notes)

    @classmethod
    def assemble(
        cls,
        predictor: Predictor,
        estimand: Estimand,
        pag: PAG,
        knowledge: Knowledge,
        preprocessor: Preprocessor,
        training: EncodedCohort,
    ) -> Model:
        memorises = any(reveals_patients(factor, training) for factor in predictor.factors.values())
        estimand = estimand.spelt_out(training.families)
        needed = preprocessor.restrict(estimand.variables)
        return cls(estimand, pag, knowledge, needed, predictor, memorises, families=training.families)

    @property
    def is_binary(self) -> bool:
        return self.predictor.target.n_classes > 0

    @property
    def kind(self) -> OutcomeKind:
        return kind_of(self.is_binary)

    @property
    def predicts(self) -> str:
        """The target, with the label that counts as the event."""
        target = self.estimand.target
        if not self.kind.has_classes:
            return f"'{target}'"
        stated = self.columns.target if self.columns else Target(column=target)
        within = f" within {stated.horizon:g} {stated.time_unit}" if stated.horizon else ""
        if stated.above is not None:
            return f"'{target}' > {stated.above:g}{within}"
        return f"'{target}' = {' or '.join(stated.event) or self.classes[1]}{within}"

    @property
    def outcome_definition(self) -> tuple[object, ...]:
        """Equal for two models of one outcome, however its labels are spelt."""
        target = self.columns.target if self.columns else None
        labels = target.event if target and target.event else self.classes[1:] if self.kind.has_classes else ()
        events = frozenset(flag if (flag := flag_of(str(own))) is not None else label_key(str(own)) for own in labels)
        horizon = target.horizon * SECONDS[target.time_unit] if target and target.horizon else None
        return self.estimand.target, self.kind.name, target and target.above, events, horizon

    @property
    def mutable(self) -> list[str]:
        """What it claims to be stable to, as the user named them."""
        gave_up = self.adaptation.gave_up if self.adaptation else ()
        return sorted(name for name in nodes_of(self.estimand.mutable, self.families) if name not in gave_up)

    @property
    def protection_level(self) -> float:
        """From 0, an ordinary model, to 1."""
        if not self.mutable:
            return 0.0
        return self.protection.level if self.protection else 1.0

    @property
    def is_partly_protected(self) -> bool:
        return bool(self.mutable) and self.protection is not None and self.protection.is_partial

    @property
    def site(self) -> str | None:
        return self.preprocessor.site

    @property
    def inputs(self) -> list[Variable]:
        return [self.preprocessor.variables[name] for name in self.input_names]

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.estimand.inputs, *(self.adaptation.corrections if self.adaptation else ())]))

    def feature(self, name: str) -> Feature:
        """How its study made it."""
        return self.columns.features.get(name, _PLAIN) if self.columns else _PLAIN

    @cached_property
    def reader(self) -> Inputs:
        """Reads its inputs and its study's other features. An early fit in Python stored no `columns`."""
        columns = self.columns or Inputs.model_validate({"target": self.estimand.target, "site": self.site})
        if not self.columns and self.is_binary:
            columns = columns.with_classes(self.classes)
        types = {name: "category" if self.is_category(name) else "number" for name in self.feature_names}
        return columns.as_fitted(self.kind.name, types, {variable.name: variable.levels for variable in self.inputs})

    @property
    def feature_names(self) -> list[str]:
        """Its inputs, and then the features that it was offered and does not use."""
        return list(dict.fromkeys([*self.input_names, *self.profiles]))

    def read(
        self, rows: Rows, overrides: Sequence[str] = (), *, with_outcome: bool = False, every_feature: bool = False
    ) -> Stays:
        """New rows, which must have all its inputs. A DataFrame that is only scored needs no ids."""
        names = self.feature_names if every_feature else self.input_names
        with_ids = with_outcome or isinstance(rows, Path)
        stays = self.reader.read(rows, names, overrides, with_outcome=with_outcome, with_ids=with_ids)
        if absent := [name for name in self.input_names if name in stays.absent]:
            lack = f"The model needs the columns {listed(absent, most=30)}, which the data lack."
            raise InputError(f"{lack} {stays.absent[absent[0]]} {self.remedy_for_absent(absent)}")
        return stays

    def is_category(self, name: str) -> bool:
        variable = self.preprocessor.variables.get(name)
        return bool(variable.levels) if variable else self.profiles[name].is_category

    def unadapted(self) -> Model:
        """The general model, without what any site added."""
        assurance = (self.adaptation and self.adaptation.general_assurance) or self.assurance
        preprocessor = self.preprocessor.restrict([*self.estimand.variables, *self.predictor.variables])
        return replace(self, adaptation=None, recalibration=None, assurance=assurance, preprocessor=preprocessor)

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
        return self.predict_encoded(self.encode(frame))

    def encode(self, frame: pd.DataFrame) -> EncodedCohort:
        return self.encode_tidy(self.tidy(values_by_name(frame)), len(frame))

    def encode_tidy(self, tidy: Mapping[str, Values], n_rows: int) -> EncodedCohort:
        return self.preprocessor.transform_columns({**tidy, **self._with_impossible_as_gaps(tidy)}, n_rows)

    def predict_encoded(self, data: EncodedCohort) -> Floats:
        predictions = self.predictor.predict(data)
        if self.adaptation is None and self.recalibration is None:
            return predictions
        scores = self.kind.to_scores(predictions)
        if self.adaptation is not None:
            scores = self.adaptation(scores, data)
        if self.recalibration is not None:
            scores = self.recalibration.intercept + self.recalibration.slope * scores
        return self.kind.from_scores(scores)

    def without_impossible(self, tidy: pd.DataFrame) -> pd.DataFrame:
        return with_columns(tidy, self._with_impossible_as_gaps(values_by_name(tidy)))

    def _with_impossible_as_gaps(self, tidy: Mapping[str, Values]) -> dict[str, Floats]:
        """Only the columns that change."""
        return {name: np.where(rows, np.nan, tidy[name]) for name, rows in self.impossible(tidy).items()}

    @cached_property
    def references(self) -> dict[str, Profile]:
        """What new values are held against, for each feature that enough training patients had."""
        variables = {name: variable for name, variable in self.preprocessor.variables.items() if name != self.site}
        return references_for(variables, self.profiles)

    def impossible(self, tidy: Mapping[str, Values]) -> dict[str, Mask]:
        """For each number that has any, the rows whose value cannot be."""
        numbers = [name for name in tidy if name in self.references and not self.is_category(name)]
        found = {name: self.references[name].cannot_be(tidy[name]) for name in numbers}
        return {name: rows for name, rows in found.items() if rows.any()}

    def without_faulty_sites(self, columns: Mapping[str, Values], sites: pd.Categorical | None) -> dict[str, Values]:
        """A site whose values of an input were faulty in training is scored without it, as it was trained."""
        usable = dict(columns)
        for name in self.unused_at.keys() & columns.keys() if sites is not None else ():
            usable[name] = pd.Series(columns[name]).mask(self.is_unused_at(name, sites)).values
        return usable

    def is_unused_at(self, name: str, sites: pd.Categorical) -> Mask:
        return np.asarray(match_labels(pd.Series(sites), self.unused_at[name]).isin(self.unused_at[name]))

    def require_inputs(self, columns: Collection[str]) -> None:
        if absent := [name for name in self.input_names if name not in columns]:
            raise InputError(
                f"The model needs the columns {listed(absent, most=30)}, which the data lack. They have "
                f"{listed(columns, most=30)}. {self.remedy_for_absent(absent)}"
            )

    def remedy_for_absent(self, names: Collection[str]) -> str:
        renamed = "If an input is there under another name, rename it, or say so with `from`."
        if self.predictor.projection is None:
            return f"{renamed} If it is not recorded, train the model again, and then use 'ispec restrict'."
        return f"{renamed} If it is not recorded, make a model without it: {self.command_to_restrict(names)}"

    def command_to_restrict(self, names: Collection[str]) -> str:
        return f"ispec restrict MODEL --without {shlex.quote(','.join(nodes_of(names, self.families)))}"

    def tidy_features(self, frame: pd.DataFrame) -> pd.DataFrame:
        """All of its study's features that the frame has, whether it uses them or not."""
        names = [name for name in self.feature_names if name in frame]
        tidy = {name: self._tidy_values(name, frame[name].values) for name in names}
        return pd.DataFrame(tidy, index=frame.index, copy=False)

    def sites_in(self, columns: Mapping[str, Values]) -> pd.Categorical | None:
        name = self.columns.site.column if self.columns and self.columns.site else self.site
        return as_category(pd.Series(columns[name], name=name)).array if name is not None and name in columns else None

    def tidy(self, columns: Mapping[str, Values]) -> dict[str, Values]:
        """Its inputs and the site, typed and spelt as in training."""
        self.require_inputs(columns)
        tidy = {name: self._tidy_values(name, columns[name]) for name in self.input_names}
        if self.unused_at:
            tidy = self.without_faulty_sites(tidy, self.sites_in(columns))
        if self.site is not None and self.site in columns:
            known = {name for fill in self.preprocessor.fills.values() for name in fill.by_site}
            sites = as_category(pd.Series(columns[self.site], name=self.site))
            tidy[self.site] = match_labels(sites, sorted(known)).array
        return tidy

    def _tidy_values(self, name: str, values: Values) -> Values:
        if not self.is_category(name):
            return values if are_tidy_numbers(values) else as_numbers(pd.Series(values, name=name)).to_numpy()
        variable = self.preprocessor.variables.get(name)
        levels = variable.levels if variable else self.profiles[name].levels
        if isinstance(values, pd.Categorical) and set(levels).issuperset(values.categories.tolist()):
            return values
        return match_labels(as_category(pd.Series(values, name=name)), levels).array
