"""What callers pass to the estimators, read as a study reads its table."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_bool_dtype, is_numeric_dtype
from sklearn.utils.validation import check_array

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, InputError, Kind, require_known
from ispec_tasks.data.cohort import sounds_late
from ispec_tasks.data.frames import is_category, label_of, require_whole, tidy_frame
from ispec_tasks.data.loading import Prepared, build_cohort, read_extract, set_aside_faults
from ispec_tasks.data.reading import (
    IN_MEMORY,
    Problems,
    StayFiles,
    as_frame,
    as_source,
    as_table,
    describe_unsuitable,
    is_frame,
    type_column,
    with_frame_types,
)
from ispec_tasks.model.array_columns import numbered_columns
from ispec_tasks.model.model import Label
from ispec_tasks.stats import Floats, Integers, Outcome
from ispec_tasks.study import Feature, Study, validate
from ispec_tasks.training.recipe import Recipe

_MOST_STAYS_A_PATIENT = 20  # on average; groups larger than this are classes of rows, as weights and sites make
_GROUPS = "(groups)"  # the patients' column, if they came apart from X


def as_named_frame(X: Any) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on, as scikit-learn names them."""
    if is_frame(X):
        return as_frame(X)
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

    def prepare(self, recipe: Recipe, settings: Mapping[str, Any], given: Collection[str] = ()) -> Prepared:
        """`settings` are further keys of a study, and `given` are features that the caller has asked for."""
        table = self._table()
        weights = self.outcome.weights
        if weights is not None:
            table, weights = table[weights > 0], weights[weights > 0]
        study, cells = with_frame_types(self._study(table, recipe, settings), table), as_table(table)
        untyped = [name for name in self._features if study.define(name) == Feature()]
        levels = _mixed_columns(cells, [name for name in untyped if not is_numeric_dtype(table[name])], study)
        asked_for = {*given, *study.named_variables, *(recipe.graph.nodes if recipe.graph else ())}
        types = dict.fromkeys(self._kept_though_like_ids(untyped, asked_for), "number") | dict.fromkeys(
            levels, "category"
        )
        stated = {name: Feature.model_validate({"type": own}) for name, own in types.items()}
        study = study.model_copy(update={"columns": study.columns | stated})
        extract = read_extract(study, table=cells, levels=levels)
        extract = replace(extract, weights=weights, warnings=(*extract.warnings, *map(_about_mixed, levels)))
        prepared = build_cohort(extract)
        prepared = set_aside_faults(prepared, kept={*asked_for, *self._trusted(prepared, recipe)})
        is_labelled = self.outcome.kind.has_classes and self.classes not in ((0, 1), (False, True))
        other, event = ((label_of(label),) for label in self.classes) if is_labelled else ((), ())
        changes = {
            "target": prepared.columns.target.model_copy(update={"event": event, "competing": other}),
            "patient": prepared.columns.patient if isinstance(self.patients, str | None) else None,
        }
        return replace(prepared, columns=prepared.columns.model_copy(update=changes))

    @property
    def _features(self) -> list[str]:
        patient = self.patients if isinstance(self.patients, str) else None
        return [name for name in self.frame if name not in (self.site, patient)]

    def _trusted(self, prepared: Prepared, recipe: Recipe) -> list[str]:
        """The columns that stay although they tell the outcome well, since the caller's problem makes that likely.

        An array has no names to go by. A continuous outcome often has a close predictor, such as its earlier value.
        And at one site a habit can make what it moves tell the outcome, which is for the stability stage to judge.
        """
        if is_unnamed(self.frame.columns):
            return prepared.cohort.features
        leaks = [own for own in prepared.audit.findings if own.kind is Kind.LEAK and not sounds_late(own.column or "")]
        is_binary = self.outcome.kind.has_classes
        return [own.column or "" for own in leaks if not is_binary or (own.site and recipe.mutable != ())]

    def _kept_though_like_ids(self, names: Sequence[str], asked_for: Collection[str]) -> list[str]:
        """Numbers that the caller has named, or that are all there is."""
        numbers = [name for name in names if is_numeric_dtype(self.frame[name]) and not is_bool_dtype(self.frame[name])]
        like_ids = [name for name in numbers if describe_unsuitable(name, self.frame[name].astype(float))]
        return [name for name in like_ids if name in asked_for or like_ids == self._features]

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
            types = {name: "category" if is_category(table[name]) else "number" for name in self._features}
            columns = {name: {"type": own} for name, own in types.items()} | columns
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


def _mixed_columns(cells: pa.Table, names: Sequence[str], study: Study) -> dict[str, list[str]]:
    """Those with words among their numbers, and their labels. A study refuses them; `fit` has always taken them."""
    if not names or study.data.unreadable == "missing":
        return {}
    table, mixed = StayFiles([as_source(cells.select(names))], Problems(), keep_blank_rows=True), {}
    for name, column in ((name, table.find(name)) for name in names):
        values = type_column(column, None, study.data.missing, Problems()).values if column else np.zeros(0)
        if not is_category(values) and np.isinf(values).any():
            mixed[name] = cells[name].drop_null().unique().to_pylist()
    return mixed


def _about_mixed(name: str) -> Finding:
    cause = (
        f"'{name}' holds both numbers and words, and was taken as a category. If the words stand for gaps, pass "
        f"settings={{'columns': {{{name!r}: {{'unreadable': 'missing'}}}}}}."
    )
    return Finding(cause, Kind.TEXT, column=name)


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
    advice = "Pass weights as sample_weight=..., and the site as a column of X that site=... names."
    if values.dtype.kind == "f" and np.nansum(values % 1):
        raise InputError(f"fit's third argument is `groups`, each row's patient, and these look like weights. {advice}")
    if len(distinct) < ENOUGH_TO_DESCRIBE and len(distinct) * _MOST_STAYS_A_PATIENT < len(values):
        likeness = "weights or sites" if values.dtype.kind in "fiub" else "sites"
        warnings.warn(
            f"The third argument of fit is `groups`, the patient of each row, and these values look like {likeness}. "
            f"They were not used. {advice}",
            stacklevel=3,
        )
        return None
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
