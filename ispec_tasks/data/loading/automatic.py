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

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ispec_tasks.common import Kind, limits, listed
from ispec_tasks.data.loading.event_file import is_birth
from ispec_tasks.data.loading.stays import Stays
from ispec_tasks.data.loading.variables import Channel, Variables
from ispec_tasks.data.reading import STATIC_2012, Limits, Problems, label_key, tidy_label
from ispec_tasks.study import Feature, Summary

_LEAST_SHARE = 0.01  # of the stays; a rarer variable has too few outcomes to learn from
_DENSE = 3.0  # readings for each stay that has any; with fewer, the extremes and the mean repeat the last value
_MOST_LEVELS = 30  # more is free text, or needs grouping by someone who knows the codes


class _Offer(NamedTuple):
    """A summary that could become a feature. They sort in the order in which they are taken."""

    is_extra: bool  # past its variable's first two
    n_stays_without: int
    variable: str
    summary: Summary
    n_levels: int  # if it is a category


def choose_features(variables: Variables, stays: Stays, problems: Problems) -> dict[str, Feature]:
    """The features to add to the study's own and to the stays table's columns."""
    study = stays.study
    least = max(limits.SMALLEST_GROUP, math.ceil(_LEAST_SHARE * len(stays)))
    common = _common_variables(variables, stays, least, problems)
    offers = [offer for name in common for offer in _offers(name, variables, stays, least)]
    taken = {label_key(name) for name in (*study.features, *stays.features, *study.planted)}
    room = limits.MAX_VARIABLES - len(taken)
    levels_left = limits.MAX_ENCODED_COLUMNS // 2
    taken |= {label_key(name) for name in (study.target.column, study.site_column or "")}
    stated = {
        (label_key(feature.sources[0] if feature.sources else name), feature.summary): feature
        for name, feature in study.features.items()
        if feature.summary and len(feature.sources) < 2
    }
    # What the study says of a variable's plausible values holds for every summary of it.
    cleaning = {key: feature for (key, _), feature in stated.items() if feature.range or feature.missing}

    chosen: dict[str, Feature] = {}
    cut = []
    for offer in sorted(offers, key=lambda offer: offer[:3]):
        key = label_key(offer.variable)
        name = "age" if is_birth(key) else f"{offer.variable}_{offer.summary}"
        if label_key(name) in taken or (key, offer.summary) in stated:
            continue
        if len(chosen) < room and offer.n_levels <= levels_left:
            levels_left -= offer.n_levels
            chosen[name] = study.define(name, _feature(offer, cleaning.get(key, Feature())))
        else:
            cut.append(name)
    if not chosen:
        problems.warn("No event variable is common enough in the window to be summarised.")
    elif cut:
        names = listed(cut, most=3)
        problems.warn(f"To stay within the limit on variables, {len(cut):,} summaries were left out: {names}.")
    return {name: chosen[name] for name in sorted(chosen) if chosen[name].use}


def _common_variables(variables: Variables, stays: Stays, least: int, problems: Problems) -> list[str]:
    """Those that `least` stays have in the window, as far as the limit on variables could admit them."""
    static = STATIC_2012 if stays.study.data.reader == "physionet2012" else ()
    no_measurements = {"", *map(label_key, [*stays.study.role_columns, *static, "MEDS_DEATH"])}
    coverage, history = {}, []
    for key, parts in variables.results.items():
        if key.partition("//")[0] in no_measurements or sum(len(part.stays) for part in parts) < least:
            continue
        has_it = np.any([np.bincount(part.stays, part.hours >= 0, len(stays)) for part in parts], axis=0)
        if has_it.sum() >= least and stays.patients.hide(has_it):  # a variable's name may be a diagnosis
            coverage[key] = has_it.sum()
        elif stays.patients.count(np.unique(np.concatenate([part.stays for part in parts]))) >= least:
            history.append(variables.names[key])
    message = (
        "{count:event variable} proved common only before the window, and gave no feature: "
        f"{listed(history, most=3)}. To use such history, add it to the stays table, or if the window ends at a "
        "prediction time, raise 'cohort.window_hours'."
    )
    problems.warn(message, len(history), kind=Kind.TIME)
    keys = sorted(coverage, key=lambda key: (-coverage[key], key))
    return [tidy_label(variables.names[key]) for key in keys[: 2 * limits.MAX_VARIABLES]]


def _offers(name: str, variables: Variables, stays: Stays, least: int) -> Iterator[_Offer]:
    missing = stays.study.data.missing
    readings = variables.numbers(Channel(name, Limits(missing), accepts_text=True)).readings
    is_inside = readings.hours >= 0
    numbers = readings.values[is_inside & ~np.isnan(readings.values)]
    n_readings, n_levels = int(is_inside.sum()), 0
    n_stays = int(np.count_nonzero(np.bincount(readings.stays, is_inside)))
    if len(numbers) <= n_readings / 2:
        texts, _ = variables.labels([name], missing)
        n_levels = len(np.unique(texts.values[texts.hours >= 0]))

    has_a_last = 2 <= n_levels <= _MOST_LEVELS if n_levels else (numbers != numbers[:1]).any()
    summaries: list[Summary] = ["last"] if has_a_last else []
    if not is_birth(name) and not n_readings == n_stays == len(stays):
        summaries.append("count")
    if has_a_last and not n_levels and not is_birth(name) and len(numbers) >= _DENSE * n_stays:
        summaries += ["min", "max", "mean", "trend"]
    for rank, summary in enumerate(summaries if n_stays >= least else ()):
        yield _Offer(rank > 1, len(stays) - n_stays, name, summary, n_levels if summary == "last" else 0)


def _feature(offer: _Offer, cleaning: Feature) -> Feature:
    settings = {"from": offer.variable, "summary": offer.summary, "missing": cleaning.missing}
    if offer.n_levels:
        return Feature.model_validate(settings | {"type": "category"})
    # Nobody chose this variable, so one odd cell must not stop the study.
    tolerant = {"range": cleaning.range, "unreadable": "missing"}
    carried = {} if offer.summary in ("last", "count") else {"carry_forward": False}
    return Feature.model_validate({**settings, **tolerant, **carried})
