"""From events, and stays with their times, to one value of each feature for each stay."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ispec_tasks.common import Kind, listed
from ispec_tasks.data.frames import Values
from ispec_tasks.data.loading.automatic import choose_features
from ispec_tasks.data.loading.event_file import EventFile
from ispec_tasks.data.loading.saps import plausible_range
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.loading.summaries import Readings, Window, pao2_over_fio2
from ispec_tasks.data.loading.variables import Channel, Variables
from ispec_tasks.data.reading import (
    Conversion,
    Limits,
    Problems,
    Source,
    are_dates_only,
    are_midnight,
    label_key,
    parse_labels,
    rewrite_cells,
)
from ispec_tasks.study import Events, Feature, Study

_FIO2_RANGE = (0.21, 100.0)  # a fraction or a percentage
_TIMES_TO_JUDGE = 10  # of one site; fewer may all be midnight by chance


def with_event_features(stays: Stays, sources: Sequence[tuple[Events, Source]], problems: Problems) -> Stays:
    """The stays with the study's summaries of these events. Training, scoring and checking all come here.

    A stay's window begins at admission, or ends at its time of prediction. Nothing after it affects any value.
    """
    study = stays.study
    features = {name: feature for name, feature in study.features.items() if feature.summary and feature.use}
    is_choosing = study.features_from_events and stays.purpose is Purpose.TRAIN
    score = study.baseline if stays.purpose is not Purpose.SCORE and stays.baseline is None else None
    is_an_input = score in features and stays.purpose is not Purpose.TRAIN  # no model is trained on today's score
    if score:
        features.setdefault(score, study.define(score, Feature(summary="last")))
    if not features and not is_choosing:
        if stays.purpose is Purpose.TRAIN:
            problems.warn("No feature has a 'summary', so the events were not used. Set 'features_from_events: true'.")
        return stays

    files = [EventFile(section, source, stays, problems) for section, source in sources]
    problems.raise_if_any()  # no event can be placed while ids or times are amiss
    variables = Variables(files, None if is_choosing else _variables_of(features), stays, problems)
    _require_links(files, problems)
    chosen = choose_features(variables, stays, problems) if is_choosing else {}
    features |= chosen
    summarised = _with_summaries(stays, features, variables, problems)
    variables.report(_variables_of(features))
    if not all(section.time_unit for section, _ in sources):
        _warn_of_undated_admissions(stays, problems)

    order = [name for name in (*study.features, *chosen, *stays.values) if name in summarised.values]
    undated = sum((file.undated for file in files), Counter[str]())
    return replace(
        summarised,
        study=study.changed(features=study.features | chosen),
        values={name: summarised.values[name] for name in order if name != score or is_an_input},
        baseline=np.asarray(summarised.values[score], dtype=float) if score else stays.baseline,
        layouts=tuple(dict.fromkeys(section for section, _ in sources)),
        undated=tuple(sorted({label_key(name) for name in undated} & set(map(label_key, _variables_of(features))))),
        from_events=tuple(chosen),
    )


def _with_summaries(stays: Stays, features: Mapping[str, Feature], variables: Variables, problems: Problems) -> Stays:
    study = stays.study
    values: dict[str, Values] = {}
    sharing = defaultdict(list)  # the features that summarise the same readings
    for name, feature in features.items():
        if feature.type == "category":
            values[name] = _last_label(name, feature, variables, stays)
        else:
            fio2_limits = Limits((*study.data.missing, *feature.missing), _FIO2_RANGE)
            fio2 = tuple(Channel(variable, fio2_limits) for variable in _each_once(feature.fio2))
            sharing[_channels_of(name, feature, study), fio2, feature.fio2_max_age_hours].append(name)
    every_channel = [channel for channels, fio2, _ in sharing for channel in (*channels, *fio2)]
    variables.clean_and_release(every_channel)
    repeats = {channel.variable: variables.numbers(channel).n_repeats for channel in every_channel}
    problems.warn(
        "{count:reading} repeated another's stay, time and value exactly, and counted once.", sum(repeats.values())
    )

    # Where the start of a window is not known, neither is the count of its readings.
    anchors = stays.predicted_at if study.looks_back else stays.admitted
    is_relative = any(section.time_unit for section in study.data.events) and not study.makes_times
    has_no_window = False if anchors is None or is_relative else np.isnan(anchors)
    units, implausible, carried = dict(stays.units), dict(stays.implausible), {}
    has_reading = np.zeros(len(stays), dtype=bool)
    for (channels, fio2, max_age_hours), names in sharing.items():
        readings = _combined(channels, variables)
        if fio2:
            readings = pao2_over_fio2(readings, _combined(fio2, variables), max_age_hours)
        window = Window(readings, len(stays))
        has_reading |= window.counts > 0
        for name in names:
            summary, carried[name] = window.summarise(features[name])
            values[name] = np.where(has_no_window, np.nan, summary)
            implausible[name] = np.concatenate([variables.numbers(c).implausible for c in (*channels, *fio2)])
            if unit := variables.numbers(channels[0]).unit:
                units[name] = unit
            _warn_of_text(readings, features[name], study, problems)
    is_silent = None
    if study.looks_back and sharing and anchors is not None:
        is_silent = stays.covers_window & ~has_reading
    return replace(
        stays,
        is_silent=is_silent,
        features={**stays.features, **features},
        values={**stays.values, **values},
        units=units,
        implausible=implausible,
        audit=replace(stays.audit, carried_forward={name: count for name, count in carried.items() if count}),
    )


def _variables_of(features: Mapping[str, Feature]) -> list[str]:
    return [
        variable for name, feature in features.items() for variable in (*(feature.sources or [name]), *feature.fio2)
    ]


def _each_once(names: Sequence[str]) -> list[str]:
    return list({label_key(name): name for name in names}.values())


def _channels_of(name: str, feature: Feature, study: Study) -> tuple[Channel, ...]:
    limits = Limits((*study.data.missing, *feature.missing), plausible_range(feature))
    is_strict_count = feature.summary == "count" and study.data.unreadable == "refuse"
    accepts_text = (is_strict_count or feature.unreadable == "missing") and not feature.fio2
    conversion = Conversion.of(feature, name)
    if feature.summary == "count":  # a count has no unit
        conversion = replace(conversion, sources=())
    variables = _each_once(feature.sources or [name])
    return tuple(Channel(variable, limits, accepts_text, conversion) for variable in variables)


def _combined(channels: Sequence[Channel], variables: Variables) -> Readings:
    """Equal readings of two variables, such as two drains, are no repeat."""
    parts = [variables.numbers(channel).readings for channel in channels]
    return parts[0] if len(parts) == 1 else Readings.concatenate(parts).in_order(keep_repeats=True)


def _last_label(name: str, feature: Feature, variables: Variables, stays: Stays) -> pd.Categorical:
    missing = (*stays.study.data.missing, *feature.missing)
    readings, labels = variables.labels(feature.sources or [name], missing)
    positions, _ = Window(readings, len(stays)).summarise(feature)
    cells = pa.array(list(labels), pa.string()).take(pa.array(positions, from_pandas=True).cast(pa.int64()))
    if feature.recode or feature.recode_at:
        cells = rewrite_cells(cells, feature, stays.sites)
    return parse_labels(cells).array


def _require_links(files: Sequence[EventFile], problems: Problems) -> None:
    """One month's file may well hold no stay of the cohort, so only all of a section's files are judged."""
    linked = {file.section for file in files if file.n_linked or file.section.layout == "meds"}
    unlinked = {file.section: file for file in reversed(files) if file.n_strangers and file.section not in linked}
    for file in unlinked.values():
        problems.add(file.describe_mismatch())


def _warn_of_text(readings: Readings, feature: Feature, study: Study, problems: Problems) -> None:
    """Said once for a variable, at its last value. In MEDS, an event with no number is nothing odd."""
    is_meds = any(section.layout == "meds" for section in study.data.events)
    if feature.summary == "last" and feature.unreadable == "missing" and not is_meds:
        message = f"{{count:reading}} of {listed(feature.sources)} held no number, and only counted."
        variable = feature.sources[0] if feature.sources else None
        problems.warn(message, np.isnan(readings.values).sum(), kind=Kind.TEXT, column=variable)


def _warn_of_undated_admissions(stays: Stays, problems: Problems) -> None:
    """Such a window ends early, and so holds nothing that was not known."""
    if stays.admitted is None or (stays.study.looks_back and not stays.study.cohort.predict_every_hours):
        return
    fault = "have no time of day, so each window starts at midnight. Export the times if you can."
    if are_dates_only(stays.admitted, stays.zones.offsets):
        problems.warn(f"The admissions {fault}", kind=Kind.TIME)
    elif stays.sites is not None:
        is_known = ~np.isnan(stays.admitted)
        is_midnight = pd.Series(are_midnight(stays.admitted[is_known], stays.zones.offsets))
        by_site = is_midnight.groupby(stays.sites[is_known], observed=True)
        is_undated = by_site.all() & (by_site.size() >= _TIMES_TO_JUDGE)
        if is_undated.any():
            problems.warn(f"The admissions at {listed(is_undated.index[is_undated], most=4)} {fault}", kind=Kind.TIME)
