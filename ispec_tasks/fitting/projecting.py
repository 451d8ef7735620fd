"""Measure, on the training rows, the aggregates from which a model does without any of its inputs."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from ispec_tasks.common import min_patients
from ispec_tasks.data.cohort import EncodedCohort, members_of, nodes_of
from ispec_tasks.fitting.curves import Terms
from ispec_tasks.fitting.guard import Guard
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.graph.discovery import subsample
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stats import Floats, Patients, SiteStats, Strata, invertible

_MOST_ROWS = 30_000  # the covariances are settled by then
_LEAST_RIDGE = 0.01
_ROUNDING = 0.2  # of a covariance's standard error: it costs no accuracy, and one patient moves it by far less
_NOTABLE_CORRELATION = 0.15
_OFTEN_UNMEASURED = 0.1  # of the patients
_FIRMEST = 32.0  # how much more a change costs along a fully guarded habit than across it


class Projector:
    """The moments of all features' terms, which the models of one outcome and one set of rows share."""

    def __init__(self, data: EncodedCohort, target: str, terms: Terms | None) -> None:
        patients = Patients.of(data.patients, data.n_rows)
        sample = subsample(data.take(patients.one_row_each()) if patients.repeat else data, _MOST_ROWS)
        self._terms = terms or Terms.of(sample, sample.columns.keys() - {target, sample.site})
        self._sample = replace(sample, gaps={})
        outcome = sample.counted(target)
        self._strata = Strata.of(sample.site_codes, outcome)
        matrix = self._terms.matrix(self._sample)
        self._scaled_terms = self._scaled(matrix)
        self._covariance = invertible(self._scaled_terms.T @ self._scaled_terms)
        self._storable = _storable(self._covariance, matrix, self._strata.balance)
        self._centre = self._strata.balance @ matrix
        self._outcome_variance = None
        if outcome.kind.has_classes:
            self._contrasts = SiteStats.of(self._strata, matrix, self._strata.decompose(matrix)).contrasts
        else:
            scaled_outcome = self._scaled(outcome.values[:, None])[:, 0]
            self._contrasts = scaled_outcome @ self._scaled_terms
            self._outcome_variance = float(np.sum(scaled_outcome**2))

    def project(self, estimand: Estimand, guard: Guard | None, score: Callable[[EncodedCohort], Floats]) -> Projection:
        """`estimand` is spelt out, and `score` gives its log-odds or means."""
        sample = self._sample
        kept = self._terms.positions(estimand.inputs)
        terms = Terms(tuple(self._terms.terms[position] for position in kept))
        block = np.ix_(kept, kept)
        covariance = self._covariance[block]
        storable = self._storable[block]
        scores = self._scaled(score(sample)[:, None])[:, 0]
        slopes = np.linalg.solve(covariance, (scores @ self._scaled_terms)[kept])
        if guard:
            habits = [kept.index(position) for position in guard.habit_terms]
            guard = Guard(terms, habits, guard.effects[kept], guard.levels.clip(0, 1), guard.doubt[block], 0.0)
        else:
            guard = _as_guard(estimand, terms, covariance)
        ridge = (_LEAST_RIDGE + len(kept) / sample.n_rows) * np.eye(len(kept))
        variables = {
            name: tuple(column for column in members_of([name], sample.families) if column in estimand.inputs)
            for name in nodes_of(estimand.inputs, sample.families)
        }
        return Projection(
            terms=terms,
            slopes=slopes,
            centre=self._centre[kept],
            contrasts=self._contrasts[kept],
            covariance=storable,
            resistance=_in_single_precision(_resistance(guard, storable + ridge) + ridge),
            variables=variables,
            telling={name: self._telling(name, members) for name, members in variables.items()},
            moved=_moved(guard, covariance),
            usual={name: self._usual(name) for name in estimand.inputs},
            adjustments=_adjustments(guard, slopes, list(chain(*variables.values()))),
            outcome_variance=self._outcome_variance,
        )

    def _telling(self, name: str, members: tuple[str, ...]) -> tuple[str, ...]:
        """If many patients had no reading, the model knows what a count of 0 means, and such a row lacks nothing."""
        count = f"{name}_count"
        if count in members and np.mean(self._sample.columns[count] == 0) >= _OFTEN_UNMEASURED:
            return members
        return tuple(column for column in members if column != count) or members

    def _usual(self, name: str) -> float:
        variable = self._sample.variables[name]
        return _commonest(self._sample.columns[name]) if variable.n_classes else variable.fallback

    def _scaled(self, matrix: Floats) -> Floats:
        """Centred and weighted, so that its cross-products are the covariance."""
        strata = self._strata
        centred = strata.decompose(matrix).residuals if strata.outcome.kind.has_classes else strata.centred(matrix)
        return np.asarray(centred * np.sqrt(strata.balance)[:, None])


def _storable(covariance: Floats, matrix: Floats, weights: Floats) -> Floats:
    """Where only a few patients are unusual in both of two terms, it is as if none were. Then it is rounded."""
    unusual = matrix - np.array([_commonest(column) for column in matrix.T])
    flags = (unusual != 0).astype(np.float32)
    together = flags.T @ flags
    is_few = (together > 0) & (together < min_patients())
    if len(rare := np.flatnonzero(is_few.any(axis=0))):
        block, covariance = np.ix_(rare, rare), covariance.copy()
        covariance[block] -= is_few[block] * ((unusual[:, rare].T * weights) @ unusual[:, rare])
        amounts, axes = np.linalg.eigh(covariance)
        covariance = (axes * np.maximum(amounts, 0)) @ axes.T
    step = _ROUNDING / np.sqrt(len(matrix))
    return _in_single_precision(np.round(covariance / step) * step)


def _commonest(values: Floats) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return float(distinct[counts.argmax()])


def _in_single_precision(matrix: Floats) -> Floats:
    """As it will be stored: one triangle of it."""
    lower = np.tril(matrix).astype(np.float32).astype(float)
    return np.asarray(lower + np.tril(lower, -1).T)


def _as_guard(estimand: Estimand, terms: Terms, covariance: Floats) -> Guard:
    """A formula adjusts for its habits whatever it does not take as it is."""
    habits = estimand.mutable - estimand.taken_as_they_are
    habit_terms = terms.positions(habits)
    reached = terms.positions(set(estimand.inputs) - estimand.taken_as_they_are - habits)
    precision = np.linalg.inv(covariance)[reached]
    effects = np.eye(len(terms))[:, habit_terms]
    effects[reached] = -np.linalg.solve(precision[:, reached], precision[:, habit_terms])
    return Guard(terms, habit_terms, effects, np.ones(len(habit_terms)), np.zeros_like(covariance), 0.0)


def _resistance(guard: Guard, covariance: Floats) -> Floats:
    if not guard.habit_terms:
        return np.zeros_like(covariance)
    pulls = guard.effects * np.sqrt(guard.levels / (1 - guard.levels + 1 / _FIRMEST))
    # In units of what it would cost to move the score along each habit.
    ease = guard.effects.T @ np.linalg.solve(covariance, guard.effects)
    return np.asarray(pulls @ np.linalg.solve(ease, pulls.T) + _FIRMEST / 2 * guard.doubt)


def _adjustments(guard: Guard, slopes: Floats, columns: list[str]) -> Floats:
    moves = guard.effects * slopes[:, None]
    moves[guard.habit_terms] = 0
    adjustments = np.zeros((len(slopes), len(columns)))
    for position, name in enumerate(columns):
        adjustments[guard.habit_terms, position] = -moves[guard.terms.positions([name])].sum(axis=0)
    return adjustments


def _moved(guard: Guard, covariance: Floats) -> dict[str, tuple[str, ...]]:
    """What each guarded habit moves notably. The resistance deals with the rest."""
    columns = np.array([term.column for term in guard.terms.terms], dtype=object)
    habit_terms = np.array(guard.habit_terms, dtype=np.intp)
    is_guarded, moved = guard.levels >= 0.5, {}
    for habit in dict.fromkeys(columns[habit_terms[is_guarded]]):
        chosen = is_guarded & (columns[habit_terms] == habit)
        effects = guard.effects[:, chosen]
        positions = habit_terms[chosen]
        explained = ((effects @ covariance[np.ix_(positions, positions)]) * effects).sum(axis=1)
        is_notable = explained > _NOTABLE_CORRELATION**2 * np.diag(covariance)
        moved[habit] = tuple(sorted(set(columns[is_notable]) - {habit}))
    return moved
