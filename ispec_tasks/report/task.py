"""Writing the output folder as a Prefect task, and the summary that Prefect shows for a run."""

from __future__ import annotations

import re

import httpx
from prefect import task
from prefect.artifacts import create_link_artifact, create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.exceptions import PrefectException

from ispec_tasks.common.progress import log
from ispec_tasks.report.advice import advise
from ispec_tasks.report.outputs import fill_run_folder, write_run
from ispec_tasks.report.results import Results
from ispec_tasks.report.verdict import give_verdict

write_outputs = task(name="write the outputs", cache_policy=NO_CACHE, persist_result=False)(write_run)
stage_outputs = task(name="write the outputs", cache_policy=NO_CACHE, persist_result=False)(fill_run_folder)


def publish_summary(results: Results, link: str | None) -> None:
    """It is only a courtesy, so a Prefect server that has gone cannot fail the run here."""
    lines = ["Simulated data."] if results.study.simulated else []
    if results.model is None or results.evaluation is None:
        lines.append("Nothing is stable under this study's spec.")
    else:
        verdict = give_verdict(results, results.model, results.evaluation)
        advice = advise(results)
        lines += [f"{advice.answer} {advice.why}"]
        lines += [verdict.headline, str(results.model.assurance), str(results.model.estimand), *verdict.gain_and_cost]
    if results.decision is not None:
        lines += ["Promoted." if results.decision.promote else "Held back.", *results.decision.reasons]
    bullets = [f"- {_as_text(line)}" for line in [*lines, *results.changes]]
    footer = [f"\n[The MLflow run]({link})"] if link else []
    try:
        create_markdown_artifact(
            "\n".join([f"# {_as_text(results.study.name)}", *bullets, *footer]), description="Summary"
        )
        if link:
            create_link_artifact(link, link_text="The MLflow run", description="MLflow")
    except (httpx.HTTPError, PrefectException):
        log.warning("  Warning: Prefect does not answer, so it will not show this run's summary.")


def _as_text(line: str) -> str:
    return re.sub(r"[\\`*\[\]<>]", lambda found: f"\\{found[0]}", line)
