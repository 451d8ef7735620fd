"""The flow that a schedule runs: retrain if anything changed, and promote a model that passes the gate."""

import contextlib
from dataclasses import replace
from functools import partial
from pathlib import Path

from filelock import Timeout
from prefect import flow
from prefect.client.schemas.objects import State
from prefect.states import Completed

from ispec_flows.operations import dvc_data
from ispec_flows.operations.journal import Entry, Journal, Outcome
from ispec_flows.operations.notices import conclude, conclude_cut_off, failure_of
from ispec_flows.operations.timetable import now
from ispec_flows.servers.embedded import guard_temporary_server
from ispec_flows.tasks import PrefectRunner, prefect_runner, publish_summary
from ispec_tasks.common import InputError, TrackingUnavailable, layouts, log, require_folder, writing_folder
from ispec_tasks.data.loading import input_files
from ispec_tasks.evaluation import Champion, Decision, Rival
from ispec_tasks.execution.provenance import take_provenance
from ispec_tasks.pipeline import Pipeline
from ispec_tasks.report.outputs import fill_run_folder, place_of_run, write_run
from ispec_tasks.report.results import Results
from ispec_tasks.study import Study, load_study
from ispec_tasks.tracking.mirror import mark_folder
from ispec_tasks.tracking.recording import Finished, Recorder
from ispec_tasks.tracking.registry import Registry, Version, open_registry

guard_temporary_server()


@flow(name="ispec-retrain", persist_result=False, retries=0)
def retrain(study: str, out: str, overrides: list[str] | None = None, force: bool = False) -> State[Finished | None]:
    """Ends in the state Promoted, HeldBack or Skipped. `force` retrains even if nothing has changed."""
    settings = load_study(Path(study), overrides or ())
    journal = Journal(settings)
    try:
        lock = journal.run_lock.acquire(timeout=1)  # `ispec status` may hold it for a moment
    except Timeout:
        return _skipped(f"An earlier retraining of '{journal.key}' is still running.")
    with lock:
        conclude_cut_off(settings)
        started = now()
        journal.write(Entry(started=started))
        try:
            registry = open_registry(settings)
            finished = _retrain(settings, registry, Path(out), force=force)
        except BaseException as error:
            conclude(settings, failure_of(started, error))
            raise
        if finished is None:
            reason = "The data, the study and the code are unchanged since the last retraining."
            conclude(settings, Entry(started=started, outcome=Outcome.SKIPPED, reason=reason))
            return _skipped(reason)
        decision = _decision_of(finished.results)
        for reason in decision.reasons:
            log.info("  %s", reason)
        fate = "is the champion" if decision.promote else "was held back"
        message = f"Version {finished.version} of '{registry.name}' {fate}."
        log.info(message)
        outcome = Outcome.PROMOTED if decision.promote else Outcome.HELD_BACK
        reason = " ".join([message, *map(str, decision.objections)])
        conclude(settings, Entry(started=started, outcome=outcome, reason=reason, version=finished.version))
    publish_summary(finished.results, finished.run.link)
    return Completed(name="Promoted" if decision.promote else "HeldBack", message=message, data=finished)


def _skipped(reason: str) -> State[Finished | None]:
    log.info("Skipped. %s", reason)
    return Completed(name="Skipped", message=reason)


def _retrain(study: Study, registry: Registry, out: Path, *, force: bool) -> Finished | None:
    """None if nothing has changed."""
    require_folder(out, layouts.RUN, input_files(study))
    owner = None if study.retraining.model else study.name
    for number, cause in registry.recover(out, owner).items():
        reason = f"Version {number} of '{registry.name}' is the champion; {cause}."
        note = Entry(started=now(), outcome=Outcome.PROMOTED, reason=reason, version=number, is_note=True)
        conclude(study, note)
    if study.retraining.dvc_pull:
        dvc_data.pull(Path(study.data.folder), study.retraining.dvc_pull_minutes)
    provenance = take_provenance(study)
    if not force and registry.is_unchanged(provenance.fingerprint):
        return None
    rival = _find_rival(registry)
    with Recorder(study, provenance, PrefectRunner()) as recorder:
        with prefect_runner(study.compute) as runner:
            results, rule = Pipeline(study, runner, provenance).challenge(registry.name, rival)
        if results.model is None:
            recorder.finish(results, out)  # it writes the advice, and raises
        try:
            with registry.locked():
                return _register(recorder, registry, results, rival.number, rule, out)
        except TrackingUnavailable as error:
            why = "MLflow was lost before the model was known to be registered."
            decision = _decision_of(results).held_back(why)
            kept = write_run(results.with_decision(decision), out)
            raise TrackingUnavailable(f"{error} The results are complete, and were kept in {kept}.") from None


def _find_rival(registry: Registry) -> Rival:
    version = registry.standing_champion()
    if version is None:
        return Rival(None)
    try:
        champion = _as_champion(version)
    except InputError as error:
        log.warning("Warning: the champion cannot be opened, so no model can pass the gate. %s", error)
        return Rival(version.number, fault=str(error))
    milestones = []
    for milestone in filter(None, map(registry.version, version.milestones)):
        with contextlib.suppress(InputError):  # the champion itself still sets a bar
            milestones.append(_as_champion(milestone))
    return Rival(version.number, replace(champion, milestones=tuple(milestones)))


def _as_champion(version: Version) -> Champion:
    tags = version.tags
    return Champion(
        version.fetch(),
        version.number,
        tags.get("holdout_rule"),
        float(tags["performance"]) if "performance" in tags else None,
        is_milestone=tags.get("is_milestone") != "false",
    )


def _decision_of(results: Results) -> Decision:
    assert results.decision is not None
    return results.decision


def _register(
    recorder: Recorder,
    registry: Registry,
    results: Results,
    rival: str | None,
    holdout_rule: str,
    out: Path,
) -> Finished:
    """The folder is filled first and put in place last, so it never holds a model that the registry lacks."""
    decision = _decision_of(results)
    champion = registry.standing_champion()
    current = champion.number if champion else None
    tags = {
        **recorder.provenance.tags(),
        "holdout_rule": holdout_rule,
        "assurance": results.fitted(results.saved_name).record.assurance.level,
        "performance": repr(decision.performance),
        "judged_against": current or "",
    }
    if current == rival:
        tags["fingerprint"] = recorder.provenance.fingerprint  # without it, the next run judges these data again
    else:
        why = f"the champion changed from version {rival} to {current} while this model was trained."
        decision = decision.held_back(why)
        results = results.with_decision(decision)
    if decision.faults:
        tags["fault"] = " ".join(decision.faults)[:4000]
    if decision.promote:  # whoever promotes a model by hand starts these afresh
        tags["milestones"] = " ".join(decision.milestones)
        tags["is_milestone"] = str(decision.is_milestone).lower()

    folder = place_of_run(results, out)
    with writing_folder(folder, layouts.RUN) as fresh:
        log.info("Writing the report")
        recorder.runner.step("write the outputs", partial(fill_run_folder, results, fresh))
        model_uri = recorder.log(results, fresh)
        assert model_uri is not None
        log.info("Registering the model")
        run, reasons = recorder.started(), "\n".join(decision.reasons)
        enter = partial(registry.enter, run, model_uri, tags, reasons, promote=decision.promote)
        number = recorder.runner.step("register the model", enter)
        mark_folder(fresh, registry.name, number)
    registry.confirm(number)
    return Finished(results, folder, run, model_uri, number)
