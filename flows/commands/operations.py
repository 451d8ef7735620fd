"""retrain, schedule, promote, rollback, ui and clear-cache."""

from __future__ import annotations

import os
import webbrowser
from pathlib import Path

from ispec_flows.commands.launching import prefect_ready
from ispec_flows.commands.studies import checked_study, default_folder
from ispec_tasks.common.errors import InputError
from ispec_tasks.common.files import require_writable
from ispec_tasks.study.loading import anchored, is_study_file, load_study

__all__ = ["clear_cache", "promote", "register", "retrain", "rollback", "schedule", "ui"]

_PREFECT_PORT = 4200


def retrain(source: Path, overrides: list[str], out: Path | None, *, force: bool) -> None:
    out = out or default_folder(checked_study(source, overrides), "-retrained")
    require_writable(out, folder=True)
    with prefect_ready():
        from ispec_flows import retrain as flows
        from ispec_flows.commands.terminal import print_results
        from ispec_flows.run import Finished

        state = flows.retrain(str(source), str(out), overrides, force, return_state=True)
        if state.name != "Skipped":
            finished = state.result()  # raises whatever failed the flow
            assert isinstance(finished, Finished)
            print_results(finished.results, finished.folder, finished.run.run_id)
            print(state.message)


def schedule(
    source: Path, overrides: list[str], out: Path | None, cron: str, timezone: str | None, port: int | None
) -> None:
    from ispec_flows.servers import free_port

    study = checked_study(source, overrides)
    out = out or default_folder(study, "-retrained")
    require_writable(out, folder=True)
    if port is None:
        try:
            port = free_port(_PREFECT_PORT)
        except InputError:
            port = free_port()
    os.environ["ISPEC_SHOW_PROGRESS"] = "1"  # for the runs, which are processes of their own
    with prefect_ready(port=port) as address:
        from ispec_flows.scheduling import serve_schedule

        parameters = {"study": str(source.resolve()), "out": str(out.resolve()), "overrides": anchored(overrides)}
        serve_schedule(study, parameters, cron, timezone, address)


def _registered_name(model: str) -> str:
    from ispec_tasks.tracking.registry import model_name

    return model_name(load_study(Path(model))) if is_study_file(Path(model)) else model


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
    print(f"Version {restored} of '{name}' is the champion again, in place of version {withdrawn}.")


def ui(port: int, *, open_browser: bool) -> None:
    from ispec_flows.servers import mlflow_server
    from ispec_tasks.common.progress import log
    from ispec_tasks.tracking.store import connect, store_uri

    if store_uri().startswith("http"):
        print("MLFLOW_TRACKING_URI names a server. Open that address, or unset it to see the embedded store.")
        return
    log.info("Starting MLflow")
    with connect():
        pass
    with mlflow_server(store_uri(), port) as server:
        print(f"MLflow is at {server.url} (Ctrl-C stops it)", flush=True)
        if open_browser:
            webbrowser.open(server.url)
        server.process.wait()


def clear_cache() -> None:
    from ispec_flows import cache

    print(f"Removed {cache.clear_cache() / 2**20:,.1f} MB from {cache.cache_folder()}")
