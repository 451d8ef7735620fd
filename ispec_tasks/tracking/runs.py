"""MLflow runs: start one, log files and plain dictionaries to it, and end it."""

import contextlib
import os
import re
import socket
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import mlflow
import psutil
from mlflow import MlflowClient
from mlflow.entities import Experiment, Metric, Param, RunTag
from mlflow.exceptions import MlflowException

from ispec_tasks.common import TrackingUnavailable, keeping_variables, log, shown_address
from ispec_tasks.tracking.addresses import artifact_root, database_file, embedded_folder, local_path, store_uri
from ispec_tasks.tracking.store import connect

PARENT_TAG = "mlflow.parentRunId"
PROCESS_TAG = "ispec.process"  # marks a run as ours, and shows later whether it was killed
VERSION_TAG = "registered_version"  # NAME/NUMBER, on a run that validates or checks it
DESCRIPTION_TAG = "mlflow.note.content"
_LONGEST_NAME, _LONGEST_TAG, _LONGEST_PARAM = 240, 5000, 6000  # MLflow's limits
_CLOCK_SECONDS = 60  # by which a corrected clock may move the start of a process


@dataclass(frozen=True)
class Run:
    experiment: str
    run_id: str

    @property
    def link(self) -> str:
        """Its page on the server, or else in `ispec ui`."""
        uri = store_uri()
        server = shown_address(uri).rstrip("/") if uri.startswith("http") else "http://127.0.0.1:5000"
        return f"{server}/{self.page}"

    @property
    def page(self) -> str:
        """For a link within MLflow's pages, wherever they are served."""
        return f"#/experiments/{self.experiment}/runs/{self.run_id}"


def start_run(name: str, tags: Mapping[str, str], *, study: str = "", parent: Run | None = None) -> Run:
    """A child of `parent`, or else a run in the experiment of that study."""
    tags = {**tags, PROCESS_TAG: this_process()}
    if parent is not None:
        tags[PARENT_TAG] = parent.run_id
    with connect() as client:
        experiment = parent.experiment if parent else experiment_id(client, study)
        for earlier in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
            if has_died(earlier.data.tags.get(PROCESS_TAG, ""), earlier.info.start_time / 1000):
                client.set_terminated(earlier.info.run_id, "KILLED")
        created = client.create_run(experiment, tags=tags, run_name=name[:_LONGEST_NAME])
    return Run(experiment, created.info.run_id)


def log_to_run(
    run: Run,
    *,
    files: Iterable[Path] = (),
    documents: Mapping[str, Any] = {},
    params: Mapping[str, object] = {},
    metrics: Mapping[str, float] = {},
    tags: Mapping[str, str] = {},
    description: Iterable[str] = (),
    finish: bool = False,
) -> None:
    """`documents` become JSON or YAML files, and `description` is paragraphs of Markdown."""
    if text := "\n\n".join(filter(None, description)):
        tags = {**tags, DESCRIPTION_TAG: text}
    now = int(time.time() * 1000)
    with connect() as client:
        for file in files:
            client.log_artifact(run.run_id, str(file))
        for name, content in documents.items():
            client.log_dict(run.run_id, content, name)
        client.log_batch(
            run.run_id,
            [Metric(name, value, now, 0) for name, value in metrics.items()],
            [Param(name, value) for name, value in as_params(params).items()],
            [RunTag(name, value[:_LONGEST_TAG]) for name, value in tags.items()],
            synchronous=True,
        )
        if finish:
            client.set_terminated(run.run_id)


def as_params(values: Mapping[str, object]) -> dict[str, str]:
    """With only the characters and lengths that MLflow accepts."""
    params = {}
    for name, value in values.items():
        name = re.sub(r"[^\w.\- ]", "_", name)[:_LONGEST_NAME]
        params[name] = str(value)[:_LONGEST_PARAM]
    return params


def fail_run(run: Run, reason: str, *, was_killed: bool) -> None:
    """Best effort, since the failure itself must stay the error that the user sees."""
    with contextlib.suppress(TrackingUnavailable), connect(patience=0) as client:
        if "gate" in client.get_run(run.run_id).data.tags:
            return  # its version is registered, whatever went wrong afterwards
        client.set_tag(run.run_id, "failure", reason[:1000])
        client.set_tag(run.run_id, DESCRIPTION_TAG, f"**It failed.** {as_markdown(reason[:1000])}")
        client.set_terminated(run.run_id, "KILLED" if was_killed else "FAILED")


def as_markdown(text: str) -> str:
    """Escaped, so that a name from the data stays text."""
    return re.sub(r"([\\`*\[\]<>])", r"\\\1", text)


def find_training_run(study: str, provenance: Mapping[str, str]) -> Run | None:
    """The latest run that saved a model of that study, data and code."""
    wanted = {key: provenance.get(key, "") for key in ("study_hash", "data_hash", "code_version")}
    if not study or not all(re.fullmatch(r"[\w.+-]+", value) for value in wanted.values()):
        return None
    conditions = [f"tags.{key} = '{value}'" for key, value in wanted.items()]
    query = " AND ".join([*conditions, "tags.saved LIKE '%'"])
    with connect() as client:
        experiments = experiments_of(client, study)
        found = client.search_runs(experiments, query, max_results=1) if experiments else []
    return Run(found[0].info.experiment_id, found[0].info.run_id) if found else None


@contextlib.contextmanager
def users_mlflow() -> Iterator[Run | None]:
    """Use the store that the user's program has chosen, if any. Yields its active run."""
    active = mlflow.active_run()
    with keeping_variables("MLFLOW_TRACKING_URI"):
        if active or mlflow.tracking.is_tracking_uri_set():  # type: ignore[no-untyped-call]
            os.environ["MLFLOW_TRACKING_URI"] = mlflow.get_tracking_uri()
        yield Run(active.info.experiment_id, active.info.run_id) if active else None


def this_process() -> str:
    return f"{socket.gethostname()} {os.getpid()}"


def has_died(process: str, alive_at: float) -> bool:
    """Whether a process is known to be gone. One on another machine never is."""
    host, _, pid = process.rpartition(" ")
    if host != socket.gethostname():
        return False
    try:
        found = psutil.Process(int(pid))
        is_a_later_one = found.create_time() > alive_at + _CLOCK_SECONDS
        return is_a_later_one or found.status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True


def experiments_of(client: MlflowClient, study: str) -> list[str]:
    """The ids of a study's experiments that are not deleted."""
    ids = []
    names = _experiment_names(study)
    while experiment := client.get_experiment_by_name(next(names)):
        if experiment.lifecycle_stage == "active":
            ids.append(experiment.experiment_id)
    return ids


def experiment_id(client: MlflowClient, study: str) -> str:
    """The experiment for a new run. If 'NAME' was deleted, the study goes on in 'NAME #2'."""
    experiments = (_find_or_create(client, name) for name in _experiment_names(study))
    return str(next(filter(_is_usable, experiments)).experiment_id)


def _experiment_names(study: str) -> Iterator[str]:
    yield study[:_LONGEST_NAME]
    for number in count(2):
        yield f"{study[:_LONGEST_NAME]} #{number}"


def _find_or_create(client: MlflowClient, name: str) -> Experiment:
    if experiment := client.get_experiment_by_name(name):
        return experiment
    uri = store_uri()
    is_shared = "://" in uri and not uri.startswith("http") and database_file(uri) is None
    if is_shared and not os.environ.get("ISPEC_ARTIFACTS"):
        log.warning(
            "Warning: the store is a database with no server, so its models go to your own ISPEC_HOME. If "
            "others use it, set ISPEC_ARTIFACTS to a folder that all can reach, or run an MLflow server."
        )
    kind = {"mlflow.experimentKind": "custom_model_development"}  # or it gets the pages for language models
    try:
        return client.get_experiment(client.create_experiment(name, artifact_root(), kind))
    except MlflowException:
        if experiment := client.get_experiment_by_name(name):  # another run has just made it
            return experiment
        raise


def _is_usable(experiment: Experiment) -> bool:
    if experiment.lifecycle_stage == "deleted":
        return False
    folder = local_path(experiment.artifact_location)
    if folder is None or artifact_root() in (None, experiment.artifact_location):
        return True
    # MLflow's own first experiment writes into whichever folder we happen to run in.
    is_default = str(experiment.experiment_id) == "0"
    is_in_another_home = folder.match("mlflow/artifacts") and folder.parent != embedded_folder()
    return not (is_default or is_in_another_home)
