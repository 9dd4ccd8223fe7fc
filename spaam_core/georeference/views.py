"""How one image lies on the ground."""

from dataclasses import dataclass

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.georeference import homography
from spaam_core.georeference.planes import Plane, Tangent

ImageSize = tuple[float, float]

MAX_CONTROL_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class View:
    """`matrix` takes pixels to `plane`, and so to lon and lat, or without a plane to x and y.

    Without a matrix, detections are on the ground already, and a view only says what was seen.
    """

    matrix: Floats | None = None
    plane: Plane | None = None
    image_size: ImageSize | None = None
    outline: Floats | None = None  # (k, 4, 2), where the footprint was given and need not be computed

    def to_ground(self, pixels: Floats) -> Floats:
        """NaN for a pixel beyond the horizon, and infinite for one that leaves the plane's system."""
        if self.matrix is None or not len(pixels):
            return pixels
        # A matrix and its negative are the same, so its sign cannot say which side is the sky. The foot of
        # the image can. Failing that, most detections are on the ground.
        sides = np.sign(homography.depths(self.matrix, pixels))
        if self.image_size is not None:
            foot = np.array([[self.image_size[0] / 2, self.image_size[1]]])
            ground = np.sign(homography.depths(self.matrix, foot))[0]
        else:
            lowest = np.argmax(np.nan_to_num(pixels[:, 1], nan=-np.inf))
            ground = np.sign(np.nansum(sides)) or sides[lowest]
        places = homography.apply(self.matrix, pixels)
        if self.plane is not None:
            places = self.plane.to_lonlat(places)
        places[(sides != ground) | (sides == 0)] = np.nan
        return places

    @property
    def footprint(self) -> Floats | None:
        """None if it is not known, or if the image shows the horizon."""
        if self.outline is not None or self.matrix is None or self.image_size is None:
            return self.outline
        corners = self.to_ground(_image_corners(self.image_size))
        return corners[None] if np.isfinite(corners).all() else None


def image_size_of(width: float, height: float) -> ImageSize:
    if not (1 <= width <= 1e7 and 1 <= height <= 1e7):
        raise InputError(f"the image size is {width:g}x{height:g}; it must be its width and height in pixels")
    return float(width), float(height)


def outline_of(quadrilaterals: Floats, lonlat: bool) -> Floats:
    """A checked footprint, of shape (k, 4, 2)."""
    for corners in quadrilaterals:
        _check_places(corners, lonlat)
        relative = corners - corners[0]
        if lonlat:
            relative[:, 0] = (relative[:, 0] + 180) % 360 - 180
        edges = np.roll(relative, -1, axis=0) - relative
        following = np.roll(edges, -1, axis=0)
        turns = edges[:, 0] * following[:, 1] - edges[:, 1] * following[:, 0]
        if not ((turns > 0).all() or (turns < 0).all()):
            raise InputError(
                f"the corners {corners.tolist()} make no convex quadrilateral; give them in order around the "
                "image: upper left, upper right, lower right, lower left"
            )
    return quadrilaterals


def from_corners(corners: Floats, image_size: ImageSize, lonlat: bool = True) -> View:
    """The ground under an image's corners, clockwise from its upper left, as in MISB ST 0601."""
    outline = outline_of(corners[None], lonlat)
    plane = Tangent(*corners[0]) if lonlat else None
    matrix = homography.fit(_image_corners(image_size), plane.from_lonlat(corners) if plane else corners)
    return View(matrix, plane, image_size, outline)


def from_control_points(points: Floats) -> tuple[View, Floats]:
    """From rows of x, y, lon and lat. Also gives how many metres the fit misses each by."""
    if not 4 <= len(points) <= MAX_CONTROL_POINTS:
        raise InputError(f"there are {len(points)} control points; it takes 4 to {MAX_CONTROL_POINTS:,}")
    pixels, places = points[:, :2], points[:, 2:]
    _check_places(pixels, lonlat=False)
    _check_places(places, lonlat=True)
    plane = Tangent(*places[0])
    metres = plane.from_lonlat(places)
    matrix = homography.fit(pixels, metres)
    return View(matrix, plane), np.hypot(*(homography.apply(matrix, pixels) - metres).T)


def world_matrix(numbers: Floats) -> Floats:
    """The matrix of a world file, whose six lines run down the columns."""
    return np.r_[numbers.reshape(3, 2).T, [[0, 0, 1]]]


def _image_corners(size: ImageSize) -> Floats:
    return np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * np.array(size)


def _check_places(places: Floats, lonlat: bool) -> None:
    limits = (360, 90) if lonlat else (1e9, 1e9)
    if not (good := (np.abs(places) <= limits).all(axis=1)).all():
        cause = mistakes.why_not_lonlat(places) if lonlat else "it must be two finite numbers"
        raise InputError(f"the point {places[np.argmin(good)].tolist()} is impossible; {cause}")
