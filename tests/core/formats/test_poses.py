"""Pixels that are placed by a pose, on level ground and on an elevation model."""

import json
import math

import numpy as np
import pyproj
import pytest
import rasterio

from spaam_core import InputError
from spaam_core.formats import read_detections
from spaam_core.formats.geometry.elevation import read_terrain
from spaam_core.georeference.fields import view_of
from spaam_core.georeference.planes import Tangent
from spaam_core.simulation import simulate

SIZE = (1000, 800)
HERE = Tangent(9.0, 45.0)
# 1,000 m above the ground. It looks north and down at 45 degrees, with a focal length of 1,000 pixels.
POSE = {
    **{"lon": 9.0, "lat": 45.0, "altitude_m": 1200, "ground_altitude_m": 200},
    **{"heading_deg": 0, "sensor_elevation_deg": -45, "hfov_deg": 2 * math.degrees(math.atan(0.5))},
}
CENTRE = (500, 400)


def metres(pixels, terrain=None, **changes):
    pose = {name: value for name, value in (POSE | changes).items() if value is not None}
    view = view_of({"pose": pose, "image_size": SIZE}, False, terrain).view
    return HERE.from_lonlat(view.to_ground(np.array(pixels, float).reshape(-1, 2)))


@pytest.fixture
def model(tmp_path):
    """Writes a function of metres east and north as cells of 5 m in UTM, whose grid is north up here."""

    def model(height, crs="EPSG:32632", dtype="float32", nodata=None, **properties):
        steps = np.arange(-2000, 2001, 5.0)
        east, north = pyproj.Proj("EPSG:32632")(*HERE)
        cell = 5 * 0.9996
        grid = rasterio.Affine(cell, 0, east - 400.5 * cell, 0, -cell, north + 400.5 * cell)
        shape = {"width": 801, "height": 801, "count": 1, "dtype": dtype, "nodata": nodata}
        with rasterio.open(
            tmp_path / "dem.tif", "w", crs=crs, transform=grid, compress="lzw", **shape
        ) as file:
            file.write(np.broadcast_to(height(*np.meshgrid(steps, -steps)), (801, 801)).astype(dtype), 1)
            for name, value in properties.items():
                setattr(file, name, [value])
        return tmp_path / "dem.tif"

    return model


@pytest.mark.parametrize(
    ("changes", "pixel", "expected"),
    [
        ({}, CENTRE, (0, 1000)),
        ({}, (600, 400), (100 * math.sqrt(2), 1000)),
        ({"heading_deg": 30, "sensor_azimuth_deg": 60}, CENTRE, (1000, 0)),
        ({"pitch_deg": 15, "sensor_elevation_deg": -60}, CENTRE, (0, 1000)),
        ({"roll_deg": 45, "sensor_elevation_deg": -90}, CENTRE, (-1000, 0)),
        ({"roll_deg": 15, "sensor_azimuth_deg": 90, "sensor_elevation_deg": -30}, CENTRE, (1000, 0)),
        ({"sensor_elevation_deg": -90}, (600, 200), (100, 200)),
        ({"sensor_elevation_deg": -90, "sensor_roll_deg": 90}, (500, 200), (200, 0)),
        ({"sensor_elevation_deg": -90, "vfov_deg": 90}, (500, 0), (0, 1000)),
        ({"altitude_m": None, "ground_altitude_m": None, "height_above_ground_m": 500}, CENTRE, (0, 500)),
        ({"altitude_m": None, "ellipsoid_height_m": 1248, "geoid_height_m": 48}, CENTRE, (0, 1000)),
        (
            {"ellipsoid_height_m": 1248, "ground_altitude_m": None, "ground_ellipsoid_height_m": 448},
            CENTRE,
            (0, 800),
        ),
    ],
)
def test_each_angle_and_height_means_what_the_standard_says(changes, pixel, expected):
    np.testing.assert_allclose(metres(pixel, **changes)[0], expected, atol=0.1)


def test_a_long_ray_follows_the_curve_of_the_earth():
    """On a flat Earth it would land 70 m short, 4 m above the ground."""
    north_m = metres(CENTRE, sensor_elevation_deg=-6)[0, 1]
    place = *HERE.to_lonlat(np.array([(0, north_m)]))[0], 200
    local = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +step +proj=topocentric +lon_0=9 +lat_0=45 +h_0=1200"
    )
    _, north, up = local.transform(*place)
    assert up == pytest.approx(-north * math.tan(math.radians(6)), abs=0.02)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pitch": 3}, "a pose has no 'pitch'"),
        ({"roll_deg": "level"}, "roll_deg is level"),
        ({"hfov_deg": None, "altitude_m": None}, "lacks hfov_deg and a height"),
        ({"lon": 0, "lat": 0}, "without a fix"),
        ({"ground_altitude_m": None}, "how high the ground is"),
        ({"altitude_m": 120}, "height_above_ground_m"),
        ({"altitude_m": None, "ellipsoid_height_m": 1248}, "geoid_height_m"),
    ],
)
def test_a_pose_that_cannot_work_is_refused_with_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        metres(CENTRE, **changes)


def test_a_ray_ends_on_the_first_ground_in_its_way(model):
    slope = read_terrain(model(lambda east, north: 200 + 0.25 * north))
    np.testing.assert_allclose(metres(CENTRE, slope)[0], (0, 800), atol=0.1)
    ridge = read_terrain(model(lambda east, north: np.where(abs(north - 500) <= 5, 900, 200)))
    assert 490 < metres(CENTRE, ridge)[0, 1] < 495
    cliff = read_terrain(model(lambda east, north: np.where(north >= 1000, 3000, 200)))
    assert 995 < metres(CENTRE, cliff, sensor_elevation_deg=10)[0, 1] < 1000


@pytest.mark.parametrize(
    "file",
    [
        {"height": 1312.336, "units": "ft"},
        {"height": 3000, "dtype": "int16", "scales": 0.1, "offsets": 100},
        {"height": 400, "crs": "EPSG:32632+3855"},
        {"height": 1312.333, "crs": "EPSG:32632+6360"},
    ],
)
def test_heights_are_read_in_the_files_own_unit(model, file):
    path = model(lambda *_: file["height"], **{name: v for name, v in file.items() if name != "height"})
    np.testing.assert_allclose(metres(CENTRE, read_terrain(path))[0], (0, 800), atol=0.1)


def test_a_model_above_the_ellipsoid_is_never_met_by_a_height_above_the_sea(model, tmp_path):
    terrain = read_terrain(model(lambda *_: 448), "ellipsoid")
    with pytest.raises(InputError, match=r"has ellipsoid heights.*geoid_height_m"):
        metres(CENTRE, terrain)
    for changes in ({"geoid_height_m": 48}, {"ellipsoid_height_m": 1248}, {"ground_ellipsoid_height_m": 248}):
        np.testing.assert_allclose(metres(CENTRE, terrain, **changes)[0], (0, 800), atol=0.1)
    grid = {"width": 4, "height": 4, "count": 1, "transform": rasterio.Affine(1, 0, 178, 0, -1, 47)}
    with rasterio.open(tmp_path / "3d.tif", "w", crs="EPSG:4979", dtype="int16", **grid) as file:
        file.write(np.full((1, 4, 4), 448, np.int16))
    across = read_terrain(tmp_path / "3d.tif")
    assert (across.datum, across.height_at(np.array([(-179.0, 45)])).tolist()) == ("ellipsoid", [448])


@pytest.mark.parametrize("nodata", [-9999, None])
def test_a_hole_the_models_edge_and_the_sky_each_cost_one_detection(model, frames, save, caplog, nodata):
    path = model(lambda east, north: np.where(np.hypot(east, north - 1000) < 40, -9999, 200), nodata=nodata)
    rows = ["time,id,x,y", "0,hole,500,400", "0,good,600,400", "0,far,500,-100", "0,sky,500,-900"]
    options = {"poses": save("p.csv", [POSE, POSE.values()]), "image_size": SIZE, "terrain": path}
    assert frames(rows, **options)[0].ids.tolist() == ["good"]
    assert "3 detections are left out, since their rays meet no ground of" in caplog.text
    with pytest.raises(InputError, match="the rays of all detections"):
        frames(rows[:2], **options)


def test_what_is_no_elevation_model_is_refused(model, save, frames):
    for make, message in (
        (lambda: save("dem.asc", "ncols 4"), "is no GeoTIFF"),
        (lambda: save("cut.tif", model(np.hypot).read_bytes()[:9000]), "damaged TIFF"),
        (lambda: model(np.hypot, crs=None), "names no coordinate system"),
        (lambda: model(np.hypot, crs="EPSG:2263"), "metres or feet"),
        (lambda: model(lambda *_: -32768), "holds no height"),
    ):
        with pytest.raises(InputError, match=message):
            read_terrain(make())
    with pytest.raises(InputError, match="give --poses or --klv"):
        frames(["time,x,y", "0,1,1"], terrain=model(np.hypot))


def table(key, *rows):
    poses = [{key: moment} | POSE | changes for moment, changes in rows]
    return [poses[0], *(pose.values() for pose in poses)]


@pytest.mark.parametrize("key", ["time", "frame"])
def test_poses_are_interpolated_across_north_but_not_across_a_gap(frames, save, key):
    headings = {0: 350, 2: 10, 4: 10, 6: 10, 40: 10}
    poses = save("p.csv", table(key, *((k, {"heading_deg": value}) for k, value in headings.items())))
    found = frames(["frame,x,y", "1,500,400"], fps=1, poses=poses, image_size=SIZE)
    np.testing.assert_allclose(HERE.from_lonlat(found[0].positions), [(0, 1000)], atol=0.1)
    for frame in (20, 90, -3):
        with pytest.raises(InputError, match=f"line 2: .*no pose for {key} {frame}"):
            frames(["frame,x,y", f"{frame},500,400"], fps=1, poses=poses, image_size=SIZE)


def test_a_gimbal_that_flips_over_the_nadir_does_not_swing_the_image(frames, save):
    before = {"sensor_azimuth_deg": 0, "sensor_elevation_deg": -89, "sensor_roll_deg": 0}
    after = {"sensor_azimuth_deg": 180, "sensor_elevation_deg": -89, "sensor_roll_deg": 180}
    poses = save("p.csv", table("time", (0, before), (1, after)))
    found = frames(["time,x,y", "0.5,600,200"], poses=poses, image_size=SIZE)
    np.testing.assert_allclose(HERE.from_lonlat(found[0].positions), [(100, 200)], atol=0.1)


def test_a_table_may_have_misbs_names_other_units_and_fixed_values(frames, save, caplog):
    header = "Unix Time Stamp,Sensor Latitude,Sensor Longitude,Sensor True Altitude (ft),Yaw [rad],tilt"
    rows = [header, *(f"{1_800_000_000 + k}000000,45,9,3937.008,{math.pi / 2},-45" for k in (0, 1))]
    detections, options = (
        ["time,x,y", "1800000000.5,500,400"],
        {"poses": save("p.csv", rows), "image_size": SIZE},
    )
    with pytest.raises(InputError, match=r"no column for hfov_deg.*--pose NAME=VALUE"):
        frames(detections, **options)
    found = frames(detections, pose={"hfov_deg": "20", "ground_altitude_m": 200}, **options)
    np.testing.assert_allclose(HERE.from_lonlat(found[0].positions), [(1000, 0)], atol=0.1)
    assert "no column for pitch_deg, roll_deg, sensor_azimuth_deg, sensor_roll_deg" in caplog.text


def test_pixels_that_come_with_a_pose_are_not_taken_for_metres(frames, save):
    names = [{"lon": "sensor_longitude", "lat": "sensor_latitude"}.get(name, name) for name in POSE]
    path = save("both.csv", [("time", "x", "y", *names), *((0, x, 400, *POSE.values()) for x in (500, 600))])
    with pytest.raises(InputError, match="give this file as --poses too"):
        read_detections(path)
    found = next(read_detections(path, poses=path, image_size=SIZE).frames())
    np.testing.assert_allclose(HERE.from_lonlat(found.positions), metres([CENTRE, (600, 400)]), atol=1e-6)
    message = {"frame": 0, "time": 0, "pose": POSE, "detections": [{"x": 500, "y": 400}]}
    with pytest.raises(InputError, match="a pose needs image_size"):
        frames([json.dumps(message)])
    placed = frames([json.dumps(message | {"image_size": SIZE})])[0]
    assert (placed.positions.tolist(), placed.footprint.shape) == (found.positions[:1].tolist(), (1, 4, 2))


def test_a_simulated_flight_lands_on_the_same_traffic_given_on_the_ground(tmp_path):
    def errors_m(frames):
        pairs = zip(frames, plain, strict=True)
        return np.concatenate([np.hypot(*(HERE.from_lonlat(a.positions) - b).T) for a, b in pairs])

    scene = {"vehicles": 40, "frames": 4, "fps": 0.1, "origin": HERE}
    plain = [HERE.from_lonlat(frame.positions) for frame in simulate(**scene).frames()]
    simulate(**scene, hills_m=40).write(tmp_path)
    files = {"path": tmp_path / "detections.csv", "poses": tmp_path / "poses.csv"}
    assert errors_m(read_detections(**files, terrain=tmp_path / "terrain.tif").frames()).max() < 0.1
    assert errors_m(read_detections(**files).frames()).max() > 15
    assert 18 < np.median(errors_m(simulate(**scene, navigation_error_m=30).frames())) < 42
