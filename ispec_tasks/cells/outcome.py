"""Read the outcome column as 0 and 1, or as a continuous value. Which label is the event is never guessed."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.cells.column_types import warn_of_bounds
from ispec_tasks.cells.labels import as_flags, flag_of, label_key
from ispec_tasks.cells.table import RawColumn
from ispec_tasks.common.errors import amount, listed
from ispec_tasks.common.limits import SMALLEST_GROUP
from ispec_tasks.sources.problems import Problems
from ispec_tasks.statistics.disclosure import Patients
from ispec_tasks.statistics.regression import Floats
from ispec_tasks.study.schema import Target

_MOST_CLASSES = 10  # whole numbers with no more values than this look like classes


@dataclass(frozen=True)
class Outcome:
    values: Floats
    is_binary: bool
    above: float | None = None  # still to be applied, once the numbers are validated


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
    is_undeclared = not target.event and target.type is None
    if target.type == "continuous" or (is_numeric and is_undeclared and looks_continuous(known)):
        warn_of_bounds(column, numbers, problems)
        return Outcome(numbers.values, is_binary=False)

    labels = column.labels(missing)
    patients = patients or Patients.of(None, len(labels))
    flags = as_flags(labels)
    event_flags = {flag_of(label) for label in target.event}
    if flags is not None and event_flags in ({0}, {1}):  # no, N, false and 0 are one label
        return Outcome(flags if event_flags == {1} else 1 - flags, is_binary=True)
    events = {label_key(label) for label in target.event}
    is_event = [label_key(label) in events for label in labels.cat.categories]
    if any(is_event):
        others = labels.cat.remove_categories(labels.cat.categories[is_event])
        if len(others.cat.categories) > 1:
            problems.warn(
                f"In '{column.name}', {_describe(others, patients)} all count as no event. "
                "List any that mean unknown under 'target.missing'."
            )
        return Outcome(np.array([*is_event, np.nan])[labels.cat.codes.to_numpy()], is_binary=True)
    if flags is not None and not events:
        return Outcome(flags, is_binary=True)
    if flags is not None and set(labels.cat.categories) <= {"0", "1"} and not events & {"0", "1"}:
        return _already_binary(column, 1 - flags if is_event_a_zero(target) else flags, listed(target.event), problems)
    if events and len(labels.cat.categories) <= 1:
        return Outcome(np.where(labels.isna(), np.nan, 0.0), is_binary=True)
    _report(column, labels, target, is_numeric, problems, patients)
    return Outcome(np.full(len(labels), np.nan), is_binary=True)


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


def _describe(labels: pd.Series, patients: Patients) -> str:
    """Rare labels are counted and not shown, since one could identify a patient."""
    every = labels.cat.categories
    common = list(every[patients.hide_by(labels.cat.codes.to_numpy(), len(every))])
    rare = [amount(len(every) - len(common), "rare label")] if len(common) < len(every) else []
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
    elif len(counts) == 2:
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
