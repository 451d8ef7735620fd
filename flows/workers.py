"""Local worker processes. They import the science and not Prefect, so they start in about a second."""

from __future__ import annotations

import importlib
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")


def run_batch(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """One BLAS thread, since the workers already fill the cores. It also makes results equal everywhere."""
    with threadpool_limits(1):
        return [work(item) for item in items]


def prepare_worker(driver: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the driver decides what Ctrl-C does
    threading.Thread(target=_exit_with, args=(driver,), daemon=True).start()
    importlib.import_module("ispec_tasks.evaluation.protocols")


def _exit_with(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(0.3)
    os._exit(1)
