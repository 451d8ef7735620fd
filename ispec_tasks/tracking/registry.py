"""The model registry: a version for every retraining, and the champion alias on the one in use.

Moving the alias is the one step that decides a promotion. Everything before it can be abandoned, and everything
after it can be done again, which `recover` does for a retraining that was cut off.
"""

from __future__ import annotations

import contextlib
import tempfile
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import takewhile
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion

from ispec_tasks.common import InputError, log
from ispec_tasks.decisions.gate import Champion, Decision
from ispec_tasks.model.verdict import require_not_withheld
from ispec_tasks.storage.model_folder import CARD_FILE, read_model, write_model
from ispec_tasks.tracking.addresses import registry_uri, store_uri
from ispec_tasks.tracking.locking import changing
from ispec_tasks.tracking.mirror import mirror_champion, mirror_in_known_folder, remember_folder
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model, log_model
from ispec_tasks.tracking.runs import REGISTERED_BY_HAND, find_training_run, settle_run
from ispec_tasks.tracking.store import connect, experiment_id
from ispec_tasks.tracking.versions import (
    ALIAS,
    DECIDED,
    GateTag,
    champion_version,
    find_version,
    former_champions,
    latest_first,
    model_tags,
    standing_champion,
)


def champion_number(name: str) -> str | None:
    with connect() as client:
        version = standing_champion(client, name)
    return None if version is None else str(version.version)


def find_champion(name: str) -> Champion | None:
    """Raises InputError if there is one and it cannot be opened."""
    with connect() as client:
        version = standing_champion(client, name)
        if version is None:
            return None
        earlier = [find_version(client, name, number) for number in version.tags.get("milestones", "").split()]
    milestones = []
    for milestone in filter(None, earlier):
        with contextlib.suppress(InputError):  # the champion itself still sets a bar
            milestones.append(_as_champion(milestone))
    return replace(_as_champion(version), milestones=tuple(milestones))


def _as_champion(version: ModelVersion) -> Champion:
    return Champion(
        fetch_model(f"models:/{version.name}/{version.version}"),
        str(version.version),
        version.tags.get("holdout_rule"),
        float(version.tags["performance"]) if "performance" in version.tags else None,
        is_milestone=version.tags.get("is_milestone") != "false",
    )


def is_unchanged(name: str, fingerprint: str) -> bool:
    """Whether the last retraining that reached a decision had the same data, study and code, and it still stands."""
    with connect() as client:
        last = next((own for own in latest_first(client, name) if own.tags.get("gate") in DECIDED), None)
        if last is None or last.tags.get("fingerprint") != fingerprint:
            return False
        never_had_one = last.tags["gate"] == GateTag.HELD_BACK and not last.tags.get("judged_against")
        return never_had_one or champion_version(client, name) is not None


def enter_version(name: str, model_uri: str, run_id: str, decision: Decision, tags: dict[str, str]) -> str:
    """The alias moves only once the version has been read back whole. `confirm_version` must follow."""
    tags = {**tags, "performance": repr(decision.performance)}
    tags["gate"] = GateTag.PASSED if decision.promote else GateTag.FAILED
    if decision.promote:  # whoever promotes a model by hand starts the record afresh
        tags |= {"milestones": " ".join(decision.milestones), "is_milestone": str(decision.is_milestone).lower()}
    with changing(name), connect() as client:
        number = _create_version(client, name, model_uri, run_id, tags, "\n".join(decision.reasons))
        if decision.promote:
            fetch_model(f"models:/{name}/{number}")
            _crown(client, name, number, in_place_of=tags.get("judged_against"))
    return number


def confirm_version(name: str, number: str) -> None:
    with connect() as client:
        _settle(client, client.get_model_version(name, number), was_cut_off=False)


def _settle(client: MlflowClient, version: ModelVersion, *, was_cut_off: bool) -> GateTag:
    champion = champion_version(client, version.name)
    has_served = "champion_since" in version.tags or (champion is not None and champion.version == version.version)
    outcome = GateTag.ABANDONED if was_cut_off else GateTag.HELD_BACK
    if has_served and version.tags["gate"] == GateTag.PASSED:
        outcome = GateTag.PROMOTED
        if "champion_since" not in version.tags:
            _note_reign(client, version.name, str(version.version))
    settle_run(client, str(version.run_id), outcome)
    client.set_model_version_tag(version.name, str(version.version), "gate", outcome.value)  # last: it ends the matter
    return outcome


@dataclass(frozen=True)
class Recovery:
    promoted: str | None = None  # a version whose retraining was cut off just after the alias moved
    restored: str | None = None  # a former champion that took the place of a deleted one


def recover(name: str, folder: Path, study: str | None = None) -> Recovery:
    """Make the folder, the runs and the registry agree, whatever happened since the last retraining."""
    with changing(name), connect() as client:
        if study is not None and "study" not in model_tags(client, name):
            client.set_registered_model_tag(name, "study", study)
        remember_folder(client, name, folder)
        restored = _restore_alias(client, name)
        champion, promoted = champion_version(client, name), None
        if champion is not None:
            with contextlib.suppress(InputError):  # its files are gone, which the gate will say
                mirror_champion(client, champion, folder, force=champion.tags.get("gate") == GateTag.PASSED)
        for version in takewhile(lambda own: own.tags.get("gate") not in DECIDED, latest_first(client, name)):
            is_unfinished = version.tags.get("gate") in (GateTag.PASSED, GateTag.FAILED)
            if is_unfinished and _settle(client, version, was_cut_off=True) is GateTag.PROMOTED:
                promoted = str(version.version)
    return Recovery(promoted, restored)


def _restore_alias(client: MlflowClient, name: str) -> str | None:
    if champion_version(client, name) is not None or (former := standing_champion(client, name)) is None:
        return None
    log.warning("Warning: the champion of '%s' was deleted. Version %s takes its place.", name, former.version)
    client.set_registered_model_alias(name, ALIAS, str(former.version))
    _note_reign(client, name, str(former.version))
    return str(former.version)


def register_folder(folder: Path, name: str) -> str:
    """For a model that the gate has not judged. Returns the new version, which points at the run that trained it."""
    model = read_model(folder)
    require_not_withheld(model.verdict)
    with changing(name), connect() as client, tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch) / "model"
        write_model(model, copy, allow_memorising=True)  # whoever saved the original has allowed it
        tags = {"assurance": model.assurance.level, "simulated": str(model.simulated).lower()}
        if trained := find_training_run(client, model.card.study, model.card.provenance):
            run_id = trained.run_id
        else:
            run_id = client.create_run(experiment_id(client, name), tags=tags, run_name=REGISTERED_BY_HAND).info.run_id
            client.log_artifact(run_id, str(copy / CARD_FILE))
        model_uri = log_model(model, copy, run_id)
        if not trained:
            client.set_terminated(run_id)
        return _create_version(client, name, model_uri, run_id, tags, "Registered by hand, without the gate.")


def _create_version(
    client: MlflowClient, name: str, model_uri: str, run_id: str, tags: dict[str, str], description: str
) -> str:
    model_id = model_uri.removeprefix("models:/")
    # A registry that is kept apart cannot look the model up, so it is told where the files are.
    source = model_uri if registry_uri() == store_uri() else client.get_logged_model(model_id).artifact_location
    tags = {key: str(value) for key, value in tags.items()}
    return str(
        client.create_model_version(name, source, run_id, tags, None, description[:5000], model_id=model_id).version
    )


def promote(name: str, version: str) -> None:
    require_not_withheld(fetch_model(f"models:/{name}/{version}").verdict)
    with changing(name), connect() as client:
        _crown(client, name, version)
        mirror_in_known_folder(client, client.get_model_version(name, version))


def _crown(client: MlflowClient, name: str, number: str, in_place_of: str | None = None) -> None:
    with changing(name) as claim:
        current = champion_version(client, name)
        reigning = "" if current is None else str(current.version)
        if in_place_of not in (None, reigning):  # MLflow's own pages take no lock
            raise InputError(f"The champion of '{name}' was changed while version {number} was registered. It stays.")
        if reigning not in ("", number):
            client.set_model_version_tag(name, number, "replaced", reigning)
        claim.require_held(client)
        client.set_registered_model_alias(name, ALIAS, number)
        _note_reign(client, name, number)


def _note_reign(client: MlflowClient, name: str, number: str) -> None:
    client.set_model_version_tag(name, number, "champion_since", datetime.now(UTC).isoformat())
    if "rolled_back" in client.get_model_version(name, number).tags:
        client.delete_model_version_tag(name, number, "rolled_back")


def roll_back(name: str) -> tuple[str | None, str]:
    """Give the alias back to the version that the champion replaced.

    Returns both versions, the champion first. That is None if it had been deleted.
    """
    with connect() as client:
        if standing_champion(client, name) is None:
            raise InputError(
                f"The registry has no champion of '{name}'. Check the name, and ISPEC_HOME or MLFLOW_TRACKING_URI."
            )
    with changing(name), connect() as client:
        current = champion_version(client, name)
        previous = _predecessor(client, name, current)
        require_not_withheld(fetch_model(f"models:/{name}/{previous.version}").verdict)
        client.set_registered_model_alias(name, ALIAS, str(previous.version))
        if current is not None:
            client.set_model_version_tag(name, str(current.version), "rolled_back", "true")
        _note_reign(client, name, str(previous.version))
        mirror_in_known_folder(client, previous)
    return None if current is None else str(current.version), str(previous.version)


def _predecessor(client: MlflowClient, name: str, current: ModelVersion | None) -> ModelVersion:
    if current is None:
        return former_champions(client, name)[0]
    if (replaced := current.tags.get("replaced")) is None:
        raise InputError(
            f"Version {current.version} is the first champion of '{name}', so there is none to go back to."
        )
    earlier = (own for own in former_champions(client, name) if own.version != current.version)
    if previous := find_version(client, name, replaced) or next(earlier, None):
        return previous
    raise InputError(
        f"Version {replaced} of '{name}', the champion before this one, was deleted, and no earlier one is left. "
        "Use 'ispec promote' or 'ispec register --champion' to choose another."
    )
