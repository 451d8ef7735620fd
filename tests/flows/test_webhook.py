"""A notice counts as sent only if it was delivered."""

import contextlib
import http.server
import json
import threading
import time

import pytest

from ispec_flows.operations.notices import conclude, failure_of, post
from ispec_flows.operations.timetable import now
from ispec_tasks import InputError
from ispec_tasks.study import Study
from tests.support.tables import CLINIC_STUDY


@contextlib.contextmanager
def answering(*answers):
    """Each is a status and its headers; after them all is well. Yields the address and the requests."""
    requests, waiting = [], list(answers)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            requests.append((self.command, self.rfile.read(int(self.headers.get("Content-Length", 0))), self.headers))
            status, headers = waiting.pop(0) if waiting else (200, {})
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}", requests
        server.shutdown()


@pytest.mark.parametrize(
    ("status", "fault", "n_requests"),
    [(301, "redirects", 1), (302, "redirects", 1), (307, None, 2), (308, None, 2), (404, "404", 1), (503, None, 2)],
)
def test_only_a_post_that_arrives_is_delivered(status, fault, n_requests):
    with answering((status, {"Location": "/moved", "Retry-After": "0"})) as (address, requests):
        found = post(f"http://{address}/secret", {"text": "hello"})
    assert found is None if fault is None else fault in found and "secret" not in found
    assert [(method, json.loads(body)) for method, body, _ in requests] == [("POST", {"text": "hello"})] * n_requests


def test_a_password_is_sent_and_a_wish_to_wait_is_followed(monkeypatch):
    monkeypatch.setattr(time, "sleep", (waits := []).append)
    with answering((429, {"Retry-After": "7"})) as (address, requests):
        assert post(f"http://ward:key@{address}/", {}) is None
    assert (requests[-1][2]["Authorization"], max(waits)) == ("Basic d2FyZDprZXk=", 7)


@pytest.mark.parametrize("path", ["services/T0/B0/key", "workflows/0/triggers/manual/paths/invoke?sig=key"])
def test_each_receiver_gets_the_notice_in_the_form_that_it_shows(monkeypatch, tmp_path, path):
    monkeypatch.setenv("ISPEC_HOME", str(tmp_path))
    failure = failure_of(now(), InputError("K <2 & Na >9 at ftp://me:a/b@host/x"))
    with answering((202, {})) as (address, requests):
        monkeypatch.setenv("ISPEC_WEBHOOK", f"http://{address}/{path}")
        conclude(Study.model_validate(CLINIC_STUDY | {"name": "s"}), failure)
    notice = json.loads(requests[0][1])
    assert notice["text"] == "ispec: 's' failed to retrain. K &lt;2 &amp; Na &gt;9 at ftp://host/x"
    cards = [attachment["content"]["body"][0]["text"] for attachment in notice.get("attachments", [])]
    assert cards == (["ispec: 's' failed to retrain. K <2 & Na >9 at ftp://host/x"] if "workflows" in path else [])
