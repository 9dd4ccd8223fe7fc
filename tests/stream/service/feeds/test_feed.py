"""Feeds as they really arrive, without Kafka."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaam_core import RoadMap, SnapshotError, Tracker
from spaam_stream.kafka.state.manifest import Manifest, decode_state, encode_state
from spaam_stream.service.feeds.feed import FeedSnapshot
from spaam_stream.service.feeds.ordering import Entry, Reject, Release, Restart, Sequencer
from spaam_stream.service.feeds.screening import MAX_AT_ONE_SPOT
from tests.stream.service.feeds.bench import Bench
from tests.stream.support import CARS, LAG_S, assert_same_points, assert_whole_tracks, cars, message, offline

SAMPLES = Path(__file__).with_name("samples")


def in_degrees(number, swapped=False, lon=11.0):
    rows = [(lon + c["x"] / 80_000, 44 + c["y"] / 111_000) for c in cars(number)]
    names = ("lat", "lon") if swapped else ("lon", "lat")
    return message(
        number,
        detections=[{"id": f"car{k}", **dict(zip(names, row, strict=True))} for k, row in enumerate(rows)],
    )


def one_road(start, end, lonlat):
    flags = np.zeros(1, bool), np.full(1, 2), np.full(1, np.nan)
    return RoadMap(np.array([start, end], float), np.arange(2), np.array([0, 2]), *flags, lonlat)


def test_frames_in_order_are_tracked_at_once_and_as_a_file_is():
    bench = Bench().send(*range(12), end=False)
    assert bench.provisional == list(range(12))
    assert_same_points(bench.send().points, offline(range(12)))


def test_frames_out_of_order_are_put_in_order():
    bench = Bench().send(0, 1, 2, 4, 3, 5, 8, 7, 6, 9, 10, 11)
    assert_same_points(bench.points, offline(range(12)))
    assert (bench.reasons, bench.events("reordered")) == ([], 3)


def test_the_wait_for_a_missing_frame_is_bounded_and_then_it_is_late():
    bench = Bench(reorder_frames=2).send(0, 1, 2, 3, 5, 6, end=False)
    assert bench.provisional == [0, 1, 2, 3]
    bench.send(7, 4, 8)
    assert (bench.reasons, bench.events("gap")) == (["late"], 1)
    assert_whole_tracks(bench.points, [0, 1, 2, 3, 5, 6, 7, 8])


def test_a_burst_of_late_frames_is_no_restart():
    numbers = [0, 1, 2, *range(7, 14)]
    bench = Bench().send(*numbers, 3, 4, 5, 6, 14)
    assert (bench.reasons, bench.closings) == (["late"] * 4, ["end"])


def test_repeated_frames_are_tracked_once():
    bench = Bench().send(*range(8), *range(3, 8), 9, 9, 8, 10)
    assert bench.reasons == ["repeated"] * 6
    assert_same_points(bench.points, offline(range(11)))


@pytest.mark.parametrize("wild", [{"time": 4e9}, {"time": 25.0}, {"time": 4e9, "frame": 10**9}])
def test_one_time_far_ahead_costs_only_its_frame(wild):
    bench = Bench().send(*range(5), message(5, **wild), end=False)
    bench.feed.take(bench.feed.sequencer.stop_waiting())
    bench.send(*range(6, 20))
    assert (bench.reasons, bench.closings) == (["wild_time"], ["end"])
    assert_whole_tracks(bench.points, [*range(5), *range(6, 20)])


def test_one_time_far_behind_costs_only_its_frame():
    bench = Bench().send(*range(5), message(5, time=-4e9), *range(6, 12))
    assert bench.reasons == ["late"]
    assert_whole_tracks(bench.points, [*range(5), *range(6, 12)])


def test_a_wild_first_time_makes_no_later_frame_late():
    bench = Bench().send(message(0, time=4e9), *range(1, 12))
    assert bench.reasons == []
    assert_whole_tracks(bench.points, range(1, 12))


def test_a_clock_that_jumps_ahead_is_believed_at_its_second_frame():
    bench = Bench().send(*range(6), *(message(n, time=5000.0 + n) for n in (6, 7)), end=False)
    bench.feed.take(bench.feed.sequencer.stop_waiting())
    assert (bench.provisional, bench.reasons) == (list(range(8)), [])


def test_a_restarted_clock_ends_the_tracks_and_loses_no_frame():
    bench = Bench().send(*range(100, 110), *range(10))
    assert (bench.reasons, bench.closings, bench.events("restart")) == ([], ["restart", "end"], 1)
    points = bench.points
    before, after = points[points.frame >= 100], points[points.frame < 100]
    assert_whole_tracks(before, range(100, 110))
    assert_whole_tracks(after, range(10))
    assert after.track_id.min() > before.track_id.max()


def test_a_restarted_clock_is_recognized_even_if_each_frame_outwaits_the_patience():
    bench = Bench().send(*range(100, 110), end=False)
    for number in range(10):
        bench.send(number, end=False).feed.take(bench.feed.sequencer.give_up_restart())
    assert (bench.reasons, bench.provisional[10:]) == (["late"] * 2, list(range(2, 10)))


def test_a_clock_in_days_does_not_fill_the_buffer_for_ever(monkeypatch):
    monkeypatch.setattr("spaam_stream.service.feeds.feed._MIN_BUFFER_LIMIT", 0)
    limit = int(100 * LAG_S)
    frames = [message(n, time=46_000 + n / 86_400, detections=cars(n / 100)) for n in range(limit + 10)]
    bench = Bench().send(*frames, end=False)
    assert (bench.closings, bench.reasons) == (["restart"], [])
    assert (bench.feed.oldest_needed_offset, len(bench.provisional)) == (limit + 1, limit + 10)


def test_restarted_frame_numbers_keep_the_tracks():
    bench = Bench().send(*range(6), *(message(n, frame=n - 6) for n in range(6, 12)))
    assert (bench.reasons, bench.events("renumbered")) == ([], 1)
    assert_whole_tracks(bench.points, [*range(6), *range(6)])


@pytest.mark.parametrize("why", ["end", "idle"])
def test_a_closed_feed_holds_nothing_and_resumes_with_new_ids(why):
    bench = Bench().send(*range(8), end=False)
    bench.feed.close(why)
    assert (bench.feed.snapshot(), bench.feed.oldest_needed_offset, bench.events(why)) == (None, None, 1)
    assert len(np.unique(bench.send(*range(8)).points.track_id)) == 2 * CARS


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(
        st.tuples(st.integers(0, 30), st.sampled_from([*range(30), 500, -500]), st.booleans()), max_size=60
    )
)
def test_every_frame_is_released_in_time_order_or_rejected(arrivals):
    sequencer, steps = Sequencer(3), []
    for offset, (number, time, waits) in enumerate(arrivals):
        steps += sequencer.add(Entry(offset, number, time, number, 0.0))
        steps += [*sequencer.stop_waiting(), *sequencer.give_up_restart()] if waits else []
        assert len(sequencer.waiting) <= 5
    steps += sequencer.drain()
    decided = [step.entry.offset for step in steps if isinstance(step, Release | Reject)]
    assert sorted(decided) == list(range(len(arrivals)))
    latest = -np.inf
    for step in steps:
        if isinstance(step, Release):
            assert step.entry.time > latest
        latest = (
            -np.inf if isinstance(step, Restart) else step.entry.time if isinstance(step, Release) else latest
        )


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 9), st.sampled_from([0.5, 1, 3, 1000]), st.booleans()), max_size=40))
def test_frames_with_rising_times_are_all_released_whatever_their_numbers_and_timing(arrivals):
    sequencer, steps, time = Sequencer(3), [], 0
    for offset, (number, step_s, waits) in enumerate(arrivals):
        steps += sequencer.add(Entry(offset, number, time := time + step_s, offset, 0.0))
        steps += sequencer.stop_waiting() if waits else []
    steps += sequencer.drain()
    assert [(type(step), step.entry.offset) for step in steps] == [(Release, k) for k in range(len(arrivals))]


@pytest.mark.parametrize(
    ("bad", "flaw"),
    [
        ({"x": float("nan"), "y": 1.0}, "malformed"),
        ({"x": float("-inf"), "y": 1.0}, "malformed"),
        ({"x": "east", "y": 1.0}, "malformed"),
        ({"x": 1.0}, "malformed"),
        ({"lon": 1.0, "lat": 1.0}, "malformed"),
        (None, "malformed"),
        ({"id": "x" * 129, "x": 1.0, "y": 1.0}, "malformed"),
        ({"id": "x" + "\0" * 128, "x": 1.0, "y": 1.0}, "malformed"),
        ({"x": 1e300, "y": 1.0}, "impossible"),
        ({"x": 9e6, "y": 1.0}, "impossible"),
        ({"id": "car2", "x": 1.0, "y": 1.0}, "repeated_id"),
    ],
)
def test_a_bad_detection_does_not_cost_its_frame(bad, flaw):
    bench = Bench().send(*range(4), message(4, detections=[*cars(4), bad]), *range(5, 9))
    assert (bench.reasons, bench.feed.output.flaws) == (["bad_detections"], {flaw: 1})
    assert f"first at index {CARS}" in bench.feed.output.rejections[0].refusal.detail
    assert_same_points(bench.points, offline(range(9)))


def test_a_crowd_at_one_spot_is_thinned():
    crowd = [{"x": 5000.0, "y": 5000.0}] * 3000
    bench = Bench().send(*(message(n, detections=cars(n) + crowd) for n in range(6)))
    assert bench.feed.output.flaws == {"crowded": 6 * (3000 - MAX_AT_ONE_SPOT)}
    assert_whole_tracks(bench.points[bench.points.position[:, 0] < 4000], range(6))


def test_empty_frames_are_frames():
    bench = Bench().send(message(0, detections=[]), *range(1, 5), message(5, detections=[]), *range(6, 9))
    assert bench.reasons == []
    assert_whole_tracks(bench.points, [1, 2, 3, 4, 6, 7, 8])


def test_a_feed_of_only_empty_frames_is_counted_and_published():
    bench = Bench().send(*(message(number, detections=[]) for number in range(3)))
    assert bench.provisional == [0, 1, 2]
    assert bench.metrics.registry.get_sample_value("spaam_frames_total", {"feed": "north"}) == 3


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        (in_degrees(4, swapped=True), "swapped"),
        (in_degrees(4, swapped=True, lon=120), "swapped"),
        (message(4), "the frame has x and y"),
        (message(4, detections=[{"lon": c["x"], "lat": c["y"]} for c in cars(4)]), "not degrees"),
        (
            message(4, detections=[{"x": d["lon"], "y": d["lat"]} for d in in_degrees(4)["detections"]]),
            "be degrees",
        ),
    ],
)
def test_a_frame_in_other_coordinates_is_refused_with_the_cause(odd, cause):
    bench = Bench().send(*map(in_degrees, range(4)), odd, *map(in_degrees, range(5, 9)))
    assert bench.reasons == ["wrong_coordinates"]
    assert cause in bench.feed.output.rejections[0].refusal.detail
    assert_whole_tracks(bench.points, [0, 1, 2, 3, 5, 6, 7, 8])


def test_a_feed_that_stays_elsewhere_starts_anew_there():
    bench = Bench().send(in_degrees(0, swapped=True), *map(in_degrees, range(1, 10)))
    assert (bench.reasons, bench.closings) == (["wrong_coordinates"] * 2, ["restart", "end"])
    assert_whole_tracks(bench.points, range(3, 10))


def test_the_map_shows_swapped_coordinates_from_the_first_frame():
    roads = one_road((11.0128, 44.008), (11.0128, 44.012), True)
    bench = Bench(roads).send(*(in_degrees(n, swapped=True) for n in range(4)))
    assert (bench.reasons, len(bench.points)) == (["wrong_coordinates"] * 4, 0)


@pytest.mark.parametrize(
    "roads", [one_road((9e4, 9e4), (9e4, 91e3), False), one_road((1, 2), (1.01, 2), True)]
)
def test_a_map_that_does_not_fit_is_reported_and_the_feed_is_tracked(roads, caplog):
    bench = Bench(roads).send(*range(8))
    assert (bench.reasons, bench.events("off_map")) == ([], 1)
    assert "the map" in caplog.records[0].cause
    assert_whole_tracks(bench.points, range(8))


def test_too_many_detections_cost_their_frame():
    bench = Bench(max_detections=10).send(0, 1, 2, message(3, detections=cars(3, 11)), 4, 5)
    assert bench.reasons == ["too_many_detections"]
    assert_whole_tracks(bench.points, [0, 1, 2, 4, 5])


def test_a_tracker_that_fails_ends_its_tracks_and_the_feed_goes_on(monkeypatch):
    bench = Bench().send(*range(8), end=False)
    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "link", lambda *_: 1 / 0)
        bench.send(8, end=False)
    bench.send(*range(9, 16))
    assert (bench.reasons, bench.closings) == (["tracker_failed"], ["restart", "end"])
    assert (len(bench.points), len(np.unique(bench.points.track_id))) == (15 * CARS, 2 * CARS)


@pytest.mark.parametrize("cut", [1, 3, 7, 9, 12])
def test_a_feed_resumes_from_any_snapshot_with_its_ids_and_its_waiting_frames(cut):
    flawed = message(5, detections=[*cars(5), None])
    arrivals = [0, 1, 2, 3, 4, flawed, 6, 8, 9, 7, 10, 11, 12, 13]
    bench = Bench().send(*arrivals[:cut], end=False)
    old, bench.feed = bench.feed, bench.new_feed(bench.feed.next_track_id)
    bench.feed.output = old.output
    bench.feed.resume(decode_state(encode_state(old.snapshot()), FeedSnapshot))
    bench.send(*arrivals[cut:])
    assert (bench.provisional, bench.reasons) == (list(range(14)), ["bad_detections"])
    assert_whole_tracks(bench.points, range(14))
    assert set(bench.points.track_id) == set(offline(range(14)).track_id)


def test_stored_state_of_version_1_is_resumed():
    manifest = decode_state((SAMPLES / "manifest.v1.msgpack").read_bytes(), Manifest)
    assert (manifest.resume_offset, manifest.closed) == (10, {"south": 90})
    snapshot = decode_state((SAMPLES / "snapshot.v1.msgpack").read_bytes(), FeedSnapshot)
    bench = Bench().send(*range(10), end=False)
    # The tracker's part has a version and a sample of its own.
    current, bench.feed = bench.feed.snapshot(), bench.new_feed(manifest.open["north"].next_track_id)
    snapshot.tracker, snapshot.buffered = current.tracker, snapshot.order.released[-len(current.buffered) :]
    bench.feed.resume(snapshot)
    points = bench.send(9, 10, 11).points
    assert bench.reasons == ["repeated"]
    assert set(points.track_id) == set(range(CARS))
    assert_whole_tracks(points, range(current.buffered[0].number, 12))


@pytest.mark.parametrize(
    ("data", "cause"), [(encode_state(Manifest(version=2)), "version 2"), (b"\xc1", "damaged")]
)
def test_state_that_cannot_be_read_says_why(data, cause):
    with pytest.raises(SnapshotError, match=cause):
        decode_state(data, Manifest)


def test_ids_are_not_reused_after_a_name_is_forgotten():
    manifest = Manifest(closed={"old": 500})
    for number in range(1001):
        manifest.open_feed(f"feed{number}", number)
        manifest.close_feed(f"feed{number}")
    manifest.open_feed("old", 2000)
    assert (len(manifest.closed), manifest.open["old"].next_track_id) == (1000, 500)
