"""The tracker's promises: sound segments, a bounded lag, flat memory and repeatable results."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaam_core import Frame, InputError, Points, SettingsError, Tracker, TrackerSettings, track
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.settings import METHODS
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import assert_sound, film, road_map, run, straight


@pytest.fixture(scope="module")
def scene():
    return simulate(150, 90, seed=5, lonlat=False)


def random_feed(seed):
    """A crowded, badly filmed square: misses, clutter, piles, empty frames and outages."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 25)
    start, velocity = rng.uniform(0, 120, (count, 2)), rng.normal(0, rng.choice([0.5, 8]), (count, 2))
    times = np.cumsum(rng.choice([0.001, 0.5, 0.8, 1, 3, 30], 45, p=[0.03, 0.4, 0.3, 0.2, 0.05, 0.02]))
    for number, time in enumerate(times):
        seen = (start + velocity * time + rng.normal(0, 0.5, start.shape))[rng.random(count) < 0.8]
        pile = np.full((rng.choice([0, 0, 0, 6]), 2), 60.0)
        positions = np.concatenate([seen, rng.uniform(0, 120, (rng.poisson(2), 2)), pile])
        yield Frame(number, time, positions if rng.random() > 0.1 else [])


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from(["spaam"] * 12 + list(METHODS)),
    lag_s=st.sampled_from([2, 4, 20, math.inf]),
    min_detections=st.integers(1, 4),
    fill_gaps=st.booleans(),
    with_map=st.booleans(),
    restores=st.booleans(),
)
def test_segments_are_sound_whatever_the_feed(seed, with_map, restores, **chosen):
    roads = road_map([(0, 60), (60, 60), (120, 60)], [(60, 0), (60, 60)]) if with_map else None
    tracker, rng = Tracker(TrackerSettings(**chosen), roads), np.random.default_rng(seed)
    batches = []
    for frame in random_feed(seed):
        tracker.effort = int(rng.choice([FULL_EFFORT, rng.integers(FULL_EFFORT)]))
        batches.append(tracker.push(frame))
        if restores and rng.random() < 0.1:
            tracker = Tracker.restore(tracker.snapshot(), tracker.settings, roads)
    assert_sound([*batches, tracker.finish()])


def test_three_lines_from_arrays():
    times = np.repeat(np.arange(10.0), 2)
    positions = np.column_stack([12 * times, np.tile([0.0, 50.0], 10)])
    points = track(times[::-1], positions[::-1])
    rows = points.detection_id.astype(int)
    assert np.abs(positions[::-1][rows] - points.position).max() < 0.1
    assert np.unique(points.track_id, return_counts=True)[1].tolist() == [10, 10]


def test_a_simulated_town_is_tracked_well(scene):
    scores = evaluate(scene.truth(), run(scene.frames(), scene.roads))
    assert scores.mota > 0.99
    assert scores.idf1 > 0.96


def test_reestimation_beats_the_online_start():
    scene = simulate(120, 60, fps=1, seed=6, lonlat=False, noise_m=0.8, detection_rate=0.88)
    switches = []
    for effort in (0, FULL_EFFORT):
        tracker = Tracker(roads=scene.roads)
        tracker.effort = effort
        parts = [tracker.push(frame).points for frame in scene.frames()]
        points = Points.concatenate([*parts, tracker.finish().points])
        switches.append(evaluate(scene.truth(), points).id_switches)
    assert switches[1] < 0.6 * switches[0]


def test_same_tracks_for_any_workers_row_order_or_way_of_pushing(monkeypatch):
    scene = simulate(900, 24, fps=1, seed=7, lonlat=False, clutter=0.3)
    frames = list(scene.frames())
    expected = run(frames, scene.roads, workers=1, lag_s=8)
    for module in ("spaam_core.tracker", "spaam_core.association.pricing"):
        monkeypatch.setattr(f"{module}.MIN_ROWS", 100)  # Cut this scene's frames as a large one's are.
    monkeypatch.setattr("spaam_core.runtime.threads._MIN_SEARCHES", 100)
    tracker, parts = Tracker(TrackerSettings(workers=3, lag_s=8), scene.roads), []
    for frame in frames:
        tracker.link(frame.take(np.arange(len(frame))[::-1]))
        parts.append(tracker.advance().points)
    points = Points.concatenate([*parts, tracker.finish().points]).by_track()
    for column in ("track_id", "detection_id", "position", "confidence"):
        assert np.array_equal(getattr(points, column), getattr(expected, column))
    reseeded = run(frames, scene.roads, workers=1, lag_s=8, seed=1)
    assert not np.array_equal(reseeded.confidence, expected.confidence)


@pytest.mark.parametrize("lag_s", [3, 8, 20])
def test_points_are_published_within_two_seconds_before_the_lag(scene, lag_s):
    tracker, waits = Tracker(TrackerSettings(lag_s=lag_s)), []
    for frame in scene.frames():
        waits.extend(frame.time - tracker.push(frame).points.time)
    assert lag_s - 2 <= min(waits) and max(waits) <= lag_s


def test_provisional_positions_carry_the_final_ids(scene):
    tracker, early, final = Tracker(roads=scene.roads), {}, []
    for frame in scene.frames():
        points = tracker.link(frame)
        early |= {
            (frame.number, name): k for name, k in zip(points.detection_id, points.track_id, strict=True)
        }
        final.append(tracker.advance().points)
    points = Points.concatenate(final)
    keys = zip(points.frame, points.detection_id, strict=True)
    assert np.mean([early.get(key) == k for key, k in zip(keys, points.track_id, strict=True)]) > 0.8


@pytest.mark.slow
def test_memory_does_not_grow_with_the_feed():
    tracker, rows, sizes = Tracker(), [], []
    for frame in simulate(40, 1500, fps=1, seed=8, lonlat=False).frames():
        tracker.push(frame)
        if frame.number % 20 == 0:
            rows.append(len(tracker._buffer))
            sizes.append(len(tracker.snapshot(with_buffer=False)))
    assert max(rows[50:]) < 1.25 * max(rows[10:35])
    assert max(sizes[50:]) < 1.25 * max(sizes[10:35])


def test_ids_go_on_after_a_finish():
    tracker, ids = Tracker(first_track_id=1000), []
    for _ in range(2):
        for frame in film({"a": straight((0, 0), (10, 0))}, np.arange(8.0)):
            tracker.push(frame)
        ids += tracker.finish().track_id.tolist()
    assert ids == [1000, 1008]
    assert tracker.next_track_id == 1016


def test_live_tracks_and_work_are_reported(scene):
    tracker, live, dissolved, changed = Tracker(), set(), 0, 0
    for frame in scene.frames():
        segments = tracker.push(frame)
        live = (live | set(segments.track_id)) - set(segments.track_id[segments.ends])
        assert tracker.live_tracks == len(live)
        dissolved, changed = dissolved + tracker.work.links_dissolved, changed + tracker.work.links_changed
    assert len(live) > 100
    assert dissolved > changed > 0


@pytest.mark.parametrize(
    ("frame", "cause"),
    [(Frame(1, 5.0, [(0, 0)]), "is not after"), (Frame(1, 6.0, [(10, 500)]), "no lon and lat")],
)
def test_a_bad_frame_is_refused_and_changes_nothing(frame, cause):
    tracker = Tracker(lonlat=True)
    tracker.push(Frame(0, 5.0, [(10, 50)]))
    before = tracker.snapshot()
    with pytest.raises(InputError, match=cause):
        tracker.push(frame)
    assert tracker.snapshot() == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((math.nan, [(0, 0)]), "time is nan"),
        ((0, [(0, math.inf)]), "position 0"),
        ((0, [1, 2, 3]), "shape"),
        ((0, [("a", "b")]), "pairs of numbers"),
        ((0, [(0, 0)], ["a", "b"]), "2 ids for 1"),
    ],
)
def test_a_malformed_frame_names_its_fault(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Frame(3, *arguments)


def test_a_map_in_other_coordinates_is_refused():
    with pytest.raises(InputError, match="map is in metres"):
        Tracker(roads=road_map([(0, 0), (900, 0)]), lonlat=True).push(Frame(0, 0, [(10, 50)]))


@pytest.mark.parametrize(
    "bad", [{"lag_s": 1}, {"lag_s": math.nan}, {"seed": 1.5}, {"method": "x"}, {"min_window": 9}]
)
def test_an_impossible_setting_is_named(bad):
    with pytest.raises(SettingsError, match=next(iter(bad))):
        TrackerSettings(**bad)


def test_thousands_of_detections_at_one_spot_need_few_hypotheses_each():
    tracker, columns = Tracker(), 0
    for number in range(5):
        tracker.push(Frame(number, number, np.zeros((1000, 2))))
        columns = max([columns, *(solve.columns for solve in tracker.work.solves)])
    assert 0 < columns < 80 * 5000
    assert_sound([tracker.finish()])


def test_track_names_degrees_given_as_metres():
    times = np.arange(8.0)
    positions = np.column_stack([10.12345 + times * 1e-4, np.full(8, 50.12345)])
    with pytest.raises(InputError, match="lonlat=True"):
        track(times, positions)
    assert len(track(times, positions, lonlat=True)) == 8
