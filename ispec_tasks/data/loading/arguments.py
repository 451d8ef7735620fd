"""What callers pass to the estimators, read as a study reads its table."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_numeric_dtype
from sklearn.utils.validation import check_array

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, InputError, Kind, require_known
from ispec_tasks.data import reading
from ispec_tasks.data.cohort import Cohort, sounds_late
from ispec_tasks.data.frames import is_category, label_of, require_whole, tidy_frame, with_columns
from ispec_tasks.data.loading.building import Prepared, build_cohort, read_stays, set_aside_faults
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.stats import Floats, Integers, Outcome
from ispec_tasks.study import Feature, Study

_MOST_STAYS_A_PATIENT = 20  # on average; groups larger than this are classes of rows, as weights and sites make
_GROUPS = "(groups)"  # the patients' column, if they came apart from X


def as_named_frame(X: Any) -> pd.DataFrame:
    """An array's columns are named x0, x1 and so on, as scikit-learn names them."""
    if reading.is_frame(X):
        return reading.as_frame(X)
    array = check_array(X, dtype=None, ensure_all_finite=False)
    return pd.DataFrame(array, columns=numbered_columns(array.shape[1]))


def numbered_columns(n_columns: int) -> list[str]:
    return [f"x{i}" for i in range(n_columns)]


def is_unnamed(columns: Sequence[str]) -> bool:
    return list(columns) == numbered_columns(len(columns))


def load_arguments(
    frame: pd.DataFrame,
    outcome: Outcome,
    study: Study,
    patients: Integers | None,
    given: Collection[str],
    find_habits: Callable[[Cohort], tuple[str, ...]] | None = None,
) -> tuple[Prepared, Study]:
    """The cohort of `X` and `y`, and the study with the habits that `find_habits` finds in it.

    `patients` are those that came apart from `X`, and `given` are features that the caller has asked for.
    """
    graph = study.attached.graph
    asked_for = {*given, *study.named_variables, *(graph.nodes if graph else ())}
    stays = _read(frame, outcome, study, patients, asked_for)

    def prepare(habits: tuple[str, ...] | None) -> Prepared:
        prepared = build_cohort(stays, habits)
        trusted = prepared.cohort.features if is_unnamed(frame.columns) else _likely_honest(prepared, study)
        return set_aside_faults(prepared, kept={*asked_for, *trusted, *(habits or ())})

    prepared = prepare(None)
    if find_habits:
        habits = find_habits(prepared.cohort)
        prepared = prepare(habits) if habits else prepared
        study = study.changed(mutable=habits)
    if patients is not None:
        prepared = replace(prepared, inputs=prepared.inputs.model_copy(update={"patient": None}))
    return prepared, study


def _read(
    frame: pd.DataFrame, outcome: Outcome, study: Study, patients: Integers | None, asked_for: Collection[str]
) -> Stays:
    target = study.target.column
    site = study.site_column
    patient = study.data.patient
    if target in frame:
        raise InputError(f"X has a column '{target}', which is the target's name. Drop it from X.")
    require_whole(frame.assign(**{target: 0.0}), site)
    features = [name for name in frame if name not in (site, patient)]
    untyped = [name for name in features if study.define(name) == Feature()]
    types = {}
    if is_unnamed(frame.columns):  # an array's types are all that there is to go by
        frame = tidy_frame(frame, site)
        types = {name: "category" if is_category(frame[name]) else "number" for name in untyped}
    added: dict[str, Any] = {target: outcome.values}
    if patients is not None:
        added[_GROUPS] = patients
        study = study.changed(data=study.data.model_copy(update={"patient": _GROUPS}))
    elif patient and frame[patient].hasnans:
        added[patient] = frame[patient].astype(object).fillna("unidentified")
    frame, weights = with_columns(frame, added), None
    if outcome.weights is not None and (outcome.weights != 1).any():
        frame = frame[outcome.weights > 0]
        weights = outcome.weights[outcome.weights > 0]

    study, table = reading.with_frame_types(study, frame), reading.as_table(frame)
    untyped = [name for name in untyped if name not in types and study.define(name) == Feature()]
    numbers = [name for name in untyped if is_numeric_dtype(frame[name])]
    # Numbers that look like ids stay if the caller has named them, or if they are all there is.
    like_ids = [name for name in numbers if reading.describe_unsuitable(name, frame[name].astype(float))]
    types |= {name: "number" for name in like_ids if name in asked_for or like_ids == features}
    # A study refuses words among numbers. Here they make a category, with every label as it stands.
    mixed = [name for name in untyped if name not in numbers and _has_words_among_numbers(table, name, study)]
    types |= dict.fromkeys(mixed, "category")
    stated = {name: Feature.model_validate({"type": kind}) for name, kind in types.items()}
    levels = {name: table[name].drop_null().unique().to_pylist() for name in mixed}
    stays = read_stays(study.changed(columns=study.columns | stated), table, levels)
    return replace(stays, weights=weights, audit=stays.audit.with_findings(map(_about_mixed, mixed)))


def _has_words_among_numbers(table: pa.Table, name: str, study: Study) -> bool:
    source = reading.as_source(table.select([name]))
    column = reading.read_table([source], reading.Problems(), keep_blank_rows=True).find(name)
    parsed = reading.read_feature(column, None, study.data.missing, reading.Problems()).parsed if column else None
    return study.data.unreadable == "refuse" and parsed is not None and bool(parsed.is_faulty.any())


def _about_mixed(name: str) -> Finding:
    cause = (
        f"'{name}' holds both numbers and words, and was taken as a category. If the words stand for missing values, "
        f"pass settings={{'columns': {{{name!r}: {{'unreadable': 'missing'}}}}}}."
    )
    return Finding(cause, Kind.TEXT, column=name)


def _likely_honest(prepared: Prepared, study: Study) -> list[str]:
    """The columns that stay although they tell the outcome well, since the caller's problem makes that likely.

    A continuous outcome often has a close predictor, such as its earlier value. And at one site a habit can make what
    it moves tell the outcome, which is for the stability stage to judge.
    """
    leaks = [finding for finding in prepared.audit.findings if finding.kind is Kind.LEAK]
    if prepared.cohort.is_binary:
        leaks = [leak for leak in leaks if leak.site and study.mutable != ()]
    return [leak.column for leak in leaks if leak.column and not sounds_late(leak.column)]


def read_groups(frame: pd.DataFrame, patient: str | None, groups: Any) -> Integers | None:
    """A number for each row's patient, unless the column `patient` says who that is."""
    require_known([] if patient is None else [patient], frame.columns, where="patient", what="column")
    if groups is None or patient is not None:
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
