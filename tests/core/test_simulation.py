import numpy as np
import pytest
from scipy.spatial import cKDTree

from spaam_core import SettingsError, read_roads
from spaam_core.evaluation import evaluate
from spaam_core.formats import read_detections
from spaam_core.simulation import simulate
from spaam_core.simulation.city import City
from spaam_core.simulation.lanes import lanes_of
from spaam_core.simulation.traffic import Traffic

PERFECT = {
    "detection_rate": 1,
    "noise_m": 0,
    "clutter": 0,
    "occlusion": 0,
    "min_speed_mps": 0,
    "lonlat": False,
}


def observe(*size, **settings):
    return list(simulate(*size, **settings).observations())


def test_a_seed_gives_one_scene_and_the_sensor_does_not_change_the_traffic():
    first, again, other = (observe(50, 3, seed=seed)[-1] for seed in (1, 1, 2))
    assert np.array_equal(first.frame.positions, again.frame.positions)
    assert not np.array_equal(first.position, other.position)
    assert np.array_equal(first.position, observe(50, 3, seed=1, clutter=3)[-1].position)


@pytest.mark.parametrize(("vehicles", "top_speed_mps"), [(400, np.inf), (2200, 2.5)])
def test_vehicles_never_overlap_and_never_lock_up(vehicles, top_speed_mps):
    random = np.random.default_rng(3)
    traffic = Traffic(lanes_of(City.with_lane_length(25_000, random)), vehicles, top_speed_mps, random)
    moved = np.zeros(vehicles, bool)
    for step in range(600):
        traffic.drive(0.5)
        moved |= (traffic.speed_mps > 1) & (step > 200)
        for level in traffic.on_motorway, ~traffic.on_motorway:
            assert not cKDTree(traffic.positions()[level]).query_pairs(2.5)
    assert moved.mean() > 0.95


def test_traffic_is_smooth_queues_comes_and_goes_and_keeps_to_the_map():
    scene = simulate(300, 200, **PERFECT)
    _, _, ids, positions, speeds = map(list, zip(*scene.observations(), strict=True))
    same = np.equal(ids[2:], ids[:-2])
    assert np.linalg.norm(np.diff(positions, 2, axis=0), axis=2)[same].max() / 0.5**2 < 8
    assert 0.1 < np.less(speeds, 0.5).mean() < 0.4 and np.max(speeds) > 30
    assert len(np.unique(ids)) > 450
    assert cKDTree(scene.roads.vertices).query(np.concatenate(positions))[0].max() < 16


def test_the_city_grows_with_the_vehicles():
    def per_square_km(vehicles):
        return vehicles / np.ptp(simulate(vehicles, lonlat=False).roads.vertices, axis=0).prod() * 1e6

    assert per_square_km(20_000) == pytest.approx(per_square_km(2_000), rel=0.25)


def test_the_sensor_misses_invents_and_shakes_as_told():
    def counts(**settings):
        seen = observe(400, 30, **PERFECT | settings)
        return np.mean([((o.source >= 0).sum(), (o.source < 0).sum()) for o in seen], axis=0)

    visible, false = counts()
    assert visible > 380 and false == 0
    assert counts(detection_rate=0.5)[0] == pytest.approx(visible / 2, rel=0.05)
    assert counts(clutter=0.5)[1] == pytest.approx(200, rel=0.1)
    assert counts(split_rate=0.25)[1] == pytest.approx(visible / 4, rel=0.1)
    assert counts(occlusion=0.5)[0] < 0.8 * visible
    assert counts(min_speed_mps=0.5)[0] < 0.9 * visible < counts(min_speed_mps=0.5, gridlock=True)[0]

    frame, source, ids, position, _ = observe(400, 1, **PERFECT | {"jitter_m": 5, "noise_m": 1})[0]
    errors = frame.positions - position[np.searchsorted(ids, source)]
    assert errors.std(axis=0) == pytest.approx((1, 1), rel=0.15) and np.abs(errors.mean(axis=0)).max() > 0.5


@pytest.mark.parametrize(
    "settings", [{"origin": (180.0, -17.0)}, {"lonlat": False, "vehicles": 1, "detection_rate": 0.5}]
)
def test_the_files_hold_exactly_the_scene(tmp_path, settings):
    scene = simulate(frames=12, fps=3, **settings)
    scene.write(tmp_path)
    detections = read_detections(tmp_path / "detections.csv")
    for made, read in zip(scene.frames(), detections.frames(), strict=True):
        assert (made.time, made.ids.tolist()) == (read.time, read.ids.tolist())
        assert np.array_equal(made.positions, read.positions)
    assert np.array_equal(read_roads(tmp_path / "roads.geojson").node, scene.roads.node)
    assert evaluate(tmp_path / "truth.csv", scene.truth()).mota == 1
    assert evaluate(tmp_path / "positions.csv", scene.truth()).false == 0


@pytest.mark.parametrize("setting", [{"vehicles": 0}, {"frames": 1.5}, {"fps": np.nan}, {"origin": (0, 95)}])
def test_an_impossible_setting_is_refused_by_name(setting):
    with pytest.raises(SettingsError, match=next(iter(setting))):
        simulate(**setting)
