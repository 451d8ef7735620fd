"""The plots. Sites run down the page, so that dozens of them stay readable. `labels` picks models, and names them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from ispec_tasks.evaluation import (
    ALL,
    CONSERVATIVE,
    ISPEC,
    MEAN,
    UNSTABLE,
    AlertCurve,
    CalibrationCurve,
    MetricTable,
    RepeatedSplits,
    Simulation,
    StressTest,
)
from ispec_tasks.model import Effect, Explanation, Model
from ispec_tasks.report.style import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, Look, drawing, look_of, shorten
from ispec_tasks.simulation.linear_system import SOURCE_ALPHAS
from ispec_tasks.stats import Floats, Metric, OutcomeKind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Labels = Mapping[str, str]

_WIDTH = 8.0  # inches, which is the page's
_PAPER_MODELS = (UNSTABLE, CONSERVATIVE, ISPEC)
_OF_ALERTS = {Metric.SENSITIVITY: "Outcomes caught (sensitivity)", Metric.PPV: "Alerts that are true (PPV)"}
_LEAST_SKILL_SHOWN = 0.1  # a narrower axis makes a trifle look like a collapse
_MOST_BARS, _MOST_LEVELS, _MOST_TICKS, _MOST_SITES_NAMED = 15, 8, 12, 4  # as many as fit


def plot_forest(metrics: MetricTable, protocol: str, sites: Sequence[str], labels: Labels, metric: Metric) -> Figure:
    """Each site's accuracy and calibration intercept."""
    first = next(iter(labels))
    sites = [site for site in sites if metrics.get(protocol, first, site, metric).is_defined] or [ALL]
    with drawing(_WIDTH, _height(sites)) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, name in zip(panels, (metric, Metric.INTERCEPT), strict=True):
            series = {look_of(*model): _estimates(metrics, protocol, model[0], sites, name) for model in labels.items()}
            _intervals(axes, sites, series, name.label)
        panels[1].axvline(0, color=GREY, linewidth=0.8)
    return figure


def plot_gains(
    metrics: MetricTable, protocol: str, sites: Sequence[str], names: Sequence[str], metric: Metric
) -> Figure:
    """Each variant against the first, at each site and over all."""
    first, *others = names
    sites = [site for site in sites if metrics.get(protocol, others[0], site, metric.gain).is_defined]
    styles = zip(others, cycle((BLUE, ORANGE, GREEN, PURPLE, SKY, GREY)), cycle("os^DvPX"))
    series = {
        Look(shorten(name), colour, marker): _estimates(metrics, protocol, name, [*sites, MEAN], metric.gain)
        for name, colour, marker in styles
    }
    with drawing(_WIDTH, 1.3 + (len(sites) + 1) * (0.14 + 0.13 * len(others))) as figure:
        axes = figure.subplots()
        _intervals(axes, [*sites, "Over all"], series, f"{metric.gain.label} over {shorten(first)}")
        axes.axvline(0, color=GREY, linewidth=0.8)
    return figure


def plot_scores(repeated: RepeatedSplits) -> Figure:
    """The paper's first box plot: trained at the largest site, and tested at each."""
    shown = np.flatnonzero(~np.isnan(repeated.medians(UNSTABLE)[0]))
    sites = [repeated.test_sites[site] for site in shown]
    series = {
        look_of(model): [_quartiles(repeated.scores[:, position, 0, site]) for site in shown]
        for position, model in enumerate(repeated.models)
        if model in _PAPER_MODELS
    }
    label = f"{Metric(repeated.metric).label} at each site, trained at {shorten(repeated.train_sites[0])}"
    with drawing(_WIDTH, _height(sites)) as figure:
        _intervals(figure.subplots(), sites or [""], series, label)
    return figure


def plot_correlations(repeated: RepeatedSplits) -> Figure:
    """The paper's second box plot: the largest site's model against each other site's."""
    series = {
        look_of(model): [_quartiles(repeated.correlations[:, position, : len(repeated.train_sites) - 1])]
        for position, model in enumerate(repeated.models)
        if model in _PAPER_MODELS
    }
    with drawing(_WIDTH, 1.8) as figure:
        _intervals(figure.subplots(), [""], series, "Spearman correlation between models trained at different sites")
    return figure


def plot_calibration(curves: Sequence[CalibrationCurve], labels: Labels) -> Figure:
    sites = list(dict.fromkeys(curve.site for curve in curves))
    n_columns = min(len(sites), 4)
    n_rows = math.ceil(len(sites) / n_columns)
    with drawing(max(4.5, _WIDTH * min(n_columns / 3, 1)), 0.8 + 2.2 * n_rows) as figure:
        for number, site in enumerate(sites, start=1):
            axes = figure.add_subplot(n_rows, n_columns, number, title=shorten(site), xlabel="Predicted")
            shown = [curve for curve in curves if curve.site == site and curve.model in labels]
            diagonal = sorted(value for curve in shown for value in (*curve.predicted, *curve.observed))
            axes.plot(diagonal, diagonal, color=GREY, linewidth=0.7)
            axes.locator_params(nbins=3)
            for curve in shown:
                _line(axes, curve.predicted, curve.observed, look_of(curve.model, labels[curve.model]))
        figure.supylabel("Observed", size=9)
    return figure


def plot_stress(stress: StressTest, labels: Labels, metric: Metric) -> Figure:
    """Accuracy against the size of the shift. Models with the same curve share a line."""
    by_curve: dict[tuple[float, ...], list[str]] = {}
    for model in labels:
        if model in stress.skills:
            by_curve.setdefault(stress.skills[model], []).append(model)
    with drawing(5.6, 3.2) as figure:
        axes = figure.subplots()
        for curve, models in by_curve.items():
            _line(axes, stress.strengths, curve, look_of(models[-1], " = ".join(labels[model] for model in models)))
        if stress.reversal:
            axes.axvline(stress.reversal, color=GREY, linewidth=0.8, ls=":")
            axes.text(stress.reversal, 0.95, "reversed ", ha="right", color=GREY, transform=axes.get_xaxis_transform())
        _mark_sites(axes, stress.site_shifts)
        low, high = axes.get_ylim()
        lacking = max(_LEAST_SKILL_SHOWN - (high - low), 0)
        axes.set_ylim(low - 0.8 * lacking, high + 0.2 * lacking)
        axes.set(xlabel="Weakening of the habits' tie to the outcome (standard deviations)", ylabel=metric.label)
    return figure


def _mark_sites(axes: Axes, shifts: Mapping[str, float]) -> None:
    """A tick for each, and names for the farthest few. Ticks that lie too close for a label each get a joint one."""
    place = axes.get_xaxis_transform()
    axes.plot(list(shifts.values()), np.full(len(shifts), 0.02), "^", color="black", ms=5, transform=place)
    room = np.ptp(axes.get_xlim()) / 45
    clusters: list[list[str]] = []
    for site in sorted(shifts, key=lambda name: -shifts[name]):
        if clusters and shifts[clusters[-1][0]] - shifts[site] <= room:
            clusters[-1].append(site)
        else:
            clusters.append([site])
    for first, *others in clusters[:_MOST_SITES_NAMED]:
        label = shorten(first, 14)
        if others:
            label += f", {shorten(others[0], 14)}" if len(others) == 1 else f" and {len(others)} more"
        axes.text(shifts[first], 0.05, label, rotation=90, ha="center", va="bottom", size=8, transform=place)


def plot_alerts(curves: Sequence[AlertCurve], labels: Labels, unit: str) -> Figure:
    with drawing(_WIDTH, 3) as figure:
        workload, *results = curves[0].figures
        per = "patient-days" if workload is Metric.ALERTS_PER_PATIENT_DAY else unit
        for axes, metric in zip(figure.subplots(1, 2, sharex=True), results, strict=True):
            for curve in (curve for curve in curves if curve.model in labels):
                look = look_of(curve.model, labels[curve.model])
                _line(axes, 100 * np.array(curve.figures[workload]), curve.figures[metric], look)
            axes.set(xlabel=f"Alerts for each 100 {per}", ylabel=_OF_ALERTS.get(metric, metric.label), ylim=(0, 1))
            axes.yaxis.set_major_formatter(_as_percent)
    return figure


def plot_periods(
    metrics: MetricTable, protocol: str, labels: Labels, metric: Metric, marks: Sequence[str] = ()
) -> Figure:
    """`marks` are the periods in which something began. The first model has its intervals."""
    periods, first = metrics.periods(protocol), next(iter(labels))
    panels = {metric: MEAN, Metric.INTERCEPT: ALL}
    if any(metrics.get(protocol, first, ALL, Metric.ALERT_RATE, period).is_defined for period in periods):
        panels[Metric.ALERT_RATE] = ALL
    places = range(len(periods))
    with drawing(_WIDTH, 0.8 + 1.5 * len(panels)) as figure:
        for axes, (name, site) in zip(figure.subplots(len(panels), sharex=True), panels.items(), strict=True):
            for model, label in labels.items():
                rows, look = [metrics.get(protocol, model, site, name, p) for p in periods], look_of(model, label)
                _line(axes, places, [row.value for row in rows], look)
                if model == first:
                    bounds = [row.lower for row in rows], [row.upper for row in rows]
                    axes.fill_between(places, *bounds, color=look.colour, alpha=0.15, linewidth=0)
            for mark in marks:
                axes.axvline(periods.index(mark) - 0.5, color=ORANGE, linewidth=1)
            axes.set_ylabel(name.label.replace(" ", "\n"))
        figure.axes[1].axhline(0, color=GREY, linewidth=0.7)
        step = math.ceil(len(periods) / _MOST_TICKS)
        figure.axes[-1].set_xticks(places[::step], periods[::step])
    return figure


def plot_explanation(explanation: Explanation, kind: OutcomeKind) -> Figure:
    """The leading variables, and the shapes of their effects."""
    with drawing(10, 4.2) as figure:
        grid = figure.add_gridspec(2, 4, width_ratios=[1.6, 1, 1, 1])
        _bars(figure.add_subplot(grid[:, 0]), explanation.importance, f"Mean push on the {kind.words.score}")
        shared = None
        for number, effect in enumerate(explanation.effects[:6]):
            row, column = divmod(number, 3)
            axes = shared = figure.add_subplot(grid[row, 1 + column], sharey=shared)
            _draw_effect(axes, effect)
            axes.tick_params(labelleft=column == 0)
            axes.set_ylabel("" if column else f"Mean {kind.words.prediction}")
            if kind.has_classes:
                axes.yaxis.set_major_formatter(_as_percent)
    return figure


def _draw_effect(axes: Axes, effect: Effect) -> None:
    axes.set_xlabel(shorten(effect.feature))
    axes.locator_params(nbins=4)
    if len(effect.values) > 2 and not isinstance(effect.values[0], str):
        axes.plot(effect.values, effect.predictions, color=BLUE)
        return
    labels = [shorten(value, 12) if isinstance(value, str) else f"{value:g}" for value in effect.values[:_MOST_LEVELS]]
    axes.plot(effect.predictions[:_MOST_LEVELS], "o", color=BLUE)
    axes.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 2 else 0)
    axes.set_xlim(-0.5, len(labels) - 0.5)


def plot_bars(values: Mapping[str, float], label: str) -> Figure:
    with drawing(6.5, 1.2 + 0.25 * min(len(values), _MOST_BARS)) as figure:
        _bars(figure.subplots(), values, label)
    return figure


def plot_drift(means: Mapping[str, float], label: str) -> Figure:
    """The mean prediction in each period."""
    with drawing(6.5, 3) as figure:
        axes = figure.add_subplot(ylabel=label)
        axes.plot(list(means), list(means.values()), "o-", color=BLUE)
        axes.tick_params(axis="x", labelrotation=60)
    return figure


def plot_adaptation(model: Model) -> Figure:
    """The new level and slope, or if columns were corrected, how far each can move a score."""
    adaptation, kind, target = model.adaptation, model.kind, model.predictor.target
    assert adaptation is not None
    if adaptation.corrections:
        spans = {name: float(np.ptp(curve.heights)) for name, curve in adaptation.corrections.items()}
        return plot_bars(spans, f"The range of its local correction ({kind.words.score})")
    scores = np.linspace(-5, 3, 50) if kind.has_classes else target.centre + target.scale * np.linspace(-2, 2, 50)
    general, local = kind.from_scores(scores), kind.from_scores(adaptation.intercept + adaptation.slope * scores)
    with drawing(4, 3.6) as figure:
        axes = figure.add_subplot(xlabel=f"The general model's {kind.words.prediction}", ylabel="The adapted model's")
        axes.plot(general, general, color=GREY, linewidth=0.7)
        axes.plot(general, local, color=BLUE)
    return figure


def plot_simulation(simulation: Simulation) -> Figure:
    with drawing(_WIDTH, 4, simulated=True) as figure:
        label = "α in the test environment (dotted: the two training environments)"
        axes = figure.add_subplot(xlabel=label, ylabel="Mean squared error")
        for model, estimand in simulation.estimands.items():
            formula = str(estimand).split(" = ")[-1].split(" ∝ ")[0]
            look = look_of(model, f"{look_of(model).label}\n{formula}")._replace(marker="")
            _line(axes, simulation.errors["alpha"], simulation.errors[model], look)
        for alpha in SOURCE_ALPHAS:
            axes.axvline(alpha, color=GREY, linewidth=0.7, ls=":")
    return figure


def _line(axes: Axes, xs: Any, ys: Any, look: Look) -> None:
    """One with no value stays out of the legend."""
    if not np.isnan(ys).all():
        axes.plot(xs, ys, c=look.colour, ls=look.dashes, marker=look.marker, ms=3.5, label=look.label, gid="in-legend")


def _intervals(axes: Axes, rows: Sequence[str], series: Mapping[Look, Sequence[Sequence[float]]], label: str) -> None:
    """A series has, for each row, a value between its bounds. With five numbers, the inner two make a box."""
    series = {look: points for look, points in series.items() if not np.isnan(points).all()}
    for number, (look, points) in enumerate(series.items()):
        heights = np.arange(len(rows)) + 0.7 * (number - (len(series) - 1) / 2) / len(series)
        lower, *inner, upper = np.transpose(points)
        axes.hlines(heights, lower, upper, look.colour, linewidth=1)
        if len(inner) > 1:
            axes.hlines(heights, inner[0], inner[-1], look.colour, linewidth=6, alpha=0.4)
        values = inner[len(inner) // 2]
        axes.plot(values, heights, look.marker, color=look.colour, ms=4, label=look.label, gid="in-legend")
    stripes = range(0, len(rows), 2)
    axes.barh(stripes, 1, 1, color="#f3f3f3", zorder=0, transform=axes.get_yaxis_transform())
    axes.set_yticks(range(len(rows)), map(shorten, rows))
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=label)
    axes.locator_params("x", nbins=5)


def _estimates(
    metrics: MetricTable, protocol: str, model: str, sites: Sequence[str], metric: Metric
) -> list[tuple[float, float, float]]:
    rows = [metrics.get(protocol, model, site, metric) for site in sites]
    return [(row.lower, row.value, row.upper) for row in rows]


def _quartiles(samples: Floats) -> list[float]:
    known = samples[~np.isnan(samples)]
    return list(np.percentile(known, [0, 25, 50, 75, 100])) if len(known) else [math.nan] * 5


def _bars(axes: Axes, values: Mapping[str, float], label: str) -> None:
    """The largest first."""
    names = sorted(values, key=lambda name: -abs(values[name]))[:_MOST_BARS]
    axes.barh(range(len(names)), [values[name] for name in names], color=BLUE)
    axes.set_yticks(range(len(names)), [shorten(name, 30) for name in names])
    axes.set(ylim=(max(len(names), 4) - 0.5, -0.5), xlabel=label)
    axes.locator_params("x", nbins=4)


def _height(rows: Sequence[str]) -> float:
    return 1.2 + len(rows) * (0.6 if len(rows) <= 8 else 0.25)


def _as_percent(share: float, _position: object) -> str:
    return f"{100 * share:.4g}%"
