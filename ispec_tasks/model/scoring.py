"""From raw rows to risks, with what is amiss in them. The command line, the estimators and serving all come here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.cohort.building import build_cohort, build_stay_columns
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.linking.stays import Purpose
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.findings import Finding, Kind, worst_first
from ispec_tasks.common.notes import Note, Topic
from ispec_tasks.model.describing.reasons import main_reasons
from ispec_tasks.model.model import Model
from ispec_tasks.model.new_rows import Rows, read_rows
from ispec_tasks.statistics.regression import Floats

SEEN_IN_TRAINING = Note(
    "These include rows that trained the model, so every figure flatters it. Use patients whom it has not seen.",
    Topic.SEEN_IN_TRAINING,
)


@dataclass(frozen=True, repr=False)
class Scored:
    table: pd.DataFrame
    warnings: tuple[str, ...]


def score_rows(model: Model, path: Rows, overrides: Sequence[str] = (), n_reasons: int = 0) -> Scored:
    """One row for each row of the table, or of a study's stays, in order.

    A stay that the study's cohort rules exclude is scored too, and `fails_rule` says why it may not apply.
    """
    if isinstance(path, pd.DataFrame) and len(path) == 0:
        return Scored(pd.DataFrame({"prediction": np.zeros(0)}), ())
    extract = read_rows(model, path, overrides, Purpose.SCORE)
    columns, failed_rule, audit = build_stay_columns(extract)
    predictions, findings = model.predict_and_inspect(columns, len(extract))
    if extract.is_empty is not None and (count := int(extract.is_empty.sum())):
        predictions = np.where(extract.is_empty, np.nan, predictions)
        findings.append(
            Finding(f"{count:,} rows have no value at all, and got no prediction.", Kind.EMPTY, count=count)
        )
    table = pd.concat([extract.identifiers, extract.time_labels], axis=1).assign(prediction=predictions)
    if model.alert is not None:
        table["alert"] = pd.array(np.where(np.isnan(predictions), np.nan, predictions >= model.alert.threshold), "Int8")
    if n_reasons:
        table = pd.concat([table, main_reasons(model, pd.DataFrame(columns, index=table.index), n_reasons)], axis=1)
    if len(audit.steps) > 1:
        table["fails_rule"] = failed_rule
    return Scored(table, tuple(worst_first([*audit.findings_with_implausible, *findings])))


def score_frame(model: Model, frame: pd.DataFrame) -> Floats:
    return np.asarray(score_rows(model, frame).table["prediction"], dtype=float)


def read_labelled(
    model: Model, path: Rows, overrides: Sequence[str] = (), *, every_feature: bool = False
) -> tuple[Cohort, list[str]]:
    """A cohort with outcomes, for evaluating or adapting the model, and warnings about it."""
    prepared = build_cohort(read_rows(model, path, overrides, Purpose.EVALUATE, every_feature=every_feature))
    cohort = prepared.cohort
    if cohort.kind is not model.kind:
        raise InputError(f"The model's target is {model.kind.name}, and '{cohort.target}' is not.")
    summaries = [model.training, model.adaptation and model.adaptation.rows]
    inputs = model.estimand.inputs
    was_seen = any(own and own.overlaps(cohort, inputs) for own in summaries)
    findings = worst_first([*prepared.audit.findings, *model.inspect(cohort.frame)])
    if model.restriction and (training := model.training) and training.may_overlap(cohort):
        doubt = "A restricted model cannot tell whether these rows trained it. If they did, every figure flatters it."
        findings.insert(0, Finding(doubt))
    if model.recalibration and model.recalibration.rows and model.recalibration.rows.overlaps(cohort, inputs):
        findings.insert(
            0, Finding("These include rows that recalibrated the model, on which calibration looks perfect.")
        )
    return cohort, [*([SEEN_IN_TRAINING] if was_seen else []), *findings]
