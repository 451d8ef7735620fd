"""The pages of a run, of discovery, and of an evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ispec_tasks.common import Kind, harmful
from ispec_tasks.evaluation import Evaluation, External
from ispec_tasks.model.model import Model
from ispec_tasks.report.advice import advise
from ispec_tasks.report.figures.pictures import of_a_run, of_an_evaluation
from ispec_tasks.report.figures.style import Picture
from ispec_tasks.report.rendering import render
from ispec_tasks.report.results import CohortSummary, Results
from ispec_tasks.report.site_findings import findings_of, headline_of_an_evaluation
from ispec_tasks.report.verdict import calibration_check, give_verdict, protection_of
from ispec_tasks.report.ward_findings import ward_lines

_LEADING_SITES = 10  # as many as fit beside the picture


def render_page(results: Results, graph_picture: Picture) -> str:
    """The page of a run, of a run that found nothing stable, or of discovery alone."""
    figures = {name: draw() for name, draw in of_a_run(results).items()}
    context: dict[str, Any] = {"results": results, "figures": figures | {"graph": graph_picture}}
    if results.model is not None and results.evaluation is not None:
        context["verdict"] = give_verdict(results, results.model, results.evaluation)
        context["recommendation"] = advise(results)
        context["warnings"] = harmful(results.audit.findings)
        context["leading_sites"] = _leading_sites(results, results.evaluation)
        metrics, protocol = results.evaluation.metrics, results.evaluation.calibration_protocol
        context["calibration_check"] = calibration_check(metrics, protocol, results.featured, results.cohort.words)
        context["protocol"] = protocol
    return _render("run.html", results.cohort, simulated=results.study.simulated, **context)


def _leading_sites(results: Results, evaluation: Evaluation) -> list[str]:
    """The largest that have a figure, and always the worst."""
    metric, protocol = results.cohort.kind.headline, evaluation.calibration_protocol
    rows = [evaluation.metrics.get(protocol, results.featured, site, metric) for site in results.cohort.shown_sites]
    rows = [row for row in rows if row.is_defined]
    if len(rows) > _LEADING_SITES:
        worst = (min if metric.higher_is_better else max)(rows, key=lambda row: row.value)
        rows = [*[row for row in rows if row is not worst][: _LEADING_SITES - 1], worst]
    return [row.test_site for row in rows] if len(results.cohort.sites) > 1 else []


def render_external_page(model: Model, cohort: CohortSummary, external: External, warnings: Sequence[str]) -> str:
    drawings = of_an_evaluation(external, cohort.shown_sites, cohort.kind.headline)
    context = {
        "model": model,
        "headline_sentence": headline_of_an_evaluation(external.metrics, cohort.kind.headline),
        "external": external,
        "findings": list(findings_of(external)),
        "alarms": [warning for warning in harmful(warnings) if warning.kind is Kind.SEEN_IN_TRAINING],
        "warnings": warnings,
        "ward_lines": list(ward_lines(external, cohort.kind)),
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
