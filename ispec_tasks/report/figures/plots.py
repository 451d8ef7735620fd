"""The report's plots. Sites run down the page, so that dozens of them stay readable."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ispec_tasks.evaluation import CalibrationCurve, MetricTable, RepeatedSplits, StressTest
from ispec_tasks.evaluation.lineup import CONSERVATIVE, ISPEC, UNSTABLE
from ispec_tasks.evaluation.simulation import Simulation
from ispec_tasks.report.figures.style import GREY, Picture, drawing, look_of, shorten
from ispec_tasks.simulation.linear_system import SOURCE_ALPHAS
from ispec_tasks.stats import Floats, kind_of

PAPER_MODELS = (UNSTABLE, CONSERVATIVE, ISPEC)

_WIDTH = 8.0  # inches, which is the page's
_LEAST_SKILL_SHOWN = 0.1  # a narrower axis makes a trifle look like a collapse
_MOST_SITES_NAMED = 4
_AXIS_NAMES = {
    "auroc": "AUROC",
    "mse": "Mean squared error",
    "calibration_intercept": "Calibration intercept (0 is right)",
}


def _height(n_rows: int) -> float:
    return 1.2 + n_rows * (0.6 if n_rows <= 8 else 0.25)


def _offsets(n_models: int) -> Floats:
    return (np.arange(n_models) - (n_models - 1) / 2) * 0.27


def _label_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), [shorten(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    for row in range(0, len(labels), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f3f3", zorder=0, linewidth=0)


def _box(axes: Axes, samples: Floats, position: float, model: str, thickness: float) -> None:
    known = samples[~np.isnan(samples)]
    if len(known) == 0:
        return
    look = look_of(model)
    low, first, median, third, high = np.percentile(known, [0, 25, 50, 75, 100])
    axes.plot([low, high], [position, position], color=look.colour, linewidth=0.9, zorder=1)
    axes.barh(
        position, third - first, thickness, first, facecolor="white", edgecolor=look.colour, hatch=look.hatch, zorder=2
    )
    axes.plot(
        [median, median], [position - thickness / 2, position + thickness / 2], color="black", linewidth=1.3, zorder=3
    )
    axes.use_sticky_edges = False


def _legend_above(figure: Figure, handles: Sequence[object]) -> None:
    if handles:
        figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 3))


def label_lines(figure: Figure, axes: Axes) -> None:
    """A legend of what these axes have drawn, which may be nothing."""
    _legend_above(figure, axes.get_legend_handles_labels()[0])


def plot_scores(repeated: RepeatedSplits, train_site: str | None = None) -> Picture:
    """The paper's first box plot: trained at one site, by default the largest, and tested at each."""
    trained = repeated.train_sites.index(train_site) if train_site else 0
    models = [model for model in PAPER_MODELS if not np.isnan(repeated.medians(model)).all()] or [UNSTABLE]
    shown = [j for j in range(len(repeated.test_sites)) if not np.isnan(repeated.medians(UNSTABLE)[trained, j])]
    with drawing(_WIDTH, _height(len(shown))) as figure:
        axes = figure.subplots()
        for model, offset in zip(models, _offsets(len(models)), strict=True):
            for row, j in enumerate(shown):
                _box(axes, repeated.scores[:, repeated.models.index(model), trained, j], row + offset, model, 0.22)
        _label_rows(axes, [repeated.test_sites[j] for j in shown] or [""])
        axes.set(
            xlabel=f"{_AXIS_NAMES[repeated.metric]}, trained at {shorten(repeated.train_sites[trained])}",
            ylabel="Tested at",
        )
        looks = map(look_of, models)
        _legend_above(
            figure, [Patch(facecolor="white", edgecolor=k.colour, hatch=k.hatch, label=k.label) for k in looks]
        )
    return Picture(figure)


def plot_correlations(repeated: RepeatedSplits) -> Picture:
    """The paper's second box plot: the largest site's model against each other site's."""
    with drawing(_WIDTH, 2.0) as figure:
        axes = figure.subplots()
        for row, model in enumerate(PAPER_MODELS):
            samples = repeated.correlations[:, repeated.models.index(model), : len(repeated.train_sites) - 1]
            _box(axes, samples.ravel(), row, model, 0.5)
            if np.isnan(samples).all():
                axes.text(0.01, row, "undefined", color=GREY, va="center", transform=axes.get_yaxis_transform())
        _label_rows(axes, [look_of(model).label for model in PAPER_MODELS])
        axes.set_xlabel("Spearman correlation between models trained at different sites")
    return Picture(figure)


def plot_forest(
    metrics: MetricTable,
    protocol: str,
    sites: Sequence[str],
    models: Sequence[str],
    metric: str,
    labels: Mapping[str, str] | None = None,
) -> Picture:
    labels = labels or {}
    with drawing(_WIDTH, _height(len(sites))) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        handles = {}
        for axes, name in zip(panels, (metric, "calibration_intercept"), strict=True):
            for model, offset in zip(models, _offsets(len(models)), strict=True):
                rows, look = [metrics.get(protocol, model, site, name) for site in sites], look_of(model)
                if any(row.is_defined for row in rows):
                    places = np.arange(len(sites)) + offset
                    axes.hlines(
                        places, [row.lower for row in rows], [row.upper for row in rows], look.colour, linewidth=1
                    )
                    values = [row.value for row in rows]
                    (handles[model],) = axes.plot(
                        values, places, look.marker, color=look.colour, ms=4, label=labels.get(model, look.label)
                    )
            _label_rows(axes, sites)
            axes.set_xlabel(_AXIS_NAMES[name])
        panels[1].axvline(0, color=GREY, linewidth=0.8)
        _legend_above(figure, list(handles.values()))
    return Picture(figure)


def plot_calibration(curves: Sequence[CalibrationCurve], labels: Mapping[str, str] | None = None) -> Picture:
    labels = labels or {model: look_of(model).label for model in (UNSTABLE, ISPEC)}
    sites = list(dict.fromkeys(curve.site for curve in curves))
    n_columns = min(len(sites), 4)
    n_rows = math.ceil(len(sites) / n_columns)
    with drawing(max(4.5, _WIDTH * min(n_columns / 3, 1)), 0.8 + 2.2 * n_rows) as figure:
        handles = {}
        for i, site in enumerate(sites):
            axes = figure.add_subplot(n_rows, n_columns, i + 1)
            own = [curve for curve in curves if curve.site == site and curve.model in labels]
            values = [value for curve in own for value in (*curve.predicted, *curve.observed)] or [0.0]
            axes.plot([min(values), max(values)], [min(values), max(values)], color=GREY, linewidth=0.7)
            for curve in own:
                look = look_of(curve.model)
                (handles[curve.model],) = axes.plot(
                    curve.predicted,
                    curve.observed,
                    color=look.colour,
                    marker=look.marker,
                    ms=3.5,
                    ls=look.dashes,
                    label=labels[curve.model],
                )
            axes.set_title(shorten(site), size=9)
        figure.supxlabel("Predicted", size=9)
        figure.supylabel("Observed", size=9)
        _legend_above(figure, list(handles.values()))
    return Picture(figure)


def plot_stress(stress: StressTest, *, is_binary: bool, labels: Mapping[str, str] | None = None) -> Picture:
    """Accuracy against the size of the shift. `labels` chooses the models, and names them."""
    curves, metric = stress.skills, kind_of(is_binary).skill
    labels = labels or {model: look_of(model).label for model in curves}
    by_curve: dict[tuple[float, ...], list[str]] = {}
    for model in (model for model in labels if model in curves):
        by_curve.setdefault(curves[model], []).append(model)
    with drawing(5.6, 3.2) as figure:
        axes, handles = figure.subplots(), []
        for curve, models in by_curve.items():
            look, label = look_of(models[-1]), " = ".join(labels[model] for model in models)
            handles += axes.plot(stress.strengths, curve, color=look.colour, ls=look.dashes, linewidth=2, label=label)
        if stress.reversal:
            axes.axvline(stress.reversal, color=GREY, linewidth=0.8, ls=":")
            axes.annotate(
                "reversed ", (stress.reversal, 0.95), xycoords=("data", "axes fraction"), ha="right", color=GREY
            )
        _mark_sites(axes, stress.site_shifts)
        if (lacking := _LEAST_SKILL_SHOWN - np.ptp(limits := axes.get_ylim())) > 0:
            axes.set_ylim(limits[0] - lacking * 0.8, limits[1] + lacking * 0.2)
        axes.set(xlabel="Weakening of the habits' tie to the outcome (standard deviations)", ylabel=metric.label)
        _legend_above(figure, handles)
    return Picture(figure)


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


def plot_simulation(simulation: Simulation) -> Picture:
    with drawing(6.5, 4, simulated=True) as figure:
        axes = figure.subplots()
        for model, estimand in simulation.estimands.items():
            look = look_of(model)
            label = f"{look.label}: {str(estimand).split(' = ')[-1].split(' ∝ ')[0]}"
            axes.plot(
                simulation.errors["alpha"], simulation.errors[model], color=look.colour, ls=look.dashes, label=label
            )
        for alpha in SOURCE_ALPHAS:
            axes.axvline(alpha, color=GREY, linewidth=0.7, ls=":", ymax=0.7)
        axes.set(xlabel="α in the test environment (dotted: the two training environments)", ylabel=_AXIS_NAMES["mse"])
        axes.legend(loc="upper center")
    return Picture(figure)
