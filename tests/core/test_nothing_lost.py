"""Input that is awkward in time or in place loses no track and bends no speed."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

from spaam_core import Frame, InputError, Points, Tracker, TrackerSettings, track
from tests.core.traffic import assert_sound, film, members, run, straight

CARS = {f"a{k}": straight((37.0 * k, 25.0 * k), (12, 0)) for k in range(4)}
TIMES = np.arange(0, 19, 0.5)
EARTH = Geod(ellps="WGS84")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    count=st.integers(6, 60),
    lag_s=st.sampled_from([4, 10, 20, 60]),
    steps=st.lists(
        st.tuples(
            st.sampled_from([1e-4, 0.5, 3, 9.9, 10.1, 15, 31, 200, 1e5, 1e9]),
            st.sampled_from(["empty", "others", "burst", "lone"]),
            st.integers(1, 12),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_nothing_that_comes_later_removes_what_was_well_tracked(count, lag_s, steps):
    frames, rng = film(CARS, 0.5 * np.arange(count)), np.random.default_rng(count)
    for gap_s, kind, length in steps:
        start_s = frames[-1].time + gap_s
        for k in range(length):
            others = [(12 * k, 300 + 25 * lane) for lane in range(4)]
            seen = {"empty": [], "others": others, "lone": others[:1], "burst": rng.uniform(0, 400, (150, 2))}
            frames.append(Frame(len(frames), start_s + 0.5 * k, seen[kind], ["x"] * len(seen[kind])))
    points = run(frames, lag_s=lag_s)
    before = points[points.frame < count]
    assert members(before) == sorted(CARS)
    assert len(before) == count * len(CARS)


def test_other_cars_after_an_outage_get_tracks_of_their_own():
    later = {f"b{k}": straight((37.0 * k - 400, 300 + 25.0 * k), (12, 0)) for k in range(4)}
    after = [Frame(f.number + 99, f.time, f.positions, f.ids) for f in film(later, TIMES + 34)]
    points = run(film(CARS, TIMES) + after)
    assert members(points) == [*CARS, *later]
    assert len(points) == 8 * len(TIMES)


def on_earth(frames, lon, lat):
    for f in frames:
        x, y = f.positions.T
        lons, lats, _ = EARTH.fwd(np.full(len(f), lon), np.full(len(f), lat), np.zeros(len(f)), y)
        yield Frame(
            f.number, f.time, np.column_stack(EARTH.fwd(lons, lats, np.full(len(f), 90), x)[:2]), f.ids
        )


@pytest.mark.parametrize("stray", [(0.0, 0.0), (-76.15, -36.1), (100.0, 36.0)])
@pytest.mark.parametrize("alone", [True, False])
def test_a_stray_point_is_named_and_bends_nothing(stray, alone, caplog):
    first, *frames = on_earth(film(CARS, TIMES, 0.1), 103.85, 36.1)
    others = first.take(np.arange(0 if alone else len(first)))
    points = run([Frame(0, 0, [stray, *others.positions], ["stray", *others.ids]), *frames], lonlat=True)
    assert members(points) == sorted(CARS)
    assert np.abs(points.speed - 12).max() < 0.6 and np.abs(points.heading - 90).max() < 3
    assert f"frame 0: detection stray, at {list(stray)}" in caplog.text


@pytest.mark.parametrize("leg_m", [60e3, 600e3])
def test_speeds_and_headings_stay_true_along_a_flight(leg_m):
    frames = []
    for leg in range(6):
        lon, lat, _ = EARTH.fwd(10, 60, 80, leg * leg_m)
        for f in on_earth(film(CARS, TIMES + 19 * leg, 0.0), lon, lat):
            frames.append(Frame(len(frames), f.time, f.positions, [f"{name}.{leg}" for name in f.ids]))
    points = run(frames, lonlat=True)
    assert len(members(points)) == 24 and len(points) > 0.97 * 4 * len(frames)
    assert np.abs(points.speed - 12).max() < 0.1 and np.abs(points.heading - 90).max() < 0.3


@pytest.mark.parametrize(("speed", "limit"), [(70, 80), (90, 200), (180, 200)])
def test_a_higher_speed_limit_is_honoured(speed, limit):
    fast = {f"v{k}": straight((74.0 * k + 30 * k * k, 25.0 * k), (speed, 0)) for k in range(3)}
    points = run(film(fast, np.arange(20.0)), max_speed_mps=limit)
    assert members(points) == sorted(fast)
    assert np.median(points.speed) == pytest.approx(speed, abs=0.5)


@pytest.mark.parametrize("apart_m", [0.0, 0.02, 0.4])
def test_a_box_that_is_reported_twice_starts_no_second_track(apart_m):
    frames = [
        Frame(f.number, f.time, [*f.positions, f.positions[0] + (apart_m, 0)], [*f.ids, f.ids[0]])
        for f in film(CARS, TIMES[:16])
    ]
    assert members(run(frames)) == sorted(CARS)


def test_a_clock_that_hardly_moves_does_not_fill_the_buffer():
    tracker, batches = Tracker(TrackerSettings(lag_s=2, max_gap_s=1, max_stop_s=0)), []
    for number in range(1200):
        batches.append(tracker.push(Frame(number, number * 1e-6, [(number % 50 * 90.0, 0)])))
        assert tracker.buffered_frames <= 513 and len(tracker._buffer) <= 1100
    assert_sound([*batches, tracker.finish()])


START = datetime(2024, 1, 31, 9, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    "spell",
    [
        lambda moment: moment,
        lambda moment: moment.replace(tzinfo=None),
        lambda moment: moment.isoformat(),
        lambda moment: np.datetime64(moment.replace(tzinfo=None), "ms"),
        lambda moment: np.datetime64(moment.replace(tzinfo=None), "ns"),
    ],
)
def test_times_may_be_dates(spell):
    points = track([spell(START + timedelta(seconds=t)) for t in TIMES], np.outer(TIMES, (12, 0)))
    assert points.time - START.timestamp() == pytest.approx(TIMES, abs=1e-5)
    assert points.speed == pytest.approx(12, abs=0.05)


@pytest.mark.parametrize("times", [["09:30:00", "soon"], np.array(["2024-01-31", "NaT"], "M8[s]")])
def test_a_time_that_is_none_is_refused(times):
    with pytest.raises(InputError, match="time"):
        track(times, [(0, 0), (9, 0)])


def test_attributes_come_back_with_their_points_through_a_restart():
    tracker, parts = Tracker(TrackerSettings(fill_gaps=True)), []
    for f in film(CARS, np.arange(0, 40, 0.5)):
        kinds = ["van" if (f.number + k) % 4 == 0 else ("car", "bus")[k % 2] for k in range(4)]
        given = {"class": kinds, "note": [f"{name}/{f.number}" for name in f.ids]}
        given |= {"score": np.full(4, 0.9)} if f.number > 5 else {}
        seen = np.arange(4) >= (f.number == 30)
        parts.append(
            tracker.push(Frame(f.number, f.time, f.positions, f.ids, attributes=given).take(seen)).points
        )
        tracker = Tracker.restore(tracker.snapshot(), tracker.settings) if f.number == 50 else tracker
    points = Points.concatenate([*parts, tracker.finish().points])
    real, made = points[~points.interpolated], points[points.interpolated]
    assert real.attributes["note"].tolist() == [
        f"{a}/{b}" for a, b in zip(real.detection_id, real.frame, strict=True)
    ]
    assert (np.isnan(real.attributes["score"]) == (real.frame <= 5)).all()
    assert real.attributes["track_class"].tolist() == [
        ("car", "bus")[int(name[1]) % 2] for name in real.detection_id
    ]
    assert made.attributes["note"].tolist() == [""] and made.attributes["track_class"].tolist() == ["car"]
