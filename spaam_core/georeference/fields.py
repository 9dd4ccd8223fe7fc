"""Reads the fields of a frame message that say how its image lies on the ground."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.georeference import homography, views
from spaam_core.georeference.planes import system_of
from spaam_core.georeference.pose import between, checked_pose
from spaam_core.georeference.terrain import Terrain
from spaam_core.georeference.views import View

_ENDS = ("world_file", "control_points", "corners")
FIELDS = (*_ENDS, "homography", "crs", "image_size", "footprint", "pose", "box_anchor")
_ITEMS, _MAX_ITEMS = {"homography": "steps", "footprint": "parts"}, 64
# A `pose` without an image size is a sensor's if one of its names says where that looks.
_LOOKING = re.compile("(?i)fov|sensor|elevation|azimuth|tilt|gimbal|focal")
_FOREIGN_POSE = (
    "x and y are taken as metres, since pose is no sensor's; pixels need its angles and image_size"
)

Geometry = dict[str, Any]  # `pose`, `corners` or both, and perhaps `image_size`, as a message has them


class Described(NamedTuple):
    view: View
    misses_m: Floats | None = None  # of the control points
    doubt: str = ""


def view_of(fields: Mapping[str, Any], lonlat: bool | None, terrain: Terrain | None = None) -> Described:
    """`lonlat` is whether the detections are, or None if there are none. A pose looks at `terrain`.

    Beside lon and lat, only a footprint is taken.
    """
    given = {name: fields[name] for name in FIELDS if fields.get(name) is not None}
    # Without detections, nothing tells whether these fields place pixels or come with lon and lat.
    if lonlat is None and given.keys().isdisjoint(("homography", "world_file", "control_points")):
        with suppress(InputError):
            return view_of(fields, False, terrain)
        lonlat = True
    if lonlat:
        outline = given.get("footprint", given.get("corners"))
        return Described(View(outline=None if outline is None else _outline(outline, True)))
    size = None
    if "image_size" in given:
        size = views.image_size_of(*_numbers(given, "image_size", [(2,)], "[width, height]"))
    end, misses_m, doubt = _end(given, size, terrain)
    if (anchor := given.get("box_anchor", "auto")) not in views.BOX_ANCHORS:
        raise InputError(
            f"box_anchor is {str(anchor)[:80]!r}; it must be one of {', '.join(views.BOX_ANCHORS)}"
        )
    view = replace(views.chain(_steps(given), end, size), box_anchor=anchor)
    if "footprint" in given:
        view = replace(view, outline=_outline(given["footprint"], view.plane is not None))
    elif view.matrix is None and size is not None:
        raise InputError(f"the frame has image_size, but none of homography, pose, {', '.join(_ENDS)}")
    return Described(view, misses_m, doubt)


def stray_geometry(names: Collection[str]) -> str:
    """A warning if these fields of detections in x and y are a frame's way to the ground, or empty."""
    if "homography" in names or ("image_size" in names and ("pose" in names or "corners" in names)):
        return "x and y are taken as metres; a way to the ground counts only as a field of a frame message"
    return ""


def geometry_between(before: Geometry, after: Geometry, share: float) -> Geometry:
    """At this share of the way from one to the other."""
    found = {name: value for name, value in before.items() if name == "image_size"}
    if "pose" in before and "pose" in after:
        found["pose"] = between(before["pose"], after["pose"], share)
    if "corners" in before and "corners" in after:
        found["corners"] = views.corners_between(before["corners"], after["corners"], share, True).tolist()
    return found


def _end(given: dict[str, Any], size: views.ImageSize | None, terrain: Terrain | None) -> Described:
    """The last step of the way to the ground."""
    ends = [name for name in _ENDS if name in given]
    if len(ends) > 1 or {"corners", "homography"} <= given.keys():
        raise InputError(f"{' and '.join([*ends, 'homography'][:2])} each place the image; give one")
    # A pose is the roughest way, and yields to any other. But corners know nothing of the hills between them.
    if "pose" in given and "homography" not in given and (not ends or (terrain and ends == ["corners"])):
        if size is not None:
            return Described(views.from_pose(checked_pose(given["pose"]), size, terrain))
        if isinstance(given["pose"], dict) and any(map(_LOOKING.search, given["pose"])):
            raise InputError("a pose needs image_size, as [width, height], since x and y are then pixels")
        if not ends:
            return Described(View(), doubt=_FOREIGN_POSE)
    if "corners" in given:
        if size is None:
            raise InputError("corners need image_size, as [width, height]; without pixels, send a footprint")
        return Described(views.from_corners(_numbers(given, "corners", [(4, 2)], "four [lon, lat]"), size))
    if "control_points" in given:
        points = _numbers(given, "control_points", [(-1, 4)], "a list of [x, y, lon, lat]")
        return Described(*views.from_control_points(points))
    if "world_file" in given:
        if "crs" not in given:
            raise InputError('world_file needs crs, such as "EPSG:32632"')
        world = views.world_matrix(_numbers(given, "world_file", [(6,)], "its six numbers"))
        return Described(View(homography.checked(world), system_of(str(given["crs"]))))
    if "homography" in given:
        return Described(View(np.eye(3), system_of(str(given["crs"])) if "crs" in given else None))
    return Described(View())


def _steps(given: dict[str, Any]) -> list[Floats]:
    if "homography" not in given:
        return []
    steps = _several(given["homography"], "homography", [(3, 3), (9,)], "3x3 numbers by rows")
    return [homography.checked(step) for step in steps]


def _outline(value: Any, lonlat: bool) -> Floats:
    if value == []:  # nothing was seen
        return np.empty((0, 4, 2))
    corners = _several(value, "footprint", [(4, 2)], "four corners, each a pair of numbers")
    return views.outline_of(corners, lonlat)


def _several(value: Any, name: str, shapes: list[tuple[int, ...]], wanted: str) -> Floats:
    """One item of these shapes or a list of such, as a list of the first shape."""
    wanted += f", or a list of up to {_MAX_ITEMS} such"
    items = _numbers({name: value}, name, shapes + [(-1, *shape) for shape in shapes], wanted)
    if len(items := items.reshape(-1, *shapes[0])) > _MAX_ITEMS:
        raise InputError(f"{name} has {len(items)} {_ITEMS[name]}; it must be {wanted}")
    return items


def _numbers(given: dict[str, Any], name: str, shapes: list[tuple[int, ...]], wanted: str) -> Floats:
    """A shape that begins with -1 is a list of any length."""
    try:
        values = np.array(given[name], np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    fits = values.shape in shapes or (values.ndim and (-1, *values.shape[1:]) in shapes)
    if not fits or not np.isfinite(values).all():
        raise InputError(f"{name} is {str(given[name])[:80]}; it must be {wanted}")
    return values
