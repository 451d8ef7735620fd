"""The graph proposes, and the sites test.

The favourite is the graph's model where the graph can be trusted, and otherwise the one that the contrasts suggest.
It stays unless the sites reject it, or show a model that is clearly better.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ispec_tasks.fitting import Fitter, Guard
from ispec_tasks.graph.identification import Estimand
from ispec_tasks.stability.candidates import Trial
from ispec_tasks.stability.habit_model import TOLERATED_DROP
from ispec_tasks.stability.proposals import Proposals
from ispec_tasks.stability.rivals import Rival
from ispec_tasks.stability.site_test import Errors, SiteTest, Yardstick
from ispec_tasks.stats import Answer, Floats

_SLACK = 3  # margins


@dataclass(frozen=True, repr=False)
class Contest:
    proposals: Proposals
    fitter: Fitter  # with the user's learner
    may_go_halfway: bool = True  # with a habit that may be a sign or a cause; if not, it is taken for a sign
    _fitted_scores: dict[tuple[Estimand, Guard | None], Floats] = field(default_factory=dict)

    @cached_property
    def winner(self) -> Rival:
        model, by_contrasts = self.proposals.model, self.proposals.by_contrasts
        if model.is_settled(model.mutable) or not model.habits:
            return by_contrasts
        favourite = self._favourite
        accepted = [
            rival
            for rival in (favourite, by_contrasts, *self.rivals)
            if self._is_allowed(rival) and not self.rejects(rival)
        ]
        if not accepted:
            return by_contrasts

        is_favoured = accepted[0] in (favourite, by_contrasts)
        winner = accepted[0] if is_favoured else min(accepted, key=self._excess)
        if winner is self.proposals.by_graph:  # what a graph can prove stable may be little
            winner = next((rival for rival in accepted if self._beats(rival, winner)), winner)
        winner = self._improved_by_sites(winner, is_favoured=is_favoured)
        # The graph and the covariances see straight lines. A learner may find a habit where they saw nothing.
        can_give_way = winner is not by_contrasts and by_contrasts in accepted
        return by_contrasts if can_give_way and self._leaks(winner) else winner

    @cached_property
    def rivals(self) -> list[Rival]:
        """Those that the sites are asked about."""
        return self.proposals.everything if self.proposals.can_be_tested else []

    @cached_property
    def plausible(self) -> list[Rival]:
        """The accounts that a model must withstand."""
        return list(filter(self._is_plausible, self.rivals))

    @property
    def overrules_contrasts(self) -> bool:
        accounts = self.winner.account, self.proposals.model
        first, second = ([(habit.bias, habit.reach.reached) for habit in account.habits] for account in accounts)
        return first != second or self.winner is self.proposals.by_sites

    @property
    def rests_on_a_rough_effect(self) -> bool:
        """A shift beyond the sites' own magnifies any error in their estimate of a habit's effect."""
        is_estimated = self.winner is self.proposals.by_sites and self.proposals.rules_out_signs
        return is_estimated and not self._test.effects_are_well_estimated

    def rejects(self, rival: Rival) -> bool:
        if self._signs_are_out and (rival is self.proposals.by_sites or set(rival.account.biases) == {1}):
            return rival is not self.proposals.by_sites
        return bool(self.rivals) and self._excess(rival) > self._test.margin

    def verdict_on(self, rival: Rival) -> Answer:
        """By its errors alone, with no handicap."""
        return Answer.FAIL if self._misfit(rival) > self._test.margin else Answer.PASS

    def test_errors(self, scores: Floats, estimand: Estimand) -> Answer:
        """Of any fitted model, from its scores on the strata's scale."""
        if not self.rivals:
            return Answer.CANNOT_TELL
        errors = self._test.errors_of(scores, estimand.taken_as_they_are)
        return Answer.FAIL if self._yardstick.excess(errors) > self._test.margin else Answer.PASS

    def fitted_scores(self, trial: Trial) -> Floats:
        """With the user's learner, in place of the plain form that competed."""
        key = trial.estimand, trial.guard
        if key not in self._fitted_scores:
            self._fitted_scores[key] = self.fitter.fit(*key).scores(self.proposals.model.sample.data)
        return self._fitted_scores[key]

    def _leaks(self, rival: Rival) -> bool:
        scores = self.fitted_scores(rival.trial)
        return rival.account.exposure(scores).is_shown and rival.account.possible_drop(scores) > TOLERATED_DROP

    @cached_property
    def _signs_are_out(self) -> bool:
        """Under a hidden cause the right model's errors in an event differ a little by site, so it gets some slack."""
        by_sites = self.proposals.by_sites
        if by_sites is None or not self.proposals.rules_out_signs:
            return False
        if self.proposals.model.sample.kind.has_classes:
            return self._misfit(by_sites) <= _SLACK * self._test.margin
        signs = [rival for rival in self.rivals if set(rival.account.biases) == {1}]
        return self._misfit(by_sites) <= min([self._test.margin, *map(self._misfit, signs)])

    @property
    def _favourite(self) -> Rival:
        """To go halfway is best only while the sites leave both ends open."""
        favourite = self.proposals.favourite
        is_halfway = favourite is not self.proposals.by_graph and any(0 < bias < 1 for bias in favourite.account.biases)
        ends = filter(None, [*self.proposals.by_role, self.proposals.by_graph])
        is_settled = bool(self.rivals) and any(map(self.rejects, ends))
        if is_halfway and (is_settled or not self.may_go_halfway):
            return self.proposals.by_contrasts
        return favourite

    def _improved_by_sites(self, winner: Rival, *, is_favoured: bool) -> Rival:
        """An accepted model may still waste columns, or leak a little.

        The sites' own estimate is linear, as the graph is. It counts where that fits, or where nothing simpler does.
        """
        proposals, by_sites = self.proposals, self.proposals.by_sites
        if by_sites is None or not self._is_allowed(by_sites):
            return winner
        misfit, margin = self._misfit(by_sites), self._test.margin
        may_refine = set(winner.account.biases) == {1} and (proposals.graph.is_trusted or not is_favoured)
        fits_better = misfit < self._misfit(proposals.by_contrasts) - margin / 4
        if (self._signs_are_out and misfit < self._misfit(winner) - margin / 4) or (may_refine and fits_better):
            judge = by_sites.account
        elif may_refine and self._test.signs_explain_all:
            judge = winner.account  # nothing shows a leak, so only what it wastes counts against it
        else:
            return winner
        lead = by_sites.skill_after_reversal(by_sites.account) - winner.skill_after_reversal(judge)
        return by_sites if misfit <= margin and lead > proposals.model.sample.priors.worthwhile else winner

    def _is_plausible(self, rival: Rival) -> bool:
        """Where the data are far from linear, a linear account counts only if it leads the winner."""
        if rival not in self._handicaps or self.rejects(self.winner):
            return not self.rejects(rival)
        if self.proposals.graph.is_consistent:
            return not self.rejects(rival) or self._misfit(rival) <= self._misfit(self.winner)
        return self._excess(rival) <= self._excess(self.winner)

    def _is_allowed(self, rival: Rival) -> bool:
        return self.proposals.model.allows(rival.account)

    def _beats(self, rival: Rival, other: Rival) -> bool:
        """Even if the other's account is right."""
        lead = rival.skill_after_reversal(other.account) - other.skill_after_reversal(other.account)
        return lead > other.account.sample.priors.worthwhile

    def _excess(self, rival: Rival) -> float:
        return self._misfit(rival) + self._handicaps.get(rival, 0)

    def _misfit(self, rival: Rival) -> float:
        return self._yardstick.excess(self._errors.get(rival) or self._errors_of(rival))

    @cached_property
    def _handicaps(self) -> dict[Rival, float]:
        """For the moves that were fitted to the very sites that test them, and for a graph in doubt."""
        proposals, margin = self.proposals, self._test.margin
        handicaps = {proposals.by_sites: float(self._test.n_moves)} if proposals.by_sites else {}
        if proposals.by_graph:
            handicaps[proposals.by_graph] = 0 if proposals.graph.is_trusted else margin / 2
        return handicaps

    @cached_property
    def _yardstick(self) -> Yardstick:
        return self._test.yardstick([(errors, self._handicaps.get(rival, 0)) for rival, errors in self._errors.items()])

    @cached_property
    def _errors(self) -> dict[Rival, Errors]:
        return {rival: self._errors_of(rival) for rival in self.rivals}

    def _errors_of(self, rival: Rival) -> Errors:
        return self._test.errors_of(rival.scores, rival.trial.estimand.taken_as_they_are)

    @property
    def _test(self) -> SiteTest:
        return self.proposals.site_test
