"""Choose and fit a study's models on one cohort. The estimators, a study's run and each of its folds all come here."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ispec_tasks.common import IN_SEQUENCE, InputError, Workers, require_known
from ispec_tasks.data.cohort import Cohort, EncodedCohort, complete
from ispec_tasks.fitting import Fitter, Learner, keeps_only_sums
from ispec_tasks.graph import Nodes
from ispec_tasks.graph.identification import (
    Advice,
    Estimand,
    Spec,
    advise,
    as_nodes,
    declare_spec,
    identify,
    keep_given_features,
)
from ispec_tasks.model import NewSite, SiteLevels, fit_levels
from ispec_tasks.stability.assuring import NOTHING_MUTABLE
from ispec_tasks.stability.choice import Choice
from ispec_tasks.stability.contest import Contest
from ispec_tasks.stability.graph_evidence import GraphEvidence, Graphs
from ispec_tasks.stability.graph_search import Graph, GraphSearch, learn_graph
from ispec_tasks.stability.habit_model import HabitModel
from ispec_tasks.stability.proposals import Proposals
from ispec_tasks.stability.protection import audit, protect, shares_to_remove
from ispec_tasks.stability.sample import Sample, one_row_each
from ispec_tasks.stability.settings import habits_of, learner_of, trusts_graph
from ispec_tasks.stats import Floats, Mask
from ispec_tasks.study import Knowledge, ProtectionSetting, Study


class Trainer:
    """Whatever several models share is computed once, when the first of them needs it.

    Where a method takes `habits`, None stands for every variable that the graph joins to the site.
    """

    def __init__(
        self, cohort: Cohort, study: Study, graph: Graph | None = None, workers: Workers = IN_SEQUENCE
    ) -> None:
        self.cohort, self.study, self._graph = cohort, study, graph
        self.learner = learner_of(study, cohort)
        self.preprocessor, data = cohort.preprocess()
        self.data = complete(data, study.seed)
        if cohort.weights is not None:
            self.data = replace(self.data, weights=cohort.weights / cohort.weights.mean())
        self.fitter = Fitter(self.data, self.learner)

        # A search that is only for comparison is over before workers would repay their cost.
        self._workers = workers if trusts_graph(study) else IN_SEQUENCE
        self._searches: dict[bool, GraphSearch] = {}
        self._by_graph: dict[tuple[Nodes, bool], Choice] = {}
        self._contests: dict[Nodes, Contest] = {}
        self._protected: dict[tuple[Nodes, tuple[float, ...]], Choice] = {}
        self._levels: dict[object, tuple[SiteLevels, NewSite | None]] = {}

    @property
    def graph(self) -> Graph:
        self._graph = self._graph or learn_graph(self.cohort, self.study)
        return self._graph

    def choose(self) -> Choice:
        """The model that the study asks for."""
        return self.choose_for(habits_of(self.study), self.study.protection)

    def choose_for(self, habits: Iterable[str] | None, protection: ProtectionSetting) -> Choice:
        mutable = self._spec(habits).mutable
        if not mutable or trusts_graph(self.study):
            return self._audited(self.choose_by_graph(mutable))
        contest = self.contest(mutable)
        shares = shares_to_remove(contest.winner.account, protection)
        if (mutable, shares) not in self._protected:
            self._protected[mutable, shares] = self._completed(protect(contest, shares))
        return self._protected[mutable, shares]

    def choose_by_graph(self, habits: Iterable[str] | None, *, quick: bool = False) -> Choice:
        """The paper's procedure: the best estimand that the one learned graph calls stable."""
        spec = self._spec(habits)
        quick = quick and (spec.mutable, False) not in self._by_graph
        if (spec.mutable, quick) not in self._by_graph:
            # A search fits dozens of estimands, which only the model that is being chosen can afford to do with trees.
            is_plain = quick or self.learner.is_auto or self.learner.estimator is None
            if is_plain not in self._searches:
                learner = Learner() if is_plain and self.learner.estimator is not None else self.learner
                self._searches[is_plain] = GraphSearch(self.cohort, self.study, learner, self._workers)
            choice = self._searches[is_plain].choose(spec, self.graph.findings, quick=quick)
            self._by_graph[spec.mutable, quick] = choice
        return self._by_graph[spec.mutable, quick]

    def choose_given(self, given: Iterable[str]) -> Choice:
        """The graph's formula in these features, in place of a search."""
        if self.study.protection != "full":
            raise InputError("'given' asks for an exact formula, which is fully protected. Leave 'protection' out.")
        names, spec = as_nodes(given), self._spec(habits_of(self.study))
        require_known(sorted(names), self.cohort.features, where="given", what="feature")
        names -= self.graph.findings.screening.unusable(spec.target, spec.mutable).keys()
        estimand = keep_given_features(identify(spec.pag, spec.target, spec.mutable, names), spec.pag)
        return self._audited(Choice(estimand, estimand.mutable))

    def with_advice(self, choice: Choice) -> Choice:
        """If nothing is stable, or only a constant is, what would help."""
        is_forced = choice.estimand is not None and not choice.candidates
        is_useful = choice.estimand is not None and bool(choice.estimand.inputs)
        if is_forced or choice.is_for_comparison or (choice.tests and is_useful):
            return choice
        spec, by_graph = self._spec(choice.mutable), self.choose_by_graph(choice.mutable)
        if not any(found.estimand.simplify(spec.pag).inputs for found in by_graph.candidates):
            advice = advise(spec, self.graph.findings, self.study.knowledge, has_constant=bool(by_graph.candidates))
            return replace(choice, advice=advice)
        if not choice.tests:
            return choice
        headline = (
            f"Only a constant prediction of '{spec.target}' survives shifts in {', '.join(sorted(spec.mutable))}. "
            "Add features that the habits do not reach, or name fewer mutable variables."
        )
        return replace(choice, advice=Advice(headline, (), ()))

    def contest(self, mutable: Nodes) -> Contest:
        """Between the accounts of what these habits do."""
        if mutable not in self._contests:
            target, screening = self.cohort.target, self.graph.findings.screening
            nodes = frozenset(self.cohort.nodes) - (screening.repeats(target, mutable).keys() - mutable)
            by_worst_site = self.study.search.loss == "worst_site"
            sample = Sample(self._one_row_each, target, nodes, orders=screening.orders, by_worst_site=by_worst_site)
            model = unaided = HabitModel(sample, mutable, Knowledge())
            if self.study.knowledge:
                model = HabitModel(sample, mutable, self.study.knowledge, unaided.ordinary)
            evidence = GraphEvidence(self._graphs, target, [habit.names for habit in model.habits])
            proposals = Proposals(model, unaided, evidence, partial(self._graphs_proposal, mutable))
            # A fold of one site stands in for a model of several, which can tell a sign from a cause.
            has_lost_its_sites = len(self.cohort.site_names) > 1 and np.ptp(self.cohort.site_codes) == 0
            self._contests[mutable] = Contest(proposals, self.fitter, may_go_halfway=not has_lost_its_sites)
        return self._contests[mutable]

    def site_levels(self, choice: Choice) -> tuple[SiteLevels, NewSite | None]:
        """Of the table's own sites, even where periods stand in for them."""
        if (key := (choice.estimand, choice.guard)) not in self._levels:
            self._levels[key] = fit_levels(self.cohort.by_real_site(), partial(self._score_as_unseen, choice))
        return self._levels[key]

    def _score_as_unseen(self, choice: Choice) -> Floats:
        """Each training row's score, as a new patient like it would get it.

        A flexible learner follows its own rows' outcomes, and so seems right at every site. Each half of the patients
        is then scored by a fit to the other. A regression, and `auto`, give a row too little weight for that to matter.
        """
        rows = self.preprocessor.transform(self.cohort.frame)

        def score(fitter: Fitter, data: EncodedCohort) -> Floats:
            assert choice.estimand is not None
            fit = fitter.finish if data.gaps else fitter.fit
            return fit(choice.estimand, choice.guard).scores(data)

        if self._halves:
            with contextlib.suppress(InputError):  # half of a small table may be too few for the learner
                scores = np.empty(rows.n_rows)
                for fitter, is_unseen in self._halves:
                    scores[is_unseen] = score(fitter, rows.take(is_unseen))
                # A fit to half the rows errs more on average than the whole one, so only the sites' differences count.
                return scores + self.cohort.kind.level(self.cohort.outcomes, scores, self.cohort.weights)
        return score(self.fitter, rows)

    @cached_property
    def _halves(self) -> list[tuple[Fitter, Mask]]:
        """For a flexible learner: a fitter on each half of the patients, with the rows that it does not see."""
        learner = self.learner
        if learner.estimator is None or learner.is_auto or keeps_only_sums(learner.estimator):
            return []
        folds = self.cohort.groups.patient_folds(2, self.study.seed)
        return [(Fitter(self.data.take(fold.train), learner), fold.test) for fold in folds]

    def _graphs_proposal(self, mutable: Nodes) -> tuple[Estimand, Floats] | None:
        """Algorithm 1's estimand, unless it is only a constant, and its scores by plain regression."""
        estimand = self.choose_by_graph(mutable, quick=True).estimand
        if estimand is None or not estimand.inputs:
            return None
        return estimand, Fitter(self._one_row_each, Learner()).fit(estimand).scores(self._one_row_each)

    def _completed(self, choice: Choice) -> Choice:
        """With the features that never entered the contest. A constant is offered only if the graph allows one."""
        assert choice.estimand is not None
        inputs, unusable = choice.estimand.inputs, self.graph.findings.screening.unusable
        reasons = dict.fromkeys(self.cohort.nodes, "It has too few values to be used.")
        reasons |= {**choice.left_out, **unusable(self.cohort.target, choice.mutable)}
        left_out = {name: reasons[name] for name in sorted(reasons) if name not in inputs}
        choice = replace(choice, left_out=left_out, notes=self._notes)
        if inputs or (by_graph := self.choose_by_graph(choice.mutable)).estimand is not None:
            return choice
        return replace(choice, estimand=None, candidates=(), left_out={}, stopped_at_budget=by_graph.stopped_at_budget)

    def _audited(self, choice: Choice) -> Choice:
        if choice.estimand is None or not choice.mutable:
            return replace(choice, assurance=NOTHING_MUTABLE)
        return replace(audit(self.contest(choice.mutable), choice, choice.estimand), notes=self._notes)

    def _spec(self, habits: Iterable[str] | None) -> Spec:
        return declare_spec(self.graph.pag, self.cohort.target, habits)

    @cached_property
    def _graphs(self) -> Graphs:
        return Graphs(self.cohort, self.study, self.graph)

    @cached_property
    def _one_row_each(self) -> EncodedCohort:
        return one_row_each(self.data)

    @property
    def _notes(self) -> tuple[str, ...]:
        n_checked, n_patients = self._one_row_each.n_rows, self.cohort.people.n_patients
        if n_checked >= n_patients:
            return ()
        return (f"Stability was checked on {n_checked:,} of the {n_patients:,} patients.",)
