"""A picture that is knocked, freezes, slides or loses frames, at any rate and with few vehicles or many."""

import logging

import numpy as np
import pytest

from spaam_core import Frame, Points, Tracker
from spaam_core.sensor.footprints import Footprints, _sees
from tests.core.traffic import film, members, straight, tracker_after

# Frames a second, vehicles, noise in metres, and the road's heading in degrees.
FLIGHTS = [(5, 2, 0.05, 0), (10, 3, 0.1, 130), (30, 4, 0.05, 250), (2, 6, 0.3, 40), (2, 40, 0.4, 300)]
flights = pytest.mark.parametrize(("fps", "count", "noise_m", "heading"), FLIGHTS)


def road(count, heading):
    """Vehicles of uneven speeds and distances, in both directions."""
    turn, rng = np.exp(1j * np.radians(heading)), np.random.default_rng(count)
    cars = {}
    for k in range(count):
        start = turn * complex(23.0 * k + rng.uniform(0, 9), 4.0 * (k % 2) + 30.0 * (k // 8))
        velocity = turn * (-1) ** k * rng.uniform(11, 12)
        cars[f"v{k:02}"] = straight((start.real, start.imag), (velocity.real, velocity.imag))
    return cars


def moved(frames, shift):
    return [Frame(f.number, f.time, f.positions + shift(f.time), f.ids) for f in frames]


def tracked(frames, restart_at=None):
    """The points, and the faults that were counted."""
    tracker, parts = Tracker(), []
    for k, frame in enumerate(frames):
        if k == restart_at:
            tracker = Tracker.restore(tracker.snapshot())
        parts.append(tracker.push(frame).points)
    faults = {kind: count for kind, count in tracker._method.scans.faults.counts.items() if count}
    return Points.concatenate([*parts, tracker.finish().points]).by_track(), faults


def errors_m(points, cars):
    true = [cars[name](time) for name, time in zip(points.detection_id, points.time, strict=True)]
    return np.hypot(*(points.position - true).T)


def assert_right(points, cars):
    assert members(points) == sorted(cars)
    assert np.abs(points.speed - 11.5).max() < 2.0


@flights
@pytest.mark.parametrize("knock", [(3.0, -3.0), (-31.0, 20.0)])
def test_a_knock_is_taken_out(fps, count, noise_m, heading, knock):
    cars = road(count, heading)
    frames = film(cars, np.arange(0, 14, 1 / fps), noise_m)
    points, faults = tracked(moved(frames, lambda t: np.multiply(knock, t > 7)))
    assert_right(points, cars)
    assert errors_m(points, cars).max() < 1.6
    assert faults == {"knock": 1}


@flights
@pytest.mark.parametrize("scatter_m", [0.0, 0.03])
def test_a_frozen_picture_is_left_out(fps, count, noise_m, heading, scatter_m):
    cars, rng = road(max(count, 3) if scatter_m else count, heading), np.random.default_rng(1)
    frames = film(cars, np.arange(0, 12, 1 / fps), noise_m)
    still = frames[6 * fps]
    for k in range(6 * fps + 1, 8 * fps):
        positions = still.positions + rng.normal(0, scatter_m, still.positions.shape)
        frames[k] = Frame(k, frames[k].time, positions, still.ids)
    points, faults = tracked(frames)
    assert_right(points, cars)
    assert len(points) == len(cars) * (10 * fps + 1)
    assert faults == {"freeze": 1}


@flights
@pytest.mark.parametrize("velocity", [(-2.0, 1.5), (3.0, 8.0)])
def test_the_slide_of_a_stale_matrix_is_taken_out(fps, count, noise_m, heading, velocity):
    cars = road(count, heading)
    frames = film(cars, np.arange(0, 15, 1 / fps), noise_m)
    points, faults = tracked(moved(frames, lambda t: np.multiply(velocity, (t - 7) * (7 < t < 9.4))))
    assert members(points) == sorted(cars)
    assert errors_m(points, cars).max() < 2.0
    assert faults == {"stale_matrix": 1}


def without(frames, fps, lost):
    kept = [frame for frame in frames if frame.number not in lost]
    return [Frame(k, k / fps, frame.positions, frame.ids) for k, frame in enumerate(kept)]


@flights
def test_lost_frames_are_allowed_for_and_reported(fps, count, noise_m, heading, caplog):
    cars = road(count, heading)
    lost = [*range(5 * fps, 5 * fps + 1 + fps // 5), *range(9 * fps, 11 * fps)]
    with caplog.at_level(logging.WARNING):
        points, faults = tracked(without(film(cars, np.arange(0, 15, 1 / fps), noise_m), fps, lost))
    assert_right(points, cars)
    assert faults == {"lost_frames": 2}
    assert f"by frame {5 * fps}, frames are missing" in caplog.text


@pytest.mark.parametrize("restart_s", [7.4, 12, 19])
def test_a_knock_and_a_loss_outlast_a_restart(restart_s):
    cars = road(4, 70)
    frames = moved(film(cars, np.arange(0, 25, 0.2), 0.1), lambda t: np.multiply((0, 9), t > 7))
    points, _ = tracked(without(frames, 5, range(58, 62)), round(5 * restart_s))
    assert_right(points, cars)
    last = points[points.time == points.time.max()]
    assert np.abs(last.position - [cars[name](24.8) for name in last.detection_id]).max() < 1.0


def test_a_cut_to_another_scene_is_reported():
    times = np.arange(0, 12, 0.5)
    frames = film(road(9, 0), times[:12]) + film(road(8, 100), times[12:])
    assert tracked(frames)[1] == {"unexplained_jump": 1}


@pytest.mark.parametrize("fps", [1, 2, 10])
def test_a_platoon_that_brakes_to_a_stop_is_no_fault(fps):
    def braking(start_m):
        return lambda t: (start_m + 14 * min(t, 8) + 14 * (s := np.clip(t - 8, 0, 3.5)) - 2 * s * s, 0.0)

    cars = {f"v{k}": braking(21.0 * k) for k in range(5)}
    points, faults = tracked(film(cars, np.arange(0, 16, 1 / fps), 0.0))
    assert members(points) == sorted(cars) and not faults
    assert len(points) == 5 * 16 * fps


def emergency_stop(start):
    """From 14 m/s it stops within 2 s, and drives off again."""
    times = np.arange(0, 30, 0.01)
    covered = 0.01 * np.cumsum(np.interp(times, [0, 10, 12, 17, 22], [14, 14, 0, 0, 12]))
    return lambda t: np.add(start, (np.interp(t, times, covered), 0))


def corner(start):
    return lambda t: np.add(start, (10 * min(t, 10), 10 * max(t - 10, 0)))


@pytest.mark.parametrize(("fps", "count"), [(1, 2), (2, 2), (2, 5), (2, 10)])
@pytest.mark.parametrize("drive", [emergency_stop, corner])
def test_a_convoy_that_swerves_as_one_is_published_where_it_is(fps, count, drive):
    cars = {f"v{k}": drive((30.0 * k, 30.0 * k)) for k in range(count)}
    points, _ = tracked(film(cars, np.arange(0, 28, 1 / fps)))
    assert members(points) == sorted(cars)
    assert errors_m(points, cars).max() < 5.0


def test_vehicles_that_take_frames_to_cross_a_pixel_are_no_freeze():
    cars = {f"v{k}": straight((17.13 * k, 20.0 * k), (4 + 0.1 * k, 0)) for k in range(6)}
    frames = film(cars, np.arange(0, 6, 0.04), 0.0)
    points, _ = tracked([Frame(f.number, f.time, np.round(2 * f.positions) / 2, f.ids) for f in frames])
    assert len(points) > 0.97 * 6 * len(frames)


def test_a_video_that_shows_each_picture_twice_is_still_told():
    cars = road(6, 20)
    frames = film(cars, np.arange(0, 8, 0.2), 0.1)
    frames = [frame.take(np.arange(6) != frame.number % 9) for frame in frames]
    twice = [Frame(k, 0.1 * k, frames[k // 2].positions, frames[k // 2].ids) for k in range(2 * len(frames))]
    assert tracked(twice)[1]["freeze"] > 30


@pytest.mark.parametrize("turn", [1, 1j, -1, np.exp(2j)])
def test_a_jam_gives_no_false_jump_whichever_way_it_lies(turn):
    places = turn * (np.arange(25)[:, None] * 6.5 + 3.0j * np.arange(20)).ravel()
    velocity = 3.0 * complex(turn)
    cars = {
        f"v{k:03}": straight((z.real, z.imag), (velocity.real, velocity.imag)) for k, z in enumerate(places)
    }
    buffer = tracker_after(film(cars, np.arange(0, 5, 0.5), 0.15))._buffer
    assert np.abs(buffer["position"] - buffer["given"]).max() < 1.0


def test_the_nearest_neighbour_is_found_in_a_crowd_and_across_strips():
    positions = np.random.default_rng(0).uniform((0, -40), (12, 300), (500, 2))
    buffer = tracker_after([Frame(0, 0.0, positions)])._buffer
    apart_m = np.linalg.norm(buffer["position"][:, None] - buffer["position"], axis=2) + 99 * np.eye(500)
    assert (np.arange(500) + buffer["neighbour"]["offset"] == apart_m.argmin(axis=1)).all()


def test_the_footprints_of_many_cameras_count():
    square, footprints = np.array([(0, 0), (9, 0), (9, 9), (0, 9)]), Footprints()
    footprints.admit(0, 0.0, np.array([square + np.array([20.0 * k, 0]) for k in range(100)]))
    assert _sees(footprints.sight, 0, 1985.0, 5.0) and not _sees(footprints.sight, 0, 1975.0, 5.0)
