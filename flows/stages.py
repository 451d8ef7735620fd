"""The stages that every flow shares, from the files to an evaluated model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import ParamSpec, TypeVar

from prefect.utilities.annotations import quote

from ispec_flows.cache import cached
from ispec_flows.messages import log_audit, log_graph, log_reading
from ispec_flows.parallel import TaskMap
from ispec_flows.provenance import Provenance, digest
from ispec_tasks.cohort.building import Prepared
from ispec_tasks.cohort.cohort import Cohort
from ispec_tasks.cohort.task import build_features, read_and_validate
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.progress import log
from ispec_tasks.discovery.task import rank_shifts
from ispec_tasks.estimation.assurance import FOR_COMPARISON
from ispec_tasks.estimation.model import Model
from ispec_tasks.estimation.model_folder import require_saveable
from ispec_tasks.estimation.recipe import Recipe
from ispec_tasks.estimation.rehearsal import rehearse_storing
from ispec_tasks.estimation.task import explain_model, fit_model, learn_graph
from ispec_tasks.estimation.training import Graph
from ispec_tasks.evaluation.lineup import ISPEC
from ispec_tasks.evaluation.recommendation import recommend
from ispec_tasks.evaluation.sample_size import too_few_outcomes
from ispec_tasks.evaluation.task import bootstrap, evaluate, search_specs
from ispec_tasks.report.results import Results, summarise_cohort
from ispec_tasks.stability.selection import Selection
from ispec_tasks.stability.task import rank_threats
from ispec_tasks.study.schema import Study

__all__ = ["Stages", "call"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def call(task: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """Run a task without Prefect walking through every cell of its arguments."""
    return task(*map(quote, args), **{name: quote(value) for name, value in kwargs.items()})  # type: ignore[arg-type]


class Stages:
    """Each stage's result is cached under the data, the study and the code."""

    def __init__(self, study: Study, provenance: Provenance, parallel: TaskMap) -> None:
        self._study, self._provenance, self._parallel = study, provenance, parallel

    def prepare(self) -> Prepared:
        def read_and_build() -> Prepared:
            extract = call(read_and_validate, self._study)
            self._provenance.require_unchanged_files()
            log.info("Building the features")
            return call(build_features, extract)

        log_reading(self._study)
        prepared = cached(self._provenance.cohort_key, read_and_build)
        log_audit(prepared)
        return prepared

    def discover(
        self, prepared: Prepared, cohort: Cohort, recipe: Recipe, *, with_search: bool
    ) -> tuple[Graph, Results]:
        graph = self._stage("Learning the graph", cohort, lambda: call(learn_graph, cohort, recipe))
        log_graph(graph.pag)
        shifts = call(rank_shifts, cohort, graph.pag)
        threats = call(rank_threats, cohort, prepared.counts, prepared.leaks)
        draws = None
        if recipe.discovery.bootstrap:
            label = f"Bootstrapping the graph{' and the search' if with_search else ''}"
            parallel = replace(self._parallel, name="bootstrap")
            draws = self._stage(
                label, cohort, lambda: call(bootstrap, cohort, graph, recipe, parallel, with_search=with_search)
            )
        summary, tags = summarise_cohort(cohort, prepared.columns.from_events), self._provenance.tags()
        return graph, Results(
            self._study, summary, prepared.audit, graph.pag, shifts, draws, provenance=tags, threats=threats
        )

    def train(self, prepared: Prepared, cohort: Cohort, recipe: Recipe, *, for_registry: bool = False) -> Results:
        """`cohort` is all of the prepared one, or its part outside a holdout. Stops early if nothing is stable."""
        study = self._study
        rehearse_storing(
            cohort, recipe.learner, allow_memorising=study.learner.allow_memorising, for_registry=for_registry
        )
        graph, results = self.discover(prepared, cohort, recipe, with_search=True)
        searching, evaluating = (replace(self._parallel, name=name) for name in ("search", "evaluate"))
        lineup = self._stage(
            "Searching for stable distributions", cohort, lambda: call(search_specs, cohort, graph, recipe, searching)
        )
        results = replace(results, lineup=lineup, learner=recipe.learner.name)
        if lineup.estimands[ISPEC] is None:
            return results

        def fit(name: str, label: str) -> Model:
            chosen, choice = lineup.estimands.get(name), lineup.choices.get(name)
            if chosen is None:
                reason = lineup.reasons.get(name, "this study has no such model")
                raise InputError(f"The model '{name}' cannot be saved: {reason}. Choose another 'save'.")
            model = self._stage(
                label, cohort, lambda: call(fit_model, cohort, graph.pag, chosen, recipe, lineup.guard_of(name))
            )
            require_saveable(model, allow_memorising=study.learner.allow_memorising)
            return replace(
                model,
                columns=prepared.columns,
                shifts={shift.variable: shift.effect for shift in results.shifts},
                shift_bounds={shift.variable: shift.bounds for shift in results.shifts},
                simulated=study.simulated,
                assurance=choice.assurance if isinstance(choice, Selection) else FOR_COMPARISON,
                protection=choice.protection if isinstance(choice, Selection) else None,
            )

        model = fit(ISPEC, "Fitting the model")
        label = f"Evaluating at each site (up to {study.evaluation.repeats} splits, then leaving each site out)"
        evaluation = self._stage(
            label, cohort, lambda: call(evaluate, cohort, lineup, results.shifts, recipe, study.evaluation, evaluating)
        )
        results = replace(
            results,
            model=model,
            evaluation=evaluation,
            explanation=call(explain_model, model, cohort.one_stay_each().frame, study.seed),
            recommendation=recommend(model, lineup, evaluation, study.retraining.gate, prepared.audit.findings),
            cautions=tuple(too_few_outcomes(model, cohort)),
        )
        others = {name: fit(name, f"Fitting the model '{name}'") for name in results.names_to_save if name != ISPEC}
        return replace(results, others=others)

    def _stage(self, label: str, cohort: Cohort, compute: Callable[[], Result]) -> Result:
        log.info(label)
        return cached(digest(self._provenance.fingerprint, label, cohort.n_rows), compute)
