"""Choose summaries of every event variable, by how densely it is recorded. Only the window is looked at.

| The variable | Its features |
| --- | --- |
| Numbers, three or more a stay, as vital signs are | last, count, min, max, mean and trend |
| Numbers, fewer | last and count |
| Text results | the last level, and count |
| No value, one value, or free text | count |
| MEDS's birth | age |

The variables that most stays have come first. Each gets its first two features before any gets more, until the
limit on variables is reached.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ispec_tasks.common import limits, listed
from ispec_tasks.data.reading import label_key
from ispec_tasks.study import Feature, Study, Summary

_LEAST_SHARE = 0.01  # of the stays; a rarer variable has too few outcomes to learn from
_DENSE = 3.0  # readings for each stay that has any; with fewer, the extremes and the mean repeat the last value
_MOSTLY = 0.5  # of the readings, for numbers to be the rule and text the exception
_MOST_LEVELS = 30  # more is free text, or needs grouping by someone who knows the codes


@dataclass(frozen=True)
class Survey:
    """How one variable is recorded in the window."""

    name: str
    n_stays: int
    n_readings: int
    n_numbers: int
    numbers_vary: bool
    n_levels: int  # of its text


def is_birth(variable: str) -> bool:
    """MEDS's code, which is read as the age in years."""
    return label_key(variable).partition("//")[0] == "meds_birth"


def fewest_stays(n_stays: int) -> int:
    """How many must have a variable for it to be used."""
    return max(limits.SMALLEST_GROUP, math.ceil(_LEAST_SHARE * n_stays))


def choose_features(
    surveys: Iterable[Survey], study: Study, columns: Sequence[str], n_stays: int
) -> tuple[dict[str, Feature], list[str]]:
    """The features to add to the study's own and to the stays table's `columns`, and any warnings."""
    usable = sorted((s for s in surveys if s.n_stays >= fewest_stays(n_stays)), key=lambda s: (-s.n_stays, s.name))
    taken = {label_key(name) for name in (*study.features, *columns, *study.planted)}
    room = limits.MAX_VARIABLES - len(taken)
    taken |= {label_key(name) for name in (study.target.column, study.site_column or "")}
    stated = {
        (label_key((feature.sources or [name])[0]), feature.summary): feature
        for name, feature in study.features.items()
        if feature.summary and len(feature.sources) < 2
    }
    # What the study says of a variable's plausible values holds for every summary of it.
    cleaning = {source: feature for (source, _), feature in stated.items() if feature.range or feature.missing}

    wanted = [(rank > 1, survey, s) for survey in usable for rank, s in enumerate(_summaries_of(survey, n_stays))]
    chosen: dict[str, Feature] = {}
    levels_left, cut = limits.MAX_ENCODED_COLUMNS // 2, []
    for _, survey, summary in sorted(wanted, key=lambda entry: entry[0]):
        name, key = "age" if is_birth(survey.name) else f"{survey.name}_{summary}", label_key(survey.name)
        if label_key(name) in taken or (key, summary) in stated:
            continue
        n_levels = survey.n_levels if summary == "last" and not _is_numeric(survey) else 0
        if len(chosen) >= room or n_levels > levels_left:
            cut.append(name)
            continue
        levels_left -= n_levels
        chosen[name] = _feature(survey.name, summary, cleaning.get(key, Feature()), is_text=n_levels > 0)
    warning = f"To stay within the limit on variables, {len(cut):,} summaries were left out: {listed(cut, most=3)}."
    return dict(sorted(chosen.items())), [warning] if cut else []


def _is_numeric(survey: Survey) -> bool:
    return survey.n_numbers > _MOSTLY * survey.n_readings or (survey.n_numbers > 0 and survey.n_levels == 0)


def _summaries_of(survey: Survey, n_stays: int) -> list[Summary]:
    if is_birth(survey.name):
        return ["last"] if survey.numbers_vary else []
    count: list[Summary] = [] if survey.n_readings == survey.n_stays == n_stays else ["count"]
    if not _is_numeric(survey):
        return ["last", *count] if 2 <= survey.n_levels <= _MOST_LEVELS else count
    if not survey.numbers_vary:
        return count
    more: list[Summary] = ["min", "max", "mean", "trend"] if survey.n_numbers >= _DENSE * survey.n_stays else []
    return ["last", *count, *more]


def _feature(variable: str, summary: Summary, cleaning: Feature, *, is_text: bool) -> Feature:
    settings = {"from": variable, "summary": summary, "missing": cleaning.missing}
    if is_text:
        return Feature.model_validate(settings | {"type": "category"})
    # Nobody chose this variable, so one odd cell must not stop the study.
    tolerant = {"range": cleaning.range, "unreadable": "missing"}
    carried = {} if summary in ("last", "count") else {"carry_forward": False}
    return Feature.model_validate({**settings, **tolerant, **carried})
