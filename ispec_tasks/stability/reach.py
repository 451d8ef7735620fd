"""Which variables does a habit reach?

The model: at site s, the contrasts of all columns differ from their mean by

    e_s  =  d_s β  +  u_s        u_s ~ N(0, (1/n_s + τ²) Σ)

Here d_s is the site's own habit, of any size. β is the habit's effect: 1 on itself, the regression slope on the
columns D that it reaches, and 0 on the others, V. The rest, u_s, is chance and case mix, which look like the
patients' own covariance Σ. τ is estimated from the columns.

The likelihood of a set D then depends only on how much the habit's contrast differs between sites *given V*.
Conditioning on a cause of the habit sharpens that difference, and conditioning on an effect explains it away. The
prior favours reached variables with strong ties, and sets V in which few variables bear on the habit directly.
That is all there is to go on where the sites share the habit.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ispec_tasks.graph import Nodes
from ispec_tasks.stability.sample import Sample, log_likelihoods
from ispec_tasks.stats import Floats, Mask

_CAUSE_SPREAD = 0.3  # of the partial correlation between a habit and a variable that bears on it
_EFFECT_SPREAD = 2.0  # of an effect before any data, in standard deviations for each of the habit's
_SUSPECTS = 10  # the variables most tied to the habit, from which the second climb starts


@dataclass(frozen=True, repr=False)
class Experiment:
    """What the sites' differences in a habit amount to: one weighted comparison of them, and its reach in the habit."""

    weights: Floats  # on the sites' contrasts; their sum has unit variance for a standard column
    span: float  # that sum for the habit itself

    @classmethod
    def of(cls, deviations: Floats, variances: Floats, is_recorded: Mask) -> Experiment:
        if np.count_nonzero(is_recorded) < 2:
            return cls(np.zeros(len(variances)), 0.0)
        variances = np.where(is_recorded, variances, np.inf)
        centred = deviations - np.average(deviations, axis=0, weights=1 / variances)
        by_site, spans, _ = np.linalg.svd(centred / np.sqrt(variances)[:, None], full_matrices=False)
        return cls(by_site[:, 0] / np.sqrt(variances) * (spans[0] > 1e-9), float(spans[0]))


@dataclass(frozen=True, repr=False)
class Reach:
    reached: Nodes  # the likeliest scenario
    chances: Mapping[Nodes, float]  # of each variable with its summaries, and the others as in that scenario
    by_sites: Mapping[str, float]  # the log Bayes factor for its being reached, without the prior
    habit_differs: float  # the log Bayes factor for the sites' tying the habit to the outcome differently
    tie: float  # the habit's contrast given the unreached columns, in its standard deviations given them
    spread: float  # that standard deviation
    slope_variance: float  # what the patients leave unknown of its effects
    experiment: Experiment


@dataclass(frozen=True, repr=False)
class Backdrop:
    """What the searches for all of a study's habits share."""

    sample: Sample
    features: Nodes
    variances: Floats  # of each site's contrasts
    n_habits: int


def regress_out(precision: Floats, regressed: list[int], reached: list[int]) -> tuple[Floats, Floats]:
    """Weights that give the residuals of the `regressed` terms on all but the `reached` ones, and their covariance."""
    block = [*regressed, *reached]
    covariance = np.linalg.inv(precision[np.ix_(block, block)])
    return covariance[: len(regressed)] @ precision[block], covariance[: len(regressed), : len(regressed)]


def find_reach(backdrop: Backdrop, habit: Sequence[str], known: Nodes, ruled_out: Nodes) -> Reach:
    """Climb to the likeliest scenario, from none reached and from many. The user has settled two sets."""
    sample, features = backdrop.sample, backdrop.features
    doubtful = [frozenset(group) for group in sample.group(features - known - ruled_out)]
    settled = [frozenset([name]) for name in sorted(features & (known | ruled_out))]
    scenarios = _Scenarios(backdrop, habit, [*doubtful, *settled])
    doubtful.sort(key=lambda group: round(scenarios.ties[group], 9))

    def climb(reached: Nodes) -> Nodes:
        while True:
            before = reached
            for group in doubtful:
                reached = max(reached, reached ^ group, key=lambda scenario: scenarios[scenario].log_posterior)
            if reached == before:
                return reached

    ends = [climb(start) for start in (known, known.union(*doubtful[-_SUSPECTS:]))]
    reached = max(ends, key=lambda scenario: scenarios[scenario].log_posterior)
    chances, by_sites = {group: float(group <= known) for group in settled}, dict[str, float]()
    for group in (group for group in (*doubtful, *settled) if not group <= known):
        with_it, without = scenarios[reached | group], scenarios[reached - group]
        chances.setdefault(group, float(special.expit(with_it.log_posterior - without.log_posterior)))
        by_sites |= dict.fromkeys(group, with_it.by_sites - without.by_sites)
    best = scenarios[reached]
    return Reach(
        reached, chances, by_sites, best.habit_differs, best.tie, best.spread, best.slope_variance, scenarios.experiment
    )


@dataclass(frozen=True)
class _Score:
    habit_differs: float
    by_sites: float
    log_posterior: float
    tie: float
    spread: float
    slope_variance: float


def _sites_by_what_they_lack(is_recorded: Mask) -> dict[tuple[int, ...], list[int]]:
    sites: dict[tuple[int, ...], list[int]] = {}
    for site in np.flatnonzero(~is_recorded.all(axis=1)).tolist():
        sites.setdefault(tuple(np.flatnonzero(~is_recorded[site]).tolist()), []).append(site)
    return sites


class _Scenarios:
    """Scores on the variables' main terms, each computed once."""

    def __init__(self, backdrop: Backdrop, habit: Sequence[str], groups: Sequence[Nodes]) -> None:
        sample, variances = self._sample, self._variances = backdrop.sample, backdrop.variances
        self._log_odds = special.logit(1 - (1 - sample.priors.reached) ** (1 / backdrop.n_habits))
        self._habit_terms = sample.positions(habit, main_only=True)
        self._terms = {group: sample.positions(group, main_only=True) for group in groups}
        self._members = np.zeros((len(groups), len(sample.terms)))
        for row, terms in zip(self._members, self._terms.values(), strict=True):
            row[terms] = 1
        # The other habits are left out, since the sites differ in them freely too.
        self._precision, self._varies = sample.precision_of(frozenset(habit).union(*groups)), sample.varies(habit)
        self._over_outcomes = sample.precision_of(frozenset(habit).union(*groups), given_outcome=False)
        overall = np.abs(sample.stats.correlations_within_sites[self._habit_terms])
        tied = np.minimum(np.abs(sample.stats.correlations[self._habit_terms]), overall).max(axis=0)
        self.ties = {group: float(tied[terms].max()) for group, terms in self._terms.items()}
        self._n_rows, self._sites = (
            sample.rows_recording(habit),
            np.asarray(sample.has_contrast[:, self._habit_terms].all(axis=1)),
        )
        self._lacking = _sites_by_what_they_lack(sample.has_contrast | ~self._members.any(axis=0))
        self.experiment = Experiment.of(sample.stats.deviations[:, self._habit_terms], variances, self._sites)
        self._unexplained = self._precision @ (self.experiment.weights @ sample.stats.deviations)
        self._scores: dict[Nodes, _Score] = {}

    def __getitem__(self, reached: Nodes) -> _Score:
        if reached not in self._scores:
            self._scores[reached] = self._score(reached)
        return self._scores[reached]

    def _score(self, reached: Nodes) -> _Score:
        sample, terms = self._sample, self._sample.positions(reached, main_only=True)
        weights, covariance = regress_out(self._precision, self._habit_terms, terms)
        standard = np.linalg.solve(np.linalg.cholesky(covariance), weights)
        variance = float(np.diag(covariance).mean())
        slope_variance = 1 / (self._n_rows[self._habit_terms[0]] * variance) if self._varies else _EFFECT_SPREAD**2
        differs = self._habit_differs(self._habit_by_site(standard, terms))
        by_sites = differs + self._effects_follow(terms, slope_variance)
        log_posterior = by_sites + self._log_prior(reached, terms)
        tie = float(np.linalg.norm(standard @ sample.stats.contrasts))
        return _Score(differs, by_sites, log_posterior, tie, np.sqrt(variance), slope_variance)

    def _habit_by_site(self, standard: Floats, reached: list[int]) -> Floats:
        """The habit's deviation at each site, given those of the unreached columns that the site records."""
        deviations = self._sample.stats.deviations
        by_site = deviations @ standard.T
        for lacking, sites in self._lacking.items():
            weights, covariance = regress_out(self._precision, self._habit_terms, sorted({*reached, *lacking}))
            by_site[sites] = deviations[sites] @ np.linalg.solve(np.linalg.cholesky(covariance), weights).T
        return np.asarray(by_site[self._sites])

    def _habit_differs(self, deviations: Floats) -> float:
        if len(deviations) < 2:
            return 0.0
        by_spread = log_likelihoods(deviations, self._variances[self._sites]).sum(axis=0)
        steady = log_likelihoods(deviations, self._variances[self._sites], np.zeros(1)).sum()
        return float(np.logaddexp.reduce(by_spread) - np.log(len(by_spread)) - steady)

    def _effects_follow(self, terms: list[int], slope_variance: float) -> float:
        """Where each site sets the habit from the outcome alone, only the sites can show its slopes."""
        room, unexplained = slope_variance * self.experiment.span**2, self._unexplained[terms]
        chi_square = unexplained @ np.linalg.solve(self._precision[np.ix_(terms, terms)], unexplained)
        return float(chi_square * room / (1 + room) - len(terms) * np.log1p(room)) / 2

    def _log_prior(self, reached: Nodes, terms: list[int]) -> float:
        priors = self._sample.priors
        ties = np.array([tie for group, tie in self.ties.items() if group <= reached])
        of_reached = np.sum(self._log_odds + priors.tie_bonus * ties**2)
        # Conditioning on the outcome ties a habit to the outcome's other causes, so a tie must show without that too.
        for_a_tie = np.minimum(
            *(self._evidence_of_ties(given, terms) for given in (self._precision, self._over_outcomes))
        )
        # An unreached variable with no tie to the habit is a parameter saved. Taking an effect for unreached would tie
        # the habit to that effect's other causes.
        odds_of_none = np.log(max(1 - priors.share_of_causes, 1e-300) / priors.share_of_causes)
        saved = np.logaddexp(0, odds_of_none - for_a_tie)
        return float(of_reached + saved[[not group <= reached for group in self._terms]].sum())

    def _evidence_of_ties(self, precision: Floats, reached: list[int]) -> Floats:
        """For each variable, the log Bayes factor of some tie to the habit against none, given the unreached ones."""
        block, n_rows = [*self._habit_terms, *reached], self._n_rows
        weights, covariance = regress_out(precision, self._habit_terms, reached)
        standard, rows = np.linalg.solve(np.linalg.cholesky(covariance), weights), precision[block]
        left = np.diag(precision) - np.einsum("ij,ij->j", rows, np.linalg.solve(rows[:, block], rows))
        squared_correlations, width = (standard**2).sum(axis=0) / np.maximum(left, 1e-9), 1 + n_rows * _CAUSE_SPREAD**2
        return np.asarray(
            self._members
            @ (n_rows * squared_correlations * (1 - 1 / width) - len(self._habit_terms) * np.log(width))
            / 2
        )
