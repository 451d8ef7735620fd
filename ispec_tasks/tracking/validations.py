"""Put an `evaluate`, a `check` or a `pool` on record, against the model's version. It logs only what the folder has."""

import contextlib
import math
import textwrap
from collections.abc import Mapping
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import LoggedModelInput
from mlflow.entities.model_registry import ModelVersion

from ispec_tasks.common import InputError, layouts
from ispec_tasks.evaluation import EXTERNAL, ISPEC, AboutModel
from ispec_tasks.report.result import Result
from ispec_tasks.tracking.at_a_glance import headline_metrics, named_metrics, site_slugs
from ispec_tasks.tracking.pyfunc.logged_model import fetch_model
from ispec_tasks.tracking.runs import VERSION_TAG, Run, as_markdown, find_training_run, log_to_run, start_run
from ispec_tasks.tracking.store import connect, unless_absent

_COMMANDS = {layouts.EVALUATION: "evaluate", layouts.CHECK: "check", layouts.POOLED: "pool"}


def log_validation(result: Result, folder: Path, parent: Run | None = None) -> Run:
    """A run that names the version, and on the version a tag that names the latest such run."""
    about: AboutModel = result.about
    command, study = _COMMANDS[result.layout], about.origin.get("study", "")
    trained = find_training_run(study, about.origin)
    with connect() as client:
        version = _find_version(client, about, trained)
    tags = {"command": command, "simulated": str(about.simulated).lower()}
    if trained:
        tags["training_run"] = trained.run_id
    if version:
        tags[VERSION_TAG] = f"{version.name}/{version.version}"
    model = tags.get(VERSION_TAG) or study or about.origin.get("address") or textwrap.shorten(about.formula, 60)
    experiment = study or (version.name if version else "validations")
    run = start_run(f"{command}: {model}", tags, study=experiment, parent=parent)
    with connect() as client:
        with unless_absent():
            if model_id := about.origin.get("model_id"):
                client.log_inputs(run.run_id, models=[LoggedModelInput(client.get_logged_model(model_id).model_id)])
        if version:
            client.set_model_version_tag(version.name, version.version, f"last_{command}", run.run_id)

    slugs = {} if command == "check" else site_slugs(sorted(result.sites, key=lambda name: -result.sites[name].n_rows))
    lines = [f"{heading}: {as_markdown(text)}" for heading, text in result.lines]
    log_to_run(
        run,
        files=filter(Path.exists, (folder / name for name in result.layout)),
        documents={"site_names.json": {slug: site for site, slug in slugs.items()}} if slugs else {},
        params={"model": model, "predicts": about.predicts},
        metrics=_of_a_check(result) if command == "check" else _of_an_evaluation(result, about, slugs),
        description=[f"**{as_markdown(result.headline)}**", f"[Report]({run.page}/artifacts/report.html)", *lines],
        finish=True,
    )
    return run


def _find_version(client: MlflowClient, about: AboutModel, trained: Run | None) -> ModelVersion | None:
    """Another store may have another model under that number, and a run may have trained several models."""
    origin = about.origin
    with unless_absent():
        if "version" in origin:
            version = client.get_model_version(origin["name"], origin["version"])
            if str(version.creation_timestamp) == origin["created"]:
                return version
    for version in client.search_model_versions(f"run_id = '{trained.run_id}'") if trained else ():
        with contextlib.suppress(InputError):
            if AboutModel.of(fetch_model(f"models:/{version.name}/{version.version}")).is_the_same_as(about):
                return version
    return None


def _of_an_evaluation(result: Result, about: AboutModel, slugs: Mapping[str, str]) -> dict[str, float]:
    headlines = headline_metrics(result.metrics, ISPEC, EXTERNAL, about.kind.headline)
    return headlines | named_metrics(result.metrics, ISPEC, slugs)


def _of_a_check(result: Result) -> dict[str, float]:
    figures = {"faults": len(result.faults), "shifts": len(result.shifts), "mean_prediction": result.mean_prediction}
    figures["share_unlike"] = math.nan if result.share_unlike is None else result.share_unlike
    return {f"at_a_glance/{name}": float(value) for name, value in figures.items() if not math.isnan(value)}
