"""From raw rows to risks, with what is amiss in them. The command line, the estimators and serving all come here."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import ENOUGH_TO_DESCRIBE, Finding, Harm, InputError, Kind, amount, resting_on, worst_first
from ispec_tasks.data.cohort import Cohort, EncodedCohort, nodes_of
from ispec_tasks.data.frames import Values, values_by_name
from ispec_tasks.data.loading import HAS_OUTCOME, Live, Prepared, Rows, Stays, build_cohort, monitoring_of
from ispec_tasks.data.quality import find_copies, is_vouched_for, rounded
from ispec_tasks.model.faults import faults_in_reading, faults_in_stated_units, inspect_rows, require_no_faults
from ispec_tasks.model.foreign import ForeignModel
from ispec_tasks.model.foreign_scoring import predict_foreign
from ispec_tasks.model.missing_inputs import NOT_SCORED, describe_lacking, notes_on_rows
from ispec_tasks.model.model import Model
from ispec_tasks.model.reasons import main_reasons
from ispec_tasks.model.record import require_not_withheld
from ispec_tasks.model.risk_model import RiskModel
from ispec_tasks.model.seen_rows import notes_on_seen_rows
from ispec_tasks.stats import Floats, Patients
from ispec_tasks.study import Feature

_SHARE_KNOWN = 0.8  # of the outcomes; fewer unknown ones cannot move the level far
_CERTAINTY = 3.0  # standard errors
_BLATANT_RATIO = 5.0  # no hospital's outcomes differ so much in both their size and their spread
_LEAST_RATIO, _APART = 1.5, 3.0  # unless they also lie this many standard deviations away, as degrees Fahrenheit do
_SAY_WHAT_IS_MISSING = (Kind.EMPTY, Kind.UNSEEN_LEVEL, Kind.EXTREME, Kind.CODE)


@dataclass(frozen=True, repr=False)
class Scored:
    table: pd.DataFrame  # indexed by the position of each row's stay in the table
    warnings: tuple[Finding, ...]
    stays: Stays | None = None  # as they were read, unless there were none


def predict_rows(model: Model, frame: pd.DataFrame) -> tuple[Floats, list[Finding]]:
    """Only the predictions, for the estimators. A column may have been set to one value on purpose."""
    require_not_withheld(model.record.verdict)
    if len(frame) == 0:
        return np.zeros(0), []
    with resting_on(model.record.min_patients):
        stays = model.read(frame)
        tidy = model.tidy(stays.columns)
        return _predict(model, stays, tidy, model.encode_tidy(tidy, len(stays)), allow_what_if=True)


def score_rows(model: RiskModel, rows: Rows, overrides: Sequence[str] = (), n_reasons: int = 0) -> Scored:
    """One row for each row of the table, or of a study's stays, in order.

    A table whose risks would be wrong is refused, as `check` refuses it. `note` says what a row was scored without.
    A stay that the study's cohort rules exclude is scored too, and `fails_rule` says why it may not apply.
    """
    require_not_withheld(model.record.verdict)
    given = rows.stays if isinstance(rows, Live) else rows
    if isinstance(given, pd.DataFrame) and len(given) == 0:
        return _score_nobody(())
    with resting_on(model.min_patients_for(rows, overrides)):  # for what the findings quote; no risk depends on it
        if isinstance(model, ForeignModel):
            return _score_foreign(model, rows, overrides, n_reasons)
        assert isinstance(model, Model)
        return _score_ours(model, rows, overrides, n_reasons)


def _score_ours(model: Model, rows: Rows, overrides: Sequence[str], n_reasons: int) -> Scored:
    if not (stays := model.read(rows, overrides)):
        return _score_nobody(stays.audit.warnings)
    tidy = model.tidy(stays.columns)
    data = model.encode_tidy(tidy, len(stays))
    predictions, findings = _predict(model, stays, tidy, data)
    notes = notes_on_rows(model, tidy, data, model.sites_in(stays.columns), stays.implausible)
    if stays.is_silent is not None and stays.is_silent.any():
        silence = f"No reading in the last {stays.study.cohort.window_hours:g} hours."
        notes = notes.mask(stays.is_silent, (f"{silence} " + notes).str.strip())
    if stays.is_empty is not None:
        notes = notes.mask(stays.is_empty, NOT_SCORED)

    table = pd.DataFrame({"prediction": predictions}, index=stays.identifiers.index)
    if model.alert is not None:
        is_flagged = predictions >= model.alert.threshold
        table["alert"] = pd.array(np.where(np.isnan(predictions), np.nan, is_flagged), "Int8")
        if stays.study.snooze_hours and (monitoring := monitoring_of(stays)):
            table["snoozed"] = table["alert"] - monitoring.raised(is_flagged).astype(np.int8)
        findings += model.alert.findings()
    if n_reasons:
        table = pd.concat([table, main_reasons(model, stays.frame, n_reasons)], axis=1)
    return _beside_the_ids(stays, table, notes, findings)


def _score_nobody(warnings: tuple[Finding, ...]) -> Scored:
    return Scored(pd.DataFrame({"prediction": np.zeros(0), "note": pd.Series(dtype="str")}), warnings)


def _score_foreign(model: ForeignModel, rows: Rows, overrides: Sequence[str], n_reasons: int) -> Scored:
    if n_reasons:
        raise InputError("Reasons need the training patients' usual values, and ispec did not train this model.")
    stays, predictions, findings = predict_foreign(model, rows, overrides)
    table = pd.DataFrame({"prediction": predictions}, index=stays.identifiers.index)
    notes = pd.Series(np.where(np.isnan(predictions), "not scored", ""), dtype="str")
    return _beside_the_ids(stays, table, notes, findings)


def _beside_the_ids(stays: Stays, table: pd.DataFrame, notes: pd.Series, findings: Sequence[Finding]) -> Scored:
    if len(stays.audit.steps) > 1:
        table["fails_rule"] = stays.failed_rule
    table["note"] = notes.array
    copied = pd.concat([stays.identifiers, stays.time_labels], axis=1)
    copied = copied.rename(columns={name: f"input_{name}" for name in copied if name.casefold() in table})
    return Scored(pd.concat([copied, table], axis=1).set_axis(stays.rows_in_table), tuple(worst_first(findings)), stays)


def _predict(
    model: Model, stays: Stays, tidy: Mapping[str, Values], data: EncodedCohort, *, allow_what_if: bool = False
) -> tuple[Floats, list[Finding]]:
    features, sites = stays.features, model.sites_in(stays.columns)
    in_reading = [*stays.findings, *faults_in_stated_units(model, stays.units, features, tidy)]
    findings = _inspect(model, tidy, features, data, stays.patients, sites, in_reading, allow_what_if=allow_what_if)
    predictions = model.predict_encoded(data, sites)
    if stays.is_empty is not None and (count := int(stays.is_empty.sum())):
        predictions = np.where(stays.is_empty, np.nan, predictions)
        cause = f"{amount(count, 'row')} had no value at all, and got no prediction."
        findings.append(Finding(cause, Kind.EMPTY, count=count))
    return predictions, worst_first(findings)


def _inspect(
    model: Model,
    tidy: Mapping[str, Values],
    features: Mapping[str, Feature],
    data: EncodedCohort,
    patients: Patients,
    sites: pd.Categorical | None,
    in_reading: Sequence[Finding],
    *,
    allow_what_if: bool = False,
    allow_faulty_inputs: bool = False,
) -> list[Finding]:
    """All that there is to say of these rows. It raises if their risks would be wrong, unless that is allowed."""
    found = inspect_rows(model, tidy, features, patients, sites)
    faults = [*faults_in_reading(model, in_reading, data.n_rows), *found.faults]
    allowed = [fault for fault in found.faults if allow_what_if and fault.kind is Kind.CONSTANT]
    if allow_faulty_inputs:
        allowed = [fault for fault in faults if fault.column in model.input_names]
    require_no_faults([fault for fault in faults if fault not in allowed])
    in_reading = [finding for finding in in_reading if finding not in allowed]
    findings = [*allowed, *found.warnings]
    if (projection := model.predictor.projection) is not None:
        said = nodes_of(
            [own.column for own in findings if own.column and own.kind in _SAY_WHAT_IS_MISSING], model.families
        )
        lacking = {name: rows for name, rows in projection.lacking(data).items() if name not in said}
        findings += describe_lacking(projection, lacking, model.record.profiles)
    return [*in_reading, *findings]


def read_labelled(
    model: Model,
    path: Rows,
    overrides: Sequence[str] = (),
    *,
    every_feature: bool = False,
    allow_faulty_inputs: bool = False,
) -> tuple[Cohort, list[Finding]]:
    """A cohort with outcomes, for evaluating or adapting the model, and warnings about it.

    With `allow_faulty_inputs`, such a fault is one of the warnings. That suits judging a model, and never fitting one.
    """
    require_not_withheld(model.record.verdict)
    stays = model.read(path, overrides, with_outcome=True, every_feature=every_feature)
    prepared = build_cohort(stays)
    cohort = prepared.cohort
    if cohort.kind is not model.kind:
        raise InputError(f"The model's target is {model.kind.name}, and '{cohort.target}' is not.")
    columns = values_by_name(cohort.frame)
    tidy, sites = model.tidy(columns), model.sites_in(columns)
    data, features = model.encode_tidy(tidy, cohort.n_rows), prepared.inputs.features
    in_reading = [*prepared.findings, *filter(None, [find_copies(cohort)])]
    for name in (name for name in features if is_vouched_for(features[name])):
        in_reading.append(Finding(f"'{name}' was taken to be right as it stands.", Kind.UNIT, Harm.NONE, column=name))
    found = _inspect(
        model, tidy, features, data, cohort.people, sites, in_reading, allow_faulty_inputs=allow_faulty_inputs
    )
    if not any(finding.harm is Harm.HIGH and finding.column in model.input_names for finding in found):
        # These hold the outcomes against the predictions, which a faulty input would spoil.
        require_outcomes_of_both_kinds(model, prepared)
        if not (cohort.is_binary or is_vouched_for(stays.study.define(cohort.target))):
            _require_outcome_in_its_unit(model, cohort.outcomes, model.predict_encoded(data, sites))
    return cohort, [*notes_on_seen_rows(model, cohort, path, overrides), *worst_first(found)]


def require_outcomes_of_both_kinds(model: RiskModel, prepared: Prepared) -> None:
    """Some exports leave the outcome empty where there was no event. The rest then show far too many."""
    counts, cohort = [count for _, count in prepared.audit.steps], prepared.cohort
    step = next((i for i, (rule, _) in enumerate(prepared.audit.steps) if rule == HAS_OUTCOME), None)
    share_known = counts[step] / counts[step - 1] if step else 1.0
    if not cohort.is_binary or share_known > _SHARE_KNOWN:
        return
    risks = np.ma.masked_invalid(model.predict(cohort.frame))
    expected = np.ma.average(risks, weights=cohort.censoring_weights) * cohort.n_rows
    observed = cohort.mean_outcome * cohort.n_rows
    is_in_excess = observed - expected > _CERTAINTY * np.sqrt(expected)
    if is_in_excess and abs(observed * share_known - expected) < (observed - expected) / 2:
        raise InputError(
            f"'{cohort.target}' is unknown in {1 - share_known:.0%} of the rows. The others have far more events than "
            "the model expects, and about as many as it expects in all the rows together. If an empty cell means no "
            "event, fill it in. If those outcomes are really unknown, and missing at random, remove their rows."
        )


def _require_outcome_in_its_unit(model: Model, outcomes: Floats, predictions: Floats) -> None:
    """Another unit multiplies the size and the spread alike. A recalibration would hide it, and change the model's."""
    name = model.estimand.target
    expected_size, usual_spread = np.abs(predictions).mean(), model.preprocessor.variables[name].scale
    if len(outcomes) < ENOUGH_TO_DESCRIBE or not expected_size:
        return
    size, spread = np.abs(outcomes).mean() / expected_size, outcomes.std() / usual_spread
    is_apart = abs(outcomes.mean() - predictions.mean()) > _APART * max(outcomes.std(), usual_spread)
    least = _LEAST_RATIO if is_apart else _BLATANT_RATIO
    if min(size, spread) > least or max(size, spread) < 1 / least:
        remedy = shlex.quote(f"columns.{name}.times=FACTOR")
        raise InputError(
            f"'{name}' seems to be in another unit than in training: it is {rounded(size, 2):g} times the "
            f"predictions, with {rounded(spread, 2):g} times the spread. Convert it with --set {remedy}. "
            "If the values are right, give 1 as the factor."
        )
