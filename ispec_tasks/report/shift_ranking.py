"""The order in which shifts are shown: by the harm that they do to a model of the outcome."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, require_known
from ispec_tasks.data.cohort import Cohort, preprocess
from ispec_tasks.data.frames import is_category, tidy_frame
from ispec_tasks.data.reading import as_frame
from ispec_tasks.graph import PAG
from ispec_tasks.graph.discovery import Shift, cohort_shifts, measure_shifts, shift_table
from ispec_tasks.stability import Threat, rank_threats


def rank_shifts(frame: pd.DataFrame, pag: PAG, target: str | None = None) -> pd.DataFrame:
    """How much each variable's mechanism differs between sites.

    Parameters
    ----------
    frame
        One row a patient, with the graph's site column.
    pag
        The graph, which says what each variable is compared given.
    target
        The outcome. With it the order is that of `discover`: the likely habits first, and then by `harm`.

    Returns
    -------
    pandas.DataFrame : A row for each variable, the largest shift first. It is empty if the graph has no site.

    Raises
    ------
    InputError
        If the frame lacks a node of the graph.

    Examples
    --------
    >>> from ispec_tasks.simulation.linear_system import simulate_sources
    >>> table = simulate_sources(5_000, seed=0)
    >>> from ispec_tasks import PAG
    >>> pag = PAG.from_edges(["E o-> X1", "X1 <-> Y", "X3 o-> Y", "X1 --> X2", "Y --> X2"], site="E")
    >>> rank_shifts(table, pag).loc[0, ["variable", "kind"]].tolist()
    ['X1', 'spread']
    """
    tidy = tidy_frame(as_frame(frame), pag.site)
    require_known(pag.nodes, tidy.columns, where="The graph", what="column")
    tidy = tidy[list(pag.nodes)]
    if target is None:
        return shift_table(measure_shifts(preprocess(tidy, pag.site)[1], pag))
    require_known([target], pag.nodes, where="target", what="variable")
    cohort = _as_cohort(tidy.dropna(subset=target).reset_index(drop=True), target, pag.site)
    return harm_table(by_harm(cohort_shifts(cohort, pag), rank_threats(cohort), target))


def _as_cohort(tidy: pd.DataFrame, target: str, site: str | None) -> Cohort:
    codes, values = pd.factorize(tidy[target], sort=True)
    if len(values) != 2 and is_category(tidy[target]):
        raise InputError(f"The target '{target}' has {len(values):,} labels. Make it binary, or a number.")
    outcome = codes.astype(float) if len(values) == 2 else tidy[target]
    return Cohort(tidy.assign(**{target: outcome}), target, site, len(values) == 2, np.arange(len(tidy)))


def by_harm(shifts: Sequence[Shift], threats: Sequence[Threat], target: str) -> list[tuple[Shift, Threat]]:
    """The likely habits first, and the target last. Where the harm is equal, the bigger shift leads."""
    by_name = {threat.variable: threat for threat in threats}
    habits = [threat.variable for threat in threats if threat.is_likely_habit]
    pairs = [(shift, by_name.get(shift.variable, Threat(shift.variable, 0.0))) for shift in shifts]

    def rank(pair: tuple[Shift, Threat]) -> tuple[int, bool, float]:
        name = pair[0].variable
        return habits.index(name) if name in habits else len(habits), name == target, -pair[1].harm

    return sorted(pairs, key=rank)


def harm_table(ranked: Sequence[tuple[Shift, Threat]]) -> pd.DataFrame:
    """As shifts.csv has it."""
    table = shift_table([shift for shift, _ in ranked])
    table["harm"] = [threat.harm for _, threat in ranked]
    table["likely_habit"] = [threat.is_likely_habit for _, threat in ranked]
    return table
