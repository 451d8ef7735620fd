"""Tell someone how a retraining ended. A notice holds names, versions and our own messages, and no patient's data."""

from __future__ import annotations

import html
import os
from concurrent.futures import Future
from contextvars import copy_context
from threading import Thread

from ispec_flows.operations.journal import Entry, Journal, Outcome
from ispec_flows.operations.webhook import post
from ispec_tasks.common import InputError, NotIdentifiable, TrackingUnavailable, log, without_password
from ispec_tasks.study import Study

_HEADLINES = {
    Outcome.PROMOTED: "has a new champion",
    Outcome.HELD_BACK: "has a model that was held back",
    Outcome.FAILED: "failed to retrain",
    Outcome.INTERRUPTED: "was interrupted while it retrained",
    Outcome.MISSED: "missed a retraining",
}
_LONGEST_FOR_DISCORD = 2_000
_OF_A_TEAMS_WORKFLOW = "/triggers/manual/"  # in its address, whose host has changed over the years
_SECONDS_FOR_A_BLOCK = 60  # mail servers are slow


def failure_of(entry: Entry, error: BaseException) -> Entry:
    """Only our own messages are known to hold no patient's values."""
    if not isinstance(error, Exception):
        return entry.model_copy(update={"outcome": Outcome.INTERRUPTED, "reason": "It was stopped.", "may_pass": True})
    reason = f"An unexpected {type(error).__name__}. The command's output has more."
    if isinstance(error, InputError | NotIdentifiable | TrackingUnavailable | OSError):
        reason = without_password(str(error))
    is_lasting = isinstance(error, InputError | NotIdentifiable | OSError) and not isinstance(error, ConnectionError)
    return entry.model_copy(update={"outcome": Outcome.FAILED, "reason": reason, "may_pass": not is_lasting})


def conclude(study: Study, entry: Entry) -> None:
    """Record it first, since sending may take a while or fail."""
    journal = Journal(study)
    journal.write(entry)
    if entry.outcome in _HEADLINES and (fault := _send(study, entry)):
        log.warning("Warning: the notice could not be sent (%s).", fault)
        journal.write(entry.model_copy(update={"undelivered": fault}))


def _send(study: Study, entry: Entry) -> str | None:
    settings = study.retraining.notify
    subject = f"ispec: '{study.name}' {_HEADLINES[entry.outcome]}"
    faults = []
    if webhook := settings.webhook or os.environ.get("ISPEC_WEBHOOK"):
        text = f"{subject}. {entry.reason}"
        content: dict[str, object] = {
            "text": html.escape(text, quote=False),  # for Slack and Mattermost, which read <...> as a link
            "content": text[:_LONGEST_FOR_DISCORD],
            "event": entry.outcome.value,
            "study": study.name,
            "version": entry.version,
            "time": entry.started.isoformat(),
        }
        if _OF_A_TEAMS_WORKFLOW in webhook:
            content |= _as_card(text)
        faults.append(post(webhook, content))
    if settings.block:
        faults.append(_notify_block(settings.block, subject, entry.reason))
    return "; ".join(filter(None, faults)) or None


def _as_card(text: str) -> dict[str, object]:
    """Teams accepts any JSON, and then shows only an Adaptive Card. Other receivers give these keys other meanings."""
    card = {"type": "AdaptiveCard", "version": "1.2", "body": [{"type": "TextBlock", "text": text, "wrap": True}]}
    attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
    return {"type": "message", "attachments": [attachment]}


def _notify_block(slug: str, subject: str, body: str) -> str | None:
    from prefect.blocks.core import Block

    result: Future[str | None] = Future()

    def send() -> None:
        try:
            block = Block.load(slug, _sync=True)  # type: ignore[call-arg]
            with block.raise_on_failure():  # type: ignore[union-attr]
                block.notify(body, subject, _sync=True)  # type: ignore[union-attr]
            result.set_result(None)
        except Exception as error:  # each kind of block has its own
            result.set_result(f"the Prefect block '{slug}' could not be loaded or used: {type(error).__name__}")

    Thread(target=copy_context().run, args=(send,), daemon=True).start()
    try:
        return result.result(_SECONDS_FOR_A_BLOCK)
    except TimeoutError:
        return f"the Prefect block '{slug}' does not answer"
