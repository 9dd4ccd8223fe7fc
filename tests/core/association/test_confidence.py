import numpy as np
import pytest

from spaam_core import Points, Tracker
from spaam_core.simulation import simulate
from tests.core.traffic import run


def test_confidence_tells_right_links_from_wrong():
    scene = simulate(250, 70, fps=1, seed=3, lonlat=False, noise_m=0.9, detection_rate=0.85)
    points: Points = run(scene.frames(), scene.roads)
    sources = [seen.source for seen in scene.observations()]
    vehicle = np.array([sources[f][int(k)] for f, k in zip(points.frame, points.detection_id, strict=True)])
    linked = np.diff(points.track_id) == 0
    right, confidence = ((np.diff(vehicle) == 0) & (vehicle[1:] >= 0))[linked], points.confidence[1:][linked]
    assert right[confidence > 0.99].mean() > 0.97
    assert right[(confidence > 0.85) & (confidence < 0.95)].mean() == pytest.approx(0.9, abs=0.1)
    assert right[confidence < 0.6].mean() < 0.75


def test_provisional_confidence_is_lower_where_the_link_is_wrong():
    scene = simulate(250, 40, fps=1, seed=3, lonlat=False, noise_m=0.9, detection_rate=0.85)
    tracker, last, right, said = Tracker(roads=scene.roads), {}, [], []
    for seen in scene.observations():
        points = tracker.link(seen.frame)
        tracker.advance()
        vehicles = seen.source[points.detection_id.astype(int)]
        for track, vehicle, confidence in zip(points.track_id, vehicles, points.confidence, strict=True):
            if track in last:
                right.append(vehicle == last[track] >= 0)
                said.append(confidence)
            last[track] = vehicle
    right, said = np.array(right), np.array(said)
    assert right[said > 0.95].mean() > 0.9
    assert right[said < 0.6].mean() < right[said > 0.95].mean() - 0.2
