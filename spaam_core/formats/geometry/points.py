"""Reads tables of places on the ground: control points, and the corners of images."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.files.text import read_text
from spaam_core.formats.geometry.keyed import KEY_ROLES, Key, Keyed, keyed_rows, keys_of
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import DETECTION_ROLES, Roles, plain
from spaam_core.formats.table.read import read_table
from spaam_core.formats.table.reading import Reading, Unstated
from spaam_core.georeference import views
from spaam_core.georeference.planes import system_of
from spaam_core.georeference.views import ImageSize, View

_CONTROL_ROLES = {
    "x": ("x", "pixelx", "imagex", "imx", "sourcex", "column", "col", "u"),
    "y": ("y", "pixely", "imagey", "imy", "sourcey", "row", "v"),
    "lon": (*DETECTION_ROLES["lon"], "mapx"),
    "lat": (*DETECTION_ROLES["lat"], "mapy"),
}
_DEGREES, _METRES = ([f"{axis}{k}" for k in "1234" for axis in axes] for axes in (("lon", "lat"), "xy"))
_SIZE = ["image_width", "image_height"]
_OFFSETS = [f"offset_{role}" for role in _DEGREES]
_CENTRE = ["centre_lon", "centre_lat"]
_AXES = (("lon", "longitude"), ("lat", "latitude"))
_CORNER_ROLES = {
    **{f"offset_{axis}{k}": (f"offsetcorner{word}point{k}",) for k in "1234" for axis, word in _AXES},
    **{f"centre_{axis}": (f"framecenter{word}", f"framecentre{word}") for axis, word in _AXES},
    **{
        f"{axis}{k}": (f"{axis}{k}", f"{word}{k}", f"corner{word}point{k}")
        for k in "1234"
        for axis, word in _AXES
    },
    **{role: (role,) for role in _METRES},
    "image_width": ("imagewidth", "width"),
    "image_height": ("imageheight", "height"),
}


class Residual(NamedTuple):
    """How well homographies fit their control points."""

    points: int
    fits: int
    rms_m: float
    worst_m: float
    worst_at: str

    def __str__(self) -> str:
        if self.points == 4 * self.fits:
            return "4 control points always fit exactly; give more to measure the residual"
        return (
            f"{self.points:,} control points fit with a residual of {self.rms_m:.2f} m (root mean square); "
            f"the worst, {self.worst_m:.2f} m, is {self.worst_at}"
        )


def read_control_points(path: FilePath, crs: str | None) -> tuple[Keyed[View], Residual]:
    """A table, or a `.points` file of QGIS. `crs` is that of the places, if they are not lon and lat."""
    groups: dict[Key, list[tuple[str, Floats]]] = defaultdict(list)
    for batch in _table(path, {**_CONTROL_ROLES, "enable": ("enable",)}, list(_CONTROL_ROLES)):
        if not all(role in batch for role in _CONTROL_ROLES):
            raise batch.lacks("columns x, y, lon and lat", "A control point is a pixel and its place")
        batch = batch.select(batch.optional_numbers("enable") != 0)
        values = np.column_stack([batch.numbers(role) for role in _CONTROL_ROLES])
        if plain(batch.headers["lon"]) == "mapx":
            values[:, 1] *= -1 if values[:, 1].sum() < 0 else 1  # QGIS counts rows upwards from the top.
            named = Path(path).is_file() and re.search(r"(?m)^#CRS: *(\S.*)", read_text(path))
            crs = crs or (named[1] if named else None)
            if crs is None and (np.abs(values[:, 2:]) > 360).any():
                raise InputError(f"{batch.file} does not name the system of its mapX and mapY; give --crs")
        if crs is not None:
            values[:, 2:] = system_of(crs).to_lonlat(values[:, 2:])
        keys = keys_of(batch)
        if "frame" not in batch and max(Counter(keys).values(), default=0) < 4:
            keys = [key._replace(time=None) for key in keys]  # These times are when each point was surveyed.
        for row, key in enumerate(keys):
            groups[key].append((batch.where(row), values[row]))
    items: dict[Key, View] = {}
    misses: list[tuple[float, str]] = []
    for key, rows in groups.items():
        try:
            items[key], misses_m = views.from_control_points(np.array([values for _, values in rows]))
        except InputError as error:
            raise InputError(f"{name_of(path)}, for {key}: {error}") from None
        misses += zip(misses_m.tolist(), [where for where, _ in rows], strict=True)
    fitted = Keyed(name_of(path), "control points", items)
    rms_m = float(np.sqrt(np.mean([miss_m**2 for miss_m, _ in misses])))
    return fitted, Residual(len(misses), len(items), rms_m, *max(misses))


def read_corners(path: FilePath, image_size: ImageSize | None, placing: bool) -> tuple[Keyed[View], bool]:
    """Also whether they are in lon/lat. Unless they are `placing` pixels, they are footprints alone."""
    items: dict[Key, View] = {}
    lonlat = True
    for batch in _table(path, _CORNER_ROLES, ["frame", *_DEGREES]):
        lonlat = not all(role in batch for role in _METRES) or "lon1" in batch
        offsets = "lon1" not in batch and all(role in batch for role in _OFFSETS + _CENTRE)
        if lonlat and not offsets and not all(role in batch for role in _DEGREES):
            raise batch.lacks(
                "columns lon1, lat1 to lon4, lat4", "They go clockwise from the image's upper left"
            )
        sized = placing and all(role in batch for role in _SIZE)
        if placing and not sized and image_size is None:
            advice = "give --image-size, as in 4000x3000, or add the columns image_width and image_height"
            raise Unstated(f"{batch.file} does not say how large the images are; {advice}", "image_size")
        roles = _OFFSETS + _CENTRE if offsets else _DEGREES if lonlat else _METRES
        for key, where, values in keyed_rows(batch, roles + _SIZE * sized, items):
            corners = values[:8].reshape(4, 2) + (values[8:10] if offsets else 0)
            try:
                size = views.image_size_of(*values[-2:]) if sized else image_size
                items[key] = _view(corners, size if placing else None, lonlat)
            except InputError as error:
                raise InputError(f"{where}: {error}") from None

    def between(before: View, after: View, share: float) -> View:
        assert before.outline is not None and after.outline is not None
        corners = views.corners_between(before.outline[0], after.outline[0], share, lonlat)
        return _view(corners, before.image_size, lonlat)

    return Keyed(name_of(path), "corners", items, between), lonlat


def _view(corners: Floats, size: ImageSize | None, lonlat: bool) -> View:
    if size is None:
        return View(outline=views.outline_of(corners[None], lonlat))
    return views.from_corners(corners, size, lonlat)


def _table(path: FilePath, roles: Roles, example: list[str]) -> list[Batch]:
    return list(read_table(path, Reading({**KEY_ROLES, **roles}, header=",".join(example))))
