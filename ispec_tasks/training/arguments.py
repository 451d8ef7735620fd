"""What callers pass to the estimators, read as a study reads its table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array

from ispec_tasks.cohort.building import Prepared, build_cohort
from ispec_tasks.cohort.extract import read_extract
from ispec_tasks.common.errors import InputError, require_known
from ispec_tasks.common.frames import is_category, label_of, require_whole, tidy_frame
from ispec_tasks.model.array_columns import numbered_columns
from ispec_tasks.model.model import Label
from ispec_tasks.outcomes import Outcome
from ispec_tasks.sources.memory import IN_MEMORY, as_table, with_frame_types
from ispec_tasks.statistics.regression import Floats, Integers
from ispec_tasks.study.checking import validate
from ispec_tasks.study.schema import Study
from ispec_tasks.training.recipe import Recipe

__all__ = ["TrainingRows", "as_frame", "is_unnamed", "read_patients", "read_weights"]

_MOST_STAYS_A_PATIENT = 20  # on average; groups larger than this are classes of rows, as weights and sites make
_GROUPS = "(groups)"  # the patients' column, if they came apart from X


def as_frame(X: Any) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on, as scikit-learn names them."""
    if isinstance(X, pd.DataFrame):
        return X.rename(columns=str).reset_index(drop=True)
    array = check_array(X, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(array, columns=numbered_columns(array.shape[1]))


def is_unnamed(columns: Sequence[str]) -> bool:
    return list(columns) == numbered_columns(len(columns))


@dataclass(frozen=True, repr=False)
class TrainingRows:
    frame: pd.DataFrame
    target: str
    outcome: Outcome
    classes: tuple[Label, ...]
    site: str | None
    patients: str | Integers | None  # a column of the frame, or a number for each row

    def prepare(self, recipe: Recipe, settings: Mapping[str, Any]) -> Prepared:
        """`settings` are further keys of a study."""
        table = self._table()
        weights = self.outcome.weights
        if weights is not None:
            table, weights = table[weights > 0], weights[weights > 0]
        study = with_frame_types(self._study(table, recipe, settings), table)
        prepared = build_cohort(replace(read_extract(study, table=as_table(table)), weights=weights))
        is_labelled = self.outcome.kind.has_classes and self.classes not in ((0, 1), (False, True))
        event = (label_of(self.classes[1]),) if is_labelled else ()
        changes = {
            "target": prepared.columns.target.model_copy(update={"event": event}),
            "patient": self.patients if isinstance(self.patients, str) else None,
        }
        return replace(prepared, columns=prepared.columns.model_copy(update=changes))

    def _table(self) -> pd.DataFrame:
        frame = self.frame
        if self.target in frame:
            raise InputError(f"X has a column '{self.target}', which is the target's name. Drop it from X.")
        require_whole(frame.assign(**{self.target: 0.0}), self.site)
        if is_unnamed(frame.columns):  # an array's types are all that there is to go by
            frame = tidy_frame(frame, self.site)
        added: dict[str, Any] = {self.target: self.outcome.values}
        if isinstance(self.patients, str):
            # An id is only compared with the others, so a gap is one more patient.
            added[self.patients] = _with_gaps_named(frame[self.patients])
        elif self.patients is not None:
            added[_GROUPS] = self.patients
        return pd.concat([frame.drop(columns=list(added), errors="ignore"), pd.DataFrame(added)], axis=1)

    def _study(self, table: pd.DataFrame, recipe: Recipe, settings: Mapping[str, Any]) -> Study:
        patient = self.patients if isinstance(self.patients, str | None) else _GROUPS
        columns = dict(settings.get("columns", {}))
        if is_unnamed(self.frame.columns):
            features = [name for name in self.frame if name not in (self.site, patient)]
            columns = {
                name: {"type": "category" if is_category(table[name]) else "number"} for name in features
            } | columns
        values = {
            "data": {"ids": "shared", **settings.get("data", {}), "table": IN_MEMORY, "patient": patient},
            "target": {"column": self.target, "type": self.outcome.kind.name},
            "site": self.site,
            "features": settings.get("features"),
            "columns": columns,
            "mutable": recipe.mutable,
            "knowledge": recipe.knowledge,
        }
        return validate(Study, values, source="settings: " if settings else "")


def _with_gaps_named(ids: pd.Series) -> pd.Series:
    return ids.astype(object).fillna("(unknown)") if ids.hasnans else ids


def read_patients(frame: pd.DataFrame, column: str | None, groups: Any) -> str | Integers | None:
    if column is not None:
        require_known([column], frame.columns, where="patient", what="column")
        return column
    if groups is None:
        return None
    values = np.asarray(groups)
    if values.shape != (len(frame),):
        raise InputError(f"X has {len(frame):,} rows but groups has the shape {values.shape}. Give one id a row.")
    patients, distinct = pd.factorize(values, use_na_sentinel=False)
    has_fractions = values.dtype.kind == "f" and bool(np.nansum(values % 1))
    are_few = len(distinct) * _MOST_STAYS_A_PATIENT < len(values)
    if has_fractions or are_few:
        likeness = "weights or sites" if values.dtype.kind in "fiub" else "sites"
        warnings.warn(
            f"The third argument of fit is `groups`, the patient of each row, and these values look like {likeness}. "
            "Rows with equal values were taken for one patient's. Pass weights as sample_weight=..., and the site as "
            "a column of X that site=... names.",
            stacklevel=3,
        )
    # In the order of their spellings, as the ids in a column are. So both ways of giving them make the same folds.
    ranks = np.argsort(np.argsort([label_of(value) for value in distinct], kind="stable"))
    return np.asarray(ranks[patients] + 10 ** len(str(len(distinct))))


def read_weights(outcome: Outcome, sample_weight: Any) -> Floats:
    """A row of weight 0 is left out altogether."""
    weights = np.asarray(sample_weight, dtype=float)
    if weights.ndim == 0:
        weights = np.full(len(outcome), weights)
    if weights.shape != (len(outcome),):
        raise InputError(f"X has {len(outcome):,} rows but sample_weight has the shape {weights.shape}.")
    if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise InputError("Each sample_weight must be a number of zero or more, and they must not all be zero.")
    if outcome.kind.has_classes and np.ptp(outcome.values[weights > 0]) == 0:
        raise InputError("sample_weight leaves rows of only one class. Give some of the other a weight above zero.")
    return weights
