"""status and prune: how a study's retraining is doing, and freeing what it no longer needs."""

import textwrap
from datetime import timedelta
from pathlib import Path

from ispec_flows.operations.health import Health, describe_age, examine
from ispec_flows.operations.timetable import TIME_FORMAT
from ispec_tasks import tracking
from ispec_tasks.study import load_study

_NEEDS_ATTENTION, _STORE_UNREACHABLE = 6, 4  # exit codes


def status(source: Path, overrides: list[str], max_age_hours: float | None, *, as_json: bool) -> int:
    """Returns the exit code."""
    health = examine(load_study(source, overrides), max_age_hours)
    if as_json:
        print(health.model_dump_json(indent=2))
    else:
        _print_health(health)
    if not health.is_store_reachable:
        return _STORE_UNREACHABLE
    return _NEEDS_ATTENTION if health.problems else 0


def _print_health(health: Health) -> None:
    print(f"'{health.study}' {'needs attention.' if health.problems else 'is in good health.'}")
    for problem in health.problems:
        print(f"  {problem}")
    if (champion := health.champion) is not None:
        age = describe_age(timedelta(hours=champion.age_hours))
        trained = f"{champion.trained:{TIME_FORMAT}}"
        print(f"\nChampion:  version {champion.version} of '{health.model}', {age} old ({trained})")
        print(f"Assurance: {champion.assurance or 'unknown'}")
        if champion.verdict:
            print(textwrap.fill(champion.verdict, 120, initial_indent="Verdict:   ", subsequent_indent=" " * 11))
    else:
        print(f"\nChampion:  {'none' if health.is_store_reachable else 'unknown'}")
    state = "running" if health.is_schedule_running else "not running"
    if health.schedule:
        print(f"Schedule:  {health.schedule}, {state}")
    else:
        print("Schedule:  none in this ISPEC_HOME")
    if health.next_run is not None:
        print(f"Next run:  {health.next_run:{TIME_FORMAT}}")
    print("\nLast runs, the latest first:" if health.runs else "\nIt has never been retrained.")
    for entry in reversed(health.runs):
        opening = f"  {entry.started:{TIME_FORMAT}}  {entry.outcome:<11}  "
        reason = textwrap.shorten(entry.reason, 400, placeholder=" …")
        lines = textwrap.wrap(reason, 120, initial_indent=opening, subsequent_indent=" " * len(opening))
        print("\n".join(lines) or opening.rstrip())


def prune(source: Path, overrides: list[str], days: float, champions: int, *, apply: bool) -> None:
    study = load_study(source, overrides)
    registry = tracking.open_registry(study)
    pruned = tracking.prune(registry, study.name, days=days, champions=champions, apply=apply)
    verb = "Removed" if apply else "This would remove"
    counts = f"{len(pruned.versions):,} versions of '{registry.name}' and {len(pruned.runs):,} runs"
    print(f"{verb} {counts}, older than {days:g} days. {len(pruned.kept_versions):,} versions stay.")
    if pruned.versions:
        print(textwrap.fill(f"Versions: {', '.join(pruned.versions)}", 120))
    for description in pruned.descriptions:
        print(f"  {description}")
    if not (pruned.runs or pruned.versions):
        return
    if apply:
        print("Their files are gone. 'mlflow gc' frees their records.")
    else:
        print("Add --yes to remove them for good.")
