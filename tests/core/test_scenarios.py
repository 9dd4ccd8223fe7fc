"""What the default method makes of the situations that traffic and sensors produce."""

import numpy as np
import pytest

from benchmarks.parameters import changed
from spaam_core import Frame, Points, Tracker
from spaam_core.data.projection import Projection
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import film, hidden, members, road_map, run, stop_and_go, straight

TIMES = np.arange(0, 40, 0.8)
CROSSING = {"a": straight((-200, 0), (10, 0)), "b": straight((0, -240), (0, 12))}
CONVOY = {f"v{k:02}": straight((37.0 * k + k * k % 11, 4.0 * (k % 3)), (14 + k % 3, 0)) for k in range(30)}


def test_crossing_vehicles_keep_their_identities():
    points = run(film(CROSSING, TIMES))
    assert members(points) == ["a", "b"]
    assert len(points) == 2 * len(TIMES)


def test_uneven_intervals_dropped_frames_and_empty_frames():
    times = np.delete(np.cumsum(np.random.default_rng(1).uniform(0.4, 1.2, 60)), [20, 21, 22, 40])
    frames = film(CROSSING, times)
    for number in (0, 1, 10, 11, 12, 30):
        frames[number] = Frame(number, times[number], [])
    points = run(frames)
    assert members(points) == ["a", "b"]
    assert len(points) == sum(map(len, frames))


def test_clutter_makes_no_tracks():
    rng = np.random.default_rng(2)
    frames = [
        Frame(
            f.number, f.time, [*f.positions, *rng.uniform(-400, 400, (8, 2))], [*f.ids, *map(str, range(8))]
        )
        for f in film(CROSSING, TIMES)
    ]
    assert members(run(frames)) == ["a", "b"]


def test_a_band_of_clutter_that_sweeps_by_makes_few_tracks():
    rng, frames = np.random.default_rng(3), film(CROSSING, TIMES)
    for k in range(12, len(frames)):
        band = rng.uniform((-1000, 0), (1000, 30), (150, 2)) + np.array([0, 25.0 * (k - 20)])
        frames[k] = Frame(k, frames[k].time, [*frames[k].positions, *band], [*frames[k].ids, *["x"] * 150])

    def false_points():
        return np.sum(run(frames).detection_id == "x")

    few = false_points()
    with changed({"clutter.burst_gain": 0}):
        assert few < 0.2 * false_points()


def test_dense_traffic_that_comes_into_view_is_no_burst_of_clutter():
    lanes = {
        f"v{k:02}": straight((9.0 * k + k**2 % 7, 300 + 4 * (k % 3)), (18 + k % 3, 0)) for k in range(30)
    }
    revealed = {name: hidden(vehicle, 0, 12) for name, vehicle in lanes.items()}
    extra_tracks = 0
    for seed in range(5):
        frames = film(CROSSING | revealed, TIMES, seed=seed)
        points = run(frames)
        seen = points[~points.interpolated]
        assert len(seen) > 0.95 * sum(map(len, frames))
        extra_tracks += len(set(seen.track_id)) - len(CROSSING | lanes)
        late = seen[(seen.time > 23) & np.isin(seen.detection_id, list(lanes))]
        assert members(late) == list(lanes)
    # Until their speed is known, evenly spaced vehicles can be taken for each other.
    assert extra_tracks <= 10


def test_static_clutter_makes_no_vehicle():
    glints = {"roof": straight((50, 80), (0, 0)), "pond": hidden(straight((-90, 30), (0, 0)), 10, 13)}
    assert members(run(film(CROSSING | glints, TIMES))) == ["a", "b"]


def test_a_standing_queue_that_is_detected_is_tracked():
    queue = {f"q{k}": straight((7.0 * k, 0), (0, 0)) for k in range(4)}
    assert members(run(film(queue, TIMES))) == sorted(queue)


def test_a_vehicle_keeps_its_id_under_a_bridge():
    assert members(run(film({"a": hidden(CROSSING["a"], 15, 20)}, TIMES))) == ["a"]


@pytest.mark.parametrize("wait_s", [6, 40, 115])
def test_a_queue_that_waits_unseen_keeps_its_ids(wait_s):
    queue = {f"q{k}": stop_and_go((-7.5 * k, 0), 14 + 2 * k, 20 + wait_s - 6 + 1.5 * k + 1) for k in range(4)}
    passing = {"p": straight((0, 60), (9, 0))}
    assert members(run(film(queue | passing, np.arange(0, 40 + wait_s, 0.8)))) == ["p", *sorted(queue)]


def test_headway_keeps_chains_from_stepping_through_queues():
    city = simulate(300, 80, fps=1, noise_m=0.8)

    def id_switches():
        tracker = Tracker(roads=city.roads, lonlat=city.lonlat)
        parts = [tracker.push(frame).points for frame in city.frames()]
        points = Points.concatenate([*parts, tracker.finish().points])
        return evaluate(city.truth().points, points).id_switches

    with_headway = id_switches()
    with changed({"headway.weight": 0}):
        assert with_headway < 0.95 * id_switches()


def test_a_wait_beyond_the_limit_starts_a_new_track():
    frames = film({"a": stop_and_go((0, 0), 14, 60), "p": straight((0, 60), (9, 0))}, np.arange(0, 80, 0.8))
    assert members(run(frames, max_stop_s=30)) == ["a", "a", "p"]


def test_a_right_angle_turn_at_speed():
    def turning(t):
        return (11 * (t - 20), 0) if t < 20 else (0, 11 * (t - 20))

    assert members(run(film({"a": turning}, np.arange(0.5, 40)))) == ["a"]


def test_split_detections_start_no_duplicate_tracks():
    rng = np.random.default_rng(3)
    splits = {
        f"{name}t": lambda t, vehicle=vehicle: vehicle(t) + np.array([4.0, 0]) if rng.random() < 0.6 else None
        for name, vehicle in list(CONVOY.items())[::3]
    }
    points = run(film(CONVOY | splits, np.arange(0, 60, 0.8)))
    late = points[points.time > 30]
    assert len(set(late.track_id)) == len(CONVOY)


@pytest.mark.parametrize("lasting", [False, True])
def test_tracks_survive_a_frame_that_jumps(lasting):
    frames = film(CONVOY, TIMES)
    for number in range(25, len(frames) if lasting else 26):
        frame = frames[number]
        frames[number] = Frame(number, frame.time, frame.positions + np.array([7.0, 9.0]), frame.ids)
    points = run(frames)
    assert members(points) == sorted(CONVOY)
    assert len(points) == len(CONVOY) * len(TIMES)


def test_smoothing_beats_the_detections():
    points = run(film({"a": CROSSING["a"]}, TIMES, noise_m=0.6))
    error = points.position - [CROSSING["a"](t) for t in points.time]
    assert np.sqrt(np.mean(error**2)) < 0.5
    assert np.median(np.abs(points.speed - 10)) < 0.4
    assert np.median(np.abs(points.heading - 90)) < 3


def test_gaps_are_filled_on_request():
    frames = film({"a": hidden(CROSSING["a"], 15, 19), "b": straight((0, 300), (8, 0))}, TIMES)
    plain, filled = run(frames), run(frames, fill_gaps=True)
    assert not plain.interpolated.any()
    assert len(filled) == 2 * len(TIMES)
    made = filled[filled.interpolated]
    assert made.frame.tolist() == [19, 20, 21, 22, 23]
    assert np.abs(made.position - [CROSSING["a"](t) for t in made.time]).max() < 1.5
    assert (filled[~filled.interpolated].position == plain.position).all()


def test_a_vehicle_that_leaves_the_map_is_followed():
    roads = road_map([(-300, 0), (-100, 0)], [(-100, 0), (-100, 200)])
    points = run(film({"a": CROSSING["a"]}, TIMES), roads)
    assert members(points) == ["a"]
    assert len(points) == len(TIMES)


def test_the_map_tells_which_branch_a_hidden_vehicle_can_reach():
    """Two vehicles come out of cover; the nearer to the forecast is on a road that does not connect."""
    vehicles = {
        "a": hidden(lambda t: (12 * t, 0 if t < 20 else -7), 19, 24),
        "b": hidden(straight((0, 5.5), (12, 0)), -1, 24),
        "far": straight((0, 500), (12, 0)),
    }
    roads = road_map(
        [(-50, 0), (240, 0), (280, -7), (600, -7)], [(270, 5.5), (600, 5.5)], [(-50, 500), (600, 500)]
    )
    frames = film(vehicles, np.arange(0, 40.0), noise_m=0.1)
    assert members(run(frames, roads)) == ["a", "b", "far"]
    assert "a+b" in members(run(frames))


@pytest.mark.parametrize("origin", [(11.3, 44.5), (180.0, -17.0), (15.6, 78.2)])
def test_lon_lat_gives_the_tracks_of_metres(origin):
    plane = Projection(origin, lonlat=True)
    frames = film(CROSSING, TIMES)
    degrees = [Frame(f.number, f.time + 1.8e9, plane.from_metres(f.positions), f.ids) for f in frames]
    planar, points = run(frames), run(degrees, lonlat=True)
    assert (points.detection_id == planar.detection_id).all()
    assert np.abs(plane.to_metres(points.position) - planar.position).max() < 0.05
    assert np.abs(points.velocity - planar.velocity).max() < 0.05
