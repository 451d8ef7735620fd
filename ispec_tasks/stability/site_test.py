"""Do a model's errors follow the habits between sites?

A stable model's error depends on the adjusted columns in the same way at every site, and has the same spread. What it
takes as it is needs no adjusting. So the test is one regression of the error at each site, and it assumes nothing
about what the habits reach or whether they cause the outcome.

Case mix and the outcome's own mechanism make sites differ too, but they do so for every model. Models differ only in
how they treat the habits. So the least misfit among them is the allowance, and any more is put down to the habits.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, stats

from ispec_tasks.fitting import levelled
from ispec_tasks.stability.moves import MoveFinder, Moves
from ispec_tasks.stability.sample import Sample
from ispec_tasks.stability.site_covariances import Misfit, SiteCovariances, site_groups
from ispec_tasks.stats import Floats, Strata

_LEAST_SHARE = 0.25  # of the sites' differences, that an effect on the outcome must explain
_LEAST_MOVE = 0.06  # standard deviations, for each of the habit's
_LEAST_LEVEL = 0.02  # of the errors' standard deviation, by which a right model's mean error may differ between sites
_COINCIDENCE = 7.0  # for each site, the chi-square that it is worth when a model happens to get its level right
_LEAST_STRENGTH = 400  # with less, the error of an estimated effect costs over 0.03 in R² once in ten reversals
_ALIKE, _DIFFERENT = 1.5, 5.0  # times what chance explains


@dataclass(frozen=True)
class Errors:
    """How far a model's errors differ between the sites."""

    overall: Misfit  # in their slopes on every column, and in their spread
    on_habits: Misfit  # in their slope on each habit that the model takes as it is
    on_proxies: Misfit  # and on what its other plain inputs reveal of each habit
    levels: float  # the chi-square for their means differing, up to what the outcome's own level could explain


@dataclass(frozen=True)
class Yardstick:
    """It turns misfits into one chi-square, beyond what the sites show whatever is done about the habits."""

    dispersion: float  # how many times more that is than chance explains
    overall_unit: float  # the habits' part of the overall misfit drowns as the dispersion grows
    proxies_unit: float  # and sites differ most along the strongest predictors, which are what habits follow
    levels_unit: float  # a level that even the best rival misses is the outcome's own
    least: float = 0.0  # the total of the best rival

    def total(self, errors: Errors) -> float:
        overall = errors.overall.beyond(self.dispersion) / self.overall_unit
        on_proxies = errors.on_proxies.beyond(self.dispersion) / self.proxies_unit
        return overall + self.on_habits(errors) + on_proxies + errors.levels / self.levels_unit

    def on_habits(self, errors: Errors) -> float:
        return errors.on_habits.beyond(self.dispersion) / self.dispersion

    def excess(self, errors: Errors) -> float:
        """To rely on a habit whose slope differs between the sites is wrong, however the rivals fare."""
        behind = self.total(errors) - self.least
        return max(behind, self.on_habits(errors)) if errors.on_habits.freedom else behind


class SiteTest:
    def __init__(self, sample: Sample, mutable: Collection[str], beyond_reach: Collection[str]) -> None:
        """`sample` has one term for each number. Nothing moves the columns `beyond_reach`, such as age."""
        self.sample, self._outcome = sample, len(sample.terms)
        self.habits, self._unmoved = sample.positions(mutable), sample.positions(beyond_reach)
        self._others = [term for term in range(len(sample.terms)) if term not in self.habits]

        # A site that records no habit has only borrowed values of them, and can try no model.
        strata, is_recorded = sample.strata, sample.is_recorded[sample.strata.sites]
        self._rows = np.flatnonzero(is_recorded[:, self.habits].any(axis=1))
        self._strata = replace(strata, sites=strata.sites[self._rows], outcome=strata.outcome.take(self._rows))
        self._columns = np.where(is_recorded, sample.terms.matrix(sample.data), np.nan)[self._rows]
        self._with_outcome = self._beside(self._strata.outcome.values)

    @property
    def has_sites(self) -> bool:
        return len(self._with_outcome.n_rows) > 1

    @property
    def every_site_varies_the_habits(self) -> bool:
        """Where one is constant it may be given and not charted, and then the covariances would mislead."""
        by_site = (self._columns[rows][:, self.habits] for rows in site_groups(self._strata, self._outcome + 1))
        return all(np.ptp(np.nan_to_num(values), axis=0).all() for values in by_site)

    @property
    def margin(self) -> float:
        """By which a model must trail to be rejected. Two right ones differ by a chi-square for each site and habit."""
        standard_error = np.sqrt(2 * (len(self._with_outcome.n_rows) - 1) * len(self.habits))
        return self.sample.priors.rejecting + 2 * float(standard_error)

    @property
    def n_moves(self) -> int:
        return (len(self._others) + 1) * len(self.habits)

    @cached_property
    def moves_of_signs(self) -> Moves:
        """If no habit moves the outcome."""
        return self._sparse_moves(self._finder, [*self._unmoved, self._outcome])

    @cached_property
    def moves_of_causes(self) -> Moves:
        """If any of them may."""
        return self._sparse_moves(self._finder_for_causes, self._unmoved, self.moves_of_signs)

    @property
    def signs_explain_all(self) -> bool:
        """Whether the columns, once adjusted for them, differ between the sites by little more than chance."""
        return self.moves_of_signs.misfit.ratio < _ALIKE

    @property
    def effects_are_well_estimated(self) -> bool:
        """Whether straight lines explain the sites, and the sites differ enough to fix their slopes."""
        moves = self.moves_of_causes
        return moves.misfit.ratio < _ALIKE and bool(moves.strengths.min() >= _LEAST_STRENGTH)

    @cached_property
    def outcome_is_moved(self) -> bool:
        """Whether the covariances fit far better so, and the outcome shows it without the habits' own record.

        A sign can pass for a cause whose bias hides its effect, above all where one site charts it poorly.
        """
        finder, both = self._finder_for_causes, [self.moves_of_signs, self.moves_of_causes]
        unmoved, free = (finder.find([*self._unmoved, *also], both).misfit for also in ([self._outcome], []))
        least_gain = max(2 * self.margin * max(free.ratio, 1.0), _LEAST_SHARE * unmoved.beyond(1.0))
        return unmoved.chi_square - free.chi_square > least_gain and any(map(self._outcome_differs, both))

    def _outcome_differs(self, moves: Moves) -> bool:
        """Between the sites, given the columns that are unmoved."""
        unmoved = [term for term in self._others if not moves.slopes[term].any()]
        errors = self._errors(self.sample.additive.fit_terms(unmoved).scores[self._rows])
        misfit = self._beside(errors).misfit(-1, np.eye(self._outcome + 1)[unmoved], _kurtosis(errors))
        return bool(misfit.beyond(1.0) > 2 * np.sqrt(2 * misfit.freedom))

    def habit_differs(self, names: Collection[str], unreached: Collection[str]) -> bool:
        """Whether its slopes or spread differ between the sites, both given the `unreached` features and given all."""
        every_term, outcome = np.eye(len(self.sample.terms) + 1), len(self.sample.terms)
        explanations = [[*terms, outcome] for terms in (self.sample.positions(unreached), self._others)]
        return any(
            all(
                self._with_outcome.misfit(term, every_term[given], _kurtosis(self._columns[:, term])).ratio > _DIFFERENT
                for given in explanations
            )
            for term in self.sample.positions(names)
        )

    def errors_of(self, scores: Floats, as_they_are: Collection[str]) -> Errors:
        """Under whichever adjustment suits the model better. `scores` are on the strata's scale."""
        errors, plain = self._errors(scores[self._rows]), self.sample.positions(as_they_are)
        covariances, every_term = self._beside(errors), np.eye(len(self.sample.terms) + 1)
        overall = []
        for moves in (self.moves_of_signs, self.moves_of_causes):
            adjusted = self._adjusted(moves)[[term not in plain for term in self._others]]
            overall.append(covariances.misfit(-1, np.vstack([every_term[plain], adjusted]), _kurtosis(errors)))

        pooled, features = covariances.pooled, [term for term in plain if term not in self.habits]
        slopes = np.linalg.solve(pooled[np.ix_(features, features)], pooled[np.ix_(features, self.habits)])
        proxies = slopes.T @ every_term[features]
        beyond_proxies = (every_term[self.habits] - proxies)[[term in plain for term in self.habits]]
        return Errors(
            min(overall, key=lambda misfit: misfit.chi_square),
            covariances.misfit_of_slopes(-1, beyond_proxies),
            covariances.misfit_of_slopes(-1, linalg.orth(proxies.T).T),
            self._misfit_of_levels(scores[self._rows]),
        )

    def _misfit_of_levels(self, scores: Floats) -> float:
        """Where the outcome has a level of its own at each site, every model reaches the cap, and none is favoured."""
        pooled = Strata(np.zeros_like(self._strata.sites), self._strata.outcome)
        errors, _ = pooled.outcome.unweighted().gradients(levelled(scores, pooled))
        groups = site_groups(self._strata, self._outcome + 1)
        means = np.array([np.average(errors[rows], weights=pooled.weights[rows]) for rows in groups]) / errors.std()
        precisions = 1 / (1 / self._with_outcome.n_rows + _LEAST_LEVEL**2)
        chi_square = float(precisions @ (means - np.average(means, weights=precisions)) ** 2)
        freedom = len(groups) - 1
        return min(max(chi_square - freedom, 0.0), _COINCIDENCE * freedom, 2 * self.margin)

    def yardstick(self, rivals: Sequence[tuple[Errors, float]]) -> Yardstick:
        """From each rival's errors and handicap."""
        best = min((errors.overall for errors, _ in rivals), key=lambda misfit: misfit.ratio)
        dispersion, priors = max(1.0, best.ratio), self.sample.priors
        overall_unit = dispersion + priors.uneven_share * (dispersion - 1) * best.freedom / self.margin
        levels_unit = 1 + min(errors.levels for errors, _ in rivals) / (len(self._with_outcome.n_rows) - 1)
        scale = Yardstick(dispersion, overall_unit, 1 + priors.concentration * (dispersion - 1), levels_unit)
        totals = [
            scale.total(errors) + handicap for errors, handicap in rivals if scale.on_habits(errors) <= self.margin
        ]
        return replace(scale, least=min(totals))

    @cached_property
    def _finder(self) -> MoveFinder:
        return MoveFinder(self._with_outcome, self.habits)

    @cached_property
    def _finder_for_causes(self) -> MoveFinder:
        is_event = self.sample.kind.has_classes
        return self._finder.on_log_odds(self._columns, self._strata) if is_event else self._finder

    def _sparse_moves(self, finder: MoveFinder, unmoved: Sequence[int], *starts: Moves) -> Moves:
        """A column that hardly moves is taken for unmoved, and the others are fitted again."""
        moves = finder.find(unmoved, starts)
        slight = [term for term in self._others if np.abs(moves.slopes[term]).max() < _LEAST_MOVE]
        return finder.find([*unmoved, *slight], [moves])

    def _adjusted(self, moves: Moves) -> Floats:
        rows = np.eye(self._outcome + 1)[self._others]
        rows[:, self.habits] = -moves.slopes[self._others]
        return rows

    def _errors(self, scores: Floats) -> Floats:
        """With each site's level put right. A risk's error is in units of the spread that the site's risks imply."""
        strata = self._strata
        errors, variances = strata.outcome.unweighted().gradients(levelled(scores, strata))
        typical = strata.sums(variances) / np.maximum(np.bincount(strata.sites), 1)
        return np.asarray(errors / np.sqrt(np.maximum(typical, 1e-12))[strata.sites])

    def _beside(self, values: Floats) -> SiteCovariances:
        return SiteCovariances.of(np.column_stack([self._columns, values / (values.std() or 1.0)]), self._strata)


def _kurtosis(values: Floats) -> float:
    return float(stats.kurtosis(values[~np.isnan(values)], fisher=False))
