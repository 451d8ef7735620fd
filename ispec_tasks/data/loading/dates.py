"""The dates of the stays, once they are parsed: which are false, and how long follow-up lasted."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ispec_tasks.common import Kind, setting_line
from ispec_tasks.data.cohort import Meaning, read_name, sounds_late
from ispec_tasks.data.loading.roles import PREDICTION_TIME, Purpose
from ispec_tasks.data.loading.timing import are_shifted, find_placeholders, find_strays
from ispec_tasks.data.reading import DAY, SECONDS, Problems, StayFiles, Zones
from ispec_tasks.stats import Floats
from ispec_tasks.study import Study

_NAMED_FOR_A_START = re.compile(
    r"adm|arriv|enrol|index|start|present|randomi|inclusion|visit|encounter|date|dttm|_(dt|at)$|^time$", re.IGNORECASE
)
_UNITS_IN_A_NAME = {
    "minutes": "minutes mins",
    "hours": "hour hours hrs",
    "months": "month months mos",
    "years": "year years yrs",
}


def likely_start(table: StayFiles, study: Study) -> Floats | None:
    """The dates of a column that is named like an admission's, to see whether the latest outcomes are unknown."""
    for name in filter(_NAMED_FOR_A_START.search, table.names):
        is_another_date = sounds_late(name) or read_name(name) is Meaning.PERSON
        if not is_another_date and (column := table.find(name)):
            seconds = column.times([name], Zones(), study.data.missing, Problems())
            if np.isfinite(seconds).mean() > 0.9:
                return np.where(np.isfinite(seconds) & ~find_placeholders(seconds), seconds, np.nan)
    return None


def without_false_dates(
    frame: Mapping[str, pd.Series], study: Study, purpose: Purpose, problems: Problems
) -> Mapping[str, pd.Series]:
    names = {"predicted": study.time.column if study.time else PREDICTION_TIME, "end of follow-up": study.target.time}
    if not study.data.time_unit:
        names |= {"admitted": study.data.admitted, "discharged": study.data.discharged}
    cleaned = dict(frame)
    for role in (role for role in names if role in frame):
        name, seconds = names[role], frame[role].to_numpy()
        is_false = find_placeholders(seconds)
        days = [str(np.datetime64(int(day), "D")) for day in np.unique(seconds[is_false] // DAY)]
        message = f"'{name}' is {' or '.join(days)} in {{count:row}}, which stands for no date and was read as missing."
        problems.warn(message, int(is_false.sum()), kind=Kind.TIME, column=name)
        cleaned[role] = frame[role].mask(is_false)
        if role == "predicted" and purpose is not Purpose.SCORE and not are_shifted(seconds):
            is_stray = find_strays(cleaned[role].to_numpy())
            problems.warn(
                f"In {{count:row}} '{name}' lies over a year beyond all other dates, as a mistyped year would, and was "
                "read as missing.",
                int(is_stray.sum()), kind=Kind.TIME, column=name,
            )  # fmt: skip
            cleaned[role] = cleaned[role].mask(is_stray)
    return cleaned


def check_times(frame: Mapping[str, pd.Series], study: Study, problems: Problems) -> None:
    if study.time is None or "predicted" not in frame:
        return
    if "stay" in frame and (count := int(pd.concat([frame["stay"], frame["predicted"]], axis=1).duplicated().sum())):
        message = "{count:row} repeated an earlier row's stay and time. Check the join that made the table."
        problems.warn(message, count, kind=Kind.ID, column=study.data.stay)


def require_stated_unit(study: Study, problems: Problems) -> None:
    """The default is days, which a column that is named for another unit contradicts."""
    target, name = study.target, str(study.target.time)
    words = set(re.split(r"[\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))
    named = [unit for unit, spellings in _UNITS_IN_A_NAME.items() if words & set(spellings.split())]
    if named and "time_unit" not in target.model_fields_set and not study.define(name).times:
        problems.add(
            f"'{name}' seems to be in {named[0]}, and the study takes it and the horizon for days. Paste into the "
            f"study: {setting_line('target.time_unit', named[0])}, and give 'target.horizon' in that unit too."
        )


def length_of_follow_up(frame: Mapping[str, pd.Series], study: Study, problems: Problems) -> Floats | None:
    target, lengths = study.target, frame.get("follow-up")
    if "end of follow-up" in frame:
        start = frame.get("predicted", None if study.data.time_unit else frame.get("admitted"))
        if start is None:
            problems.add(f"'{target.time}' holds dates, so name the date that follow-up starts, as 'time.column'.")
            return None
        lengths = (frame["end of follow-up"] - start) / SECONDS[target.time_unit]
    if lengths is None:
        return None
    # A date without a clock is some time on that day, and so not before a start on the same day.
    is_impossible = lengths * SECONDS[target.time_unit] <= -DAY
    message = f"By '{target.time}', follow-up ends before it begins in {{count:stay}}, and was read as missing there."
    problems.warn(message, int(is_impossible.sum()), kind=Kind.TIME, column=target.time)
    return np.asarray(lengths.mask(is_impossible).clip(lower=0))
