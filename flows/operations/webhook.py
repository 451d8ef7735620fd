"""Post a notice, and know whether it arrived. The address is often a secret, so no message repeats it."""

from __future__ import annotations

import ssl
import time
from collections.abc import Mapping
from http import HTTPStatus

import httpx

_TRIES, _SECONDS_A_TRY = 3, 10  # past a hiccup, without holding the run for long
_LONGEST_WAIT = 30  # seconds, whatever the receiver asks for
_MOST_REDIRECTS = 3
_MAY_PASS = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)


def post(url: str, content: Mapping[str, object]) -> str | None:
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
        if not response.is_server_error and response.status_code not in _MAY_PASS:
            break
        asked = response.headers.get("Retry-After", "")
        wait = min(int(asked), _LONGEST_WAIT) if asked.isdecimal() else attempt
    return fault


def _send(url: str, content: Mapping[str, object]) -> httpx.Response:
    """A redirect is followed only if it keeps the notice, and its encryption. After 301 or 302 it would be a GET."""
    with httpx.Client(timeout=_SECONDS_A_TRY, verify=ssl.create_default_context()) as client:  # the hospital's own CAs
        response = client.post(url, json=content)
        for _ in range(_MOST_REDIRECTS):
            request = response.next_request
            if request is None or request.method != "POST" or request.url.scheme not in ("https", response.url.scheme):
                break
            response = client.send(request)
        return response
