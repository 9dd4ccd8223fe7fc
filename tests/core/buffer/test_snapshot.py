import struct
from pathlib import Path

import numpy as np
import pytest

from spaam_core import Points, SnapshotError, Tracker, TrackerSettings
from spaam_core.cost.clutter import ClutterTerm
from spaam_core.cost.flow import FlowTerm
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import assert_sound, film, members, road_map, run, stop_and_go, straight, term_of

SAMPLE = Path(__file__).parent / "samples" / "tracker.v1.snapshot"
# The sample was taken after 50 of these frames, while "waits" stood unseen.
FRAMES = film({"drives": straight((0, 60), (9, 0)), "waits": stop_and_go((0, 0), 14, 60)}, np.arange(80.0))


def finish(tracker, frames):
    return [*map(tracker.push, frames), tracker.finish()]


def points_of(batches):
    return Points.concatenate(segments.points for segments in batches)


def test_a_version_1_snapshot_resumes_its_tracks():
    batches = finish(Tracker.restore(SAMPLE.read_bytes()), FRAMES[50:])
    points = points_of(batches)
    assert members(points) == ["drives", "waits"]
    assert set(points.track_id) == {0, 1}
    assert not any(segments.starts.any() for segments in batches)
    assert points.frame[points.detection_id == "drives"].tolist() == list(range(30, 80))


@pytest.mark.parametrize("with_buffer", [True, False])
def test_restarts_cost_almost_no_accuracy(with_buffer):
    scene = simulate(150, 140, seed=9)
    frames, tracker, batches = list(scene.frames()), Tracker(roads=scene.roads, lonlat=True), []
    for number, frame in enumerate(frames):
        batches.append(tracker.push(frame))
        if number % 23 == 5:
            again = [] if with_buffer else frames[number + 1 - tracker.buffered_frames : number + 1]
            tracker = Tracker.restore(tracker.snapshot(with_buffer), roads=scene.roads)
            batches += map(tracker.push, again)
    batches.append(tracker.finish())
    assert_sound(batches)
    undisturbed = evaluate(scene.truth(), run(frames, scene.roads, lonlat=True))
    assert evaluate(scene.truth(), points_of(batches)).idf1 > undisturbed.idf1 - 0.01


def test_what_was_learnt_of_a_quiet_street_survives_a_restart():
    tracker = Tracker()
    for frame in FRAMES[:50]:
        tracker.push(frame)
    both = tracker, Tracker.restore(tracker.snapshot(False))
    for kind, table, column in ((FlowTerm, "flow", "weight"), (ClutterTerm, "places", "detections")):
        learnt, kept = (getattr(term_of(each, kind), table).records[column].sum() for each in both)
        assert learnt > 10 and kept == pytest.approx(learnt, rel=0.01)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"lag_s": 4}),
        ({"lag_s": 4}, {"fill_gaps": True}),
        ({}, {"method": "spaam-m"}),
        ({"method": "online"}, {}),
    ],
)
def test_other_settings_and_a_new_map_resume(before, after):
    frames = film({"a": straight((0, 0), (9, 0)), "b": straight((0, 70), (12, 0))}, np.arange(60.0), 0.1)
    tracker = Tracker(TrackerSettings(**before))
    batches = [tracker.push(frame) for frame in frames[:35]]
    roads = road_map([(-9, 0), (900, 0)], [(-9, 70), (900, 70)])
    batches += finish(Tracker.restore(tracker.snapshot(), TrackerSettings(**after), roads), frames[35:])
    assert_sound(batches)
    assert members(points_of(batches)) == ["a", "b"]
    assert len(points_of(batches)) == 120


def test_a_finished_tracker_keeps_only_its_next_id():
    tracker = Tracker()
    finish(tracker, FRAMES[:5])
    assert Tracker.restore(tracker.snapshot()).next_track_id == 10


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "not a tracker snapshot"),
        (lambda data: data[:-9], "damaged"),
        (lambda data: data[:8] + struct.pack("<I", 99) + data[12:], "version 99"),
    ],
)
def test_an_unusable_snapshot_names_the_cause(spoil, cause):
    with pytest.raises(SnapshotError, match=cause):
        Tracker.restore(spoil(SAMPLE.read_bytes()))


def test_a_map_in_other_coordinates_is_refused():
    with pytest.raises(SnapshotError, match="map is in metres"):
        Tracker.restore(Tracker(lonlat=True).snapshot(), roads=road_map([(0, 0), (900, 0)]))
