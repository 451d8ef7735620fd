"""Put candidates through the checks, and rank them by their loss once the habits are reversed against them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from ispec_tasks.cohort.encoding import EncodedCohort
from ispec_tasks.cohort.features.families import members_of
from ispec_tasks.common.decisions import Answer, all_of
from ispec_tasks.common.progress import Heartbeat
from ispec_tasks.common.regression import Floats
from ispec_tasks.estimation.fitting import Fitter
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.graph.admg import Nodes
from ispec_tasks.graph.pag import PAG
from ispec_tasks.identification.adjustment import adjust_for
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.stability.candidates import Proposal, Source, propose_from_reach
from ispec_tasks.stability.checks import Examination, Examiner
from ispec_tasks.stability.habits import Habit, describe_habit
from ispec_tasks.stability.outcome_shifts import fit_outcome
from ispec_tasks.stability.reach import Reach, find_reach
from ispec_tasks.stability.roles import Role, find_role
from ispec_tasks.stability.sample import Sample
from ispec_tasks.study.knowledge import Knowledge

__all__ = ["Contest", "Trial", "ranked"]

_VOTE = math.log(1.7)  # how far one graph's opinion moves the odds that a column is reached, measured on wards
_BEYOND_DOUBT = 0.99  # the chance that it takes to contradict the user
_NOTABLE_CORRELATION = 0.1  # with less, adjusting a column for a habit changes next to nothing
# As shares of what a candidate gains over a constant:
_DOUBT_OF_A_RATIO = 0.06  # it fits the training rows better than a chain of factors, and extrapolates worse
_PRICE_OF_A_PASS = 0.15  # what is given up for a model that the sites vouch for
_MOST_TO_BLAME = 3  # columns; each costs another fit
_TIE = 0.002  # a share of the loss, within which a plain regression wins, then more features, then the shorter formula


@dataclass(frozen=True)
class Trial:
    proposal: Proposal
    examination: Examination
    loss: float  # under the reversal, with what is added for doubt and for having been fitted on the same rows
    by_roles: Answer  # whether it rightly takes each habit for a cause of the outcome or for none
    mistakes_a_role: bool

    @property
    def survives(self) -> bool:
        return not self.mistakes_a_role and Answer.FAIL not in (self.examination.by_sites, self.examination.by_weights)

    @property
    def by_sites(self) -> Answer:
        answers = {self.examination.by_sites, self.by_roles}
        return all_of(answers)


def ranked(trials: Iterable[Trial]) -> list[Trial]:
    """The winner first."""

    def standing(trial: Trial) -> tuple[bool, bool]:
        return trial.mistakes_a_role, not trial.survives

    def preference(trial: Trial) -> tuple[bool, int, int]:
        estimand = trial.proposal.estimand
        length = sum(len(term.free) for term in estimand.formula.terms())
        return not estimand.is_conditional, -len(estimand.inputs), length

    order = sorted(trials, key=lambda trial: (standing(trial), float(f"{trial.loss:.9g}")))
    tied = [t for t in order if standing(t) == standing(order[0]) and t.loss <= order[0].loss * (1 + _TIE)]
    winner = min(tied, key=preference)
    return [winner, *(trial for trial in order if trial is not winner)]


class _Halves:
    def __init__(self, sample: Sample, learner: Learner) -> None:
        data = sample.data
        order = np.lexsort([np.random.default_rng(learner.seed).random(data.n_rows), sample.outcomes])
        is_first = np.isin(np.arange(data.n_rows), order[::2])
        self._halves = [(Fitter(data.take(~rows), learner), rows) for rows in (is_first, ~is_first)]

    def predict(self, estimand: Estimand, data: EncodedCohort) -> Floats:
        predictions = np.empty(data.n_rows)
        for fitter, rows in self._halves:
            predictions[rows] = fitter.fit(estimand).predict(data.take(rows))
        return predictions


def _blanked(data: EncodedCohort, name: str) -> EncodedCohort:
    typical = {own: np.full(data.n_rows, data.variables[own].fallback) for own in members_of([name], data.families)}
    return replace(data, columns={**data.columns, **typical})


class Contest:
    """`features` are those that a model may use, without the habits. `graphs` only vote, where the sites cannot."""

    def __init__(
        self,
        sample: Sample,
        habits: Collection[str],
        features: Collection[str],
        knowledge: Knowledge,
        graphs: Sequence[PAG] = (),
    ) -> None:
        self.sample, self.features, self.knowledge = sample, frozenset(features), knowledge
        self.habits = {name: describe_habit(sample.moments, name) for name in sorted(habits)}
        self._graphs = graphs
        self._ruled_out = knowledge.forbidden([*features, *habits, sample.target], site=None)
        self._fitter = Fitter(sample.data, Learner())
        self._examiners: dict[Nodes, Examiner] = {}

    def may_reach(self, habits: Iterable[str], name: str) -> bool:
        """Whether the knowledge allows it."""
        return any((habit, name) not in self._ruled_out for habit in habits)

    def stated_effects(self, habits: Iterable[str]) -> Nodes:
        return frozenset(name for habit in habits for name in self.knowledge.effects_of(habit)) & self.features

    @property
    def is_settled_by_knowledge(self) -> bool:
        open_names = (self.features | {self.sample.target}) - self.stated_effects(self.habits)
        return not any(self.may_reach(self.habits, name) for name in open_names)

    @cached_property
    def contradicted(self) -> Mapping[str, bool]:
        """The columns of which the sites say otherwise than the knowledge, with whether they are reached."""
        if not any(habit.differs for habit in self.habits.values()) or self.kept:
            return {}
        moments, stated = self.sample.moments, self.stated_effects(self.habits)
        found = {}
        for name, chance in self.unaided_reach.chances.items():
            if chance > _BEYOND_DOUBT and not self.may_reach(self.habits, name):
                found[name] = True
            elif chance < 1 - _BEYOND_DOUBT and name in stated:
                covariances = moments.within[np.ix_(moments.positions[name], moments.columns_of(self.habits))]
                if np.abs(covariances).max(initial=0) > _NOTABLE_CORRELATION:
                    found[name] = False
        return found

    @cached_property
    def unaided_reach(self) -> Reach:
        """What the sites say with no knowledge."""
        return find_reach(self.sample.moments, self.habits, self.features)

    @cached_property
    def roles(self) -> Mapping[str, Role]:
        """What the sites say with no knowledge."""
        sample = self.sample
        ordinary = fit_outcome(sample.moments, self.features.union(self.habits), kind=sample.kind)
        return {name: find_role(habit, ordinary, self.unaided_reach.chances) for name, habit in self.habits.items()}

    @cached_property
    def kept(self) -> Nodes:
        """The habits that are best taken for causes of the outcome."""
        target = self.sample.target
        stated = {name for name in self.habits if target in self.knowledge.effects_of(name)}
        return frozenset(
            name
            for name, role in self.roles.items()
            if (role.is_input and self.may_reach([name], target)) or (name in stated and not role.has_bias)
        )

    def followers(self, kept: Nodes) -> list[Habit]:
        return [habit for name, habit in self.habits.items() if name not in kept]

    def examiner(self, kept: Nodes) -> Examiner:
        """For candidates that take the `kept` habits for causes of the outcome."""
        if kept not in self._examiners:
            names = self.habits.keys() - kept
            unmoved = kept.union(name for name in self.features if not self.may_reach(names, name))
            reached = self.stated_effects(names)
            if unmoved or reached:
                found = find_reach(self.sample.moments, names, self.features - unmoved - reached, unmoved)
                reach = Reach({**found.chances, **dict.fromkeys(reached, 1.0)})
            else:
                reach = self.unaided_reach
            leaning = self._with_votes(reach, names)
            self._examiners[kept] = Examiner(self.sample, self.followers(kept), kept, reach, leaning)
        return self._examiners[kept]

    def own_proposals(self, source: Source) -> Iterator[Proposal]:
        examiner, target, families = self.examiner(self.kept), self.sample.target, self.sample.data.families
        return propose_from_reach(
            target, self.habits, examiner.leaning, source, families, can_adjust=examiner.can_adjust
        )

    def run(self, proposals: Iterable[Proposal]) -> list[Trial]:
        """With plain regression, on the rows that fitted it. Of equal estimands, the first is tried."""
        distinct = {proposal.estimand: proposal for proposal in reversed(list(proposals))}
        trials: list[Trial] = []
        heartbeat = Heartbeat()
        for proposal in reversed(distinct.values()):
            heartbeat(f"testing candidates against the sites: {len(trials)} of {len(distinct)}")
            predictions = self._fitter.fit(proposal.estimand).predict(self.sample.data)
            inputs = members_of(proposal.estimand.inputs, self.sample.data.families)
            n_slopes = sum(self.sample.data.variables[name].width for name in inputs)
            trials.append(self._try(proposal, predictions, optimism=n_slopes / self.sample.data.n_rows))
        return ranked(trials)

    def rerun(self, proposals: Iterable[Proposal], learner: Learner) -> list[Trial]:
        """With another learner, which may overfit, so each half of the rows is predicted from the other.

        It can find a leak that no regression can, such as a habit's effect that depends on another column. If
        every candidate then fails, the plainest loses the columns to blame.
        """
        halves, data = _Halves(self.sample, learner), self.sample.data
        trials = ranked(self._try(proposal, halves.predict(proposal.estimand, data), 0.0) for proposal in proposals)
        plain = next((trial.proposal for trial in trials if trial.proposal.estimand.is_conditional), None)
        for _ in range(_MOST_TO_BLAME):
            if (
                trials[0].survives
                or plain is None
                or self.is_settled_by_knowledge
                or not plain.prior_inputs - plain.kept
            ):
                break
            blanked = {
                name: self._try(plain, halves.predict(plain.estimand, _blanked(data, name)), 0.0).loss
                for name in sorted(plain.prior_inputs - plain.kept)
            }
            fewer = plain.prior_inputs - {min(blanked, key=blanked.__getitem__)}
            plain = Proposal(adjust_for(self.sample.target, self.habits, fewer), Source.REACH)
            trials = ranked([*trials, self._try(plain, halves.predict(plain.estimand, data), 0.0)])
        return trials

    def retry(self, proposal: Proposal, learner: Learner) -> Trial:
        """As `rerun`, for a candidate that must stay as it is."""
        return self._try(proposal, _Halves(self.sample, learner).predict(proposal.estimand, self.sample.data), 0.0)

    def rests_on_contradiction(self, proposal: Proposal) -> bool:
        """Whether it treats a column as the knowledge says, although the sites say otherwise."""
        adjusted = set(proposal.estimand.inputs) - proposal.prior_inputs
        return any(name in (proposal.prior_inputs if seen else adjusted) for name, seen in self.contradicted.items())

    def passes_unaided(self, trial: Trial) -> bool:
        """Whether it passes the check against the sites with no help from the knowledge."""
        if not self.knowledge:
            return trial.by_sites is Answer.PASS
        unaided = Contest(self.sample, self.habits, self.features, Knowledge())
        return unaided.run([trial.proposal])[0].by_sites is Answer.PASS

    def _try(self, proposal: Proposal, predictions: Floats, optimism: float) -> Trial:
        kept = proposal.kept
        examiner = self.examiner(kept)
        examination = examiner.examine(predictions, proposal.estimand.inputs)
        surely_reached = {name for name in proposal.prior_inputs if examiner.reach.chances.get(name, 0) > _BEYOND_DOUBT}
        if surely_reached and any(habit.differs for habit in examiner.habits):
            examination = replace(examination, by_sites=Answer.FAIL)
        if proposal.sums:  # it claims to remove the very bias that the sites would show
            by_roles = Answer.CANNOT_TELL
        elif any(role.has_bias if name in kept else role.has_effect for name, role in self.roles.items()):
            by_roles = Answer.FAIL
        else:
            by_roles = Answer.PASS if all(self.roles[name].is_tested for name in kept) else Answer.CANNOT_TELL
        doubt = _DOUBT_OF_A_RATIO * proposal.is_ratio + _PRICE_OF_A_PASS * (examination.by_sites is not Answer.PASS)
        loss = self.sample.plus_nats(examination.reversed_loss, optimism)
        loss += doubt * max(self.sample.loss_of_a_constant - loss, 0)
        return Trial(proposal, examination, loss, by_roles, mistakes_a_role=kept != self.kept)

    def _with_votes(self, reach: Reach, habits: Collection[str]) -> Reach:
        votes = dict.fromkeys(reach.chances, 0)
        for pag in self._graphs:
            reached = pag.possible_descendants(habits, within=pag.member.nodes - {self.sample.target})
            for name in votes:
                votes[name] += 1 if name in reached else -1
        return Reach({n: float(special.expit(special.logit(reach.chances[n]) + _VOTE * votes[n])) for n in votes})
