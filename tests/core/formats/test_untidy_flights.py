"""Poses, and frames with their own geometry, as real logs and feeds have them."""

import gzip
import json

import numpy as np
import pytest
import rasterio

from spaam_core import InputError
from spaam_core.formats import read_detections
from spaam_core.formats.klv.writing import frame_packet
from spaam_stream.messages import detections as messages
from spaam_stream.messages.frames import open_envelope

SIZE = (1920, 1080)
HEADER = "time,lon,lat,agl,heading,pitch,roll,pan,tilt,sensor_roll,hfov"
PIXELS = ["frame,time,x,y", *((t, t / 2, 900 + 50 * k, 500) for t in range(4) for k in range(3))]
POSE = {"lon": 11, "lat": 45, "altitude_m": 1100, "ground_altitude_m": 100}
POSE |= {"heading_deg": 90, "sensor_elevation_deg": -90, "hfov_deg": 20}
POSED = {"pose": POSE, "image_size": SIZE}
CORNERS = [[11, 45.01], [11.01, 45.01], [11.01, 45], [11, 45]]


def log(header=HEADER, height=1000, roll=0, step=0.1):
    return [header, *([k * step, 11 + k / 1e4, 45, height, 90, 0, roll, 0, -90, 0, 20] for k in range(20))]


def message(frame, **fields):
    detections = [{"id": "a", "x": 900 + frame, "y": 500}, {"id": "b", "x": 100, "y": 200}]
    return {"feed": "f", "frame": frame, "time": frame / 2, "detections": detections} | fields


def as_service(sent):
    return messages.read_detections(open_envelope(json.dumps(sent).encode(), 2**20, 100), 100)


@pytest.fixture
def places(frames, save):
    def places(poses, detections=PIXELS, **options):
        found = frames(detections, poses=save("poses.csv", poses), **{"image_size": SIZE} | options)
        return np.concatenate([frame.positions for frame in found])

    return places


@pytest.fixture
def raster(tmp_path):
    grid = rasterio.Affine(1e-3, 0, 10.95, 0, -1e-3, 45.05)
    shape = {"width": 100, "height": 100, "count": 1, "dtype": "float32"}
    with rasterio.open(tmp_path / "dem.tif", "w", crs="EPSG:4326", transform=grid, **shape) as file:
        file.write(np.full((100, 100), 100, np.float32), 1)
    return tmp_path / "dem.tif"


@pytest.mark.parametrize(
    ("old", "new", "values"),
    [
        ("agl", "aglFt", {"height": 1000 / 0.3048, "roll": 10}),
        ("agl", "AGL (cm)", {"height": 1e5, "roll": 10}),
        ("agl", "agl [mm]", {"height": 1e6, "roll": 10}),
        (",roll,", ",roll_rad,", {"roll": np.radians(10)}),
    ],
)
def test_a_unit_counts_however_it_is_written(places, caplog, old, new, values):
    np.testing.assert_allclose(places(log(HEADER.replace(old, new), **values)), places(log(roll=10)), 1e-12)
    assert not caplog.text


@pytest.mark.parametrize(
    ("poses", "detections", "options", "words"),
    [
        (log(step=100), PIXELS, {}, "call the column time_ms"),
        (log(HEADER.replace("heading", "heading (magnetic)")), PIXELS, {}, "whatever its brackets say"),
        (log(), PIXELS, {"image_size": (640, 360)}, "line 2: pixels lie outside the image of 640x360"),
        (log(), ["time,x,y", (0, 0.5, 0.5), (0, 0.6, 0.5)], {}, "seem to be shares of the image"),
    ],
)
def test_what_would_misplace_every_point_gets_a_warning(places, caplog, poses, detections, options, words):
    places(poses, detections, **options)
    assert caplog.text.count(words) == 1


@pytest.mark.parametrize(
    "row",
    [
        "0.35,N/A,45,1000,90,0,0,0,-90,0,20",
        ",11,45,1000,90,0,0,0,-90,0,20",
        "0.5,11,45,1001,90,0,0,0,-90,0,20",
        "2.0,11.00",
    ],
)
def test_any_bad_row_of_poses_can_be_skipped(places, caplog, row):
    with pytest.raises(InputError, match=r"poses\.csv, line 22: .*--skip-bad-rows"):
        places([*log(), row])
    np.testing.assert_array_equal(places([*log(), row], skip_bad_rows=True), places(log()))
    assert "poses.csv, line 22" in caplog.text


def test_a_time_offset_that_would_do_nothing_is_refused(places):
    with pytest.raises(InputError, match="--time-offset has no effect"):
        places(log(HEADER.replace("time", "frame"), step=1), time_offset_s=1.0)


def test_shares_are_of_the_image_whatever_size_the_poses_give_it(places):
    boxes = ["time,x,y,w,h", (0, 0.7, 0.3, 0.01, 0.01)]
    sized = [f"{HEADER},image_width,image_height", *([*row, 3840, 2160] for row in log()[1:])]
    np.testing.assert_allclose(places(sized, boxes), places(log(), boxes), 1e-12)


def test_rows_that_count_upwards_get_a_warning_beside_points_from_qgis(frames, save, caplog):
    pixels = [(0, 0), (1920, 0), (1920, -1080), (0, -1080)]
    rows = [(*place, *pixel) for place, pixel in zip(CORNERS, pixels, strict=True)]
    frames(
        ["time,x,y", (0, 900, -500)], control_points=save("a.points", ["mapX,mapY,sourceX,sourceY", *rows])
    )
    assert "y is negative" in caplog.text


def test_the_aircrafts_place_in_every_row_gets_a_warning(frames, caplog):
    frames([f"{PIXELS[0]},lon,lat", *((*row, 11 + row[0] / 1e4, 45) for row in PIXELS[1:])])
    assert "the sensor's own" in caplog.text


def test_a_row_with_another_kind_of_position_does_not_vanish_without_a_word(frames, caplog):
    frames(["frame,time,lon,lat,x,y", (0, 0, 11, 45, "", ""), (1, 1, "", "", 900, 500)])
    assert "line 3: rows that have x but no lon are left out" in caplog.text


DEGREES = [{"lon": 11.001, "lat": 45.001}]
TWO_CAMERAS = [{"x": 100, "y": 500, "camera": "a"}, {"x": 1800, "y": 500, "camera": "b"}]


@pytest.mark.parametrize(
    "feed",
    [
        [message(0, footprint=CORNERS, detections=[]), message(1, **POSED)],
        [message(0, **POSED), message(1, image_size=SIZE, detections=[])],
        [message(0, **POSED), message(1, detections=DEGREES), message(2, **POSED)],
        [message(0, detections=DEGREES, footprint=CORNERS), message(1, **POSED)],
        [message(0, detections=TWO_CAMERAS, **POSED)],
        *([message(0, pose=pose)] for pose in ("hover", [1, 2, 3], {"lat": 45, "lon": 11, "alt": 100})),
    ],
)
def test_a_file_of_messages_is_placed_as_the_service_places_them(frames, feed):
    for frame, sent in zip(frames(map(json.dumps, feed)), feed, strict=True):
        assert len(frame) == len(sent["detections"])
        np.testing.assert_array_equal(np.sort(frame.positions, 0), np.sort(as_service(sent).positions, 0))


def test_a_pose_that_is_no_sensors_leaves_metres_but_is_remarked_on(frames, caplog):
    sent = message(0, pose={"lat": 45, "lon": 11})
    assert frames([json.dumps(sent)])[0].positions.tolist() == [[900, 500], [100, 200]]
    assert as_service(sent).doubts[0] in caplog.text
    with pytest.raises(InputError, match="needs image_size"):
        frames([json.dumps(message(0, pose=POSE))])


def test_a_way_to_the_ground_among_the_detections_fields_is_remarked_on(frames, caplog):
    sent = message(0, detections=[{"x": 900, "y": 500} | POSED])
    frames([json.dumps(sent)])
    assert as_service(sent).doubts[0] in caplog.text


def test_first_frames_without_a_fix_can_be_skipped(frames):
    feed = [message(0, pose=POSE | {"lon": 0, "lat": 0}, image_size=SIZE), message(1, **POSED)]
    (frame,) = frames(map(json.dumps, feed), skip_bad_rows=True)
    np.testing.assert_array_equal(frame.positions, as_service(feed[1]).positions)


def test_terrain_serves_a_file_that_begins_with_corners(frames, raster):
    feed = [message(0, corners=CORNERS, image_size=SIZE), message(1, **POSED)]
    found = frames(map(json.dumps, feed), terrain=raster)
    np.testing.assert_allclose(found[1].positions, as_service(feed[1]).positions, 1e-9)


def test_a_geotiff_may_be_compressed(frames, save, raster):
    packed = save("packed.gz", gzip.compress(raster.read_bytes()))
    for rows, option in ((PIXELS, "world_file"), ([json.dumps(message(0, **POSED))], "terrain")):
        plain, unpacked = (frames(rows, **{option: path})[0].positions for path in (raster, packed))
        np.testing.assert_array_equal(unpacked, plain)


def test_klv_in_place_of_detections_points_to_ingest(save):
    with pytest.raises(InputError, match="spaam ingest"):
        read_detections(save("flight.klv", frame_packet(1.0, POSE, SIZE, np.ones((1, 2)))))


@pytest.mark.parametrize(
    "odd", [{}, {"lat": None}, {"score": "high"}, {"lon": "11.5"}, {"plate": "A"}, {"id": 7}, {"class": [1]}]
)
def test_rows_of_the_usual_fields_are_decoded_as_any_others(odd):
    rows = [{"id": "a", "lon": 11, "lat": 45.5, "score": 0.5, "class": "car"}]
    rows.append(rows[0] | {"id": "b"} | odd)
    quick, slow = (as_service(message(0, detections=[rows[0] | more, rows[1]])) for more in ({}, {"note": 1}))
    np.testing.assert_equal(quick._replace(view=None), slow._replace(view=None))
