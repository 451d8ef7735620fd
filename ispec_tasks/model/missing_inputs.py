"""What is said when rows are scored without some of a model's inputs: a note on each row, and findings on all."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ispec_tasks.common import Finding, Harm, Kind, amount, listed
from ispec_tasks.data.cohort import EncodedCohort, nodes_of
from ispec_tasks.data.frames import Values
from ispec_tasks.data.quality import Profile
from ispec_tasks.fitting import Projection
from ispec_tasks.model.model import Model
from ispec_tasks.stats import Integers, Mask

NOT_SCORED = "Not scored: the row has no values."
_MISSING, _UNSEEN, _IMPOSSIBLE, _FAULTY_SITE = range(1, 5)
_REASONS = {
    _MISSING: "missing",
    _UNSEEN: "unseen level",
    _IMPOSSIBLE: "impossible value",
    _FAULTY_SITE: "faulty at this site in training",
}
_MORE_GAPS = 0.2  # of the rows, beyond training's share and beyond chance


def notes_on_rows(
    model: Model,
    tidy: Mapping[str, Values],
    data: EncodedCohort,
    sites: pd.Categorical | None,
    out_of_range: Mapping[str, Integers],
) -> pd.Series:
    """`data` is the `tidy` columns, encoded. `out_of_range` has the rows that a stated range has emptied."""
    reasons = _reasons(model, tidy, data, sites, out_of_range)
    if not reasons:
        return pd.Series("", index=range(data.n_rows), dtype="str")
    # Rows share few patterns, so each sentence is made once.
    table = np.ascontiguousarray(np.column_stack(list(reasons.values())))
    codes, patterns = pd.factorize(np.array([row.tobytes() for row in table], dtype=object))
    sentences = [_sentence(dict(zip(reasons, pattern, strict=True))) for pattern in patterns]
    return pd.Series(np.array(sentences, dtype=object)[codes], dtype="str")


def _reasons(
    model: Model,
    tidy: Mapping[str, Values],
    data: EncodedCohort,
    sites: pd.Categorical | None,
    out_of_range: Mapping[str, Integers],
) -> dict[str, Integers]:
    """For each variable that some row goes without, each row's reason, or 0."""
    projection = model.predictor.projection
    # A test that was not ordered, or a trend of one reading, is missing too. The model has learned what that means.
    lacking: Mapping[str, Mask] = projection.lacking(data) if projection else data.gaps
    reasons: dict[str, Integers] = {
        name: (rows * _MISSING).astype(np.uint8) for name, rows in lacking.items() if name != model.site
    }
    for name in (name for name in model.input_names if name in data.gaps):
        is_unused = data.gaps[name]
        is_refused = is_unused & ~np.asarray(pd.isna(tidy[name]))
        is_refused[out_of_range.get(name, [])] = True
        causes = {_UNSEEN if model.is_category(name) else _IMPOSSIBLE: is_refused & is_unused}
        if sites is not None and name in model.record.unused_at:
            causes[_FAULTY_SITE] = model.is_unused_at(name, sites)
        for reason, rows in causes.items():
            if rows.any():
                variable = nodes_of([name], model.families)[0]
                reasons.setdefault(variable, np.zeros(data.n_rows, dtype=np.uint8))[rows] = reason
    return reasons


def _sentence(reasons: Mapping[str, int]) -> str:
    parts = [f"'{name}' ({_REASONS[reason]})" for name, reason in reasons.items() if reason]
    return f"Scored without {', '.join(parts)}." if parts else ""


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
