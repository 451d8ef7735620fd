"""Is a study's retraining in good health? `ispec status` prints the answer, and monitoring reads its exit code."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import islice

from pydantic import BaseModel

from ispec_flows.operations.journal import Entry, Journal, Outcome, Record
from ispec_flows.operations.timetable import now
from ispec_tasks.common import InputError, TrackingUnavailable
from ispec_tasks.study import Study, model_name
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model
from ispec_tasks.tracking.store import connect
from ispec_tasks.tracking.versions import DECIDED, GateTag, champion_version, latest_first, registered_name

FAULT_TAG = "fault"  # of a version whose retraining found the data faulty
_RUNS_SHOWN = 10  # over a week of nights
_TO_START = timedelta(minutes=2)  # what a live schedule may take to begin a run
_PATIENCE = 5.0  # seconds; monitoring has its own time limit


class ChampionFacts(BaseModel):
    version: str
    trained: datetime
    age_hours: float
    assurance: str | None = None
    verdict: str | None = None


class Health(BaseModel):
    study: str
    model: str
    champion: ChampionFacts | None = None
    runs: list[Entry] = []  # the latest last
    schedule: str | None = None
    is_schedule_running: bool = False
    next_run: datetime | None = None
    overdue: list[datetime] = []  # missed, and not yet made up
    problems: list[str] = []
    is_store_reachable: bool = True


def examine(study: Study, max_age_hours: float | None = None) -> Health:
    journal, health = Journal(study), Health(study=study.name, model=model_name(study))
    is_retraining, record = journal.is_retraining, journal.read()
    if not is_retraining:
        cut_off = {entry.started: entry for entry in journal.cut_off()}
        record.entries = [cut_off.get(entry.started, entry) for entry in record.entries]
    try:
        _ask_registry(study, health, record)
    except TrackingUnavailable as error:
        health.is_store_reachable = False
        health.problems.append(str(error))
    health.runs = record.entries[-_RUNS_SHOWN:]
    health.problems += _problems_of_runs(record, study, max_age_hours)
    if (schedule := record.schedule) is not None:
        health.schedule, health.is_schedule_running = str(schedule.timetable), journal.is_scheduled
        health.next_run = schedule.timetable.after(now(), 1)[0] if health.is_schedule_running else None
        if not (health.is_schedule_running and is_retraining):
            last = record.last_run
            is_made_up = last is not None and last.outcome in (Outcome.PROMOTED, Outcome.HELD_BACK, Outcome.SKIPPED)
            since = max(schedule.served_until, last.started) if last and is_made_up else schedule.served_until
            health.overdue = schedule.timetable.after(since, until=now() - _TO_START * health.is_schedule_running)
        health.problems += _problems_of_schedule(health, was_stopped=schedule.was_stopped)
    return health


def _ask_registry(study: Study, health: Health, record: Record) -> None:
    with connect(_PATIENCE) as client:
        name = health.model = registered_name(study)
        champion, latest = champion_version(client, name), list(islice(latest_first(client, name), _RUNS_SHOWN))
    # Retraining may run on another machine, or may have run before there was a journal.
    known = max((entry.started for entry in record.entries), default=datetime.min.replace(tzinfo=UTC))
    recorded = {entry.version for entry in record.entries}
    is_running = record.last_run is not None and record.last_run.outcome is Outcome.RUNNING
    for version in reversed(latest):
        made, gate = _time_of(version.creation_timestamp), version.tags.get("gate")
        is_news = made > known and str(version.version) not in recorded and not is_running
        if is_news and gate in (GateTag.PROMOTED, GateTag.HELD_BACK):
            reason = f"Version {version.version}, according to the registry."
            record.entries.append(
                Entry(started=made, outcome=Outcome(gate), reason=reason, version=str(version.version))
            )
    judged = next((version for version in latest if version.tags.get("gate") in DECIDED), None)
    # Promoting that version, or a later one, by hand says that the change was meant.
    is_overruled = judged is not None and champion is not None and int(champion.version) >= int(judged.version)
    if judged is not None and FAULT_TAG in judged.tags and not is_overruled:
        health.problems.append(f"The last retraining found a fault in the data. {judged.tags[FAULT_TAG]}")
    if champion is None:
        health.problems.append(f"'{name}' has no champion. 'ispec retrain' makes one, or restores the one before.")
        return
    trained = _time_of(champion.creation_timestamp)
    age = (now() - trained) / timedelta(hours=1)
    facts = health.champion = ChampionFacts(version=str(champion.version), trained=trained, age_hours=age)
    try:
        model = fetch_model(f"models:/{name}/{champion.version}")
    except InputError as error:
        health.problems.append(f"The champion cannot be opened. {error}")
        return
    facts.assurance, facts.verdict = model.assurance.level, str(model.verdict) if model.verdict else None
    if model.verdict is not None and model.verdict.is_withheld:  # MLflow's own pages can move the alias to any version
        health.problems.append(f"The champion gives no risks. {model.verdict.reason} Use 'ispec rollback'.")


def _time_of(milliseconds: int) -> datetime:
    return datetime.fromtimestamp(milliseconds / 1000, UTC)


def _problems_of_runs(record: Record, study: Study, max_age_hours: float | None) -> Iterator[str]:
    runs = record.runs
    ended = [entry for entry in runs if entry.outcome is not Outcome.RUNNING]
    if ended and ended[-1].outcome.is_failure:
        yield f"The last retraining {'failed' if ended[-1].outcome is Outcome.FAILED else 'was interrupted'}."
    if undelivered := ended and ended[-1].undelivered:
        yield f"The last notice could not be sent: {undelivered}."
    if runs and runs[-1].outcome is Outcome.RUNNING:
        running = now() - runs[-1].started
        if running > timedelta(hours=study.retraining.max_hours):
            yield f"A retraining has been running for {describe_age(running)}, which is over 'retraining.max_hours'."
    finished = [entry.started for entry in ended if not entry.outcome.is_failure]
    if max_age_hours is not None and (not finished or now() - finished[-1] > timedelta(hours=max_age_hours)):
        yield f"Retraining is overdue: none has finished in the last {max_age_hours:g} hours."


def _problems_of_schedule(health: Health, *, was_stopped: bool) -> Iterator[str]:
    restart = "Start 'ispec schedule' again, or end it for good with 'ispec unschedule'."
    if health.overdue:
        cause = "It is paused in Prefect, or cannot reach it." if health.is_schedule_running else restart
        first = f"{health.overdue[0]:%Y-%m-%d %H:%M %Z}"
        yield f"Retraining is overdue: {len(health.overdue):,} missed since {first}. {cause}"
    elif not health.is_schedule_running and not was_stopped:
        yield f"The schedule has died. {restart}"


def describe_age(age: timedelta) -> str:
    minutes = max(age / timedelta(minutes=1), 0)
    if minutes < 120:
        return f"{minutes:.0f} min"
    return f"{minutes / 60:.0f} hours" if age < timedelta(days=2) else f"{age.days} days"
