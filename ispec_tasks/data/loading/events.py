"""Collect the readings from all files of events, and check what only the whole can show."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import groupby

import numpy as np

from ispec_tasks.common import MAX_VARIABLES, Harm, Heartbeat, Kind, did_you_mean, listed
from ispec_tasks.data.loading.automatic import Survey, fewest_stays
from ispec_tasks.data.loading.catalogue import Catalogue
from ispec_tasks.data.loading.event_file import Cells, EventFile
from ispec_tasks.data.loading.readings import Channel, Collected
from ispec_tasks.data.loading.stays import Extract, Purpose
from ispec_tasks.data.loading.timing import missing_clocks
from ispec_tasks.data.reading import Converter, Limits, Problems, Source, SpeltGaps, label_key, tidy_label
from ispec_tasks.study import Events, Study

_JOINERS = re.compile(r"(?<!\d)[\s._-]|[\s._-](?!\d)")  # between digits they belong to a code, as in 250.1


class EventReader:
    """Reads the files once. After a survey it holds their windows' cells, since any variable may yet be wanted."""

    def __init__(
        self, files: Sequence[tuple[Events, Source]], stays: Extract, study: Study, problems: Problems
    ) -> None:
        self._stays, self._study, self._problems = stays, study, problems
        self._sections: dict[Events, list[EventFile]] = {}
        self._catalogue = Catalogue(files)
        self._gaps = SpeltGaps("reading")
        self._converters: dict[Channel, Converter] = {}
        for events, source in files:
            file = EventFile(events, source, stays, study, problems, self._catalogue, self._gaps)
            self._sections.setdefault(events, []).append(file)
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
            if key.partition("//")[0] not in skipped and sum(len(cells.stays) for cells in parts) >= least
        }
        # A variable's name may be a diagnosis.
        coverage = {key: len(stays) for key, stays in stays_of.items() if self._stays.people.hide(stays)}
        common = sorted((key for key in coverage if coverage[key] >= least), key=lambda key: (-coverage[key], key))
        self._report_history([key for key in stays_of if key not in common], least)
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
            self._report_absent(readings, purpose)
            self._report_other_spellings(dict.fromkeys(channel.source for channel in channels))
        if (
            self._stays.admitted is not None
            and not self._study.looks_back
            and any(events.time_unit is None for events in self._sections)
        ):
            for finding in missing_clocks(self._stays.admitted, self._stays.sites, self._stays.offsets):
                self._problems.warn(finding)
        for finding in self._gaps.findings():
            self._problems.warn(finding)
        return readings

    def unit_of(self, channel: Channel) -> str | None:
        """The one that its readings are now in, if the study or the data have said."""
        return self._converter(channel).unit

    def _converter(self, channel: Channel) -> Converter:
        if channel not in self._converters:
            usual = self._catalogue.usual_unit(channel.conversion.sources or [channel.source])
            self._converters[channel] = Converter(channel.source, channel.conversion, self._problems, usual)
        return self._converters[channel]

    def _report_history(self, unused: Sequence[str], least: int) -> None:
        """Diagnoses often lie wholly before the window."""
        held = {key: (self._held or {})[key] for key in unused}
        stays = {key: np.unique(np.concatenate([cells.stays for cells in parts])) for key, parts in held.items()}
        earlier = [key for key, own in stays.items() if self._stays.people.count(own) >= least]
        self._problems.warn(
            f"{{count:event variable}} proved common only before the window, and gave no feature: "
            f"{listed((held[key][0].variable for key in earlier), most=3)}. To use such history, add it to the stays "
            "table, or if the window ends at a prediction time, raise 'cohort.window_hours'.",
            len(earlier), kind=Kind.TIME,
        )  # fmt: skip

    def _report_absent(self, readings: Mapping[Channel, Collected], purpose: Purpose) -> None:
        in_windows = {own.source for own, found in readings.items() if (found.readings.hours >= 0).any()}
        for name in dict.fromkeys(channel.source for channel in readings if channel.source not in in_windows):
            if self._catalogue.key(name) not in self._variables:
                # Only a close match is shown: a wrongly mapped column could put identifiers among the names.
                remedy = did_you_mean(name, self._variables.values(), otherwise="Check the name, and the export.")
                absence = f"The events have no variable '{name}'. {remedy}"
                # A few new patients may well lack a test that a whole study could not.
                if purpose is Purpose.TRAIN:
                    self._problems.add(absence)
                self._problems.warn(absence, kind=Kind.EMPTY, column=name)
            elif purpose is not Purpose.SCORE:
                cause = f"No reading of '{name}' lies in any stay's window. Check the events' times, and their unit."
                self._problems.warn(cause, kind=Kind.TIME, harm=Harm.HIGH, column=name)

    def _report_other_spellings(self, used: Collection[str]) -> None:
        """Signs such as % and # tell real variables apart, so only stops, dashes and spaces are overlooked."""
        spellings: dict[str, list[str]] = {}
        for key, name in self._variables.items():
            spellings.setdefault(_JOINERS.sub("", key), []).append(name)
        for name in used:
            if len(alike := spellings.get(_JOINERS.sub("", self._catalogue.key(name)), [])) > 1:
                self._problems.warn(
                    f"The event variables {listed(sorted(alike))} differ only in punctuation, and were kept apart. "
                    "If they are one, spell them alike in the export.",
                    kind=Kind.CODING, column=min(alike),
                )  # fmt: skip

    def _read(self, wanted: Collection[str] | None) -> Iterator[tuple[str, Cells]]:
        heartbeat = Heartbeat()
        for reader in (reader for readers in self._sections.values() for reader in readers):
            for n_read, key, cells in reader.read(wanted, self._variables):
                heartbeat(f"{reader.name}: {n_read:,} rows read")
                yield key, cells

    def _stream(self, channels: Sequence[Channel]) -> dict[Channel, Collected]:
        by_key: dict[str, list[Channel]] = {}
        for channel in channels:
            by_key.setdefault(self._catalogue.key(channel.source), []).append(channel)
        parts: dict[Channel, list[Collected]] = {channel: [] for channel in channels}
        for key, cells in self._read(by_key):
            for channel in by_key[key]:
                parts[channel].append(cells.file.clean(cells, channel, self._converter(channel)))
        return {channel: Collected.concatenate(parts.pop(channel)) for channel in channels}

    def _clean(self, channel: Channel) -> Collected:
        if channel not in self._cleaned:
            held = (self._held or {}).get(self._catalogue.key(channel.source), [])
            parts = [Cells.concatenate(list(own)) for _, own in groupby(held, key=lambda cells: cells.file)]
            self._cleaned[channel] = Collected.concatenate(
                [cells.file.clean(cells, channel, self._converter(channel)) for cells in parts]
            )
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
