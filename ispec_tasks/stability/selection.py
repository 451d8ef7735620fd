"""The stability stage: from a cohort and its habits to an estimand, its guard if it needs one, and its assurance."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ispec_tasks.common import ParallelMap, in_sequence, listed
from ispec_tasks.data.cohort import EncodedCohort
from ispec_tasks.fitting import Fitter, Guard, Learner
from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification import Advice, Candidate, Estimand, SearchResult, Spec, declare_spec
from ispec_tasks.model.assurance import Assurance
from ispec_tasks.model.protection import Protection
from ispec_tasks.stability.assuring import NO_REASON, NOTHING_MUTABLE, assure
from ispec_tasks.stability.basis import Claim
from ispec_tasks.stability.candidates import Source, Trial, without_learner
from ispec_tasks.stability.checking import TOLERATED_DROP, Check, check, possible_drop
from ispec_tasks.stability.contest import Contest
from ispec_tasks.stability.graph_evidence import GraphEvidence, Graphs
from ispec_tasks.stability.habit_model import HabitModel
from ispec_tasks.stability.instruments import OrdinaryModel
from ispec_tasks.stability.priors import PRIORS, Priors
from ispec_tasks.stability.proposals import Proposals
from ispec_tasks.stability.rivals import Modeller, Rival
from ispec_tasks.stability.site_moments import SiteMoments, one_row_each
from ispec_tasks.stats import Answer, Floats
from ispec_tasks.study import Knowledge, ProtectionSetting
from ispec_tasks.training.training import Choice, Graph, Training, choose
from ispec_tasks.training.validation import Validation


@dataclass(frozen=True)
class Selection(Choice):
    """A choice, with what the sites made of it."""

    assurance: Assurance = NOTHING_MUTABLE
    trials: Sequence[Trial] = ()  # the chosen one first
    chances: Mapping[str, float] = field(default_factory=dict)  # that the habits reach each column
    unmoved: Nodes | None = None  # what a change in the habits leaves alone besides the outcome, if it leaves that
    notes: tuple[str, ...] = ()
    protection: Protection | None = None
    claims: tuple[Claim, ...] = ()  # unless the estimand came from the graph
    overrules_contrasts: bool = False  # whether the sites or the graph tell another story than the contrasts
    verdicts: tuple[tuple[Trial, Answer], ...] = ()  # each rival that the sites were asked about

    @property
    def guard(self) -> Guard | None:
        return self.trials[0].guard if self.trials else None

    @property
    def checks(self) -> list[tuple[Trial, Answer]]:
        """Every candidate, the chosen one first, with whether its errors are alike at every site."""
        verdicts = dict(self.verdicts)
        return [(trial, verdicts.get(trial, Answer.CANNOT_TELL)) for trial in dict.fromkeys([*self.trials, *verdicts])]


class StabilityStage:
    """Chooses estimands for one cohort. What several specs or protections share is computed once."""

    def __init__(
        self, training: Training, graph: Graph, parallel: ParallelMap = in_sequence, priors: Priors = PRIORS
    ) -> None:
        self._training, self._graph, self._priors = training, graph, priors
        self._cohort, self._recipe = training.cohort, training.recipe
        # A search that is only for comparison is over before workers would repay their cost.
        self._parallel = parallel if self.trusts_graph else in_sequence
        self._modeller = Modeller(graph.findings.screening.orders, self._recipe.search.loss == "worst_site")
        self._graphs = Graphs(self._cohort, self._recipe, graph)
        self._trusted: dict[Nodes, Choice] = {}
        self._ordinary: dict[Nodes, OrdinaryModel] = {}
        self._models: dict[tuple[Nodes, bool], HabitModel] = {}
        self._contests: dict[Nodes, Contest] = {}
        self._selections: dict[tuple[Nodes, tuple[float, ...]], Selection] = {}

    @property
    def trusts_graph(self) -> bool:
        return self._recipe.search.procedure == "paper" or self._recipe.graph is not None

    def select(
        self, mutable: Iterable[str] | None, protection: ProtectionSetting = "full", *, advised: bool = False
    ) -> Selection:
        """With `advised`, a result that is nothing or only a constant comes with advice."""
        spec = self._spec(mutable)
        if spec.mutable and not self.trusts_graph:
            shares = self._shares(self.contest(spec.mutable).winner.account, protection)
            if (spec.mutable, shares) not in self._selections:
                self._selections[spec.mutable, shares] = self._protect(spec, shares, advised=advised)
            return self._selections[spec.mutable, shares]
        choice = self.trust_graph(spec.mutable, advised=advised)
        selection = Selection(choice.spec, choice.result, choice.advice)
        return selection if choice.result.best is None else self._audited(selection, choice.result.best)

    def audit(self, estimand: Estimand) -> Selection:
        """For an estimand that the user forced."""
        return self._audited(Selection(self._spec(estimand.mutable), SearchResult((), {})), estimand)

    def trust_graph(self, mutable: Iterable[str] | None, *, advised: bool = False, thrifty: bool = False) -> Choice:
        """The paper's procedure: the best estimand that the one graph calls stable."""
        names = self._spec(mutable).mutable
        if thrifty and names in self._trusted:
            return self._trusted[names]
        # A search fits dozens of estimands, which only a model that is itself being chosen can afford to do with trees.
        validation = self._plain_validation if thrifty or self._recipe.learner.is_auto else self._validation
        self._trusted[names] = choose(
            self._graph, self._cohort.target, names, validation, self._recipe, advised=advised, thrifty=thrifty
        )
        return self._trusted[names]

    def habit_model(self, mutable: Nodes, *, unaided: bool = False) -> HabitModel:
        """With `unaided`, by the data alone."""
        knowledge = Knowledge() if unaided else self._recipe.knowledge
        key = mutable, bool(knowledge)
        if key not in self._models:
            repeats = self._graph.findings.screening.repeats(self._cohort.target, mutable)
            nodes = frozenset(self._cohort.nodes) - (repeats.keys() - mutable)
            if nodes not in self._ordinary:
                self._ordinary[nodes] = OrdinaryModel(
                    SiteMoments(self._sample, self._cohort.target, nodes, self._priors)
                )
            self._models[key] = HabitModel(self._ordinary[nodes].moments, mutable, knowledge, self._ordinary[nodes])
        return self._models[key]

    def contest(self, mutable: Nodes) -> Contest:
        if mutable not in self._contests:
            model, unaided = self.habit_model(mutable), self.habit_model(mutable, unaided=True)
            habits = [habit.names for habit in model.habits]
            graph = GraphEvidence(self._graphs, self._cohort.target, habits)
            search = partial(self._graphs_answer, mutable)
            self._contests[mutable] = Contest(Proposals(model, unaided, graph, search, self._modeller), self._leaks)
        return self._contests[mutable]

    def _leaks(self, rival: Rival) -> bool:
        scores = self._scores(rival.trial)
        return rival.account.exposure(scores).is_shown and possible_drop(rival.account, scores) > TOLERATED_DROP

    def _graphs_answer(self, mutable: Nodes) -> tuple[Estimand, Floats] | None:
        """Algorithm 1's estimand, unless it is only a constant, and its scores by plain regression."""
        estimand = self.trust_graph(mutable, thrifty=True).result.best
        if estimand is None or not estimand.inputs:
            return None
        return estimand, Fitter(self._sample, Learner()).fit(estimand).scores(self._sample)

    def _shares(self, model: HabitModel, protection: ProtectionSetting) -> tuple[float, ...]:
        """How much of each habit's bias to take away."""
        if protection != "auto":
            share = 1.0 if protection == "full" else float(protection)
            return tuple(share if habit.bias or not share else 1.0 for habit in model.habits)
        return tuple(min(habit.role.unsteady / abs(habit.bias), 1.0) if habit.bias else 1.0 for habit in model.habits)

    def _protect(self, spec: Spec, shares: tuple[float, ...], *, advised: bool) -> Selection:
        contest = self.contest(spec.mutable)
        model = contest.winner.account
        trials, scores = self._fit_winner(contest.winner, shares)
        winner = trials[0]
        is_exact = winner.source is Source.GRAPH or winner is self._exact(model, trials)
        checked = check(contest, winner.estimand, scores, is_exact=is_exact)
        protection = self._describe_protection(model, shares, checked)
        if winner.source is Source.ORDINARY and not protection.is_partial:  # every habit only causes the outcome
            trials[0] = winner = replace(winner, estimand=replace(winner.estimand, mutable=spec.mutable))

        candidates = tuple(Candidate(trial.estimand, trial.priced_loss) for trial in trials)
        result, advice = SearchResult(candidates, self._explain_left_out(model, winner.estimand)), None
        if not winner.estimand.inputs:
            result, advice = self._with_nothing_useful(spec, result, advised=advised)
        assurance = assure(contest, winner.estimand, checked, protection) if winner.estimand.mutable else NO_REASON
        follow = all(habit.bias == 1 for habit in model.habits)
        unmoved = model.features - model.reached_by(model.habits) if follow else None
        selection = Selection(spec, result, advice, assurance, trials, model.chances, unmoved, self._notes, protection)
        claims = tuple(Claim(habit.names, habit.reach.reached, habit.bias != 1) for habit in model.habits)
        losers = [rival for rival in contest.rivals if rival.trial not in (*trials, contest.winner.trial)]
        verdicts = [
            (winner, checked.errors),
            *((rival.priced_by(model), contest.verdict_on(rival)) for rival in losers),
        ]
        return replace(
            selection,
            claims=() if winner.source is Source.GRAPH else claims,
            verdicts=tuple(verdicts),
            overrules_contrasts=contest.overrules_contrasts,
        )

    def _fit_winner(self, rival: Rival, shares: tuple[float, ...]) -> tuple[list[Trial], Floats]:
        """The winning account's candidates, the chosen one first, and its scores with the user's learner."""
        model, trials = rival.account, [*rival.trials, *self._modeller.fallbacks(rival)]
        if min(shares, default=1) < 1:
            levels = [share * habit.bias for share, habit in zip(shares, model.habits, strict=True)]
            trials = [self._modeller.partly(model, levels)]
        chosen = self._exact(model, trials) or self._confirmed(model, trials)
        return [chosen, *(trial for trial in trials if trial is not chosen)], self._scores(chosen)

    def _exact(self, model: HabitModel, trials: list[Trial]) -> Trial | None:
        """The formula, if its reach and its form are both seen to be right. It then extrapolates, as no curve does."""
        formula = next((trial for trial in trials if trial.source is Source.FORMULA), None)
        if formula is None or not model.is_clear or not self._training.fitter.has_straight_children(formula.estimand):
            return None
        if possible_drop(model, self._scores(formula), is_sure=True) > TOLERATED_DROP:
            return None
        return formula

    def _confirmed(self, model: HabitModel, trials: list[Trial]) -> Trial:
        """The candidates were compared as additive models. One that leaks with the real learner gives way."""
        winner, guard = trials[0], next((trial for trial in trials if trial.guard), None)
        if guard is None or len(trials) == 1:
            return winner
        for other in (guard, without_learner(guard)):
            drop = possible_drop(model, self._scores(winner))
            if drop <= TOLERATED_DROP:
                break
            if possible_drop(model, self._scores(other)) < drop - TOLERATED_DROP / 3:
                winner = other
        return winner

    def _scores(self, trial: Trial) -> Floats:
        return self._training.fitter.fit(trial.estimand, trial.guard).scores(self._sample)

    def _describe_protection(self, model: HabitModel, shares: tuple[float, ...], checked: Check) -> Protection:
        by_habit = {name: share for habit, share in zip(model.habits, shares, strict=True) for name in habit.names}
        causes = tuple(name for habit in model.habits if habit.bias < 1 for name in habit.names)
        if min(shares, default=1) == 1:
            return Protection(1.0, by_habit, causes=causes)
        stakes = model.sizes * [np.linalg.norm(own) for own in model.pushes(model.moments.ordinary.slopes)[0]]
        level = round(float(np.average(shares, weights=stakes + 1e-12)), 6)
        return Protection(level, by_habit, checked.withstands, causes)

    def _audited(self, selection: Selection, estimand: Estimand) -> Selection:
        if not selection.spec.mutable:
            return selection
        contest = self.contest(selection.spec.mutable)
        checked = check(contest, estimand, self._training.fitter.fit(estimand).scores(self._sample))
        assurance = assure(contest, estimand, checked, None)
        return replace(
            selection,
            overrules_contrasts=contest.overrules_contrasts and checked.passes,
            assurance=assurance,
            chances=contest.winner.account.chances,
            notes=self._notes,
        )

    def _with_nothing_useful(
        self, spec: Spec, result: SearchResult, *, advised: bool
    ) -> tuple[SearchResult, Advice | None]:
        """A constant is offered if the graph calls anything stable. Otherwise it is a refusal."""
        trusted = self.trust_graph(spec.mutable, advised=advised)
        if trusted.result.best is None:
            return trusted.result, trusted.advice
        headline = (
            f"Only a constant prediction of '{spec.target}' survives shifts in {', '.join(sorted(spec.mutable))}. "
            "Add features that the habits do not reach, or name fewer mutable variables."
        )
        return result, trusted.advice or Advice(headline, (), ())

    def _explain_left_out(self, model: HabitModel, estimand: Estimand) -> dict[str, str]:
        reasons = dict.fromkeys(self._cohort.nodes, "It has too few values to be used.")
        for name in model.features:
            habits = listed(own for habit in model.habits if name in model.reached_by([habit]) for own in habit.names)
            reasons[name] = (
                f"A change in {habits or 'a habit'} reaches it, and adjusting did no better than dropping it."
            )
        reasons |= dict.fromkeys(model.mutable, "It is mutable, and the estimand does not need it.")
        reasons |= self._graph.findings.screening.unusable(self._cohort.target, model.mutable)
        return {name: reasons[name] for name in sorted(reasons) if name not in estimand.inputs}

    def _spec(self, mutable: Iterable[str] | None) -> Spec:
        return declare_spec(self._graph.pag, self._cohort.target, mutable)

    @cached_property
    def _sample(self) -> EncodedCohort:
        return one_row_each(self._training.data)

    @property
    def _notes(self) -> tuple[str, ...]:
        n_checked, n_patients = self._sample.n_rows, self._cohort.people.n_patients
        return (f"Stability was checked on {n_checked:,} of the {n_patients:,} patients.",) * (n_checked < n_patients)

    @cached_property
    def _validation(self) -> Validation:
        return Validation(self._cohort, self._recipe, self._parallel)

    @cached_property
    def _plain_validation(self) -> Validation:
        if self._recipe.learner.estimator is None:
            return self._validation
        return Validation(self._cohort, replace(self._recipe, learner=Learner()), self._parallel)
