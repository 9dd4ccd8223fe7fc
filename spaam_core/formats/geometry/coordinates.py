"""Between a file's coordinates and those that a tracker takes."""

import logging
import math
from dataclasses import replace

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.data.mistakes import check_map
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.scale import ScaleCheck
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.georeference.planes import system_of

log = logging.getLogger(__name__)


class Coordinates:
    """Pixels are scaled to metres. Positions in a CRS become lon/lat, which takes care of feet, of
    Mercator's stretch, and of OpenStreetMap maps.

    `lonlat` tells what the tracker gets, `file_lonlat` what the file holds. `warped` says that a
    homography came first, so that positions are no longer in the plane of the detector's boxes.
    """

    def __init__(
        self, lonlat: bool = False, crs: str | None = None, pixel_size_m: float | None = None
    ) -> None:
        if crs is not None and pixel_size_m is not None:
            raise InputError(
                "positions are either in a CRS or in pixels; give --crs or --pixel-size, not both"
            )
        if pixel_size_m is not None and not 0 < pixel_size_m < math.inf:
            raise InputError(f"the pixel size is {pixel_size_m}; it must be a positive number of metres")
        self.lonlat = lonlat or crs is not None
        self.file_lonlat = lonlat
        self.crs = crs
        self.warped = False
        self.boxes_to_scale = False  # whether boxes are in the unit of the positions
        self.in_pixels = pixel_size_m is not None
        self.metres_per_unit = pixel_size_m or 1.0
        if crs is not None:
            self._system = system_of(crs)
            self.file_lonlat = self._system.is_geographic

    def to_tracker(self, positions: Floats) -> Floats:
        if self.crs is None:
            return positions * self.metres_per_unit
        converted = self._system.to_lonlat(positions)
        if len(lost := np.flatnonzero(~np.isfinite(converted).all(axis=1))):
            raise InputError(f"the position {positions[lost[0]].tolist()} lies outside {self.crs}")
        return converted

    def to_file(self, positions: Floats) -> Floats:
        if self.crs is None:
            return positions / self.metres_per_unit
        return self._system.from_lonlat(positions)

    def check_scale(self, check: ScaleCheck, car_lengths: Floats) -> None:
        """Warns if the tracks in `check`, or boxes of these lengths, make no sense at this scale."""
        if self.lonlat and not self.warped:
            return
        lengths_m = car_lengths * self.metres_per_unit if self.boxes_to_scale else None
        if doubt := check.doubt(self.lonlat, self.in_pixels or self.warped, lengths_m):
            advice = "Check both"
            if doubt.factor and self.warped:
                advice = f"Distances may be {doubt.factor:.2g} times as long; check the georeference"
            elif doubt.factor:
                advice = f"A better guess is --pixel-size {self.metres_per_unit * doubt.factor:.2g}"
            log.warning("the scale or the frame rate seems wrong: %s. %s", doubt.cause, advice)

    def read_roads(self, path: FilePath, positions: Floats, source: str) -> RoadMap:
        """A map for the tracker. It must cover `positions`, which came from `source` through `to_tracker`."""
        from spaam_core.formats.maps.read import read_roads

        roads = self.roads_to_tracker(read_roads(path, to_lonlat=self.lonlat))
        try:
            check_map(positions, self.lonlat, roads)
        except InputError as error:
            raise InputError(f"{name_of(path)} does not fit {source}: {error}") from error
        return roads

    def roads_to_tracker(self, roads: RoadMap) -> RoadMap:
        """A map is in lon/lat, or else in the same coordinates as the detections."""
        if self.crs is not None and not self.file_lonlat and roads.lonlat is False:
            return replace(roads, vertices=self.to_tracker(roads.vertices), lonlat=True)
        if not self.lonlat and not roads.lonlat:
            return replace(roads, vertices=self.to_tracker(roads.vertices))
        return roads
