"""A small regression of one site's outcomes on a model's score, and score tests of what else they depend on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ispec_tasks.evaluation.groups import Group
from ispec_tasks.stats import Floats, Outcome, fit_linear, fit_logistic

_RIDGE = 1e-3  # keeps the fit finite where a term separates the classes
_NOTHING_LEFT = 1e-9  # of a term's variance, once the fitted terms are allowed for


@dataclass(frozen=True, repr=False, eq=False)
class LocalFit:
    group: Group
    outcome: Outcome
    design: Floats
    coefficients: Floats  # the intercept first
    scores: Floats

    @classmethod
    def of(cls, group: Group, terms: Sequence[Floats] = (), offset: Floats | None = None) -> LocalFit:
        """The terms and the offset have a value for each of the group's rows."""
        outcome = Outcome(group.outcomes, group.cohort.kind, group.weights)
        design = np.column_stack([np.ones(group.n_rows), *terms])
        offset = np.zeros(group.n_rows) if offset is None else offset
        if outcome.kind.has_classes:
            # A faulty input can put the offset so far out that Newton's method would not find its way back.
            start = fit_linear(design, outcome.base_score - offset)[:, None]
            fit = fit_logistic(design, outcome.classes, ridge=_RIDGE, start=start, offset=offset, repeats=group.weights)
            coefficients = fit.coefficients[:, 0]
        else:
            coefficients = fit_linear(design, outcome.values - offset, group.weights)
        return cls(group, outcome, design, coefficients, design @ coefficients + offset)

    @property
    def residuals(self) -> Floats:
        return self.outcome.gradients(self.scores)[0]

    @cached_property
    def loss(self) -> float:
        """The log loss or squared error to expect on further patients, since each fitted term flatters it (Akaike)."""
        kind, optimism = self.outcome.kind, self.design.shape[1] / self.group.people.n_patients
        loss = mean_loss(self.group, kind.from_scores(self.scores))
        return float(loss + optimism / 2 if kind.has_classes else loss * (1 + optimism))

    def z_scores(self, terms: Floats) -> Floats:
        """For each column, how surely the outcome rises with it beyond this fit. It is 0 for one that adds nothing.

        The variance is the larger of the model's and the sandwich over patients. Each is too small at times: the first
        with repeated patients or unequal errors, the second where few outcomes are expected and none happens.
        """
        residuals, variances = self.outcome.gradients(self.scores)
        new = terms - self.design @ fit_linear(self.design, terms, variances)
        influences = new * residuals[:, None]
        if self.group.people.repeat:
            influences = pd.DataFrame(influences).groupby(self.group.people.codes).sum().to_numpy()
        dispersion = 1.0 if self.outcome.kind.has_classes else np.mean(residuals**2)
        information = variances @ new**2
        variance = np.maximum(dispersion * information, (influences**2).sum(axis=0))
        is_new = (information > _NOTHING_LEFT * (variances @ terms**2)) & (variance > 0)
        return np.asarray(np.divide(influences.sum(axis=0), np.sqrt(variance), where=is_new, out=np.zeros(len(is_new))))


def mean_loss(group: Group, predictions: Floats) -> float:
    """`predictions` are of the group's own rows."""
    return float(np.average(group.cohort.kind.losses(group.outcomes, predictions), weights=group.weights))


def constant_loss(group: Group) -> float:
    """Of predicting the mean outcome for everyone. A loss matters as a share of this."""
    return mean_loss(group, np.full(group.n_rows, np.average(group.outcomes, weights=group.weights)))
