"""The released `run_stress_test`: reweight test rows so that the mutable mechanisms change and all others stay.

A row's weight is q(M | S) / p(M | S), where S holds every variable that cannot descend from M. That leaves the
distribution of S alone, and every mechanism downstream of M too, provided that M cannot be confounded with its
own effects. q tilts p against the association that M has with the target; if M may cause the target, it just
moves M. A continuous M is tilted by bands of its residual, which keeps the weights bounded for skewed data.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.discovery.independence.moments import group_sites
from ispec_tasks.evaluation.lineup import UNSTABLE
from ispec_tasks.evaluation.stress import StressTest
from ispec_tasks.graph.admg import Nodes
from ispec_tasks.identification.cidp import can_intervene_on
from ispec_tasks.identification.spec import Spec
from ispec_tasks.statistics.disclosure import Patients
from ispec_tasks.statistics.intervals import Interval, interval_from_terms
from ispec_tasks.statistics.regression import Floats, Integers, Mask, class_log_probabilities, fit_linear, fit_logistic

_STRENGTHS = np.linspace(0, 2, 9)  # log-odds for each standard deviation: from no shift to a strong one
_BANDS = 8  # finer ones would give a few rows most of the weight
_MAX_CLASSES = 8  # likewise
_ROWS_PER_COEFFICIENT = 50  # noisy weights would be a shift of their own
_BEYOND_CHANCE = 4.5  # standard errors
_NOTABLE_DRIFT = 0.05  # standard deviations
_EVENTS_FOR_AN_INTERVAL = 10  # the weights rest on the few whose habit is unusual
_MAX_TILTED = 4  # more at once leave too few effective rows


@dataclass(frozen=True, repr=False)
class _Tilt:
    log_probabilities: Floats  # of each class of M, by row
    scores: Floats  # how far each class is pushed
    classes: Integers
    direction: Floats  # by row; a function of S

    def log_weights(self, strength: float) -> Floats:
        pushes = strength * self.scores[:, None] * self.direction
        normaliser = special.logsumexp(self.log_probabilities + pushes, axis=0)
        return np.asarray(strength * self.scores[self.classes] * self.direction - normaliser)


def run_stress_test(
    spec: Spec,
    data: EncodedCohort,
    is_test: Mask,
    predictions: Mapping[str, Floats],
    priority: Sequence[str] = (),
    unmoved: Nodes | None = None,
) -> StressTest:
    """`data` has all rows, and `predictions` are for the test rows. Of many variables, `priority` ones are tilted.

    `unmoved` are the features that the mutable ones do not reach, if they do not reach the target either. Without
    it, the graph says what they reach.
    """
    pag = spec.pag
    if unmoved is None:
        buckets = [b for b in pag.buckets if b <= spec.mutable and can_intervene_on(pag, b, pag.member.nodes)]
    else:
        buckets = [spec.mutable]
    testable = [name for name in pag.member.topological_order() if any(name in bucket for bucket in buckets)]
    untestable = tuple(sorted(spec.mutable - set(testable)))
    chosen = [
        name for name in dict.fromkeys([*priority, *testable]) if name in testable and np.ptp(data.columns[name]) > 0
    ]
    tilted = [name for name in testable if name in chosen[:_MAX_TILTED]]
    if not tilted or not is_test.any():
        return StressTest((), untestable)

    def reached_by(names: Sequence[str]) -> Nodes:
        if unmoved is None:
            return pag.possible_descendants(names)
        return frozenset(data.variables) - unmoved - {spec.target}

    tilts = []
    for i, name in enumerate(tilted):
        # Each is conditioned on those before it and on no effect of those after, so the weights form a chain.
        bucket = next(bucket for bucket in buckets if name in bucket)
        later = [other for other in testable[testable.index(name) :] if other in bucket or other in tilted[i:]]
        done = set(testable) - set(later)
        given = set(data.variables) - (reached_by(later) - (bucket & done)) - {data.site}
        tilts.append(_fit_tilt(data, name, sorted(given), spec.target, is_test))

    outcomes = data.columns[spec.target][is_test]
    kind = data.variables[spec.target].kind
    log_weights = [sum(tilt.log_weights(strength / np.sqrt(len(tilts))) for tilt in tilts) for strength in _STRENGTHS]
    weights = special.softmax(np.array(log_weights), axis=1)
    moves_target = spec.target in reached_by(tilted)
    unaffected = sorted(set(data.variables) - reached_by(tilted) - {data.site})
    disturbed = tuple(name for name in unaffected if _drifts(data.design([name])[is_test, 1:], weights[-1]))
    if kind.has_classes and not moves_target:
        # The event rate is unchanged in expectation, but its noise alone would bend every curve.
        for rows in kind.rows_by_class(outcomes):
            weights[:, rows] *= rows.mean() / np.maximum(weights[:, rows].sum(axis=1, keepdims=True), 1e-300)
    means = weights @ outcomes
    losses = {
        model: kind.losses(outcomes, values) for model, values in predictions.items() if not np.isnan(values).any()
    }
    patients = Patients(Patients.of(data.patients, data.n_rows).codes[is_test])
    rivals = losses.keys() - {UNSTABLE} if UNSTABLE in losses else ()
    classes = kind.rows_by_class(outcomes)
    gains = {model: _weighted_mean(losses[UNSTABLE] - losses[model], weights[-1], patients) for model in rivals}
    if min(map(patients.count, classes)) < _EVENTS_FOR_AN_INTERVAL:
        gains = {model: Interval(gain.value) for model, gain in gains.items()}
    return StressTest(
        tilted=tuple(tilted),
        untestable=untestable,
        moves_target=moves_target,
        disturbed=disturbed,
        strengths=tuple(_STRENGTHS.tolist()),
        effective_rows=tuple((1 / (weights**2).sum(axis=1)).tolist()),
        target_means=tuple(means.tolist()),
        target_spreads=tuple(np.sqrt(np.maximum(weights @ outcomes**2 - means**2, 0)).tolist()),
        losses={model: tuple((weights @ own).tolist()) for model, own in losses.items()},
        gains=gains,
    )


def _weighted_mean(values: Floats, weights: Floats, patients: Patients) -> Interval:
    mean = float(weights @ values)
    # A row with much of the weight pulls the mean towards itself, and so hides its own distance from it.
    terms = weights * (values - mean) / np.maximum(1 - weights, 1e-3)
    return interval_from_terms(mean, np.bincount(patients.codes, terms).astype(float))


def _drifts(columns: Floats, weights: Floats) -> bool:
    """Whether the weights move a mean or a spread, as they do when p(M | S) has the wrong form."""
    moments = np.column_stack([columns, np.abs(columns - columns.mean(axis=0))])
    centred, changes = moments - moments.mean(axis=0), weights - 1 / len(weights)
    by_chance = np.sqrt(changes**2 @ centred**2)
    bar = np.maximum(_BEYOND_CHANCE * by_chance, _NOTABLE_DRIFT * centred.std(axis=0)) + 1e-9
    return bool((np.abs(changes @ centred) > bar).any())


def _fit_tilt(data: EncodedCohort, name: str, given: list[str], target: str, is_test: Mask) -> _Tilt:
    """p(M | S) is fitted for each stratum of sites, since M's mechanism is the very thing that differs."""
    design = data.design(given)
    outcome = data.design([target])[:, 1]
    outcome = (outcome - outcome.mean()) / max(float(outcome.std()), 1e-12)
    direction = np.tanh(outcome) if target in given else np.ones(data.n_rows)
    strata = group_sites(np.bincount(data.site_codes))[data.site_codes]
    members = [strata == stratum for stratum in np.unique(strata)]

    if data.variables[name].n_classes:
        classes, scores = _classes_by_association(data.classes(name), outcome)
    else:
        values, expected = data.design([name])[:, 1], np.empty(data.n_rows)
        if target in given and min(map(np.count_nonzero, members)) >= 2 * _ROWS_PER_COEFFICIENT * design.shape[1]:
            design = np.column_stack([design, design[:, 1:] * outcome[:, None]])  # how M follows Y may depend on S
        for rows in members:
            expected[rows] = design[rows] @ fit_linear(design[rows], values[rows])
        cuts = np.unique(np.quantile(values - expected, np.arange(1, _BANDS) / _BANDS))
        classes = np.searchsorted(cuts, values - expected)
        scores = special.ndtri((np.arange(len(cuts) + 1) + 0.5) / (len(cuts) + 1)) * (-1 if values @ outcome > 0 else 1)
        design = np.column_stack([design[:, 0], expected, np.abs(expected), direction, direction**2])

    log_probabilities = np.empty((len(scores), data.n_rows))
    for rows in members:
        fit = fit_logistic(design[rows], classes[rows], len(scores), ridge=0.1)
        log_probabilities[:, rows] = class_log_probabilities((design[rows] @ fit.coefficients).T)
    return _Tilt(log_probabilities[:, is_test], scores, classes[is_test], direction[is_test])


def _classes_by_association(levels: Integers, outcome: Floats) -> tuple[Integers, Floats]:
    """Levels ranked by their mean outcome, in a few classes. Those with the lowest get the highest score."""
    _, levels = np.unique(levels, return_inverse=True)
    ranks = np.argsort(np.argsort(np.bincount(levels, outcome) / np.bincount(levels), kind="stable"))
    n_classes = min(len(ranks), _MAX_CLASSES)
    return (ranks * n_classes // len(ranks))[levels], np.linspace(1, -1, n_classes)
