"""Someone's estimator, function or loaded MLflow model. ispec can only hand it rows, and take what it gives."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, listed
from ispec_tasks.data.frames import label_of
from ispec_tasks.data.reading import flag_of, label_key
from ispec_tasks.model.risk_model import PROBES
from ispec_tasks.stats import Floats
from ispec_tasks.study import Target

_ROWS_TRIED = 20  # one at a time, to find one that a failing model can take


@dataclass(frozen=True, eq=False)
class BlackBox:
    model: Any
    name: str  # for messages
    description: str
    inputs: tuple[str, ...] = ()  # in order. If it does not say, it is given every column but the outcome's
    dtypes: Mapping[str, np.dtype[Any]] = field(default_factory=dict)  # that an MLflow signature demands

    @classmethod
    def of(cls, given: Any, name: str = "The model") -> BlackBox:
        description, dtypes, inputs = str(getattr(given, "__name__", type(given).__name__)), {}, []
        if hasattr(given, "get_raw_model"):
            description = f"The MLflow model {given.metadata.model_uuid}"
            schema = given.metadata.get_input_schema()
            columns = [spec for spec in schema.inputs if spec.name and spec.required] if schema else []
            inputs = [spec.name for spec in columns]
            dtypes = {spec.name: spec.type.to_numpy() for spec in columns if hasattr(spec.type, "to_numpy")}
            # MLflow's own `predict` gives a classifier's decisions, and not its risks.
            with contextlib.suppress(NotImplementedError):
                raw = given.get_raw_model()
                given = raw if hasattr(raw, "predict_proba") or hasattr(raw, "n_features_in_") else given
        if not (callable(given) or hasattr(given, "predict_proba") or hasattr(given, "predict")):
            raise InputError(
                "The model must be a folder, a formula file, 'column:NAME', an MLflow address, a fitted estimator or "
                f"a function, and not a {type(given).__name__}."
            )
        return cls(given, name, description, tuple(getattr(given, "feature_names_in_", inputs)), dtypes)

    @property
    def gives_classes(self) -> bool:
        return hasattr(self.model, "predict_proba")

    @property
    def takes_an_array(self) -> bool:
        return hasattr(self.model, "n_features_in_") and not hasattr(self.model, "feature_names_in_")

    def __call__(self, table: pd.DataFrame, target: Target) -> Floats:
        """If it cannot take a missing value, the rows that have one get no prediction."""
        if self.takes_an_array and len(self.inputs) != self.model.n_features_in_:
            raise InputError(
                f"{self.name} was fitted on {self.model.n_features_in_:,} columns without names. List them in that "
                "order, with --features or features=[...]."
            )
        is_complete = table.notna().all(axis=1).to_numpy()
        try:
            return self._predict(table, target)
        except InputError:
            if not self.inputs or not is_complete.any():
                raise
        predictions = np.full(len(table), np.nan)
        try:
            predictions[is_complete] = self._predict(table[is_complete], target)
        except InputError as error:
            if not (error.__cause__ and (names := self._refused_columns(table[is_complete], target))):
                raise
            raise InputError(
                f"{self.name} fails on some values of {listed(names)}, as on a level that it was not fitted on. Map "
                f"such a value with 'columns.{names[0]}.recode', or list it as 'columns.{names[0]}.missing'."
            ) from None  # the cause may quote a patient's value
        return predictions

    def _refused_columns(self, table: pd.DataFrame, target: Target) -> list[str]:
        """Those whose values make it fail, when they are put into a row that it can take."""

        def fails(rows: pd.DataFrame) -> bool:
            with contextlib.suppress(InputError):
                self._predict(rows.reset_index(drop=True), target)
                return False
            return True

        tried = range(0, len(table), 1 + len(table) // _ROWS_TRIED)
        if (sound := next((row for row in tried if not fails(table.iloc[[row]])), None)) is None:
            return []
        values = {name: table[name].drop_duplicates().array for name in self.inputs}
        return [
            name for name in values if fails(table.iloc[[sound] * len(values[name])].assign(**{name: values[name]}))
        ]

    def probes(self, target: Target) -> list[float]:
        """Its predictions for some made-up rows of numbers. Empty if it cannot take them."""
        steps = np.arange(PROBES)
        made_up = pd.DataFrame({name: np.sin(steps * (i + 2) + i) for i, name in enumerate(self.inputs)})
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
            return np.nan_to_num(self._predict(made_up, target)).tolist() if self.inputs else []
        return []

    def _predict(self, table: pd.DataFrame, target: Target) -> Floats:
        table = pd.DataFrame({name: _cast(column, self.dtypes.get(name)) for name, column in table.items()})
        if hasattr(self.model, "booster_"):  # LightGBM takes labels only as categories, and a file has only text
            table = table.astype({name: "category" for name in table if table[name].dtype in ("str", object)})
        method = getattr(self.model, "predict_proba", None) or getattr(self.model, "predict", self.model)
        try:
            output = method(table.to_numpy() if self.takes_an_array else table)
        except Exception as error:  # whose message may quote a patient's value
            is_absent = isinstance(error, KeyError) and not self.inputs
            cause = f"needs the column {error}, which it was not given" if is_absent else "failed on these rows"
            raise InputError(
                f"{self.name} {cause} ({type(error).__name__}). It was given {listed(table.columns, most=30)}. Check "
                "that it is fitted, and that these have the names, types and levels that it was fitted on. Map "
                "a level that is spelt otherwise with 'columns.NAME.recode'."
            ) from error
        if isinstance(output, pd.Series | pd.DataFrame) and output.index.sort_values().equals(table.index):
            output = output.sort_index()
        try:
            values = pd.DataFrame(output).to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} does not give numbers. It must give a risk for each row.") from None
        if len(values) != len(table):
            raise InputError(f"{self.name} gives {len(values):,} predictions for {len(table):,} rows.")
        return values[:, 0] if values.shape[1] == 1 else self._of_the_event(values, target)

    def _of_the_event(self, chances: Floats, target: Target) -> Floats:
        """From the chance of each class. Its classes are the outcome's labels, or else a flag of the event."""
        classes = list(map(label_of, getattr(self.model, "classes_", (0, 1))))
        is_event = [label_key(label) in map(label_key, target.event) for label in classes]
        if not any(is_event) and None not in map(flag_of, classes):
            is_event = [flag_of(label) == 1 for label in classes]
        if len(classes) != chances.shape[1] or np.nanmax(np.abs(chances.sum(axis=1) - 1), initial=0) > 1e-3:
            raise InputError(f"{self.name} gives {chances.shape[1]:,} numbers for each row, and must give one risk.")
        if not any(is_event):
            raise InputError(f"{self.name} has the classes {listed(classes)}. Name the event among them, with --event.")
        return np.asarray(chances[:, is_event].sum(axis=1))


def _cast(column: pd.Series, dtype: np.dtype[Any] | None) -> pd.Series:
    """To the type in a signature, unless that would change a value."""
    if dtype is None:
        return column
    if dtype.kind == "U":
        return column.astype(object).map(label_of, na_action="ignore")
    with contextlib.suppress(TypeError, ValueError):
        if dtype.kind in "fM" or (column.astype(dtype) == column).all():
            return column.astype(dtype)
    return column
