"""Open a study's files, and read them in order: the stays table, the events, and then the cohort rules."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ispec_tasks.common import InputError
from ispec_tasks.data.loading.event_file import event_columns
from ispec_tasks.data.loading.events import with_event_features
from ispec_tasks.data.loading.features import with_features
from ispec_tasks.data.loading.planting import with_planted
from ispec_tasks.data.loading.prediction_times import every_few_hours
from ispec_tasks.data.loading.roles import read_roles
from ispec_tasks.data.loading.rules import with_finished_audit, with_rules_applied
from ispec_tasks.data.loading.stays import Purpose, Stays
from ispec_tasks.data.reading import (
    Problems,
    Source,
    challenge_files,
    find_files,
    open_source,
    read_challenge,
    read_table,
    take_snapshots,
)
from ispec_tasks.study import IN_MEMORY, Data, Events, FileForm, Study


class Sources(NamedTuple):
    """A study's files, opened but not read."""

    stays: list[Source]
    joined: list[list[Source]]
    events: list[tuple[Events, Source]]


def read_study(
    study: Study,
    purpose: Purpose,
    problems: Problems,
    source: Source | None = None,
    levels: Mapping[str, Collection[str]] | None = None,
) -> Stays:
    """Every stay with its features. It raises `InputError` with all of a table's problems at once.

    `source` stands in for the stays table. `levels` are the labels of each category that stay exactly as they are.
    """
    if study.data.has_queries:
        study = study.changed(data=take_snapshots(study.data))
    if study.data.reader == "tables":
        sources = open_sources(study, problems, source)
    else:
        challenge = read_challenge(study.data, problems, study.role_columns)
        study = study.changed(data=challenge.data)
        sources = Sources(challenge.stays, [], challenge.events)

    # Without ids, only their order ties the predictions to the rows.
    is_by_position = purpose is Purpose.SCORE and not (study.data.stay or study.data.patient)
    table = read_table(sources.stays, problems, keep_blank_rows=is_by_position)
    for join, joined in zip(study.data.join, sources.joined, strict=False):
        table.join(read_table(joined, problems), join.key, join.where)

    stays, reader = read_roles(table, study, purpose, problems)
    stays = with_features(stays, reader, levels or {})
    if study.cohort.predict_every_hours and study.attached.at is None:
        problems.raise_if_any()
        stays = every_few_hours(with_rules_applied(stays, problems), problems)  # the rules are about stays
    if sources.events:
        stays = with_event_features(stays, sources.events, problems)
    problems.raise_if_any()
    stays = with_planted(stays, problems)
    if stays.failed_rule is None:
        stays = with_rules_applied(stays, problems)
    return with_finished_audit(replace(stays, cells=None if purpose is Purpose.TRAIN else table), problems)


def open_sources(study: Study, problems: Problems, source: Source | None = None) -> Sources:
    """Read the headers of a study's files."""
    data, folder = study.data, Path(study.data.folder)
    expected = expected_columns(study)

    def open_all(patterns: Sequence[str], form: FileForm, *columns: str) -> list[Source]:
        # How text is written carries over from the stays table. Its header and sheet do not.
        shared = ("encoding", "delimiter", "decimal", "dates")
        form = form.model_copy(update={key: getattr(form, key) or getattr(data, key) for key in shared})
        paths = find_files(folder, patterns)
        return [open_source(path, folder, form, [*columns, *expected], problems) for path in paths]

    stays = [source] if source else open_all([*data.table, *data.site_tables.values()], data)
    if data.site_tables and len(stays) != len(data.site_tables):
        raise InputError("'data.site_tables' needs exactly one file for each site, and a different one for each.")
    joined = [open_all([join.file], join, join.key) for join in data.join]
    events = list(zip(data.events, study.attached.events, strict=False)) or [
        (section, opened)
        for section in data.events
        for opened in open_all(section.file, section, *event_columns(section, study).values())
    ]
    return Sources(stays, joined, events)


def expected_columns(study: Study) -> list[str]:
    """The names by which a header is told from a title above it."""
    sources = [source for feature in study.features.values() for source in feature.sources]
    return [*study.role_columns, *study.features, *sources]


def data_files(data: Data, *, with_stays: bool = True) -> list[Path]:
    """Every file that reading will open. Raises InputError if one is absent."""
    if data.reader != "tables":
        return challenge_files(data)
    patterns = [*data.table, *data.site_tables.values()] if with_stays else []
    patterns += [join.file for join in data.join if join.file]
    patterns += [file for events in data.events for file in events.file]
    return find_files(Path(data.folder), patterns)


def input_files(study: Study) -> list[Path]:
    """All that a study reads and that is there now, its own file included. No output may replace one."""
    files = [Path(name) for name in (study.file, study.discovery.graph) if name]
    with contextlib.suppress(InputError):  # reading will say which is absent
        files += data_files(study.data, with_stays=study.data.table != (IN_MEMORY,))
    return files
