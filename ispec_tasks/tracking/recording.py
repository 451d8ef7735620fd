"""Put a study or a comparison on record: its folder, and an MLflow run with a child for each model.

Only this module of the folder knows the pipeline and its results, so the front file leaves it out.
"""

import contextlib
import json
import textwrap
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

from ispec_tasks.common import (
    RUN_FILES,
    InputError,
    NoStableDistribution,
    TrackingUnavailable,
    WorkersLost,
    layouts,
    log,
    require_folder,
)
from ispec_tasks.data.loading import input_files
from ispec_tasks.evaluation import Ranking
from ispec_tasks.execution.provenance import Provenance
from ispec_tasks.execution.runner import Runner
from ispec_tasks.model import Model
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.outputs import write_run
from ispec_tasks.report.results import Results
from ispec_tasks.study import Study, differences, for_the_record
from ispec_tasks.tracking.at_a_glance import headline_metrics, named_metrics, site_slugs, start_study_run
from ispec_tasks.tracking.pyfunc.logged_model import log_model
from ispec_tasks.tracking.registry import open_registry
from ispec_tasks.tracking.runs import Run, as_markdown, fail_run, find_training_run, log_to_run, start_run

_PAGES = {"Report": "report.html", "Graph (PAG)": "pag.png", "Distribution": "estimand.json"}
_MOST_SETTINGS = 100  # of those in which variants differ


@dataclass(frozen=True, repr=False)
class Finished:
    results: Results
    folder: Path
    run: Run
    model_uri: str | None
    version: str | None = None  # in the registry


def run_and_record(pipeline: Pipeline, out: Path) -> Finished:
    """What `ispec run` does, with Prefect or without."""
    require_folder(out, layouts.RUN, input_files(pipeline.study))
    with Recorder(pipeline.study, pipeline.provenance, pipeline.runner) as recorder:
        return recorder.finish(pipeline.run(recorder.champion), out)


@dataclass
class Recorder:
    """Opens a study's MLflow run first, so that a failure in any stage is on record."""

    study: Study
    provenance: Provenance
    runner: Runner = field(default_factory=Runner)
    inside: Run | None = None  # the user's own run
    run: Run | None = None

    def __enter__(self) -> Self:
        try:
            self.started()
        except TrackingUnavailable as error:
            log.warning("Warning: %s It will be tried again at the end.", error)
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and self.run is not None:
            # Only our own messages are known to hold no patient's values.
            is_ours = isinstance(error, InputError | NoStableDistribution | TrackingUnavailable | WorkersLost)
            reason = str(error) if is_ours else type(error).__name__
            fail_run(self.run, reason, was_killed=not isinstance(error, Exception))

    def started(self) -> Run:
        if self.run is None:
            self.run = start_study_run(self.study, self.provenance.tags(), self.inside)
        return self.run

    def champion(self) -> Model | None:
        """Without a readable one there is only nothing to compare with."""
        with contextlib.suppress(TrackingUnavailable, InputError):
            if self.run and (version := open_registry(self.study).standing_champion()):
                return version.fetch()
        return None

    def log(self, results: Results, folder: Path) -> str | None:
        """Log a written run folder. Returns the logged model's URI, if there is a model."""
        log.info("Logging to MLflow")
        return self.runner.step("log to MLflow", partial(_log_results, self.started(), results, folder))

    def finish(self, results: Results, out: Path) -> Finished:
        """The folder is written first, so that it is kept whatever becomes of the store."""
        log.info("Writing the report")
        folder = self.runner.step("write the outputs", partial(write_run, results, out))
        try:
            model_uri = self.log(results, folder)
        except TrackingUnavailable as error:
            if results.model is not None:
                raise TrackingUnavailable(f"{error} The results are complete, and were kept in {folder}.") from None
            log.warning("  Warning: %s", error)
        finally:
            self.runner.publish(results, self.run.link if self.run else None)
        if results.model is None:
            where = f"The graph, the shifts and this advice are in {folder / 'report.html'}"
            raise NoStableDistribution(f"{results.why_nothing_is_stable}\n\n{where}")
        return Finished(results, folder, self.started(), model_uri)


def _log_results(run: Run, results: Results, folder: Path) -> str | None:
    summary = json.loads((folder / "summary.json").read_bytes())
    estimands = {name: text or "none is stable" for name, text in summary["models"].items()}
    slugs = site_slugs(summary["stays_by_site"])
    files = [folder / name for name in (*RUN_FILES, "model/model_card.md")]
    log_to_run(
        run,
        files=filter(Path.exists, files),
        documents={
            "study.yaml": for_the_record(results.study),
            "spec.json": {"mutable": summary["mutable"], **summary["knowledge"]},
            "site_names.json": {slug: site for site, slug in slugs.items()},
        },
        params={
            "site": summary["site"],
            "stays": summary["stays"],
            "mutable": ", ".join(summary["mutable"]),
            "estimand": estimands["ispec"],
            "learner": results.learner,
        },
    )
    if results.model is None or results.evaluation is None:
        return None

    saved, advice = results.fitted(summary["saved"]), summary["recommendation"]
    metrics = results.evaluation.metrics.to_frame()
    protocol = results.evaluation.strictest_protocol
    headlines = partial(headline_metrics, metrics, protocol=protocol, headline=saved.kind.headline)
    for name, estimand in estimands.items():
        tags = summary["provenance"] | {"simulated": str(summary["simulated"]).lower()}
        child = start_run(name, tags, parent=run)
        figures = headlines(name) | named_metrics(metrics, name, slugs)
        log_to_run(child, params={"model": name, "estimand": estimand}, metrics=figures, finish=True)

    model_uri = log_model(run, saved, folder / "model")
    grounds = " ".join([saved.record.basis.meaning, *saved.record.basis.overruled]) if saved.record.basis else ""
    log_to_run(
        run,
        documents={
            "estimand.json": summary["estimand"],
            "basis.json": asdict(results.basis) if results.basis else {},
        },
        params={"criterion": summary["criterion"] or "none"},
        metrics=headlines(summary["saved"]) | named_metrics(metrics, "ispec", slugs),
        tags={
            "assurance": str(saved.record.assurance.level),
            "saved": summary["saved"],
            "recommendation": advice["deploy"],
        },
        description=[
            f"**{advice['answer']}** {as_markdown(advice['accuracy'])} {as_markdown(advice['baseline'])}",
            _links(run, _PAGES | {"Model card": "model_card.md"}),
            as_markdown(textwrap.shorten(str(saved.estimand), 400, placeholder=" …")),
            as_markdown(textwrap.shorten(grounds, 400, placeholder=" …")),
        ],
        finish=summary["gate"] is None,  # the registry ends a retraining's run
    )
    return model_uri


def log_comparison(ranking: Ranking, folder: Path, parent: Run | None = None) -> Run:
    """With a child for each variant, and links to the runs that trained them."""
    settings = {variant.name: variant.settings for variant in ranking.variants}
    differing = list(differences(settings))[:_MOST_SETTINGS]
    metrics = ranking.metrics.to_frame()
    study = ranking.variants[0].study or "comparisons"
    run = start_run(f"compare: {', '.join(settings)}", {}, study=study, parent=parent)
    reasons = " ".join(text for _, text in ranking.lines())
    description = [f"**{as_markdown(ranking.answer)}** {as_markdown(reasons)}"]
    description.append(_links(run, {"Report": "report.html", "Plot": "forest.png"}))
    for variant in ranking.variants:
        trained = find_training_run(variant.study, variant.provenance)
        child = start_run(variant.name, {"training_run": trained.run_id} if trained else {}, parent=run)
        params = {key: variant.settings.get(key, "") for key in differing}
        figures = headline_metrics(metrics, variant.name, ranking.protocol, ranking.kind.headline)
        log_to_run(child, params=params, metrics=figures, finish=True)
        link = f"[{as_markdown(variant.name)}]({child.page})"
        description.append(f"{link}, from [this run]({trained.page})" if trained else link)
    tags = {
        "answer": ranking.answer,
        "best": ranking.best or "",
        "simulated": str(ranking.simulated).lower(),
    }
    files = [folder / name for name in layouts.COMPARISON]
    log_to_run(run, files=files, tags=tags, description=description, finish=True)
    return run


def _links(run: Run, files: dict[str, str]) -> str:
    return " · ".join(f"[{label}]({run.page}/artifacts/{file})" for label, file in files.items())
