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
from ispec_tasks.data.loading import Inputs, Live, Rows, Stays
from ispec_tasks.data.quality import Profile, references_for
from ispec_tasks.fitting import Learner, Predictor
from ispec_tasks.graph import PAG
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.model.correction import LocalCorrection
from ispec_tasks.model.risk_model import PROBES, RiskModel
from ispec_tasks.model.site_levels import SiteLevels
from ispec_tasks.stats import Floats, Mask
from ispec_tasks.study import Feature

_PLAIN = Feature()


@dataclass(frozen=True, eq=False)
class Model(RiskModel):
    """One that ispec trained."""

    estimand: Estimand
    pag: PAG  # as it was learned
    preprocessor: Preprocessor
    predictor: Predictor
    adaptation: LocalCorrection | None = None  # which comes before any recalibration
    levels: SiteLevels = field(default_factory=SiteLevels)  # which come before either
    version: str | None = None  # of the folder that it was read from

    @property
    def families(self) -> Families:
        return self.record.families

    @property
    def corrections(self) -> list[LocalCorrection]:
        return [correction for correction in (self.adaptation, self.recalibration) if correction]

    @property
    def levels_in_use(self) -> SiteLevels:
        """A model that was fitted to one site has one level, or that site's would be counted twice or not at all."""
        fixed = [correction.site_level for correction in self.corrections if correction.site_level is not None]
        return SiteLevels(fixed[0]) if fixed else self.levels

    @cached_property
    def pag_of_formula(self) -> PAG:
        """The learned graph, redrawn where the sites overruled it."""
        if self.record.basis is None or not self.record.basis.changed_edges:
            return self.pag
        return PAG(PAG.from_text(self.record.basis.graph).graph, self.pag.site, self.pag.notes)

    @property
    def is_binary(self) -> bool:
        return self.predictor.target.n_classes > 0

    @property
    def formula(self) -> str:
        return str(self.estimand)

    @property
    def sketched(self) -> tuple[str, ...]:
        return self.estimand.inputs

    def probes(self) -> list[float]:
        """For made-up rows, with no random generator, whose stream a library's next version could change."""
        columns = {}
        for number, variable in enumerate(self.variables):
            steps = np.arange(PROBES) * (number + 2) + number
            if variable.levels:
                columns[variable.name] = np.array(variable.levels)[steps % len(variable.levels)]
            else:
                columns[variable.name] = variable.centre + variable.scale * np.sin(steps)
        return list(self.predict(pd.DataFrame(columns, index=range(PROBES))).tolist())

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
        return self.record.protection.level if self.record.protection else 1.0

    @property
    def is_partly_protected(self) -> bool:
        return bool(self.mutable) and self.record.protection is not None and self.record.protection.is_partial

    @property
    def site(self) -> str | None:
        return self.preprocessor.site

    @property
    def site_column(self) -> str | None:
        """As the table has it. It is not the `site` of a model for which periods stood in for sites."""
        return self.inputs.site.column if self.inputs.site else self.site

    @property
    def variables(self) -> list[Variable]:
        return [self.preprocessor.variables[name] for name in self.input_names]

    @cached_property
    def input_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.estimand.inputs, *(self.adaptation.corrections if self.adaptation else ())]))

    def feature(self, name: str) -> Feature:
        """How its study made it."""
        return self.inputs.features.get(name, _PLAIN)

    @cached_property
    def reader(self) -> Inputs:
        """Reads its inputs and its study's other features."""
        types = {name: "category" if self.is_category(name) else "number" for name in self.feature_names}
        return self.inputs.as_fitted(
            self.kind.name, types, {variable.name: variable.levels for variable in self.variables}
        )

    @property
    def feature_names(self) -> list[str]:
        """Its inputs, and then the features that it was offered and does not use."""
        return list(dict.fromkeys([*self.input_names, *self.record.profiles]))

    def read(
        self, rows: Rows, overrides: Sequence[str] = (), *, with_outcome: bool = False, every_feature: bool = False
    ) -> Stays:
        """New rows, which must have all its inputs. A DataFrame that is only scored needs no ids."""
        names = self.feature_names if every_feature else self.input_names
        with_ids = with_outcome or isinstance(rows, Path | Live)
        stays = self.reader.read(rows, names, overrides, with_outcome=with_outcome, with_ids=with_ids)
        if absent := [name for name in self.input_names if name in stays.absent]:
            lack = f"The model needs the columns {listed(absent, most=30)}, which the data lack."
            raise InputError(f"{lack} {stays.absent[absent[0]]} {self.remedy_for_absent(absent)}")
        return stays if with_outcome else stays.due()

    def is_category(self, name: str) -> bool:
        variable = self.preprocessor.variables.get(name)
        return bool(variable.levels) if variable else self.record.profiles[name].is_category

    def unadapted(self) -> Model:
        """The general model, without what any site added."""
        assurance = self.record.assurance
        if self.adaptation and self.adaptation.general_assurance:
            assurance = self.adaptation.general_assurance
        preprocessor = self.preprocessor.restrict([*self.estimand.variables, *self.predictor.variables])
        general = self.with_record(assurance=assurance)
        return replace(general, adaptation=None, recalibration=None, preprocessor=preprocessor)

    @property
    def learner_name(self) -> str:
        estimators = (factor.estimator for factor in self.predictor.factors.values())
        return Learner(next((estimator for estimator in estimators if estimator is not None), None)).name

    def predict(self, frame: pd.DataFrame) -> Floats:
        """One prediction a row. The site column is optional. It chooses the level, and the means that fill values."""
        return self.predict_encoded(self.encode(frame), self.sites_in(frame))

    def encode(self, frame: pd.DataFrame) -> EncodedCohort:
        return self.encode_tidy(self.tidy(values_by_name(frame)), len(frame))

    def encode_tidy(self, tidy: Mapping[str, Values], n_rows: int) -> EncodedCohort:
        return self.preprocessor.transform_columns({**tidy, **self._with_impossible_as_missing(tidy)}, n_rows)

    def predict_encoded(self, data: EncodedCohort, sites: pd.Categorical | None) -> Floats:
        predictions, levels = self.predictor.predict(data), self.levels_in_use(sites)
        if not (self.corrections or np.any(levels)):
            return predictions
        scores = self.kind.to_scores(predictions) + levels
        for correction in self.corrections:
            scores = correction(scores, data)
        return self.kind.from_scores(scores)

    def without_impossible(self, tidy: pd.DataFrame) -> pd.DataFrame:
        return with_columns(tidy, self._with_impossible_as_missing(values_by_name(tidy)))

    def _with_impossible_as_missing(self, tidy: Mapping[str, Values]) -> dict[str, Floats]:
        """Only the columns that change."""
        return {name: np.where(rows, np.nan, tidy[name]) for name, rows in self.impossible(tidy).items()}

    @cached_property
    def references(self) -> dict[str, Profile]:
        """What new values are held against, for each feature that enough training patients had."""
        variables = {name: variable for name, variable in self.preprocessor.variables.items() if name != self.site}
        return references_for(variables, self.record.profiles)

    def impossible(self, tidy: Mapping[str, Values]) -> dict[str, Mask]:
        """For each number that has any, the rows whose value cannot be."""
        numbers = [name for name in tidy if name in self.references and not self.is_category(name)]
        found = {name: self.references[name].cannot_be(tidy[name]) for name in numbers}
        return {name: rows for name, rows in found.items() if rows.any()}

    def without_faulty_sites(self, columns: Mapping[str, Values], sites: pd.Categorical | None) -> dict[str, Values]:
        """A site whose values of an input were faulty in training is scored without it, as it was trained."""
        usable = dict(columns)
        for name in self.record.unused_at.keys() & columns.keys() if sites is not None else ():
            usable[name] = pd.Series(columns[name]).mask(self.is_unused_at(name, sites)).values
        return usable

    def is_unused_at(self, name: str, sites: pd.Categorical) -> Mask:
        return np.asarray(match_labels(pd.Series(sites), self.record.unused_at[name]).isin(self.record.unused_at[name]))

    def require_inputs(self, columns: Collection[str]) -> None:
        if absent := [name for name in self.input_names if name not in columns]:
            raise InputError(
                f"The model needs the columns {listed(absent, most=30)}, which the data lack. They have "
                f"{listed(columns, most=30)}. {self.remedy_for_absent(absent)}"
            )

    def remedy_for_absent(self, names: Collection[str]) -> str:
        renamed = "If an input is there under another name, rename it, or say so with `from`."
        if any(self.feature(name).summary for name in names):
            renamed = f"To have them made from raw events, give those too, or a study file that names them. {renamed}"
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

    def sites_in(self, columns: Mapping[str, Values] | pd.DataFrame) -> pd.Categorical | None:
        name = self.site_column
        return as_category(pd.Series(columns[name], name=name)).array if name is not None and name in columns else None

    def tidy(self, columns: Mapping[str, Values]) -> dict[str, Values]:
        """Its inputs and the site, typed and spelt as in training."""
        self.require_inputs(columns)
        tidy = {name: self._tidy_values(name, columns[name]) for name in self.input_names}
        if self.record.unused_at:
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
        levels = variable.levels if variable else self.record.profiles[name].levels
        if isinstance(values, pd.Categorical) and set(levels).issuperset(values.categories.tolist()):
            return values
        return match_labels(as_category(pd.Series(values, name=name)), levels).array
