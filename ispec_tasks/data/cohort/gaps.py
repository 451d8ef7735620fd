"""A gap is a habit too. If a result exists only where a test was ordered, its gaps repeat the order."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ispec_tasks.common import ENOUGH_TO_DESCRIBE
from ispec_tasks.data.cohort.encoding import EncodedCohort
from ispec_tasks.data.cohort.families import nodes_of
from ispec_tasks.stats import Mask

_ALWAYS = 0.97  # of the rows with no order have no result; a few results arrive from elsewhere
_BEYOND_CHANCE = 5  # standard errors, since every pair of columns is tried


def find_orders(data: EncodedCohort) -> dict[str, tuple[str, ...]]:
    """For each variable with gaps, the others that at some value leave it nearly always missing, within sites."""
    if not data.gaps:
        return {}
    names = list(data.gaps)
    gaps = np.array([data.gaps[name] for name in names], dtype=np.float32)
    sites = data.site_codes
    rates = np.array([np.bincount(sites, own) for own in gaps]) / np.maximum(np.bincount(sites), 1)
    found: dict[str, set[str]] = {}
    for order, rows in _states(data):
        by_site = np.bincount(sites[rows], minlength=rates.shape[1])
        missing = gaps @ rows.astype(np.float32)
        is_surplus = missing - rates @ by_site > _BEYOND_CHANCE * np.sqrt((rates * (1 - rates)) @ by_site) + 1
        for position in np.flatnonzero(is_surplus & (missing >= _ALWAYS * by_site.sum())):
            result, cause = (nodes_of([name], data.families)[0] for name in (names[position], order))
            if result != cause:
                found.setdefault(result, set()).add(cause)
    # A count decides its own variable's gaps, even where carried values or a rare test hide that from the sums.
    for result, members in data.families.items():
        count = f"{result}_count"
        if count in data.variables and count not in members and not data.gaps.keys().isdisjoint(members):
            found.setdefault(result, set()).add(count)
    return {name: tuple(sorted(orders)) for name, orders in found.items()}


def _states(data: EncodedCohort) -> Iterator[tuple[str, Mask]]:
    """Each level of a category, and the two ends of a number, such as a count of 0."""
    for name, variable in data.variables.items():
        if name == data.site:
            continue
        values, is_known = data.columns[name], ~data.gaps.get(name, np.zeros(data.n_rows, dtype=bool))
        for value in variable.class_values if variable.levels else (values.min(), values.max()):
            if np.count_nonzero(rows := (values == value) & is_known) >= ENOUGH_TO_DESCRIBE:
                yield name, rows
