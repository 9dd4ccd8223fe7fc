"""Where a feed lies: its map, and whether a frame belongs there."""

from typing import NamedTuple

import numpy as np

from spaam_core import InputError, RoadMap, TrackerSettings
from spaam_core.data import mistakes
from spaam_core.data.arrays import Floats
from spaam_core.data.plane import Plane
from spaam_core.georeference.terrain import Terrain
from spaam_stream.messages.frames import Refusal
from spaam_stream.service.feeds.screening import MAX_SCENE_RADIUS_M

Centre = tuple[float, float] | None


class Maps(NamedTuple):
    """One map, for feeds in x and y and for feeds in lon/lat. They differ if it names a projected CRS."""

    planar: RoadMap
    lonlat: RoadMap


class Setup(NamedTuple):
    settings: TrackerSettings
    maps: Maps | None
    form: str = "json"  # of the messages that the feed sends
    terrain: Terrain | None = None

    def roads(self, lonlat: bool) -> RoadMap | None:
        return None if self.maps is None else self.maps.lonlat if lonlat else self.maps.planar

    def usable_roads(self, lonlat: bool) -> RoadMap | None:
        roads = self.roads(lonlat)
        return roads if roads is not None and roads.lonlat in (None, lonlat) else None

    def misfit(self, positions: Floats, lonlat: bool) -> str | None:
        """Swapped coordinates would publish wrong places. A map that does not fit only costs accuracy."""
        roads = self.roads(lonlat)
        if roads is None or not (complaint := _misfit(positions, lonlat, roads)):
            return None
        if not _misfit(positions[:, ::-1], lonlat, roads):
            raise Refusal("wrong_coordinates", complaint)
        return complaint


def elsewhere(centre: Centre, lonlat: bool, feed_centre: Centre, feed_lonlat: bool | None) -> str | None:
    """Why a frame cannot be of this feed, if it cannot."""
    if feed_lonlat not in (None, lonlat):
        kinds = {True: "lon and lat", False: "x and y"}
        return f"the frame has {kinds[lonlat]}, but the feed has {kinds[not lonlat]}"
    if centre is None or feed_centre is None:
        return None
    if np.abs(Plane(lonlat, feed_centre).to_metres(np.array([centre]))).max() > MAX_SCENE_RADIUS_M:
        return f"the frame lies at {centre}, but the feed at {feed_centre}; are coordinates swapped?"
    return None


def _misfit(positions: Floats, lonlat: bool, roads: RoadMap) -> str | None:
    try:
        mistakes.check_map(positions, lonlat, roads)
    except InputError as error:
        return str(error)
    return None
