"""Collect the readings from all files of events, and check what only the whole can show."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from ispec_tasks.cohort.event_file import Cells, Collected, EventFile
from ispec_tasks.cohort.features.automatic import Survey, fewest_stays
from ispec_tasks.cohort.reading.labels import label_key
from ispec_tasks.cohort.reading.problems import Problems
from ispec_tasks.cohort.reading.source import Source, tidy_label
from ispec_tasks.cohort.reading.times import are_dates_only
from ispec_tasks.cohort.readings import Channel
from ispec_tasks.cohort.stays import Purpose, Stays
from ispec_tasks.cohort.validation import Limits
from ispec_tasks.common.errors import did_you_mean, listed
from ispec_tasks.common.limits import MAX_VARIABLES
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.study.schema import Events, Study

__all__ = ["EventReader", "collect_readings"]

_READINGS_TO_JUDGE = 10_000


def collect_readings(
    files: Sequence[tuple[Events, Source]],
    channels: Sequence[Channel],
    stays: Stays,
    study: Study,
    purpose: Purpose,
    problems: Problems,
) -> Mapping[Channel, Collected]:
    return EventReader(files, stays, study, problems).collect(channels, purpose)


class EventReader:
    """Reads the files once. After a survey it holds their windows' cells, since any variable may yet be wanted."""

    def __init__(self, files: Sequence[tuple[Events, Source]], stays: Stays, study: Study, problems: Problems) -> None:
        self._stays, self._study, self._problems = stays, study, problems
        self._sections: dict[Events, list[EventFile]] = {}
        for events, source in files:
            self._sections.setdefault(events, []).append(EventFile(events, source, stays, study, problems))
        self._variables: dict[str, str] = {}
        self._held: dict[str, list[Cells]] | None = None
        self._cleaned: dict[Channel, Collected] = {}

    def survey(self, ignored: Collection[str]) -> list[Survey]:
        """Of the variables that may be common enough to use, as far as the limit on variables could admit them."""
        self._held = {}
        for key, cells in self._read(None):
            self._held.setdefault(key, []).append(cells)
        skipped, least = {"", *map(label_key, ignored)}, fewest_stays(len(self._stays))
        stays_of = {
            key: np.unique(np.concatenate([cells.stays[cells.hours >= 0] for cells in parts]))
            for key, parts in self._held.items()
            if key not in skipped and sum(len(cells.stays) for cells in parts) >= least
        }
        # A variable's name may be a diagnosis.
        coverage = {key: len(stays) for key, stays in stays_of.items() if self._stays.people.hide(stays)}
        common = sorted((key for key in coverage if coverage[key] >= least), key=lambda key: (-coverage[key], key))
        names = [min(cells.variable for cells in self._held[key]) for key in common[: 2 * MAX_VARIABLES]]
        return [self._survey(tidy_label(name)) for name in names]

    def collect(self, channels: Sequence[Channel], purpose: Purpose) -> Mapping[Channel, Collected]:
        readings = self._stream(channels) if self._held is None else {own: self._clean(own) for own in channels}
        for events, readers in self._sections.items():
            # One month's file may well hold no stay of the cohort, so only all of a section's files are judged.
            strange = [reader for reader in readers if reader.n_strangers]
            if strange and not any(reader.n_linked for reader in readers) and events.layout != "meds":
                self._problems.add(strange[0].describe_mismatch())
        if all(reader.is_readable for readers in self._sections.values() for reader in readers):
            _report_absent(channels, self._variables, purpose, self._problems)
        if any(events.time_unit is None for events in self._sections):
            for warning in _missing_clocks(readings, self._stays):
                self._problems.warn(warning)
        return readings

    def _read(self, wanted: Collection[str] | None) -> Iterator[tuple[str, Cells]]:
        heartbeat = Heartbeat()
        for reader in (reader for readers in self._sections.values() for reader in readers):
            for n_read, key, cells in reader.read(wanted, self._variables):
                heartbeat(f"{reader.name}: {n_read:,} rows read")
                yield key, cells

    def _stream(self, channels: Sequence[Channel]) -> dict[Channel, Collected]:
        by_key: dict[str, list[Channel]] = {}
        for channel in channels:
            by_key.setdefault(label_key(channel.source), []).append(channel)
        parts: dict[Channel, list[Collected]] = {channel: [] for channel in channels}
        for key, cells in self._read(by_key):
            for channel in by_key[key]:
                parts[channel].append(cells.file.clean(cells, channel))
        return {channel: Collected.concatenate(parts.pop(channel)) for channel in channels}

    def _clean(self, channel: Channel) -> Collected:
        if channel not in self._cleaned:
            held = (self._held or {}).get(label_key(channel.source), [])
            parts = [Cells.concatenate(list(own)) for _, own in groupby(held, key=lambda cells: cells.file)]
            self._cleaned[channel] = Collected.concatenate([cells.file.clean(cells, channel) for cells in parts])
        return self._cleaned[channel]

    def _survey(self, name: str) -> Survey:
        limits = Limits(self._study.data.missing)
        readings = self._clean(Channel(name, limits, accepts_text=True)).readings
        window = readings[readings.hours >= 0]
        numbers = window.values[~np.isnan(window.values)]
        n_levels = 0
        if len(numbers) < len(window):
            texts = self._clean(Channel(name, limits, as_labels=True))
            used = np.unique(texts.readings.values[texts.readings.hours >= 0]).astype(np.intp)
            n_levels = len({label_key(texts.labels[position]) for position in used})
        n_stays = int(np.count_nonzero(np.bincount(window.stays)))
        return Survey(name, n_stays, len(window), len(numbers), bool((numbers != numbers[:1]).any()), n_levels)


def _report_absent(
    channels: Sequence[Channel], variables: Mapping[str, str], purpose: Purpose, problems: Problems
) -> None:
    for name in dict.fromkeys(channel.source for channel in channels):
        if label_key(name) in variables:
            continue
        # Only a close match is shown: a wrongly mapped column could put identifiers among the names.
        remedy = did_you_mean(name, variables.values(), otherwise="Check the name, and the export.")
        # A few new patients may well lack a test that a whole study could not.
        (problems.add if purpose is Purpose.TRAIN else problems.warn)(f"The events have no variable '{name}'. {remedy}")


def _missing_clocks(readings: Mapping[Channel, Collected], stays: Stays) -> Iterator[str]:
    """A date without a time of day counts as midnight, which moves readings into and out of the window."""
    if stays.admitted is None:
        return
    if are_dates_only(stays.admitted):
        yield "The admissions have no time of day, so each window starts at midnight. Export the times if you can."
        return
    undated = []
    for channel, collected in readings.items():
        some = slice(_READINGS_TO_JUDGE)
        if are_dates_only(stays.admitted[collected.readings.stays[some]] + 3600 * collected.readings.hours[some]):
            undated.append(channel.source)
    if undated:
        yield (
            f"The readings of {listed(dict.fromkeys(undated), most=4)} have no time of day, and count as midnight. "
            "Those of the day of admission then lie before the window, and some from after it lie within."
        )
