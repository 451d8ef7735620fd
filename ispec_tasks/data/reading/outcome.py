"""Read the outcome column as 0 and 1, or as a continuous value. Which label is the event is never guessed."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ispec_tasks.common import SMALLEST_GROUP, Harm, amount, listed, setting_line
from ispec_tasks.data.reading.endings import Ending, is_among, is_another_word_for_death, other_endings, plain_ending
from ispec_tasks.data.reading.features import warn_of_bounds
from ispec_tasks.data.reading.labels import as_flags, flag_of, label_key
from ispec_tasks.data.reading.numbers import Parsed
from ispec_tasks.data.reading.problems import Problems
from ispec_tasks.data.reading.source import Column
from ispec_tasks.stats import Floats, Mask, Patients
from ispec_tasks.study import Target

_MOST_CLASSES = 10  # whole numbers with no more values than this look like classes
_NAMED_FOR_CENSORING = re.compile(r"cnsr|censor|(^|[\W_])cens($|[\W_])", re.IGNORECASE)
_NAMED_FOR_SURVIVAL = re.compile(r"(^|[\W_])(alive|living|survived|survivor|free)($|[\W_])", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class ReadTarget:
    """The target's column, which is yet to be converted and validated if it holds numbers."""

    parsed: Parsed
    is_binary: bool = True
    above: float | None = None  # still to be applied, once the numbers are validated
    is_competing: Mask | None = None

    @property
    def values(self) -> Floats:
        return self.parsed.values


def read_target(
    column: Column, target: Target, missing: Collection[str], problems: Problems, patients: Patients | None = None
) -> ReadTarget:
    """A label is named in a message only if enough `patients` have it."""
    missing = [*missing, *target.missing]
    if column.spellings and not _is_told_by_labels(column.labels(missing), target):
        column = column.coded()
    numbers = column.numbers(missing)
    known = numbers.values[np.isfinite(numbers.values)]
    if target.above is not None and not 0 <= target.above < 1 and set(np.unique(known)) == {0, 1}:
        _warn_of_flags(column, f"values around {target.above:g}", problems)
        return ReadTarget(numbers)
    if target.above is not None:
        return ReadTarget(numbers.with_values(numbers.beside(target.above)), above=target.above)
    is_numeric = len(known) > numbers.is_faulty.sum()
    is_undeclared = not (target.event or target.competing or target.censored or target.type)
    if target.type == "continuous" or (is_numeric and is_undeclared and looks_continuous(known)):
        warn_of_bounds(column.name, numbers, problems)
        return ReadTarget(numbers, is_binary=False)

    labels = column.labels(missing)
    patients = patients or Patients.of(None, len(labels))
    every = list(labels.cat.categories)
    endings = {label: ending for label in every if (ending := plain_ending(label, target))}
    candidates = labels.cat.remove_categories(list(endings))
    values = _read_events(column, candidates, target, problems)
    if values is None:
        _refuse(column, candidates, target, is_numeric, problems, patients)
        return ReadTarget(Parsed.of(np.full(len(labels), np.nan)))
    others = list(labels[values == 0].cat.remove_unused_categories().cat.categories)
    endings |= other_endings(others, every, target)
    _explain(column, labels, endings, target, problems, patients)

    is_competing = _only(labels, endings, Ending.COMPETING).notna().to_numpy()
    is_censored = _only(labels, endings, Ending.CENSORED).notna().to_numpy()
    values[is_competing] = 0.0
    values[is_censored] = 0.0 if target.horizon else np.nan
    return ReadTarget(Parsed.of(values), is_competing=is_competing)


def looks_continuous(values: Floats) -> bool:
    """Whether the numbers are too many, or too fine, to be classes."""
    distinct = np.unique(values[np.isfinite(values)])
    return len(distinct) > _MOST_CLASSES or (len(distinct) > 2 and bool((distinct % 1).any()))


def is_event_a_zero(target: Target) -> bool:
    """As with `survived` and `event: no`. Written as 0 and 1, such a column keeps its meaning."""
    flags = set(map(flag_of, target.event))
    return 0 in flags and 1 not in flags


def _is_told_by_labels(labels: pd.Series, target: Target) -> bool:
    """A statistics package has both labels and codes, and the study may name the event by either."""
    if target.event:
        return any(is_among(label, target.event) for label in labels.cat.categories)
    return as_flags(labels) is not None


def _read_events(column: Column, labels: pd.Series, target: Target, problems: Problems) -> Floats | None:
    """1 for the event, and 0 for every other label. None if the event cannot be told."""
    flags, levels = as_flags(labels), labels.cat.categories
    if flags is not None and set(map(flag_of, target.event)) in ({0}, {1}):  # no, N, false and 0 are one label
        return 1 - flags if is_event_a_zero(target) else flags
    is_event = [is_among(label, target.event) for label in levels]
    if any(is_event):
        return np.asarray(np.take([*is_event, np.nan], labels.cat.codes.to_numpy()))
    if not target.event:
        if flags is not None and _may_flag_no_event(target):
            problems.add(
                f"'{column.name}' may be 1 for those who did not have the event. If so, paste into the study: "
                f"{setting_line('target.event', [0])}. If 1 is the event: {setting_line('target.event', [1])}."
            )
        return flags
    names_a_digit = not set(map(label_key, target.event)).isdisjoint("01")
    if flags is not None and set(levels) <= {"0", "1"} and not names_a_digit:
        _warn_of_flags(column, listed(target.event), problems)
        return 1 - flags if is_event_a_zero(target) else flags
    if len(levels) <= (0 if target.censored else 1):  # nobody had the event
        return np.where(labels.isna(), np.nan, 0.0)
    return None


def _may_flag_no_event(target: Target) -> bool:
    """CDISC's CNSR is 1 for censored, and some packages' `cens` for the event. The estimators state the type."""
    if any(map(flag_of, (*target.censored, *target.competing))):
        return True
    if _NAMED_FOR_CENSORING.search(target.column):
        return bool(target.horizon) or target.type is None
    return bool(target.horizon and _NAMED_FOR_SURVIVAL.search(target.column))


def _warn_of_flags(column: Column, expected: str, problems: Problems) -> None:
    problems.warn(
        f"'{column.name}' holds 0 and 1 in place of {expected}, and was read as `ispec prepare` writes it. "
        "Check that, if it comes from elsewhere."
    )


def _refuse(
    column: Column, labels: pd.Series, target: Target, is_numeric: bool, problems: Problems, patients: Patients
) -> None:
    where, held = f"{column.sources[0].name}, column '{column.name}'", _describe(labels, patients)
    counts = labels.value_counts()
    usual = labels.cat.remove_categories(counts.index[counts < SMALLEST_GROUP])
    option = "--event or 'target.event'"
    if target.event:
        problems.add(f"{where} never holds the event {listed(target.event)}; it holds {held}. Correct {option}.")
    elif len(counts) <= 2:
        problems.add(f"{where} holds {held}. Say which is the event, with {option}.")
    elif len(usual.cat.categories) >= 2 and as_flags(usual) is not None:
        remedy = "Correct it, list it under 'target.missing', or make the outcome binary with 'target.event'."
        column.report(np.flatnonzero(labels.notna() & usual.isna()), f"neither yes nor no. {remedy}", problems)
    else:
        if is_numeric:
            option += ", or 'target.above' for a threshold; if it is a measurement, set 'target.type: continuous'"
        problems.add(
            f"{where} has {len(counts):,} classes ({held}), but the target must be binary or continuous. To make it "
            f"binary, list the event's labels with {option}."
        )


def _explain(
    column: Column,
    labels: pd.Series,
    endings: Mapping[str, Ending],
    target: Target,
    problems: Problems,
    patients: Patients,
) -> None:
    """Say how each label was read that the study does not list, and refuse those that only the study can settle."""
    name, stated = column.name, (*target.competing, *target.censored)
    endings = {label: ending for label, ending in endings.items() if not is_among(label, stated)}

    unsettled = _only(labels, endings, Ending.UNSETTLED)
    common = _common(unsettled, patients)
    other, meaning = "missing", "the outcome is not known"
    if target.horizon:
        other, meaning = "censored", "the event could still have followed"
    if deaths := [label for label in common if is_another_word_for_death(label, target)]:
        problems.add(
            f"In '{name}', {listed(deaths)} seems to be the event too. If so, paste into the study: "
            f"{setting_line('target.event', [*target.event, *deaths])}. If not, list it under 'target.competing'."
        )
    elif common:
        lines = [setting_line(f"target.{key}", [*getattr(target, key), *common]) for key in ("competing", other)]
        problems.add(
            f"In '{name}', say what is meant by {listed(common)}. Where the event did not happen and no longer could, "
            f"paste into the study: {lines[0]}. Where {meaning}: {lines[1]}."
        )
    complaint = f"a rare and unclear label. List it under 'target.event', 'target.competing' or 'target.{other}'."
    column.report(np.flatnonzero(unsettled.notna() & ~unsettled.isin(common)), complaint, problems)

    unknown = _only(labels, endings, Ending.UNKNOWN, *([] if target.horizon else [Ending.CENSORED]))
    message = (
        f"In '{name}', {{count:row}} had {_describe(unknown, patients)}, which leaves the outcome unknown. To count a "
        "label as no event, list it under 'target.competing'."
    )
    problems.warn(message, unknown.count(), column=name)

    competing = _only(labels, endings, Ending.COMPETING)
    held = _describe(competing, patients)
    if target.horizon and competing.count():
        problems.warn(f"In '{name}', the event cannot follow {held}, which competes.", harm=Harm.NONE, column=name)
    elif len(competing.cat.categories) > 1 and as_flags(competing) is None:
        problems.warn(f"In '{name}', {held} all count as no event. List any that mean unknown under 'target.missing'.")


def _only(labels: pd.Series, endings: Mapping[str, Ending], *wanted: Ending) -> pd.Series:
    """With every label of another ending as missing."""
    return labels.cat.set_categories([label for label, ending in endings.items() if ending in wanted])


def _common(labels: pd.Series, patients: Patients) -> list[str]:
    every = labels.cat.categories
    return list(every[patients.hide_by(labels.cat.codes.to_numpy(), len(every))])


def _describe(labels: pd.Series, patients: Patients) -> str:
    """Rare labels are counted and not shown, since one could identify a patient."""
    common = _common(labels, patients)
    parts = [listed(common)] if common else []
    if n_rare := len(labels.cat.categories) - len(common):
        parts.append(amount(n_rare, "rare label"))
    return " and ".join(parts)
