"""The stability stage. The graphs, the user and the habits' reach propose; the sites and a reversal test."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.common.errors import listed
from ispec_tasks.common.parallel import ParallelMap, in_sequence
from ispec_tasks.estimation.assurance import Assurance
from ispec_tasks.estimation.learner import Learner
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.training import Choice, Graph, Validation, choose, learn_graph
from ispec_tasks.graph.admg import Nodes
from ispec_tasks.identification.adjustment import adjust_for
from ispec_tasks.identification.advice import Advice
from ispec_tasks.identification.estimand import Estimand
from ispec_tasks.identification.search import Candidate, SearchResult
from ispec_tasks.identification.spec import Spec, declare_spec
from ispec_tasks.stability.assuring import NOTHING_MUTABLE, assure
from ispec_tasks.stability.candidates import Proposal, Source
from ispec_tasks.stability.contest import Contest, Trial
from ispec_tasks.stability.sample import Sample, take_sample
from ispec_tasks.study.schema import DiscoverySettings

__all__ = ["Selection", "StabilityStage"]

_SOURCES = {"fci": Source.FCI, "score": Source.SCORE}
_MOST_FOR_TWO_GRAPHS = 40  # features; past this a second search costs more than all the rest of the stage
# The second graph only proposes, so its search is cut short. A dozen columns seldom reach these bounds.
_SECOND_EFFORT, _SECOND_DEPTH = 0.1, 3


@dataclass(frozen=True)
class Selection(Choice):
    """A choice, with what the checks made of it. The candidates are those that survived."""

    assurance: Assurance = NOTHING_MUTABLE
    trials: Sequence[Trial] = ()
    chances: Mapping[str, float] = field(default_factory=dict)  # that the habits reach each column
    unmoved: Nodes | None = None  # what a change in the habits leaves alone besides the outcome, if it leaves that
    notes: tuple[str, ...] = ()


class StabilityStage:
    """Chooses estimands for one cohort. What several specs share is computed once."""

    def __init__(self, cohort: Cohort, graph: Graph, recipe: Recipe, parallel: ParallelMap = in_sequence) -> None:
        self._cohort, self._graph, self._recipe, self._parallel = cohort, graph, recipe, parallel
        self._trusted: dict[Nodes, Choice] = {}

    def select(self, mutable: Iterable[str] | None, *, advised: bool = False) -> Selection:
        """With `advised`, a result that is nothing or only a constant comes with advice."""
        spec, recipe = self._spec(mutable), self._recipe
        if spec.mutable and recipe.search.procedure == "tested" and recipe.graph is None:
            return self._hold_contest(spec, advised=advised)
        choice = self.trust_graph(spec.mutable, advised=advised)
        selection = Selection(choice.spec, choice.result, choice.advice)
        if choice.result.best is None:
            return selection
        source = _SOURCES[recipe.discovery.method] if recipe.graph is None else Source.SUPPLIED
        return self._audited(selection, Proposal(choice.result.best, source))

    def audit(self, estimand: Estimand) -> Selection:
        """For an estimand that the user forced."""
        selection = Selection(self._spec(estimand.mutable), SearchResult((), {}))
        return self._audited(selection, Proposal(estimand, Source.GIVEN))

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

    def _audited(self, selection: Selection, proposal: Proposal) -> Selection:
        if not selection.spec.mutable:
            return selection
        contest = self._contest(selection.spec, ())
        learner = self._recipe.learner
        trials = contest.run([proposal]) if learner.estimator is None else [contest.retry(proposal, learner)]
        chances = contest.examiner(proposal.kept).reach.chances
        assurance = assure(contest, trials[0])
        return replace(selection, assurance=assurance, trials=trials, chances=chances, notes=self._sample.notes)

    def _hold_contest(self, spec: Spec, *, advised: bool) -> Selection:
        contest = self._contest(spec, ())
        notes, from_graphs = self._sample.notes, []
        source = Source.KNOWLEDGE if contest.is_settled_by_knowledge else Source.REACH
        if source is Source.REACH:
            contest = self._contest(spec, self._graphs.values())
            from_graphs = list(self._from_graphs(spec))
            if len(self._graphs) == 1:
                notes += (f"With over {_MOST_FOR_TWO_GRAPHS} features, only one graph proposed candidates.",)
        trials = self._confirmed(contest, contest.run([*from_graphs, *contest.own_proposals(source)]))
        winner = trials[0]
        standing = [trial for trial in trials if trial is winner or trial.survives]
        result = SearchResult(
            tuple(Candidate(trial.proposal.estimand, trial.loss) for trial in standing),
            self._explain_left_out(contest, winner),
        )
        advice = None
        if not winner.proposal.estimand.inputs:
            result, advice = self._with_nothing_useful(spec, result, advised=advised)
        examiner = contest.examiner(winner.proposal.kept)
        unmoved = None if winner.proposal.kept else examiner.leaning.cleared
        return Selection(spec, result, advice, assure(contest, winner), trials, examiner.reach.chances, unmoved, notes)

    def _confirmed(self, contest: Contest, trials: list[Trial]) -> list[Trial]:
        """A flexible learner can leak where a regression does not, so the best of each form is tried with it."""
        learner = self._recipe.learner
        is_safe = contest.is_settled_by_knowledge or not contest.followers(contest.kept)
        if learner.estimator is None or (trials[0].proposal.estimand.is_conditional and is_safe):
            return trials
        leaders: dict[tuple[bool, bool], Trial] = {}
        for trial in trials:
            is_plain = trial.proposal.estimand.is_conditional
            if trial is trials[0] or (trial.survives and (is_plain or not trials[0].proposal.estimand.is_conditional)):
                leaders.setdefault((is_plain, trial.proposal.is_ratio), trial)
        again = contest.rerun([trial.proposal for trial in leaders.values()], learner)
        return [*again, *(trial for trial in trials if not trial.survives and trial is not trials[0])]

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

    def _from_graphs(self, spec: Spec) -> Iterator[Proposal]:
        for source, graph in self._graphs.items():
            validation = self._plain_validation
            found = choose(
                graph, spec.target, spec.mutable, validation, self._recipe, advised=False, thrifty=True
            ).result
            yield from (Proposal(estimand, source) for estimand in (found.best, found.best_conditional) if estimand)
        yield Proposal(adjust_for(spec.target, spec.mutable, ()), Source.REACH)

    def _explain_left_out(self, contest: Contest, winner: Trial) -> dict[str, str]:
        inputs, examiner = winner.proposal.estimand.inputs, contest.examiner(winner.proposal.kept)
        reasons = dict.fromkeys(contest.habits, "It is mutable, and the estimand does not need it.")
        reasons |= self._unusable(frozenset(contest.habits))
        habits = listed(habit.name for habit in examiner.habits)
        for name in contest.features:
            if name in examiner.reach.cleared:
                reasons[name] = "It is stable, but did not lower the loss."
            else:
                verb = "reaches" if name in examiner.reach.seen else "may reach"
                reasons[name] = (
                    f"A change in {habits} {verb} it, and adjusting for that did no better than dropping it."
                )
        return {name: reasons[name] for name in sorted(reasons) if name not in inputs}

    def _spec(self, mutable: Iterable[str] | None) -> Spec:
        return declare_spec(self._graph.pag, self._cohort.target, mutable)

    def _unusable(self, mutable: Nodes) -> dict[str, str]:
        return self._graph.findings.screening.unusable(self._cohort.target, mutable)

    def _contest(self, spec: Spec, graphs: Iterable[Graph]) -> Contest:
        features = set(self._cohort.nodes) - spec.mutable - self._unusable(spec.mutable).keys()
        return Contest(self._sample, spec.mutable, features, self._recipe.knowledge, [graph.pag for graph in graphs])

    @cached_property
    def _sample(self) -> Sample:
        return take_sample(self._cohort, by_worst_site=self._recipe.search.loss == "worst_site")

    @cached_property
    def _graphs(self) -> dict[Source, Graph]:
        """The two searches fail on different data."""
        settings = self._recipe.discovery
        graphs = {_SOURCES[settings.method]: self._graph}
        if len(self._cohort.nodes) <= _MOST_FOR_TWO_GRAPHS:
            (other,) = _SOURCES.keys() - {settings.method}
            quick = DiscoverySettings.model_validate({"method": other, "alpha": settings.alpha, "depth": _SECOND_DEPTH})
            recipe = replace(self._recipe, discovery=quick)
            graphs[_SOURCES[other]] = learn_graph(self._cohort, recipe, effort=_SECOND_EFFORT)
        return graphs

    @cached_property
    def _validation(self) -> Validation:
        return Validation(self._cohort, self._recipe, self._parallel)

    @cached_property
    def _plain_validation(self) -> Validation:
        if self._recipe.learner.estimator is None:
            return self._validation
        return Validation(self._cohort, replace(self._recipe, learner=Learner()), self._parallel)
