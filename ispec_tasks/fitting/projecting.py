"""Measure, on the training rows, the aggregates from which a model does without any of its inputs."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from ispec_tasks.common import SMALLEST_GROUP
from ispec_tasks.data.cohort import EncodedCohort, members_of, nodes_of
from ispec_tasks.fitting.guard import Guard, invertible_covariance
from ispec_tasks.fitting.projection import Projection
from ispec_tasks.fitting.terms import Terms
from ispec_tasks.graph.discovery import subsample
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stats import Floats, Patients, Strata

_MOST_ROWS = 30_000  # the covariances are settled by then
_LEAST_RIDGE = 0.01
_ROUNDING = 0.2  # of a covariance's standard error: it costs no accuracy, and one patient moves it by far less
_NOTABLE_CORRELATION = 0.15
_OFTEN_UNMEASURED = 0.1  # of the patients
_FIRMEST = 32.0  # how much more a change costs along a fully guarded habit than across it


@dataclass(frozen=True, repr=False)
class _Moments:
    """Of the terms of all features."""

    terms: Terms
    scaled: Floats  # rows by terms, whose cross-products are the covariance
    covariance: Floats
    tellable: Floats  # the same, as it may be stored
    centre: Floats
    contrasts: Floats


class Projector:
    """For the models of one outcome and one set of rows."""

    def __init__(self, data: EncodedCohort, target: str) -> None:
        patients = Patients.of(data.patients, data.n_rows)
        self._sample = subsample(data.take(patients.one_row_each()) if patients.repeat else data, _MOST_ROWS)
        self._filled = replace(self._sample, gaps={})
        self._target, self._outcome = target, self._sample.counted(target)
        self._strata = Strata.of(self._sample.site_codes, self._outcome)
        self._moments: dict[Terms | None, _Moments] = {}

    def project(self, estimand: Estimand, guard: Guard | None, score: Callable[[EncodedCohort], Floats]) -> Projection:
        """`estimand` is spelt out, and `score` gives its log-odds or means."""
        moments, families = self._moments_of(guard.terms if guard else None), self._sample.families
        kept = moments.terms.positions(estimand.inputs)
        terms, block = Terms(tuple(moments.terms.terms[position] for position in kept)), np.ix_(kept, kept)
        scores = self._scaled(score(self._filled)[:, None])[:, 0]
        covariance = moments.covariance[block]
        slopes = np.linalg.solve(covariance, (scores @ moments.scaled)[kept])
        stakes = _stakes_of_guard(guard, kept) if guard else _stakes_of_formula(estimand, terms, covariance)
        ridge = (_LEAST_RIDGE + len(kept) / self._sample.n_rows) * np.eye(len(kept))
        variables = {
            name: tuple(own for own in members_of([name], families) if own in estimand.inputs)
            for name in nodes_of(estimand.inputs, families)
        }
        return Projection(
            terms,
            slopes,
            moments.centre[kept],
            moments.contrasts[kept],
            moments.tellable[block],
            _in_single_precision(stakes.resistance(moments.tellable[block] + ridge) + ridge),
            variables,
            {name: self._telling(name, members) for name, members in variables.items()},
            stakes.moved(terms, covariance),
            {name: self._usual(name) for name in estimand.inputs},
            stakes.adjustments(terms, slopes, [name for members in variables.values() for name in members]),
            None if self._outcome.kind.has_classes else float(np.sum(self._scaled(self._outcome.values[:, None]) ** 2)),
        )

    def _telling(self, name: str, members: Collection[str]) -> tuple[str, ...]:
        """If many patients had no reading, the model knows what a count of 0 means, and such a row lacks nothing."""
        count = f"{name}_count"
        if count in members and np.mean(self._sample.columns[count] == 0) >= _OFTEN_UNMEASURED:
            return tuple(members)
        return tuple(own for own in members if own != count) or tuple(members)

    def _usual(self, name: str) -> float:
        variable = self._sample.variables[name]
        return _commonest(self._sample.columns[name]) if variable.n_classes else variable.fallback

    def _moments_of(self, terms: Terms | None) -> _Moments:
        if terms not in self._moments:
            data = self._sample
            own = terms or Terms.of(data, data.columns.keys() - {self._target, data.site})
            matrix = own.matrix(self._filled)
            scaled = self._scaled(matrix)
            covariance = invertible_covariance(scaled)
            if self._outcome.kind.has_classes:
                contrasts = self._strata.decompose(matrix).contrasts
            else:
                contrasts = self._scaled(self._outcome.values[:, None])[:, 0] @ scaled
            tellable = self._tellable(covariance, own, matrix)
            self._moments[terms] = _Moments(own, scaled, covariance, tellable, self._weights @ matrix, contrasts)
        return self._moments[terms]

    @property
    def _weights(self) -> Floats:
        return self._strata.balance

    def _scaled(self, matrix: Floats) -> Floats:
        strata = self._strata
        centred = strata.decompose(matrix).residuals if self._outcome.kind.has_classes else strata.centred(matrix)
        return np.asarray(centred * np.sqrt(self._weights)[:, None])

    def _tellable(self, covariance: Floats, terms: Terms, matrix: Floats) -> Floats:
        """Where only a few patients are unusual in both of two terms, it is as if none were. Then it is rounded."""
        unusual = matrix - np.array([_commonest(column) for column in matrix.T])
        flags = (unusual != 0).astype(np.float32)
        together = flags.T @ flags
        is_few = (together > 0) & (together < SMALLEST_GROUP)
        if len(own := np.flatnonzero(is_few.any(axis=0))):
            block, covariance = np.ix_(own, own), covariance.copy()
            covariance[block] -= is_few[block] * ((unusual[:, own].T * self._weights) @ unusual[:, own])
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


@dataclass(frozen=True, repr=False)
class _Stakes:
    """As in a guard, for the model's own terms."""

    habit_terms: list[int]
    effects: Floats
    levels: Floats
    doubt: Floats

    def resistance(self, covariance: Floats) -> Floats:
        if not self.habit_terms:
            return np.zeros_like(covariance)
        firmness = np.sqrt(self.levels / (1 - self.levels + 1 / _FIRMEST))
        # In units of what it would cost to move the score along each habit.
        ease = self.effects.T @ np.linalg.solve(covariance, self.effects)
        pulls = self.effects * firmness
        return np.asarray(pulls @ np.linalg.solve(ease, pulls.T) + _FIRMEST / 2 * self.doubt)

    def adjustments(self, terms: Terms, slopes: Floats, columns: list[str]) -> Floats:
        moves = self.effects * slopes[:, None]
        moves[self.habit_terms] = 0
        adjustments = np.zeros((len(terms), len(columns)))
        for position, name in enumerate(columns):
            adjustments[self.habit_terms, position] = -moves[terms.positions([name])].sum(axis=0)
        return adjustments

    def moved(self, terms: Terms, covariance: Floats) -> dict[str, tuple[str, ...]]:
        """What each guarded habit moves notably. The resistance deals with the rest."""
        by_habit: dict[str, list[int]] = {}
        for number in np.flatnonzero(self.levels >= 0.5).tolist():
            by_habit.setdefault(terms.terms[self.habit_terms[number]].column, []).append(number)
        moved = {}
        for habit, numbers in by_habit.items():
            effects, own = self.effects[:, numbers], [self.habit_terms[number] for number in numbers]
            explained = ((effects @ covariance[np.ix_(own, own)]) * effects).sum(axis=1)
            is_notable = explained > _NOTABLE_CORRELATION**2 * np.diag(covariance)
            moved[habit] = tuple(sorted({terms.terms[i].column for i in np.flatnonzero(is_notable)} - {habit}))
        return moved


def _stakes_of_guard(guard: Guard, kept: list[int]) -> _Stakes:
    habit_terms = [kept.index(position) for position in guard.habit_terms]
    return _Stakes(habit_terms, guard.effects[kept], guard.levels.clip(0, 1), guard.doubt[np.ix_(kept, kept)])


def _stakes_of_formula(estimand: Estimand, terms: Terms, covariance: Floats) -> _Stakes:
    """A formula adjusts for its habits whatever it does not take as it is."""
    habits = estimand.mutable - estimand.taken_as_they_are
    own = terms.positions(habits)
    reached = terms.positions(set(estimand.inputs) - estimand.taken_as_they_are - habits)
    precision, effects = np.linalg.inv(covariance), np.eye(len(terms))[:, own]
    effects[reached] = -np.linalg.solve(precision[np.ix_(reached, reached)], precision[np.ix_(reached, own)])
    return _Stakes(own, effects, np.ones(len(own)), np.zeros_like(covariance))
