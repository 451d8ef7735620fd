"""One change to a model's champion at a time, even from several machines.

MLflow can set an alias only unconditionally, so the lock is made of tags. Each claimant writes a tag of its own and
then reads them all. Of two who do so at once, at least one sees the other and steps back.
"""

from __future__ import annotations

import contextlib
import hashlib
import random
import socket
import time
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from filelock import FileLock, Timeout
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from ispec_tasks.common import TrackingUnavailable, log
from ispec_tasks.tracking.addresses import embedded_folder
from ispec_tasks.tracking.store import connect
from ispec_tasks.tracking.versions import model_tags, require_name

_PREFIX = "lock."
_LEASE_SECONDS = 300  # many times what a registration takes; then the claim of a machine that died is void
_PATIENCE_SECONDS = _LEASE_SECONDS + 30  # so that a dead machine's claim is outwaited


@dataclass(frozen=True)
class Claim:
    name: str
    tag: str

    def require_held(self, client: MlflowClient) -> None:
        if self.tag not in model_tags(client, self.name):
            raise TrackingUnavailable(f"Changing '{self.name}' took so long that its lock ran out. Run it again.")


_HELD: ContextVar[Claim | None] = ContextVar("claim", default=None)


@contextlib.contextmanager
def changing(name: str) -> Iterator[Claim]:
    """It can be nested. The registered model is made if there is none."""
    if (held := _HELD.get()) is not None and held.name == name:
        yield held
        return
    require_name(name)
    # Only one process of this home gets past the file lock, so any other tag of this home is a dead one's.
    place = hashlib.sha256(f"{socket.gethostname()} {embedded_folder()}".encode()).hexdigest()[:12]
    claim = Claim(name, f"{_PREFIX}{place}.{uuid.uuid4().hex[:12]}")
    with _alone_in_this_home(name):
        with connect() as client:
            _acquire(client, claim, place)
        token = _HELD.set(claim)
        try:
            yield claim
        finally:
            _HELD.reset(token)
            with contextlib.suppress(TrackingUnavailable), connect(patience=0) as client:
                client.delete_registered_model_tag(name, claim.tag)


@contextlib.contextmanager
def _alone_in_this_home(name: str) -> Iterator[None]:
    lock = FileLock(embedded_folder() / f"changing-{hashlib.sha256(name.encode()).hexdigest()[:12]}.lock")
    try:
        lock.acquire(timeout=1)
    except Timeout:
        _say_waiting(name)
        try:
            lock.acquire(timeout=_PATIENCE_SECONDS)
        except Timeout:
            raise _still_locked(name) from None
    try:
        yield
    finally:
        lock.release()


def _acquire(client: MlflowClient, claim: Claim, place: str) -> None:
    with contextlib.suppress(MlflowException):  # it exists; any other fault will recur below
        client.create_registered_model(claim.name)
    deadline, has_said = time.monotonic() + _PATIENCE_SECONDS, False
    while True:
        client.set_registered_model_tag(claim.name, claim.tag, str(time.time()))
        others = {tag: since for tag, since in model_tags(client, claim.name).items() if tag.startswith(_PREFIX)}
        others.pop(claim.tag, None)
        void = [tag for tag, since in others.items() if place in tag or time.time() - float(since) > _LEASE_SECONDS]
        for tag in void:
            client.delete_registered_model_tag(claim.name, tag)
        if len(void) == len(others):
            return
        client.delete_registered_model_tag(claim.name, claim.tag)
        if time.monotonic() > deadline:
            raise _still_locked(claim.name)
        if not has_said:
            _say_waiting(claim.name)
            has_said = True
        time.sleep(random.uniform(0.1, 1.0))


def _say_waiting(name: str) -> None:
    log.info("Another command is changing '%s'. Waiting for it, up to %d s", name, _PATIENCE_SECONDS)


def _still_locked(name: str) -> TrackingUnavailable:
    return TrackingUnavailable(f"Another command is still changing '{name}'. Run this again when it has ended.")
