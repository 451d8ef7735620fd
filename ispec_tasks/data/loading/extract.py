"""Step 1: read a study's files and validate them. Every problem is reported at once."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from ispec_tasks.common import InputError
from ispec_tasks.data.loading.automatic import choose_features
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.loading.events import EventReader
from ispec_tasks.data.loading.readings import Channel, channels_of
from ispec_tasks.data.loading.stays import Extract, Purpose, read_stays
from ispec_tasks.data.reading import (
    IN_MEMORY,
    STATIC_2012,
    Problems,
    Source,
    StayFiles,
    as_source,
    challenge_files,
    find_files,
    open_source,
    read_challenge,
    take_snapshots,
)
from ispec_tasks.study import Data, Events, Feature, FileForm, Study


@dataclass(frozen=True, repr=False)
class Sources:
    """A study's files, opened but not read."""

    stays: list[Source]
    joined: list[list[Source]]
    events: list[tuple[Events, Source]]


def data_files(data: Data, *, with_stays: bool = True) -> list[Path]:
    """Every file that reading will open. Raises InputError if one is absent."""
    if data.reader != "tables":
        return challenge_files(data)
    stays = [*data.table, *data.site_tables.values()] if with_stays else []
    patterns = [*stays, *(join.file for join in data.join if join.file)]
    return find_files(Path(data.folder), [*patterns, *(file for events in data.events for file in events.file)])


def input_files(study: Study) -> list[Path]:
    """All that a study reads and that is there now, its own file included. No output may replace one."""
    files = [Path(name) for name in (study.file, study.discovery.graph) if name]
    with contextlib.suppress(InputError):  # reading will say which is absent
        files += data_files(study.data, with_stays=study.data.table != (IN_MEMORY,))
    return files


def read_extract(
    study: Study,
    purpose: Purpose = Purpose.TRAIN,
    optional: Collection[str] = (),
    *,
    table: pa.Table | None = None,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Extract:
    """The `optional` features are left out if the stays table lacks their column. `table` stands in for its file.

    `levels` are the labels of each category that are taken exactly as they stand.
    """
    problems, study = Problems(), study.with_columns_applied()
    if study.data.has_queries:
        study = study.model_copy(update={"data": take_snapshots(study.data)})
    if study.data.reader == "tables":
        sources = open_sources(study, problems, table)
        rows = StayFiles(sources.stays, problems, keep_blank_rows=purpose is Purpose.SCORE and study.data.stay is None)
        for join, joined in zip(study.data.join, sources.joined, strict=True):
            rows.join(StayFiles(joined, problems), join.key, join.where)
        event_files = sources.events
    else:
        challenge = read_challenge(study.data, problems, study.baseline)
        study = study.model_copy(update={"data": challenge.data})
        rows, event_files = StayFiles(challenge.stays, problems), challenge.events
    present = {
        name: feature
        for name, feature in study.features.items()
        if name not in optional or feature.summary or any(map(rows.find, (name, *feature.sources)))
    }
    study = study.model_copy(update={"features": present})
    stays = read_stays(rows, study, purpose, problems, levels)
    study = stays.study

    added: dict[str, Feature] = {}
    if study.features_from_events and event_files and purpose is Purpose.TRAIN:
        reader = EventReader(event_files, stays, study, problems)
        added, warnings = choose_features(reader.survey(_no_variables(study)), study, list(stays.columns), len(stays))
        for warning in warnings if added else ["No event variable is common enough in the window to be summarised."]:
            problems.warn(warning)
        study = study.model_copy(update={"features": {**study.features, **added}}).with_columns_applied()
    else:
        if event_files and not _channels(study) and purpose is Purpose.TRAIN:
            problems.warn("No feature has a 'summary', so the events were not used. Set 'features_from_events: true'.")
        reader = EventReader(event_files if _channels(study) else [], stays, study, problems)
    readings = reader.collect(_channels(study), purpose)
    problems.raise_if_any()
    summaries = {name: channels_of(name, own, study).own[0] for name, own in study.features.items() if own.summary}
    units = {name: unit for name, channel in summaries.items() if (unit := reader.unit_of(channel))}
    from_events = tuple(name for name in added if name in study.features)
    return replace(
        stays,
        study=study,
        readings=readings,
        from_events=from_events,
        warnings=tuple(problems.warnings),
        units={**stays.units, **units},
    )


def _channels(study: Study) -> list[Channel]:
    summarised = {name: feature for name, feature in study.features.items() if feature.summary}
    return list(dict.fromkeys(c for name, feature in summarised.items() for c in channels_of(name, feature, study)))


def _no_variables(study: Study) -> list[str]:
    """What may stand among the events, and is no measurement. MEDS has a code of its own for death."""
    static = STATIC_2012 if study.data.reader == "physionet2012" else ()
    return [*study.role_columns, *static, "MEDS_DEATH"]


def open_sources(study: Study, problems: Problems, table: pa.Table | None = None) -> Sources:
    data, folder = study.data, Path(study.data.folder)

    def open_all(patterns: Sequence[str], form: FileForm, expected: Collection[str]) -> list[Source]:
        # How text is written carries over from the stays table. Its header and sheet do not.
        shared = {
            key: getattr(form, key) or getattr(data, key) for key in ("encoding", "delimiter", "decimal", "dates")
        }
        return [
            open_source(path, folder, form.model_copy(update=shared), expected, problems)
            for path in find_files(folder, patterns)
        ]

    sources = [name for key, feature in study.features.items() for name in (key, *feature.sources)]
    expected = list(
        filter(None, [study.target.column, study.site_column, data.stay, data.patient, data.admitted, *sources])
    )
    stays_files = (
        open_all([*data.table, *data.site_tables.values()], data, expected) if table is None else [as_source(table)]
    )
    if data.site_tables and len(stays_files) != len(data.site_tables):
        raise InputError("'data.site_tables' needs exactly one file for each site, and a different one for each.")
    joined = [open_all([join.file], join, [join.key, *expected]) for join in data.join]
    event_files = [
        (events, source)
        for events in data.events
        for source in open_all(events.file, events, [*event_columns(events, study).values(), *sources])
    ]
    return Sources(stays_files, joined, event_files)
