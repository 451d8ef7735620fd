"""What is said when rows are scored without some of a model's inputs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from ispec_tasks.common import Finding, Harm, Kind, amount, listed
from ispec_tasks.data.quality import Profile
from ispec_tasks.fitting import Projection
from ispec_tasks.stats import Mask

_MORE_GAPS = 0.2  # of the rows, beyond training's share and beyond chance


def describe_cost(cost: float, metric: str) -> str:
    return f"about {cost:.3f} {metric}" if cost >= 0.0005 else f"less than 0.001 {metric}"


def describe_cost_of_losing(projection: Projection, variable: str, metric: str) -> str:
    return describe_cost(projection.cost_of_losing(projection.variables[variable]), metric)


def describe_emptiness(projection: Projection, variable: str, metric: str) -> str:
    cost = describe_cost_of_losing(projection, variable, metric)
    return f"Every row is scored without it{_and_what_it_moves(projection, variable)}, at an expected cost of {cost}."


def describe_unmeasured(projection: Projection, variable: str, metric: str) -> str:
    cost = describe_cost_of_losing(projection, variable, metric)
    return (
        f"A row with no reading is scored as a patient in whom it was not ordered. If this site never records it, "
        f"'restrict' makes a model without it, at an expected cost of {cost}."
    )


def describe_lacking(
    projection: Projection, lacking: Mapping[str, Mask], profiles: Mapping[str, Profile]
) -> Iterator[Finding]:
    """`lacking` has the rows that lack each variable. Gaps such as training had are only noted, all together."""
    others = {}
    for name, rows in lacking.items():
        moved, profile = _and_what_it_moves(projection, name), profiles.get(projection.telling[name][0])
        usual = profile.missing if profile else 1.0
        if moved or not usual or rows.mean() > usual + _MORE_GAPS + 1 / np.sqrt(len(rows)):
            cause = f"{amount(int(rows.sum()), 'row')} had no '{name}', and got a prediction without it{moved}."
            yield Finding(cause, Kind.GAP, column=name, count=int(rows.sum()))
        else:
            others[name] = rows
    if others:
        n_rows = int(np.logical_or.reduce(list(others.values())).sum())
        names = listed(sorted(others, key=lambda name: -others[name].sum()), most=5)
        cause = f"{amount(n_rows, 'row')} had no value for some input, and got a prediction without it: {names}."
        yield Finding(cause, Kind.GAP, Harm.NONE, count=n_rows)


def _and_what_it_moves(projection: Projection, variable: str) -> str:
    members = projection.variables[variable]
    columns = projection.without(members).gone - projection.gone - set(members)
    moved = [name for name, own in projection.variables.items() if columns.intersection(own)]
    return f" and without {listed(moved, most=4)}, which it moves" if moved else ""
