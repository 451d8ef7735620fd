"""A new hospital's first day: do its rows look right, before any outcome is known?

A *fault* is data that do not mean what the model takes them to mean, and must be corrected. A *shift* is a real
difference between hospitals, and the question is whether the model stands up to it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, InputError, Kind, amount, listed, min_patients, worst_first
from ispec_tasks.common.limits import is_mostly_lost
from ispec_tasks.data.cohort import nodes_of
from ispec_tasks.data.frames import values_by_name, with_columns
from ispec_tasks.data.loading import Rows, Stays
from ispec_tasks.data.quality import UNLIKE_IN_TRAINING, rounded
from ispec_tasks.model.faults import PATIENTS_FOR_A_PART, faults_in_reading, inspect_rows
from ispec_tasks.model.missing_inputs import describe_cost, describe_cost_of_losing
from ispec_tasks.model.model import Model
from ispec_tasks.model.record import require_not_withheld
from ispec_tasks.model.shifts import ShiftKind, SiteShift, find_shifts, with_effects
from ispec_tasks.stats import Answer, Floats, Interval, Mask, Patients, above, find_change
from ispec_tasks.study import override

_LOSSES = (Kind.EMPTY, Kind.CODE, Kind.EXTREME, Kind.UNSEEN_LEVEL)  # scored as missing, but the export's fault
_MOST_PARTS = 24  # two years of months
_ROWS_TO_PREDICT, _ROWS_IN_A_PART = 10_000, 3_000  # enough for a mean risk, and they bound the time
_MANY_UNLIKE = 5 * UNLIKE_IN_TRAINING  # well past what the training sites differ by
_LARGE_MOVE = 0.1  # of the mean risk, or of a continuous prediction's spread
_NOTABLE_DRIFT = 0.2  # of the predictions, in their standard deviations


@dataclass(frozen=True)
class Period:
    name: str
    n_patients: int
    mean_prediction: float
    share_missing: float  # of the model's inputs
    share_unlike: float | None
    shifted: tuple[str, ...]  # the columns, the largest shift first


@dataclass(frozen=True)
class SiteCheck:
    """What `check` found. It holds no row."""

    n_rows: int
    faults: tuple[Finding, ...]
    shifts: tuple[SiteShift, ...]
    warnings: tuple[Finding, ...]  # of single rows, of columns that the model does not use, and of how cells were read
    share_unlike: float | None  # of the patients; about 1% of the training patients are
    mean_prediction: float
    periods: tuple[Period, ...]
    has_references: bool
    verdict: str
    next_step: str
    changed_in: str | None = None  # the period in which a fault, or else a change in the predictions, began

    def to_dict(self) -> dict[str, Any]:
        findings = {key: [finding.to_dict() for finding in getattr(self, key)] for key in ("faults", "warnings")}
        records = {key: list(map(asdict, getattr(self, key))) for key in ("shifts", "periods")}
        return vars(self) | findings | records


def read_for_checking(model: Model, rows: Rows, overrides: Sequence[str] = (), date: str | None = None) -> Stays:
    """The stays that pass the rules. What scoring would refuse is let through, so that every fault is found at once."""
    require_not_withheld(model.record.verdict)
    study = model.reader.study_of(rows, overrides)
    dated_by = study.time.column if study.time else study.data.admitted
    if date and study.has_events and date.casefold() != (dated_by or "").casefold():
        raise InputError("In a study with events, the periods follow 'time' or 'data.admitted'. Leave out the date.")
    lenient = [override("data.unreadable", "missing"), *([override("time.column", date)] if date else [])]
    stays = model.reader.read(rows, model.feature_names, [*lenient, *overrides]).kept()
    if not len(stays):
        raise InputError("No stay passes the study's cohort rules. Check them, and the columns that they use.")
    if date and stays.predicted_at is None:
        raise InputError(f"The data have no column '{date}'. Name the column of dates.")
    refusals = _refusals(model, stays) if study.data.unreadable == "refuse" else ()
    return replace(stays, audit=stays.audit.with_findings(refusals))


def _refusals(model: Model, stays: Stays) -> Iterator[Finding]:
    """The inputs with text among their numbers, where scoring would not take it."""
    strict = set()
    for name, feature in stays.features.items():
        if name in model.input_names and feature.unreadable != "missing" and feature.summary != "count":
            strict |= {name, *feature.sources, *feature.fio2}
    for finding in stays.audit.findings:
        if finding.kind is Kind.UNREADABLE and finding.column in strict:
            place = amount(finding.count or 0, "cell")
            if row := stays.unreadable.get(finding.column or ""):
                place += f", first in row {row:,}"
            advice = "Correct that, list the spelling under 'missing', or set 'data.unreadable: missing'."
            if is_mostly_lost(finding.count or 0, len(stays)):
                advice = "Export it as numbers, or map its words with `recode`."
            cause = f"'ispec predict' would refuse these rows. '{finding.column}' is not a number in {place}. {advice}"
            yield Finding(cause, Kind.UNREADABLE, Harm.HIGH, column=finding.column)


def check_rows(model: Model, rows: Stays) -> SiteCheck:
    """The faults and shifts in rows that have no outcomes yet. Each patient counts once."""
    each = rows.patients.one_row_each()
    sites = None if rows.sites is None else rows.sites[each]
    columns = model.without_faulty_sites(values_by_name(model.tidy_features(rows.frame.iloc[each])), sites)
    frame = pd.DataFrame(columns, index=range(len(each)))
    absent = [name for name in model.input_names if name not in frame]
    periods = {} if rows.times is None else _periods(rows.times[each])
    found = inspect_rows(model, columns, rows.features, Patients.of(None, len(each)), sites, periods, losses=_LOSSES)
    in_reading = faults_in_reading(model, rows.findings, len(rows.frame))
    faults = [*(_absence(model, name) for name in absent), *in_reading, *found.faults]
    said = {(fault.column, fault.kind) for fault in faults}
    others = worst_first(other for other in (*rows.findings, *found.warnings) if (other.column, other.kind) not in said)

    named = {model.site_column: sites} if model.site_column and sites is not None else {}
    complete = with_columns(frame, dict.fromkeys(absent, np.nan) | named)
    faulty = nodes_of([fault.column for fault in faults if fault.column], model.families)
    shifts = with_effects(model, complete, find_shifts(model, frame, skipped=faulty))
    predictions = model.predict(complete[:: 1 + len(frame) // _ROWS_TO_PREDICT])
    is_unlike = model.record.likeness.is_unlike(frame, model.record.profiles) if model.record.likeness else None
    described, drifted_in = _follow(model, complete, periods, is_unlike)

    verdict, next_step = _on_faults(model, faults) if faults else _on_shifts(model, shifts, is_unlike, predictions)
    verdict += _cost_of_what_is_empty(model, frame)
    if changed_in := found.began or drifted_in:
        change = "The fault began" if faults else f"The mean {model.kind.words.prediction} changed"
        verdict += f" {change} in {changed_in}."
    return SiteCheck(
        n_rows=len(rows.frame),
        faults=tuple(faults),
        shifts=tuple(shifts),
        # What is no fault concerns a column that the model does not use, at worst.
        warnings=tuple(replace(other, harm=Harm.MEDIUM) if other.harm is Harm.HIGH else other for other in others),
        share_unlike=None if is_unlike is None else round(float(is_unlike.mean()), 4),
        mean_prediction=rounded(predictions.mean(), 4) if len(frame) >= min_patients() else float("nan"),
        periods=tuple(described),
        has_references=bool(model.record.profiles),
        verdict=verdict,
        next_step=next_step,
        changed_in=changed_in,
    )


def _absence(model: Model, name: str) -> Finding:
    cause, projection = f"The model needs '{name}', which the data lack.", model.predictor.projection
    if projection is not None and name in projection.columns:
        cost = describe_cost_of_losing(projection, nodes_of([name], model.families)[0], model.kind.skill.label)
        cause += f" Doing without it would cost {cost}."
    cause += f" {model.remedy_for_absent([name])}"
    return Finding(cause, Kind.ABSENT, Harm.HIGH, column=name)


def _periods(seconds: Floats) -> dict[str, Mask]:
    """The shortest periods of which there are few enough, and most are large enough. The latest are kept."""
    dates = pd.Series(pd.to_datetime(np.where(np.abs(seconds) < 9e9, seconds, np.nan), unit="s"))
    for length in ("W", "M", "Q", "Y"):
        labels = dates.dt.to_period(length)
        sizes = labels.value_counts().sort_index()
        if (len(sizes) <= _MOST_PARTS and sizes.median() >= PATIENTS_FOR_A_PART) or length == "Y":
            break
    large = sizes[sizes >= max(PATIENTS_FOR_A_PART / 2, min_patients())].tail(_MOST_PARTS)
    return {str(period): (labels == period).to_numpy() for period in large.index}


def _follow(
    model: Model, frame: pd.DataFrame, periods: Mapping[str, Mask], is_unlike: Mask | None
) -> tuple[list[Period], str | None]:
    """Each period's figures, and the period in which the predictions changed, if they did."""
    described, scores = [], []
    for name, rows in periods.items():
        part = frame[rows][:: 1 + rows.sum() // _ROWS_IN_A_PART]
        predictions = model.predict(part)
        missing = round(float(part[list(model.input_names)].isna().to_numpy().mean()), 3) if model.input_names else 0.0
        unlike = None if is_unlike is None else round(float(is_unlike[rows].mean()), 3)
        shifts = sorted(find_shifts(model, part), key=lambda shift: -shift.size)
        shifted = tuple(dict.fromkeys(shift.column for shift in shifts))
        described.append(Period(name, int(rows.sum()), rounded(predictions.mean(), 4), missing, unlike, shifted))
        scores.append(model.kind.to_scores(predictions))
    if len(scores) < 2 or not (spread := np.sqrt(np.mean(list(map(np.var, scores))))):
        return described, None
    means, sizes = np.array(list(map(np.mean, scores))), np.array(list(map(len, scores)), dtype=float)
    change = find_change(means / spread, sizes, risk=0.05, least=_NOTABLE_DRIFT)
    return described, described[change.began].name if change else None


def _on_faults(model: Model, faults: Sequence[Finding]) -> tuple[str, str]:
    columns = listed(dict.fromkeys(fault.column or fault.kind for fault in faults), most=5)
    next_step = "Correct the export, or apply the remedies, and check again."
    lacking = [str(fault.column) for fault in faults if fault.kind in (Kind.EMPTY, Kind.ABSENT) and not fault.site]
    if lacking and model.predictor.projection is not None:
        next_step += f" For what is not recorded here: {model.command_to_restrict(lacking)}"
    if any(fault.harm is Harm.HIGH for fault in faults):
        return f"Do not use these risks yet: the data are faulty in {columns}.", next_step
    return f"The data are faulty in {columns}. Those values are scored as missing, which costs accuracy.", next_step


def _on_shifts(model: Model, shifts: list[SiteShift], is_unlike: Mask | None, predictions: Floats) -> tuple[str, str]:
    next_step = "Once about 100 patients have had the outcome, run 'ispec evaluate', and then 'ispec adapt'."
    if not model.record.profiles:
        verdict = "No fault was found, but this model was stored without references to its training data."
        verdict += " Shifts cannot be seen, and only gross faults can."
        return verdict, f"Train it again for the full check. {next_step}"
    if reversed_ := [shift.column for shift in shifts if shift.kind is ShiftKind.REVERSED and not shift.protected]:
        verdict = f"Do not use these risks yet: {listed(reversed_, most=3)} may be reversed."
        return verdict, "Check its sign and its coding, correct the export if need be, and check again."
    concerns, large = [], _LARGE_MOVE * model.kind.typical_size(predictions)
    if exposed := {shift.column: None for shift in shifts if not shift.protected and shift.moves_rows_by > large}:
        concerns.append(f"the model is not protected against this hospital's difference in {listed(exposed, most=3)}")
    if is_unlike is not None:
        share = Interval.around(float(is_unlike.mean()), float(np.sqrt(_MANY_UNLIKE / len(is_unlike))))
        if above(share, _MANY_UNLIKE) is Answer.PASS:
            concerns.append(f"{share.value:.0%} of its patients are unlike nearly all in training")
    if not concerns:
        return "No fault was found, and no shift that moves the risks far.", next_step
    verdict = f"No fault was found, but {', and '.join(concerns)}. Treat the risks as unproven."
    return verdict, f"Ask a clinician here whether those differences are real. {next_step}"


def _cost_of_what_is_empty(model: Model, frame: pd.DataFrame) -> str:
    projection = model.predictor.projection
    empty = [name for name in model.input_names if name in frame and frame[name].isna().all()]
    if projection is None or not (lost := [name for name in empty if name in projection.columns]):
        return ""
    cost = describe_cost(projection.cost_of_losing(lost), model.kind.skill.label)
    return f" Doing without {listed(nodes_of(lost, model.families), most=4)}, which no row has, costs {cost}."
