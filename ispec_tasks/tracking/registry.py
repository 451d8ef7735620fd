"""The model registry: a version for every retraining, and the alias `champion` on the one in use.

Moving the alias is the one step that decides a promotion. Everything before it can be abandoned,
and everything after it can be done again, which `recover` does after an interruption. So the tag
`gate` is first "passed" or "failed", and at last "promoted", "held back" or "abandoned".
"""

import contextlib
import socket
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice, takewhile
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities.model_registry import ModelVersion
from mlflow.exceptions import MlflowException

from ispec_tasks.common import InputError, TrackingUnavailable, log
from ispec_tasks.model import Model, require_not_withheld
from ispec_tasks.storage.model_folder import CARD_FILE, read_model, write_model
from ispec_tasks.study import Study, is_model_name, model_name, released_slug, slug, with_digest
from ispec_tasks.tracking.locking import lock_model
from ispec_tasks.tracking.mirror import fill_folder, version_in
from ispec_tasks.tracking.pyfunc.logged_model import VERSION_TAG, fetch_model, log_model
from ispec_tasks.tracking.runs import Run, find_training_run, log_to_run, start_run
from ispec_tasks.tracking.store import PATIENCE, connect, every_page, unless_absent, using_store

REGISTERED_BY_HAND = "registered by hand"
_ALIAS = "champion"
_PAGE = 20  # most questions end at the latest few versions


@dataclass(frozen=True)
class Version:
    name: str
    number: str
    run_id: str | None
    created: datetime
    tags: Mapping[str, str]

    @property
    def gate(self) -> str | None:
        return self.tags.get("gate")

    @property
    def is_decided(self) -> bool:
        return self.gate in ("promoted", "held back")

    @property
    def has_served(self) -> bool:
        if "champion_since" in self.tags or self.gate == "promoted":
            return True
        return "replaced" in self.tags and self.gate not in ("passed", "abandoned")  # by hand, in format 1

    @property
    def milestones(self) -> list[str]:
        """The former champions that the gate compares its successor with."""
        return self.tags.get("milestones", "").split()

    def fetch(self) -> Model:
        return fetch_model(f"models:/{self.name}/{self.number}")


def _as_version(found: ModelVersion) -> Version:
    created = datetime.fromtimestamp(found.creation_timestamp / 1000, UTC)
    return Version(found.name, str(found.version), found.run_id, created, found.tags)


@dataclass
class Registry:
    """The versions of one registered model. A fault of the store raises TrackingUnavailable."""

    client: MlflowClient
    name: str
    _claim: str | None = None

    @using_store()
    def champion(self) -> Version | None:
        with self._unless_unregistered():
            return _as_version(self.client.get_model_version_by_alias(self.name, _ALIAS))
        return None

    def standing_champion(self) -> Version | None:
        """Deleting a version deletes its alias too. The champion before it then stands in."""
        return self.champion() or next(iter(self.former_champions()), None)

    def former_champions(self) -> list[Version]:
        """All that have served and were not rolled back, the most recent first."""
        served = [version for version in self.versions() if version.has_served]
        kept = [version for version in served if "rolled_back" not in version.tags]
        return sorted(kept, key=lambda version: version.tags.get("champion_since", ""), reverse=True)

    @using_store()
    def version(self, number: str) -> Version | None:
        with self._unless_unregistered():
            return _as_version(self.client.get_model_version(self.name, number))
        return None

    @using_store()
    def versions(self, most: int | None = None) -> list[Version]:
        """The latest first."""
        return list(islice(self._latest_first(), most))

    @using_store()
    def last_decided(self) -> Version | None:
        return next((version for version in self._latest_first() if version.is_decided), None)

    def is_unchanged(self, fingerprint: str) -> bool:
        """Whether the last decision was on the same data, study and code, and still stands."""
        last = self.last_decided()
        if last is None or last.tags.get("fingerprint") != fingerprint:
            return False
        had_no_champion = last.gate == "held back" and not last.tags.get("judged_against")
        return had_no_champion or self.champion() is not None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Inside, no other command moves the alias. It can be nested."""
        if self._claim is not None:
            yield
            return
        try:
            with lock_model(self.name) as self._claim:
                yield
        finally:
            self._claim = None

    @using_store()
    def enter(self, run: Run, model_uri: str, tags: Mapping[str, str], description: str, *, promote: bool) -> str:
        """Add a version that the gate has judged, and return its number. `confirm` must follow."""
        tags = {**tags, "gate": "passed" if promote else "failed"}
        with self.locked():
            version = self._create(run, model_uri, tags, description)
            if promote:
                champion = self.champion()
                current = champion.number if champion else ""
                if tags.get("judged_against", current) != current:  # MLflow's own pages take no lock
                    raise InputError(
                        f"The champion of '{self.name}' was changed while version {version.number} "
                        "was registered. It stays."
                    )
                self._replace_champion(version)
        return version.number

    @using_store()
    def confirm(self, number: str, otherwise: str = "held back") -> bool:
        """Record the outcome on the version and its run. Returns whether it was promoted."""
        version = _as_version(self.client.get_model_version(self.name, number))
        champion = self.champion()
        is_champion = champion is not None and champion.number == number
        is_noted = "champion_since" in version.tags
        is_promoted = version.gate == "passed" and (is_champion or is_noted)
        if is_promoted and not is_noted:
            self._note_promotion(version)
        outcome = "promoted" if is_promoted else otherwise
        with unless_absent():  # its run may have been deleted
            run = self.client.get_run(str(version.run_id)).info
            if outcome != "abandoned":
                self.client.set_tag(run.run_id, "gate", outcome)
                self.client.set_terminated(run.run_id)
            elif run.status == "RUNNING":
                self.client.set_terminated(run.run_id, "KILLED")
        self._tag(version, "gate", outcome)  # last, since it ends the matter
        return is_promoted

    @using_store()
    def recover(self, folder: Path, study: str | None = None) -> dict[str, str]:
        """Make the folder, the runs and the registry agree. Returns each new champion, with why."""
        news = {}
        with self.locked():
            if study is not None and "study" not in self._tags():
                self.client.set_registered_model_tag(self.name, "study", study)
            place = f"{socket.gethostname()} {folder.resolve()}"
            self.client.set_registered_model_tag(self.name, "folder", place)
            champion = self.standing_champion()
            if champion is not None and self.champion() is None:
                log.warning(
                    "Warning: the champion of '%s' was deleted. Version %s takes its place.", self.name, champion.number
                )
                self._move_alias(champion)
                news[champion.number] = "the last was deleted"
            if champion is not None:
                with contextlib.suppress(InputError):  # its files are gone, which the gate will say
                    self._mirror(champion, folder, force=champion.gate == "passed")
            for version in takewhile(lambda version: not version.is_decided, self._latest_first()):
                if version.gate in ("passed", "failed") and self.confirm(version.number, "abandoned"):
                    news[version.number] = "its retraining was cut off just after that"
        return news

    def register_folder(self, folder: Path) -> str:
        """Add a model that the gate has not judged, under the run that trained it if that is known."""
        model = read_model(folder)
        require_not_withheld(model.record.verdict)
        tags = {"assurance": str(model.record.assurance.level), "simulated": str(model.record.simulated).lower()}
        with self.locked(), tempfile.TemporaryDirectory() as scratch:
            copy = Path(scratch, "model")
            write_model(model, copy, allow_memorising=True)  # whoever saved the original has allowed it
            run = find_training_run(model.record.card.study, model.record.card.provenance)
            if run is None:
                run = start_run(REGISTERED_BY_HAND, tags, study=self.name)
                log_to_run(run, files=[copy / CARD_FILE], finish=True)
            model_uri = log_model(run, model, copy)
            return self._create(run, model_uri, tags, "Registered by hand, without the gate.").number

    def promote(self, number: str) -> None:
        """Make a version the champion, whatever the gate said."""
        version = self.version(number)
        if version is None:
            raise InputError(f"MLflow has no model '{self.name}' with a version {number}. 'ispec ui' lists them.")
        with self.locked():
            self._replace_champion(version)
            self._mirror_in_known_folder(version)

    def roll_back(self) -> tuple[str | None, str]:
        """Restore the version that the champion replaced. Returns both, or None for a deleted one."""
        if self.standing_champion() is None:
            raise InputError(
                f"The registry has no champion of '{self.name}'. Check the name, and ISPEC_HOME or MLFLOW_TRACKING_URI."
            )
        with self.locked():
            champion = self.champion()
            previous = self._predecessor(champion) if champion else self.former_champions()[0]
            require_not_withheld(previous.fetch().record.verdict)
            self._move_alias(previous)
            if champion is not None:
                self._tag(champion, "rolled_back", "true")
            self._mirror_in_known_folder(previous)
        return champion.number if champion else None, previous.number

    def _predecessor(self, champion: Version) -> Version:
        replaced = champion.tags.get("replaced")
        if replaced is None:
            raise InputError(
                f"Version {champion.number} is the first champion of '{self.name}', so there is none to go back to."
            )
        earlier = (version for version in self.former_champions() if version.number != champion.number)
        if previous := self.version(replaced) or next(earlier, None):
            return previous
        raise InputError(
            f"Version {replaced} of '{self.name}', the champion before this one, was deleted, and no "
            "earlier one is left. Use 'ispec promote' or 'ispec register --champion' to choose another."
        )

    @using_store()
    def _create(self, run: Run, model_uri: str, tags: Mapping[str, str], description: str) -> Version:
        # The source is where the files are, since a registry may be unable to look the model up.
        logged = self.client.get_logged_model(model_uri.removeprefix("models:/"))
        created = self.client.create_model_version(
            self.name,
            logged.artifact_location,
            run.run_id,
            tags={key: str(value) for key, value in tags.items()} | {VERSION_TAG: logged.tags[VERSION_TAG]},
            description=description[:5000],
            model_id=logged.model_id,
        )
        return _as_version(created)

    def _replace_champion(self, version: Version) -> None:
        """The alias moves only once the version has been read back whole."""
        require_not_withheld(version.fetch().record.verdict)
        champion = self.champion()
        if champion is not None and champion.number != version.number:
            self._tag(version, "replaced", champion.number)
        self._move_alias(version)

    @using_store()
    def _move_alias(self, version: Version) -> None:
        if self._claim not in self._tags():
            raise TrackingUnavailable(f"Changing '{self.name}' took so long that its lock ran out. Run it again.")
        self.client.set_registered_model_alias(self.name, _ALIAS, version.number)
        self._note_promotion(version)

    def _note_promotion(self, version: Version) -> None:
        self._tag(version, "champion_since", datetime.now(UTC).isoformat())
        if "rolled_back" in self.client.get_model_version(self.name, version.number).tags:
            self.client.delete_model_version_tag(self.name, version.number, "rolled_back")

    def _mirror(self, champion: Version, folder: Path, *, force: bool = False) -> None:
        """Without `force`, a model that no retraining of this name put there is left alone."""
        is_stale = version_in(folder, self.name) not in (None, champion.number)
        if force or is_stale or not (folder / "model").is_dir():
            fill_folder(folder, self.name, champion.number, champion.run_id)

    def _mirror_in_known_folder(self, champion: Version) -> None:
        """On another machine the folder follows at its next retraining."""
        host, _, path = self._tags().get("folder", "").partition(" ")
        if host != socket.gethostname() or version_in(Path(path), self.name) is None:
            return
        try:
            self._mirror(champion, Path(path))
        except (InputError, OSError) as error:
            raise InputError(
                f"Version {champion.number} of '{self.name}' is now the champion, but {path} still holds "
                f"the one before. {error} Then run 'ispec promote {self.name} {champion.number}'."
            ) from None

    def _owner(self) -> str | None:
        """The study that retrains it. Format 1 did not say, but named its experiment after it."""
        if study := self._tags().get("study"):
            return study
        for version in (self.champion(), *self.versions()):
            if version and version.run_id and "fingerprint" in version.tags:
                with unless_absent():
                    run = self.client.get_run(version.run_id)
                    return str(self.client.get_experiment(run.info.experiment_id).name)
        return None

    @using_store()
    def _tags(self) -> dict[str, str]:
        with self._unless_unregistered():
            return dict(self.client.get_registered_model(self.name).tags)
        return {}

    @using_store()
    def _tag(self, version: Version, key: str, value: str) -> None:
        self.client.set_model_version_tag(self.name, version.number, key, value)

    def _latest_first(self) -> Iterator[Version]:
        query = f"name = '{self.name}'"
        found = every_page(self.client.search_model_versions, query, _PAGE, ["version_number DESC"])
        return map(_as_version, found)

    @contextlib.contextmanager
    def _unless_unregistered(self) -> Iterator[None]:
        """A server with logins denies access to a model that does not exist yet."""
        try:
            with unless_absent():
                yield
        except MlflowException as error:
            is_denied = error.error_code == "PERMISSION_DENIED"
            if not is_denied or self.client.search_registered_models(f"name = '{self.name}'"):
                raise


def open_registry(model: Study | str, patience: float = PATIENCE) -> Registry:
    """That of a registered name, or of the name under which a study registers."""
    name = model if isinstance(model, str) else model_name(model)
    if not is_model_name(name):
        raise InputError(f"'{name}' is not a model's name. Give the study file, or the name that it registers.")
    with connect(patience) as client:
        wanted = Registry(client, name)
        if isinstance(model, str) or model.retraining.model:
            return wanted
        of_format_1 = Registry(client, released_slug(model.name))
        if of_format_1.name != name and of_format_1._owner() == model.name:
            return of_format_1
        with_code = Registry(client, with_digest(name, model.name))
        if with_code._tags():
            return with_code
        owner = wanted._owner() or model.name
    is_taken = owner != model.name and name in (slug(owner), released_slug(owner))
    return with_code if is_taken else wanted
