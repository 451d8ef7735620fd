"""Columns that hold no information of their own. Left in, they would make true edges vanish."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP, amount, listed
from ispec_tasks.data.cohort import OTHER, EncodedCohort
from ispec_tasks.graph.discovery.independence.moments import DEGENERATE, Moments


@dataclass(frozen=True)
class Screening:
    # Each column that is set aside, with the columns that determine it. A constant has none.
    determined: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    orders: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the columns that decide each one's gaps

    def reason(self, name: str) -> str:
        sources = self.determined[name]
        return f"is determined exactly by {listed(sources)}" if sources else "is constant"

    def repeats(self, target: str, mutable: Iterable[str]) -> dict[str, str]:
        """Features that other columns determine, each with the reason."""
        return {
            name: f"It {self.reason(name)}."
            for name, sources in self.determined.items()
            if name != target and (target not in sources or not set(mutable).isdisjoint(sources))
        }

    def unusable(self, target: str, mutable: Iterable[str]) -> dict[str, str]:
        """Features that add nothing to a formula, or would smuggle a mutable variable in, each with the reason."""
        habits = set(mutable)
        return self.repeats(target, habits) | {
            name: f"Its gaps follow {listed(sorted(habits.intersection(orders)))}, and would carry the habit in."
            for name, orders in self.orders.items()
            if name not in habits and not habits.isdisjoint(orders)
        }


def screen_columns(data: EncodedCohort, moments: Moments, keep_first: Sequence[str] = ()) -> Screening:
    """Of columns that determine one another, the `keep_first` ones stay, and then the first by name."""
    order = [name for name in dict.fromkeys([*keep_first, *moments.names]) if name in moments.names]
    residual = moments.within.copy()
    kept: list[int] = []
    determined = {}
    for name in order:
        if name == data.site:
            continue
        n_before = len(kept)
        for column in moments.columns_of([moments.names.index(name)]):
            if residual[column, column] > DEGENERATE:
                residual -= np.outer(residual[column], residual[column]) / residual[column, column]
                kept.append(int(column))
        if len(kept) == n_before:
            determined[name] = _determinants(moments, name, kept, data.site)
    found = Screening(determined)
    notes = [f"'{name}' {found.reason(name)}, so it was left out of the search for edges." for name in determined]
    return Screening(determined, (*notes, *_other_notes(data, moments, determined)))


def _determinants(moments: Moments, name: str, kept: list[int], site: str | None) -> tuple[str, ...]:
    own = moments.columns_of([moments.names.index(name)])
    slopes = np.linalg.solve(moments.within[kept][:, kept], moments.within[kept][:, own])
    owners = np.repeat(moments.names, moments.widths)[kept]
    sources = {str(owner) for owner in owners[(np.abs(slopes) > 1e-5).any(axis=1)]}
    contrast = np.vstack([-slopes, np.eye(len(own))])
    columns = [*kept, *own]
    between_sites = contrast.T @ (moments.total - moments.within)[np.ix_(columns, columns)] @ contrast
    if site is not None and np.trace(between_sites) > DEGENERATE:
        sources.add(site)
    return tuple(sorted(sources))


def _other_notes(data: EncodedCohort, moments: Moments, determined: Mapping[str, object]) -> list[str]:
    notes = []
    if merged := [name for name, variable in data.variables.items() if OTHER in variable.levels]:
        notes.append(f"Categories of {listed(merged)} with fewer than {SMALLEST_GROUP} rows were merged.")
    if data.site is None:
        return notes
    if moments.n_sites == 1:
        return [*notes, f"'{data.site}' has a single value, so no shift between sites can be seen."]
    if len(moments.strata) < moments.n_sites:
        notes.append(
            f"Levels were compared across all {moments.n_sites} sites. For slopes and spreads, the sites were "
            f"pooled into {amount(len(moments.strata), 'group')}, because they are many or small."
        )
    varies = np.diagonal(moments.strata, axis1=1, axis2=2) > DEGENERATE
    stalled = [
        name
        for position, name in enumerate(moments.names)
        if name != data.site
        and name not in determined
        and name not in data.absent
        and not varies[:, moments.columns_of([position])].any(axis=1).all()
    ]
    if stalled:
        notes.append(f"{listed(stalled)}: constant at a site, so only the other sites inform their edges.")
    return notes
