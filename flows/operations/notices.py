"""Record how a retraining ended, and tell someone of that or of a scheduled scoring.

A notice holds names, versions and our own messages, and no patient's data. A webhook's address is
often a secret, so no message repeats it.
"""

import html
import os
import ssl
import time
from concurrent.futures import Future
from contextvars import copy_context
from datetime import datetime
from threading import Thread

import httpx

from ispec_flows.operations.journal import Entry, Journal, Outcome
from ispec_tasks.common import InputError, NotIdentifiable, TrackingUnavailable, log, without_password
from ispec_tasks.study import Study

_HEADLINES = {
    Outcome.PROMOTED: "has a new champion",
    Outcome.HELD_BACK: "has a model that was held back",
    Outcome.FAILED: "failed to retrain",
    Outcome.INTERRUPTED: "was interrupted while it retrained",
    Outcome.MISSED: "missed a retraining",
}
_TRIES = 3
_MOST_REDIRECTS = 3
_LONGEST_WAIT = 30  # seconds, whatever the receiver asks for
_SECONDS_FOR_A_BLOCK = 60  # mail servers are slow


def failure_of(started: datetime, error: BaseException) -> Entry:
    """Only our own messages are known to hold no patient's values."""
    if not isinstance(error, Exception):
        return Entry(started=started, outcome=Outcome.INTERRUPTED, reason="It was stopped.", may_pass=True)
    reason = f"An unexpected {type(error).__name__}. The command's output has more."
    may_pass = True
    if isinstance(error, InputError | NotIdentifiable | TrackingUnavailable | OSError):
        reason = without_password(str(error))
        may_pass = isinstance(error, TrackingUnavailable | ConnectionError)
    return Entry(started=started, outcome=Outcome.FAILED, reason=reason, may_pass=may_pass)


def conclude(study: Study, entry: Entry) -> None:
    """It is recorded first, since sending may take a while or fail."""
    journal = Journal(study)
    journal.write(entry)
    if entry.outcome not in _HEADLINES:
        return
    if fault := notify(study, entry.outcome, _HEADLINES[entry.outcome], entry.reason, entry.started, entry.version):
        journal.write(entry.model_copy(update={"undelivered": fault}))


def notify(study: Study, event: str, headline: str, reason: str, when: datetime, version: str | None = None) -> str:
    """Returns why it was not delivered, or nothing."""
    subject = f"ispec: '{study.name}' {headline}"
    faults = []
    if webhook := study.retraining.notify.webhook or os.environ.get("ISPEC_WEBHOOK"):
        facts = {"event": str(event), "study": study.name, "version": version, "time": when.isoformat()}
        faults.append(post(webhook, _content(f"{subject}. {reason}", webhook) | facts))
    if block := study.retraining.notify.block:
        faults.append(_notify_block(block, subject, reason))
    if fault := "; ".join(filter(None, faults)):
        log.warning("Warning: the notice could not be sent (%s).", fault)
    return fault


def conclude_cut_off(study: Study) -> None:
    """The runs that never said how they ended. The caller holds the lock of a run."""
    for entry in Journal(study).read().entries:
        if entry.outcome is Outcome.RUNNING:
            entry.cut_off()
            conclude(study, entry)


def _content(text: str, webhook: str) -> dict[str, object]:
    content: dict[str, object] = {
        "text": html.escape(text, quote=False),  # for Slack, which reads <...> as a link
        "content": text[:2000],  # for Discord
    }
    if "/triggers/manual/" in webhook:  # a Teams workflow, which shows only an Adaptive Card
        body = [{"type": "TextBlock", "text": text, "wrap": True}]
        card = {"type": "AdaptiveCard", "version": "1.2", "body": body}
        attachment = {"contentType": "application/vnd.microsoft.card.adaptive", "content": card}
        content["type"] = "message"
        content["attachments"] = [attachment]
    return content


def post(url: str, content: object) -> str | None:
    """Returns why it was not delivered, if it was not."""
    if not url.startswith(("http://", "https://")):
        return "the webhook must start with http:// or https://"
    fault, wait = None, 0
    for attempt in range(1, _TRIES + 1):
        time.sleep(wait)
        try:
            response = _send(url, content)
        except (httpx.HTTPError, httpx.InvalidURL, ValueError):
            fault, wait = "the webhook does not answer", attempt
            continue
        if response.is_success:
            return None
        if response.is_redirect:
            return f"the webhook redirects with status {response.status_code}, so give its final address"
        fault = f"the webhook answered with status {response.status_code}"
        if not response.is_server_error and response.status_code not in (408, 429):  # too slow, too many
            break
        asked = response.headers.get("Retry-After", "")
        wait = min(int(asked), _LONGEST_WAIT) if asked.isdecimal() else attempt
    return fault


def _send(url: str, content: object) -> httpx.Response:
    """A redirect is followed only if it keeps the POST and its encryption."""
    with httpx.Client(timeout=10, verify=ssl.create_default_context()) as client:  # the hospital's own CAs
        response = client.post(url, json=content)
        for _ in range(_MOST_REDIRECTS):
            request = response.next_request
            if request is None or request.method != "POST":
                break
            if request.url.scheme not in ("https", response.url.scheme):
                break
            response = client.send(request)
        return response


def _notify_block(slug: str, subject: str, body: str) -> str | None:
    from prefect.blocks.core import Block

    fault: Future[str | None] = Future()

    def send() -> None:
        try:
            block = Block.load(slug, _sync=True)  # type: ignore[call-arg]
            with block.raise_on_failure():  # type: ignore[union-attr]
                block.notify(body, subject, _sync=True)  # type: ignore[union-attr]
            fault.set_result(None)
        except Exception as error:  # each kind of block has its own
            fault.set_result(f"the Prefect block '{slug}' could not be loaded or used: {type(error).__name__}")

    Thread(target=copy_context().run, args=(send,), daemon=True).start()
    try:
        return fault.result(_SECONDS_FOR_A_BLOCK)
    except TimeoutError:
        return f"the Prefect block '{slug}' does not answer"
