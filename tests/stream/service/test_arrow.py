"""Feeds in Arrow, and in both forms at once, against real Kafka."""

import json

from kafka import TopicPartition

from benchmarks.faults.check import violations
from benchmarks.rig import wait_for
from spaam_core import Frame
from spaam_stream import Client, History
from spaam_stream.archive.consumer import Archiver
from spaam_stream.archive.store import Archive
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.config import load_config
from tests.stream.cli.test_kafka_commands import spaam
from tests.stream.service.test_partitions import exported
from tests.stream.support import (
    CARS,
    WAIT_S,
    arrow_frame,
    assert_same_points,
    assert_whole_tracks,
    cars,
    offline,
    points_of,
)
from tests.stream.tracks import running

ARROW = (("content-type", b"application/vnd.apache.arrow.stream"),)


def frame(number):
    columns = {name: [car[name] for car in cars(number)] for name in ("id", "x", "y")}
    return arrow_frame({"feed": "north", "frame": number, "time": number}, columns)


def forms(site, topic):
    """The headers and first bytes that its messages have."""
    with site.connector.consumer(max_poll_records=500) as consumer:
        consumer.assign([partition := TopicPartition(topic, 0)])
        records = wait_for(lambda: consumer.poll(100).get(partition), "messages", WAIT_S)
    return {(tuple(record.headers), record.value[:1]) for record in records}


def test_a_replay_in_arrow_gives_the_same_tracks_to_every_reader(site, tmp_path):
    frames = [Frame(n, n, [(c["x"], c["y"]) for c in cars(n)], [c["id"] for c in cars(n)]) for n in range(12)]
    connector = Connector(load_config(flags=site.flags | {"message_format": "arrow"}).kafka)
    replay(connector, "north", frames, lonlat=False, speed=0)
    site.serve(message_format="arrow")
    expected = offline(range(12))
    assert_same_points(points_of(site.batches()), expected)
    assert_same_points(exported(site, "north"), expected)
    positions = Client(site.settings).provisional("north", start="earliest", timeout_s=WAIT_S)
    last = next(each for each in positions if each.frame == 11)
    assert len(last.points) == CARS and last.sighting.linked.all() and last.sighting.sensor
    assert forms(site, site.topics.frames) == {(ARROW, b"\xff"), ((), b"{")}
    assert forms(site, site.topics.segments) == forms(site, site.topics.provisional) == {(ARROW, b"\xff")}
    with running(site, Archiver, Archive(tmp_path), 0.1) as archiver:
        archiver.wait_for_metric("spaam_archive_points_total", len(expected))
    assert len(History(tmp_path).points()) == len(expected)
    where = (
        "--bootstrap-servers",
        site.settings.bootstrap_servers,
        "--topic-prefix",
        site.settings.topic_prefix,
    )
    (status,) = map(json.loads, spaam("feeds", *where, "--json").splitlines())
    assert (status["feed"], status["state"]) == ("north", "ended")


def test_forms_may_mix_and_change_at_a_restart_and_a_bad_stream_is_a_dead_letter(site):
    site.drive(range(6))
    site.send(frame(6)[:200], *map(frame, range(6, 12)))
    first = site.serve()
    first.wait_for_metric("spaam_frames_total", 12)
    first.stop()
    site.drive(range(12, 20), end=True)
    site.serve(message_format="arrow")
    assert violations(site.batches()) == {}
    assert_whole_tracks(exported(site, "north"), range(20))
    assert forms(site, site.topics.segments) == {((), b"{"), (ARROW, b"\xff")}
    (letter,) = site.dead_letters(1)
    assert (letter["reason"], letter["offset"], "cut short" in letter["detail"]) == ("bad_message", 6, True)
