"""Whether stability paid, in a sentence or two. They claim no more than the intervals support."""

from __future__ import annotations

from ispec_tasks.common.errors import listed
from ispec_tasks.estimation.model import Model
from ispec_tasks.evaluation.comparison import Comparison, Standing, compare_with_ordinary
from ispec_tasks.evaluation.metric_table import MetricTable
from ispec_tasks.report.site_findings import external_findings

__all__ = ["external_findings", "headline_of", "judge_stability"]


def headline_of(model: Model, metrics: MetricTable, metric: str) -> str:
    if not model.estimand.inputs:
        return "Only a constant prediction is stable under this spec. It cannot tell patients apart."
    if not model.estimand.mutable:
        return "This model is protected against no shift."
    if model.assurance.no_exact_model:
        return "No model is exactly stable to these habits. This is the one whose worst case is least."
    if model.assurance.level == "refuted":
        return "Do not take this model for stable: the training sites contradict that."
    return judge_stability(metrics, metric)


def judge_stability(metrics: MetricTable, metric: str) -> str:
    found = compare_with_ordinary(metrics, metric)
    if found is None:
        return "A stable model was found, but these data cannot show whether stability pays at every new site."
    these = f"At these {found.n_sites} hospitals, each left out in turn, the stable model"
    if found.at_new_sites is not Standing.UNCLEAR:
        opening = "Stability paid" if found.at_new_sites is Standing.BETTER else "Stability did not pay"
        return (
            f"{opening}: at hospitals like these, expect the stable model to do {found.at_new_sites.value} than an "
            f"ordinary one on average.{_exceptions(found)}"
        )
    if found.on_average in (Standing.BETTER, Standing.WORSE):
        return (
            f"{these} did {found.on_average.value} than an ordinary one on average.{_exceptions(found)} "
            "They are too few, or too unlike, to promise the same at a new one."
        )
    if found.on_average is Standing.EQUAL and not (found.may_lose_at or found.gains_at or found.loses_at):
        return f"{these} did about as well as an ordinary one, at every one."
    if found.on_average is Standing.EQUAL or found.gains_at or found.loses_at:
        doubt = f" A real loss at {listed(found.may_lose_at, most=2)} is not ruled out." if found.may_lose_at else ""
        opening = f"On average over these {found.n_sites} hospitals, the stable model was {_against(found)}."
        return opening + (_exceptions(found) or doubt)
    return "A stable model was found, but these data are too few to show whether it does better or worse at a new site."


def _against(found: Comparison) -> str:
    return f"{found.on_average.value} {'with' if found.on_average is Standing.EQUAL else 'than'} an ordinary one"


def _exceptions(found: Comparison) -> str:
    """The sites that the average hides."""
    sites = {Standing.BETTER: found.gains_at, Standing.WORSE: found.loses_at}
    clauses = [
        f"{standing.value} at {listed(names, most=2)}"
        for standing, names in sites.items()
        if names and standing is not found.on_average
    ]
    return f" It did {', and '.join(clauses)}." if clauses else ""
