"""Reads the fields of a frame message that say how its image lies on the ground."""

import re
from collections.abc import Mapping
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
_MAX_ITEMS = 64  # steps of a homography, or quadrilaterals of a footprint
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
    shapes = [(3, 3), (9,), (-1, 3, 3), (-1, 9)]
    wanted = f"3x3 numbers by rows, or a list of up to {_MAX_ITEMS} such"
    steps = _numbers(given, "homography", shapes, wanted).reshape(-1, 9)
    if len(steps) > _MAX_ITEMS:
        raise InputError(f"homography has {len(steps)} steps; it must be {wanted}")
    return [homography.checked(step) for step in steps]


def _outline(value: Any, lonlat: bool) -> Floats:
    if value == []:  # nothing was seen
        return np.empty((0, 4, 2))
    wanted = f"four corners, each a pair of numbers, or a list of up to {_MAX_ITEMS} such"
    corners = _numbers({"footprint": value}, "footprint", [(4, 2), (-1, 4, 2)], wanted).reshape(-1, 4, 2)
    if len(corners) > _MAX_ITEMS:
        raise InputError(f"footprint has {len(corners)} parts; it must be {wanted}")
    return views.outline_of(corners, lonlat)


def _numbers(given: dict[str, Any], name: str, shapes: list[tuple[int, ...]], wanted: str) -> Floats:
    """-1 in a shape is any length."""
    try:
        values = np.array(given[name], np.float64)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    fits = any(
        len(shape) == values.ndim
        and all(size in (-1, found) for size, found in zip(shape, values.shape, strict=True))
        for shape in shapes
    )
    if not fits or not np.isfinite(values).all():
        raise InputError(f"{name} is {str(given[name])[:80]}; it must be {wanted}")
    return values
