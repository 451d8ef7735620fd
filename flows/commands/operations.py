"""retrain, schedule, unschedule, register, promote, rollback, ui and clear-cache."""

import threading
import webbrowser
from pathlib import Path
from typing import TYPE_CHECKING

from ispec_flows.commands.launching import prefect_ready
from ispec_flows.commands.studies import checked_study, default_folder, print_run, require_place
from ispec_flows.operations.journal import Journal, is_held
from ispec_flows.operations.notices import conclude, failure_of
from ispec_flows.operations.timetable import Timetable, now
from ispec_flows.servers.embedded import free_port, how_to_log_in, mlflow_server, password_file
from ispec_tasks.common import InputError, layouts, log, require_writable, shown_address
from ispec_tasks.study import anchored, is_study_file, load_study

if TYPE_CHECKING:
    from ispec_tasks.tracking.registry import Registry

_PREFECT_PORT = 4200  # its usual one


def retrain(source: Path, overrides: list[str], out: Path | None, *, force: bool) -> None:
    study, started = load_study(source, overrides), now()
    out = out or default_folder(study, "-retrained")
    try:
        require_place(out, layouts.RUN, checked_study(source, overrides))
        with prefect_ready():
            from ispec_flows import retrain as flows

            state = flows.retrain(str(source), str(out), overrides, force, return_state=True)
            if state.name != "Skipped":
                finished = state.result()  # raises whatever failed the flow
                assert isinstance(finished, flows.Finished)
                print_run(finished)
                print(state.message)
    except Exception as error:
        last = Journal(study).read().last_run
        if last is None or last.started < started:  # it never reached the flow, which reports its own failures
            conclude(study, failure_of(started, error))
            raise
        if not (isinstance(error, ConnectionError) and last.outcome.is_finished):
            raise
        log.warning("Warning: %s.", error)  # only Prefect was lost
        print(last.reason)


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
    try:
        port = port or free_port(_PREFECT_PORT)
    except InputError:
        port = free_port()
    timetable = Timetable(cron, timezone)
    with prefect_ready(port=port, first=timetable.require_sound, must_answer=False) as address:
        from ispec_flows.operations.scheduling import Scheduler

        where_shown = f"Prefect shows the runs at {shown_address(address).removesuffix('/api')}"
        if (login := password_file("prefect", port)).exists():
            where_shown += f"\n{how_to_log_in(login)}"
        parameters = {
            "study": str(source.resolve()),
            "out": str(out.resolve()),
            "overrides": anchored(overrides),
        }
        Scheduler(study, timetable, parameters).serve(where_shown)


def unschedule(source: Path, overrides: list[str]) -> None:
    journal = Journal(load_study(source, overrides))
    if is_held(journal.schedule_lock):
        raise InputError(f"The schedule of '{journal.key}' is still running. Stop it first.")
    with prefect_ready():
        from ispec_flows.operations.scheduling import remove_deployment

        remove_deployment(journal.key)
    with journal.editing() as record:
        record.schedule = None
    print(f"'{journal.key}' is no longer expected to retrain. Its models stay.")


def _registry(model: str) -> "Registry":
    from ispec_tasks.tracking.registry import open_registry

    return open_registry(load_study(Path(model)) if is_study_file(Path(model)) else model)


def register(folder: Path, model: str, *, as_champion: bool) -> None:
    registry = _registry(model)
    version = registry.register_folder(folder)
    print(f"Registered version {version} of '{registry.name}'.")
    if as_champion:
        promote(registry.name, int(version))


def promote(model: str, version: int) -> None:
    registry = _registry(model)
    registry.promote(str(version))
    print(f"Version {version} of '{registry.name}' is the champion.")


def rollback(model: str) -> None:
    registry = _registry(model)
    withdrawn, restored = registry.roll_back()
    replaced = "the one that was deleted" if withdrawn is None else f"version {withdrawn}"
    print(f"Version {restored} of '{registry.name}' is the champion again, in place of {replaced}.")


def ui(port: int, *, open_browser: bool) -> None:
    from ispec_tasks import tracking

    if tracking.store_uri().startswith("http"):
        print("MLFLOW_TRACKING_URI names a server. Open that address, or unset it to see the embedded store.")
        return
    log.info("Starting MLflow")
    with tracking.connect():  # which creates the store, or follows its move
        pass
    with mlflow_server(port) as address:
        print(f"MLflow is at {address} (Ctrl-C stops it)")
        print(f"Log in with any name. {how_to_log_in(password_file('mlflow', port))}", flush=True)
        if open_browser:
            webbrowser.open(address)
        threading.Event().wait()


def clear_cache() -> None:
    from ispec_tasks.execution import cache

    print(f"Removed {cache.clear_cache() / 2**20:,.1f} MB from {cache.cache_folder()}")
