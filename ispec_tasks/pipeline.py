"""From a study to its results: the one order of the stages, behind Python, the command line and the flows.

It is plain calls. The `Runner` that it is given decides how each step runs, and which are remembered.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from pathlib import Path
from typing import Concatenate, Literal, ParamSpec, TypeVar

import pandas as pd
import pyarrow as pa

from ispec_tasks.common import InputError, listed, log, resting_on
from ispec_tasks.data.cohort import Cohort, members_of
from ispec_tasks.data.loading import Prepared, Stays, build_cohort, read_stays, set_aside_faults
from ispec_tasks.evaluation import (
    ISPEC,
    Lineup,
    Rival,
    changes_since,
    decide,
    evaluate,
    faults_since,
    line_up,
    parameters_of,
    recommend,
    run_bootstrap,
    split_holdout,
    start_folds,
    too_few_outcomes,
    with_inputs_of,
)
from ispec_tasks.execution.messages import log_counts, log_graph, log_reading
from ispec_tasks.execution.provenance import Provenance, digest, take_provenance
from ispec_tasks.execution.runner import Runner
from ispec_tasks.graph.discovery import cohort_shifts
from ispec_tasks.model import Model, explain_model
from ispec_tasks.report.advice import verdict_on
from ispec_tasks.report.characteristics import describe_patients
from ispec_tasks.report.results import Results, summarise_cohort
from ispec_tasks.stability import (
    Choice,
    Threat,
    Trainer,
    build_model,
    for_training,
    learn_graph,
    learner_of,
    likely_habits,
    rank_threats,
    read_graph,
)
from ispec_tasks.storage.model_folder import require_saveable
from ispec_tasks.storage.rehearsal import rehearse_storing
from ispec_tasks.study import Study, is_study_file

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

# The study's sections on which a step depends, besides those that decide the cohort.
OF_THE_GRAPH = ("discovery", "knowledge", "mutable", "specs")
_OF_THE_CHOICE = (*OF_THE_GRAPH, "search", "learner", "protection")
_OF_THE_LINEUP = (*_OF_THE_CHOICE, "save", "evaluation.also")
_OF_THE_FIT = (*_OF_THE_LINEUP, "alerts", "evaluation.threshold", "simulated")
_OF_THE_EVALUATION = (*_OF_THE_LINEUP, "alerts", "evaluation")
_EVALUATE = "evaluate at each site"


def _with_min_patients(
    method: Callable[Concatenate[Pipeline, Arguments], Result],
) -> Callable[Concatenate[Pipeline, Arguments], Result]:
    """Every figure is made inside such a method. What it returns holds no rows that a report could tell more of."""

    @wraps(method)
    def obeying(pipeline: Pipeline, /, *args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with resting_on(pipeline.study.min_patients):
            return method(pipeline, *args, **keywords)

    return obeying


class Pipeline:
    """`table` stands in for the study's stays table, and `cohort_for` for all reading.

    Unless its models are `to_store`, a learner that could not be stored is no reason to stop.
    """

    def __init__(
        self,
        study: Study,
        runner: Runner | None = None,
        provenance: Provenance | None = None,
        *,
        table: pa.Table | None = None,
        cohort_for: Callable[[Study], Prepared] | None = None,
        to_store: bool = True,
    ) -> None:
        self.study, self.runner = study, runner or Runner()
        self.provenance = provenance or take_provenance(study, table)
        self._table, self._cohort_for, self._to_store = table, cohort_for, to_store

    @_with_min_patients
    def discover(self) -> Results:
        """The graph, the shifts and the likely habits."""
        prepared = set_aside_faults(self.as_read, kept=self._needed)
        self.runner.warn(prepared.audit.findings)
        results = self.explore(prepared, prepared.cohort, for_training(self.study, prepared.cohort), with_search=False)[
            1
        ]
        return replace(results, switched_off=prepared.left_out)

    @_with_min_patients
    def run(self, champion: Callable[[], Model | None] = lambda: None) -> Results:
        """All stages. The results say what has changed since the `champion`, if there is one."""
        pipeline = self.with_habits()
        prepared = pipeline.prepare()
        results = pipeline.train(prepared, prepared.cohort)
        return results if results.model is None else _with_changes(results, champion(), prepared.cohort)

    @_with_min_patients
    def challenge(self, name: str, rival: Rival) -> tuple[Results, str]:
        """Train without the gate's holdout, and judge the model on it. The rule that drew the holdout comes too."""
        if self.study.mutable is None:
            return self.with_habits().challenge(name, rival)
        prepared, gate = self.prepare(), self.study.retraining.gate
        holdout = split_holdout(prepared, gate, name)
        audit = prepared.audit.with_step("outside the gate's holdout", holdout.training.n_rows)
        prepared = replace(prepared, audit=audit, part=holdout.rule)
        results = self.train(prepared, holdout.training, for_registry=True)
        if results.model is None:
            return results, holdout.rule
        log.info("Judging the model on %s held-out %s", f"{holdout.held_out.n_rows:,}", holdout.held_out.words.rows)
        faults = []
        if champion := rival.champion:
            holdout = with_inputs_of([own.model for own in (champion, *champion.milestones)], holdout, self._on_files)
            faults = faults_since(champion.model, self.as_read, holdout.training.n_rows)
        judge = partial(decide, results.fitted(results.saved_name), champion, holdout, gate, faults)
        results = results.with_decision(rival.overrule(self.runner.step("judge against the champion", judge)))
        return _with_changes(results, champion.model if champion else None, holdout.training), holdout.rule

    def predictions_of(self, results: Results) -> pd.Series | None:
        """After `run`: each row's prediction by the saved model's fold that left its site out, if there was one."""
        assert results.evaluation is not None
        values = results.evaluation.left_out.get(results.saved_name)
        verdict = results.fitted(results.saved_name).record.verdict
        if values is None or (verdict and verdict.is_withheld):
            return None
        # A study that makes its own prediction times has other rows than its table.
        table = None if self.study.makes_times else self._table
        return self._usable.by_table_row(values, table).rename("prediction")

    def with_habits(self) -> Pipeline:
        """If the study names none, the pipeline of the one that names the likely habits, as `discover` writes it."""
        if self.study.mutable is not None:
            return self
        habits: tuple[str, ...] | Literal["shifted"] = "shifted"  # a graph that is supplied says what shifts
        if not self.study.discovery.graph:
            prepared = self._usable
            habits = likely_habits(self._threats(prepared, prepared.cohort))
            log.info("The likely habits: %s", listed(habits) or "none")
        study = self.study.changed(mutable=habits)
        # Naming a habit changes the cohort: a count leaves its family, and sites may differ in it.
        provenance = replace(self.provenance, reading=digest(self.provenance.reading, habits))
        pipeline = Pipeline(
            study, self.runner, provenance, table=self._table, cohort_for=self._cohort_for, to_store=self._to_store
        )
        if not study.named_habits:
            pipeline.as_read = self.as_read
        elif "_stays" in vars(self):  # they have been read, and the habits change nothing in that
            pipeline._stays = self._stays
        return pipeline

    @cached_property
    def _stays(self) -> Stays:
        stays = self.runner.step("read and validate", partial(read_stays, self._on_files, self._table))
        self.provenance.require_unchanged_files()
        return stays

    @cached_property
    @_with_min_patients
    def as_read(self) -> Prepared:
        """The cohort with all its features, faulty or not."""
        if self._cohort_for:
            return self._cohort_for(self.study)

        def read_and_build() -> Prepared:
            build = partial(build_cohort, self._stays, self.study.named_habits or None)
            log.info("Building the features")
            return self.runner.step("build features", build)

        log_reading(self.study)
        prepared = self.runner.step("prepare the cohort", read_and_build, self.provenance.cohort_key)
        log_counts(prepared)
        return prepared

    def prepare(self) -> Prepared:
        """The cohort to train on."""
        self.runner.warn(self._usable.audit.findings)
        return self._usable

    @cached_property
    def _usable(self) -> Prepared:
        """A faulty feature that a study file lists is for its author to remove, so that a schedule never loses one."""
        is_from_a_file = self.study.file is not None and is_study_file(Path(self.study.file))
        return set_aside_faults(self.as_read, kept=[*self._needed, *(self.study.features if is_from_a_file else ())])

    @property
    def _needed(self) -> list[str]:
        """The features without which the study's habits, knowledge or graph would make no sense."""
        study, cohort = self.study, self.as_read.cohort
        in_the_graph = read_graph(study.discovery.graph, cohort.site).nodes if study.discovery.graph else ()
        return members_of([*study.named_variables, *study.planted, *in_the_graph], cohort.families)

    def _threats(self, prepared: Prepared, cohort: Cohort) -> list[Threat]:
        return self._step(prepared, cohort, "rank the likely habits", partial(rank_threats, cohort, prepared.counts))

    def explore(
        self, prepared: Prepared, cohort: Cohort, study: Study, *, with_search: bool
    ) -> tuple[Trainer, Results]:
        """`cohort` is all of the prepared one, or its part outside a holdout."""
        step = partial(self._step, prepared, cohort)
        log.info("Learning the graph")
        graph = step("learn the graph", partial(learn_graph, cohort, study), *OF_THE_GRAPH)
        trainer = Trainer(cohort, study, graph, self.runner.workers)
        log_graph(graph.pag)
        log.info("Ranking the shifts and the likely habits")
        shifts = step("rank shifts", partial(cohort_shifts, cohort, graph.pag), *OF_THE_GRAPH)
        threats = self._threats(prepared, cohort)
        draws = None
        if study.discovery.bootstrap:
            log.info("Bootstrapping the graph%s", " and the search" if with_search else "")
            resample = partial(run_bootstrap, trainer, self.runner.workers, with_search=with_search)
            draws = step(f"bootstrap the graph{' and the search' * with_search}", resample, *_OF_THE_CHOICE)
        summary, tags = summarise_cohort(cohort, prepared.inputs.from_events), self.provenance.tags()
        return trainer, Results(
            self.study, summary, prepared.audit, graph.pag, shifts, draws, provenance=tags, threats=threats
        )

    def train(self, prepared: Prepared, cohort: Cohort, *, for_registry: bool = False) -> Results:
        """It stops early if nothing is stable."""
        study, workers = for_training(self.study, cohort), self.runner.workers
        learner = learner_of(study, cohort)
        rehearse_storing(cohort, learner, allow_memorising=self._may_memorise, for_registry=for_registry)
        is_evaluated = self._key(prepared, cohort, _EVALUATE, _OF_THE_EVALUATION) in self.runner.cache
        folds = None if is_evaluated else start_folds(cohort, study, workers)
        trainer, results = self.choose(prepared, cohort, study)
        assert results.lineup is not None
        if results.lineup[ISPEC].estimand is None:
            return results

        fit = partial(self.fit, prepared, trainer, results)
        model = fit(ISPEC)
        log.info("Evaluating at each site (leaving each site out, and random splits)")
        measure = partial(evaluate, trainer, results.lineup, workers, folds)
        results = replace(
            results,
            model=model,
            evaluation=self._step(prepared, cohort, _EVALUATE, measure, *_OF_THE_EVALUATION),
            cautions=tuple(too_few_outcomes(model, cohort)),
            characteristics=describe_patients(cohort, results.cohort),
        )
        return self.conclude(results, fit, cohort)

    def choose(self, prepared: Prepared, cohort: Cohort, study: Study) -> tuple[Trainer, Results]:
        """What `explore` finds, and the models to compare."""
        trainer, results = self.explore(prepared, cohort, study, with_search=True)
        log.info("Searching for stable distributions")
        lineup = self._step(prepared, cohort, "declare specs and search", partial(_line_up, trainer), *_OF_THE_LINEUP)
        return trainer, replace(results, lineup=lineup, learner=trainer.learner.name)

    def fit(self, prepared: Prepared, trainer: Trainer, results: Results, name: str) -> Model:
        """One of the models that `choose` lined up."""
        assert results.lineup is not None
        choice = results.lineup.get(name, Choice(None, why_none="this study has no such model"))
        if choice.estimand is None:
            raise InputError(f"The model '{name}' cannot be saved: {choice.why_none}. Choose another 'save'.")
        which = "" if name == ISPEC else f" '{name}'"
        log.info("Fitting the model%s", which)
        parameters = parameters_of(name, choice, trainer)
        build = partial(build_model, trainer, choice, prepared, parameters=parameters, shifts=results.shifts)
        model: Model = self._step(prepared, trainer.cohort, f"fit the model{which}", build, *_OF_THE_FIT)
        require_saveable(model, allow_memorising=self._may_memorise)
        return model

    def conclude(self, results: Results, fit: Callable[[str], Model], cohort: Cohort) -> Results:
        """From the study's model and the evaluation: the recommendation, and each saved model with its verdict."""
        model, lineup, evaluation = results.model, results.lineup, results.evaluation
        assert model is not None and lineup is not None and evaluation is not None
        recommendation = recommend(model, lineup, evaluation, self.study.retraining.gate, results.audit.findings)
        results = replace(results, recommendation=recommendation)
        results = replace(results, others={name: fit(name) for name in results.names_to_save if name != ISPEC})
        results = results.with_records("new_site", evaluation.new_sites)
        verdicts = {name: verdict_on(results, name) for name in (ISPEC, *results.others)}
        results = results.with_records("verdict", verdicts)
        rows = cohort.one_stay_each().frame
        explain = partial(explain_model, results.fitted(results.featured), rows, self.study.seed)
        return replace(results, explanation=self.runner.step("explain the model", explain))

    @property
    def _may_memorise(self) -> bool:
        return self.study.learner.allow_memorising or not self._to_store

    @property
    def _on_files(self) -> Study:
        """With the snapshots of its queries, which are what the provenance has hashed."""
        snapshot = self.provenance.snapshot
        return self.study if snapshot is None else self.study.model_copy(update={"data": snapshot})

    def _step(
        self, prepared: Prepared, cohort: Cohort, name: str, work: Callable[[], Result], *sections: str
    ) -> Result:
        """Its result is used again until the rows, the code or one of those sections of the study change."""
        return self.runner.step(name, work, self._key(prepared, cohort, name, sections))

    def _key(self, prepared: Prepared, cohort: Cohort, name: str, sections: tuple[str, ...]) -> str:
        return digest(name, self.provenance.key_of(sections), prepared.part, cohort.n_rows, cohort.features)


def _line_up(trainer: Trainer) -> Lineup:
    lineup = line_up(trainer)
    lineup[ISPEC] = trainer.with_advice(lineup[ISPEC])
    return lineup


def _with_changes(results: Results, champion: Model | None, cohort: Cohort) -> Results:
    if champion is None:
        return results
    return replace(results, changes=changes_since(champion, results.fitted(results.saved_name), cohort))
