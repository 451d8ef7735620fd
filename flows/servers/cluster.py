"""A Dask cluster, on which no wait is endless. Dask itself queues tasks until a worker joins, however long that is."""

import contextlib
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, TypeVar

from ispec_tasks.common import InputError, WorkersLost, log
from ispec_tasks.execution.workers import WORKER_ENVIRONMENT, import_the_science

Result = TypeVar("Result")

_SECONDS_TO_ANSWER = 20  # a scheduler that is sending rows to its workers can be slow
_SECONDS_BETWEEN_CHECKS = 3  # soon enough for a person, and no load on the scheduler


@dataclass(frozen=True)
class Cluster:
    """Its workers get plain jobs, so they need no way to Prefect."""

    client: Any
    address: str
    patience: float  # seconds without any worker

    def has_workers(self) -> bool:
        with self._in_use():
            if self.client.status != "running" or self.client.scheduler is None:
                raise ConnectionError
            return bool(self.client.sync(self.client.scheduler.ncores, callback_timeout=_SECONDS_TO_ANSWER))

    def wait_for_a_worker(self) -> None:
        deadline = time.monotonic() + self.patience
        while not self.has_workers():
            if time.monotonic() > deadline:
                raise WorkersLost(
                    f"The Dask scheduler at '{self.address}' has had no workers for {self.patience:g} s. "
                    "Start some, raise 'compute.wait_seconds', or remove 'compute.dask'"
                )
            time.sleep(0.5)

    def run(self, job: Callable[[], Result]) -> Result:
        with self._in_use():
            future = self.client.submit(job, key=f"ispec-{uuid.uuid4()}")
        while True:
            with self._in_use(), contextlib.suppress(TimeoutError):
                future.exception(timeout=_SECONDS_BETWEEN_CHECKS)  # which waits for its end
                break
            self.wait_for_a_worker()
        with self._in_use():
            result: Result = future.result()
        return result

    @contextlib.contextmanager
    def _in_use(self) -> Iterator[None]:
        """Whatever Dask raises for a lost scheduler becomes one error."""
        from distributed import KilledWorker
        from distributed.client import ClosedClientError
        from distributed.comm.core import CommClosedError

        try:
            yield
        except KilledWorker:
            raise WorkersLost("One task took several Dask workers down with it. Give them more memory") from None
        except (CancelledError, ClosedClientError, CommClosedError, ConnectionError, TimeoutError):
            raise WorkersLost(
                f"The Dask scheduler at '{self.address}' was lost. Start it and run again; finished stages are reused"
            ) from None


@contextlib.contextmanager
def open_cluster(address: str, n_workers: int, patience: float) -> Iterator[Cluster]:
    import dask
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its tracebacks would only repeat our error
    with contextlib.ExitStack() as stack:
        target: Any = address
        if address == "local":
            stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": WORKER_ENVIRONMENT}))
            # Without keys of its own, it would run any code that another account sent to its port.
            local = distributed.LocalCluster(
                n_workers=n_workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                security=True,
            )
            target = stack.enter_context(local)
        try:
            client = distributed.Client(target, timeout=_SECONDS_TO_ANSWER, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at '{address}'. Start one, or change 'compute.dask'."
            ) from None
        stack.callback(_close, client)
        # Each job carries its rows on purpose, so that no worker keeps them.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        cluster = Cluster(client, address, patience)
        if not cluster.has_workers():
            log.warning("  The Dask scheduler has no workers. Waiting up to %g s for one", patience)
            cluster.wait_for_a_worker()
        distributed.fire_and_forget([client.submit(import_the_science, pure=False) for _ in range(n_workers)])
        yield cluster


def _close(client: Any) -> None:
    with contextlib.suppress(Exception):  # its scheduler may be gone
        client.close(timeout=_SECONDS_BETWEEN_CHECKS)
