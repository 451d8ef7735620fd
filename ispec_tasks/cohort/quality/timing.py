"""Times that parse, but cannot be what they seem."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from ispec_tasks.cells.times import DAY, are_dates_only, are_midnight
from ispec_tasks.common.errors import amount, listed
from ispec_tasks.common.findings import Finding, Harm, Kind, setting_line
from ispec_tasks.statistics.regression import Floats, Integers, Mask

# The first and last days of spreadsheets, SAS, Unix and databases, which exports write where there is no date.
_PLACEHOLDERS = np.array(
    [
        "0001-01-01", "1753-01-01", "1800-01-01", "1840-12-31", "1899-12-29", "1899-12-30", "1899-12-31", "1900-01-01",
        "1901-01-01", "1904-01-01", "1960-01-01", "1969-12-31", "1970-01-01", "2099-12-31", "2100-01-01", "2999-12-31",
        "3000-01-01", "4712-12-31", "9999-01-01", "9999-09-09", "9999-12-31",
    ],
    dtype="datetime64[D]",
).astype(float)  # fmt: skip
_FAR = 365 * DAY  # a placeholder lies at least this far from the stay
_OLD_HOURS = 30 * 24  # a reading from before then belongs to another illness
_TIMES_TO_JUDGE = 10  # of one site; fewer may all be midnight by chance


def is_placeholder(seconds: Floats, beside: Floats | float) -> Mask:
    """`beside` is when the stays were, since data whose times are hidden may really start on such a day."""
    found: Mask = np.abs(seconds - beside) > _FAR
    found[found] = np.isin(seconds[found] // DAY, _PLACEHOLDERS)
    return found


def find_placeholders(name: str, seconds: Floats, missing: Sequence[str]) -> Iterator[Finding]:
    real = seconds[np.isfinite(seconds) & ~np.isin(seconds // DAY, _PLACEHOLDERS)]
    if len(real) and (rows := is_placeholder(seconds, np.clip(seconds, real.min(), real.max()))).any():
        days = [str(np.datetime64(int(day), "D")) for day in np.unique(seconds[rows] // DAY)]
        yield Finding(
            f"'{name}' is {' or '.join(days)} in {amount(int(rows.sum()), 'row')}, which stands for no date. "
            "It was used as one.",
            Kind.TIME, Harm.HIGH, column=name, count=rows.sum(), remedy=setting_line("data.missing", [*missing, *days]),
        )  # fmt: skip


def find_old_readings(ages: Mapping[str, Floats]) -> Iterator[Finding]:
    """`ages` are, by feature, the hours before admission of the readings that were carried forward."""
    old = {name: own[own > _OLD_HOURS] for name, own in ages.items() if (own > _OLD_HOURS).any()}
    if old:
        count = sum(map(len, old.values()))
        yield Finding(
            f"{count:,} values of {listed(old, most=3)} were carried forward from over a month before admission.",
            Kind.TIME, column=next(iter(old)), count=count, remedy=setting_line("cohort.locf_max_age_hours", 7 * 24),
        )  # fmt: skip


def missing_clocks(
    admitted: Floats,
    sites: pd.Series | None,
    readings: Mapping[str, tuple[Integers, Floats]],
    offsets: Collection[float] = (),
) -> Iterator[Finding]:
    """A date alone counts as midnight, which moves readings into and out of the window.

    `readings` has, by variable, the stays and hours of some of them. `offsets` are those of the clocks from UTC.
    """
    advice = "so each window starts at midnight. Export the times if you can."
    if are_dates_only(admitted, offsets):
        yield Finding(f"The admissions have no time of day, {advice}", Kind.TIME)
        return
    codes = np.zeros(len(admitted), dtype=np.intp) if sites is None else sites.cat.codes.to_numpy(dtype=np.intp)
    names = [] if sites is None else list(sites.cat.categories)
    if undated := [names[code] for code in _sites_without_clocks(admitted, codes, len(names), offsets)]:
        yield Finding(
            f"The admissions at {listed(undated, most=4)} have no time of day, {advice}", Kind.TIME, site=undated[0]
        )
    variables: dict[tuple[str, ...], list[str]] = {}
    for variable, (stays, hours) in readings.items():
        seconds = admitted[stays] + 3600 * hours
        is_undated = are_dates_only(seconds, offsets)
        places = [names[code] for code in _sites_without_clocks(seconds, codes[stays], len(names), offsets)]
        if is_undated or (places and not set(places) <= set(undated)):
            variables.setdefault(() if is_undated else tuple(places), []).append(variable)
    for at, own in variables.items():
        where = f" at {listed(at, most=4)}" if at else ""
        yield Finding(
            f"The readings of {listed(own, most=4)}{where} have no time of day, and count as midnight. Those of the "
            "day of admission then lie before the window, and some from after it lie within.",
            Kind.TIME, Harm.HIGH, column=own[0], site=at[0] if at else None,
        )  # fmt: skip


def _sites_without_clocks(seconds: Floats, codes: Integers, n_sites: int, offsets: Collection[float]) -> list[int]:
    is_known = np.isfinite(seconds) & (codes >= 0)
    totals = np.bincount(codes[is_known], minlength=n_sites)
    timed = np.bincount(codes[is_known], ~are_midnight(seconds[is_known], offsets), minlength=n_sites)
    return np.flatnonzero((totals >= _TIMES_TO_JUDGE) & (timed == 0)).tolist() if n_sites else []
