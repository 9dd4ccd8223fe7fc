"""Restarts, rebalances and lost input, against real Kafka."""

import threading

import numpy as np
import pytest
from kafka import TopicPartition

from benchmarks.faults.check import violations
from benchmarks.rig import wait_for
from spaam_core import Tracker
from spaam_stream.kafka.group.membership import Membership
from spaam_stream.kafka.rereader import Rereader
from spaam_stream.kafka.state.manifest import MANIFEST_KEY, Manifest, encode_state
from spaam_stream.kafka.state.store import Store
from spaam_stream.messages.frames import encode_end
from tests.stream.support import CARS, WAIT_S, assert_whole_tracks, message, offline, points_of


def serve_some(site, numbers):
    site.drive(numbers)
    running = site.serve()
    running.wait_for_metric("spaam_frames_total", len(numbers))
    running.stop()


def test_a_restart_with_changed_settings_keeps_every_track_and_repeats_no_dead_letter(site):
    site.drive(range(5), "south")
    site.send(b"broken")
    site.drive(range(5), "ended", end=True)
    site.drive(range(12))
    first = site.serve()
    first.wait_for_metric("spaam_frames_total", 22)
    first.stop()
    site.drive(range(12, 20), end=True)
    site.drive(range(5, 9), "south", end=True)
    second = site.serve(lag_s=7.0, max_window=5)
    for feed, frames in (("north", 20), ("south", 9)):
        assert violations(site.batches(feed)) == {}
        assert_whole_tracks(points_of(site.batches(feed)), range(frames))
    assert set(points_of(site.batches()).track_id) == set(offline(range(20)).track_id)
    assert len(site.dead_letters(1)) == 1
    assert second.scrape().by("spaam_frames_total", "feed") == {"north": 8, "south": 4}


def test_a_second_instance_takes_over_a_feed_and_its_series(wide_site):
    feeds = [wide_site.feed_at_home_in(partition) for partition in (0, 1)]
    first = wide_site.serve()
    for feed in feeds:
        wide_site.drive(range(12), feed)
    first.wait_for_metric("spaam_frames_total", 24)
    second = wide_site.serve().wait_until_ready()
    wait_for(
        lambda: len(first.scrape().by("spaam_frames_total", "feed")) == 1, "a feed's series to go", WAIT_S
    )
    for feed in feeds:
        wide_site.drive(range(12, 20), feed, end=True)
    for feed in feeds:
        assert violations(wide_site.batches(feed)) == {}
        assert_whole_tracks(points_of(wide_site.batches(feed)), range(20))
    assert [each.scrape()("spaam_assigned_partitions") for each in (first, second)] == [1, 1]
    assert first.scrape()("spaam_feed_events_total", event="resumed") == 0


def test_a_fenced_instance_drops_its_state_and_restores(site):
    site.drive(range(10))
    running = site.serve()
    running.wait_for_metric("spaam_segments_total", CARS)
    rival = Store(site.connector, site.role, 0, 30)
    rival.take_over()
    rival.close()
    site.drive(range(10, 20), end=True)
    assert violations(site.batches()) == {}
    assert_whole_tracks(points_of(site.batches()), range(20))
    assert running.scrape()("spaam_transactions_total", outcome="failed") == 1


def test_an_instance_that_has_stood_still_sends_nothing_until_it_has_joined_again(site, monkeypatch):
    running, link, frozen = site.serve().wait_until_ready(), Tracker.link, threading.Event()

    def freeze_in_link(tracker, frame):
        frozen.set()
        return link(tracker, frame)

    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "link", freeze_in_link)
        patch.setattr(Membership, "is_fresh", property(lambda _: not frozen.is_set()))
        site.drive(range(8), end=True)
        assert frozen.wait(WAIT_S)
        wait_for(lambda: running.scrape()("spaam_assigned_partitions") == 0, "the feeds to go", WAIT_S)
        assert site.values(site.topics.provisional) == site.values(site.topics.segments) == []
    assert_whole_tracks(points_of(site.batches()), range(8))


def test_a_snapshot_that_cannot_be_resumed_is_refused_with_the_cause_or_discarded(site, monkeypatch):
    serve_some(site, range(12))

    def refuse(data, settings, roads):
        raise KeyError("it is from the future")

    monkeypatch.setattr(Tracker, "restore", refuse)
    monkeypatch.setattr("spaam_stream.service.app.warm_up", lambda settings: None)
    refusing = site.serve()
    refusing.thread.join(WAIT_S)
    assert "'north'" in str(refusing.error) and "from the future" in str(refusing.error)
    site.drive(range(12, 20), end=True)
    site.serve(bad_snapshot="discard")
    batches = site.batches(closings=2)
    assert [batch.closed for batch in batches if batch.closed] == ["restart", "end"]
    assert len(np.unique(points_of(batches).track_id)) == 2 * CARS


def test_an_offset_out_of_retention_is_counted_and_the_feed_goes_on(site):
    serve_some(site, range(12))
    site.drive(range(12, 24), end=True)
    with site.connector.admin() as admin:
        admin.delete_records({TopicPartition(site.topics.frames, 0): 14})
    running = site.serve()
    batches = site.batches()
    frames = set(points_of(batches).frame.tolist())
    assert violations(batches) == {}
    assert frames >= set(range(14, 24))
    assert running.scrape()("spaam_expired_messages_total") == 24 - len(frames)


@pytest.mark.parametrize("topic", ["frames", "state"])
def test_no_id_is_reused_after_a_topic_is_lost(site, topic):
    serve_some(site, range(12))
    name = getattr(site.topics, topic)
    with site.connector.admin() as admin:
        admin.delete_topics([name])
        wait_for(lambda: name not in admin.list_topics())
    site.connector.create_topics(name)
    site.producer.close()
    site.producer = site.connector.producer()
    site.drive(range(100, 106), end=True)
    site.serve()
    batches = site.batches(closings=2 if topic == "frames" else 1)
    assert not violations(batches).keys() & {"segment repeated", "segment missing", "detection twice"}
    points = points_of(batches)
    assert_whole_tracks(points[points.frame >= 100], range(100, 106))


def test_a_frame_beyond_the_end_of_a_replaced_topic_is_not_waited_for(site):
    site.drive(range(3))
    rereader = Rereader(site.connector, TopicPartition(site.topics.frames, 0), stopped := threading.Event())
    give_up = threading.Timer(WAIT_S, stopped.set)
    give_up.start()
    try:
        assert [rereader.read(offset) is None for offset in (2, 5, 3, 1)] == [False, True, True, False]
    finally:
        give_up.cancel()
        rereader.close()


def test_a_restore_gets_past_more_ended_feeds_than_the_limit(site):
    """The last owner had read them all, and crashed before it had tracked any."""
    feeds = [f"feed{k}" for k in range(3)]
    for feed in feeds:
        site.drive(range(4), feed, end=True)
    *_, last = site.send(*map(message, range(20)))
    manifest = Manifest(last + 1)
    for name in (*feeds, "north"):
        manifest.open_feed(name, 0)
    site.producer.send(site.topics.state, encode_state(manifest), MANIFEST_KEY).get(WAIT_S)
    site.send(encode_end("north"))
    site.serve(max_feeds=2)
    assert_whole_tracks(points_of(site.batches()), range(20))
    for feed in feeds:
        assert_whole_tracks(points_of(site.batches(feed)), range(4))


@pytest.mark.parametrize("limit", [{"max_message_bytes": 2**20}, {"max_detections": CARS - 1}])
def test_a_limit_that_is_lowered_costs_no_frame_that_was_being_tracked(site, limit):
    site.send(*(message(number, padding="p" * 2**20) for number in range(8)))
    first = site.serve()
    first.wait_for_metric("spaam_frames_total", 8)
    first.stop()
    site.send(message(8, padding="p" * 2**20), encode_end("north"))
    second = site.serve(**limit)
    assert_whole_tracks(points_of(site.batches()), range(8))
    assert [letter["offset"] for letter in site.dead_letters(1)] == [8]
    assert second.scrape()("spaam_expired_messages_total") == 0


def test_messages_that_are_read_again_fare_as_they_did_at_first(site):
    """The last owner had taken all but the fourth under a higher limit, and crashed before it tracked any."""
    sizes = [2**20] * 3 + [2**22] + [2**20] * 3
    *_, last = site.send(*(message(n, padding="p" * size) for n, size in enumerate(sizes)))
    manifest = Manifest()
    manifest.limit_from_now(2**21, 1000)
    manifest.open_feed("north", 0)
    manifest.next_offset = last + 1
    site.producer.send(site.topics.state, encode_state(manifest), MANIFEST_KEY).get(WAIT_S)
    site.send(encode_end("north"))
    site.serve(max_message_bytes=2**20)
    assert_whole_tracks(points_of(site.batches()), [0, 1, 2, 4, 5, 6])


def test_a_feed_that_reopens_at_once_counts_against_the_limit(site, monkeypatch):
    go_on, finish = threading.Event(), Tracker.finish
    running = site.serve(max_feeds=1).wait_until_ready()
    monkeypatch.setattr(Tracker, "finish", lambda tracker: go_on.wait(WAIT_S) and finish(tracker))
    site.drive(range(4), end=True)
    site.drive(range(2), "south")
    site.drive(range(2))
    letters = site.dead_letters(2)
    go_on.set()
    assert [(letter["feed"], letter["reason"]) for letter in letters] == [("north", "too_many_feeds")] * 2
    wait_for(lambda: running.scrape()("spaam_open_feeds") == 1, "the first to close", WAIT_S)
