"""Which Prefect server the user has named: in the environment, in a profile, or in a project's files."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

from ispec_flows.servers.logins import new_password
from ispec_tasks.common import InputError

_ASK = "from prefect.settings import get_current_settings; print(get_current_settings().api.url or '')"
_SECONDS_TO_IMPORT = 300  # on a busy machine


def named_server() -> str | None:
    """An empty PREFECT_API_URL asks for the embedded server, whatever a profile says."""
    if "PREFECT_API_URL" in os.environ:
        return os.environ["PREFECT_API_URL"] or None
    if not _may_be_configured():
        return None
    return _ask_prefect()


def guard_temporary_server() -> None:
    """A flow that is called from Python with no server named starts Prefect's own, on the schedules' database."""
    has_read_its_settings = "prefect" in sys.modules
    if not (has_read_its_settings or os.environ.get("PREFECT_API_URL") or _may_be_configured()):
        os.environ["PREFECT_SERVER_API_AUTH_STRING"] = os.environ["PREFECT_API_AUTH_STRING"] = new_password()


@cache
def _ask_prefect() -> str | None:
    # Prefect alone knows how its sources rank. It is asked elsewhere, since it reads its settings only once.
    done = subprocess.run(
        [sys.executable, "-P", "-c", _ASK], capture_output=True, text=True, timeout=_SECONDS_TO_IMPORT, check=False
    )
    if done.returncode:
        reason = done.stderr.strip().splitlines()[-1]
        raise InputError(f"Prefect cannot read its settings ({reason}). Check them with 'prefect config view'.")
    return done.stdout.strip().rpartition("\n")[2] or None


def _may_be_configured() -> bool:
    profiles = os.environ.get("PREFECT_PROFILES_PATH") or Path(os.environ["PREFECT_HOME"]) / "profiles.toml"
    telltales = {profiles: "API_URL", ".env": "PREFECT_", "prefect.toml": "", "pyproject.toml": "[tool.prefect"}
    for file, telltale in telltales.items():
        with contextlib.suppress(OSError):
            if telltale in Path(file).read_text(errors="replace"):
                return True
    return False
