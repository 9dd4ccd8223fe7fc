"""What the default method estimates from a feed, against what the feed was made with."""

import numpy as np
import pytest

from spaam_core import Frame
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from tests.core.traffic import film, run, straight, tracker_after


@pytest.mark.parametrize(("noise_m", "detection_rate", "clutter"), [(0.25, 0.98, 0.02), (1.0, 0.85, 0.3)])
def test_noise_misses_and_clutter_are_estimated(noise_m, detection_rate, clutter):
    sensor = {"noise_m": noise_m, "detection_rate": detection_rate, "clutter": clutter}
    scene = simulate(150, 70, seed=1, lonlat=False, min_speed_mps=0, occlusion=0, **sensor)
    learnt = tracker_after(scene.frames())._method.scans.sensor
    assert np.sqrt(learnt.noise.value) == pytest.approx(noise_m, rel=0.15)
    assert learnt.miss_rate.value == pytest.approx(1 - detection_rate, abs=0.03)
    assert learnt.clutter_share.value == pytest.approx(clutter / (clutter + detection_rate), abs=0.05)


def test_jitter_is_taken_out_without_drift():
    scene = simulate(200, 100, fps=1, seed=2, lonlat=False, jitter_m=1.5)
    points = run(scene.frames(), scene.roads)
    assert evaluate(scene.truth(), points).mota > 0.93
    errors = []
    for seen in scene.observations():
        found = points[points.frame == seen.frame.number]
        vehicle = seen.source[found.detection_id.astype(int)]
        true = dict(zip(seen.vehicle_id, seen.position, strict=True))
        errors.append(
            np.median([p - true[v] for p, v in zip(found.position, vehicle, strict=True) if v in true], 0)
        )
    assert np.sqrt(np.mean(np.square(errors))) < 1.2
    assert np.abs(errors).max() < 4


def test_a_frame_taken_late_is_moved_in_time():
    vehicles = {f"v{k}": straight((45.0 * k, 30.0 * (k % 4)), ((-1) ** k * 20, 0)) for k in range(40)}
    frames = film(vehicles, np.arange(30.0) + 0.3 * (np.arange(30) == 20), noise_m=0.2)
    rows = tracker_after([Frame(f.number, f.number, f.positions, f.ids) for f in frames])._buffer["detection"]
    time = {scan: rows["t"][rows["scan"] == scan][0] for scan in (19, 20, 21)}
    assert time[20] - (time[19] + time[21]) / 2 == pytest.approx(0.3, abs=0.04)
