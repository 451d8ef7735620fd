"""A Dask cluster, on which no wait is endless. Dask itself queues tasks until a worker joins, however long that is."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from ispec_tasks.common.errors import InputError, WorkersLost
from ispec_tasks.common.progress import log

__all__ = ["Cluster", "open_cluster"]

_SECONDS_TO_ANSWER = 20  # a scheduler that is sending rows to its workers can be slow
_SECONDS_BETWEEN_CHECKS = 3  # soon enough for a person, and no load on the scheduler


@dataclass(frozen=True, repr=False)
class Cluster:
    runner: Any
    address: str
    patience: float  # seconds without any worker

    def n_threads(self) -> int:
        with self.in_use():
            client = self.runner.client
            if client.status != "running" or client.scheduler is None:
                raise ConnectionError
            return int(sum(client.sync(client.scheduler.ncores, callback_timeout=_SECONDS_TO_ANSWER).values()))

    def wait_for_a_worker(self) -> None:
        if self.n_threads():
            return
        log.warning(
            "  The Dask scheduler at '%s' has no workers. Waiting up to %g s for one", self.address, self.patience
        )
        deadline = time.monotonic() + self.patience
        while not self.n_threads():
            if time.monotonic() > deadline:
                raise WorkersLost(
                    f"The Dask scheduler at '{self.address}' has had no workers for {self.patience:g} s. Start some, "
                    "raise 'compute.wait_seconds', or remove 'compute.dask'"
                )
            time.sleep(0.5)

    def result_of(self, future: Any) -> Any:
        from distributed import KilledWorker

        while True:
            with self.in_use(), contextlib.suppress(TimeoutError):
                future.wrapped_future.exception(timeout=_SECONDS_BETWEEN_CHECKS)  # which waits for its end
                break
            self.wait_for_a_worker()
        try:
            with self.in_use():
                return future.result()
        except KilledWorker:
            raise WorkersLost("One task took several Dask workers down with it. Give them more memory") from None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Whatever Dask raises for a lost scheduler becomes one error."""
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError

        try:
            yield
        except WorkersLost:
            raise
        except (CancelledError, ClosedClientError, CommClosedError, ConnectionError, TimeoutError):
            raise WorkersLost(
                f"The Dask scheduler at '{self.address}' was lost. Start it and run again; finished stages are reused"
            ) from None


@contextlib.contextmanager
def open_cluster(address: str, n_workers: int, patience: float) -> Iterator[Cluster]:
    from prefect_dask.task_runners import DaskTaskRunner

    runner: Any
    if address == "local":
        settings = {"n_workers": n_workers, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        runner = DaskTaskRunner(cluster_kwargs=settings)
    else:
        runner = DaskTaskRunner(address=address, client_kwargs={"timeout": _SECONDS_TO_ANSWER})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its tracebacks would only repeat our error
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(runner).client.nthreads()
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at '{address}'. Start one, or change 'compute.dask'."
            ) from None
        cluster = Cluster(runner, address, patience)
        try:
            cluster.wait_for_a_worker()
            yield cluster
        except BaseException:
            # On its way out the runner would wait for every task that it has submitted.
            with contextlib.suppress(Exception):
                runner.client.close(timeout=_SECONDS_BETWEEN_CHECKS)
            with contextlib.suppress(Exception):
                stack.close()
            raise
