"""The pages of a run, of discovery, and of an evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ispec_tasks.common.notes import Topic, is_about
from ispec_tasks.estimation.model import Model
from ispec_tasks.evaluation.lineup import ISPEC, UNSTABLE
from ispec_tasks.evaluation.metric_table import (
    ALL,
    EXTERNAL,
    HOLDOUT,
    MetricTable,
)
from ispec_tasks.evaluation.protocols import Evaluation, External
from ispec_tasks.report import plots
from ispec_tasks.report.advice import advise, fully_protected
from ispec_tasks.report.explanation_picture import plot_explanation
from ispec_tasks.report.rendering import render
from ispec_tasks.report.results import CohortSummary, Results
from ispec_tasks.report.site_findings import external_findings
from ispec_tasks.report.style import Picture
from ispec_tasks.report.verdict import calibration_check, give_verdict, protection_of

__all__ = ["render_external_page", "render_page"]

_MAX_SITES_SHOWN = 40  # the largest; metrics.csv has all


def render_page(results: Results, graph_picture: Picture) -> str:
    """The page of a run, of a run that found nothing stable, or of discovery alone."""
    context: dict[str, Any] = {"results": results, "figures": {"graph": graph_picture}}
    if results.model is not None and results.evaluation is not None:
        context["verdict"] = give_verdict(results, results.model, results.evaluation)
        context["recommendation"] = advise(results)
        context["reaching"] = results.undeclared_shifts
        context["calibration_check"] = calibration_check(results.evaluation.metrics, HOLDOUT)
        context["forest_protocol"] = protocol = results.evaluation.calibration_protocol
        context["figures"] |= _evaluation_figures(results.evaluation, results.cohort, protocol)
        if results.evaluation.stress.tilted:
            context["figures"]["stress"] = plot_range(results, results.evaluation)
    if results.explanation is not None and results.explanation.importance:
        context["figures"]["uses"] = plot_explanation(results.explanation, results.cohort.kind)
    return _render("run.html", results.cohort, simulated=results.study.simulated, **context)


def plot_range(results: Results, evaluation: Evaluation) -> Picture:
    """The ordinary, the fully protected and the recommended model."""
    labels = {UNSTABLE: "Ordinary", fully_protected(results): "Fully protected"}
    if results.recommendation and (name := results.recommendation.model):
        labels[name] = f"{labels.get(name, 'Partly protected')} (recommended)"
    return plots.plot_stress(evaluation.stress, is_binary=results.cohort.is_binary, labels=labels)


def render_external_page(model: Model, cohort: CohortSummary, external: External, warnings: Sequence[str]) -> str:
    figures = {"forest": _forest(external.metrics, EXTERNAL, cohort, [ISPEC])}
    if external.calibration:
        figures["calibration"] = plots.plot_calibration(external.calibration)
    context = {
        "model": model,
        "external": external,
        "findings": list(external_findings(external.metrics, external.outcome_spread, external.n_outcomes)),
        "alarms": [warning for warning in warnings if is_about(warning, Topic.SEEN_IN_TRAINING)],
        "warnings": warnings,
        "figures": figures,
        "protection": protection_of(model),
    }
    return _render("external.html", cohort, simulated=model.simulated, **context)


def _shown_sites(cohort: CohortSummary) -> list[str]:
    return [site.name for site in cohort.sites[:_MAX_SITES_SHOWN]] if cohort.site else []


def _forest(metrics: MetricTable, protocol: str, cohort: CohortSummary, models: Sequence[str]) -> Picture:
    metric = cohort.kind.headline
    sites = [site for site in _shown_sites(cohort) if metrics.get(protocol, models[0], site, metric).is_defined]
    return plots.plot_forest(metrics, protocol, sites or [ALL], models, metric)


def _evaluation_figures(evaluation: Evaluation, cohort: CohortSummary, protocol: str) -> dict[str, Picture]:
    figures = {"forest": _forest(evaluation.metrics, protocol, cohort, plots.PAPER_MODELS)}
    if evaluation.repeated.train_sites:
        figures["scores"] = plots.plot_scores(evaluation.repeated)
    if len(evaluation.repeated.train_sites) > 1:
        figures["correlations"] = plots.plot_correlations(evaluation.repeated)
    if evaluation.calibration:
        figures["calibration"] = plots.plot_calibration(evaluation.calibration)
    return figures


def _render(template: str, cohort: CohortSummary, **context: Any) -> str:
    shared = {
        "cohort": cohort,
        "shown_sites": _shown_sites(cohort),
        "metric_names": cohort.kind.metrics,
        "headline": cohort.kind.headline,
    }
    return render(template, shared, **context)
