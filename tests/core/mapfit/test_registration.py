"""A tracker whose feed is off the map."""

from dataclasses import replace

import numpy as np
import pytest

from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.data.places import as_complex, as_pairs
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import run

CORNERS = np.array([(-300, -300), (300, -300), (300, 300), (-300, 300)]) * 9


@pytest.fixture(scope="module")
def town():
    return simulate(150, 50, fps=1, seed=5, lonlat=False)


def adrift(town, error=lambda t: 20 - 15j + 0.35j * t):
    for frame in town.frames():
        shift = as_pairs(np.array([error(frame.time)]))
        footprint = CORNERS + town.roads.vertices.mean(axis=0) + shift
        yield Frame(frame.number, frame.time, frame.positions + shift, frame.ids, footprint=footprint)


def errors(town, points):
    """Of each point that has a detection, from where that lay before the feed went adrift."""
    place = {
        (f.number, name): z
        for f in town.frames()
        for name, z in zip(f.ids, as_complex(f.positions), strict=True)
    }
    keys = zip(points.frame.tolist(), points.detection_id.tolist(), strict=True)
    return as_complex(points.position) - np.array([place.get(key, np.nan) for key in keys])


def fastest_glide_mps(points, unmoved):
    """How fast the correction changes along any track, with or without a detection."""
    assert np.array_equal(points.track_id, unmoved.track_id)
    same = np.diff(points.track_id) == 0
    return (
        abs(np.diff(as_complex(points.position - unmoved.position)))[same] / np.diff(points.time)[same]
    ).max()


def restarted(town, at, roads_before, **settings):
    """The provisional and the final points of a feed that is resumed at a frame, as the service does it."""
    frames, settings = list(adrift(town)), TrackerSettings(**settings)
    tracker, provisional, final = Tracker(settings, roads_before), [], []
    for frame in frames:
        if frame.number == at:
            again = frames[at - tracker.buffered_frames : at]
            tracker = Tracker.restore(tracker.snapshot(with_buffer=False), settings, town.roads)
            for each in again:
                tracker.link(each)
                final.append(tracker.advance().points)
        provisional.append(tracker.link(frame))
        final.append(tracker.advance().points)
    return (Points.concatenate(parts).by_track() for parts in (provisional, final))


def test_a_drifting_feed_is_published_on_the_map_from_its_first_point_and_tracked_as_well(town):
    points, plain = run(adrift(town), town.roads), run(town.frames(), town.roads)
    assert np.quantile(abs(errors(town, points)), 0.99) < 2.5
    assert np.median(abs(errors(town, points))) < 1
    assert evaluate(town.truth(), points).idf1 > evaluate(town.truth(), plain).idf1 - 0.015


@pytest.mark.parametrize("setting", [{"keep_feed_coordinates": True}, {"register_to_map": False}])
def test_the_feeds_own_coordinates_can_be_kept(town, setting):
    points = run(adrift(town), town.roads, **setting)
    assert np.quantile(abs(errors(town, points) - (20 - 15j + 0.35j * points.time)), 0.99) < 1.5


def test_a_wrong_map_gives_the_tracks_of_no_map(town):
    middle = town.roads.vertices.mean(axis=0)
    wrong = replace(
        town.roads, vertices=as_pairs(as_complex(town.roads.vertices - middle) * 1j**0.4) + middle
    )
    with_map, without = run(town.frames(), wrong), run(town.frames())
    assert np.array_equal(with_map.track_id, without.track_id)
    assert np.array_equal(with_map.position, without.position)


def test_final_points_glide_onto_a_map_that_comes_late(town):
    _, final = restarted(town, 16, None, fill_gaps=True)
    _, unmoved = restarted(town, 16, None, fill_gaps=True, keep_feed_coordinates=True)
    off_m = abs(errors(town, final))
    assert np.nanmin(off_m[final.time < 3]) > 20 and np.nanmedian(off_m[final.time > 30]) < 1
    assert final.interpolated.any() and fastest_glide_mps(final, unmoved) < 3


def test_provisional_points_glide_too_and_the_correction_survives_a_restart(town):
    provisional, final = restarted(town, 35, town.roads)
    unmoved = restarted(town, 35, town.roads, keep_feed_coordinates=True)
    assert max(map(fastest_glide_mps, (provisional, final), unmoved)) < 3.5
    off_m = abs(errors(town, provisional))
    assert off_m[provisional.time < 2].min() > 20 and np.quantile(off_m[provisional.time > 25], 0.99) < 3
    assert np.quantile(abs(errors(town, final)), 0.99) < 2.5


def test_detections_and_footprints_move_with_the_points(town):
    tracker, frames = Tracker(roads=town.roads), list(adrift(town))[:15]
    for frame in frames:
        tracker.push(frame)
    seen = tracker.registered(frames[-1])
    assert abs(seen.positions - list(town.frames())[14].positions).mean() < 1
    assert abs(seen.footprint.mean(axis=(0, 1)) - town.roads.vertices.mean(axis=0)).max() < 1.5


def test_the_drift_is_taken_out_before_frames_are_linked(town):
    tracker, left = Tracker(roads=town.roads), []
    for frame, truly in zip(adrift(town), town.frames(), strict=True):
        tracker.push(frame)
        left.append(tracker._buffer["position"][-len(frame) :].mean(axis=0) - truly.positions.mean(axis=0))
    assert np.ptp(left[15:], axis=0).max() < 2.5  # The feed drifts by 12 m in that time.


def test_a_feed_that_is_right_has_the_maps_help_from_its_first_frame(town):
    registered, as_it_is = (run(town.frames(), town.roads, register_to_map=on) for on in (True, False))
    assert np.array_equal(registered.track_id, as_it_is.track_id)
    assert np.array_equal(registered.position, as_it_is.position)
