"""The centre's side: from the sites' files so far to the next request, or to a run's results.

It keeps nothing between exchanges. The same files and study always give the same models.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ispec_tasks.common import Finding, Harm, InputError, NoStableDistribution, listed, log, remedy_for
from ispec_tasks.data.loading import Prepared, unused_at
from ispec_tasks.evaluation import ISPEC, UNSTABLE, default_threshold, too_few_outcomes
from ispec_tasks.execution.provenance import digest, take_provenance
from ispec_tasks.execution.runner import Runner
from ispec_tasks.fitting import ADDITIVE, AUTO
from ispec_tasks.model import Model, TrainingSummary
from ispec_tasks.pipeline import OF_THE_GRAPH, Pipeline
from ispec_tasks.report.results import Results
from ispec_tasks.sharing.cohort import prepare, synthetic_table
from ispec_tasks.sharing.limits import what_rows_would_allow
from ispec_tasks.sharing.messages import MOMENTS, VALIDATION, Definition, Request, checksum_of
from ispec_tasks.sharing.packing import pack
from ispec_tasks.sharing.roster import Roster
from ispec_tasks.sharing.training import Fold, fit_to_score, start_folds
from ispec_tasks.sharing.validation import Validated
from ispec_tasks.stability import Trainer, for_training
from ispec_tasks.study import IN_MEMORY, DailyAlerts, Data, Site, Study

_OF_THE_MODELS = (*OF_THE_GRAPH, "features", "search", "learner", "protection", "alerts", "evaluation", "seed")
_LEARNERS = {None: ADDITIVE, AUTO: ADDITIVE, ADDITIVE: ADDITIVE, "logistic": "logistic", "linear": "linear"}


@dataclass(frozen=True, repr=False)
class _Trained:
    pipeline: Pipeline  # with the habits
    prepared: Prepared
    trainer: Trainer
    results: Results
    final: dict[str, Model]
    folds: list[Fold]

    @property
    def threshold(self) -> float:
        return self.trainer.study.evaluation.threshold or default_threshold(self.prepared.cohort.mean_outcome)


class Centre(Pipeline):
    """A pipeline whose cohort is synthetic, and whose evaluation the sites have done."""

    def __init__(self, study: Study, files: Sequence[Path], without: Collection[str], runner: Runner) -> None:
        self._definition = Definition.of(study)
        self.roster = Roster.of(files, self._definition, without)
        self._sites = self.roster.described
        self._require_sites()
        study = _for_the_centre(study)
        sent = [
            (site, entry.figures.model_dump_json(), entry.answer.inputs.model_dump_json())
            for site, entry in self._sites.items()
        ]
        provenance = replace(
            take_provenance(study.changed(data=Data(table=(IN_MEMORY,))), pa.table({})), data=digest(sent)
        )
        super().__init__(study, runner, provenance, cohort_for=self._prepare)
        self._basis = digest(provenance.data, provenance.code, [provenance.sections[name] for name in _OF_THE_MODELS])
        self.exchange = MOMENTS if self.roster.waiting_for(MOMENTS) else VALIDATION
        self.waiting_for = self.roster.waiting_for(self.exchange)
        if self.exchange == VALIDATION:
            self.roster.require_validations_of(self._basis)
        if not self.waiting_for and not self.roster.sent(VALIDATION):
            raise InputError("No site has validated the models, and --without names them all. Wait for at least one.")

    def _require_sites(self) -> None:
        is_early = bool(self.roster.waiting_for(MOMENTS))
        if len(self._sites) >= (1 if is_early else 2):
            return
        declined = "".join(f" '{site}' declined, since {why}." for site, why in self.roster.declined.items())
        raise InputError(
            f"It takes the figures of two sites or more, and there are those of {listed(self._sites) or 'none'}."
            f"{declined} Give all files so far, those of the earlier exchanges too."
        )

    def _require_one_outcome(self) -> None:
        """Its model would be withheld, after every site had approved another file."""
        target = self.as_read.cohort.target
        for finding in self.as_read.audit.findings:
            if finding.harm is Harm.HIGH and finding.column == target and finding.sites:
                raise InputError(
                    f"{finding}\nNo model can be trained on that. Have {listed(finding.sites)} mend it and answer the "
                    "request of exchange 2 again, or leave out those files. If the values are right, paste into the "
                    f"study: {remedy_for(target, 'times', 1)}"
                )

    def request(self) -> tuple[Request, list[Finding]]:
        """For the exchange that is awaited, with what has been found about the data."""
        data = {site: entry.figures.data for site, entry in self._sites.items()}
        if self.exchange == MOMENTS:
            findings = self.as_read.audit.findings
            for_training(self.study, self.as_read.cohort)  # a mistake in the study should not cost an exchange
            harmful = [finding for finding in findings if finding.harm is Harm.HIGH]
            faults = {site: [str(fault) for fault in harmful if site in (fault.sites or data)] for site in data}
            return Request(
                study=self._definition, exchange=2, data=data, faults={k: v for k, v in faults.items() if v}
            ), findings

        self._require_one_outcome()
        trained = self._trained
        if trained.results.lineup is None or trained.results.lineup[ISPEC].estimand is None:
            raise NoStableDistribution(trained.results.why_nothing_is_stable)
        keys, models = dict[Model, str](), {}
        for model in (
            model for lineup in (trained.final, *(fold.models for fold in trained.folds)) for model in lineup.values()
        ):
            if model not in keys:
                keys[model] = checksum_of(files := pack(model))[:12]
                models[keys[model]] = files
        request = Request(
            study=self._definition,
            exchange=3,
            data=data,
            basis=self._basis,
            threshold=trained.threshold,
            final={name: keys[model] for name, model in trained.final.items()},
            left_out={
                site: {name: keys[model] for name, model in fold.models.items()}
                for fold in trained.folds
                for site in fold.sites
            },
            models=models,
        )
        return request, trained.prepared.audit.findings

    @property
    def habits(self) -> list[str]:
        return self._trained.results.mutable

    def run(self, champion: Callable[[], Model | None] = lambda: None) -> Results:
        """Once nothing is awaited."""
        trained, sites = self._trained, {site: entry.figures for site, entry in self.roster.sent(VALIDATION).items()}
        results, cohort = trained.results, trained.prepared.cohort
        assert results.lineup is not None
        log.info("Putting the sites' validations together")
        validated = Validated(sites, trained.trainer, results.lineup, trained.final, trained.folds, trained.threshold)

        def fit(name: str) -> Model:
            model = trained.pipeline.fit(trained.prepared, trained.trainer, results, name)
            # Synthetic patients would pass neither for the real ones' errors, nor for their rows.
            model = model.with_record(training=self._training, standard_errors={})
            return validated.calibrated(name, model)

        n_rows = {site: entry.figures.n_rows for site, entry in self._sites.items()}
        summaries = sorted(
            (replace(site, n_rows=n_rows[site.name]) for site in results.cohort.sites), key=lambda site: -site.n_rows
        )
        model = fit(ISPEC)
        finished = replace(
            results,
            cohort=replace(results.cohort, n_rows=sum(n_rows.values()), sites=summaries),
            model=model,
            evaluation=validated.evaluation(),
            cautions=tuple(too_few_outcomes(model, validated.made_up(UNSTABLE)[0])),
            without_rows=tuple(what_rows_would_allow(self.study, self.roster, cohort.n_rows)),
        )
        return trained.pipeline.conclude(finished, fit, cohort)

    @cached_property
    def _synthetic(self) -> pd.DataFrame:
        log.info("Making synthetic patients from the sites' figures")
        make = partial(
            synthetic_table, self._sites, self.study, self.runner.workers, with_moments=self.exchange != MOMENTS
        )
        return self.runner.step("make synthetic patients", make, digest(self.provenance.cohort_key, self.exchange))

    def _prepare(self, study: Study) -> Prepared:
        notes = [Finding(f"'{site}' declined, since {why}.", site=site) for site, why in self.roster.declined.items()]
        return prepare(self._synthetic, self._sites, notes, study)

    @cached_property
    def _trained(self) -> _Trained:
        pipeline, runner = self.with_habits(), self.runner
        prepared = pipeline.prepare()
        cohort, faulty = prepared.cohort, unused_at(prepared)
        study, key = for_training(pipeline.study, cohort), digest("folds", self.provenance.fingerprint)
        wait = list if key in runner.cache else start_folds(cohort, study, faulty, runner.workers)
        trainer, results = pipeline.choose(prepared, cohort, study)
        assert results.lineup is not None
        fit = partial(fit_to_score, trainer, results.lineup, faulty, has_gaps=True)
        final = runner.step("fit the models", fit, digest("final", self.provenance.fingerprint))
        log.info("Training without each site")
        return _Trained(pipeline, prepared, trainer, results, final, runner.step("leave each site out", wait, key))

    @property
    def _training(self) -> TrainingSummary:
        figures = [(entry.figures, entry.answer.inputs.target.column) for entry in self._sites.values()]
        counts = ("n_rows", "n_patients", "n_events")
        n_rows, n_patients, n_events = (sum(getattr(each, count) for each, _ in figures) for count in counts)
        summary = TrainingSummary(n_rows, n_patients, None, tuple(self._sites), (), (), 0.0)
        if not self._trained.prepared.cohort.is_binary:
            return summary
        rate = sum(each.n_rows * each.histograms[target].levels.get("1", 0) for each, target in figures) / n_rows
        is_censored = any(each.is_censored for each, _ in figures)
        return replace(summary, n_events=n_events, censored_rate=round(rate, 4) if is_censored else None)


def _for_the_centre(study: Study) -> Study:
    if study.attached.estimator is not None or study.learner.name not in _LEARNERS:
        raise InputError(
            "Without rows, the learner is the additive one or the plain regression. Set 'learner.name: additive'."
        )
    if study.time and study.time.environments in ("periods", "both"):
        raise InputError("Without rows, only sites can be compared. Set 'time.environments: sites'.")
    if isinstance(study.alerts, DailyAlerts):
        raise InputError("Alerts for each day need the rows. Give 'alerts' as a share, such as 0.1.")
    learner = study.learner.model_copy(update={"name": _LEARNERS[study.learner.name]})
    return study.changed(learner=learner, site=study.site or Site(column="site"), frame=None)
