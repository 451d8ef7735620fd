"""Which pictures each kind of result has. Each is drawn only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ispec_tasks.evaluation import ALL, EXTERNAL, FORWARD, Evaluation, External, MetricTable
from ispec_tasks.evaluation.lineup import BASELINE, FROZEN, ISPEC, UNSTABLE
from ispec_tasks.model.checking import SiteCheck
from ispec_tasks.model.model import Model
from ispec_tasks.report.advice import fully_protected
from ispec_tasks.report.figures import plots
from ispec_tasks.report.figures.explanation_picture import plot_explanation
from ispec_tasks.report.figures.graph_picture import draw_pag
from ispec_tasks.report.figures.site_plots import plot_adaptation, plot_bars, plot_drift
from ispec_tasks.report.figures.style import Picture
from ispec_tasks.report.figures.ward_plots import plot_alerts, plot_periods
from ispec_tasks.report.results import Results
from ispec_tasks.stats import Metric

Drawings = dict[str, Callable[[], Picture]]


def of_discovery(results: Results) -> Drawings:
    by_effect = [shift.variable for shift in results.shifts if shift.variable in results.mutable] or results.mutable
    harms = {threat.variable: 100 * threat.harm for _, threat in results.shifts_by_harm}
    harms.pop(results.cohort.target, None)
    return {
        "harm": partial(plot_bars, harms, "Harm to an ordinary model (% of all that it explains)"),
        "graph": partial(
            draw_pag, results.shown_pag, results.cohort.target, by_effect, simulated=results.study.simulated
        ),
    }


def of_a_run(results: Results) -> Drawings:
    """Besides those of its discovery."""
    drawings: Drawings = {}
    if (evaluation := results.evaluation) is not None:
        metric, repeated = results.cohort.kind.headline, evaluation.repeated
        if evaluation.stress.tilted:
            drawings["stress"] = partial(_plot_range, results, evaluation)
        protocol, sites = evaluation.calibration_protocol, results.cohort.shown_sites
        labels = results.labels
        drawings["forest"] = partial(_forest, evaluation.metrics, protocol, sites, labels, metric)
        if evaluation.forward:
            aged = {ISPEC: "Retrained", FROZEN: "Never retrained", UNSTABLE: "Ordinary, retrained"}
            drawings["periods"] = partial(plot_periods, evaluation.metrics, FORWARD, aged, metric)
        if evaluation.alert_curves:
            drawings["alerts"] = partial(plot_alerts, evaluation.alert_curves, labels, results.cohort.words.unit)
        if evaluation.calibration:
            drawings["calibration"] = partial(plots.plot_calibration, evaluation.calibration, labels)
        if repeated.train_sites:
            drawings["scores"] = partial(plots.plot_scores, repeated)
        if len(repeated.train_sites) > 1:
            drawings["correlations"] = partial(plots.plot_correlations, repeated)
    if results.explanation is not None and results.explanation.importance:
        drawings["uses"] = partial(plot_explanation, results.explanation, results.cohort.kind)
    return drawings


def of_an_evaluation(external: External, sites: Sequence[str], metric: str) -> Drawings:
    labels, metrics = {ISPEC: "The model"}, external.metrics
    if external.summary.baseline:
        labels[BASELINE] = external.summary.baseline
    drawings: Drawings = {}
    if metrics.periods(EXTERNAL):
        began = [alarm.began for alarm in external.alarms]
        drawings["periods"] = partial(plot_periods, metrics, EXTERNAL, {ISPEC: labels[ISPEC]}, Metric(metric), began)
    drawings["forest"] = partial(_forest, metrics, EXTERNAL, sites, labels, metric)
    if external.alert_curves:
        drawings["alerts"] = partial(plot_alerts, external.alert_curves, labels, external.words.unit)
    if external.calibration:
        drawings["calibration"] = partial(plots.plot_calibration, external.calibration, labels)
    return drawings


def of_a_check(found: SiteCheck, model: Model) -> Drawings:
    moves = {f"{shift.column} ({shift.kind})": shift.moves_rows_by for shift in found.shifts}
    label = f"How far each shift moves a patient's {model.kind.words.prediction}"
    drawings: Drawings = {"shifts": partial(plot_bars, moves, label)}
    if found.periods:
        drawings["drift"] = partial(plot_drift, found.periods, model.kind)
    return drawings


def of_an_adaptation(model: Model) -> Drawings:
    return {"changes": partial(plot_adaptation, model)}


def _plot_range(results: Results, evaluation: Evaluation) -> Picture:
    """The ordinary, the fully protected and the recommended model, or else the study's."""
    labels = {UNSTABLE: "Ordinary", fully_protected(results): "Fully protected"}
    if results.recommendation and (name := results.recommendation.model):
        labels[name] = f"{labels.get(name, 'Partly protected')} (recommended)"
    else:
        labels.setdefault(ISPEC, "The study's model")
    return plots.plot_stress(evaluation.stress, is_binary=results.cohort.is_binary, labels=labels)


def _forest(
    metrics: MetricTable, protocol: str, sites: Sequence[str], labels: Mapping[str, str], metric: str
) -> Picture:
    measured = [site for site in sites if metrics.get(protocol, next(iter(labels)), site, metric).is_defined]
    return plots.plot_forest(metrics, protocol, measured or [ALL], list(labels), metric, labels)
