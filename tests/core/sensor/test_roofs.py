import numpy as np
import pytest

from spaam_core import Points, Tracker
from tests.core.traffic import assert_sound, film, members, run, straight

TRAFFIC = {f"v{k}": straight((-40 * k, 0), (12, 0)) for k in range(12)}


def roofs(orbit_s, count=12):
    rng = np.random.default_rng(5)

    def roof(foot, height_m):
        return lambda t: foot + height_m * np.array([np.cos(t / orbit_s * 6.28), np.sin(t / orbit_s * 6.28)])

    return {f"r{k}": roof(rng.uniform(100, 1500, 2), rng.uniform(25, 100)) for k in range(count)}


@pytest.mark.parametrize(("orbit_s", "fps"), [(180, 1), (-300, 2)])
def test_roofs_are_withheld_but_not_a_vehicle_that_creeps_among_them(orbit_s, fps):
    creeping = {
        f"c{k}": straight((400 * k, 800), (1.2 * np.cos(k + 3), 1.2 * np.sin(k + 3))) for k in range(2)
    }
    frames = film(TRAFFIC | creeping | roofs(orbit_s), np.arange(0, 80, 1 / fps), noise_m=0.5)
    tracker, batches = Tracker(), []
    for frame in frames:
        tracker = Tracker.restore(tracker.snapshot()) if frame.time == 50 else tracker
        live = tracker.link(frame)
        batches.append(tracker.advance())
    assert_sound(batches := [*batches, tracker.finish()])
    points = Points.concatenate(each.points for each in batches)
    assert np.strings.startswith(points.detection_id, "r").sum() < 0.2 * 12 * len(frames)
    assert set(live.detection_id) == set(TRAFFIC | creeping)
    assert [name for name in members(points) if name[0] != "r"] == sorted(TRAFFIC | creeping)
    assert np.strings.startswith(points.detection_id, "c").sum() > 0.98 * 2 * len(frames)


def test_slow_vehicles_that_all_head_one_way_are_no_roofs():
    slow = {f"s{k}": straight((90 * k, 70 * (k % 3) + 50), (1 + 0.2 * k, 0)) for k in range(12)}
    frames = film(slow, range(60), noise_m=0.5)
    assert len(run(frames)) == 12 * 60
