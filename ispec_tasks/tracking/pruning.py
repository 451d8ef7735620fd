"""Free a study's old runs and versions. Whatever the gate or a rollback may need is kept."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import islice

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.entities.model_registry import ModelVersion
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from ispec_tasks.common import amount
from ispec_tasks.tracking.addresses import store_uri
from ispec_tasks.tracking.locking import changing
from ispec_tasks.tracking.runs import PARENT_TAG, PROCESS_TAG, REGISTERED_BY_HAND
from ispec_tasks.tracking.store import connect, every_page, experiments_of, unless_absent
from ispec_tasks.tracking.versions import DECIDED, former_champions, latest_first, standing_champion

_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Pruning:
    versions: Sequence[str]
    runs: Sequence[str]
    kept_versions: Sequence[str]
    descriptions: Sequence[str] = ()  # of those runs that are no child of another


def prune(study: str, name: str, *, days: float, champions: int, apply: bool) -> Pruning:
    """What is older than `days`, other than the champion, its milestones and that many former champions."""
    cutoff = 1000 * (time.time() - days * _SECONDS_A_DAY)
    with changing(name) if apply else contextlib.nullcontext(), connect() as client:
        versions = list(latest_first(client, name))
        needed = _needed(client, name, versions, champions)
        old = [own for own in versions if own.creation_timestamp < cutoff and str(own.version) not in needed]
        old = [own for own in old if not own.tags.keys().isdisjoint(("gate", "assurance"))]  # others are not ours
        going = {str(own.version) for own in old}
        of_any_model = every_page(client.search_model_versions)  # a run may be registered under another name too
        in_use = {own.run_id for own in of_any_model if own.name != name or str(own.version) not in going}
        experiments = experiments_of(client, study)
        runs = [
            run
            for run in _ours(list(every_page(partial(client.search_runs, experiments))) if experiments else [])
            if run.info.start_time < cutoff
            and run.info.status != "RUNNING"
            and in_use.isdisjoint([run.info.run_id, run.data.tags.get(PARENT_TAG, run.info.run_id)])
        ]
        if apply:
            for version in old:
                client.delete_model_version(name, str(version.version))
            _delete_runs(client, runs)
    kept = [str(own.version) for own in versions if str(own.version) not in going]
    return Pruning([str(own.version) for own in old], [run.info.run_id for run in runs], kept, _describe(runs))


def _ours(runs: Sequence[Run]) -> list[Run]:
    """An experiment is shared by all who use its name. A run that the user opened is theirs, whatever it holds."""
    started = {run.info.run_id for run in runs if PROCESS_TAG in run.data.tags}

    def is_ours(run: Run) -> bool:
        tags = run.data.tags
        is_an_early_child = "study_hash" in tags and tags.get(PARENT_TAG) in started  # the first release's had no tag
        is_registered = run.info.run_name == REGISTERED_BY_HAND and "assurance" in tags
        return run.info.run_id in started or is_an_early_child or is_registered

    return list(filter(is_ours, runs))


def _describe(runs: Sequence[Run]) -> list[str]:
    ids, n_children = {run.info.run_id for run in runs}, Counter(run.data.tags.get(PARENT_TAG) for run in runs)
    return [
        f"{datetime.fromtimestamp(run.info.start_time / 1000, UTC):%Y-%m-%d}  {run.info.run_id}  {run.info.run_name}, "
        f"with {amount(n_children[run.info.run_id], 'child run')}"
        for run in runs
        if run.data.tags.get(PARENT_TAG) not in ids
    ]


def _needed(client: MlflowClient, name: str, versions: Sequence[ModelVersion], n_former: int) -> set[str]:
    if not versions:
        return set()
    decided = (own for own in versions if own.tags.get("gate") in DECIDED)
    champion = standing_champion(client, name)
    reigns = [*([champion] if champion else []), *former_champions(client, name)[: n_former + 1]]
    # The last decision says whether anything has changed since.
    needed = {str(own.version) for own in (*reigns, *islice(decided, 1))}
    needed |= {number for own in reigns for number in own.tags.get("milestones", "").split()}
    return needed | {str(number) for number in client.get_registered_model(name).aliases.values()}


def _delete_runs(client: MlflowClient, runs: Sequence[Run]) -> None:
    """The files go first, so that a pruning that is cut off leaves none that no run points to."""
    for run in runs:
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
