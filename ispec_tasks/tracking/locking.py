"""One change to a model's champion at a time, even from several machines.

MLflow can set an alias only unconditionally, so the lock is made of tags. Each claimant writes
a tag and then reads them all. Of two who do so at once, at least one sees the other and waits.
"""

import contextlib
import random
import time
import uuid
from collections.abc import Iterator

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from ispec_tasks.common import TrackingUnavailable, log
from ispec_tasks.tracking.runs import has_died, this_process
from ispec_tasks.tracking.store import connect

_LEASE_SECONDS = 300  # after which the claim of a machine that died is void
_PATIENCE_SECONDS = _LEASE_SECONDS + 30


@contextlib.contextmanager
def lock_model(name: str) -> Iterator[str]:
    """Yields the claim's tag. The registered model is made if there is none."""
    claim = f"lock.{uuid.uuid4().hex[:12]} {this_process()}"
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with connect() as client:
        with contextlib.suppress(MlflowException):  # it exists; any other fault will recur below
            client.create_registered_model(name)
        is_held = _try_to_claim(client, name, claim)
        if not is_held:
            log.info("Another command is changing '%s'. Waiting for it, up to %d s", name, _PATIENCE_SECONDS)
        while not is_held:
            if time.monotonic() > deadline:
                raise TrackingUnavailable(f"Another command is still changing '{name}'. Run this when it has ended.")
            time.sleep(random.uniform(0.1, 1.0))
            is_held = _try_to_claim(client, name, claim)
    try:
        yield claim
    finally:
        with contextlib.suppress(TrackingUnavailable), connect(patience=0) as client:
            client.delete_registered_model_tag(name, claim)


def _try_to_claim(client: MlflowClient, name: str, claim: str) -> bool:
    client.set_registered_model_tag(name, claim, str(time.time()))
    for tag, since in client.get_registered_model(name).tags.items():
        if tag == claim or not tag.startswith("lock."):
            continue
        has_run_out = time.time() - float(since) > _LEASE_SECONDS
        if not (has_run_out or has_died(tag.partition(" ")[2], float(since))):
            client.delete_registered_model_tag(name, claim)
            return False
        client.delete_registered_model_tag(name, tag)
    return True
