"""Free a study's old runs and versions. Whatever the gate or a rollback may need is kept."""

import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from ispec_tasks.common import amount
from ispec_tasks.tracking.addresses import store_uri
from ispec_tasks.tracking.registry import REGISTERED_BY_HAND, Registry
from ispec_tasks.tracking.runs import PARENT_TAG, PROCESS_TAG, VERSION_TAG, experiments_of
from ispec_tasks.tracking.store import every_page, unless_absent, using_store


@dataclass(frozen=True)
class Pruning:
    versions: Sequence[str]
    kept_versions: Sequence[str]
    runs: Sequence[str]
    descriptions: Sequence[str]  # of the runs that are no child of another


@using_store()
def prune(registry: Registry, study: str, *, days: float, champions: int, apply: bool) -> Pruning:
    """What is older than `days`, but for the champion, its milestones and that many former ones."""
    client = registry.client
    cutoff = time.time() - days * 86_400
    with registry.locked() if apply else contextlib.nullcontext():
        versions = registry.versions()
        needed = _needed_versions(registry, champions) if versions else set()
        old, kept = [], []
        for version in versions:
            is_ours = "gate" in version.tags or "assurance" in version.tags
            if is_ours and version.created.timestamp() < cutoff and version.number not in needed:
                old.append(version.number)
            else:
                kept.append(version.number)
        in_use = {
            version.run_id
            for version in every_page(client.search_model_versions)  # under any name
            if version.name != registry.name or str(version.version) in kept
        }
        judged = {f"{registry.name}/{number}" for number in kept}
        runs = [
            run
            for run in _runs_of_ispec(client, study)
            if run.info.start_time / 1000 < cutoff
            and run.info.status != "RUNNING"
            and run.info.run_id not in in_use
            and run.data.tags.get(PARENT_TAG, run.info.run_id) not in in_use
            and run.data.tags.get(VERSION_TAG) not in judged
        ]
        if apply:
            for number in old:
                client.delete_model_version(registry.name, number)
            for run in runs:
                _delete(client, run)
    return Pruning(old, kept, [run.info.run_id for run in runs], _describe(runs))


def _needed_versions(registry: Registry, n_former: int) -> set[str]:
    aliases = registry.client.get_registered_model(registry.name).aliases
    needed = {str(number) for number in aliases.values()}
    for champion in (registry.standing_champion(), *registry.former_champions()[: n_former + 1]):
        if champion is not None:
            needed |= {champion.number, *champion.milestones}
    if last := registry.last_decided():  # it says whether anything has changed since
        needed.add(last.number)
    return needed


def _runs_of_ispec(client: MlflowClient, study: str) -> list[Run]:
    """An experiment is shared by all who use its name, and a run that the user opened is theirs."""
    experiments = experiments_of(client, study)
    runs = list(every_page(client.search_runs, experiments)) if experiments else []
    marked = {run.info.run_id for run in runs if PROCESS_TAG in run.data.tags}

    def is_ours(run: Run) -> bool:
        tags = run.data.tags  # earlier releases did not mark these two kinds
        is_a_child = "study_hash" in tags and tags.get(PARENT_TAG) in marked
        is_registered = run.info.run_name == REGISTERED_BY_HAND and "assurance" in tags
        return run.info.run_id in marked or is_a_child or is_registered

    return list(filter(is_ours, runs))


def _describe(runs: Sequence[Run]) -> list[str]:
    ids = {run.info.run_id for run in runs}
    n_children = Counter(run.data.tags.get(PARENT_TAG) for run in runs)
    lines = []
    for run in runs:
        if run.data.tags.get(PARENT_TAG) not in ids:
            started = datetime.fromtimestamp(run.info.start_time / 1000, UTC)
            children = amount(n_children[run.info.run_id], "child run")
            lines.append(f"{started:%Y-%m-%d}  {run.info.run_id}  {run.info.run_name}, with {children}")
    return lines


def _delete(client: MlflowClient, run: Run) -> None:
    """The files go first, so that an interruption leaves none that no run points to."""
    outputs = client.get_run(run.info.run_id).outputs
    for output in outputs.model_outputs if outputs else ():
        with unless_absent():
            _delete_files(client.get_logged_model(output.model_id).artifact_location)
            client.delete_logged_model(output.model_id)
    _delete_files(run.info.artifact_uri)
    client.delete_run(run.info.run_id)


def _delete_files(location: str) -> None:
    with unless_absent():
        get_artifact_repository(location, tracking_uri=store_uri()).delete_artifacts()  # type: ignore[no-untyped-call]
