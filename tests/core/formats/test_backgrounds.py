"""Each background is red north-west of one place and blue south-east of it."""

import io
import math
import sqlite3
from contextlib import closing

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from PIL import Image

from spaam_core import InputError
from spaam_core.data.projection import Projection
from spaam_core.formats.backgrounds import image, read_background

PLACE = (9.0, 45.0)
RED, BLUE = (255, 0, 0), (0, 0, 255)


def quarters(side=400):
    pixels = np.zeros((side, side, 3), np.uint8)
    pixels[: side // 2, : side // 2], pixels[side // 2 :, side // 2 :] = RED, BLUE
    return pixels


def around(reach_m):
    return reach_m * np.array([(-1.0, 1), (-1, -1), (1, -1), (1, 1)])


def assert_meets_in_the_middle(background, place=PLACE, reach_m=100):
    corners = Projection(place, True).from_metres(around(reach_m))
    picture = background.render(corners, True, (100, 100))
    found = [picture.getpixel(at) for at in ((47, 47), (52, 52), (52, 47))]
    assert found == [(*RED, 255), (*BLUE, 255), (0, 0, 0, 255)]
    return picture


def utm_image(folder, world="ground.pgw"):
    east, north = pyproj.Proj("EPSG:32632")(*PLACE)
    Image.fromarray(quarters()).save(folder / "ground.png")
    (folder / world).write_text(f"2\n0\n0\n-2\n{east - 399}\n{north + 399}\n")
    return folder / "ground.png"


@pytest.mark.parametrize("world", ["ground.pgw", "ground.PNGW", "ground.wld"])
def test_an_image_is_placed_by_its_world_file_and_is_clear_beyond_it(tmp_path, world):
    background = read_background(utm_image(tmp_path, world), "EPSG:32632")
    assert_meets_in_the_middle(background, reach_m=30)
    assert assert_meets_in_the_middle(background, reach_m=1000).getpixel((0, 0))[3] == 0


def test_the_coordinate_system_comes_from_a_prj_file_or_is_asked_for(tmp_path):
    with pytest.raises(InputError, match="--background-crs"):
        assert_meets_in_the_middle(read_background(utm_image(tmp_path)))
    (tmp_path / "ground.prj").write_text(pyproj.CRS("EPSG:32632").to_wkt("WKT1_ESRI"))
    assert_meets_in_the_middle(read_background(tmp_path / "ground.png"))


def test_a_geotiff_in_degrees_may_cross_the_antimeridian(tmp_path):
    keys = (1, 1, 0, 2, 1024, 0, 1, 2, 2048, 0, 1, 4326)
    tags = [(33550, "d", 3, (1e-5, 1e-5, 0)), (33922, "d", 6, (0, 0, 0, 179.998, 10.002, 0))]
    tifffile.imwrite(tmp_path / "g.tif", quarters(), extratags=[*tags, (34735, "H", len(keys), keys)])
    background = read_background(tmp_path / "g.tif")
    assert_meets_in_the_middle(background, (180.0, 10.0))
    with pytest.raises(InputError, match="in lon/lat, but the tracks are in x and y"):
        background.render(around(10), False, (8, 8))


def test_a_sensors_own_frame_needs_no_world_file_and_keeps_its_contrast(tmp_path):
    Image.fromarray(1000 + 4 * quarters()[..., 0].astype(np.uint16)).save(tmp_path / "frame.png")
    background = read_background(tmp_path / "frame.png", pixel_size_m=0.5, y_down=True)
    picture = background.render(around(50) + np.array([100, -100]), False, (100, 100))
    assert [picture.getpixel(at)[0] for at in ((47, 47), (47, 52))] == [255, 0]


def mbtiles(path, tiles):
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE tiles (zoom_level, tile_column, tile_row, tile_data)")
        database.executemany("INSERT INTO tiles VALUES (?, ?, ?, ?)", tiles)
    return path


@pytest.mark.parametrize("column", [34_406, 0])
def test_mbtiles_count_their_rows_from_the_south(tmp_path, column):
    def tile(east, north, colour):
        Image.new("RGB", (256, 256), colour).save(data := io.BytesIO(), "PNG")
        return 16, (column + east) % 2**16, row + north, data.getvalue()

    row = 41_960
    place = column / 2**16 * 360 - 180, math.degrees(math.atan(math.sinh(math.pi * (row / 2**15 - 1))))
    tiles = [tile(-1, 0, RED), tile(0, -1, BLUE), tile(0, 0, (0, 0, 0))]
    background = read_background(mbtiles(tmp_path / "a #?%.mbtiles", tiles))
    for reach_m in (100, 2000):
        assert assert_meets_in_the_middle(background, place, reach_m).getpixel((20, 80))[3] == 0


def test_what_cannot_be_a_background_says_why(tmp_path, monkeypatch):
    (tmp_path / "notes.png").write_text("no picture")
    Image.fromarray(quarters()).save(tmp_path / "alone.jpg")
    for file, cause in (
        (tmp_path / "notes.png", "give PNG, JPEG"),
        (tmp_path / "alone.jpg", "put alone.jgw beside it"),
        (mbtiles(tmp_path / "vector.mbtiles", [(0, 0, 0, b"\x1f\x8b")]), "not vectors"),
        (mbtiles(tmp_path / "empty.mbtiles", []), "holds no tiles"),
    ):
        with pytest.raises(InputError, match=cause):
            read_background(file)
    monkeypatch.setattr(image, "MAX_PIXELS", 1000)
    with pytest.raises(InputError, match="cut it into MBTiles"):
        read_background(utm_image(tmp_path))


@pytest.mark.parametrize(("dtype", "top", "nodata"), [("uint16", 4095, 65535), ("float32", 0.3, -9999)])
def test_a_deep_geotiff_keeps_its_colours_and_is_clear_where_it_has_none(tmp_path, dtype, top, nodata):
    east, north = pyproj.Proj("EPSG:32632")(*PLACE)
    bands = (np.moveaxis(quarters(), 2, 0) / 255 * top).astype(dtype)
    bands[:, 300:, :100] = nodata
    grid = {"crs": "EPSG:32632", "transform": rasterio.Affine(2, 0, east - 400, 0, -2, north + 400)}
    with rasterio.open(
        tmp_path / "g.tif", "w", "GTiff", 400, 400, 3, dtype=dtype, nodata=nodata, **grid
    ) as file:
        file.write(bands)
    (tmp_path / "g.tfw").write_text(f"2\n0\n0\n-2\n{east - 399}\n{north + 399}\n")
    assert (
        assert_meets_in_the_middle(read_background(tmp_path / "g.tif"), reach_m=380).getpixel((10, 90))[3]
        == 0
    )
