"""Read the outcome column as 0 and 1, or as a continuous value. Which label is the event is never guessed."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP, Harm, amount, listed, setting_line
from ispec_tasks.data.reading.column_types import warn_of_bounds
from ispec_tasks.data.reading.endings import Ending, is_another_word_for_death, other_endings, plain_ending
from ispec_tasks.data.reading.labels import as_flags, flag_of, label_key
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.table import RawColumn
from ispec_tasks.stats import Floats, Mask, Patients
from ispec_tasks.study import Target

_MOST_CLASSES = 10  # whole numbers with no more values than this look like classes
_NAMED_FOR_CENSORING = re.compile(r"cnsr|censor|(^|[\W_])cens($|[\W_])", re.IGNORECASE)
_NAMED_FOR_SURVIVAL = re.compile(r"(^|[\W_])(alive|living|survived|survivor|free)($|[\W_])", re.IGNORECASE)


@dataclass(frozen=True)
class Outcome:
    values: Floats
    is_binary: bool
    above: float | None = None  # still to be applied, once the numbers are validated
    is_competing: Mask | None = None


def read_outcome(
    column: RawColumn, target: Target, missing: Collection[str], problems: Problems, patients: Patients | None = None
) -> Outcome:
    missing = [*missing, *target.missing]
    if any(piece.codes is not None for piece in column.pieces) and not _is_told_by_labels(
        column.labels(missing), target
    ):
        column = column.coded()
    numbers = column.numbers(missing)
    known = numbers.values[np.isfinite(numbers.values)]
    if target.above is not None:
        if set(np.unique(known)) == {0, 1} and not 0 <= target.above < 1:
            return _already_binary(column, numbers.values, f"values around {target.above:g}", problems)
        return Outcome(numbers.beside(target.above), is_binary=True, above=target.above)
    is_numeric = len(known) > np.isinf(numbers.values).sum()
    is_undeclared = not (target.event or target.competing or target.censored or target.type)
    if target.type == "continuous" or (is_numeric and is_undeclared and looks_continuous(known)):
        warn_of_bounds(column, numbers, problems)
        return Outcome(numbers.values, is_binary=False)

    labels = column.labels(missing)
    patients = patients or Patients.of(None, len(labels))
    every = list(labels.cat.categories)
    endings = {label: ending for label in every if (ending := plain_ending(label, target))}
    values = _read_events(column, labels.cat.remove_categories(list(endings)), target, is_numeric, problems, patients)
    if np.isnan(values).all() and len(endings) < len(every):  # it has been refused
        return Outcome(values, is_binary=True)
    others = list(labels[values == 0].cat.remove_unused_categories().cat.categories)
    endings |= other_endings(others, every, target)
    _explain(column, labels, endings, target, problems, patients)

    def rows_of(ending: Ending) -> Mask:
        return np.asarray(labels.isin([label for label in endings if endings[label] is ending]))

    values = np.where(rows_of(Ending.COMPETING), 0.0, values)
    values = np.where(rows_of(Ending.CENSORED), 0.0 if target.horizon else np.nan, values)
    return Outcome(values, is_binary=True, is_competing=rows_of(Ending.COMPETING))


def _read_events(
    column: RawColumn, labels: pd.Series, target: Target, is_numeric: bool, problems: Problems, patients: Patients
) -> Floats:
    """1 for the event, and 0 for every other label."""
    flags = as_flags(labels)
    event_flags = {flag_of(label) for label in target.event}
    if flags is not None and event_flags in ({0}, {1}):  # no, N, false and 0 are one label
        return flags if event_flags == {1} else 1 - flags
    events = {label_key(label) for label in target.event}
    is_event = [label_key(label) in events for label in labels.cat.categories]
    if any(is_event):
        return np.asarray(np.array([*is_event, np.nan])[labels.cat.codes.to_numpy()])
    if flags is not None and not events:
        if _may_flag_no_event(target):
            problems.add(
                f"'{column.name}' may be 1 for those who did not have the event. If so, paste into the study: "
                f"{setting_line('target.event', [0])}. If 1 is the event: {setting_line('target.event', [1])}."
            )
        return flags
    if flags is not None and set(labels.cat.categories) <= {"0", "1"} and not events & {"0", "1"}:
        flags = 1 - flags if is_event_a_zero(target) else flags
        return _already_binary(column, flags, listed(target.event), problems).values
    if events and len(labels.cat.categories) <= (0 if target.censored else 1):
        return np.where(labels.isna(), np.nan, 0.0)
    _report(column, labels, target, is_numeric, problems, patients)
    return np.full(len(labels), np.nan)


def _may_flag_no_event(target: Target) -> bool:
    """CDISC's CNSR is 1 for censored, and some packages' `cens` for the event. The estimators state the type."""
    if any(map(flag_of, (*target.censored, *target.competing))):
        return True
    if _NAMED_FOR_CENSORING.search(target.column):
        return bool(target.horizon) or target.type is None
    return bool(target.horizon and _NAMED_FOR_SURVIVAL.search(target.column))


def _explain(
    column: RawColumn,
    labels: pd.Series,
    endings: Mapping[str, Ending],
    target: Target,
    problems: Problems,
    patients: Patients,
) -> None:
    """Say how each label was read that the study does not list, and refuse those that only the study can settle."""
    stated = set(map(label_key, (*target.competing, *target.censored)))

    def having(*wanted: Ending) -> pd.Series:
        chosen = [label for label, ending in endings.items() if ending in wanted and label_key(label) not in stated]
        return labels.cat.set_categories(chosen)

    def line(setting: str, chosen: pd.Series) -> str:
        return setting_line(f"target.{setting}", [*getattr(target, setting), *_common(chosen, patients)])

    unsettled, competing = having(Ending.UNSETTLED), having(Ending.COMPETING)
    unknown = having(Ending.UNKNOWN) if target.horizon else having(Ending.UNKNOWN, Ending.CENSORED)
    if unsettled.notna().any():
        other = "censored" if target.horizon else "missing"
        meaning = "the event could still have followed" if target.horizon else "the outcome is not known"
        deaths = [label for label in _common(unsettled, patients) if is_another_word_for_death(label, target)]
        if deaths:
            problems.add(
                f"In '{column.name}', {listed(deaths)} seems to be the event too. If so, paste into the study: "
                f"{setting_line('target.event', [*target.event, *deaths])}. If not, list it under 'target.competing'."
            )
        if (common := _common(unsettled, patients)) and not deaths:
            problems.add(
                f"In '{column.name}', say what is meant by {listed(common)}. Where the event did not happen and no "
                f"longer could, paste into the study: {line('competing', unsettled)}. Where {meaning}: "
                f"{line(other, unsettled)}."
            )
        complaint = (
            f"a rare label of unclear meaning. List it under 'target.event', 'target.competing' or 'target.{other}'."
        )
        column.report(np.flatnonzero(unsettled.notna() & ~unsettled.isin(common)), complaint, problems)
    problems.warn(
        f"In '{column.name}', {{count:row}} had {_describe(unknown, patients)}, which leaves the outcome unknown. To "
        "count a label as no event, list it under 'target.competing'.",
        int(unknown.notna().sum()), column=column.name,
    )  # fmt: skip
    if target.horizon and competing.notna().any():
        message = f"In '{column.name}', the event cannot follow {_describe(competing, patients)}, which competes."
        problems.warn(message, harm=Harm.NONE, column=column.name)
    elif len(competing.cat.categories) > 1 and as_flags(competing) is None:
        problems.warn(
            f"In '{column.name}', {_describe(competing, patients)} all count as no event. "
            "List any that mean unknown under 'target.missing'."
        )


def _is_told_by_labels(labels: pd.Series, target: Target) -> bool:
    """A statistics package has both labels and codes, and the study may name the event by either."""
    if target.event:
        return not set(map(label_key, target.event)).isdisjoint(map(label_key, labels.cat.categories))
    return as_flags(labels) is not None


def is_event_a_zero(target: Target) -> bool:
    """As with `survived` and `event: no`. Written as 0 and 1, such a column keeps its meaning."""
    flags = {flag_of(label) for label in target.event}
    return 0 in flags and 1 not in flags


def _already_binary(column: RawColumn, values: Floats, expected: str, problems: Problems) -> Outcome:
    problems.warn(
        f"'{column.name}' holds 0 and 1 in place of {expected}, and was read as `ispec prepare` writes it. "
        "Check that, if it comes from elsewhere."
    )
    return Outcome(values, is_binary=True)


def looks_continuous(values: Floats) -> bool:
    distinct = np.unique(values[np.isfinite(values)])
    return len(distinct) > _MOST_CLASSES or (len(distinct) > 2 and bool((distinct != distinct.round()).any()))


def _common(labels: pd.Series, patients: Patients) -> list[str]:
    every = labels.cat.categories
    return list(every[patients.hide_by(labels.cat.codes.to_numpy(), len(every))])


def _describe(labels: pd.Series, patients: Patients) -> str:
    """Rare labels are counted and not shown, since one could identify a patient."""
    common = _common(labels, patients)
    n_rare = len(labels.cat.categories) - len(common)
    rare = [amount(n_rare, "rare label")] if n_rare else []
    return " and ".join([listed(common), *rare] if common else rare)


def _report(
    column: RawColumn, labels: pd.Series, target: Target, is_numeric: bool, problems: Problems, patients: Patients
) -> None:
    where = f"{column.pieces[0].source.name}, column '{column.name}'"
    counts = labels.value_counts()
    is_rare = labels.isin(counts.index[counts < SMALLEST_GROUP])
    usual = labels[~is_rare].cat.remove_unused_categories()
    if target.event:
        problems.add(
            f"{where} never holds the event {listed(target.event)}; it holds {_describe(labels, patients)}. "
            "Correct --event or 'target.event'."
        )
    elif len(counts) <= 2:
        problems.add(
            f"{where} holds {_describe(labels, patients)}. Say which is the event, with --event or 'target.event'."
        )
    elif len(usual.cat.categories) >= 2 and as_flags(usual) is not None:
        complaint = (
            "neither yes nor no. Correct it, list it under 'target.missing', "
            "or make the outcome binary with 'target.event'."
        )
        column.report(np.flatnonzero(is_rare), complaint, problems)
    else:
        numeric_remedies = ", or 'target.above' for a threshold; if it is a measurement, set 'target.type: continuous'"
        problems.add(
            f"{where} has {len(counts):,} classes ({_describe(labels, patients)}), but the target must be binary or "
            "continuous. To make it binary, list the event's labels with --event or 'target.event'"
            f"{numeric_remedies if is_numeric else ''}."
        )
