"""retrain, schedule, unschedule, register, promote, rollback, ui and clear-cache."""

from __future__ import annotations

import webbrowser
from pathlib import Path

from ispec_flows.commands.launching import prefect_ready
from ispec_flows.commands.studies import checked_study, default_folder, require_place
from ispec_flows.operations.journal import Entry, Journal
from ispec_flows.operations.notices import conclude, failure_of
from ispec_flows.operations.timetable import Timetable, now
from ispec_flows.servers.embedded import free_port, mlflow_server, password_file, require_posix
from ispec_flows.servers.logins import how_to_log_in
from ispec_flows.servers.prefect_address import named_server
from ispec_tasks.common import InputError, layouts, log, require_writable
from ispec_tasks.study import anchored, is_study_file, load_study

_PREFECT_PORT = 4200  # Prefect's usual one


def retrain(source: Path, overrides: list[str], out: Path | None, *, force: bool) -> None:
    study, started = load_study(source, overrides), now()
    journal = Journal(study)
    try:
        _run_retraining(source, overrides, out or default_folder(study, "-retrained"), force=force)
    except Exception as error:
        last = journal.read().last_run
        if last is None or last.started < started:  # it never reached the flow, which reports its own failures
            conclude(study, failure_of(Entry(started=started), error))
        elif isinstance(error, ConnectionError) and not last.outcome.is_failure:
            log.warning("Warning: %s.", error)
            print(last.reason)
            return
        raise


def _run_retraining(source: Path, overrides: list[str], out: Path, *, force: bool) -> None:
    require_place(out, layouts.RUN, checked_study(source, overrides))
    with prefect_ready():
        from ispec_flows import retrain as flows
        from ispec_flows.commands.terminal import print_results
        from ispec_tasks.tracking.recording import Finished

        state = flows.retrain(str(source), str(out), overrides, force, return_state=True)
        if state.name != "Skipped":
            finished = state.result()  # raises whatever failed the flow
            assert isinstance(finished, Finished)
            print_results(finished.results, finished.folder, finished.run.run_id)
            print(state.message)


def schedule(
    source: Path, overrides: list[str], out: Path | None, cron: str, timezone: str | None, port: int | None
) -> None:
    """The data need not be there yet, and Prefect need not answer yet, as after a reboot."""
    study = load_study(source, overrides)
    out = out or default_folder(study, "-retrained")
    require_writable(out, folder=True)
    try:
        require_place(out, layouts.RUN, checked_study(source, overrides))
    except InputError as error:
        if Journal(study).read().schedule is None:
            raise
        log.warning("Warning: %s", error)
    port = port or _usual_or_free_port()
    login = None if named_server() else password_file("prefect", port)
    with prefect_ready(port=port, first=Timetable(cron, timezone).require_sound, must_answer=False) as address:
        from ispec_flows.operations.scheduling import serve_schedule

        parameters = {"study": str(source.resolve()), "out": str(out.resolve()), "overrides": anchored(overrides)}
        serve_schedule(study, parameters, cron, timezone, address, login)


def _usual_or_free_port() -> int:
    try:
        return free_port(_PREFECT_PORT)
    except InputError:
        return free_port()


def unschedule(source: Path, overrides: list[str]) -> None:
    journal = Journal(load_study(source, overrides))
    if journal.is_scheduled:
        raise InputError(f"The schedule of '{journal.key}' is still running. Stop it first.")
    with prefect_ready():
        from ispec_flows.operations.deployment import remove_deployment

        remove_deployment(journal.key)
    with journal.editing() as record:
        record.schedule = None
    print(f"'{journal.key}' is no longer expected to retrain. Its models stay.")


def _registered_name(model: str) -> str:
    from ispec_tasks.tracking.versions import registered_name

    return registered_name(load_study(Path(model))) if is_study_file(Path(model)) else model


def register(folder: Path, model: str, *, as_champion: bool) -> None:
    from ispec_tasks.tracking import registry

    name = _registered_name(model)
    version = registry.register_folder(folder, name)
    print(f"Registered version {version} of '{name}'.")
    if as_champion:
        promote(name, int(version))


def promote(model: str, version: int) -> None:
    from ispec_tasks.tracking import registry

    name = _registered_name(model)
    registry.promote(name, str(version))
    print(f"Version {version} of '{name}' is the champion.")


def rollback(model: str) -> None:
    from ispec_tasks.tracking import registry

    name = _registered_name(model)
    withdrawn, restored = registry.roll_back(name)
    replaced = "the one that was deleted" if withdrawn is None else f"version {withdrawn}"
    print(f"Version {restored} of '{name}' is the champion again, in place of {replaced}.")


def ui(port: int, *, open_browser: bool) -> None:
    from ispec_tasks.tracking.addresses import store_uri
    from ispec_tasks.tracking.store import connect

    if store_uri().startswith("http"):
        print("MLFLOW_TRACKING_URI names a server. Open that address, or unset it to see the embedded store.")
        return
    require_posix()
    log.info("Starting MLflow")
    with connect():
        pass
    with mlflow_server(port) as server:
        print(f"MLflow is at {server.url} (Ctrl-C stops it)")
        print(f"Log in with any name. {how_to_log_in(password_file('mlflow', server.port))}", flush=True)
        if open_browser:
            webbrowser.open(server.url)
        server.process.wait()


def clear_cache() -> None:
    from ispec_tasks.execution import cache

    print(f"Removed {cache.clear_cache() / 2**20:,.1f} MB from {cache.cache_folder()}")
