"""A camera's rays over the curved Earth, and where they first meet an elevation model."""

from typing import Literal

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.plane import wrapped
from spaam_core.georeference import homography
from spaam_core.georeference.planes import System, Tangent

Datum = Literal["sea-level", "ellipsoid"]

# The ground curves away as on this sphere. The ellipsoid's own curvature differs by 4 cm at 10 km.
_EARTH_RADIUS_M = 6_371_000.0
# The lowest and highest ground is kept for blocks of so many cells a side, to shorten each ray's search.
_BLOCK_CELLS = 32
# The search starts and ends this far clear of the ground, so that flat ground lies inside it too.
_CLEARANCE_M = 1.0
# A ray that never gets down to the lowest ground is followed this far.
_MAX_RANGE_M = 100_000.0
# A ray is compared with the ground twice in each cell, so that it passes through no ridge.
_STEP_CELLS = 0.5
_MAX_STEPS = 4096
_STEPS_AT_ONCE = 16
# Within one step the ground is nearly a plane, so that this many secants find it to a millimetre.
_SECANTS = 3


class Rays:
    """From `start_m` above `nadir`. Each row of `directions` is north, east and down.

    A range is in metres along a ray.
    """

    def __init__(self, nadir: Tangent, start_m: float, directions: Floats) -> None:
        north, east, down = directions.T
        dip = np.arctan2(down, np.hypot(north, east))
        bearing = np.arctan2(east, north)
        self.start_m = start_m
        self._nadir = nadir
        self._radius_m = _EARTH_RADIUS_M + start_m
        self._down = np.sin(dip)
        self._level = np.cos(dip)
        self._compass = np.column_stack((np.sin(bearing), np.cos(bearing)))

    def range_to(self, height_m: float) -> Floats:
        """To where each ray comes down to this height, or NaN if it never does."""
        lowest_m = self._radius_m * self._down  # the range at which the ray is nearest the Earth's centre
        drop = (self.start_m - height_m) * (self._radius_m + _EARTH_RADIUS_M + height_m)
        range_m = lowest_m - np.sqrt(lowest_m**2 - drop)
        return np.where(range_m > 0, range_m, np.nan)

    def height_at(self, range_m: Floats, rows: np.ndarray) -> Floats:
        up_m = self._radius_m - range_m * self._down[rows]
        return np.hypot(range_m * self._level[rows], up_m) - _EARTH_RADIUS_M

    def lonlat_at(self, range_m: Floats) -> Floats:
        arc = np.arctan2(range_m * self._level, self._radius_m - range_m * self._down)
        stereographic_m = 2 * _EARTH_RADIUS_M * np.tan(arc / 2)
        return self._nadir.to_lonlat(self._compass * stereographic_m[:, None])


class Terrain:
    """`heights_m` is a grid of heights above `datum`, with NaN in its holes.

    `matrix` takes a cell's column and row to the place of its centre in `system`.
    """

    def __init__(
        self, name: str, heights_m: np.ndarray, matrix: Floats, system: System, datum: Datum
    ) -> None:
        self.name = name
        self.datum = datum
        self._heights_m = heights_m
        self._system = system
        self._to_cells = np.linalg.inv(matrix)
        self._size = np.array(heights_m.shape[::-1])
        self._centre_x = homography.apply(matrix, self._size[None] / 2)[0, 0]
        rows, columns = (np.arange(0, length, _BLOCK_CELLS) for length in heights_m.shape)
        self._lowest_m = np.fmin.reduceat(np.fmin.reduceat(heights_m, columns, axis=1), rows)
        self._highest_m = np.fmax.reduceat(np.fmax.reduceat(heights_m, columns, axis=1), rows)

    def height_at(self, lonlat: Floats) -> Floats:
        """The ground's height at each place. It is NaN in a hole, and outside the model."""
        return self._sample(self._cells(lonlat))

    def range_along(self, rays: Rays) -> Floats:
        """Where each ray first meets the ground. It is NaN for one that misses, or lands in a hole."""
        near_m, far_m = self._span(rays, self._lowest_m, self._highest_m)
        blocks = self._blocks_under(self._cells(np.r_[rays.lonlat_at(near_m), rays.lonlat_at(far_m)]))
        near_m, far_m = self._span(rays, self._lowest_m[blocks], self._highest_m[blocks])
        length_m = far_m - near_m
        # A ray's path over the grid is all but straight, so a parabola saves projecting every step.
        first, middle, last = (self._cells(rays.lonlat_at(near_m + k * length_m)) for k in (0, 0.5, 1))
        slope = 4 * middle - 3 * first - last
        bend = 2 * (first + last) - 4 * middle

        def clearance_m(shares: Floats, rows: np.ndarray) -> Floats:
            cells = first[rows] + shares[..., None] * (slope[rows] + shares[..., None] * bend[rows])
            return rays.height_at(near_m[rows] + shares * length_m[rows], rows) - self._sample(cells)

        step = 1 / np.clip(np.ceil(np.hypot(*(last - first).T) / _STEP_CELLS), 1, _MAX_STEPS)
        below = np.full(len(step), np.nan)  # the share of its span at which a ray is first underground
        rows = np.flatnonzero(np.isfinite(step))
        counts = np.arange(1, _STEPS_AT_ONCE + 1)[:, None]
        while len(rows):
            shares = np.minimum(counts * step[rows], 1)
            under = clearance_m(shares, rows) <= 0
            landed = under.any(axis=0)
            below[rows[landed]] = ((counts[0] + under.argmax(axis=0)) * step[rows])[landed]
            rows = rows[~landed & (shares[-1] < 1)]
            counts = counts + _STEPS_AT_ONCE
        rows = np.arange(len(step))
        above = below - step
        over_m, under_m = clearance_m(above, rows), clearance_m(below, rows)
        # A ray that comes out of a hole underground has met the ground at some unknown place in it.
        over_m[~(over_m > 0)] = np.nan
        for _ in range(_SECANTS):
            share = above + (below - above) * over_m / (over_m - under_m)
            gap_m = clearance_m(share, rows)
            above, over_m = np.where(gap_m > 0, (share, gap_m), (above, over_m))
            below, under_m = np.where(gap_m > 0, (below, under_m), (share, gap_m))
        return near_m + share * length_m

    def _span(self, rays: Rays, lowest_m: np.ndarray, highest_m: np.ndarray) -> tuple[Floats, Floats]:
        """The ranges between which each ray is at the height of some of this ground."""
        top_m = float(np.fmax.reduce(highest_m, axis=None, initial=np.nan)) + _CLEARANCE_M
        bottom_m = float(np.fmin.reduce(lowest_m, axis=None, initial=np.nan)) - _CLEARANCE_M
        far_m = np.fmin(rays.range_to(bottom_m), _MAX_RANGE_M)
        near_m = np.zeros_like(far_m) if rays.start_m <= top_m else rays.range_to(top_m)
        return near_m, np.maximum(near_m, far_m)

    def _blocks_under(self, cells: Floats) -> tuple[slice, slice]:
        """The rows and columns of the blocks that hold these cells, and one more on each side."""
        blocks = np.clip(cells[np.isfinite(cells).all(axis=1)], 0, self._size) // _BLOCK_CELLS
        if not len(blocks):
            return slice(0), slice(0)
        left, top = np.maximum(blocks.min(axis=0) - 1, 0).astype(int)
        right, bottom = blocks.max(axis=0).astype(int) + 2
        return slice(top, bottom), slice(left, right)

    def _cells(self, lonlat: Floats) -> Floats:
        places = self._system.from_lonlat(lonlat)
        places[~np.isfinite(places)] = np.nan
        if self._system.is_geographic:  # The model may cross the antimeridian, or count from 0 to 360.
            places[:, 0] = self._centre_x + wrapped(places[:, 0] - self._centre_x)
        return homography.apply(self._to_cells, places)

    def _sample(self, cells: Floats) -> Floats:
        from scipy.ndimage import map_coordinates  # scipy is slow to load

        inside = ((cells >= -0.5) & (cells <= self._size - 0.5)).all(axis=-1)
        heights_m = np.full(inside.shape, np.nan)
        heights_m[inside] = map_coordinates(self._heights_m, cells[inside].T[::-1], float, 1, "nearest")
        return heights_m
