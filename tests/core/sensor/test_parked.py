import numpy as np
import pytest

from spaam_core import Points, Tracker
from tests.core.traffic import assert_sound, film, members, run, straight


def standing(x, y):
    return lambda t: (x, y)


def car_park(x, y, rows=4, columns=15):
    return {
        f"p{row}-{column}": standing(x + 2.6 * column, y + 5.5 * row)
        for row in range(rows)
        for column in range(columns)
    }


def missing(frames, share, seed=1):
    rng = np.random.default_rng(seed)
    return [frame.take(rng.random(len(frame)) > share) for frame in frames]


def visit(place, heading, arrives_s, leaves_s):
    """It brakes to a stop at `place`, and later pulls away along `heading`. It is seen throughout."""
    way = np.array([np.cos(heading), np.sin(heading)])

    def covered(t):
        return 0.9 * min(t, 5) ** 2 + 9 * max(t - 5, 0)

    return lambda t: place + way * (covered(max(t - leaves_s, 0)) - covered(max(arrives_s - t, 0)))


@pytest.mark.parametrize("fps", [1, 2, 10])
def test_a_car_park_stands_still_and_leaves_the_traffic_beside_it_alone(fps):
    traffic = {f"v{k}": straight((-60 - 20 * k - 7 * (k % 3), -4), (11 - 0.1 * k, 0)) for k in range(10)}
    points = run(missing(film(traffic | car_park(0, 0), np.arange(0, 32, 1 / fps), noise_m=0.35), 0.08))
    assert set(traffic) <= set(members(points))
    assert sum(name.startswith("v") for name in members(points)) == len(traffic)
    parked = points[np.strings.startswith(points.detection_id, "p")]
    assert np.mean(parked.speed == 0) > 0.95 and parked.speed[parked.time >= 3].max() < 1
    assert len(set(parked.track_id)) <= 62


@pytest.mark.parametrize("fps", [1, 2, 10])
def test_parked_cars_drive_off_under_their_ids_whichever_way(fps):
    leaving = {
        f"v{k}": visit(np.array([300.0 * k, 100.0]), k, arrives_s=0, leaves_s=12 + 0.7 * k) for k in range(8)
    }
    frames = film(leaving | car_park(0, 0), np.arange(0, 30, 1 / fps))
    points = run(frames, keep_stationary=True)
    assert [name for name in members(points) if "v" in name] == sorted(leaving)
    assert len(points) > 0.99 * sum(map(len, frames))
    starting = points[(points.detection_id == "v0") & (points.time >= 13.5)]
    assert starting.speed.min() > 1


def test_a_car_keeps_its_id_through_minutes_of_parking_and_a_restart():
    frames = missing(film({"v": visit(np.zeros(2), 0.5, 8, 170)} | car_park(3, -30, 1, 6), range(190)), 0.05)
    tracker, batches = Tracker(), []
    for frame in frames:
        tracker = Tracker.restore(tracker.snapshot()) if frame.number == 155 else tracker
        batches.append(tracker.push(frame))
    assert_sound(batches := [*batches, tracker.finish()])
    points = Points.concatenate(each.points for each in batches)
    assert len(members(points)) == 7 and "v" in members(points)
    assert (
        np.mean(points[(points.detection_id == "v") & (points.time > 140) & (points.time < 165)].speed == 0)
        > 0.8
    )


def test_a_car_that_stands_alone_is_published_only_with_keep_stationary():
    frames = film({"alone": standing(0, 50), "a": standing(0, 0), "b": standing(3, 0)}, range(30))
    assert members(run(frames)) == ["a", "b"]
    assert members(run(frames, keep_stationary=True)) == ["a", "alone", "b"]


def test_parked_cars_are_kept_out_of_the_search():
    tracker, dissolved, batches = Tracker(), [], []
    for frame in missing(film(car_park(0, 0, 10, 30), np.arange(0, 40, 0.5), noise_m=0.4), 0.1):
        batches.append(tracker.push(frame))
        dissolved.append(tracker.work.links_dissolved)
        graph = tracker._buffer.graph
        tails = np.flatnonzero(graph.successor >= 0)
        assert (graph.predecessor[graph.successor[tails]] == tails).all()
    assert sum(dissolved[40:]) < 0.02 * 40 * 300
    assert_sound([*batches, tracker.finish()])


def test_cars_that_creep_do_not_drag_their_spots_behind_them():
    cars = {f"v{k}": straight((0, 50 * k), (0.3, 0)) for k in range(4)}
    points = run(film(cars, np.arange(0, 50, 0.5)))
    assert members(points) == sorted(cars)
    assert np.abs(points.position[:, 0] - 0.3 * points.time).max() < 2.0


def test_a_whole_jam_that_creeps_is_not_taken_for_a_drifting_picture():
    jam = {f"j{k:02}": straight((7.5 * (k // 3), 3.5 * (k % 3)), (0.5, 0)) for k in range(36)}
    points = run(film(jam, np.arange(0, 50, 0.5)))
    assert members(points) == sorted(jam)
    assert np.median(points.speed[points.time > 15]) == pytest.approx(0.5, abs=0.1)
