"""Is a study's retraining in good health? `ispec status` prints the answer."""

from collections.abc import Iterator
from datetime import datetime, timedelta

from pydantic import BaseModel

from ispec_flows.operations.journal import Entry, Journal, Outcome, Record, Schedule, is_held
from ispec_flows.operations.timetable import TIME_FORMAT, now
from ispec_tasks.common import InputError, TrackingUnavailable
from ispec_tasks.study import Study, model_name
from ispec_tasks.tracking.registry import Registry, open_registry

_RUNS_SHOWN = 10
_TO_START = timedelta(minutes=2)  # what a live schedule may take to begin a run
_PATIENCE = 5.0  # seconds; monitoring has its own time limit


class ChampionFacts(BaseModel):
    version: str
    trained: datetime
    age_hours: float
    assurance: str | None = None
    verdict: str | None = None


class Health(BaseModel):
    """What `ispec status --json` prints."""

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
    """Ask the journal, the registry and the schedule. It changes nothing."""
    journal = Journal(study)
    health = Health(study=study.name, model=model_name(study))
    is_retraining = is_held(journal.run_lock)
    record = journal.read()
    for entry in record.entries:
        if entry.outcome is Outcome.RUNNING and not is_retraining:
            entry.cut_off()
    try:
        registry = open_registry(study, _PATIENCE)
        health.model = registry.name
        if not is_retraining:
            record.entries += _known_only_to(registry, record)
        _examine_champion(health, registry)
    except TrackingUnavailable as error:
        health.is_store_reachable = False
        health.problems.append(str(error))
    health.runs = record.entries[-_RUNS_SHOWN:]
    health.problems += _problems_of_runs(record.runs, study, max_age_hours)
    if record.schedule is not None:
        health.is_schedule_running = is_held(journal.schedule_lock)
        _examine_schedule(health, record.schedule, record.last_run)
    return health


def _known_only_to(registry: Registry, record: Record) -> list[Entry]:
    """Retrainings on another machine, or from before there was a journal."""
    entries = []
    for version in reversed(registry.versions(_RUNS_SHOWN)):
        is_later = all(entry.started < version.created for entry in record.entries)
        is_recorded = any(entry.version == version.number for entry in record.entries)
        if version.is_decided and is_later and not is_recorded:
            entry = Entry(
                started=version.created,
                outcome=Outcome(str(version.gate)),
                reason=f"Version {version.number}, according to the registry.",
                version=version.number,
            )
            entries.append(entry)
    return entries


def _examine_champion(health: Health, registry: Registry) -> None:
    champion, judged = registry.champion(), registry.last_decided()
    # Promoting that version, or a later one, by hand says that the change was meant.
    is_overruled = judged and champion and int(champion.number) >= int(judged.number)
    if judged and "fault" in judged.tags and not is_overruled:
        health.problems.append(f"The last retraining found a fault in the data. {judged.tags['fault']}")
    if champion is None:
        remedy = "'ispec retrain' makes one, or restores the one before."
        health.problems.append(f"'{registry.name}' has no champion. {remedy}")
        return
    hours = (now() - champion.created) / timedelta(hours=1)
    health.champion = ChampionFacts(version=champion.number, trained=champion.created, age_hours=hours)
    try:
        model = champion.fetch()
    except InputError as error:
        health.problems.append(f"The champion cannot be opened. {error}")
        return
    health.champion.assurance = model.record.assurance.level
    if model.record.verdict is not None:
        health.champion.verdict = str(model.record.verdict)
        if model.record.verdict.is_withheld:  # MLflow's own pages can move the alias to any version
            health.problems.append(f"The champion gives no risks. {model.record.verdict.reason} Use 'ispec rollback'.")


def _problems_of_runs(runs: list[Entry], study: Study, max_age_hours: float | None) -> Iterator[str]:
    ended = [entry for entry in runs if entry.outcome is not Outcome.RUNNING]
    if ended and ended[-1].outcome is Outcome.FAILED:
        yield "The last retraining failed."
    if ended and ended[-1].outcome is Outcome.INTERRUPTED:
        yield "The last retraining was interrupted."
    if ended and ended[-1].undelivered:
        yield f"The last notice could not be sent: {ended[-1].undelivered}."
    if runs and runs[-1].outcome is Outcome.RUNNING:
        running = now() - runs[-1].started
        if running > timedelta(hours=study.retraining.max_hours):
            yield f"A retraining has been running for {describe_age(running)}, which is over 'retraining.max_hours'."
    if max_age_hours is not None:
        since = now() - timedelta(hours=max_age_hours)
        if not any(entry.outcome.is_finished and entry.started >= since for entry in runs):
            yield f"Retraining is overdue: none has finished in the last {max_age_hours:g} hours."


def _examine_schedule(health: Health, schedule: Schedule, last: Entry | None) -> None:
    health.schedule = str(schedule.timetable)
    since, until = schedule.served_until, now()
    if last is not None and last.outcome.is_finished:  # one by hand makes up for missed times too
        since = max(since, last.started)
    remedy = "Start 'ispec schedule' again, or end it for good with 'ispec unschedule'."
    if health.is_schedule_running:
        health.next_run = schedule.timetable.after(now(), 1)[0]
        if last is not None and last.outcome is Outcome.RUNNING:
            return
        until -= _TO_START
        remedy = "It is paused in Prefect, or cannot reach it."
    health.overdue = schedule.timetable.after(since, until=until)
    if health.overdue:
        missed = f"{len(health.overdue):,} missed since {health.overdue[0]:{TIME_FORMAT}}"
        health.problems.append(f"Retraining is overdue: {missed}. {remedy}")
    elif not health.is_schedule_running and not schedule.was_stopped:
        health.problems.append(f"The schedule has died. {remedy}")


def describe_age(age: timedelta) -> str:
    minutes = max(age / timedelta(minutes=1), 0)
    if minutes < 120:
        return f"{minutes:.0f} min"
    return f"{minutes / 60:.0f} hours" if age.days < 2 else f"{age.days} days"
