"""Kill a schedule and its services again and again, and see whether it comes back by itself."""

import contextlib
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import psutil

from benchmarks.measuring import table
from ispec_flows.operations.journal import Journal, Outcome
from ispec_flows.operations.timetable import now
from ispec_flows.servers.embedded import free_port
from ispec_tasks.study import load_study
from ispec_tasks.tracking.store import connect
from tests.support.agreement import disagreements
from tests.support.services import Shell, is_gone, kill_family, tracking_server, wait_for
from tests.support.tables import clinic, write_clinic_study

_KILLS = 30
_VICTIMS = ("the schedule", "its Prefect server", "a worker", "the tracking server", "the run")
_MOMENTS = ("training", "logging", "registration", "promotion")
_FINISHED = (Outcome.PROMOTED, Outcome.HELD_BACK, Outcome.SKIPPED)


class _Night:
    """A schedule and an MLflow server. As a service manager would, it only starts again what has died."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.folder, self._stack, self._ports = folder, stack, (free_port(), free_port())
        self.settings = {
            "ISPEC_HOME": str(folder / "home"),
            "MLFLOW_TRACKING_URI": f"http://127.0.0.1:{self._ports[0]}",
        }
        self._shell, self._log = Shell(folder, self.settings), folder / "schedule.log"
        self.tracker = self.schedule = None
        self.new_data(0)

    def new_data(self, number: int) -> None:
        """A new seed for the splits changes the fingerprint, and leaves the model good enough to be promoted."""
        (staging := self.folder / "next").mkdir(exist_ok=True)
        write_clinic_study(staging, clinic(6000), name="soak", seed=number, evaluation={"repeats": 40})
        for name in ("study.yaml",) if number else ("clinic.csv", "study.yaml"):
            (staging / name).replace(self.folder / name)

    def start_the_dead(self) -> None:
        if self.tracker is None or self.tracker.poll() is not None:
            self.tracker = self._stack.enter_context(tracking_server(self._shell, self._ports[0]))
        if self.schedule is None or self.schedule.poll() is not None:
            command = "ispec", "schedule", "study.yaml", "--out", "out", "--cron", "* * * * * */10", "--port"
            output = self._stack.enter_context(self._log.open("a"))
            self.schedule = self._stack.enter_context(self._shell.started(*command, self._ports[1], output=output))

    def wait_until_said(self, text: str) -> None:
        start = self._log.stat().st_size
        wait_for(lambda: text.encode() in self._log.read_bytes()[start:], text)

    def family(self) -> list[psutil.Process]:
        return psutil.Process(self.schedule.pid).children(recursive=True)

    def kill(self, victim: str) -> None:
        if victim == "the tracking server":
            kill_family(self.tracker)
            self.tracker.wait()
        elif victim == "the schedule":
            self.schedule.kill()
            self.schedule.wait()
        else:
            telltale = {"its Prefect server": "uvicorn", "a worker": "LokyProcess", "the run": "scheduled_run"}[victim]
            named = [member for member in self.family() if telltale in str(member.as_dict(["cmdline"]))]
            named[-1].kill()

    def strays(self) -> list[psutil.Process]:
        """The processes of this home that belong to neither service."""
        roots = [psutil.Process(own.pid) for own in (self.schedule, self.tracker) if own.poll() is None]
        everyone = [own for own in psutil.process_iter(["environ"]) if not is_gone(own)]
        known = {member.pid for root in [*roots, psutil.Process()] for member in [root, *root.children(recursive=True)]}
        ours = (own for own in everyone if (own.info["environ"] or {}).get("ISPEC_HOME") == self.settings["ISPEC_HOME"])
        return [own for own in ours if own.pid not in known and not is_gone(own)]


def soak() -> Iterator[str]:
    yield "## Soak"
    yield (
        f"A schedule retrains every ten seconds against an MLflow server, and something is killed outright {_KILLS} "
        "times, each at a random delay into a stage. Only a dead schedule or tracking server is started again. A "
        "recovery counts if a later run finishes, one champion that passed the gate loads, the folder, the runs and "
        "the registry agree, and no process is left over."
    )
    rng = np.random.default_rng(0)
    # The workers have gone by the time that anything is logged.
    cells = [(who, when) for who, when in product(_VICTIMS, _MOMENTS) if who != "a worker" or when == "training"]
    plan = [cells[i % len(cells)] for i in rng.permutation(len(cells)).tolist() * 2][: _KILLS - 2] + [cells[8]] * 2
    recovered, seconds = Counter(), []
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        night = _Night(Path(scratch), stack)
        stack.enter_context(mock.patch.dict(os.environ, night.settings))
        night.start_the_dead()
        night.wait_until_said("is the champion")
        for number, (victim, moment) in enumerate(plan, 1):
            night.new_data(number)
            _wait_for_moment(night, moment, rng)
            night.kill(victim)
            killed = now()
            night.start_the_dead()
            faults = _faults_after(night, killed)
            seconds.append((now() - killed).total_seconds())
            recovered[victim, moment] += not faults
            print(f"{number}. {victim}, during {moment}: {faults or 'recovered'}, {seconds[-1]:.0f} s", flush=True)
        night.kill("the schedule")
        time.sleep(10)
        left = night.strays()
    tried = Counter(plan)
    rows = [
        [who, *(f"{recovered[who, when]} of {tried[who, when]}" if tried[who, when] else "–" for when in _MOMENTS)]
        for who in _VICTIMS
    ]
    yield table(["Recoveries after killing", *(f"During {when}" for when in _MOMENTS)], rows)
    yield (
        f"From the kill to the end of the next whole run took {np.median(seconds):.0f} s at the median, and "
        f"{max(seconds):.0f} s at most. After a last kill of the schedule, {len(left)} processes were left."
    )


def _wait_for_moment(night: _Night, moment: str, rng: np.random.Generator) -> None:
    with connect() as client:
        champion = client.get_registered_model("soak").aliases["champion"]
        words, spread = {"training": ("Searching", 0.5), "logging": ("Logging to", 0.8)}.get(
            moment, ("Registering", 0.1)
        )
        night.wait_until_said(words)
        if moment != "promotion":
            time.sleep(rng.uniform(0, spread))
            return
        deadline = time.monotonic() + 5
        while client.get_registered_model("soak").aliases["champion"] == champion and time.monotonic() < deadline:
            pass


def _faults_after(night: _Night, killed) -> list[str]:
    journal = Journal(load_study(night.folder / "study.yaml"))

    def has_finished() -> bool:
        return any(run.started > killed and run.outcome in _FINISHED for run in journal.read().runs)

    try:
        wait_for(has_finished, "a whole run", seconds=400)
    except AssertionError:
        return ["no run finished"]
    return [*disagreements("soak", night.folder / "out"), *(f"process {own.pid} is left" for own in night.strays())]
