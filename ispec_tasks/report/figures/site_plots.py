"""Small plots for a notebook: what differs, how it drifts, and what adapting changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ispec_tasks.model.checking import Period
from ispec_tasks.model.model import Model
from ispec_tasks.report.figures.style import BLUE, GREY, Picture, drawing, shorten
from ispec_tasks.stats import OutcomeKind

_MOST_BARS = 12
_WIDTH = 6.5  # inches


def plot_bars(values: Mapping[str, float], label: str) -> Picture:
    """The largest first."""
    names = sorted(values, key=lambda name: -abs(values[name]))[:_MOST_BARS]
    with drawing(_WIDTH, 0.9 + 0.25 * max(len(names), 2)) as figure:
        axes = figure.subplots()
        axes.barh(range(len(names)), [values[name] for name in names], color=BLUE)
        axes.set_yticks(range(len(names)), [shorten(name, 34) for name in names])
        axes.invert_yaxis()
        axes.set_xlabel(label)
        if not any(values.values()):
            axes.set(xlim=(0, 1), xticks=[])
            axes.text(0.5, 0.5, "None", color=GREY, ha="center", va="center", transform=axes.transAxes)
    return Picture(figure)


def plot_drift(periods: Sequence[Period], kind: OutcomeKind) -> Picture:
    with drawing(_WIDTH, 3) as figure:
        axes = figure.subplots()
        axes.plot([own.name for own in periods], [own.mean_prediction for own in periods], "o-", color=BLUE)
        axes.tick_params(axis="x", labelrotation=60)
        axes.set_ylabel(f"Mean {kind.words.prediction}")
    return Picture(figure)


def plot_adaptation(model: Model) -> Picture:
    """The new level and slope, or if columns were corrected, how far each can move a score."""
    adaptation, kind, target = model.adaptation, model.kind, model.predictor.target
    assert adaptation is not None
    if adaptation.corrections:
        spans = {name: float(np.ptp(own.heights)) for name, own in adaptation.corrections.items()}
        return plot_bars(spans, f"The range of its local correction ({kind.words.score})")
    scores = np.linspace(-5, 3, 50) if kind.has_classes else target.centre + target.scale * np.linspace(-2, 2, 50)
    general, local = (kind.from_scores(own) for own in (scores, adaptation.intercept + adaptation.slope * scores))
    with drawing(4, 3.6) as figure:
        axes = figure.subplots()
        axes.plot(general, general, color=GREY, linewidth=0.7)
        axes.plot(general, local, color=BLUE)
        axes.set(xlabel=f"The general model's {kind.words.prediction}", ylabel="The adapted model's")
    return Picture(figure)
