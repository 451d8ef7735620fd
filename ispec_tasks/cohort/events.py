"""Collect the readings from all files of events, and check what only the whole can show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from ispec_tasks.cohort.event_file import Collected, EventFile
from ispec_tasks.cohort.reading.labels import label_key
from ispec_tasks.cohort.reading.problems import Problems
from ispec_tasks.cohort.reading.source import Source
from ispec_tasks.cohort.reading.times import are_dates_only
from ispec_tasks.cohort.readings import Channel
from ispec_tasks.cohort.stays import Purpose, Stays
from ispec_tasks.common.errors import did_you_mean, listed
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.study.schema import Events, Study

__all__ = ["collect_readings"]

_READINGS_TO_JUDGE = 10_000


def collect_readings(
    files: Sequence[tuple[Events, Source]],
    channels: Sequence[Channel],
    stays: Stays,
    study: Study,
    purpose: Purpose,
    problems: Problems,
) -> Mapping[Channel, Collected]:
    parts: dict[Channel, list[Collected]] = {channel: [] for channel in channels}
    variables: dict[str, str] = {}
    heartbeat = Heartbeat()
    sections: dict[Events, list[EventFile]] = {}
    for events, source in files:
        reader = EventFile(events, source, stays, study, problems)
        sections.setdefault(events, []).append(reader)
        for n_read, channel, collected in reader.read(channels, variables):
            parts[channel].append(collected)
            heartbeat(f"{source.name}: {n_read:,} rows read")

    for events, readers in sections.items():
        # One month's file may well hold no stay of the cohort, so only all of a section's files are judged.
        strange = [reader for reader in readers if reader.n_strangers]
        if strange and not any(reader.n_linked for reader in readers) and events.layout != "meds":
            problems.add(strange[0].describe_mismatch())
    if all(reader.is_readable for readers in sections.values() for reader in readers):
        _report_absent(channels, variables, purpose, problems)
    readings = {channel: Collected.concatenate(parts.pop(channel)) for channel in channels}
    if any(events.time_unit is None for events in sections):
        for warning in _missing_clocks(readings, stays):
            problems.warn(warning)
    return readings


def _report_absent(
    channels: Sequence[Channel], variables: Mapping[str, str], purpose: Purpose, problems: Problems
) -> None:
    for name in dict.fromkeys(channel.source for channel in channels):
        if label_key(name) in variables:
            continue
        # Only a close match is shown: a wrongly mapped column could put identifiers among the names.
        hint = did_you_mean(name, variables.values())
        remedy = hint if hint.startswith("Did") else "Check the name, and the export."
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
