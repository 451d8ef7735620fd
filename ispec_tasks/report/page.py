"""The pages of a run, of discovery, and of an evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ispec_tasks.common.notes import Topic, is_about
from ispec_tasks.evaluation.metric_table import (
    HOLDOUT,
)
from ispec_tasks.evaluation.protocols import External
from ispec_tasks.model.model import Model
from ispec_tasks.report.advice import advise
from ispec_tasks.report.figures.pictures import of_a_run, of_an_evaluation
from ispec_tasks.report.figures.style import Picture
from ispec_tasks.report.rendering import render
from ispec_tasks.report.results import CohortSummary, Results
from ispec_tasks.report.site_findings import external_findings
from ispec_tasks.report.verdict import calibration_check, give_verdict, protection_of

__all__ = ["render_external_page", "render_page"]


def render_page(results: Results, graph_picture: Picture) -> str:
    """The page of a run, of a run that found nothing stable, or of discovery alone."""
    figures = {name: draw() for name, draw in of_a_run(results).items()}
    context: dict[str, Any] = {"results": results, "figures": figures | {"graph": graph_picture}}
    if results.model is not None and results.evaluation is not None:
        context["verdict"] = give_verdict(results, results.model, results.evaluation)
        context["recommendation"] = advise(results)
        context["reaching"] = results.undeclared_shifts
        context["calibration_check"] = calibration_check(results.evaluation.metrics, HOLDOUT)
        context["forest_protocol"] = results.evaluation.calibration_protocol
    return _render("run.html", results.cohort, simulated=results.study.simulated, **context)


def render_external_page(model: Model, cohort: CohortSummary, external: External, warnings: Sequence[str]) -> str:
    drawings = of_an_evaluation(external, cohort.shown_sites, cohort.kind.headline)
    context = {
        "model": model,
        "external": external,
        "findings": list(external_findings(external.metrics, external.outcome_spread, external.n_outcomes)),
        "alarms": [warning for warning in warnings if is_about(warning, Topic.SEEN_IN_TRAINING)],
        "warnings": warnings,
        "figures": {name: draw() for name, draw in drawings.items()},
        "protection": protection_of(model),
    }
    return _render("external.html", cohort, simulated=model.simulated, **context)


def _render(template: str, cohort: CohortSummary, **context: Any) -> str:
    shared = {
        "cohort": cohort,
        "shown_sites": cohort.shown_sites,
        "metric_names": cohort.kind.metrics,
        "headline": cohort.kind.headline,
    }
    return render(template, shared, **context)
