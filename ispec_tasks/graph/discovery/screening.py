"""Columns that copy others. Left as they are, they would make true edges vanish.

A column that others determine exactly is set aside. Near copies, such as one measurement in two units, stay. Each
explains the other away, so the copy of a mutable variable would pass for stable. Where a column is independent of
something given its copy, and the copy is too given the column, the question is asked again without the copy.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from ispec_tasks.common import amount, listed, min_patients
from ispec_tasks.data.cohort import OTHER, EncodedCohort
from ispec_tasks.graph.discovery.gaussian_tests import BEYOND_CHANCE
from ispec_tasks.graph.discovery.independence import IndependenceTest
from ispec_tasks.graph.discovery.moments import DEGENERATE, Moments
from ispec_tasks.stats import Floats, Integers, Mask

_SHARED_VARIANCE = 0.9  # with less, enough of each is left to keep its edges


@dataclass(frozen=True)
class Screening:
    # Each column that is set aside, with the columns that determine it. A constant has none.
    determined: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    orders: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # what decides whether each was measured

    def repeats(self, target: str, mutable: Collection[str]) -> dict[str, str]:
        """Features that other columns determine, each with the reason."""
        return {
            name: f"It {_reason(sources)}."
            for name, sources in self.determined.items()
            if name != target and (target not in sources or not set(mutable).isdisjoint(sources))
        }

    def unusable(self, target: str, mutable: Collection[str]) -> dict[str, str]:
        """Features that add nothing to a formula, or would smuggle a mutable variable in, each with the reason."""
        reasons = self.repeats(target, mutable)
        for name, orders in self.orders.items():
            if name not in mutable and (habits := sorted(set(orders).intersection(mutable))):
                reasons[name] = f"Its missing values follow {listed(habits)}, and would carry the habit in."
        return reasons


def screen_columns(data: EncodedCohort, moments: Moments, keep_first: Sequence[str] = ()) -> Screening:
    """Of columns that determine one another, the `keep_first` ones stay, and then the first by name."""
    residual = moments.within.copy()
    kept: list[int] = []
    determined = {}
    for name in dict.fromkeys([*keep_first, *moments.columns]):
        if name == data.site or name not in moments.columns:
            continue
        n_before = len(kept)
        for column in moments.columns[name]:
            if residual[column, column] > DEGENERATE:
                residual -= np.outer(residual[column], residual[column]) / residual[column, column]
                kept.append(column)
        if len(kept) == n_before:
            determined[name] = _determinants(moments, moments.columns[name], kept)
    return Screening(determined, tuple(_notes(data, moments, determined)))


def _determinants(moments: Moments, columns: list[int], kept: list[int]) -> tuple[str, ...]:
    slopes = np.linalg.solve(moments.within[kept][:, kept], moments.within[kept][:, columns])
    owners = np.repeat(list(moments.columns), moments.widths)[kept]
    sources = {str(owner) for owner in owners[(np.abs(slopes) > 1e-5).any(axis=1)]}
    contrast = np.vstack([-slopes, np.eye(len(columns))])
    block = np.ix_(kept + columns, kept + columns)
    between_sites = contrast.T @ (moments.total - moments.within)[block] @ contrast
    if moments.site is not None and np.trace(between_sites) > DEGENERATE:
        sources.add(moments.site)
    return tuple(sorted(sources))


def _reason(sources: Sequence[str]) -> str:
    return f"is determined exactly by {listed(sources)}" if sources else "is constant"


def _notes(data: EncodedCohort, moments: Moments, determined: Mapping[str, Sequence[str]]) -> Iterator[str]:
    for name, sources in determined.items():
        yield f"'{name}' {_reason(sources)}, so it was left out of the search for edges."
    if merged := [name for name, variable in data.variables.items() if OTHER in variable.levels]:
        yield f"Categories of {listed(merged)} with fewer than {min_patients()} rows were merged."
    if data.site is None:
        return
    if moments.n_sites == 1:
        yield f"'{data.site}' has a single value, so no shift between sites can be seen."
        return
    if len(moments.strata) < moments.n_sites:
        yield (
            f"Levels were compared across all {moments.n_sites} sites. For slopes and spreads, the sites were "
            f"pooled into {amount(len(moments.strata), 'group')}, because they are many or small."
        )
    varies = np.diagonal(moments.strata, axis1=1, axis2=2) > DEGENERATE
    searched = [name for name in moments.columns if name not in (data.site, *determined, *data.absent)]
    if constant := [name for name in searched if not varies[:, moments.columns[name]].any(axis=1).all()]:
        yield f"{listed(constant)}: constant at a site, so only the other sites inform their edges."


def find_near_copies(moments: Moments, nodes: Sequence[str]) -> Mask:
    """For each two variables, whether their canonical correlation within sites is high. It may lie in one level."""
    whitener = np.zeros_like(moments.within)
    for name in nodes:
        block = np.ix_(moments.columns[name], moments.columns[name])
        variances, directions = np.linalg.eigh(moments.within[block])
        whitener[block] = directions * (variances > DEGENERATE) / np.sqrt(np.maximum(variances, DEGENERATE))
    correlations = whitener.T @ moments.within @ whitener

    owners = np.repeat(np.eye(len(moments.columns)), moments.widths, axis=1)
    columns = list(moments.columns.values())
    are_copies: Mask = np.triu(owners @ correlations**2 @ owners.T >= _SHARED_VARIANCE, 1)  # an upper bound
    for a, b in np.argwhere(are_copies):
        largest = np.linalg.norm(correlations[np.ix_(columns[a], columns[b])], 2)
        are_copies[a, b] = largest**2 >= _SHARED_VARIANCE
    return are_copies | are_copies.T


def unmasked(test: IndependenceTest, are_copies: Mask, alpha: float, masking: set[str]) -> IndependenceTest:
    """The test that sees through the copies. It adds to `masking` each pair that clearly hid an edge."""
    log_alpha, names = math.log(alpha), test.names

    def screen(x: Integers, y: Integers, given: Integers) -> Floats:
        log_p = test.screen(x, y, given)
        is_open = log_p > log_alpha
        for end, slot in product(range(2), range(given.shape[1])):
            rows = np.flatnonzero(is_open & are_copies[(x, y)[end], given[:, slot]])
            if not len(rows):
                continue
            swapped = np.column_stack([x[rows], y[rows], given[rows]])
            swapped[:, [end, 2 + slot]] = swapped[:, [2 + slot, end]]
            is_mutual = test.screen(swapped[:, 0], swapped[:, 1], swapped[:, 2:]) > log_alpha
            masked = rows[is_mutual]
            log_p[masked] = screen(x[masked], y[masked], np.delete(given[masked], slot, axis=1))
            is_open[masked] = False
            blatant = swapped[is_mutual][log_p[masked] < BEYOND_CHANCE]
            pairs = np.sort(blatant[:, [end, 2 + slot]]).tolist()
            masking.update(f"{names[a]} – {names[b]}" for a, b in pairs)
        return log_p

    def copies_of(name: str, given: Sequence[str]) -> list[str]:
        return [other for other in given if are_copies[names.index(name), names.index(other)]]

    def confirm(x: str, y: str, given: Sequence[str]) -> float | None:
        if x != test.site and (copies_of(x, given) or copies_of(y, given)):
            return None
        confirmed = test.confirm(x, y, given)
        if confirmed is None or confirmed <= log_alpha:
            return confirmed
        for copy in copies_of(y, given):
            rest = [other for other in given if other != copy]
            swapped = test.confirm(x, copy, [*rest, y])
            if swapped is not None and swapped > log_alpha:
                return confirm(x, y, rest)
        return confirmed

    return replace(test, screen=screen, confirm=confirm)


def describe_masking(masking: set[str]) -> Iterator[str]:
    if masking:
        yield (
            f"Near copies hide each other's edges, so both of each pair keep them: {listed(sorted(masking), most=4)}. "
            "If a pair is one measurement, remove one of the two."
        )
