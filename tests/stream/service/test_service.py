"""One instance against real Kafka: what it publishes, and feeds in every condition."""

import json
import subprocess
import threading
import time
import tracemalloc
from unittest.mock import Mock

import highspy
import numpy as np
import pytest
from kafka import TopicPartition

from benchmarks.faults.check import violations
from benchmarks.rig import ROOT, http_get, wait_for
from spaam_core import Tracker
from spaam_stream import Client
from spaam_stream.messages.frames import encode_end
from spaam_stream.service.partitions import lane
from tests.stream.support import (
    CARS,
    WAIT_S,
    assert_same_points,
    assert_whole_tracks,
    cars,
    message,
    offline,
    points_of,
    validator,
)


def test_what_is_sent_fits_the_schemas_and_moves_the_metrics(site, require_tool):
    running = site.serve().wait_until_ready()
    site.send(b"{", *map(message, range(12)), encode_end("north"))
    assert_same_points(points_of(site.batches()), offline(range(12)))
    for name, topic in zip(("segments", "provisional", "dead-letter"), site.topics[1:4], strict=True):
        check, sent = validator(name), list(map(json.loads, site.values(topic)))
        assert sent
        for each in sent:
            check.validate(each)
            assert each.keys() ^ check.schema["properties"].keys() <= {"alternatives", "registration"} - set(
                each
            )
            assert not check.is_valid(each | {"version": 2})
    positions = list(Client(site.settings).provisional("north", start="earliest", timeout_s=1))
    assert [each.frame for each in positions] == list(range(12))
    assert sorted(positions[-1].points.track_id) == list(range(CARS))

    running.wait_for_metric("spaam_points_total", 12 * CARS, feed="north")
    metrics = running.scrape()
    assert (metrics("spaam_frames_total"), metrics("spaam_detections_total")) == (12, 12 * CARS)
    assert metrics("spaam_links_total") == 11 * CARS
    assert 0.5 < metrics("spaam_link_confidence_total") / metrics("spaam_links_total") <= 1
    assert metrics("spaam_provisional_delay_seconds_count") == 12
    assert metrics("spaam_publish_delay_seconds_count") > 0
    assert metrics("spaam_stage_seconds_total", stage="commit") > 0
    assert not metrics.by("spaam_last_frame_timestamp_seconds", "feed")
    port = running.service.metrics_port
    assert [http_get(port, path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
    check = [require_tool("promtool"), "check", "metrics"]
    subprocess.run(check, input=http_get(port, "/metrics")[1], text=True, check=True)


def test_bad_messages_become_dead_letters_and_the_feed_goes_on(site):
    bad = {
        "tombstone": None,
        "bad_json": b'{"feed": "north", \xff',
        "too_deep": b"[" * 100_000,
        "newer_version": message(3, version=2),
        "bad_message": message(3, time="noon"),
        "wild_time": message(3, time=1.8e12),
        "repeated": message(2),
        "bad_detections": message(3, detections=[*cars(3), {"x": float("nan"), "y": 0}]),
    }
    site.drive(range(3))
    offsets = site.send(*bad.values())
    site.send(*(message(number, altitude={"feet": 9000}) for number in range(4, 12)), encode_end("north"))
    running = site.serve()
    assert_same_points(points_of(site.batches()), offline(range(12)))
    letters = site.dead_letters(len(bad))
    assert [(x["reason"], x["offset"]) for x in letters] == list(zip(bad, offsets, strict=True))
    assert json.loads(letters[3]["value"]) == bad["newer_version"]
    for reason in bad:
        running.wait_for_metric("spaam_rejected_messages_total", 1, reason=reason)
    assert running.scrape()("spaam_rejected_detections_total", reason="malformed") == 1


@pytest.mark.parametrize("codec", [None, "lz4"])
def test_a_header_that_is_not_utf_8_is_ignored(site, codec):
    class Latin(str):
        def encode(self, *_):
            return super().encode("latin-1")

    with site.connector.producer(compression_type=codec) as producer:
        value = json.dumps(message(0)).encode()
        producer.send(site.topics.frames, value, b"north", headers=[(Latin("caméra"), b"1")]).get(WAIT_S)
    site.drive(range(1, 6), end=True)
    site.serve()
    assert_whole_tracks(points_of(site.batches()), range(6))


def test_a_missing_frame_is_waited_for_only_so_long(site):
    running = site.serve(reorder_wait_s=0.2)
    site.drive([0, 1, 2, 3, 5])
    running.wait_for_metric("spaam_frames_total", 5)
    site.send(message(4), message(6, time=-70.0))
    assert [letter["reason"] for letter in site.dead_letters(2)] == ["late", "late"]


def test_a_silent_feed_is_finalized_and_freed_and_comes_back_with_new_ids(site):
    site.drive(range(8))
    running = site.serve(idle_timeout_s=0.5)
    first = site.batches()
    assert first[-1].closed == "idle"
    assert_whole_tracks(points_of(first), range(8))
    wait_for(lambda: running.scrape()("spaam_open_feeds") == 0)
    assert running.scrape()("spaam_last_frame_timestamp_seconds", feed="north") > 0
    with site.connector.consumer(group_id=site.settings.topic_prefix) as consumer:
        assert consumer.committed(TopicPartition(site.topics.frames, 0)) == 8
    running.stop()
    site.drive(range(8), end=True)
    site.serve()
    assert len(np.unique(points_of(site.batches(closings=2)).track_id)) == 2 * CARS


def test_a_slow_feed_costs_neither_membership_nor_other_feeds_nor_its_own_tracks(site, monkeypatch, tmp_path):
    (tmp_path / "spaam.toml").write_text("[feeds.heavy]\nseed = 7")
    advance, go_on = Tracker.advance, threading.Event()

    def hold_up_the_heavy_feed(tracker):
        if tracker.settings.seed == 7:
            go_on.wait(WAIT_S)
        return advance(tracker)

    running = site.serve(tmp_path / "spaam.toml", session_timeout_s=4, idle_timeout_s=2).wait_until_ready()
    monkeypatch.setattr(Tracker, "advance", hold_up_the_heavy_feed)
    monkeypatch.setattr(lane, "_MAX_QUEUED_BYTES", 1000)
    started = time.monotonic()
    site.send(*(message(n, "heavy", detections=cars(n, 7)) for n in range(40)))
    site.send(encode_end("heavy"))
    site.drive(range(6), end=True)
    assert_whole_tracks(points_of(site.batches()), range(6))
    running.wait_for_metric("spaam_consumer_lag_messages", 40)
    time.sleep(max(0, started + 5 - time.monotonic()))
    go_on.set()
    heavy = site.batches("heavy")
    assert (len(points_of(heavy)), violations(heavy)) == (40 * 7, {})
    assert running.scrape()("spaam_rebalances_total") == 1


def test_a_live_feed_that_falls_behind_gets_less_effort_and_loses_no_frame(site, monkeypatch):
    running, efforts, advance = site.serve(max_delay_s=0.3).wait_until_ready(), [], Tracker.advance

    def advance_slowly_at_first(tracker):
        time.sleep(0.15 if 0 not in efforts else 0)
        efforts.append(tracker.effort)
        return advance(tracker)

    monkeypatch.setattr(Tracker, "advance", advance_slowly_at_first)
    sent, deadline = 0, time.monotonic() + WAIT_S
    while not (0 in efforts and efforts[-1] == 3) and time.monotonic() < deadline:
        site.send(message(sent, time=sent / 20, detections=cars(sent / 20)))
        sent += 1
        time.sleep(0.05)
    running.wait_for_metric("spaam_frames_total", sent)
    assert (set(efforts), np.abs(np.diff(efforts)).max()) == ({0, 1, 2, 3}, 1)
    assert running.scrape().by("spaam_effort_level", "feed") == {"north": efforts[-1]}


@pytest.mark.parametrize(
    ("outcome", "method", "stand_in"),
    [
        ("failed", "run", Mock(side_effect=RuntimeError("out of order"))),
        ("timeout", "getModelStatus", Mock(return_value=highspy.HighsModelStatus.kTimeLimit)),
    ],
)
def test_a_solve_that_does_not_finish_keeps_the_tracks(site, monkeypatch, outcome, method, stand_in):
    rng = np.random.default_rng(0)
    start, velocity = rng.uniform(5000, 5060, (40, 2)), rng.normal(0, 5, (40, 2))

    def with_a_jam(number):
        jam = start + number * velocity + rng.normal(0, 1, start.shape)
        return message(number, detections=cars(number) + [{"x": x, "y": y} for x, y in jam.tolist()])

    running = site.serve().wait_until_ready()
    monkeypatch.setattr(highspy.Highs, method, stand_in)
    site.send(*map(with_a_jam, range(12)), encode_end("north"))
    batches = site.batches()
    points = points_of(batches)
    in_jam = points.position[:, 0] > 4000
    assert running.scrape()("spaam_bip_solves_total", outcome=outcome) > 0
    assert (violations(batches), site.values(site.topics.dead_letters)) == ({}, [])
    assert_whole_tracks(points[~in_jam], range(12))
    assert in_jam.sum() > 12 * len(start) / 2


def test_the_segments_topic_takes_one_segment_over_a_mebibyte(site):
    value = np.random.default_rng(0).bytes(2**21)
    site.producer.send(site.topics.segments, value, b"north").get(WAIT_S)
    assert site.values(site.topics.segments) == [value]


def test_frames_segments_and_snapshots_over_a_mebibyte(site):
    count, padding = 7000, "p" * 115

    def large(number):
        return message(number, detections=[c | {"id": c["id"] + padding} for c in cars(number, count)])

    assert len(json.dumps(large(0))) > 2**20
    site.send(*map(large, range(7)))
    first = site.serve()
    first.wait_for_metric("spaam_frames_total", 7)
    first.wait_for_metric("spaam_snapshot_bytes", 2**20)
    first.stop()
    site.send(large(7), encode_end("north"))
    site.serve()
    batches = site.batches()
    assert (violations(batches), len(points_of(batches))) == ({}, 8 * count)
    assert len(np.unique(points_of(batches).track_id)) == count
    assert max(len(value or b"") for topic in site.topics[1:] for value in site.values(topic)) < 2**20
    *_, last = Client(site.settings).provisional("north", start="earliest", timeout_s=1)
    assert (last.frame, len(last.points)) == (7, count)


def test_a_message_that_expands_past_the_limit_is_refused_in_bounded_memory(site):
    for codec in ("gzip", "lz4", "zstd"):
        with site.connector.producer(compression_type=codec) as producer:
            producer.send(site.topics.frames, b" " * 30_000_000, b"north").get()
    with site.connector.producer(compression_type=None) as producer:
        producer.send(site.topics.frames, b" " * (2**20 + 1), b"north").get()
    site.serve(topic_prefix=f"{site.settings.topic_prefix}-warm").wait_until_ready().stop()
    tracemalloc.start()
    try:
        site.serve(max_message_bytes=2**20)
        letters = site.dead_letters(4)
        assert tracemalloc.get_traced_memory()[1] < 25_000_000
    finally:
        tracemalloc.stop()
    assert [(letter["reason"], letter["truncated"]) for letter in letters] == [("too_large", True)] * 4
    site.drive(range(6), end=True)
    assert_whole_tracks(points_of(site.batches()), range(6))


def test_feeds_past_the_limit_are_refused_and_their_series_are_bounded(site):
    running = site.serve(max_feeds=2)
    site.send(*(message(0, f"feed{k}") for k in range(30)))
    assert [letter["reason"] for letter in site.dead_letters(28)] == ["too_many_feeds"] * 28
    frames = running.scrape().by("spaam_frames_total", "feed")
    assert {"feed0", "feed1"} <= frames.keys() and len(frames) <= 4  # and the last two that were refused
    site.send(encode_end("feed0"))
    for k in range(30, 40):
        site.drive(range(4), f"feed{k}", end=True)
    assert_whole_tracks(points_of(site.batches("feed39")), range(4))
    wait_for(lambda: len(running.scrape().by("spaam_frames_total", "feed")) == 3, "old series to go", WAIT_S)


def test_each_feed_has_its_own_settings_and_map(site, tmp_path):
    road = {"type": "LineString", "coordinates": [[90_000, 90_000], [91_000, 90_000]]}
    (tmp_path / "far.geojson").write_text(json.dumps(road))
    (tmp_path / "spaam.toml").write_text('[feeds.south]\nmin_detections = 50\nroads = "far.geojson"')
    for feed in ("north", "south"):
        site.drive(range(4), feed, end=True)
    running = site.serve(tmp_path / "spaam.toml")
    assert (len(points_of(site.batches("north"))), len(points_of(site.batches("south")))) == (4 * CARS, 0)
    assert running.scrape()("spaam_feed_events_total", event="off_map") == 1


def test_a_feed_keeps_its_ids_apart_in_another_partition_and_needs_a_key(wide_site):
    feed = wide_site.feed_at_home_in(0)
    wide_site.drive(range(6), feed, end=True)
    wide_site.drive(range(6), feed, end=True, partition=1)
    wide_site.producer.send(wide_site.topics.frames, json.dumps(message(0)).encode()).get()
    wide_site.serve()
    assert len(np.unique(points_of(wide_site.batches(feed, closings=2)).track_id)) == 2 * CARS
    assert [letter["reason"] for letter in wide_site.dead_letters(1)] == ["no_key"]


@pytest.mark.parametrize("codec", ["none", "snappy"])
def test_the_documented_kcat_producer(wide_site, require_tool, codec):
    require_tool("kcat")
    page = (ROOT / "docs/messages.md").read_text()
    script = next(block for block in page.split("```")[1::2] if "kcat -P" in block).removeprefix("console")
    script = script.replace("$ ", "", 1).replace("localhost:9092", wide_site.settings.bootstrap_servers)
    script = script.replace("spaam.frames", f"{wide_site.topics.frames} -z {codec}")
    subprocess.run(["sh", "-e", "-c", script], check=True, timeout=WAIT_S)
    wide_site.serve(lag_s=20.0)
    (segment,) = [segment for batch in wide_site.batches() for segment in batch]
    assert (segment.starts, segment.ends, segment.continues) == (True, True, False)
    assert [point.detection_id for point in segment.points] == ["a", "b", "c", "d", "e"]


def test_the_client_grows_tracks_from_the_start_or_mid_feed(site):
    running = site.serve()
    site.drive(range(10))
    running.wait_for_metric("spaam_frames_total", 10)
    running.stop()
    client = Client(site.settings)
    early = len(list(client.segments("north", group="alerts-" + site.settings.topic_prefix, timeout_s=2)))
    assert early >= CARS
    site.drive(range(10, 20), end=True)
    site.serve()
    site.batches()
    whole = [t for t in client.tracks("north", timeout_s=1) if t.ended]
    assert [([p.frame for p in t.points], t.from_start) for t in whole] == [(list(range(20)), True)] * CARS
    assert whole[0].points[-1].speed == pytest.approx(10, abs=0.5)
    joined = client.tracks(group="alerts-" + site.settings.topic_prefix, timeout_s=2, max_points=3)
    late = [t for t in joined if t.ended]
    assert [([p.frame for p in t.points], t.from_start) for t in late] == [([17, 18, 19], False)] * CARS
    assert list(client.segments(start="latest", timeout_s=0.3)) == []
