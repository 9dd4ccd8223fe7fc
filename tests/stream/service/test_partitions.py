"""A feed keeps one tracker and one history, wherever its producers put it and however the topics grow."""

import json
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
from kafka.admin import ConfigResource

from benchmarks.faults.check import violations
from benchmarks.rig import wait_for
from spaam_stream import Client
from spaam_stream.client.export import LatestRun, collect
from spaam_stream.messages.frames import encode_end
from spaam_stream.messages.topics import home_partition
from spaam_stream.service.partitions import partition as partitions
from tests.stream.support import (
    CARS,
    WAIT_S,
    Site,
    assert_same_points,
    assert_whole_tracks,
    message,
    offline,
    points_of,
)

# Its key points to the first partition of one, and to the second of two.
MOVER = next(name for name in (f"feed{k}" for k in count()) if home_partition(name, 2) == 1)


def exported(site, feed):
    with LatestRun() as run:
        collect(site.connector, feed, run, "end", WAIT_S)
        return points_of(run)


def test_a_partition_that_has_stopped_fetching_takes_up_a_new_feed(site, monkeypatch):
    answers, may_doze = [], partitions.Partition._may_doze

    def noted(self, has_feeds):
        answers.append(may_doze(self, has_feeds))
        return answers[-1]

    monkeypatch.setattr(partitions, "_DOZE_AFTER_S", 0.0)
    monkeypatch.setattr(partitions.Partition, "_may_doze", noted)
    site.serve()
    wait_for(lambda: answers.count(True) > 3, "the partition to doze", WAIT_S)
    site.drive(range(8), end=True)
    assert_whole_tracks(points_of(site.batches()), range(8))


def test_a_feed_keeps_its_tracks_when_partitions_are_added_and_through_a_restart(site):
    running = site.serve()
    site.drive(range(10), MOVER, partition=0)
    running.wait_for_metric("spaam_frames_total", 10)
    site.grow(site.topics.frames, 2)
    site.drive(range(10, 20), MOVER, partition=1)
    running.wait_for_metric("spaam_relayed_messages_total", 10)
    running.stop()
    site.drive(range(20, 30), MOVER, partition=1, end=True)
    site.serve()
    batches = site.batches(MOVER)
    assert (violations(batches), {batch.input_partition for batch in batches}) == ({}, {0})
    assert_whole_tracks(points_of(batches), range(30))

    site.drive(range(6), MOVER, partition=1, end=True)
    batches = site.batches(MOVER, closings=2)
    assert batches[-1].input_partition == 1
    ids = np.unique(points_of(batches).track_id)
    assert len(ids) == 2 * CARS and ids.max() < 1000


def test_a_backlog_that_spans_added_partitions_is_tracked_in_order(site):
    site.drive(range(10), MOVER, partition=0)
    site.grow(site.topics.frames, 2)
    site.drive(range(10, 20), MOVER, partition=1, end=True)
    site.serve()
    assert_same_points(points_of(site.batches(MOVER)), offline(range(20)))


def test_two_producers_that_choose_differently_feed_one_tracker(wide_site):
    wide_site.serve(reorder_frames=50, reorder_wait_s=60.0).wait_until_ready()
    for number in range(20):
        wide_site.drive([number], partition=number % 2)
    wide_site.send(encode_end("north"), partition=1)
    assert_whole_tracks(points_of(wide_site.batches()), range(20))


def test_a_feed_s_history_stays_whole_when_segments_get_more_partitions(site):
    reader = Client(site.settings).batches(timeout_s=WAIT_S)
    running = site.serve()
    site.drive(range(12), MOVER)
    assert next(reader).feed == MOVER
    running.stop()
    site.grow(site.topics.segments, 2)
    site.drive(range(12, 24), MOVER, end=True)
    site.serve()
    assert violations(site.batches(MOVER)) == {}
    assert_whole_tracks(exported(site, MOVER), range(24))

    newcomer = next(name for name in (f"new{k}" for k in count()) if home_partition(name, 2) == 1)
    site.drive(range(6), newcomer, end=True)
    assert next(batch for batch in reader if batch.feed == newcomer)


def test_kcat_s_partitioner_changes_neither_ids_nor_the_latest_run(kafka, topic_prefix, require_tool):
    with Site(kafka, topic_prefix, partitions=4) as site:
        feed = next(
            f"feed{k}" for k in count() if zlib.crc32(b"feed%d" % k) % 4 != home_partition(f"feed{k}", 4)
        )

        def send_by_kcat(numbers):
            lines = [*(json.dumps(message(number, feed)) for number in numbers), encode_end(feed).decode()]
            kcat = [
                require_tool("kcat"),
                "-P",
                "-b",
                kafka.bootstrap_servers,
                "-t",
                site.topics.frames,
                "-k",
                feed,
            ]
            subprocess.run(kcat, input="\n".join(lines), text=True, check=True, timeout=WAIT_S)

        send_by_kcat(range(8))
        running = site.serve()
        assert_same_points(exported(site, feed), offline(range(8)))
        running.stop()
        site.drive(range(50, 56), feed, end=True)
        with ThreadPoolExecutor(1) as pool:
            export = pool.submit(exported, site, feed)
            site.serve()
            points = export.result()
        assert_whole_tracks(points, range(50, 56))
        assert CARS <= points.track_id.min() <= points.track_id.max() < 1000
        assert len({batch.input_partition for batch in site.batches(feed, closings=2)}) == 2


def test_a_frame_that_does_not_fit_the_topic_again_is_a_dead_letter(wide_site):
    """Its producer compressed it better than the service does."""
    with wide_site.connector.admin() as admin:
        admin.alter_configs(
            [ConfigResource("topic", wide_site.topics.frames, {"max.message.bytes": str(2**20)})]
        )
    padding = "".join(np.random.default_rng(0).choice(list("ab"), 4 * 2**20))
    wide_site.drive(range(6), partition=0)
    with wide_site.connector.producer(compression_type="zstd") as producer:
        value = json.dumps(message(6, padding=padding)).encode()
        producer.send(wide_site.topics.frames, value, b"north", partition=1).get(WAIT_S)
    wide_site.send(encode_end("north"), partition=1)
    wide_site.serve()
    assert_whole_tracks(points_of(wide_site.batches()), range(6))
    assert [(x["reason"], x["partition"]) for x in wide_site.dead_letters(1)] == [("too_large", 1)]
