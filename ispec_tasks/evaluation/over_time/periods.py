"""A model's figures in each period.

The figures over all periods are written too. So no period, and no site in a period, is shown where the difference from
a total would describe a few patients.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ispec_tasks.evaluation.measuring.by_site import Predictions, rows_by_site
from ispec_tasks.evaluation.measuring.groups import Group, counted_sites, joined, shown_beside_a_total
from ispec_tasks.evaluation.measuring.metric_table import ALL, MEAN, MetricRow
from ispec_tasks.evaluation.measuring.on_the_ward import ward_rows
from ispec_tasks.stats import Undefined

_MOST_SITES = 12  # for figures at each in every period
_WITHHELD = Undefined("too few patients, here or in a period that the total would give away")


def period_rows(
    blank: MetricRow, predictions: Predictions, models: Sequence[str], threshold: float
) -> Iterator[MetricRow]:
    cohort = predictions.cohort
    if cohort.timeline is None:
        return
    sites = counted_sites(cohort)
    counted = joined(sites, "").rows
    periods = [Group(name, cohort, counted[rows[counted]]) for name, rows in cohort.timeline.by_period().items()]
    shown = shown_beside_a_total(periods)
    named = _sites_to_name(sites, shown) if len(sites) <= _MOST_SITES else []
    for period in periods:
        dated, rows = replace(blank, period=period.name), np.isin(np.arange(cohort.n_rows), period.rows)
        if period in shown:
            yield from _rows_of_one(dated, predictions.take(rows), models, threshold, named)
            continue
        for model in (model for model in models if model in predictions.by_model):
            for site in (ALL, MEAN):
                yield from (replace(dated, model=model).filled(site, name, _WITHHELD) for name in cohort.kind.metrics)


def _rows_of_one(
    blank: MetricRow, predictions: Predictions, models: Sequence[str], threshold: float, named: Sequence[str]
) -> Iterator[MetricRow]:
    chosen = {model: predictions.by_model[model] for model in models if model in predictions.by_model}
    chosen = {model: values for model, values in chosen.items() if not np.isnan(values).any()}
    for model, values in chosen.items():
        measure = partial(Group.measure, predictions=values, threshold=threshold)
        yield from rows_by_site(replace(blank, model=model), predictions.cohort, measure, named)
    thresholds = {model: values for model, values in predictions.thresholds.items() if model in chosen}
    yield from ward_rows(blank, replace(predictions, by_model=chosen, thresholds=thresholds), threshold, named)


def _sites_to_name(sites: Sequence[Group], periods: Sequence[Group]) -> list[str]:
    """Those with enough patients in every period, as long as the other sites together have enough too."""
    cohort = sites[0].cohort
    period_of_row = np.full(cohort.n_rows, len(periods))  # the withheld periods count as one
    for number, period in enumerate(periods):
        period_of_row[period.rows] = number

    def has_enough(members: Sequence[Group]) -> bool:
        rows = joined(members, "").rows
        cells = (rows[period_of_row[rows] == number] for number in np.unique(period_of_row[rows]))
        return all(Group("", cohort, cell).may_be_shown for cell in cells)

    named = sorted((site for site in sites if has_enough([site])), key=lambda site: -len(site.rows))
    others = [site for site in sites if site not in named]
    while named and others and not has_enough(others):
        others.append(named.pop())
    return [site.name for site in named]
