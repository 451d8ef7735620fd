"""Keep a study's retraining going, as a Prefect deployment, until interrupted.

The journal says which times are still owed, so nothing depends on what Prefect remembers across a
crash. However many times were missed, one run makes up for them all. A run that was cut off, or
lost a service, is tried once more.
"""

import contextlib
import os
import subprocess
import time
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import httpx
from filelock import Timeout
from prefect import get_client
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter
from prefect.client.schemas.objects import State, StateType
from prefect.client.schemas.responses import DeploymentResponse, SetStateStatus
from prefect.exceptions import ObjectNotFound, PrefectException
from prefect.schedules import Cron
from prefect.states import Cancelled, Crashed, Pending
from prefect.types.entrypoint import EntrypointType

from ispec_flows.operations.journal import Entry, Journal, Outcome, Schedule, is_held
from ispec_flows.operations.notices import conclude, conclude_cut_off
from ispec_flows.operations.timetable import TIME_FORMAT, Timetable, now
from ispec_flows.retrain import retrain
from ispec_flows.servers.embedded import start_supervised, stop
from ispec_tasks import tracking
from ispec_tasks.common import TrackingUnavailable, log
from ispec_tasks.study import Study

_SECONDS_BETWEEN_LOOKS = 3
_ON_TIME = timedelta(minutes=2)  # a run that starts later than this had been missed
_SECONDS_BEFORE_ALARM = 180  # longer than the embedded server takes to start again
_SEE_OUTPUT = "The schedule's output has more."
_FAULTS_OF_PREFECT = (httpx.HTTPError, PrefectException)


def remove_deployment(name: str) -> None:
    with get_client(sync_client=True) as client, contextlib.suppress(ObjectNotFound):
        client.delete_deployment(client.read_deployment_by_name(f"{retrain.name}/{name}").id)


class Scheduler:
    """Its deployment has no concurrency limit, whose slot a killed run would keep."""

    def __init__(self, study: Study, timetable: Timetable, parameters: dict[str, Any]) -> None:
        self._study = study
        self._timetable = timetable
        self._parameters = parameters
        self._journal = Journal(study)
        self._client = get_client(sync_client=True)
        self._deployment_id: UUID | None = None
        self._may_retry = True  # once for each start, and once for each time that falls due
        self._idle_since = now()

    def serve(self, where_shown: str) -> None:
        """A second copy waits here, and takes over when the first stops."""
        opening = f"Retraining '{self._journal.key}' on the schedule"
        if is_held(self._journal.schedule_lock):
            print(f"{opening} of another copy. This one takes over if that stops.")
            print("Prefect shows the runs where that copy says.", flush=True)
        with self._journal.schedule_lock.acquire(poll_interval=1), self._client:
            try:
                self._take_over()
                upcoming = ", ".join(f"{due:%a %d %b %H:%M:%S}" for due in self._timetable.after(now(), 3))
                print(f"{opening} {self._timetable}. Ctrl-C stops it.")
                print(f"The next times are {upcoming}. Results will be in {self._parameters['out']}")
                print(where_shown, flush=True)
                self._keep_time()
            except KeyboardInterrupt:
                self._update(was_stopped=True)
                raise

    def _take_over(self) -> None:
        """Under a new timetable, a time is owed only if the old one had missed one."""
        earlier = self._update()
        since = earlier.served_until
        if earlier.timetable != self._timetable and not earlier.timetable.after(since, 1, now()):
            since = now()
        self._update(timetable=self._timetable, served_until=since, was_stopped=False)
        with contextlib.suppress(*_FAULTS_OF_PREFECT):
            self._deployment()

    def _keep_time(self) -> None:
        lost_since, has_raised_alarm = None, False
        while True:
            try:
                if not is_held(self._journal.run_lock):
                    self._start_what_is_owed()
                lost_since, has_raised_alarm = None, False
            except (OSError, *_FAULTS_OF_PREFECT) as error:
                reason = f"The Prefect server does not answer as it should ({type(error).__name__})."
                if isinstance(error, OSError):
                    reason = str(error)
                if lost_since is None:
                    log.warning("Warning: %s The schedule keeps trying, and will make up a run that it misses.", reason)
                    lost_since = time.monotonic()
                if time.monotonic() - lost_since > _SECONDS_BEFORE_ALARM and not has_raised_alarm:
                    has_raised_alarm = True
                    self._fail(now(), reason, may_pass=True)
            time.sleep(_SECONDS_BETWEEN_LOOKS)

    def _deployment(self) -> DeploymentResponse:
        """It is registered at the start, and again if the server has lost it."""
        with contextlib.suppress(ObjectNotFound):
            found = self._client.read_deployment_by_name(f"{retrain.name}/{self._journal.key}")
            if found.id == self._deployment_id:
                return found
            if found.global_concurrency_limit is not None:  # an earlier release set one
                self._client.delete_deployment(found.id)
        described: Any = retrain.to_deployment(
            self._journal.key,
            schedule=Cron(self._timetable.cron, timezone=self._timetable.timezone),
            parameters=self._parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        self._deployment_id = UUID(str(described.apply()))
        return self._client.read_deployment(self._deployment_id)

    def _start_what_is_owed(self) -> None:
        self._tidy_up()
        deployment, moment = self._deployment(), now()
        if deployment.paused or not any(schedule.active for schedule in deployment.schedules):
            return
        ready = self._client.get_scheduled_flow_runs_for_deployments([deployment.id], scheduled_before=moment)
        automatic = [run.id for run in ready if run.auto_scheduled]
        by_hand = [run.id for run in ready if not run.auto_scheduled]
        due = self._timetable.after(self._schedule().served_until, until=moment)
        for run_id in automatic[:-1] if due else automatic:
            missed: State[None] = Cancelled(name="Missed", message="One later run made up for it.")
            self._client.set_flow_run_state(run_id, missed, force=True)
        if due:
            if automatic or not self._was_served_elsewhere(deployment.id, due[-1]):
                run_id = automatic[-1] if automatic else self._new_run(deployment.id)
                is_ours = self._claim(run_id)
                self._note_missed([time for time in due if time < self._idle_since or moment - time > _ON_TIME])
                if is_ours:
                    self._may_retry = True
                    self._execute(run_id)
            self._update(served_until=moment)  # until the run has ended, its time stays owed
        elif by_hand:
            if self._claim(by_hand[0]):
                self._execute(by_hand[0])
        elif self._may_retry and self._last_may_pass_now():
            run_id = self._new_run(deployment.id)
            if self._claim(run_id):
                log.info("Making up for the last run, which did not finish.")
                self._may_retry = False
                self._execute(run_id)

    def _claim(self, run_id: UUID) -> bool:
        """Of several copies of the schedule, only one succeeds."""
        return self._client.set_flow_run_state(run_id, Pending()).status is SetStateStatus.ACCEPT

    def _new_run(self, deployment_id: UUID) -> UUID:
        return self._client.create_flow_run_from_deployment(deployment_id, tags=["made up"]).id

    def _was_served_elsewhere(self, deployment_id: UUID, due: datetime) -> bool:
        """By a copy of the schedule on another machine."""
        started = {"type": {"any_": ["PENDING", "RUNNING", "COMPLETED", "FAILED"]}}
        conditions = {"state": started, "expected_start_time": {"after_": due, "before_": due}}
        runs = self._client.read_flow_runs(
            deployment_filter=DeploymentFilter.model_validate({"id": {"any_": [deployment_id]}}),
            flow_run_filter=FlowRunFilter.model_validate(conditions),
        )
        return bool(runs)

    def _note_missed(self, times: list[datetime]) -> None:
        if not times:
            return
        first = times[0].strftime(TIME_FORMAT)
        last = times[-1].strftime(TIME_FORMAT)
        which = f"The run of {first} was"
        if len(times) > 1:
            which = f"{len(times):,} runs, from {first} to {last}, were"
        reason = f"{which} missed. One run makes up for that."
        log.warning("%s", reason)
        entry = Entry(started=times[0], outcome=Outcome.MISSED, reason=reason)
        if now() - times[0] > _ON_TIME:
            conclude(self._study, entry)
        else:
            self._journal.write(entry)

    def _last_may_pass_now(self) -> bool:
        last = self._journal.read().last_run
        if last is not None and last.may_pass:
            with contextlib.suppress(TrackingUnavailable), tracking.connect(patience=0):
                return True
        return False

    def _execute(self, run_id: UUID) -> None:
        """In a process of its own, which says in the journal how it ended."""
        self._update(run_id=run_id)
        started = now()
        process = start_supervised(["ispec_flows.operations.scheduled_run", str(run_id)], os.environ)
        try:
            why_stopped = self._watch(process, run_id)
        finally:
            stop(process)
        last = self._journal.read().last_run
        entry = last if last is not None and last.started >= started else None
        if why_stopped is not None:
            log.warning("%s", why_stopped)
            self._fail(entry.started if entry else started, why_stopped)
        elif entry is None and process.returncode == 2:
            self._fail(started, f"The study file is no longer valid. {_SEE_OUTPUT}")
        elif entry is None and process.returncode:
            self._fail(started, f"It ended before it began its work. {_SEE_OUTPUT}", may_pass=True)
        self._idle_since = now()

    def _fail(self, started: datetime, reason: str, *, may_pass: bool = False) -> None:
        entry = Entry(started=started, outcome=Outcome.FAILED, reason=reason, may_pass=may_pass)
        conclude(self._study, entry)

    def _watch(self, process: subprocess.Popen[bytes], run_id: UUID) -> str | None:
        """Why it has to be stopped, or None once it has ended by itself."""
        hours = self._study.retraining.max_hours
        deadline = time.monotonic() + 3600 * hours
        while time.monotonic() < deadline:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_SECONDS_BETWEEN_LOOKS)
                return None
            with contextlib.suppress(*_FAULTS_OF_PREFECT):
                state = self._client.read_flow_run(run_id).state_type
                if state in (StateType.CANCELLING, StateType.CANCELLED):
                    return "It was cancelled in Prefect."
        return f"It was stopped after {hours:g} hours. If it needs longer, raise 'retraining.max_hours'."

    def _tidy_up(self) -> None:
        """After a run that could not tell the journal, or Prefect, how it ended."""
        with contextlib.suppress(Timeout), self._journal.run_lock.acquire(timeout=1):
            conclude_cut_off(self._study)
        run_id = self._schedule().run_id
        if run_id is None:
            return
        with contextlib.suppress(ObjectNotFound):
            state = self._client.read_flow_run(run_id).state_type
            if state is StateType.CANCELLING:
                self._client.set_flow_run_state(run_id, Cancelled(), force=True)
            elif state in (StateType.PENDING, StateType.RUNNING):
                crashed: State[None] = Crashed(message="Its process ended without a word to Prefect.")
                self._client.set_flow_run_state(run_id, crashed, force=True)
        self._update(run_id=None)

    def _schedule(self) -> Schedule:
        return self._journal.read().schedule or self._update()

    def _update(self, **changes: Any) -> Schedule:
        """The record is started afresh if it has been removed."""
        with self._journal.editing() as record:
            schedule = record.schedule or Schedule(timetable=self._timetable, served_until=now())
            record.schedule = schedule.model_copy(update=changes)
            return record.schedule
