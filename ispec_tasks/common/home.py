"""ISPEC_HOME, where the embedded stores and the cache live, and the settings that keep libraries at home."""

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path

NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",
    "DVC_NO_ANALYTICS": "1",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}
_DEFAULTS = {
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOG_UV_FILES": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # A call to a server that hangs ends within a minute, where the libraries' defaults would take ten.
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_ARTIFACT_UPLOAD_DOWNLOAD_TIMEOUT": "60",
    "PGCONNECT_TIMEOUT": "10",
}
_STORES = ("mlflow", "prefect", "journals", "sent")


def home() -> Path:
    return Path(os.environ.get("ISPEC_HOME") or "~/.ispec").expanduser().resolve()


def cache_folder() -> Path:
    """Where patients' rows lie while ispec works on them."""
    return home() / "cache"


def private_folder(path: Path) -> Path:
    """Made if need be, for its owner alone."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.chmod(0o700)
    return path


def private_cache_folder() -> Path:
    return private_folder(private_home() / "cache")


def private_home() -> Path:
    """The home, made if need be, with nothing of ispec's in it that another account can read or change."""
    folder = home()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not folder.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        return folder
    if all(entry.name in (*_STORES, "cache") or entry.suffix == ".lock" for entry in folder.iterdir()):
        with contextlib.suppress(PermissionError):  # an administrator made it for us
            return private_folder(folder)
    for name in _STORES:  # the folder serves other purposes too, so its own permissions stay
        private_folder(folder / name)
    return folder


@contextlib.contextmanager
def quiet_libraries() -> Iterator[None]:
    """`keep_libraries_quiet` for a while, in a process that is the user's."""
    with keeping_variables(*NO_TELEMETRY, *_DEFAULTS, "no_proxy", "NO_PROXY"):
        keep_libraries_quiet()
        yield


def keep_libraries_quiet() -> None:
    """Must run before Prefect or MLflow is imported. Worker processes inherit it."""
    os.environ.update(NO_TELEMETRY)
    for name, value in _DEFAULTS.items():
        os.environ.setdefault(name, value)
    # Prefect's client would send even a request for 127.0.0.1 to the hospital's proxy.
    if any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ):
        listed = f"{os.environ.get('no_proxy', '')},{os.environ.get('NO_PROXY', '')},127.0.0.1,localhost"
        hosts = listed.replace(",", " ").split()
        os.environ["no_proxy"] = os.environ["NO_PROXY"] = "*" if "*" in hosts else ",".join(dict.fromkeys(hosts))


@contextlib.contextmanager
def keeping_variables(*names: str) -> Iterator[None]:
    """Afterwards these environment variables are as they were."""
    before = {name: os.environ[name] for name in names if name in os.environ}
    try:
        yield
    finally:
        for name in names:
            os.environ.pop(name, None)
        os.environ.update(before)
