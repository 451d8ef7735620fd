"""One MLflow run for a comparison, with a child for each variant and links to the runs that trained them."""

from __future__ import annotations

import re
import time
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Metric, Param

from ispec_tasks.common import layouts
from ispec_tasks.comparing.ranking import Ranking, Variant
from ispec_tasks.study import differences
from ispec_tasks.tracking.at_a_glance import DESCRIPTION, as_markdown, glance, link_to
from ispec_tasks.tracking.runs import TrackedRun, find_training_run, open_run
from ispec_tasks.tracking.store import connect, experiment_id


def log_comparison(ranking: Ranking, folder: Path, inside: TrackedRun | None = None) -> TrackedRun:
    names = [own.name for own in ranking.variants]
    tags = {"answer": ranking.answer[:5000], "best": ranking.best or "", "simulated": str(ranking.simulated).lower()}
    with connect() as client:
        experiment = inside.experiment if inside else experiment_id(client, ranking.variants[0].study or "comparisons")
        run = open_run(client, experiment, f"compare: {', '.join(names)}", tags, inside)
        for name in layouts.COMPARISON:
            client.log_artifact(run.run_id, str(folder / name))
        pages = [link_to(experiment, run.run_id, *own) for own in (("Report", "report.html"), ("Plot", "forest.png"))]
        lines = [f"**{as_markdown(ranking.answer)}** {as_markdown(' '.join(text for _, text in ranking.lines()))}"]
        lines += [" · ".join(pages), *(_log_variant(client, run, ranking, own) for own in ranking.variants)]
        client.set_tag(run.run_id, DESCRIPTION, "\n\n".join(lines)[:5000])
        client.set_terminated(run.run_id)
    return run


def _log_variant(client: MlflowClient, run: TrackedRun, ranking: Ranking, variant: Variant) -> str:
    """Returns its line of the description."""
    trained = find_training_run(client, variant.study, variant.provenance)
    child = open_run(client, run.experiment, variant.name, {"training_run": trained.run_id} if trained else {}, run)
    figures, now = glance(ranking.metrics, variant.name, ranking.kind, ranking.protocol), int(time.time() * 1000)
    differing = list(differences({own.name: own.settings for own in ranking.variants}))[:100]
    params = [Param(re.sub(r"[^\w.\- ]", "_", key)[:240], variant.settings.get(key, "")[:6000]) for key in differing]
    metrics = [Metric(name, value, now, 0) for name, value in figures.items()]
    client.log_batch(child.run_id, metrics, params, synchronous=True)
    client.set_terminated(child.run_id)
    line = link_to(run.experiment, child.run_id, variant.name)
    return f"{line}, from {link_to(trained.experiment, trained.run_id, 'this run')}" if trained else line
