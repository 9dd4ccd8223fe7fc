"""A detector's boxes, which files and messages give by their corners or by a corner and a size."""

import math
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.plane import Plane
from spaam_core.georeference.pinhole import Camera
from spaam_core.georeference.views import View

# So that a width is the same whether it was written, or is the difference of two edges.
_DECIMALS = 6
# The middle of a box is above the ground, and so moves too fast by its height over the camera's. The foot is
# on the ground, but at the vehicle's near end. It is the better from the first of these tilts to the second,
# if the camera is low, and from any height once the view is as flat as the next two.
_TILTED_DEG, _GRAZING_DEG = (20.0, 30.0), (55.0, 65.0)
# A camera is low from the second to the first of these, by its height over the sine of its tilt.
_LOW_M = (150.0, 250.0)


class Boxes(NamedTuple):
    corner: Floats  # left and top
    size: Floats

    @classmethod
    def of(cls, sides: tuple[str, ...], column: Callable[[str], Floats]) -> "Boxes":
        """`sides` is from `sides_among`."""
        corner, other = (np.column_stack((column(a), column(b))) for a, b in (sides[:2], sides[2:]))
        return cls(corner, np.round(other - corner, _DECIMALS) if "right" in sides else other)

    @property
    def centre(self) -> Floats:
        return self.corner + self.size / 2

    @property
    def attributes(self) -> Arrays:
        return dict(zip(("width", "height", "left", "top"), (*self.size.T, *self.corner.T), strict=True))


def sides_among(names: Container[str]) -> tuple[str, ...]:
    """The four of these names that make a box, if any do."""
    for far in (("right", "bottom"), ("width", "height")):
        if all(name in names for name in ("left", "top", *far)):
            return ("left", "top", *far)
    return ()


def boxes_beside(
    centres: Floats, names: Container[str], column: Callable[[str], Floats], in_pixels: bool, scale: Any = 1.0
) -> Arrays:
    """The attributes of the boxes that come with these positions, in the columns `names`.

    A size alone is multiplied by `scale`, and makes a box around a position that is `in_pixels`.
    """
    if sides := sides_among(names):
        return Boxes.of(sides, column).attributes
    if "width" not in names or "height" not in names:  # A height alone is an altitude.
        return {}
    size = np.column_stack((column("width"), column("height"))) * scale
    if not in_pixels:
        return {"width": size[:, 0], "height": size[:, 1]}
    return Boxes(np.round(centres - size / 2, _DECIMALS), np.round(size, _DECIMALS)).attributes


def standing_pixels(
    pixels: Floats, boxes: Arrays, view: View, anchor: str, metres_per_unit: float = 1.0
) -> Floats:
    """Move those `pixels` that are the middles of their `boxes` to where the vehicles meet the ground.

    `anchor` is one of BOX_ANCHORS. With "auto" it is told from `view`, whose plane has this unit.
    """
    if "top" not in boxes or anchor == "centre":
        return pixels
    half = boxes["height"] / 2
    rows = np.flatnonzero(np.abs(boxes["top"] + half - pixels[:, 1]) < 0.01 * half)
    if len(rows):
        lowest = pixels[rows[np.argmax(pixels[rows, 1])]]
        pixels = pixels.copy()
        pixels[rows, 1] += half[rows] * (
            1.0 if anchor == "foot" else _foot_share(view, lowest, metres_per_unit)
        )
    return pixels


def _foot_share(view: View, pixel: Floats, metres_per_unit: float) -> float:
    """From 0 at a box's middle to 1 at its foot. It is one for the whole view, or speeds would be wrong."""
    if isinstance(view.plane, Camera):
        tilt_deg = view.plane.tilt_deg
        radius_m = view.plane.height_m / (math.sin(math.radians(tilt_deg)) + 1e-9)
    elif view.matrix is None or abs(view.matrix[2, 1]) <= abs(view.matrix[2, 0]):
        return 0.0  # There is no perspective, or none that makes the image's foot the near side.
    else:
        horizon = view.matrix[2] / np.hypot(*view.matrix[2, :2])
        steps = np.array([(0.0, 0.0), (horizon[1], -horizon[0]), horizon[:2]])
        places = view.to_ground(pixel + steps)
        if not np.isfinite(places).all():
            return 0.0
        _, across, down = Plane(view.plane is not None, places[0]).to_metres(places) * metres_per_unit
        below_px = horizon @ (*pixel, 1.0)
        # Both of these are the same at every pixel: the camera's height over the sine of its tilt, and the
        # cosine of the tilt for each pixel below the horizon.
        radius_m = np.hypot(*across) * abs(below_px) if below_px * horizon[1] > 0 else math.inf
        steepening = across @ across / abs(np.linalg.det([across, down])) / below_px
        cosine = steepening * (horizon @ (*np.divide(view.image_size, 2), 1.0)) if view.image_size else None
        tilt_deg = _TILTED_DEG[1] if cosine is None else math.degrees(math.acos(np.clip(cosine, -1, 1)))
    low = np.interp(radius_m, _LOW_M, (1, 0)) * np.interp(tilt_deg, _TILTED_DEG, (0, 1))
    return float(max(low, np.interp(tilt_deg, _GRAZING_DEG, (0, 1))))
