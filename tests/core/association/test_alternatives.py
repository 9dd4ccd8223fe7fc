"""The links that were not made, as segments carry them."""

import numpy as np
import pytest

from spaam_core import Points, Tracker, TrackerSettings
from spaam_core.data.tracks import Alternatives
from spaam_core.simulation import simulate
from tests.core.traffic import film, stop_and_go, straight


def published(frames, restart_at=None, roads=None, **settings):
    tracker, batches = Tracker(TrackerSettings(**settings), roads), []
    for frame in frames:
        if restart_at is not None and frame.time >= restart_at:
            tracker, restart_at = Tracker.restore(tracker.snapshot(), tracker.settings, roads), None
        batches.append(tracker.push(frame))
    batches.append(tracker.finish())
    for each in batches:
        own = set(zip(each.points.track_id, each.points.time, strict=True))
        assert set(zip(each.alternatives.track_id, each.alternatives.time, strict=True)) <= own
    points = Points.concatenate(each.points for each in batches).by_track()
    return points, Alternatives.concatenate(each.alternatives for each in batches)


def test_alternatives_join_published_points_and_are_about_as_often_right_as_they_say():
    scene = simulate(250, 70, fps=1, seed=3, lonlat=False, noise_m=0.9, detection_rate=0.85)
    points, others = published(scene.frames(), 35.0, scene.roads)
    sources = [seen.source for seen in scene.observations()]
    vehicle = {
        (track, time): sources[frame][int(name)]
        for track, time, frame, name in zip(
            points.track_id, points.time, points.frame, points.detection_id, strict=True
        )
    }
    later = np.array([vehicle[key] for key in zip(others.track_id, others.time, strict=True)])
    earlier = np.array([vehicle[key] for key in zip(others.from_track_id, others.from_time, strict=True)])
    right, likely = (later == earlier) & (later >= 0), others.probability > 0.2
    assert len(right) > 100
    assert (others.from_time < others.time).all() and (others.from_track_id != others.track_id).all()
    assert right.mean() == pytest.approx(others.probability.mean(), abs=0.08)
    assert right[likely].mean() > 2 * right[~likely].mean()


@pytest.mark.parametrize("restart_at", [None, 55.0])
def test_two_cars_that_wait_on_one_spot_may_each_be_the_other(restart_at):
    """The second leaves long after the first one's link is final, when it has no rival left."""
    cars = {
        "a": stop_and_go((0, 0.4), 14, 30),
        "b": stop_and_go((0, -0.4), 14, 70),
        "passing": straight((0, 60), (9, 0)),
    }
    _, others = published(film(cars, np.arange(0, 90, 0.8)), restart_at)
    after_stops = others[others.time - others.from_time > 10]
    assert after_stops.time.tolist() == pytest.approx([31, 71], abs=1)
    assert after_stops.track_id.tolist() == after_stops.from_track_id[::-1].tolist()
    assert after_stops.probability[0] == after_stops.probability[1] > 0.05


@pytest.mark.parametrize(
    ("parked_s", "aside_m", "restart_at", "found"),
    [(300, 0, None, True), (3400, 0, 900.0, True), (3800, 0, None, False), (300, 40, None, False)],
)
def test_a_new_track_may_be_a_car_that_parked_unseen(parked_s, aside_m, restart_at, found):
    arrives, leaves = stop_and_go((0, 0), 14, 1e9), stop_and_go((0, aside_m), -1e9, 14 + parked_s)
    times = np.r_[0:60:0.8, 60:parked_s:50.0, parked_s : parked_s + 40 : 0.8]
    cars = {"arrives": arrives, "leaves": leaves, "passing": straight((0, 90), (5, 0))}
    points, others = published(film(cars, times), restart_at, max_stop_s=20)
    before, after = (points[points.detection_id == name] for name in ("arrives", "leaves"))
    assert before.track_id[-1] != after.track_id[0]
    offered = others[others.track_id == after.track_id[0]]
    assert len(offered) == found
    if found:
        assert (offered.from_track_id[0], offered.from_time[0]) == (before.track_id[-1], before.time[-1])
        assert offered.time[0] == after.time[0] and offered.probability[0] > 0.8
