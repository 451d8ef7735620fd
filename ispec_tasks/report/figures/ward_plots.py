"""Plots of alerts, of periods, and of the gains in a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ispec_tasks.evaluation import ALL, MEAN, AlertCurve, MetricTable
from ispec_tasks.report.figures.plots import label_lines
from ispec_tasks.report.figures.style import BLUE, GREEN, GREY, ORANGE, PURPLE, SKY, Picture, drawing, look_of, shorten
from ispec_tasks.stats import Metric

_WIDTH = 8.0  # inches
_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, PURPLE, SKY, GREY), "os^DvPX"
_MOST_TICKS = 12


def plot_alerts(curves: Sequence[AlertCurve], labels: Mapping[str, str], unit: str) -> Picture:
    with drawing(_WIDTH, 3) as figure:
        caught, true = figure.subplots(1, 2, sharex=True)
        for curve in (own for own in curves if own.model in labels):
            look, rates = look_of(curve.model), 100 * np.array(curve.rates)
            caught.plot(
                rates, curve.sensitivities, color=look.colour, ls=look.dashes, marker=".", label=labels[curve.model]
            )
            true.plot(rates, curve.ppvs, color=look.colour, ls=look.dashes, marker=".")
        for axes, label in ((caught, "Outcomes caught (sensitivity)"), (true, "Alerts that are true (PPV)")):
            axes.set(xlabel=f"Alerts for each 100 {unit}", ylabel=label, ylim=(0, 1))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        label_lines(figure, caught)
    return Picture(figure)


def plot_periods(
    metrics: MetricTable, protocol: str, labels: Mapping[str, str], metric: Metric, marks: Sequence[str] = ()
) -> Picture:
    """`marks` are the periods in which something began."""
    periods, first = metrics.periods(protocol), next(iter(labels))
    panels = [(metric, MEAN), (Metric.INTERCEPT, ALL)]
    if any(metrics.get(protocol, first, ALL, Metric.ALERT_RATE, period).is_defined for period in periods):
        panels.append((Metric.ALERT_RATE, ALL))
    with drawing(_WIDTH, 0.8 + 1.5 * len(panels)) as figure:
        every = figure.subplots(len(panels), sharex=True)
        for axes, (name, site) in zip(every, panels, strict=True):
            for model, label in labels.items():
                rows, look = [metrics.get(protocol, model, site, name, period) for period in periods], look_of(model)
                if any(row.is_defined for row in rows):
                    values, shown = [row.value for row in rows], label if axes is every[0] else None
                    axes.plot(values, color=look.colour, ls=look.dashes, marker=look.marker, ms=3, label=shown)
                if model == first:
                    bounds = [row.lower for row in rows], [row.upper for row in rows]
                    axes.fill_between(range(len(rows)), *bounds, color=look.colour, alpha=0.15, linewidth=0)
            for mark in marks:
                axes.axvline(periods.index(mark) - 0.5, color=ORANGE, linewidth=1)
            axes.set_ylabel(name.label.replace(" ", "\n"))
        every[1].axhline(0, color=GREY, linewidth=0.7)
        _label_periods(every[-1], periods)
        if len(labels) > 1:
            label_lines(figure, every[0])
    return Picture(figure)


def _label_periods(axes: Axes, periods: Sequence[str]) -> None:
    step = 1 + (len(periods) - 1) // _MOST_TICKS
    axes.set_xticks(range(0, len(periods), step), periods[::step])


def plot_gains(
    metrics: MetricTable, protocol: str, sites: Sequence[str], names: Sequence[str], metric: Metric
) -> Picture:
    """Each variant against the first, at each site and over all."""
    first, *others = names
    places = [*(site for site in sites if metrics.get(protocol, others[0], site, metric.gain).is_defined), MEAN]
    with drawing(_WIDTH, 1.3 + len(places) * (0.14 + 0.13 * len(others))) as figure:
        axes = figure.subplots()
        for number, name in enumerate(others):
            rows = [metrics.get(protocol, name, site, metric.gain) for site in places]
            heights = np.arange(len(places)) + (number - (len(others) - 1) / 2) * 0.7 / len(others)
            colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
            axes.hlines(heights, [row.lower for row in rows], [row.upper for row in rows], colour, linewidth=1.2)
            axes.plot([row.value for row in rows], heights, marker, color=colour, ms=5, label=shorten(name))
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.axhspan(len(places) - 1.5, len(places) - 0.5, color="#f3f3f3", zorder=0, linewidth=0)
        axes.set_yticks(range(len(places)), [*map(shorten, places[:-1]), "Over all"])
        axes.set(ylim=(len(places) - 0.5, -0.5), xlabel=f"{metric.gain.label} over {shorten(first)}")
        figure.legend(loc="outside upper center", ncols=min(len(others), 4))
    return Picture(figure)
