"""Step 7: one MLflow run for the study, and a child run for each model, all with the same metric names."""

from __future__ import annotations

import contextlib
import os
import re
import socket
import textwrap
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import psutil
from mlflow import MlflowClient
from mlflow.entities import Metric, Param

from ispec_tasks.common import RUN_FILES, TrackingUnavailable
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.measuring.metric_table import ALL, MEAN, NEW, REPEATED, WORST, MetricRow
from ispec_tasks.report.advice import advise
from ispec_tasks.report.results import MODEL_FOLDER, Results
from ispec_tasks.report.summary import describe_estimand
from ispec_tasks.stability.selection import Selection
from ispec_tasks.stats import Metric as MetricName
from ispec_tasks.storage.model_folder import CARD_FILE
from ispec_tasks.study import Study, for_the_record
from ispec_tasks.tracking.at_a_glance import DESCRIPTION, as_markdown, glance, link_to, name_of_run, study_parameters
from ispec_tasks.tracking.pyfunc.logged_model import log_model
from ispec_tasks.tracking.store import connect, experiment_id, experiments_of, run_link, unless_absent
from ispec_tasks.tracking.versions import GateTag

_MAX_SITES_LOGGED = 12  # metrics.csv has every site
PARENT_TAG = "mlflow.parentRunId"
PROCESS_TAG = "ispec.process"
REGISTERED_BY_HAND = "registered by hand"
_CLOCK_SECONDS = 60  # by which a corrected clock may move the start of a process


@dataclass(frozen=True)
class TrackedRun:
    experiment: str
    run_id: str

    @property
    def link(self) -> str:
        return run_link(self.experiment, self.run_id)


def start_run(study: Study, provenance: Mapping[str, str], inside: TrackedRun | None = None) -> TrackedRun:
    """`inside` a run of the user's it is a child, so that their parameters, tags and files stay theirs."""
    tags = {**provenance, "simulated": str(study.simulated).lower()}
    known = study_parameters(study) | _known_from_the_start(study)
    params = [Param(key, value) for key, value in known.items()]
    with connect() as client:
        experiment = inside.experiment if inside else experiment_id(client, study.name)
        _close_abandoned_runs(client, experiment)
        name, naming = name_of_run(client, experiment, study, provenance.get("data_hash", ""))
        run = open_run(client, experiment, name, tags | naming, inside)
        client.log_batch(run.run_id, params=params, synchronous=True)
        return run


def open_run(
    client: MlflowClient, experiment: str, name: str, tags: Mapping[str, str], inside: TrackedRun | None = None
) -> TrackedRun:
    """The process's tag marks it as ours, and shows later whether it was killed."""
    tags = {**tags, PROCESS_TAG: f"{socket.gethostname()} {os.getpid()}"}
    tags |= {PARENT_TAG: inside.run_id} if inside else {}
    return TrackedRun(experiment, client.create_run(experiment, tags=tags, run_name=name[:240]).info.run_id)


def find_training_run(client: MlflowClient, study: str, provenance: Mapping[str, str]) -> TrackedRun | None:
    """The latest that saved a model of that study, data and code."""
    experiments = experiments_of(client, study) if study else []
    wanted = {key: provenance.get(key, "") for key in ("study_hash", "data_hash", "code_version")}
    if not experiments or not all(re.fullmatch(r"[\w.+-]+", own) for own in wanted.values()):
        return None
    query = " AND ".join([*(f"tags.{key} = '{own}'" for key, own in wanted.items()), "tags.saved LIKE '%'"])
    found = client.search_runs(experiments, query, max_results=1)
    return TrackedRun(found[0].info.experiment_id, found[0].info.run_id) if found else None


def _known_from_the_start(study: Study) -> dict[str, str]:
    """So that a run that fails has them too."""
    known = {
        "knowledge": "; ".join(study.knowledge.sentences()),
        "procedure": study.search.procedure,
        "method": study.discovery.method,
        "test": study.discovery.test,
        "alpha": study.discovery.alpha,
        "repeats": study.evaluation.repeats,
        "seed": study.seed,
        "target": study.target.column,
        "protection": study.protection,
    }
    return {key: str(value)[:6000] for key, value in known.items()}


def end_run(run: TrackedRun, status: str, reason: str = "") -> None:
    """Best effort: this is called on the way out of a failure, which must stay the error that the user sees."""
    with contextlib.suppress(TrackingUnavailable), connect(patience=0) as client:
        if "gate" in client.get_run(run.run_id).data.tags:
            return  # its version is registered, whatever went wrong afterwards
        if reason:
            client.set_tag(run.run_id, "failure", reason[:1000])
            client.set_tag(run.run_id, DESCRIPTION, f"**It failed.** {as_markdown(reason[:1000])}")
        client.set_terminated(run.run_id, status)


def settle_run(client: MlflowClient, run_id: str, outcome: GateTag) -> None:
    """A retraining's run says what the gate decided only once the registry does."""
    is_active = False
    with unless_absent():
        run = client.get_run(run_id)
        is_active = run.info.lifecycle_stage == "active"
    if not is_active:
        return
    if outcome is not GateTag.ABANDONED:
        client.set_tag(run_id, "gate", outcome.value)
        client.set_terminated(run_id)
    elif run.info.status == "RUNNING":
        client.set_terminated(run_id, "KILLED")


def _close_abandoned_runs(client: MlflowClient, experiment: str) -> None:
    """A run that was killed outright could not say so."""
    for run in client.search_runs([experiment], "attributes.status = 'RUNNING'"):
        host, _, pid = run.data.tags.get(PROCESS_TAG, "").rpartition(" ")
        if host == socket.gethostname() and not _was_running(int(pid), run.info.start_time / 1000):
            client.set_terminated(run.info.run_id, "KILLED")


def _was_running(pid: int, moment: float) -> bool:
    """Whether the process is alive, and is not a later one with the same number."""
    try:
        process = psutil.Process(pid)
        return process.status() != psutil.STATUS_ZOMBIE and process.create_time() < moment + _CLOCK_SECONDS
    except psutil.Error:
        return False


def log_results(run: TrackedRun, results: Results, folder: Path) -> str | None:
    """Returns the logged model's URI, if there is a model."""
    assert results.lineup is not None
    slugs = _site_slugs(results)
    with connect() as client:
        for name in RUN_FILES:
            if (folder / name).exists():
                client.log_artifact(run.run_id, str(folder / name))
        client.log_dict(run.run_id, for_the_record(results.study), "study.yaml")
        client.log_dict(
            run.run_id, {"mutable": results.mutable, **results.study.knowledge.model_dump(mode="json")}, "spec.json"
        )
        client.log_dict(run.run_id, {slug: site for site, slug in slugs.items()}, "site_names.json")
        _log_model_figures(client, run.run_id, results, ISPEC, slugs, results.saved_name)
        if results.changes:
            client.log_text(run.run_id, "\n".join(results.changes), "changes.txt")
        if results.decision is not None:
            client.log_text(run.run_id, "\n".join(results.decision.reasons), "gate.txt")
        if results.model is None:
            return None
        saved = results.fitted(results.saved_name)
        assurance = saved.assurance
        client.set_tag(run.run_id, "assurance", assurance.level)
        if basis := results.basis:  # of the study's own model, as the estimand and the graph are
            client.log_param(run.run_id, "criterion", basis.criterion or "none")
            client.log_dict(run.run_id, asdict(basis), "basis.json")
        client.set_tag(run.run_id, "saved", results.saved_name)
        if results.recommendation is not None:
            client.set_tag(run.run_id, "recommendation", str(results.recommendation.deploy))
        client.set_tag(run.run_id, DESCRIPTION, _describe(run, results))
        client.log_artifact(run.run_id, str(folder / MODEL_FOLDER / CARD_FILE))
        client.log_dict(run.run_id, assurance.to_dict(), "assurance.json")
        for model in results.lineup.estimands:
            tags = {**results.provenance, "simulated": str(results.study.simulated).lower()}
            if isinstance(choice := results.lineup.choices.get(model), Selection) and choice.result.best:
                tags["assurance"] = choice.assurance.level
            child = open_run(client, run.experiment, model, tags, run).run_id
            _log_model_figures(client, child, results, model, slugs, model)
            client.set_terminated(child)
        model_uri = log_model(saved, folder / MODEL_FOLDER, run.run_id)
        if results.decision is None:
            client.set_terminated(run.run_id)
        return model_uri


def _describe(run: TrackedRun, results: Results) -> str:
    advice, formula = advise(results), str(results.fitted(results.saved_name).estimand)
    pages = {
        "Report": "report.html",
        "Graph (PAG)": "pag.png",
        "Distribution": "estimand.json",
        "Model card": CARD_FILE,
    }
    links = " · ".join(link_to(run.experiment, run.run_id, label, file) for label, file in pages.items())
    said = as_markdown(f"{advice.accuracy} {advice.baseline}")
    basis = results.fitted(results.saved_name).basis
    grounds = " ".join([basis.meaning, *basis.overruled]) if basis else ""
    details = (as_markdown(textwrap.shorten(text, 400, placeholder=" …")) for text in (formula, grounds) if text)
    return "\n\n".join([f"**{advice.answer}** {said}", links, *details])


def _log_model_figures(
    client: MlflowClient, run_id: str, results: Results, model: str, slugs: Mapping[str, str], at_a_glance: str
) -> None:
    """`at_a_glance` is the model whose headline figures the run shows."""
    assert results.lineup is not None
    study, estimand = results.study, results.lineup.estimands[model]
    choice = results.lineup.choices.get(model)
    params = {
        **_known_from_the_start(study),
        "model": model,
        "site": results.cohort.site,
        "stays": results.cohort.n_rows,
        "mutable": ", ".join(sorted(choice.spec.mutable if choice else estimand.mutable if estimand else ())),
        "estimand": estimand or "none is stable",
        "estimand_kind": estimand.kind if estimand else "none",
        "learner": results.learner,
        "protection": study.protection if model == ISPEC else round(results.lineup.protection_of(model), 3),
    }
    now = int(time.time() * 1000)
    rows = (
        [row for row in results.evaluation.metrics if row.model == model and row.is_defined and not row.period]
        if results.evaluation
        else []
    )
    metrics = [Metric(name, row.value, now, 0) for row in rows if (name := _metric_name(row, slugs))]
    if evaluation := results.evaluation:
        figures = glance(evaluation.metrics, at_a_glance, results.cohort.kind, evaluation.strictest_protocol)
        metrics += [Metric(name, value, now, 0) for name, value in figures.items()]
    client.log_batch(
        run_id, metrics, [Param(key, str(value)[:6000]) for key, value in params.items()], synchronous=True
    )
    if estimand is not None:
        client.log_dict(run_id, describe_estimand(estimand), "estimand.json")


def _site_slugs(results: Results) -> dict[str, str]:
    """MLflow refuses many characters in a metric's name, and two sites must not come to share one."""
    slugs = {name: name.strip("()") for name in (ALL, MEAN, WORST, NEW)}
    for site in results.cohort.sites[:_MAX_SITES_LOGGED]:
        slug = re.sub(r"[^\w-]+", "_", site.name).strip("_")[:60] or "site"
        while slug.casefold() in map(str.casefold, slugs.values()):
            slug += "_"
        slugs[site.name] = slug
    return slugs


def _metric_name(row: MetricRow, slugs: Mapping[str, str]) -> str | None:
    """protocol/metric/test site, with the training sites before the test site in the paper's protocol."""
    pairs = (
        {f"{a} vs {b}": f"{slugs[a]}_vs_{slugs[b]}" for a in slugs for b in slugs}
        if row.metric is MetricName.SPEARMAN
        else slugs
    )
    sites = [pairs.get(row.train_site)] if row.protocol == REPEATED else []
    parts = [row.protocol, row.metric, *sites, slugs.get(row.test_site)]
    return None if None in parts else "/".join(map(str, parts))
