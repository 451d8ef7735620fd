"""What became of each retraining, and of each time that one was due.

It is a file under ISPEC_HOME, since it must also record the nights on which MLflow or Prefect failed.
A process shows that it is alive by holding a lock, which no crash or reboot can leave behind.
"""

import contextlib
from collections.abc import Iterator
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from filelock import BaseFileLock, FileLock, Timeout
from pydantic import BaseModel, ValidationError

from ispec_flows.operations.timetable import Timetable
from ispec_tasks.common import home, log, replacing_file
from ispec_tasks.study import Study, study_key

_ENTRIES_KEPT = 400  # over a year of nights


class Outcome(StrEnum):
    RUNNING = "running"
    PROMOTED = "promoted"
    HELD_BACK = "held back"
    SKIPPED = "skipped"
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    MISSED = "missed"

    @property
    def is_finished(self) -> bool:
        return self in (Outcome.PROMOTED, Outcome.HELD_BACK, Outcome.SKIPPED)


class Entry(BaseModel):
    started: datetime
    outcome: Outcome = Outcome.RUNNING
    reason: str = ""
    version: str | None = None
    is_note: bool = False  # of something that a run found, and no run itself
    may_pass: bool = False  # its cause may be gone on a second try
    undelivered: str | None = None  # why its notice could not be sent

    def cut_off(self) -> None:
        """For a run whose process is gone, and which never said how it ended."""
        self.outcome = Outcome.INTERRUPTED
        self.reason = "It was killed, or the machine stopped."
        self.may_pass = True


class Schedule(BaseModel):
    timetable: Timetable
    served_until: datetime  # every earlier time has had its run, or is on record as missed
    was_stopped: bool = False  # by a person or a shutdown, and not by a crash
    run_id: UUID | None = None  # in Prefect, while one is under way


class Record(BaseModel):
    entries: list[Entry] = []
    schedule: Schedule | None = None

    @property
    def runs(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.outcome is not Outcome.MISSED and not entry.is_note]

    @property
    def last_run(self) -> Entry | None:
        return next(reversed(self.runs), None)


class Journal:
    def __init__(self, study: Study) -> None:
        self.key = study_key(study)
        self._path = home() / "journals" / f"{self.key}.json"
        self.run_lock = FileLock(home() / f"retraining-{self.key}.lock")
        self.schedule_lock = FileLock(home() / f"schedule-{self.key}.lock")

    def read(self) -> Record:
        try:
            return Record.model_validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return Record()
        except ValidationError:
            kept = self._path.replace(self._path.with_suffix(".damaged"))
            log.warning("Warning: the record of earlier retrainings is damaged, and was set aside as %s", kept)
            return Record()

    @contextlib.contextmanager
    def editing(self) -> Iterator[Record]:
        with FileLock(self._path.with_suffix(".lock"), timeout=60):
            record = self.read()
            yield record
            record.entries = record.entries[-_ENTRIES_KEPT:]
            with replacing_file(self._path) as fresh:
                fresh.write_text(record.model_dump_json(indent=1), encoding="utf-8")

    def write(self, entry: Entry) -> None:
        """It replaces the entry that started at the same moment."""
        try:
            with self.editing() as record:
                by_start = {other.started: other for other in [*record.entries, entry]}
                record.entries = [by_start[started] for started in sorted(by_start)]
        except OSError as error:  # a full disk must not hide what went wrong
            log.warning("Warning: %s could not be written (%s).", self._path, error.strerror)


def is_held(lock: BaseFileLock) -> bool:
    """By another process."""
    try:
        with lock.acquire(timeout=0.2):  # another asker holds it only for a moment
            return False
    except Timeout:
        return True
