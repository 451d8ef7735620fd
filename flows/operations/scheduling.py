"""Keep a study's retraining going, until interrupted.

The journal says which times are still owed, so nothing depends on what Prefect remembers across a crash. However many
times were missed, one run makes up for them all. A run that was cut off, or lost a service, is tried once more.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from uuid import UUID

from filelock import Timeout
from prefect.client.schemas.objects import FlowRun

from ispec_flows.operations.deployment import Deployment, PrefectUnavailable
from ispec_flows.operations.journal import Entry, Journal, Outcome, Schedule
from ispec_flows.operations.notices import conclude
from ispec_flows.operations.timetable import Timetable, now
from ispec_flows.servers.embedded import start_supervised, stop
from ispec_flows.servers.logins import how_to_log_in
from ispec_tasks.common import TrackingUnavailable, log, shown_address
from ispec_tasks.study import Study
from ispec_tasks.tracking.store import connect

_SECONDS_BETWEEN_LOOKS = 3  # punctual enough, and next to no load
_ON_TIME = timedelta(minutes=2)  # a run that starts later than this had been missed
_SECONDS_BEFORE_ALARM = 180  # longer than the embedded server takes to be noticed and started again


def serve_schedule(
    study: Study, parameters: dict[str, Any], cron: str, timezone: str | None, address: str, password_file: Path | None
) -> None:
    timetable = Timetable(cron, timezone)
    timetable.require_sound()
    keeper = _Keeper(study, timetable, parameters)
    upcoming = ", ".join(f"{time:%a %d %b %H:%M:%S}" for time in timetable.after(now(), 3))
    with keeper.on_duty():
        print(f"Retraining '{keeper.name}' on the schedule {timetable}. Ctrl-C stops it.")
        print(f"The next times are {upcoming}. Results will be in {parameters['out']}")
        print(f"Prefect shows the runs at {shown_address(address).removesuffix('/api')}", flush=True)
        if password_file is not None:
            print(how_to_log_in(password_file), flush=True)
        while True:
            keeper.look()
            time.sleep(_SECONDS_BETWEEN_LOOKS)


class _Keeper:
    def __init__(self, study: Study, timetable: Timetable, parameters: dict[str, Any]) -> None:
        self._study, self._timetable, self._journal = study, timetable, Journal(study)
        self.name = self._journal.key
        self._deployment = Deployment(self.name, timetable, parameters)
        self._may_retry = True  # once for each start of the schedule, and once for each time that falls due
        self._idle_since = now()
        self._lost_since: float | None = None
        self._has_raised_alarm = False

    @contextlib.contextmanager
    def on_duty(self) -> Iterator[None]:
        """A second copy waits here, and takes over when the first stops."""
        lock = self._journal.schedule_lock
        try:
            lock.acquire(timeout=2)
        except Timeout:
            print(f"Retraining '{self.name}' on the schedule of another copy. This one takes over if that stops.")
            print("Prefect shows the runs where that copy says.", flush=True)
            lock.acquire(poll_interval=1)
        try:
            with self._journal.editing() as record:
                earlier = record.schedule or Schedule(timetable=self._timetable, served_until=now())
                # Under a new timetable, a time is owed only if the old one had missed one.
                is_owed = earlier.timetable == self._timetable or earlier.timetable.after(
                    earlier.served_until, 1, now()
                )
                since = earlier.served_until if is_owed else now()
                record.schedule = Schedule(timetable=self._timetable, served_until=since, run_id=earlier.run_id)
            with contextlib.suppress(PrefectUnavailable):
                self._deployment.register()
            yield
        except KeyboardInterrupt:
            self._update(was_stopped=True)
            raise
        finally:
            lock.release()

    def look(self) -> None:
        try:
            if not self._journal.is_retraining:
                self._start_what_is_owed()
        except OSError as error:  # Prefect is away, or the disk is full
            self._bear_with(error)
        else:
            self._lost_since, self._has_raised_alarm = None, False

    def _bear_with(self, error: OSError) -> None:
        if self._lost_since is None:
            log.warning("Warning: %s The schedule keeps trying, and will make up a run that it misses.", error)
            self._lost_since = time.monotonic()
        if time.monotonic() - self._lost_since > _SECONDS_BEFORE_ALARM and not self._has_raised_alarm:
            self._has_raised_alarm = True
            conclude(self._study, Entry(started=now(), outcome=Outcome.FAILED, reason=str(error), may_pass=True))

    def _start_what_is_owed(self) -> None:
        self._tidy_up()
        moment, schedule = now(), self._schedule()
        if self._deployment.is_paused():
            return
        ready = self._deployment.ready_runs(moment)
        automatic = [run for run in ready if run.auto_scheduled]
        if due := self._timetable.after(schedule.served_until, until=moment):
            if automatic or not self._deployment.was_served_elsewhere(due[-1]):
                self._deployment.drop(automatic[:-1])
                run = automatic[-1] if automatic else self._deployment.new_run()
                self._serve(run, due, moment)
            else:
                self._update(served_until=moment)
            return
        self._deployment.drop(automatic)
        if by_hand := [run for run in ready if not run.auto_scheduled]:
            if self._deployment.claim(by_hand[0]):
                self._execute(by_hand[0])
        elif self._may_retry and self._last_may_pass_now():
            run = self._deployment.new_run()
            if self._deployment.claim(run):
                log.info("Making up for the last run, which did not finish.")
                self._may_retry = False
                self._execute(run)

    def _serve(self, run: FlowRun, due: list[datetime], moment: datetime) -> None:
        is_ours = self._deployment.claim(run)
        missed = [time for time in due if time < self._idle_since or moment - time > _ON_TIME]
        if missed:
            self._note_missed(missed)
        if is_ours:
            self._may_retry = True
            self._execute(run, served_until=moment)
        else:
            self._update(served_until=moment)

    def _note_missed(self, times: list[datetime]) -> None:
        first, last = (f"{time:%Y-%m-%d %H:%M %Z}" for time in (times[0], times[-1]))
        which = f"The run of {first} was" if len(times) == 1 else f"{len(times):,} runs, from {first} to {last}, were"
        entry = Entry(started=times[0], outcome=Outcome.MISSED, reason=f"{which} missed. One run makes up for that.")
        log.warning("%s", entry.reason)
        if now() - times[0] > _ON_TIME:
            conclude(self._study, entry)
        else:
            self._journal.write(entry)

    def _last_may_pass_now(self) -> bool:
        last = self._journal.read().last_run
        if last is None or not last.may_pass:
            return False
        try:
            with connect(patience=0):
                return True
        except TrackingUnavailable:
            return False

    def _execute(self, run: FlowRun, served_until: datetime | None = None) -> None:
        """Until it has ended, its time stays owed."""
        self._update(run_id=run.id)
        started = now()
        process = start_supervised(["ispec_flows.operations.scheduled_run", str(run.id)], os.environ)
        try:
            why_stopped = self._watch(process, run.id)
        finally:
            stop(process)
        self._account_for(started, why_stopped, process.returncode)
        if served_until is not None:
            self._update(served_until=served_until)
        self._idle_since = now()
        self._tidy_up()

    def _watch(self, process: subprocess.Popen[bytes], run_id: UUID) -> str | None:
        """Why it has to be stopped, or None once it has ended by itself."""
        hours = self._study.retraining.max_hours
        deadline = time.monotonic() + 3600 * hours
        while time.monotonic() < deadline:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_BETWEEN_LOOKS)
                return None
            with contextlib.suppress(PrefectUnavailable):
                if self._deployment.is_cancelled(run_id):
                    return "It was cancelled in Prefect."
        return f"It was stopped after {hours:g} hours. If it needs longer, raise 'retraining.max_hours'."

    def _account_for(self, started: datetime, why_stopped: str | None, code: int) -> None:
        last = self._journal.read().last_run
        own = last if last is not None and last.started >= started else None
        if why_stopped is not None:
            log.warning("%s", why_stopped)
            entry = Entry(started=own.started if own else started, outcome=Outcome.FAILED, reason=why_stopped)
            conclude(self._study, entry)
        elif own is None and code:
            is_bad_input = code == 2
            cause = "The study file is no longer valid." if is_bad_input else "It ended before it began its work."
            reason = f"{cause} The schedule's output has more."
            conclude(
                self._study, Entry(started=started, outcome=Outcome.FAILED, reason=reason, may_pass=not is_bad_input)
            )

    def _tidy_up(self) -> None:
        """After a run that could not say how it ended."""
        if self._journal.cut_off():
            with contextlib.suppress(Timeout), self._journal.run_lock.acquire(timeout=1):
                for entry in self._journal.cut_off():
                    conclude(self._study, entry)
        if (run_id := self._schedule().run_id) is not None:
            self._deployment.close(run_id)
            self._update(run_id=None)

    def _schedule(self) -> Schedule:
        """The record is started afresh if it has been removed."""
        return self._journal.read().schedule or self._update()

    def _update(self, **changes: Any) -> Schedule:
        with self._journal.editing() as record:
            schedule = record.schedule or Schedule(timetable=self._timetable, served_until=now())
            record.schedule = schedule.model_copy(update=changes)
            return record.schedule
