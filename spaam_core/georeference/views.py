"""How one image lies on the ground. Files and messages both build a `View` with `chain`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.plane import wrapped
from spaam_core.georeference import homography
from spaam_core.georeference.pinhole import Camera
from spaam_core.georeference.planes import Plane, Tangent
from spaam_core.georeference.pose import Pose
from spaam_core.georeference.terrain import Terrain

ImageSize = tuple[float, float]

BOX_ANCHORS = ("auto", "centre", "foot")
MAX_CONTROL_POINTS = 10_000
# A box that the image's edge cuts may reach a little beyond it. So may a few of a frame's detections.
_MARGIN_SHARE, _STRAY_SHARE = 0.05, 0.1
_MIRRORED = (
    "the way to the ground mirrors the image, which no camera does. Check that lon comes before lat, that "
    "pixel rows count down from the top (QGIS saves them negative), and that a world file's fourth number "
    "is negative"
)


@dataclass(frozen=True, eq=False)
class View:
    """`matrix` takes pixels to `plane`, and so to lon and lat, or without a plane to x and y.

    The plane may be a map's, or the image of a `Camera`. Without a matrix, detections are on the ground
    already, and a view only says what was seen.
    """

    matrix: Floats | None = None
    plane: Plane | None = None
    image_size: ImageSize | None = None
    outline: Floats | None = None  # (k, 4, 2), where the footprint was given and need not be computed
    box_anchor: str = "auto"  # one of BOX_ANCHORS

    def to_ground(self, pixels: Floats) -> Floats:
        """NaN for a pixel whose ray misses the ground, and infinite for one that leaves the plane's system.

        A view without an image size learns only from pixels which side of its horizon is the ground, so it
        is here that it raises `InputError` if it is mirrored.
        """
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
        if self.image_size is None:
            self.refuse_mirror(pixels[np.argmax(np.isfinite(places[:, 0]))])
        return places

    def doubt(self, pixels: Floats) -> str:
        """Why these cannot be pixels of this view's image. It is empty if they can."""
        if self.matrix is None or not len(pixels):
            return ""
        if self.image_size is None:
            upwards = self.plane is not None and (pixels[:, 1] < 0).all()
            return "y is negative, but pixel rows count down from 0 at the image's top" * bool(upwards)
        size = "{:g}x{:g}".format(*self.image_size)
        if np.abs(pixels).max() < 1 and pixels.any():
            return f"x and y seem to be shares of the image, but are taken as pixels of {size}"
        outside = np.abs(pixels / self.image_size - 0.5).max(axis=1) > 0.5 + _MARGIN_SHARE
        return f"pixels lie outside the image of {size}; check its size" * bool(outside.mean() > _STRAY_SHARE)

    def refuse_mirror(self, pixel: Floats) -> None:
        """Judges at one pixel on the ground. A plane of x and y may have its y either way, so it passes."""
        if self.matrix is None or self.plane is None or isinstance(self.plane, Camera):
            return
        around = pixel + np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        if (_turns(self.plane.to_lonlat(homography.apply(self.matrix, around)), True) > 0).all():
            raise InputError(_MIRRORED)

    @property
    def footprint(self) -> Floats | None:
        """None if it is not known, as when the image shows the horizon, or a ridge hides a corner."""
        if self.outline is not None or self.matrix is None or self.image_size is None:
            return self.outline
        corners = self.to_ground(_image_corners(self.image_size))
        return corners[None] if _is_convex(corners, self.plane is not None) else None


def chain(steps: Sequence[Floats], end: View, image_size: ImageSize | None) -> View:
    """Homographies in order, and then the view that takes the last one's plane to the ground."""
    matrix = end.matrix
    for step in reversed(steps):
        matrix = step if matrix is None else matrix @ step
    view = replace(end, matrix=matrix, image_size=end.image_size or image_size)
    if view.image_size is not None:
        view.refuse_mirror(np.array(view.image_size) * (0.5, 1))
    elif matrix is not None and not matrix[2, :2].any():  # It has no horizon, so any pixel will do.
        view.refuse_mirror(np.zeros(2))
    return view


def image_size_of(width: float, height: float) -> ImageSize:
    if not (1 <= width <= 1e7 and 1 <= height <= 1e7):
        raise InputError(f"the image size is {width:g}x{height:g}; it must be its width and height in pixels")
    return float(width), float(height)


def outline_of(quadrilaterals: Floats, lonlat: bool) -> Floats:
    """A checked footprint, of shape (k, 4, 2)."""
    for corners in quadrilaterals:
        _check_places(corners, lonlat)
        if not _is_convex(corners, lonlat):
            raise InputError(
                f"the corners {corners.tolist()} make no convex quadrilateral; give them in order around the "
                "image: upper left, upper right, lower right, lower left"
            )
    return quadrilaterals


def from_corners(corners: Floats, image_size: ImageSize, lonlat: bool = True) -> View:
    """The ground under an image's corners, clockwise from its upper left, as in MISB ST 0601."""
    outline = outline_of(corners[None], lonlat)
    if lonlat and _turns(corners, lonlat)[0] > 0:
        raise InputError(
            f"the corners {corners.tolist()} run anticlockwise, which mirrors the image; give them as lon "
            "and lat of its upper left, upper right, lower right and lower left"
        )
    plane = Tangent(*corners[0]) if lonlat else None
    matrix = homography.fit(_image_corners(image_size), plane.from_lonlat(corners) if plane else corners)
    return View(matrix, plane, image_size, outline)


def corners_between(before: ArrayLike, after: ArrayLike, share: float, lonlat: bool) -> Floats:
    """At this share of the way from one set of corners to the other."""
    moves = np.subtract(after, before, dtype=np.float64)
    if lonlat:
        moves[..., 0] = wrapped(moves[..., 0])
    return np.add(before, share * moves)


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


def from_pose(pose: Pose, image_size: ImageSize, terrain: Terrain | None) -> View:
    """A pinhole camera's view, whose rays end on `terrain`, or else on level ground."""
    return View(np.eye(3), Camera(pose, image_size, terrain), image_size)


def world_matrix(numbers: Floats) -> Floats:
    """The matrix of a world file, whose six lines run down the columns."""
    return np.r_[numbers.reshape(3, 2).T, [[0, 0, 1]]]


def _image_corners(size: ImageSize) -> Floats:
    return np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * np.array(size)


def _turns(corners: Floats, lonlat: bool) -> Floats:
    """At each corner of a polygon, a number that is positive if its outline turns left there."""
    with np.errstate(invalid="ignore"):
        edges = np.roll(corners, -1, axis=0) - corners
        if lonlat:
            edges[:, 0] = wrapped(edges[:, 0])
        following = np.roll(edges, -1, axis=0)
        return edges[:, 0] * following[:, 1] - edges[:, 1] * following[:, 0]


def _is_convex(corners: Floats, lonlat: bool) -> bool:
    turns = _turns(corners, lonlat)
    return bool(np.isfinite(turns).all() and ((turns > 0).all() or (turns < 0).all()))


def _check_places(places: Floats, lonlat: bool) -> None:
    limits = (360, 90) if lonlat else (1e9, 1e9)
    if not (good := (np.abs(places) <= limits).all(axis=1)).all():
        cause = mistakes.why_not_lonlat(places) if lonlat else "it must be two finite numbers"
        raise InputError(f"the point {places[np.argmin(good)].tolist()} is impossible; {cause}")
