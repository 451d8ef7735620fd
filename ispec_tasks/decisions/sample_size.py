"""Warnings that there are too few outcomes for the model, or for what is said about it."""

from __future__ import annotations

from collections.abc import Iterator

from ispec_tasks.data.cohort import Cohort
from ispec_tasks.evaluation.measuring.groups import Group, sites_of
from ispec_tasks.model.model import Model

_PER_COEFFICIENT = 10  # the traditional rule; it is a floor, and says nothing of enough [Riley 2020]
_TO_MEASURE = 100  # with fewer, an AUROC is known only to within about 0.06 [Collins 2016]
_SITES_TO_GENERALISE = 5  # with fewer, the interval for a new hospital is at least three times their spread


def too_few_outcomes(model: Model, cohort: Cohort) -> Iterator[str]:
    n_scarce, width = Group.whole(cohort).n_scarce, sum(variable.width for variable in model.inputs)
    counted = f"{n_scarce:,} patients {cohort.kind.words.scarce}"
    if n_scarce < _PER_COEFFICIENT * width:
        remedy = "" if model.learner_name == "auto" else ", or 'learner.name: auto', which is penalised"
        yield (
            f"Too few outcomes for the features: {counted}, and a model of {width:,} coefficients needs at least "
            f"{_PER_COEFFICIENT * width:,}. Use more patients or fewer features{remedy}."
        )
    if n_scarce < _TO_MEASURE:
        yield f"Too few outcomes for the claims: {counted}, and measuring a model takes at least {_TO_MEASURE}."
    n_sites = sum(site.can_be_judged for site in sites_of(cohort))
    words = cohort.words
    remedy = f"so validate the model {words.at} each new one"
    if not n_sites:
        yield f"No {words.site} has enough outcomes to be judged by itself, {remedy}."
    elif n_sites < _SITES_TO_GENERALISE:
        judged = f"{n_sites} {words.site if n_sites == 1 else words.sites}"
        yield f"There are enough outcomes to judge {judged}. That is too few to show how {words.sites} vary, {remedy}."
