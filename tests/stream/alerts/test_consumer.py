"""`spaam alerts` on a real broker, with a webhook on loopback."""

import json
from collections import Counter
from itertools import islice

import pytest
import shapely
from kafka.errors import TopicAuthorizationFailedError

from benchmarks.rig import wait_for
from spaam_core import Frame
from spaam_stream import Client
from spaam_stream.alerts import find_events, read_rules
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.alerts.feeds import Watches
from spaam_stream.alerts.webhook import Webhook
from spaam_stream.kafka.state.store import Store
from spaam_stream.messages import output
from spaam_stream.messages.events import decode_event
from tests.stream.alerts.receiver import receiver
from tests.stream.support import WAIT_S, validator
from tests.stream.tracks import HOSTILE, batches, collection, feature, path, publish, running, save, together

ZONE = shapely.box(100, -50, 200, 50)
TRACKS = together(*(path(k, range(95 - 20 * k, 395 - 20 * k, 10), k) for k in range(5)))


@pytest.fixture
def rules(tmp_path):
    return save(tmp_path / "rules.geojson", feature(ZONE, name=HOSTILE, dwell_s=8, count_s=10))


def events(site, count):
    wait_for(lambda: len(site.values(site.topics.events)) >= count, f"{count} events", WAIT_S)
    return [decode_event(value) for value in site.values(site.topics.events)]


def test_events_come_once_through_a_restart_and_a_failed_commit(site, rules, monkeypatch):
    expected = find_events(TRACKS, read_rules(rules), feed="north")
    monkeypatch.setattr(output, "_FINAL_POINTS", 4)  # Each batch takes three messages.
    all_batches = list(batches(TRACKS, range(30)))
    publish(site, all_batches[:3])
    site.producer.send(site.topics.segments, b"{not segments", b"north").get(WAIT_S)
    with running(site, Alerts, rules) as first:
        first.wait_for_metric("spaam_events_total", 3, feed="north", rule=HOSTILE, kind="enter")
        assert first.scrape().by("spaam_zone_vehicles", "rule") == {HOSTILE: 3}
    commit, failures = Store.commit, [OSError("as if the broker were gone")]

    def fail_once(store, *arguments):
        if failures:
            store._await_sends()
            raise failures.pop()
        commit(store, *arguments)

    monkeypatch.setattr(Store, "commit", fail_once)
    publish(site, all_batches[3:])
    with running(site, Alerts, rules):
        assert Counter(events(site, len(expected))) == Counter(expected)
    assert len(site.values(site.topics.events, isolation_level="read_uncommitted")) > len(expected)
    for value in site.values(site.topics.events):
        validator("event").validate(json.loads(value))


def test_rules_are_read_again_when_their_file_changes(site, tmp_path):
    rules = save(tmp_path / "rules.geojson")
    with running(site, Alerts, rules) as alerts:
        rules.write_text("{half")
        alerts.wait_for_metric("spaam_alerts_rules_stale", 1)
        save(rules, feature(ZONE, name="drawn"), feature(shapely.box(11, 45, 11.01, 45.01), name="degrees"))
        alerts.wait_for_metric("spaam_alerts_rules", 2)
        publish(site, batches(path(1, [90, 110]), range(2), closed=None))
        assert [(event.rule, event.kind) for event in events(site, 1)] == [("drawn", "enter")]
        alerts.wait_for_metric("spaam_alerts_misfit_rules", 1, feed="north")
        assert alerts.scrape()("spaam_alerts_rules_stale") == 0


def test_a_bad_rule_is_reported_and_keeps_its_last_version_while_the_others_change(site, tmp_path, caplog):
    rules = save(tmp_path / "rules.geojson", feature(ZONE, name="spoilt"))
    spoilt = collection(feature(ZONE, name="spoilt"))["features"][0]
    spoilt["geometry"]["coordinates"].append([])
    with running(site, Alerts, rules) as alerts:
        save(rules, spoilt, feature(ZONE, name="new"))
        alerts.wait_for_metric("spaam_alerts_rules_stale", 1)
        publish(site, batches(path(1, [90, 110]), range(2), closed=None))
        assert {event.rule for event in events(site, 2)} == {"spoilt", "new"}
    assert "a rule cannot be used" in caplog.text


def test_a_rule_that_is_saved_during_a_poll_holds_for_what_the_poll_brings(site, tmp_path, monkeypatch):
    monkeypatch.setattr("spaam_stream.client.worker._POLL_MS", 3000)
    monkeypatch.setattr("spaam_stream.alerts.rulefile._CHECK_S", 0.0)
    rules = save(tmp_path / "rules.geojson")
    with running(site, Alerts, rules):
        save(rules, feature(ZONE, name="drawn"))
        publish(site, batches(path(1, [90, 110]), range(2), closed=None))
        assert [(event.rule, event.kind) for event in events(site, 1)] == [("drawn", "enter")]


def test_the_webhook_gets_each_event_in_order_though_it_is_down_across_a_restart(site, rules):
    expected = find_events(TRACKS, read_rules(rules), feed="north")
    with receiver(lambda event: 503) as server:
        webhook = Webhook(f"http://127.0.0.1:{server.server_port}/hook?a=b", "secret")
        publish(site, batches(TRACKS, range(30)))
        with running(site, Alerts, rules, webhook) as alerts:
            committed = events(site, len(expected))
            alerts.wait_for_metric("spaam_alerts_webhook_requests_total", 2, outcome="failed")
        server.answer = lambda event: 422 if event["kind"] == "count" else 204
        with running(site, Alerts, rules, webhook) as alerts:
            alerts.wait_for_metric(
                "spaam_alerts_webhook_requests_total", len(expected) - 3, outcome="delivered"
            )
            alerts.wait_for_metric("spaam_alerts_webhook_requests_total", 3, outcome="refused")
    assert [body["id"] for status, *_, body in server.requests if status != 503] == [e.id for e in committed]
    for _, target, headers, body in server.requests:
        assert (target, headers["Authorization"]) == ("/hook?a=b", "Bearer secret")
        assert headers["Idempotency-Key"] == f'"{body["id"]}"'


def test_a_batch_that_lacks_a_part_is_reported_and_holds_up_nothing(site, rules, caplog):
    (halved,) = output.encode_segments(next(batches(path(1, [90, 110]), range(2), closed=None)))
    site.producer.send(site.topics.segments, json.dumps(json.loads(halved) | {"parts": 2}).encode(), b"north")
    publish(site, batches(path(2, [90, 110]), range(2), feed="south", closed=None))
    with running(site, Alerts, rules) as alerts:
        assert {(e.feed, e.kind) for e in events(site, 2)} == {("north", "enter"), ("south", "enter")}
        assert alerts.scrape()("spaam_alerts_bad_messages_total") == 1
    assert "lacks a part" in caplog.text


def send_provisional(site, points, times):
    for time in times:
        own = points[points.time == time]
        frame = Frame(time, time, own.position, own.detection_id)
        for value in output.encode_provisional("north", frame, own, False, 3):
            site.producer.send(site.topics.provisional, value, b"north").get(WAIT_S)


def test_early_events_reach_a_webhook_and_get_their_verdicts_from_the_next_owner(site, tmp_path, monkeypatch):
    rules = save(tmp_path / "rules.geojson", feature(ZONE, name="gate", early=True))
    real, ghost = path(1, [80, 90, 110, 120]), path(2, [80, 90, 110], 30)
    with site.connector.admin() as admin:
        admin.delete_topics([site.topics.early_events])
    with receiver() as server:
        with running(site, Alerts, rules, None, Webhook(server.url)):
            # As in a crash, nothing is committed after the early events.
            monkeypatch.setattr(Store, "commit", lambda *_: None)
            send_provisional(site, together(real, ghost), range(4))
            wait_for(lambda: len(server.requests) == 2, "the early events", WAIT_S)
        monkeypatch.undo()
        assert site.values(site.topics.events) == []
        publish(site, batches(real, range(4)))
        save(rules, feature(ZONE, name="gate"))
        with running(site, Alerts, rules, None, Webhook(server.url)):
            (final,) = events(site, 1)
            keys = lambda: {headers["Idempotency-Key"] for _, _, headers, _ in server.requests}  # noqa: E731
            wait_for(lambda: len(keys()) == 4, "the verdicts", WAIT_S)
    told = list(islice(Client(site.settings).early_events(timeout_s=WAIT_S), 4))
    assert [(e.track_id, e.status) for e in told] == [
        (1, "early"),
        (2, "early"),
        (1, "confirmed"),
        (2, "withdrawn"),
    ]
    assert final.early_id == told[0].id == told[2].id != final.id
    for value in site.values(site.topics.early_events):
        validator("early").validate(json.loads(value))


def test_final_events_go_on_if_early_ones_are_denied_or_another_feed_fails(
    site, tmp_path, monkeypatch, caplog
):
    def denied(*_):
        raise TopicAuthorizationFailedError(site.topics.early_events)

    add = Watches.add
    monkeypatch.setattr("spaam_stream.alerts.consumer.EarlyLog", denied)
    monkeypatch.setattr(
        Watches, "add", lambda own, batch: 1 / 0 if batch.feed == "south" else add(own, batch)
    )
    for feed in ("south", "north"):
        publish(site, batches(path(1, [90, 110]), range(2), feed=feed, closed=None))
    with running(
        site, Alerts, save(tmp_path / "rules.geojson", feature(ZONE, name="a", early=True))
    ) as alerts:
        assert [event.feed for event in events(site, 1)] == ["north"]
        assert [
            alerts.scrape()(f"spaam_alerts_{name}") for name in ("rules_stale", "bad_messages_total")
        ] == [1, 1]
    assert "cannot give early events" in caplog.text


def test_early_events_that_may_not_be_written_cost_one_restore_and_not_one_a_frame(
    site, tmp_path, monkeypatch
):
    tries, passed, pass_on = [], [], Alerts._pass_on

    def denied(*_):
        tries.append(1)
        raise TopicAuthorizationFailedError(site.topics.early_events)

    monkeypatch.setattr(
        Alerts, "_pass_on", lambda own, frame: passed.append(pass_on(own, frame) or frame.time)
    )
    monkeypatch.setattr("spaam_stream.alerts.consumer._DENIED_RETRY_S", 3600.0)
    monkeypatch.setattr("spaam_stream.alerts.consumer.EarlyLog.send", denied)
    rules = save(tmp_path / "rules.geojson", feature(ZONE, name="a", early=True))
    with running(site, Alerts, rules) as alerts:
        send_provisional(site, TRACKS, range(2))
        alerts.wait_for_metric("spaam_alerts_restore_seconds_count", 2)
        send_provisional(site, TRACKS, range(2, 6))
        wait_for(lambda: 5 in passed, "the later frames", WAIT_S)
        publish(site, batches(path(1, [90, 110]), range(2), closed=None))
        assert [event.kind for event in events(site, 1)] == ["enter"]
        assert (len(tries), alerts.scrape()("spaam_alerts_rules_stale")) == (1, 1)
