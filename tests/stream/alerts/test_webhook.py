"""What follows from each answer of a webhook."""

import threading
import time
from contextlib import closing, contextmanager
from email.utils import formatdate
from types import SimpleNamespace

import msgspec
import pytest

from benchmarks.rig import wait_for
from spaam_core import SettingsError
from spaam_stream import Event
from spaam_stream.alerts import courier
from spaam_stream.alerts.metrics import AlertMetrics
from spaam_stream.alerts.webhook import Webhook
from tests.stream.alerts.receiver import receiver
from tests.stream.support import WAIT_S


@pytest.mark.parametrize(
    "url", ["127.0.0.1/secret", "file:///secret", "http://me:secret@127.0.0.1", "http://127.0.0.1:x/secret"]
)
def test_a_webhook_that_is_no_plain_url_is_refused_without_being_shown(url):
    with pytest.raises(SettingsError) as refusal:
        Webhook(url)
    assert "secret" not in str(refusal.value)


def post(url):
    webhook = Webhook(url)
    with closing(webhook.connect()) as connection:
        return webhook.post(connection, b"{}", "ab12")


def test_retry_after_is_read_as_seconds_or_as_a_date():
    with receiver(lambda event: 429) as server:
        for header, wait_s in (
            ("120", 120),
            (formatdate(time.time() + 900), 900),
            ("soon", 0),
            ("9" * 30, 3600),
        ):
            server.headers = {"Retry-After": header}
            assert post(server.url).retry_after_s == pytest.approx(wait_s, rel=0.1)


def test_the_proxy_variables_are_heeded(monkeypatch):
    with receiver() as direct, receiver(lambda event: 403) as proxy:
        for name in ("http_proxy", "https_proxy"):
            monkeypatch.setenv(name, proxy.url.replace("//", "//me:p%40ss@"))
        monkeypatch.setenv("no_proxy", "")
        assert post(f"{direct.url}/hook").status == 403
        assert "403" in post(direct.url.replace("http", "https")).cause
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert post(direct.url).status == 204
    assert [(path, headers["Proxy-Authorization"]) for _, path, headers, _ in proxy.requests] == [
        (f"{direct.url}/hook", "Basic bWU6cEBzcw=="),
        (f"127.0.0.1:{direct.server_port}", "Basic bWU6cEBzcw=="),
    ]


@contextmanager
def delivering(site, server, names="", batch=1):
    stopped = threading.Event()
    courier.Courier(
        Webhook(server.url, batch=batch), site.connector, [0], AlertMetrics().webhook, stopped
    ).start()
    for name in names:
        event = Event(id=name, feed="north", kind="enter", rule="a", time=0, confidence=1)
        site.producer.send(site.topics.events, msgspec.json.encode(event), b"north")
    try:
        yield
    finally:
        stopped.set()


def taken(server):
    bodies = [body for status, *_, body in server.requests if status == 204]
    return "".join(event["id"] for body in bodies for event in (body if isinstance(body, list) else [body]))


def test_a_receiver_that_answers_400_to_all_loses_nothing_and_one_bad_event_holds_up_none(site, caplog):
    with receiver(lambda event: 400) as server:
        with delivering(site, server, "abc"):
            wait_for(
                lambda: any(body["id"] == "c" for *_, body in server.requests), "each to be tried", WAIT_S
            )
        server.answer = lambda event: 400 if event["id"] == "b" else 204
        with delivering(site, server):
            wait_for(lambda: taken(server) == "ac" and "refused an event" in caplog.text, "the rest", WAIT_S)


def test_an_event_that_is_still_being_processed_is_posted_again_when_the_receiver_says(site, monkeypatch):
    answers, waits = iter([409, 409]), []
    monkeypatch.setattr(courier.Courier, "_wait", lambda _, seconds: waits.append(seconds))
    with receiver(lambda event: next(answers, 204)) as server, delivering(site, server, "ab"):
        server.headers = {"Retry-After": "77"}
        wait_for(lambda: taken(server) == "ab", "both events", WAIT_S)
    assert 77 in waits


def test_one_refused_event_does_not_cost_the_rest_of_its_batch(site):
    def answer(events):
        return 422 if any(event["id"] == "c" for event in events) else 204

    with receiver(answer) as server, delivering(site, server, "abcdef", batch=4):
        wait_for(lambda: taken(server) == "abdef", "the others", WAIT_S)
    assert max(len(body) for *_, body in server.requests) <= 4


def test_an_outage_between_two_409s_does_not_use_up_the_patience(site, monkeypatch):
    answers, waits = iter([409, 503, 409]), []
    monkeypatch.setattr(courier.Courier, "_wait", lambda _, seconds: waits.append(seconds))
    # An hour passes at each wait.
    monkeypatch.setattr(courier, "time", SimpleNamespace(monotonic=lambda: 3600.0 * len(waits)))
    with receiver(lambda event: next(answers, 204)) as server, delivering(site, server, "ab"):
        wait_for(lambda: taken(server).endswith("b"), "the second event", WAIT_S)
    assert taken(server) == "ab"
