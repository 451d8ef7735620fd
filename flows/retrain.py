"""The flow that a schedule runs: retrain if anything changed, and promote the model only if it passes the gate."""

from __future__ import annotations

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout
from prefect import flow
from prefect.client.schemas.objects import State
from prefect.states import Completed

from ispec_flows.parallel import task_map
from ispec_flows.provenance import Provenance, take_provenance
from ispec_flows.run import Finished, tracking
from ispec_flows.stages import Stages, call
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.home import home
from ispec_tasks.common.progress import log
from ispec_tasks.estimation.recipe import recipe_from_study
from ispec_tasks.evaluation.changes import changes_since
from ispec_tasks.evaluation.holdout import split_holdout
from ispec_tasks.evaluation.task import judge
from ispec_tasks.study.loading import load_study
from ispec_tasks.study.schema import Study
from ispec_tasks.tracking.registry import find_champion, is_unchanged, model_name
from ispec_tasks.tracking.task import register

__all__ = ["retrain"]


@flow(name="ispec-retrain", persist_result=False)
def retrain(study: str, out: str, overrides: list[str] | None = None, force: bool = False) -> State[Finished | None]:
    """Ends in the state Promoted, HeldBack or Skipped. `force` retrains even if nothing has changed."""
    settings = load_study(Path(study), overrides or ())
    name = model_name(settings)
    home().mkdir(parents=True, exist_ok=True)
    lock = FileLock(home() / f"retraining-{name}.lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        return _skipped(f"An earlier retraining of '{name}' is still running.")
    try:
        if settings.retraining.dvc_pull:
            _dvc_pull(Path(settings.data.folder))
        provenance = take_provenance(settings)
        if not force and is_unchanged(name, provenance.fingerprint):
            return _skipped("The data, the study and the code are unchanged since the last retraining.")
        return _train_and_judge(settings, provenance, name, Path(out))
    finally:
        lock.release()


def _skipped(reason: str) -> State[Finished | None]:
    log.info("Skipped. %s", reason)
    return Completed(name="Skipped", message=reason)


def _train_and_judge(study: Study, provenance: Provenance, name: str, out: Path) -> State[Finished | None]:
    champion = find_champion(name)
    with task_map(study.compute) as parallel, tracking(study, provenance) as tracker:
        stages = Stages(study, provenance, parallel)
        prepared = stages.prepare()
        holdout = split_holdout(prepared, study.retraining.gate, name)
        steps = (*prepared.audit.steps, ("outside the gate's holdout", holdout.training.n_rows))
        prepared = replace(prepared, audit=replace(prepared.audit, steps=steps))
        results = stages.train(prepared, holdout.training, recipe_from_study(study, holdout.training))
        if results.model is not None:
            log.info("Judging the model on %s held-out stays", f"{holdout.held_out.n_rows:,}")
            challenger = results.fitted(results.saved_name)
            decision = call(judge, challenger, champion, holdout, study.retraining.gate)
            changes = changes_since(champion.model, challenger, holdout.training) if champion else []
            results = replace(results, decision=decision, changes=changes)
        finished = tracker.finish(results, out)
        assert finished.model_uri is not None and results.decision is not None
        tags = {**provenance.tags(), "fingerprint": provenance.fingerprint, "holdout_rule": holdout.rule}
        tags["assurance"] = results.fitted(results.saved_name).assurance.level
        version = call(register, name, finished.model_uri, finished.run.run_id, results.decision, tags)

    for reason in results.decision.reasons:
        log.info("  %s", reason)
    message = f"Version {version} of '{name}' {'is the champion' if results.decision.promote else 'was held back'}."
    log.info(message)
    return Completed(
        name="Promoted" if results.decision.promote else "HeldBack",
        message=message,
        data=replace(finished, version=version),
    )


def _dvc_pull(folder: Path) -> None:
    """Fetch what the repository's .dvc files pin. Outputs of pipeline stages are not ours to touch."""
    root = next((place for place in (folder, *folder.parents) if (place / ".dvc").is_dir()), None)
    if root is None:
        raise InputError(
            f"'retraining.dvc_pull' is on, but '{folder}' is not inside a DVC repository. Run 'dvc init' there."
        )
    above = [place.with_name(f"{place.name}.dvc") for place in (folder, *folder.parents) if root in place.parents]
    pointers = [
        path for path in [*above, *sorted(folder.glob("*.dvc")), *sorted(folder.glob("*/*.dvc"))] if path.is_file()
    ]
    log.info("Pulling the data with DVC")
    command = [sys.executable, "-m", "dvc", "pull", "--quiet", *map(str, pointers)]
    if subprocess.run(command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode:
        raise InputError(f"'dvc pull' failed in '{root}'. Run it there by hand to see why.")
