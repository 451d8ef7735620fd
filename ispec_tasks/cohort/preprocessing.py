"""Imputation and encoding together: learned from training rows, and carried by the model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import pandas as pd

from ispec_tasks.cohort.dataset import Dataset, Variable, describe_variables, encode
from ispec_tasks.cohort.frames import is_category, with_columns
from ispec_tasks.cohort.imputation import Imputer
from ispec_tasks.common.disclosure import Patients

__all__ = ["Preprocessor", "preprocess"]


@dataclass(frozen=True)
class Preprocessor:
    imputer: Imputer
    variables: Mapping[str, Variable]

    def transform(self, frame: pd.DataFrame) -> Dataset:
        site = self.imputer.site if self.imputer.site in frame and self.imputer.site in self.variables else None
        return encode(self.imputer.apply(frame), self.variables, site)

    def restrict(self, names: Iterable[str]) -> Preprocessor:
        kept = set(names)
        fills = {name: fill for name, fill in self.imputer.fills.items() if name in kept}
        variables = {name: variable for name, variable in self.variables.items() if name in kept}
        return Preprocessor(Imputer(self.imputer.site, fills), variables)


def preprocess(
    frame: pd.DataFrame, site: str | None, patients: Patients | None = None, *, outcome: str | None = None
) -> tuple[Preprocessor, Dataset]:
    """Learn the preprocessing from a tidy frame, and apply it to that frame.

    What only a few patients have is not learned, since a model would carry it. A binary `outcome` is left whole.
    """
    patients = patients or Patients.of(None, len(frame))
    numbers = [name for name in frame if name != outcome and not is_category(frame[name])]
    tellable = {name: patients.without_exceptions(frame[name].to_numpy()) for name in numbers}
    frame = with_columns(frame, tellable)
    imputer = Imputer.fit(frame, site, patients=patients)
    filled = imputer.apply(frame)
    variables = describe_variables(filled, site, patients)
    return Preprocessor(imputer, variables), encode(filled, variables, site)
