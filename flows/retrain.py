"""The flow that a schedule runs: retrain if anything changed, and promote the model only if it passes the gate."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from filelock import Timeout
from prefect import flow
from prefect.client.schemas.objects import State
from prefect.states import Completed

from ispec_flows.operations import dvc_data
from ispec_flows.operations.health import FAULT_TAG
from ispec_flows.operations.journal import Entry, Journal, Outcome
from ispec_flows.operations.notices import conclude, failure_of
from ispec_flows.operations.timetable import now
from ispec_flows.tasks import PrefectRunner, prefect_runner, publish_summary
from ispec_tasks.common import InputError, TrackingUnavailable, layouts, log, require_folder, writing_folder
from ispec_tasks.data.loading import input_files
from ispec_tasks.decisions.gate import Decision, Rival
from ispec_tasks.execution.provenance import take_provenance
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.outputs import fill_run_folder, place_of_run, write_run
from ispec_tasks.report.results import Results
from ispec_tasks.study import Study, load_study
from ispec_tasks.tracking.locking import changing
from ispec_tasks.tracking.mirror import mark_folder
from ispec_tasks.tracking.recording import Finished, Tracking, tracking
from ispec_tasks.tracking.registry import (
    champion_number,
    confirm_version,
    enter_version,
    find_champion,
    is_unchanged,
    recover,
)
from ispec_tasks.tracking.runs import log_results, start_run
from ispec_tasks.tracking.versions import registered_name

_LONGEST_TAG = 4_000  # MLflow's limit is 5,000
_STATE_NAMES = {Outcome.PROMOTED: "Promoted", Outcome.HELD_BACK: "HeldBack", Outcome.SKIPPED: "Skipped"}


@dataclass(frozen=True)
class _Ending:
    outcome: Outcome
    message: str
    finished: Finished | None = None

    def as_entry(self, entry: Entry) -> Entry:
        decision = self.finished and self.finished.results.decision
        objections = [str(check) for check in decision.objections] if decision else []
        version = self.finished.version if self.finished else None
        reason = " ".join([self.message, *objections])
        return entry.model_copy(update={"outcome": self.outcome, "reason": reason, "version": version})

    def as_state(self) -> State[Finished | None]:
        return Completed(name=_STATE_NAMES[self.outcome], message=self.message, data=self.finished)


@flow(name="ispec-retrain", persist_result=False, retries=0)
def retrain(study: str, out: str, overrides: list[str] | None = None, force: bool = False) -> State[Finished | None]:
    """Ends in the state Promoted, HeldBack or Skipped. `force` retrains even if nothing has changed."""
    settings = load_study(Path(study), overrides or ())
    journal = Journal(settings)
    try:
        journal.run_lock.acquire(timeout=1)  # `ispec status` may hold it for a moment
    except Timeout:
        return _skipped(f"An earlier retraining of '{journal.key}' is still running.").as_state()
    try:
        for earlier in journal.cut_off():
            conclude(settings, earlier)
        journal.write(entry := journal.new_entry())
        try:
            ending = _retrain(settings, Path(out), force=force)
        except BaseException as error:
            conclude(settings, failure_of(entry, error))
            raise
        conclude(settings, ending.as_entry(entry))
    finally:
        journal.run_lock.release()
    if ending.finished is not None:
        publish_summary(ending.finished.results, ending.finished.run.link)
    return ending.as_state()


def _skipped(reason: str) -> _Ending:
    log.info("Skipped. %s", reason)
    return _Ending(Outcome.SKIPPED, reason)


def _retrain(study: Study, out: Path, *, force: bool) -> _Ending:
    require_folder(out, layouts.RUN, input_files(study))
    name = registered_name(study)
    recovery = recover(name, out, None if study.retraining.model else study.name)
    causes = {
        recovery.promoted: "its retraining was cut off just after that",
        recovery.restored: "the last was deleted",
    }
    for version, cause in causes.items():
        if version is not None:
            reason = f"Version {version} of '{name}' is the champion; {cause}."
            conclude(
                study, Entry(started=now(), outcome=Outcome.PROMOTED, reason=reason, version=version, is_note=True)
            )
    if study.retraining.dvc_pull:
        dvc_data.pull(Path(study.data.folder), study.retraining.dvc_pull_minutes)
    provenance = take_provenance(study)
    if not force and is_unchanged(name, provenance.fingerprint):
        return _skipped("The data, the study and the code are unchanged since the last retraining.")

    rival = _find_rival(name)
    with tracking(study, provenance, PrefectRunner()) as tracker:
        with prefect_runner(study.compute) as runner:
            results, rule = Pipeline(study, runner, provenance).challenge(name, rival)
        if results.model is None:
            tracker.finish(results, out)  # it writes the advice, and raises
        finished = _register(tracker, results, name, rival, rule, out)

    decision = _decision_of(finished.results)
    for reason in decision.reasons:
        log.info("  %s", reason)
    message = f"Version {finished.version} of '{name}' {'is the champion' if decision.promote else 'was held back'}."
    log.info(message)
    return _Ending(Outcome.PROMOTED if decision.promote else Outcome.HELD_BACK, message, finished)


def _find_rival(name: str) -> Rival:
    try:
        champion = find_champion(name)
    except InputError as error:
        log.warning("Warning: the champion cannot be opened, so no model can pass the gate. %s", error)
        return Rival(champion_number(name), fault=str(error))
    return Rival(champion.version if champion else None, champion)


def _decision_of(results: Results) -> Decision:
    assert results.decision is not None
    return results.decision


def _register(tracker: Tracking, results: Results, name: str, rival: Rival, rule: str, out: Path) -> Finished:
    """The folder is filled first and put in place last, so that it never holds a model that the registry lacks."""
    provenance, step = tracker.provenance, tracker.runner.step
    tags = {**provenance.tags(), "holdout_rule": rule, "assurance": results.fitted(results.saved_name).assurance.level}
    if faults := _decision_of(results).faults:
        tags[FAULT_TAG] = " ".join(faults)[:_LONGEST_TAG]
    try:
        with changing(name):
            if (reigning := champion_number(name)) == rival.number:
                tags["fingerprint"] = provenance.fingerprint  # without it, the next run judges these data again
            else:
                why = f"the champion changed from version {rival.number} to {reigning} while this model was trained."
                results = results.with_decision(_decision_of(results).held_back(why))
            tags["judged_against"] = reigning or ""
            run = tracker.run = tracker.run or start_run(tracker.study, provenance.tags())
            folder = place_of_run(results, out)
            with writing_folder(folder, layouts.RUN) as fresh:
                log.info("Writing the report")
                step("write the outputs", partial(fill_run_folder, results, fresh))
                log.info("Logging to MLflow")
                model_uri = step("log to MLflow", partial(log_results, run, results, fresh))
                assert model_uri is not None
                log.info("Registering the model")
                enter = partial(enter_version, name, model_uri, run.run_id, _decision_of(results), tags)
                version = step("register the model", enter)
                mark_folder(fresh, name, version)
            confirm_version(name, version)
    except TrackingUnavailable as error:
        unregistered = _decision_of(results).held_back("MLflow was lost before the model was known to be registered.")
        kept = write_run(results.with_decision(unregistered), out)
        raise TrackingUnavailable(f"{error} The results are complete, and were kept in {kept}.") from None
    return Finished(results, folder, run, model_uri, version)
