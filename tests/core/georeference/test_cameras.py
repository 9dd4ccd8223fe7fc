import numpy as np
import pytest
import shapely

from spaam_core import Frame
from spaam_core.georeference.cameras import CameraArray, Parts, join
from spaam_core.georeference.planes import Tangent
from spaam_core.simulation import simulate
from tests.core.traffic import members, run


def box(left, right):
    return np.array([(left, -50), (right, -50), (right, 250), (left, 250)], float)


def part(camera, cars, left, right, error=(0, 0), outlined=True, lonlat=False):
    seen = np.flatnonzero((cars[:, 0] >= left) & (cars[:, 0] <= right))
    place = Tangent(179.999, -17).to_lonlat if lonlat else np.asarray
    footprint = place(box(left, right) + error) if outlined else None
    cameras = {"camera": [camera] * len(seen)}
    return Frame(1, 0.5, place(cars[seen] + error), seen, attributes=cameras, footprint=footprint)


# Three lanes 3.5 m apart, on each of two roads.
CARS = np.array(
    [(x + 7 * lane, road + 3.5 * lane) for x in range(3, 400, 37) for lane in range(3) for road in (0, 90)]
)


@pytest.mark.parametrize("lonlat", [False, True])
@pytest.mark.parametrize("outlined", [False, True])
@pytest.mark.parametrize("error", [(0, 0), (1, 3.5), (-5, 4)])
def test_a_vehicle_in_an_overlap_is_one_vehicle_even_a_lane_off(error, outlined, lonlat):
    west, east = (
        part("w", CARS, 0, 260, (0, 0), outlined, lonlat),
        part("e", CARS, 140, 420, error, outlined, lonlat),
    )
    frame = join(Parts({"w": west, "e": east}, 2), lonlat)
    assert sorted(frame.ids.astype(int)) == list(range(len(CARS)))
    x = CARS[frame.ids.astype(int), 0]
    if outlined:  # The image in which it lies deeper keeps it.
        assert set(frame.attributes["camera"][x < 180]) == {"w"}


def test_three_cameras_give_one_detection_and_a_vehicle_that_one_missed_stays():
    cars = np.array([(100.0, 0), (100, 3.5)])
    parts = {
        "a": part("a", cars, 0, 200),
        "b": part("b", cars[:1], 0, 200, (0.3, 0)),
        "c": part("c", cars, 0, 200),
    }
    assert sorted(join(Parts(parts, 3), False).ids.tolist()) == ["0", "1"]


def test_neighbours_on_either_side_of_a_seam_stay_two():
    cars = np.array([(98.3, 0), (101.7, 0)])
    assert len(join(Parts({"w": part("w", cars, 0, 100), "e": part("e", cars, 100, 200)}, 2), False)) == 2


@pytest.mark.parametrize("outlined", [False, True])
def test_the_ground_of_a_silent_camera_is_unseen(outlined):
    west, east = part("w", CARS, 0, 200, outlined=outlined), part("e", CARS, 200, 420, outlined=outlined)
    assert (join(Parts({"w": west, "e": east}, 2), False).footprint is not None) == outlined
    seen = shapely.multipolygons(shapely.polygons(join(Parts({"w": west}, 2), False).footprint))
    assert shapely.intersects_xy(seen, *west.positions.T).all() and not shapely.intersects_xy(seen, 300, 0)


def test_a_simulated_rig_sees_every_vehicle_about_once_but_for_its_silence():
    perfect = {"detection_rate": 1, "clutter": 0, "occlusion": 0, "gridlock": True}
    ground, rig = simulate(150, 6, **perfect), simulate(150, 6, cameras=6, silence_s=1, **perfect)
    counts = zip(ground.frames(), rig.frames(), rig.observations(), strict=True)
    for number, (truth, joined, raw) in enumerate(counts):
        assert len(joined.footprint) == (5 if number in (2, 3) else 6)
        if len(joined.footprint) == 6:
            assert len(raw.frame) > 1.1 * len(truth) and abs(len(joined) - len(truth)) <= 3


def two_aircraft(shift, lag_s, b_from_m=-np.inf, a_to_m=np.inf, take_turns=False):
    """Thirty cars at up to 30 m/s, of which each aircraft misses a tenth. Yields each frame's parts."""
    rng = np.random.default_rng(0)
    start, velocity = rng.uniform(0, 900, (30, 2)), rng.uniform(-21, 21, (30, 2))
    for number in range(20):
        parts = {}
        for camera, time, error in (("a", number, (0, 0)), ("b", number + lag_s, shift)):
            cars = start + velocity * time
            in_view = cars[:, 0] < a_to_m if camera == "a" else cars[:, 0] > b_from_m
            seen = np.flatnonzero(in_view & (rng.random(30) > 0.1))
            parts[camera] = Frame(number, time, cars[seen] + error + rng.normal(0, 0.3, (len(seen), 2)), seen)
        yield from (Parts({name: parts[name]}, 2) for name in parts) if take_turns else [Parts(parts, 2)]


@pytest.mark.parametrize(
    "flight",
    [
        {"shift": (-21, 21), "lag_s": 0.0},
        {"shift": (5, 3), "lag_s": 0.2},
        {"shift": (0, 30), "lag_s": 0.5},
        {"shift": (18, -9), "lag_s": -0.3},
        {"shift": (18, -9), "lag_s": 0.4, "b_from_m": 250, "a_to_m": 650},
        {"shift": (18, -9), "lag_s": 0.4, "take_turns": True},
    ],
    ids=str,
)
def test_two_aircraft_give_one_track_for_each_vehicle(flight):
    cameras = CameraArray()
    points = run(cameras.join(parts, False) for parts in two_aircraft(**flight))
    assert members(points) == sorted(map(str, range(30)))
    (link,) = cameras.links
    assert abs(link.lasting) == pytest.approx(np.hypot(*flight["shift"]), abs=0.5)


def test_the_one_camera_that_is_off_is_moved_with_its_footprint():
    cars = np.random.default_rng(1).uniform(0, 200, (20, 2))
    parts = {name: part(name, cars, 0, 200, (25, 0) if name == "a" else (0, 0)) for name in "abc"}
    frame = join(Parts(parts, 3), False)
    assert frame.positions == pytest.approx(cars[frame.ids.astype(int)]) and len(frame) == 20
    assert frame.footprint == pytest.approx(np.array([box(0, 200)] * 3))


def test_a_platoon_across_a_seam_moves_no_camera():
    cameras = CameraArray()
    for step in range(10):
        cars = np.array([(x + 9.0 * step, 3.5 * lane) for x in range(0, 300, 22) for lane in range(4)])
        frame = cameras.join(
            Parts({"w": part("w", cars, 0, 200), "e": part("e", cars, 200.1, 420)}, 2), False
        )
        assert len(frame) == len(cars) and frame.positions == pytest.approx(cars[frame.ids.astype(int)])
