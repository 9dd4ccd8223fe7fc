"""What real flights do: views that end, outages, bad registration, and detectors that say more."""

from collections import Counter
from functools import cache

import numpy as np
import pytest

from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import film, hidden, members, run, stop_and_go, straight, tracker_after


def within(vehicle, half_width_m):
    return lambda t: place if abs((place := vehicle(t))[0]) < half_width_m else None


def segments_of(frames, **settings):
    tracker = Tracker(TrackerSettings(**settings))
    return [*map(tracker.push, frames), tracker.finish()]


def reasons(batches):
    names, ends = {}, {}
    for each in batches:
        names |= zip(each.points.track_id, each.points.detection_id, strict=True)
        ends |= {
            names[k]: why for k, why in zip(each.track_id[each.ends], each.end_reason[each.ends], strict=True)
        }
    return ends


@pytest.mark.parametrize("speed", [3.0, 6.0, 12.0])
def test_a_vehicle_that_leaves_is_not_the_next_that_enters(speed):
    """Each comes in on the other lane, soon after one has gone out."""
    period_s = 20 / speed
    east = {f"e{k:02}": straight((-20.0 * k + 60, 0), (speed, 0)) for k in range(20)}
    west = {f"w{k:02}": straight((20.0 * k - 60 + 1.5 * speed, 3.5), (-speed, 0)) for k in range(20)}
    frames = film(
        {name: within(v, 70) for name, v in (east | west).items()}, np.arange(0, 18 * period_s, 0.5), 0.15
    )
    points = run(frames)
    shares = Counter(zip(points.track_id, points.detection_id, strict=True))
    # A vehicle that passes at the very edge may take a detection or two, which alone would be no track.
    assert Counter(track for (track, _), count in shares.items() if count > 2).most_common(1)[0][1] == 1


def on_a_bend(radius_m, start_m, speed):
    return lambda t: radius_m * np.array([np.sin(a := (start_m + speed * t) / radius_m), -np.cos(a)])


@pytest.mark.parametrize("outage_s", [5, 12, 20])
@pytest.mark.parametrize("empty_frames", [False, True])
def test_identities_last_through_an_outage_on_a_bend(outage_s, empty_frames):
    cars = {f"v{k}": on_a_bend(900, 70.0 * k + k * k % 7, 15) for k in range(8)}
    cars = {name: hidden(car, 20, 20 + outage_s) for name, car in cars.items()}
    frames = [frame for frame in film(cars, np.arange(0, 60, 0.5)) if empty_frames or len(frame)]
    points = run(frames)
    assert members(points) == sorted(cars)
    assert len(points) == sum(map(len, frames))


@pytest.fixture(scope="module")
def town():
    return simulate(250, 50, fps=1.25, seed=4, lonlat=False)


def idf1(town, change=lambda frame: frame):
    return evaluate(town.truth(), run(map(change, town.frames()), town.roads)).idf1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["affine", "seams", "named cameras"])
def test_errors_that_differ_across_a_frame_are_taken_out(town, kind, monkeypatch):
    middle = town.roads.vertices.mean(axis=0)

    def warped(frame):
        rng, around = np.random.default_rng(frame.number), frame.positions - middle
        camera = (np.arctan2(*around.T) / (2 * np.pi) % 1 * 4).astype(int)
        error = (
            around @ rng.normal(0, 3 / np.hypot(*around.T).mean(), (2, 2))
            if kind == "affine"
            else rng.normal(0, 2, (4, 2))[camera]
        )
        named = {"camera": camera} if kind == "named cameras" else None
        return Frame(frame.number, frame.time, frame.positions + error, frame.ids, attributes=named)

    plain, corrected = idf1(town), idf1(town, warped)
    monkeypatch.setattr("spaam_core.sensor.warps.Warps.least", np.inf)
    assert plain - corrected < 0.5 * (plain - idf1(town, warped))


def test_a_feed_without_warps_is_left_alone(town):
    tracker = tracker_after(town.frames())
    assert tracker.sensor["warp_m"] < 0.3 and not tracker._buffer["warp"].any()


def test_parked_cars_keep_their_identities_while_the_camera_turns():
    spots = np.random.default_rng(0).permutation(np.mgrid[-30:31:5.0, -18:19:9.0].reshape(2, -1).T)[:36]
    turning = {
        f"p{k:02}": lambda t, z=complex(*spot): np.array([(z := z * np.exp(0.35j * t)).real, z.imag])
        for k, spot in enumerate(spots)
        if np.hypot(*spot) > 6
    }
    assert members(run(film(turning, np.arange(0, 10, 0.5), 0.1))) == sorted(turning)


@cache
def hard_scene(clutter, seed):
    scene = simulate(100, 45, fps=0.5, seed=seed, lonlat=False, noise_m=1.0, clutter=clutter)
    return scene, idf1(scene)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["size", "class", "score", "useless", "wild"])
def test_what_the_detector_knows_helps_and_noise_does_no_harm(kind):
    gain = np.mean([gain_from(kind, seed) for seed in range(3, 9 if kind == "score" else 4)])
    assert gain > {"useless": -0.01, "wild": -0.01, "score": 0.005}.get(kind, 0.015)


def gain_from(kind, seed):
    scene, plain = hard_scene(0.5 * (kind == "score"), seed)
    source, rng = {seen.frame.number: seen.source for seen in scene.observations()}, np.random.default_rng(0)

    def described(frame):
        own, noise = source[frame.number], rng.normal(0, 1, len(frame))
        columns = {
            "size": {"width": 3 + own * 37 % 11 + 0.3 * noise, "feature_x": own * 53 % 200 + 9 * noise},
            "class": {"class": np.where(noise > 1.8, 0, own % 4)},
            "score": {"score": np.where(own >= 0, 70, 40) + 12 * noise},
            "useless": {"score": noise, "feature_a": noise, "feature_b": 0 * noise, "height": -abs(noise)},
            "wild": {
                "feature_a": np.where(noise > 1, np.nan, np.exp(99 * noise)),
                "feature_t": 0 * noise + frame.time,
            },
        }[kind]
        return Frame(frame.number, frame.time, frame.positions, frame.ids, attributes=columns)

    return idf1(scene, described) - plain


def test_outside_the_footprint_a_missing_detection_is_no_miss():
    """A reliable detector; the camera over the northern lanes is silent for 12 s."""
    cars = {f"v{k:02}": straight((45.0 * (k // 2) + k % 5, 40.0 * (k % 2)), (11, 0)) for k in range(16)}
    frames = []
    for f in film(cars, np.arange(0, 50, 0.5)):
        top = 20 if 20 < f.time < 32 else 60
        corners = [(-50, -20), (1000, -20), (1000, top), (-50, top)]
        frames.append(
            Frame(f.number, f.time, f.positions, f.ids, footprint=corners).take(f.positions[:, 1] < top)
        )
    points = run(frames)
    assert members(points) == sorted(cars)
    assert points.confidence[points.time == 32].min() > 0.8


def test_no_car_drives_through_one_that_waits():
    """A car stops unseen, and one comes from the same spot after traffic has passed over it."""
    gone, later = stop_and_go((0, 0), 14, 999), hidden(stop_and_go((0, 0), -99, 70), -1, 70)
    passing = {f"p{k}": straight((-4.0 * (30 + 6 * k), 0), (4, 0)) for k in range(4)}
    other_lane = {name: lambda t, car=car: car(t) + np.array([0, 3.5]) for name, car in passing.items()}
    times, both = np.arange(0, 85, 0.8), {"a": gone, "b": later}
    beside, through = (run(film(both | traffic, times)) for traffic in (other_lane, passing))
    assert "a+b" in members(beside)
    first_of_b = through.confidence[through.detection_id == "b"][0]
    assert (
        "a+b" not in members(through) or first_of_b < beside.confidence[beside.detection_id == "b"][0] - 0.1
    )


def test_parked_vehicles_are_kept_on_request():
    cars = {
        "drives": straight((0, 50), (12, 0)),
        "parked": straight((0, 0), (0, 0)),
        "late": lambda t: (max(t - 45, 0) ** 2, 99),
    }
    frames = film(cars, np.arange(0, 55, 0.5))
    assert members(run(frames)) == ["drives", "late"]
    kept = run(frames, keep_stationary=True)
    assert members(kept) == sorted(cars) and len(kept) == 3 * len(frames)


def test_more_frames_make_speeds_better():
    cars = {f"v{k}": straight((0, 25.0 * k), (12, 0)) for k in range(3)}
    errors = [
        np.sqrt(np.mean((run(film(cars, np.arange(0, 25, 1 / fps))).speed - 12) ** 2)) for fps in (2, 10, 30)
    ]
    assert 0.3 > errors[0] > errors[1] > errors[2]


@pytest.mark.parametrize("min_detections", [3, 6])
def test_no_track_is_published_shorter_than_asked(min_detections):
    scene = simulate(60, 50, seed=2, lonlat=False, clutter=6.0, noise_m=1.0)
    points = run(scene.frames(), lag_s=4, min_detections=min_detections)
    assert np.unique(points.track_id, return_counts=True)[1].min() >= min_detections


def test_segments_say_why_a_track_ended_and_since_when_it_waits():
    lane = {f"v{k}": within(straight((150 - 60.0 * k, 40), (10, 0)), 200) for k in range(16)}
    lane["v9"] = hidden(lane["v9"], 30, 999)
    batches = segments_of(
        film(lane | {"stops": stop_and_go((0, 0), 14, 999)}, np.arange(0, 90, 0.5)), max_stop_s=40
    )
    why = reasons(batches)
    assert [why[name] for name in ("v3", "v9", "stops", "v15")] == ["left", "lost", "stopped", "closed"]
    waits = np.concatenate([each.waiting_since for each in batches])
    assert waits[~np.isnan(waits)].tolist() == [pytest.approx(13.5, abs=1)]


def test_the_clock_advances_without_any_track():
    tracker = Tracker(TrackerSettings(lag_s=4))
    assert tracker.final_time is None
    for number in range(30):
        assert not len(Points.concatenate([tracker.push(Frame(number, 100 + number, [])).points]))
    assert 129 - 4 <= tracker.final_time < 129
