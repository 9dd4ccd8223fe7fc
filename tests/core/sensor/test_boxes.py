"""Vehicles that a detector gives several boxes, or a cut one, and neighbours that only look so."""

import numpy as np
import pytest

from spaam_core import Frame, Points, Tracker
from tests.core.traffic import members, run

# Frames a second, speed, heading in degrees, metres a pixel, and noise of a box's side in metres.
FLIGHTS = [(5, 14, 0, 0.1, 0.05), (2, 9, 90, 0.25, 0.1), (25, 20, 180, 0.05, 0.04), (10, 7, 35, 0.15, 0.08)]
flights = pytest.mark.parametrize("flight", FLIGHTS, ids=str)
CAR, CAB, TRAILER = (4.5, 1.8), (2.6, 2.5), (13.0, 2.5)


def shoot(flight, bodies, seconds=10, crop=None, pan_mps=0.0, travelled=None):
    """`bodies(along_m, number)` gives a frame's (name, ahead, aside, (length, width)), in metres."""
    fps, speed, heading, pixel_m, noise_m = flight
    turn, rng, frames = np.exp(1j * np.radians(heading)), np.random.default_rng(0), []
    for number, time in enumerate(np.arange(0, seconds, 1 / fps)):
        names, sides = [], []
        for name, ahead, aside, (length, width) in bodies(
            travelled(time) if travelled else speed * time, number
        ):
            z = turn * (
                complex(ahead, aside)
                + np.array([1, 1, -1, -1]) * length / 2
                + np.array([1j, -1j] * 2) * width / 2
            )
            box = np.array([z.real.min(), z.imag.min(), z.real.max(), z.imag.max()]) + rng.normal(
                0, noise_m, 4
            )
            box = box.clip(-crop, crop) if crop else box
            if (box[2:] - box[:2] > 0.8).all():
                names.append(f"{name}/{len(names)}")
                sides.append(box)
        sides = np.reshape(sides, (-1, 4))
        corner, size = (
            (sides[:, :2] + 400 - pan_mps * time) / pixel_m,
            (sides[:, 2:] - sides[:, :2]) / pixel_m,
        )
        boxes = dict(zip(("left", "top", "width", "height"), (*corner.T, *size.T), strict=True))
        frames.append(
            Frame(number, time, (sides[:, :2] + sides[:, 2:]) / 2 * (1, -1), names, attributes=boxes)
        )
    return frames


def vehicles(points):
    points.detection_id[:] = [name.partition("/")[0] for name in points.detection_id]
    return members(points)


def assert_tracks(flight, frames, names, slack_mps=1.5):
    points = run(frames)
    assert vehicles(points) == sorted(names)
    assert np.abs(points.speed - flight[1]).max() < slack_mps
    return points


@flights
@pytest.mark.parametrize("kind", ["hitched", "at times whole", "cab in whole", "cab often missed"])
def test_a_lorry_in_two_boxes_is_one_vehicle(flight, kind):
    def bodies(s, number):
        cab, trailer, whole = ("a", s + 6.7, 0, CAB), ("a", s - 1.5, 0, TRAILER), ("a", s, 0, (16, 2.5))
        lorry = {
            "hitched": [cab, trailer],
            "at times whole": [whole] if number % 7 > 4 else [cab, trailer],
            "cab in whole": [cab, whole] if number % 9 < 6 else [whole],
            "cab often missed": [trailer] if number % 5 == 4 else [cab, trailer],
        }[kind]
        return [*lorry, ("b", 90 - s, 3.6, CAR), ("c", s - 25, 0, CAR)]

    points = assert_tracks(flight, shoot(flight, bodies), "abc", 2.0)
    assert (points.detection_id == "a").sum() == 10 * flight[0]


def test_a_lorry_stays_one_while_it_waits_and_through_a_restart():
    def travelled(t):
        return np.interp(
            t, np.arange(41), np.cumsum([10] * 6 + [8, 6, 4, 2] + [0] * 20 + [2, 4, 6] + [8] * 8)
        )

    def bodies(s, number):
        return [
            ("a", s + 6.7, 0, CAB),
            ("a", s - 1.5, 0, TRAILER),
            ("b", s - 10 - 0.1 * abs(s - 80) - 1.5, 0, CAR),
        ]

    tracker, parts = Tracker(), []
    for frame in shoot(FLIGHTS[0], bodies, 40, travelled=travelled):
        tracker = Tracker.restore(tracker.snapshot()) if frame.number == 130 else tracker
        parts.append(tracker.push(frame).points)
    assert vehicles(Points.concatenate([*parts, tracker.finish().points]).by_track()) == ["a", "b"]


@flights
def test_a_rider_and_two_classes_are_one_each(flight):
    def bodies(s, number):
        return [
            ("a", s, 0, (1.9, 1.0)),
            ("a", s + 0.2, 0.45, (1.2, 1.3)),
            ("b", s, 9, CAR),
            ("b", s, 9, (4.7, 1.9)),
        ]

    assert_tracks(flight, shoot(flight, bodies), "ab")


@pytest.mark.parametrize(("flight", "pan_mps"), [*((flight, 0) for flight in FLIGHTS), (FLIGHTS[0], 3)])
@pytest.mark.parametrize("hidden", [(50, 53), (50, 58), (53, 49)], ids=["footbridge", "bridge", "seam"])
def test_a_bus_that_is_cut_in_two_keeps_its_id_and_speed(flight, hidden, pan_mps):
    def bodies(s, number):
        for name, middle in (("a", s + 20), ("b", s - 8)):
            rear, front = middle - 6, middle + 6
            for start, end in {(rear, min(front, hidden[0])), (max(rear, hidden[1]), front)}:
                if end - start > 1:
                    yield name, (start + end) / 2, 0, (end - start, 2.5)
        yield "c", 130 - s, 20, CAR

    assert_tracks(flight, shoot(flight, bodies, pan_mps=pan_mps), "abc", 2.5)


@flights
def test_a_box_that_the_edge_cuts_keeps_its_speed(flight):
    def bodies(s, number):
        return [("a", s - 50, 0, (12, 2.5)), ("b", s - 75, 0, CAR), ("c", 52 - s, 4, (9, 2.5))]

    assert_tracks(flight, shoot(flight, bodies, 130 / flight[1], crop=30), "abc")


@flights
@pytest.mark.parametrize("pair", ["nose to tail", "behind a lorry", "beside a bus", "side by side"])
def test_close_neighbours_stay_two(flight, pair):
    first, ahead, aside = {
        "nose to tail": (CAR, -5.5, 0),
        "behind a lorry": (TRAILER, -10, 0),
        "beside a bus": (TRAILER, 1, 3.3),
        "side by side": (CAR, 0, 3.0),
    }[pair]
    points = run(shoot(flight, lambda s, number: [("a", s, 0, first), ("b", s + ahead, aside, CAR)]))
    assert vehicles(points) == ["a", "b"] and len(points) == 20 * flight[0]


@flights
def test_a_queue_and_a_row_of_parked_cars_stay_apart(flight):
    def bodies(s, number):
        queue = [(f"q{k}", s + 4.9 * k, 0, CAR) for k in range(3)]
        return queue + [(f"p{k}", 0, 9 + 2.3 * k, CAR) for k in range(3)] + [("p3", 0, 17, TRAILER)]

    frames = shoot(flight, bodies, 8, travelled=lambda t: 1.5 * min(t, 4))
    points = run(frames, keep_stationary=True)
    assert len(vehicles(points)) == 7 and len(points) > 0.95 * sum(map(len, frames))


def test_a_bus_that_turns_a_corner_is_not_taken_for_cut():
    frames, path = [], []
    for number in range(100):
        angle = np.clip(0.08 * (number - 40), 0, np.pi / 2)
        path.append((path[-1] if path else 0) + 0.8 * np.exp(1j * angle))
        size = 12 * np.abs([np.cos(angle), np.sin(angle)]) + 2.5 * np.abs([np.sin(angle), np.cos(angle)])
        place = np.array([path[-1].real, path[-1].imag])
        boxes = np.r_[place - size / 2, size][:, None] * 10
        named = dict(zip(("left", "top", "width", "height"), boxes, strict=True))
        frames.append(Frame(number, number / 10, [place], attributes=named))
    assert np.abs(run(frames).position @ (1, 1j) - path).max() < 1.0


def test_boxes_that_are_missing_or_absurd_change_nothing():
    frames = shoot(FLIGHTS[0], lambda s, number: [("a", s, 0, CAR), ("b", s, 9, CAR), ("c", -s, 20, CAR)])
    for frame in frames[3::4]:
        frame.attributes["width"][:] = np.nan, -3.0, 1e300
    frames[20].attributes.clear()
    assert_tracks(FLIGHTS[0], frames, "abc")
