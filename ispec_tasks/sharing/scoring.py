"""The last exchange at a site: how the centre's models do on its patients.

The models come from outside. One that treated a single patient otherwise than another model does would show her outcome
in the difference of their figures. So their scores are tamed, and then pooled, before anything is measured.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ispec_tasks.common import InputError, min_patients
from ispec_tasks.data.cohort import Cohort
from ispec_tasks.data.frames import fold, is_category
from ispec_tasks.data.loading import Inputs
from ispec_tasks.data.quality import rounded
from ispec_tasks.evaluation import (
    ALL,
    APPARENT,
    BASELINE,
    HELD_OUT_SITE,
    UNSTABLE,
    GroupSummary,
    MetricTable,
    Predictions,
    measure,
    subgroups_of,
    summarise_sites,
)
from ispec_tasks.model import Baseline, Model
from ispec_tasks.sharing.histograms import coarsen
from ispec_tasks.sharing.labels import as_labels
from ispec_tasks.sharing.messages import Request, Validation, checksum_of
from ispec_tasks.sharing.packing import unpack
from ispec_tasks.stats import Floats, Interval, Patients, Protocol

_DIGITS = 4  # with more, a sum over the patients could be taken apart


class Scorer:
    """Of one site's patients. It remembers the models that it has scored."""

    def __init__(self, site: str, cohort: Cohort, inputs: Inputs) -> None:
        self._site, self._cohort, self._inputs = site, _as_shared(cohort), inputs
        self._tamed = [np.ones(cohort.n_rows)]
        self._scored: dict[str, tuple[Model, Floats]] = {}

    def score(self, request: Request) -> dict[Protocol, dict[str, tuple[Model, Floats]]]:
        """A site that joined after the training is left out of the final models too."""
        lineups = {HELD_OUT_SITE: request.final}
        if self._site in request.left_out:
            lineups = {HELD_OUT_SITE: request.left_out[self._site], APPARENT: request.final}
        return {
            protocol: {name: self._score(request.models[key]) for name, key in lineup.items()}
            for protocol, lineup in lineups.items()
        }

    def validate(self, request: Request) -> dict[Protocol, dict[str, Validation]]:
        scored = self.score(request)
        return {protocol: self._measure(protocol, scored[protocol], request.threshold) for protocol in scored}

    def _score(self, files: Mapping[str, str]) -> tuple[Model, Floats]:
        if (key := checksum_of(files)) not in self._scored:
            model, cohort = unpack(files), self._cohort
            scores = cohort.kind.to_scores(model.predict(_frame_for(model, cohort, self._inputs, self._site)))
            if model.kind != cohort.kind or not np.isfinite(scores).all():
                raise InputError("A model of the request is not one of this outcome. Ask the centre for a new one.")
            # What it adds to the earlier models must not stand out in a few patients.
            earlier = np.column_stack(self._tamed)
            expected = earlier @ np.linalg.lstsq(earlier, scores)[0]
            self._tamed.append(expected + cohort.people.without_extremes(scores - expected))
            self._scored[key] = model, _pooled(cohort.kind.from_scores(self._tamed[-1]), cohort.people)
        return self._scored[key]

    def _measure(
        self, protocol: str, scored: Mapping[str, tuple[Model, Floats]], threshold: float
    ) -> dict[str, Validation]:
        cohort, kind, baseline = self._cohort, self._cohort.kind, Baseline.fit(self._cohort)
        predictions = Predictions(cohort, {name: values for name, (_, values) in scored.items()})
        if protocol == HELD_OUT_SITE:
            alerts = {name: model.alert.threshold for name, (model, _) in scored.items() if model.alert}
            predictions = replace(
                predictions, thresholds={name: np.full(cohort.n_rows, alerts[name]) for name in alerts}
            )
            if baseline and cohort.baseline is not None:
                predictions = replace(predictions, baseline=baseline.predict(cohort.baseline, kind))
        metrics, validations = measure(predictions, protocol, threshold), {}
        subgroups = subgroups_of(cohort) if protocol == HELD_OUT_SITE else []
        for name, values in predictions.by_model.items():
            its_rows = MetricTable(row for row in metrics if row.model in (name, BASELINE))
            site = next(summarise_sites(cohort, values, threshold, its_rows))
            for metric in kind.compared if name != UNSTABLE else ():
                site.figures[metric.difference] = metrics.get(protocol, name, ALL, metric.difference).figure
            groups = [_rounded(GroupSummary.of(group, values, threshold)) for group in subgroups]
            validations[name] = Validation(site=_rounded(site), subgroups=groups)
        return validations


def _as_shared(cohort: Cohort) -> Cohort:
    """Nobody is in one group here and in another in the histograms, where the difference would show her outcome."""
    weights, people = cohort.outcome.weights, cohort.people
    outcomes = coarsen(cohort.outcomes, weights, people)
    assert outcomes is not None
    subgroups = {name: coarsen(labels, weights, people) for name, labels in cohort.subgroups.items()}
    baseline = cohort.baseline
    if baseline is not None and not cohort.may_tell_of(np.isnan(baseline)):
        baseline = np.nan_to_num(baseline, nan=people.usual(baseline))
    return replace(
        cohort,
        frame=cohort.frame.assign(**{cohort.target: outcomes[0].decoded(outcomes[1])}),
        subgroups={name: found[0].decoded(found[1]) for name, found in subgroups.items() if found},
        baseline=baseline,
    )


def _frame_for(model: Model, cohort: Cohort, inputs: Inputs, site: str) -> pd.DataFrame:
    """The model's inputs under its names. One that the site lacks, or has as text in place of a number, is missing."""
    columns = {fold(name): cohort.frame[name] for name in cohort.features}
    frame = pd.DataFrame(np.nan, cohort.frame.index, list(model.input_names))
    for variable in (variable for variable in model.variables if fold(variable.name) in columns):
        column = columns[fold(variable.name)]
        if variable.levels or not is_category(column):
            frame[variable.name] = as_labels(column, inputs, variable.levels) if variable.levels else column
    return frame.assign(**{str(model.site_column): site})


def _pooled(predictions: Floats, patients: Patients) -> Floats:
    """Each is the mean of a run of `min_patients` neighbours, so that no threshold can pass between fewer."""
    # Ties are put in a random order, since the table may be sorted by outcome.
    order = np.lexsort([np.random.default_rng(0).random(len(predictions)), predictions])
    runs, members, run, least = np.empty(len(order), dtype=np.intp), set[int](), 0, min_patients()
    for row, patient in zip(order.tolist(), patients.codes[order].tolist(), strict=True):
        runs[row] = run
        members.add(patient)
        if len(members) == least:
            members, run = set(), run + 1
    runs = np.minimum(runs, run - 1)
    means = (np.bincount(runs, predictions) / np.bincount(runs))[runs]
    # Patients who tie already hide each other, and must not be ranked by chance.
    codes, distinct = pd.factorize(predictions)
    return np.where(patients.hide_by(codes, len(distinct))[codes], predictions, means)


def _rounded(summary: GroupSummary) -> GroupSummary:
    for figures in (summary.figures, *summary.on_the_ward.values()):
        for metric, figure in figures.items():
            if isinstance(figure, Interval):
                numbers = {name: rounded(value, _DIGITS) for name, value in vars(figure).items() if name != "scale"}
                figures[metric] = Interval(scale=figure.scale, **numbers)
    return summary
