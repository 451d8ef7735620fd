"""A study's deployment on the Prefect server, through which its scheduled runs are shown, started and cancelled."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, cast
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas import filters
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.client.schemas.responses import SetStateStatus
from prefect.exceptions import ObjectNotFound, PrefectException
from prefect.schedules import Cron
from prefect.states import Cancelled, Crashed, Pending
from prefect.types.entrypoint import EntrypointType

from ispec_flows.operations.timetable import Timetable
from ispec_flows.retrain import retrain


class PrefectUnavailable(ConnectionError):
    pass


@contextlib.contextmanager
def _client() -> Iterator[SyncPrefectClient]:
    try:
        with get_client(sync_client=True) as client:
            yield client
    except (httpx.HTTPError, PrefectException) as error:
        raise PrefectUnavailable(f"The Prefect server does not answer as it should ({type(error).__name__}).") from None


def remove_deployment(name: str) -> None:
    with _client() as client, contextlib.suppress(ObjectNotFound):
        client.delete_deployment(client.read_deployment_by_name(f"{retrain.name}/{name}").id)


class Deployment:
    """It has no concurrency limit, whose slot a killed run would keep, and it is never paused by a stop."""

    def __init__(self, name: str, timetable: Timetable, parameters: Mapping[str, Any]) -> None:
        self._name, self._timetable, self._parameters = name, timetable, dict(parameters)
        self._id: UUID | None = None

    def register(self) -> UUID:
        with _client() as client:
            with contextlib.suppress(ObjectNotFound):
                earlier = client.read_deployment_by_name(f"{retrain.name}/{self._name}")
                if earlier.global_concurrency_limit is not None:
                    client.delete_deployment(earlier.id)
            schedule = Cron(self._timetable.cron, timezone=self._timetable.timezone)
            described: Any = retrain.to_deployment(
                self._name, schedule=schedule, parameters=self._parameters, entrypoint_type=EntrypointType.MODULE_PATH
            )
            self._id = UUID(str(described.apply()))
        return self._id

    def is_paused(self) -> bool:
        """By a person, in Prefect. It is registered again if the server has lost it."""
        with _client() as client, contextlib.suppress(ObjectNotFound):
            found = client.read_deployment(self._id or self.register())
            return found.paused or not any(schedule.active for schedule in found.schedules)
        self.register()
        return False

    def ready_runs(self, until: datetime) -> list[FlowRun]:
        """The earliest first."""
        assert self._id is not None
        with _client() as client:
            ready = client.get_scheduled_flow_runs_for_deployments([self._id], scheduled_before=until)
        return cast(list[FlowRun], ready)

    def was_served_elsewhere(self, due: datetime) -> bool:
        """By a copy of the schedule on another machine."""
        started = [StateType.PENDING, StateType.RUNNING, StateType.COMPLETED, StateType.FAILED]
        at_that_time = filters.FlowRunFilterExpectedStartTime(after_=due, before_=due)  # type: ignore[arg-type]
        return bool(self._runs(started, expected_start_time=at_that_time))

    def new_run(self) -> FlowRun:
        assert self._id is not None
        with _client() as client:
            return client.create_flow_run_from_deployment(self._id, tags=["made up"])

    def claim(self, run: FlowRun) -> bool:
        return self._set(run.id, Pending(), force=False)

    def drop(self, runs: Sequence[FlowRun]) -> None:
        for run in runs:
            self._set(run.id, Cancelled(name="Missed", message="One later run made up for it."), force=True)

    def is_cancelled(self, run_id: UUID) -> bool:
        return self._state_of(run_id) in (StateType.CANCELLING, StateType.CANCELLED)

    def close(self, run_id: UUID) -> None:
        """For a run whose process is gone, which may not have said so."""
        state = self._state_of(run_id)
        if state is StateType.CANCELLING:
            self._set(run_id, Cancelled(), force=True)
        elif state in (StateType.PENDING, StateType.RUNNING):
            self._set(run_id, Crashed(message="Its process ended without a word to Prefect."), force=True)

    def _state_of(self, run_id: UUID) -> StateType | None:
        with _client() as client, contextlib.suppress(ObjectNotFound):
            return client.read_flow_run(run_id).state_type
        return None

    def _set(self, run_id: UUID, state: State[Any], *, force: bool) -> bool:
        with _client() as client:
            return client.set_flow_run_state(run_id, state, force=force).status is SetStateStatus.ACCEPT

    def _runs(self, states: list[StateType], **conditions: Any) -> list[FlowRun]:
        assert self._id is not None
        state = filters.FlowRunFilterState(type=filters.FlowRunFilterStateType(any_=states))
        with _client() as client:
            return client.read_flow_runs(
                deployment_filter=filters.DeploymentFilter(id=filters.DeploymentFilterId(any_=[self._id])),
                flow_run_filter=filters.FlowRunFilter(state=state, **conditions),
            )
