"""The model registry: a version for every retraining, and the champion alias on the one in use."""

from __future__ import annotations

import contextlib
import re
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import mlflow
from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from ispec_tasks.common.errors import InputError
from ispec_tasks.estimation.model_folder import CARD_FILE, read_model, write_model
from ispec_tasks.evaluation.gate import Champion, Decision
from ispec_tasks.study.schema import Study
from ispec_tasks.tracking.logged_model import fetch_model, log_model
from ispec_tasks.tracking.store import connect, experiment_id, is_absent

__all__ = ["find_champion", "is_unchanged", "model_name", "promote", "register", "register_folder", "roll_back"]

_ALIAS = "champion"


def model_name(study: Study) -> str:
    return study.retraining.model or re.sub(r"[^\w-]+", "_", study.name, flags=re.ASCII)


def _champion_version(client: MlflowClient, name: str) -> ModelVersion | None:
    try:
        return client.get_model_version_by_alias(name, _ALIAS)
    except MlflowException as error:
        if is_absent(error):
            return None
        raise


def _versions(client: MlflowClient, name: str) -> Sequence[ModelVersion]:
    """The latest first."""
    if not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"'{name}' is not a model's name. Give the study file, or the name that it registers.")
    return client.search_model_versions(f"name = '{name}'", max_results=1000, order_by=["version_number DESC"])


def find_champion(name: str) -> Champion | None:
    with connect() as client:
        version = _champion_version(client, name)
    if version is None:
        return None
    wanted = version.tags.get("milestones", "").split()
    with connect() as client:
        earlier = [own for own in reversed(_versions(client, name)) if str(own.version) in wanted] if wanted else []
    return replace(_as_champion(version), milestones=tuple(map(_as_champion, earlier)))


def _as_champion(version: ModelVersion) -> Champion:
    return Champion(
        fetch_model(f"models:/{version.name}/{version.version}"),
        str(version.version),
        version.tags.get("holdout_rule"),
        float(version.tags["performance"]) if "performance" in version.tags else None,
        is_milestone=version.tags.get("is_milestone") != "false",
    )


def is_unchanged(name: str, fingerprint: str) -> bool:
    """Whether the last retraining that reached a decision had the same data, study and code."""
    with connect() as client:
        decided = [version for version in _versions(client, name) if "gate" in version.tags]
    return bool(decided) and decided[0].tags.get("fingerprint") == fingerprint


def register(name: str, model_uri: str, run_id: str, decision: Decision, tags: dict[str, str]) -> str:
    """Returns the new version. The alias moves only once the version has been read back whole."""
    with connect() as client:
        tags = {**tags, "performance": repr(decision.performance)}
        if decision.promote:  # whoever promotes a model by hand starts the record afresh
            tags |= {"milestones": " ".join(decision.milestones), "is_milestone": str(decision.is_milestone).lower()}
        version = _create_version(client, name, model_uri, run_id, tags, "\n".join(decision.reasons))
    if decision.promote:
        promote(name, version)
    with connect() as client:  # last, so that a run cut short before this is not taken for a finished one
        client.set_model_version_tag(name, version, "gate", "promoted" if decision.promote else "held back")
    return version


def register_folder(folder: Path, name: str) -> str:
    """For a model that the gate has not judged. Returns the new version."""
    model = read_model(folder)
    with connect() as client, tempfile.TemporaryDirectory() as scratch:
        _versions(client, name)  # refuses a name that is none
        copy = Path(scratch) / "model"
        write_model(model, copy, allow_memorising=True)  # whoever saved the original has allowed it
        tags = {"assurance": model.assurance.level, "simulated": str(model.simulated).lower()}
        run_id = client.create_run(experiment_id(client, name), tags=tags, run_name="registered by hand").info.run_id
        client.log_artifact(run_id, str(copy / CARD_FILE))
        with mlflow.start_run(run_id):
            model_uri = log_model(model, copy)
        return _create_version(client, name, model_uri, run_id, tags, "Registered by hand, without the gate.")


def _create_version(
    client: MlflowClient, name: str, model_uri: str, run_id: str, tags: dict[str, str], description: str
) -> str:
    with contextlib.suppress(MlflowException):  # it exists; any other fault will recur on the next line
        client.create_registered_model(name)
    model_id = model_uri.removeprefix("models:/")
    return str(client.create_model_version(name, model_uri, run_id, tags, None, description, model_id=model_id).version)


def promote(name: str, version: str) -> None:
    fetch_model(f"models:/{name}/{version}")
    with connect() as client:
        current = _champion_version(client, name)
        if current is not None and str(current.version) != version:
            client.set_model_version_tag(name, version, "replaced", str(current.version))
        client.set_registered_model_alias(name, _ALIAS, version)


def roll_back(name: str) -> tuple[str, str]:
    """Give the alias back to the version that the champion replaced. Returns both versions, the champion first."""
    with connect() as client:
        current = _champion_version(client, name) if _versions(client, name) else None
        if current is None:
            raise InputError(
                f"The registry has no champion of '{name}'. Check the name, and ISPEC_HOME or MLFLOW_TRACKING_URI."
            )
        if "replaced" not in current.tags:
            raise InputError(
                f"Version {current.version} is the first champion of '{name}', so there is none to go back to."
            )
        previous = current.tags["replaced"]
        fetch_model(f"models:/{name}/{previous}")
        client.set_registered_model_alias(name, _ALIAS, previous)
        client.set_model_version_tag(name, str(current.version), "rolled_back", "true")
    return str(current.version), previous
