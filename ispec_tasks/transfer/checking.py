"""A new hospital's first day: do its rows look right, before any outcome is known?

A *fault* is data that do not mean what the model takes them to mean. It must be mended. A *shift* is a real difference
between hospitals. It cannot be mended, and the question is whether the model stands up to it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, listed, worst_first
from ispec_tasks.data.cohort import nodes_of
from ispec_tasks.data.frames import values_by_name, with_columns
from ispec_tasks.data.quality import UNLIKE_IN_TRAINING
from ispec_tasks.model.faults import PATIENTS_FOR_A_PART, faults_in_reading, find_faults, in_doubt, inspect_columns
from ispec_tasks.model.lacking import describe_cost, describe_cost_of_losing
from ispec_tasks.model.model import Model
from ispec_tasks.model.new_rows import NewRows
from ispec_tasks.stats import Answer, Interval, Mask, Patients, above, find_change
from ispec_tasks.transfer.shifts import SiteShift, find_shifts, with_effects

_LOSSES = (Kind.EMPTY, Kind.CODE, Kind.EXTREME, Kind.UNSEEN_LEVEL)  # scored as missing, but the export's fault
_MOST_PARTS = 24  # two years of months
_ROWS_TO_PREDICT = 10_000  # for a mean
_ROWS_IN_A_PART = 3_000  # enough for a mean risk, and it bounds the time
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
        records = {key: [asdict(own) for own in getattr(self, key)] for key in ("shifts", "periods")}
        return vars(self) | findings | records


def check_rows(model: Model, rows: NewRows) -> SiteCheck:
    each, all_sites = rows.patients.one_row_each(), None if rows.sites is None else rows.sites.array
    columns = model.without_faulty_sites(values_by_name(model.tidy_features(rows.frame)), all_sites)
    frame = pd.DataFrame(columns, index=rows.frame.index).iloc[each].reset_index(drop=True)
    absent = [name for name in model.input_names if name not in frame]
    periods = _periods(rows.times[each]) if rows.times is not None else {}
    doubted = frame[list(in_doubt(values_by_name(frame), rows.features))]
    by_period = {
        name: find_faults(
            model, values_by_name(doubted[members]), Patients.of(None, int(members.sum())), losses=_LOSSES
        )
        for name, members in periods.items()
    }
    sites = None if all_sites is None else all_sites[each]
    in_values = find_faults(model, values_by_name(doubted), Patients.of(None, len(frame)), sites, losses=_LOSSES)
    named = {fault.column for fault in in_values}
    in_values += {own.column: own for found in by_period.values() for own in found if own.column not in named}.values()
    spans = {fault: _periods_with(fault, by_period) for fault in in_values if not fault.site}
    began = min((span[0] for span in spans.values() if span), default=None)
    faults = [
        *(_absence(model, name) for name in absent),
        *faults_in_reading(model, rows.findings, len(rows.frame)),
        *(_dated(fault, spans.get(fault, []), list(periods)) for fault in in_values),
    ]
    others = [*rows.findings, *inspect_columns(model, values_by_name(frame), is_all_there_is=True)]
    said = {(fault.column, fault.kind) for fault in faults}
    warnings = [_harmless(own) for own in worst_first(others) if (own.column, own.kind) not in said]
    complete = with_columns(frame, dict.fromkeys(absent, np.nan))
    broken = nodes_of([own.column for own in faults if own.column], model.families)
    shifts = with_effects(model, complete, find_shifts(model, frame, skipped=broken))
    predictions = model.predict(complete.iloc[:: 1 + len(frame) // _ROWS_TO_PREDICT])
    is_unlike = model.likeness.is_unlike(frame, model.profiles) if model.likeness else None
    unit = model.kind.typical_size(predictions)
    verdict, next_step = _verdict(model, faults, shifts, is_unlike, unit)
    verdict += _cost_of_what_is_empty(model, complete, absent)
    if began := began or _predictions_change_in(model, complete, periods):
        verdict += f" {'The fault began' if faults else f'The mean {model.kind.words.prediction} changed'} in {began}."
    return SiteCheck(
        n_rows=len(rows.frame),
        faults=tuple(faults),
        shifts=tuple(shifts),
        warnings=tuple(warnings),
        share_unlike=None if is_unlike is None else round(float(is_unlike.mean()), 4),
        mean_prediction=float(f"{predictions.mean():.4g}") if len(frame) >= PATIENTS_FOR_A_PART / 10 else float("nan"),
        periods=tuple(_describe_period(model, name, complete, members, is_unlike) for name, members in periods.items()),
        has_references=bool(model.profiles),
        verdict=verdict,
        next_step=next_step,
        changed_in=began,
    )


def _harmless(finding: Finding) -> Finding:
    """What is no fault concerns a column that the model does not use, at worst."""
    return finding.with_harm(Harm.MEDIUM) if finding.harm is Harm.HIGH else finding


def _periods_with(fault: Finding, by_period: Mapping[str, Sequence[Finding]]) -> list[str]:
    """Those whose own rows have a fault in that column. None are named if all do."""
    found = [name for name, faults in by_period.items() if any(other.column == fault.column for other in faults)]
    return found if len(found) < len(by_period) else []


def _dated(finding: Finding, span: Sequence[str], periods: Sequence[str]) -> Finding:
    if len(span) < 2:
        return finding.at(span[0], is_site=False) if span else finding
    return finding.during(f"Since '{span[0]}'" if span[-1] == periods[-1] else f"From '{span[0]}' to '{span[-1]}'")


def _predictions_change_in(model: Model, frame: pd.DataFrame, periods: Mapping[str, Mask]) -> str | None:
    scores = [model.kind.to_scores(model.predict(_part(frame, members))) for members in periods.values()]
    if len(scores) < 2 or not (variance := float(np.mean([own.var() for own in scores]))):
        return None
    means, sizes = np.array([own.mean() for own in scores]) / np.sqrt(variance), np.array(list(map(len, scores)), float)
    change = find_change(means, sizes, risk=0.05, least=_NOTABLE_DRIFT)
    return list(periods)[change.began] if change else None


def _absence(model: Model, name: str) -> Finding:
    cause, projection = f"The model needs '{name}', which the data lack.", model.predictor.projection
    if projection is not None and name in projection.columns:
        cost = describe_cost_of_losing(projection, nodes_of([name], model.families)[0], model.kind.skill.label)
        cause += f" Doing without it would cost {cost}."
    cause += f" {model.remedy_for_absent([name])}"
    return Finding(cause, Kind.ABSENT, Harm.HIGH, column=name)


def _part(frame: pd.DataFrame, members: Mask) -> pd.DataFrame:
    rows = np.flatnonzero(members)
    return frame.iloc[rows[:: 1 + len(rows) // _ROWS_IN_A_PART]]


def _periods(seconds: np.ndarray) -> dict[str, Mask]:
    """The shortest periods of which there are few enough, and most are large enough. The latest are kept."""
    dates = pd.Series(pd.to_datetime(np.where(np.abs(seconds) < 9e9, seconds, np.nan), unit="s"))
    for length in ("W", "M", "Q", "Y"):
        labels = dates.dt.to_period(length)
        sizes = labels.value_counts().sort_index()
        if (len(sizes) <= _MOST_PARTS and sizes.median() >= PATIENTS_FOR_A_PART) or length == "Y":
            break
    large = sizes[sizes >= PATIENTS_FOR_A_PART / 2].tail(_MOST_PARTS)
    return {str(period): (labels == period).to_numpy() for period in large.index}


def _describe_period(model: Model, name: str, frame: pd.DataFrame, members: Mask, is_unlike: Mask | None) -> Period:
    part = _part(frame, members)
    shifts = sorted(find_shifts(model, part), key=lambda shift: -shift.size)
    return Period(
        name,
        int(members.sum()),
        float(f"{model.predict(part.iloc[:: 1 + len(part) // 1_000]).mean():.4g}"),
        round(float(part[list(model.input_names)].isna().to_numpy().mean()), 3) if model.input_names else 0.0,
        None if is_unlike is None else round(float(is_unlike[members].mean()), 3),
        tuple(dict.fromkeys(shift.column for shift in shifts)),
    )


def _verdict(
    model: Model, faults: list[Finding], shifts: list[SiteShift], is_unlike: Mask | None, unit: float
) -> tuple[str, str]:
    if faults:
        columns = listed(dict.fromkeys(fault.column or fault.kind for fault in faults), most=5)
        return (
            f"Do not use these risks yet: the data are faulty in {columns}."
            if any(fault.harm is Harm.HIGH for fault in faults)
            else f"The data are faulty in {columns}. Those values are scored as missing, which costs accuracy.",
            f"Mend the export, or apply the remedies, and check again.{_if_not_recorded(model, faults)}",
        )
    next_step = "Once about 100 patients have had the outcome, run 'ispec evaluate', and then 'ispec adapt'."
    if not model.profiles:
        return (
            "No fault was found, but this model was stored without references to its training data. Shifts cannot be "
            "seen, and only gross faults can.",
            f"Train it again for the full check. {next_step}",
        )
    if concerns := list(_concerns(shifts, is_unlike, unit)):
        return (
            f"No fault was found, but {', and '.join(concerns)}. Treat the risks as unproven.",
            f"Ask a clinician here whether those differences are real. {next_step}",
        )
    return (
        "No fault was found, and no shift that moves the risks far.",
        next_step,
    )


def _cost_of_what_is_empty(model: Model, frame: pd.DataFrame, absent: Sequence[str]) -> str:
    projection = model.predictor.projection
    empty = [name for name in model.input_names if name not in absent and frame[name].isna().all()]
    if projection is None or not (lost := [name for name in empty if name in projection.columns]):
        return ""
    cost = describe_cost(projection.cost_of_losing(lost), model.kind.skill.label)
    return f" Doing without {listed(nodes_of(lost, model.families), most=4)}, which no row has, costs {cost}."


def _if_not_recorded(model: Model, faults: list[Finding]) -> str:
    lacking = [own.column for own in faults if own.kind in (Kind.EMPTY, Kind.ABSENT) and own.column and not own.site]
    if not lacking or model.predictor.projection is None:
        return ""
    return f" For what is not recorded here: {model.command_to_restrict(lacking)}"


def _concerns(shifts: list[SiteShift], is_unlike: Mask | None, unit: float) -> Iterator[str]:
    if exposed := [own.column for own in shifts if not own.protected and own.moves_rows_by > _LARGE_MOVE * unit]:
        columns = listed(dict.fromkeys(exposed), most=3)
        yield f"the model is not protected against this hospital's difference in {columns}"
    if is_unlike is not None:
        share = Interval.around(float(is_unlike.mean()), float(np.sqrt(_MANY_UNLIKE / len(is_unlike))))
        if above(share, _MANY_UNLIKE) is Answer.PASS:
            yield f"{share.value:.0%} of its patients are unlike nearly all in training"
