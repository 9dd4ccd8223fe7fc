"""Pixels of a tilted, drifting camera, and each way of saying where they lie."""

import json

import numpy as np
import pyproj
import pytest
import tifffile
from PIL import Image

from spaam_core import InputError
from spaam_core.formats import read_detections

CRS = "EPSG:32632"
SIZE = (1000, 800)
IMAGE = np.array([(0, 0), (1000, 0), (1000, 800), (0, 800)])
PIXELS = np.array([(100.0, 200), (900, 300), (500, 700)])
TILT = np.array([(1.1, 0.2, 30), (-0.1, 1.3, 50), (1e-5, 4e-4, 1)])  # from frame 0 to an orthophoto
WORLD = np.array([(0.25, 0, 684000), (0, -0.25, 4929000), (0, 0, 1)])
FRAMES = range(4)
TO_DEGREES = pyproj.Transformer.from_crs(CRS, "EPSG:4326", always_xy=True)
HORIZON = [1, 0, 0, 0, 1, 0, 0, 0.01, -1]  # at y = 100


def drift(frame):
    return np.array([(1, 0.01 * frame, 5 * frame), (-0.01 * frame, 1, 2 * frame), (0, 0, 1)])


def through(matrix, points):
    mapped = np.c_[points, np.ones(len(points))] @ matrix.T
    return mapped[:, :2] / mapped[:, 2:]


def degrees(frame, pixels):
    return np.column_stack(TO_DEGREES.transform(*through(WORLD @ TILT @ drift(frame), pixels).T))


def assert_placed(frames):
    assert len(frames) == len(FRAMES)
    for frame in frames:
        np.testing.assert_allclose(frame.positions, degrees(frame.number, PIXELS), rtol=0, atol=2e-8)  # 2 mm


@pytest.fixture
def placed(frames):
    rows = ["frame,id,x1,y1,x2,y2"]
    rows += [(f, k, x - 9, y - 4, x + 9, y + 4) for f in FRAMES for k, (x, y) in enumerate(PIXELS)]
    return lambda **options: frames(rows, fps=2, **options)


@pytest.fixture
def steps(save):
    return [save("drift.txt", [(f, *drift(f).ravel()) for f in FRAMES[1:]]), save("tilt.txt", TILT, " ")]


def test_homographies_apply_in_order_and_the_reference_frame_needs_none(placed, save, steps):
    world = save("o.tfw", "0.25\n0\n0\n-0.25\n684000\n4929000\n")
    assert_placed(placed(homographies=steps, world_file=world, crs=CRS))
    assert_placed(placed(homographies=[*steps, save("world.txt", -WORLD)], crs=CRS))
    in_metres = placed(homographies=steps, pixel_size_m=0.25)[2]
    np.testing.assert_allclose(in_metres.positions, through(TILT @ drift(2), PIXELS) / 4)
    assert in_metres.footprint is None
    seen = placed(homographies=steps, world_file=world, crs=CRS, image_size=SIZE)[2].footprint
    np.testing.assert_allclose(seen[0], degrees(2, IMAGE), rtol=0, atol=2e-8)
    with pytest.raises(InputError, match="give --crs"):
        placed(world_file=world)
    save("o.prj", pyproj.CRS(CRS).to_wkt("WKT1_ESRI"))
    assert_placed(placed(homographies=steps, world_file=world))


@pytest.mark.parametrize(
    "layout",
    [
        lambda m: json.dumps({f: matrix.tolist() for f, matrix in m.items()}),
        lambda m: ["Frame,H11,H12,H13,H21,H22,H23,H31,H32,H33", *((f, *m[f].ravel()) for f in m)],
        lambda m: "".join(
            ";".join(map(str, (f, *m[f].ravel()))).replace(".", ",") + "\r\n" for f in m
        ).encode("utf-16"),
    ],
    ids=["json", "header", "spreadsheet"],
)
def test_matrices_in_other_layouts(placed, save, layout):
    rest = save("rest.json", json.dumps((WORLD @ TILT).tolist()))
    assert_placed(placed(homographies=[save("h", layout({f: drift(f) for f in FRAMES})), rest], crs=CRS))


@pytest.mark.parametrize(
    ("raster_type", "tags"),
    [
        (1, {33550: (0.25, 0.25, 0), 33922: (0, 0, 0, 683999.875, 4929000.125, 0)}),
        (2, {33550: (0.25, 0.25, 0), 33922: (8, 4, 0, 684002, 4928999, 0)}),
        (2, {34264: (0.25, 0, 0, 684000, 0, -0.25, 0, 4929000, 0, 0, 0, 0, 0, 0, 0, 1)}),
    ],
    ids=["areas", "points", "matrix"],
)
def test_a_geotiff_gives_its_transform_and_its_crs(placed, steps, tmp_path, raster_type, tags):
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, raster_type, 3072, 0, 1, 32632)
    extra = [(code, "d", len(values), values) for code, values in tags.items()] + [(34735, "H", 16, keys)]
    tifffile.imwrite(tmp_path / "o.tif", np.zeros((4, 4), np.uint8), extratags=extra)
    assert_placed(placed(homographies=steps, world_file=tmp_path / "o.tif"))


def test_control_points_are_fitted_and_their_residual_names_the_worst(placed, save, steps, caplog):
    pixels = np.r_[IMAGE, [(500, 400), (300, 600), (700, 100), (200, 300)]]
    points = np.c_[pixels, degrees(0, pixels)]
    assert_placed(placed(homographies=steps[:1], control_points=save("gcp.csv", ["x,y,lon,lat", *points])))
    assert "8 control points fit with a residual of 0.00 m" in caplog.text
    points[4, 3] += 5e-5
    placed(control_points=save("gcp.csv", ["x,y,lon,lat", *points]))
    assert "residual of 1." in caplog.text and "gcp.csv, line 6" in caplog.records[-1].message


def test_corners_place_the_image_and_are_its_footprint(placed, frames, save):
    misb = [f"Corner {axis} Point {k} (Full)" for k in range(1, 5) for axis in ("Latitude", "Longitude")]
    corners = save("c.csv", [("frame", *misb), *((f, *degrees(f, IMAGE)[:, ::-1].ravel()) for f in FRAMES)])
    found = placed(corners=corners, image_size=SIZE)
    assert_placed(found)
    alone = frames(["frame,time,lon,lat", (3, 1, *degrees(3, PIXELS)[0])], footprints=corners)
    assert found[3].footprint.tolist() == alone[0].footprint.tolist() == [degrees(3, IMAGE).tolist()]
    with pytest.raises(InputError, match="--image-size"):
        placed(corners=corners)


def test_a_file_of_frame_messages_is_placed_as_the_service_would(frames):
    detections = [{"id": k, "x": x, "y": y} for k, (x, y) in enumerate(PIXELS)]
    messages = [
        {
            "frame": f,
            "time": f,
            "image_size": SIZE,
            "corners": degrees(f, IMAGE).tolist(),
            "detections": detections,
        }
        for f in FRAMES
    ]
    assert_placed(frames(map(json.dumps, messages)))
    del messages[2]["corners"], messages[2]["image_size"]
    with pytest.raises(InputError, match="line 3: frame 2 lacks"):
        frames(map(json.dumps, messages))


def test_each_camera_has_its_own_matrix_and_ids(frames, save):
    matrices = save(
        "h.csv", ["camera,h11,h12,h13,h21,h22,h23,h31,h32,h33", "a,1,0,0,0,1,0,0,0,1", "b,1,0,80,0,1,0,0,0,1"]
    )
    rows = [
        "frame,camera,id,x,y",
        "1,a,1,20,50",
        "1,a,2,85,50",
        "1,b,1,5.5,50",
        "1,b,2,70,50",
        "2,a,1,25,50",
        "3,a,,,",
        "3,b,,,",
    ]
    both, one, none = frames(rows, fps=1, homographies=[matrices], image_size=(100, 100))
    assert (both.positions[:, 0].tolist(), both.attributes["camera"].tolist()) == (
        [20, 85, 150],
        ["a", "a", "b"],
    )
    assert [len(frame.footprint) for frame in (both, one, none)] == [2, 1, 2]
    with pytest.raises(InputError, match=r"line 9: .*h.csv has no matrix for camera 'c'"):
        frames([*rows, "3,c,1,5,5"], fps=1, homographies=[matrices])


def per_frame(matrices):
    return [(frame, *np.ravel(matrix)) for frame, matrix in matrices.items()]


@pytest.mark.parametrize(
    ("option", "content", "message"),
    [
        ("homographies", [[1, 2, 3, 2, 4, 6, 0, 0, 1]], "singular"),
        ("homographies", per_frame({0: np.eye(3), 1: np.zeros(9)}), "line 2: .*singular"),
        ("homographies", per_frame({f: drift(f) for f in (1, 3)}), "line 8: .*no matrix for frame 2"),
        ("homographies", per_frame({f: drift(f) for f in (0, 2, 3)}), "no matrix for frame 1"),
        ("homographies", per_frame({f: WORLD @ drift(f) for f in (1, 2, 3)}), "no matrix for frame 0"),
        ("homographies", per_frame({0: np.eye(3)}) * 2, "line 2: this is a second row for frame 0"),
        ("homographies", [[1, 0, 0, 0, 1, 0, 0, 0.004, -1]], "line 2: y1 is '196.0'.*beyond the horizon"),
        ("homographies", [[1, 0, 0], [0, 1, 0]], "rows of 3 cells.*nine numbers"),
        ("world_file", "1\n0\n0\n-1\n5\n", "neither a GeoTIFF nor a world file"),
        ("world_file", b"II*\0\xff\xff\xff\xff", "damaged TIFF"),
        ("control_points", ["x,y,lon,lat", "0,0,9,45", "9,0,9.1,45", "0,9,9,45.1"], "3 control points"),
        ("control_points", ["x,y,lon,lat", *((k, k, 9 + k / 100, 45) for k in range(5))], "one line"),
        ("control_points", ["0,0,9,45"] * 4, "Add one, such as x,y,lon,lat"),
        (
            "corners",
            ["lon1,lat1,lon2,lat2,lon3,lat3,lon4,lat4", "9,46,9.1,46,9,45,9.1,45"],
            "line 2: .*convex",
        ),
        ("corners", ["lon1,lat1,lon2,lat2,lon3,lat3,lon4,lat4", "9,146,8,146,8,145,9,145"], "swapped"),
    ],
)
def test_geometry_that_cannot_work_is_refused_with_the_cause(placed, save, option, content, message):
    path = save("geometry.txt", content)
    with pytest.raises(InputError, match=message):
        placed(**{option: [path] if option == "homographies" else path}, image_size=SIZE)


def test_the_image_size_tells_the_sky_from_the_ground_when_most_boxes_are_in_the_sky(frames, save):
    rows, matrix = ["time,x,y", "0,10,20", "0,90,30", "0,50,300"], [save("h.txt", [HORIZON])]
    found = frames(rows, homographies=matrix, image_size=SIZE, skip_bad_rows=True)[0]
    assert (found.positions.tolist(), found.footprint) == ([[25, 150]], None)


def test_two_ways_to_the_ground_are_refused(save):
    with pytest.raises(InputError, match="--control-points and --pixel-size"):
        read_detections(save("d.csv", ""), control_points="gcp.csv", pixel_size_m=1)


@pytest.mark.parametrize("crs", [None, CRS])
def test_qgis_points_are_read_as_it_saves_them(placed, save, steps, crs):
    pixels = np.r_[IMAGE, [(500, 400)]]
    places = through(WORLD @ TILT, pixels) if crs else degrees(0, pixels)
    rows = [(*place, x, -y, 1, 0, 0, 0) for place, (x, y) in zip(places, pixels, strict=True)]
    rows = ["mapX,mapY,sourceX,sourceY,enable,dX,dY,residual", *rows, (1, 2, 3, -4, 0, 0, 0, 0)]
    named = save("o.tif.points", [f"#CRS: {pyproj.CRS(crs or 'EPSG:4326').to_wkt()}", *rows])
    assert_placed(placed(homographies=steps[:1], control_points=named))
    assert_placed(placed(homographies=steps[:1], control_points=save("old.points", rows), crs=crs))


FLIP = np.diag([1, -1, 1])
MIRRORED = {
    "control_points": np.c_[IMAGE * (1, -1), degrees(0, IMAGE)],
    "corners": degrees(0, IMAGE)[::-1],
    "world_file": [0.25, 0, 0, 0.25, 684000, 4929000],
    "homography": WORLD @ FLIP @ TILT,
}


@pytest.mark.parametrize("way", MIRRORED)
@pytest.mark.parametrize("size", [SIZE, None])
def test_a_mirrored_way_to_the_ground_is_refused_in_files_and_messages(placed, frames, save, way, size):
    values, crs = np.array(MIRRORED[way]), CRS if way in ("world_file", "homography") else None
    size = SIZE if way == "corners" else size
    header = {"control_points": ["x,y,lon,lat"], "corners": ["lon1,lat1,lon2,lat2,lon3,lat3,lon4,lat4"]}
    path = save("way.txt", [*header.get(way, []), *(values if way == "control_points" else [values.ravel()])])
    with pytest.raises(InputError, match="mirrors the image"):
        placed(**{"homographies": [path]} if way == "homography" else {way: path}, crs=crs, image_size=size)
    message = {"frame": 0, "time": 0, way: values.tolist(), "crs": crs, "image_size": size}
    with pytest.raises(InputError, match="mirrors the image"):
        frames([json.dumps(message | {"detections": [{"x": 5, "y": 5}]})])


def test_two_mirrors_cancel(placed, save, steps):
    flipped = [*steps, save("flip.txt", FLIP)]
    world = save("o.tfw", "0.25\n0\n0\n0.25\n684000\n4929000\n")
    assert_placed(placed(homographies=flipped, world_file=world, crs=CRS, image_size=SIZE))


def test_corners_may_be_offsets_and_tables_may_go_by_time(placed, save):
    axes = ("Longitude", "Latitude")
    header = ["Precision Time Stamp", *(f"Frame Center {axis}" for axis in axes)]
    header += [f"Offset Corner {axis} Point {k}" for k in range(1, 5) for axis in axes]
    rows = [(f * 500_000 + 10**15, 11, 44, *(degrees(f, IMAGE) - (11, 44)).ravel()) for f in (0, 1, 3)]
    found = placed(corners=save("c.csv", [header, *rows]), image_size=SIZE, time_offset_s=1e9)
    for frame in found:
        np.testing.assert_allclose(frame.positions, degrees(frame.number, PIXELS), rtol=0, atol=2e-7)
    rows = [(f * 500, *((1 - f) * WORLD @ TILT @ drift(f)).ravel()) for f in (0, 3)]
    matrices = save("h.csv", ["time_ms,h11,h12,h13,h21,h22,h23,h31,h32,h33", *rows])
    for frame in placed(homographies=[matrices], crs=CRS):
        np.testing.assert_allclose(frame.positions, degrees(frame.number, PIXELS), rtol=0, atol=2e-7)


def test_shares_of_an_image_count_from_its_edge_and_a_world_file_from_a_pixels_centre(save):
    labels = save("labels/clip_1.txt", "0 0.0005 0.000625 0.001 0.00125\n").parent  # the first pixel
    world = save("o.tfw", "10\n0\n0\n-10\n684000\n4929000\n")
    (frame,) = read_detections(labels, fps=1, image_size=SIZE, world_file=world, crs=CRS).frames()
    np.testing.assert_allclose(frame.positions[0], TO_DEGREES.transform(684000, 4929000), rtol=0, atol=2e-8)


def test_a_geotiffs_keys_may_define_its_system_or_change_its_unit(frames, tmp_path):
    def placed(keys, tiepoint, doubles=(0.0,)):
        keys = (1, 1, 0, len(keys) + 1, 1024, 0, 1, 1, *np.ravel(keys).tolist())
        tags = {33550: (1, 1, 0), 33922: (0.5, 0.5, 0, *tiepoint, 0), 34736: doubles}
        extra = [(code, "d", len(v), v) for code, v in tags.items()] + [(34735, "H", len(keys), keys)]
        tifffile.imwrite(tmp_path / "o.tif", np.zeros((4, 4), np.uint8), extratags=extra)
        return frames(["time,x,y", "0,0,0"], world_file=tmp_path / "o.tif")[0].positions[0]

    expected = TO_DEGREES.transform(684000, 4929000)
    in_feet = placed([(3072, 0, 1, 32632), (3076, 0, 1, 9002)], (684000 / 0.3048, 4929000 / 0.3048))
    np.testing.assert_allclose(in_feet, expected, rtol=0, atol=2e-8)
    keys = [(2048, 0, 1, 4326), (3072, 0, 1, 32767), (3074, 0, 1, 32767), (3075, 0, 1, 1), (3076, 0, 1, 9001)]
    keys += [(3080, 34736, 1, 0), (3082, 34736, 1, 1), (3092, 34736, 1, 2)]
    np.testing.assert_allclose(placed(keys, (684000, 4929000), (9, 5e5, 0.9996)), expected, rtol=0, atol=2e-8)


def test_an_aux_xml_gives_the_crs_or_the_transform_too(placed, save, steps, tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "o.png")
    transform = "<GeoTransform>683999.875, 0.25, 0, 4929000.125, 0, -0.25</GeoTransform>"
    save("o.png.aux.xml", f"<PAMDataset><SRS>{pyproj.CRS(CRS).to_wkt()}</SRS>{transform}</PAMDataset>")
    assert_placed(placed(homographies=steps, world_file=tmp_path / "o.png"))
    assert_placed(
        placed(homographies=steps, world_file=save("o.pgw", "0.25\n0\n0\n-0.25\n684000\n4929000\n"))
    )


def test_a_time_that_only_says_when_something_was_measured_is_no_key(placed, save, steps):
    surveyed = ["time,x,y,lon,lat", *np.c_[np.arange(4), IMAGE, degrees(0, IMAGE)]]
    assert_placed(placed(homographies=steps[:1], control_points=save("gcp.csv", surveyed)))
    header = "time,h11,h12,h13,h21,h22,h23,h31,h32,h33"
    assert_placed(placed(homographies=[*steps, save("h.csv", [header, (99, *WORLD.ravel())])], crs=CRS))
    with pytest.raises(InputError, match="line 3: this is a second row for frame 0"):
        placed(homographies=[save("h.csv", [f"frame,{header}", *((0, t, *WORLD.ravel()) for t in (1, 2))])])
