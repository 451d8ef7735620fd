"""Questions to the registry: which versions there are, what became of each, and which name is a study's."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from enum import StrEnum
from functools import partial

from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from ispec_tasks.common import InputError
from ispec_tasks.study import Study, is_model_name, model_name, released_slug, slug, with_digest
from ispec_tasks.tracking.store import connect, every_page, unless_absent

ALIAS = "champion"
_PAGE = 20  # most questions end at the latest few, however long the history


class GateTag(StrEnum):
    """The tag `gate` of a version. It has one of the first two until its folder and run agree with it."""

    PASSED = "passed"
    FAILED = "failed"
    PROMOTED = "promoted"
    HELD_BACK = "held back"
    ABANDONED = "abandoned"  # its retraining was cut off before anything was decided


DECIDED = (GateTag.PROMOTED, GateTag.HELD_BACK)


def require_name(name: str) -> None:
    if not is_model_name(name):
        raise InputError(f"'{name}' is not a model's name. Give the study file, or the name that it registers.")


def latest_first(client: MlflowClient, name: str) -> Iterator[ModelVersion]:
    require_name(name)
    return every_page(partial(client.search_model_versions, f"name = '{name}'", _PAGE, ["version_number DESC"]))


@contextlib.contextmanager
def _unless_unregistered(client: MlflowClient, name: str) -> Iterator[None]:
    """A server with logins denies access to a model that does not exist, since nobody has a right to it yet."""
    try:
        with unless_absent():
            yield
    except MlflowException as error:
        if error.error_code != "PERMISSION_DENIED" or client.search_registered_models(f"name = '{name}'"):
            raise


def champion_version(client: MlflowClient, name: str) -> ModelVersion | None:
    with _unless_unregistered(client, name):
        return client.get_model_version_by_alias(name, ALIAS)
    return None


def find_version(client: MlflowClient, name: str, number: str) -> ModelVersion | None:
    with _unless_unregistered(client, name):
        return client.get_model_version(name, number)
    return None


def model_tags(client: MlflowClient, name: str) -> dict[str, str]:
    with _unless_unregistered(client, name):
        return dict(client.get_registered_model(name).tags)
    return {}


def former_champions(client: MlflowClient, name: str) -> list[ModelVersion]:
    """Those that were not withdrawn, the most recent first."""
    served = [
        version
        for version in latest_first(client, name)
        if version.tags.get("gate") == GateTag.PROMOTED or {"champion_since", "replaced"} & version.tags.keys()
    ]
    unfinished = (GateTag.PASSED, GateTag.ABANDONED)
    kept = [
        version
        for version in served
        if "rolled_back" not in version.tags
        and ("champion_since" in version.tags or version.tags.get("gate") not in unfinished)
    ]
    return sorted(kept, key=lambda version: version.tags.get("champion_since", ""), reverse=True)


def standing_champion(client: MlflowClient, name: str) -> ModelVersion | None:
    """Deleting a version deletes its alias too. The champion before it then stands in."""
    return champion_version(client, name) or next(iter(former_champions(client, name)), None)


def registered_name(study: Study) -> str:
    """Its `model_name`, unless its models are already under an older name, or another study has taken that one."""
    wanted, older = model_name(study), released_slug(study.name)
    if study.retraining.model:
        return wanted
    with connect() as client:
        if older != wanted and _owner(client, older) == study.name:
            return older
        own = with_digest(wanted, study.name)
        if model_tags(client, own):
            return own
        owner = _owner(client, wanted)
    is_taken = owner is not None and owner != study.name and wanted in (slug(owner), released_slug(owner))
    return own if is_taken else wanted


def _owner(client: MlflowClient, name: str) -> str | None:
    """The study that retrains it. Format 1 did not say, but a version's run is in that study's experiment."""
    if owner := model_tags(client, name).get("study"):
        return owner
    champion = champion_version(client, name)
    versions = [*([champion] if champion else []), *latest_first(client, name)]
    for version in (own for own in versions if "fingerprint" in own.tags and own.run_id):
        with unless_absent():
            return str(client.get_experiment(client.get_run(str(version.run_id)).info.experiment_id).name)
    return None
