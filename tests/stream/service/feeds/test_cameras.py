"""Feeds in pixels, and frames that come in parts."""

import json
import math
import random

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.faults.check import violations
from spaam_core import Points
from spaam_stream.kafka.state.manifest import decode_state, encode_state
from spaam_stream.messages.frames import encode_end, open_envelope
from spaam_stream.service.feeds.decoding import Decoder
from spaam_stream.service.feeds.feed import FeedSnapshot
from spaam_stream.service.feeds.ordering import Entry
from tests.stream.service.feeds.bench import Bench
from tests.stream.support import (
    arrow_frame,
    assert_same_points,
    assert_whole_tracks,
    cars,
    message,
    offline,
    points_of,
    validator,
)

# Each camera sees 120 m from south to north, at half a metre a pixel, so that neighbours share a car.
CAMERAS = {"a": 980, "b": 1060, "c": 1140}


def part(number, camera, **others):
    south = CAMERAS[camera]
    seen = [car for car in cars(number) if south <= car["y"] <= south + 120]
    rows = [{"id": car["id"], "x": 2 * (car["x"] - 900), "y": 2 * (car["y"] - south)} for car in seen]
    geometry = {"homography": [[0.5, 0, 900], [0, 0.5, south], [0, 0, 1]], "image_size": [2000, 240]}
    return message(number, camera=camera, detections=rows, **geometry) | others


def parts(numbers, names="abc", **others):
    return [part(number, camera, **others) for number in numbers for camera in names]


def frames_of(points, car):
    return sorted(points.frame[points.detection_id == car].tolist())


@pytest.mark.parametrize("stated", [{}, {"cameras": 3}])
@pytest.mark.parametrize("seed", range(3))
def test_parts_in_any_order_give_one_track_for_each_vehicle(seed, stated):
    draw = random.Random(seed)
    shuffled = sorted(
        parts(range(12), **stated),
        key=lambda each: each["frame"] + draw.uniform(0, 2.5) * bool(each["frame"]),
    )
    validator("frame").validate(shuffled[0])
    bench = Bench().send(*shuffled, end=False)
    assert bench.provisional == list(range(12))
    assert_whole_tracks(bench.send().points, range(12))
    assert bench.reasons == []


def test_the_wait_for_a_camera_is_bounded_by_frames_and_by_time_and_then_its_part_is_late():
    bench = Bench(reorder_frames=2).send(*parts(range(4)), *parts([4, 5], "ab"), end=False)
    bench.feed.take(bench.feed.joiner.stop_waiting(-math.inf))
    assert bench.provisional == [0, 1, 2, 3]
    assert bench.send(*parts([6], "ab"), end=False).provisional[4:] == [4]
    bench.feed.take(bench.feed.joiner.stop_waiting(math.inf))
    assert bench.provisional[4:] == [4, 5, 6]
    bench.send(*parts([4, 5, 6], "c"), part(6, "a"), *parts(range(7, 12)))
    assert (bench.reasons, bench.closings) == (["late"] * 3 + ["repeated"], ["end"])
    assert frames_of(bench.points, "car5") == [0, 1, 2, 3, 7, 8, 9, 10, 11]
    assert len(set(bench.points.track_id)) == 6


def test_a_camera_that_stays_silent_is_no_longer_waited_for():
    bench = Bench().send(*parts(range(2)), *parts(range(2, 40), "ab"), end=False)
    assert bench.provisional == list(range(40))


def test_one_cameras_old_backlog_is_no_restart_but_a_new_clock_of_all_is():
    bench = Bench().send(*parts(range(20, 26)), *parts(range(8), "c"), *parts(range(26, 34)))
    assert (bench.reasons, bench.closings) == (["late"] * 8, ["end"])
    assert Bench().send(*parts(range(100, 106)), *parts(range(8))).closings == ["restart", "end"]


def test_cameras_may_differ_in_their_clocks_or_in_their_counters():
    late = [each | {"time": each["time"] + 0.02 * (each["camera"] == "b")} for each in parts(range(8))]
    ahead = [each | {"frame": each["frame"] + 500 * (each["camera"] == "b")} for each in parts(range(8))]
    for messages in (late, ahead):
        assert_whole_tracks(Bench().send(*messages).points, range(8))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"homography": [1, 2, 3, 2, 4, 6, 0, 0, 1]}, "singular"),
        ({"homography": [[1, 0], [0, 1]]}, "3x3 numbers"),
        ({"homography": None}, "image_size, but none of homography"),
        ({"homography": None, "image_size": None}, "those before it had"),
        ({"homography": [1, 0, 9e6, 0, 1, 0, 0, 0, 1]}, "lies elsewhere"),
        ({"crs": "EPSG:0"}, "CRS 'EPSG:0' is unknown"),
        ({"footprint": [[0, 0], [9, 9], [9, 0], [0, 9]]}, "convex"),
    ],
)
def test_a_part_that_cannot_be_placed_is_a_dead_letter_and_costs_only_its_camera(fault, said):
    faulty = [
        each for number in (4, 5, 6, 7) for each in (*parts([number], "ab"), part(number, "c", **fault))
    ]
    bench = Bench().send(*parts(range(4)), *faulty, *parts(range(8, 12)))
    assert (bench.reasons, bench.closings) == (["wrong_coordinates"] * 4, ["end"])
    assert said in bench.feed.output.rejections[0].refusal.detail
    assert [rejection.offset for rejection in bench.feed.output.rejections] == [14, 17, 20, 23]
    assert (frames_of(bench.points, "car0"), len(frames_of(bench.points, "car5"))) == (list(range(12)), 8)


def test_a_pixel_beyond_the_horizon_is_left_out_with_a_dead_letter():
    rows = [{"x": 10, "y": 300}, {"x": 500, "y": 20}, {"x": 900, "y": 400}]
    bench = Bench().send(message(0, detections=rows, homography=[1, 0, 0, 0, 1, 0, 0, 0.01, -1]))
    assert "1 beyond the horizon" in bench.feed.output.rejections[0].refusal.detail
    assert bench.provisional == [0]


@pytest.mark.parametrize("cut", [1, 13, 20, 26, 31])
def test_a_snapshot_between_parts_loses_and_repeats_nothing(cut):
    messages = parts(range(14))
    messages[17]["homography"] = None
    bench = Bench().send(*messages[:cut], end=False)
    before, reasons, needed = bench.points, bench.reasons, bench.feed.oldest_needed_offset
    state = encode_state(bench.feed.snapshot())
    bench.log[:needed] = [None] * needed  # as Kafka may
    bench.feed = bench.new_feed(bench.feed.next_track_id)
    bench.feed.resume(decode_state(state, FeedSnapshot))
    points, calm = (
        Points.concatenate([before, bench.send(*messages[cut:]).points]),
        Bench().send(*messages).points,
    )
    assert reasons + bench.reasons == ["wrong_coordinates"]
    found, expected = (sorted(zip(p.track_id, p.frame, p.detection_id, strict=True)) for p in (points, calm))
    assert found == expected


def test_one_message_may_hold_the_detections_of_several_cameras():
    def both(number):
        return [car | {"camera": "a"} for car in cars(number)[:4]] + [
            car | {"camera": "b"} for car in cars(number)[3:]
        ]

    assert_whole_tracks(Bench().send(*(message(k, detections=both(k)) for k in range(8))).points, range(8))


def test_a_camera_field_that_is_no_name_changes_nothing():
    bench = Bench().send(*(message(k, camera={"focal_mm": 85}, crs="local") for k in range(8)))
    assert_same_points(bench.points, offline(range(8)))


def test_times_stamped_in_bursts_and_an_odd_scale_are_each_warned_of_once(caplog):
    calm = Bench().send(*range(60))
    assert (calm.events("uneven_times"), calm.events("odd_scale")) == (0, 0)
    bursts = Bench().send(*(message(k, time=k // 2 * 2 + k % 2 * 0.004) for k in range(60)))
    assert bursts.events("uneven_times") == 1 and "stamped on arrival" in caplog.records[0].cause
    shrunk = Bench().send(*(message(k, homography=np.diag([0.15, 0.15, 1]).tolist()) for k in range(30)))
    assert shrunk.events("odd_scale") == 1 and "10 times as long" in caplog.records[-1].cause


def test_parts_are_joined_exactly_once_through_a_restart_and_a_silence(site):
    messages = [each for each in parts(range(20)) if (each["frame"], each["camera"]) != (5, "c")]
    site.send(*messages[:17])
    first = site.serve(reorder_wait_s=0.2)
    first.wait_for_metric("spaam_frames_total", 6)  # which takes the wait for frame 5 to end
    first.stop()
    site.send(*messages[17:36])
    second = site.serve(reorder_wait_s=600)
    second.wait_for_metric("spaam_frames_total", 6)
    second.stop()  # with one part of frame 12 in hand
    site.send(*messages[36:], encode_end("north"))
    site.serve(reorder_wait_s=600)
    assert violations(site.batches()) == {}
    points = points_of(site.batches())
    assert (len(points), len(set(points.track_id))) == (6 * 20 - 1, 6)
    assert set(points.attributes["camera"].tolist()) == set(CAMERAS)
    assert [json.loads(value) for value in site.values(site.topics.dead_letters)] == []


@pytest.mark.parametrize("order", ["abc", "cab"])
@pytest.mark.parametrize("stated", [{}, {"cameras": 3}])
@pytest.mark.parametrize("lost", [(1, "c"), (9, "c"), (9, "a")])
def test_a_camera_that_counts_behind_stays_in_step_after_a_lost_part(order, stated, lost):
    sent = [each for each in parts(range(20), order, **stated) if (each["frame"], each["camera"]) != lost]
    in_step = Bench().send(*sent)
    behind = Bench().send(*(each | {"frame": each["frame"] - (each["camera"] == "c")} for each in sent))
    assert behind.reasons == []
    assert_same_points(behind.points, in_step.points)


def test_degrees_of_32_bits_are_warned_of_once(caplog):
    degrees = pa.array([44.4947], pa.float32())
    decoder = Decoder("north", 100)
    for number in range(2):
        value = arrow_frame(
            {"feed": "north", "frame": number, "time": number}, {"lon": degrees, "lat": degrees}
        )
        envelope = open_envelope(value, 2**25, 100)
        assert len(decoder.decode(Entry.of(envelope, 0, 0, 0), {0: envelope}, False).frame) == 1
    assert caplog.text.count("32 bits") == 1
