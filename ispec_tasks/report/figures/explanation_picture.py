"""A picture of what a model uses: its leading variables, and the shapes of their effects."""

from __future__ import annotations

from itertools import islice

from matplotlib.axes import Axes

from ispec_tasks.model.describing.explanation import Effect, Explanation
from ispec_tasks.report.figures.style import BLUE, Picture, drawing, shorten
from ispec_tasks.stats import OutcomeKind

_VARIABLES_SHOWN = 15  # as many bars as fit
_LEVELS_SHOWN = 8  # as many labels as fit


def plot_explanation(explanation: Explanation, kind: OutcomeKind) -> Picture:
    leading = dict(islice(explanation.importance.items(), _VARIABLES_SHOWN))
    with drawing(10, 4.2) as figure:
        left, right = figure.subfigures(1, 2, width_ratios=[2, 3.4], squeeze=False)[0]
        bars = left.subplots()
        bars.barh(range(len(leading)), list(leading.values()), color=BLUE)
        bars.set_yticks(range(len(leading)), [shorten(name) for name in leading])
        bars.set(ylim=(max(len(leading), 6) - 0.5, -0.5), xlabel=f"Mean push on the {kind.words.score}")
        panels = right.subplots(2, 3, sharey=True)
        for axes, effect in zip(panels.flat, explanation.effects, strict=False):
            _draw_effect(axes, effect)
        for axes in panels.flat[len(explanation.effects) :]:
            axes.set_axis_off()
        for axes in panels[:, 0]:
            axes.set_ylabel(f"Mean {kind.words.prediction}")
            if kind.has_classes:
                axes.yaxis.set_major_formatter(lambda risk, _: f"{100 * risk:.4g}%")
    return Picture(figure)


def _draw_effect(axes: Axes, effect: Effect) -> None:
    axes.set_xlabel(shorten(effect.feature))
    if len(effect.values) > 2 and not isinstance(effect.values[0], str):
        axes.plot(effect.values, effect.predictions, color=BLUE)
        return
    labels = [shorten(value, 12) if isinstance(value, str) else f"{value:g}" for value in effect.values[:_LEVELS_SHOWN]]
    axes.plot(effect.predictions[:_LEVELS_SHOWN], "o", color=BLUE)
    axes.set_xticks(range(len(labels)), labels, rotation=30 if len(labels) > 2 else 0)
    axes.set_xlim(-0.5, len(labels) - 0.5)
