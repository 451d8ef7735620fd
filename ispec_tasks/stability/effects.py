"""How far a habit moves each term: the likeliest β, and the doubt about it, given what it may reach."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.stability.reach import Reach, regress_out
from ispec_tasks.stability.sample import Sample
from ispec_tasks.stats import Floats

_NEGLIGIBLE = 1e-4  # a chance


@dataclass(frozen=True, repr=False)
class Effects:
    """A *shift* is a change in the habit's contrast, in its standard deviations given the unreached columns."""

    terms: list[int]  # the habit's own
    slopes: Floats  # all terms by those, in the likeliest scenario
    per_shift: Floats  # from a unit shift in each direction to the habit's terms
    doubt: Floats  # a unit shift moves a score with the slopes w by a further amount whose mean square is |w @ doubt|²
    site_shifts: Floats  # each usable site's, in each direction
    contrast: Floats  # over all sites, likewise


def measure_effects(sample: Sample, habit: Collection[str], reach: Reach, *, is_stated: bool) -> Effects:
    """With `is_stated`, the user vouches that nothing hidden lies between the habit and its effects."""
    habit_terms, precision = sample.positions(habit), sample.balanced_precision

    def slopes(reached: Collection[str]) -> Floats:
        terms = sample.positions(reached)
        effects = np.eye(len(precision), dtype=float)[:, habit_terms]
        effects[terms] = -np.linalg.solve(precision[np.ix_(terms, terms)], precision[np.ix_(terms, habit_terms)])
        return effects

    reached = sample.positions(reach.reached)
    weights, covariance = regress_out(precision, habit_terms, reached)
    per_shift, likeliest = np.linalg.cholesky(covariance), slopes(reach.reached)
    otherwise = {group: min(chance, 1 - chance) for group, chance in reach.chances.items()}
    doubts = [
        np.sqrt(chance) * (slopes(reach.reached ^ group) - likeliest) @ per_shift
        for group, chance in otherwise.items()
        if chance > _NEGLIGIBLE
    ]
    on_others = likeliest @ per_shift
    on_others[habit_terms] = 0
    # In the rows that lack the habit, its effects stay unadjusted.
    doubts.append((1 - sample.stats.recorded[habit_terms].max()) * on_others)
    doubts.append(_doubt_of_slopes(sample, habit, reach, on_others, is_stated=is_stated))
    standard = np.linalg.solve(per_shift, weights)
    stats = sample.stats
    return Effects(
        habit_terms,
        likeliest,
        per_shift,
        np.hstack(doubts),
        stats.deviations @ standard.T * sample.has_contrast[:, habit_terms],
        standard @ stats.contrasts,
    )


def _doubt_of_slopes(sample: Sample, habit: Collection[str], reach: Reach, moves: Floats, *, is_stated: bool) -> Floats:
    """The reached terms may move otherwise than their slopes within sites say."""
    reached, priors, varies = sample.positions(reach.reached), sample.priors, sample.varies(habit)
    noise = np.linalg.inv(sample.precision[np.ix_(reached, reached)])
    # The slopes are estimates. Sites cannot make up for that, since they may have changed several things in step.
    covariance = reach.slope_variance * reach.spread**2 * (noise if varies else np.eye(len(reached)))
    n_rows = sample.rows_recording(habit)
    covariance *= n_rows.max() / np.sqrt(np.outer(n_rows[reached], n_rows[reached]))
    if not is_stated:
        # If the habit is poorly recorded, the reached terms' contrasts follow it further than the slopes say.
        prior, span = priors.slack**2 * moves[reached] @ moves[reached].T, reach.experiment.span / reach.spread
        seen = noise @ sample.precision[reached] @ (reach.experiment.weights @ sample.stats.deviations)
        if_poor = span**2 * prior + noise
        evidence = _log_density(seen, if_poor) - _log_density(seen, noise)
        chance = special.expit(special.logit(priors.poorly_recorded) + evidence)
        gain = span * np.linalg.solve(if_poor, prior).T
        covariance += chance * (prior - span * gain @ prior + np.outer(gain @ seen, gain @ seen))
    amounts, axes = np.linalg.eigh(covariance)
    factor = np.zeros((len(sample.terms), len(reached)))
    factor[reached] = axes * np.sqrt(np.maximum(amounts, 0))
    return factor


def _log_density(values: Floats, covariance: Floats) -> float:
    return -float(values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]) / 2
