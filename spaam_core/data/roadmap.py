"""Drivable roads as they were read, before projection."""

from dataclasses import dataclass

from spaam_core.data.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class RoadMap:
    """Polylines in the detections' coordinates. `read_roads` makes one.

    Road `k` is `vertices[offsets[k]:offsets[k + 1]]`, and a one-way road is driven in that order. Roads
    connect where, and only where, their vertices have the same `node`, so a bridge does not join the
    road below it. Nodes are numbered from 0.
    """

    vertices: Floats
    node: Ints
    offsets: Ints
    oneway: Flags
    lanes: Ints  # both directions together
    max_speed_mps: Floats  # NaN where the map gives none
    lonlat: bool | None  # None where the file does not say, as GeoJSON with small coordinates
    crs: str | None = None  # the projected system that the file names
    names: tuple[str, ...] = ()  # one for each road, "" where it has none; or none at all

    def __len__(self) -> int:
        return len(self.oneway)
