"""Names the usual mistakes in input that would otherwise be tracked into nonsense.

Each check raises `InputError` or warns, with the likely cause.
They take arrays, so they serve files and feeds alike.
"""

import logging

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.errors import InputError
from spaam_core.data.plane import wrapped
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.settings import TrackerSettings

# No scene is a degree across, and no traffic fits in a square metre.
_MAX_SCENE_DEG = 1.0
# No vehicle can be followed over longer steps, while 30 frames a second in milliseconds give 33.
_MAX_INTERVAL_S = 30.0
_MIN_INTERVAL_S = 1e-3
# The year 5138 in seconds, but 1973 in milliseconds.
MAX_EPOCH_S = 1e11
# Wide enough for a shifted map and for car parks beside a road.
_NEAR_ROAD_M = 100.0
# A map of only the main roads still has this share of the traffic near it. Under half earns a warning.
_MIN_COVERED = 0.02
_WELL_COVERED = 0.5
_MAX_SAMPLE = 2000
# With a smaller share of the detections in tracks, the input is more likely misread than that cluttered.
_MIN_TRACKED = 0.2
# Faster than any camera that films a city.
_MAX_FPS = 60.0
# Tools write these for a position that they do not know: 0 without a fix, -1 in MOTChallenge, 444 in KWIVER.
_PLACEHOLDERS = (0, -1, 444, -999, -9999)

COARSE_DEGREES = (
    "lon and lat have 32 bits or fewer, which rounds positions by up to a metre; write 64-bit floats"
)

log = logging.getLogger(__name__)


def are_placeholders(positions: Floats) -> Flags:
    """Which positions are such as tools write where they know none."""
    return (positions[:, 0] == positions[:, 1]) & np.isin(positions[:, 0], _PLACEHOLDERS)


def looks_like_degrees(positions: Floats) -> bool:
    """Whether planar positions are a tiny cloud, in the range of lon/lat and finer than millimetres."""
    positions = positions[~are_placeholders(positions)]
    if len(positions) < 2 or not (np.abs(positions) <= 360).all() or np.abs(positions).max(axis=0).min() > 90:
        return False
    spread = np.abs(wrapped(positions - positions[0])).max()
    return bool(0 < spread < _MAX_SCENE_DEG and np.abs(positions - positions.round(3)).max() > 1e-9)


def why_not_lonlat(positions: Floats) -> str:
    """The likely cause of a longitude or latitude that is out of range."""
    lon, lat = np.median(np.abs(positions), axis=0)
    if lon <= 90 < lat <= 360:
        return "a latitude lies from -90 to 90, so lon and lat seem to be swapped"
    if lon > 360 or lat > 90:
        return "these are not degrees. Call metres x and y, and give --crs if they are projected"
    return "a longitude lies from -180 to 180 and a latitude from -90 to 90"


def check_positions(positions: Floats, lonlat: bool) -> None:
    """Refuses degrees given as metres, metres given as degrees, and a swap that puts lat out of range."""
    if lonlat and not (np.abs(positions) <= (360, 90)).all():
        raise InputError(why_not_lonlat(positions))
    if not lonlat and looks_like_degrees(positions):
        raise InputError(
            f"x and y, such as {positions[0].tolist()}, all lie within a metre or two, so they seem to be "
            "degrees. Call them lon and lat, or give --crs EPSG:4326; if they are metres, give --pixel-size 1"
        )


def check_times(times: Floats) -> None:
    """Refuses rising frame times that cannot be seconds."""
    interval_s = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    latest = float(np.abs(times).max(initial=0))
    if interval_s > _MAX_INTERVAL_S or latest > MAX_EPOCH_S:
        excess = max(interval_s / _MAX_INTERVAL_S, latest / MAX_EPOCH_S)
        unit, word = ("ms", "milli") if excess < 1e3 else ("us", "micro") if excess < 1e6 else ("ns", "nano")
        raise InputError(
            f"times reach {latest:.15g} in steps of {interval_s:g}, so they seem to be {word}seconds. "
            f"Write seconds, or give --time-unit {unit}; if they are seconds, give --time-unit s"
        )
    if interval_s < _MIN_INTERVAL_S:
        raise InputError(
            f"times rise in steps of {interval_s:.2g}, too little for seconds. If they are a spreadsheet's "
            "days, write seconds or ISO 8601; if each detection has a time of its own, add a frame column"
        )


def check_map(positions: Floats, lonlat: bool, roads: RoadMap) -> None:
    """Refuses a map that lies elsewhere, and warns of one that covers under half of the positions."""
    positions = positions[np.isfinite(positions).all(axis=1)]
    if not len(positions):
        return
    positions = positions[:: -(-len(positions) // _MAX_SAMPLE)]
    if not lonlat and (roads.lonlat or looks_like_degrees(roads.vertices)):
        raise InputError(
            "the map is in lon/lat, but the detections are x and y. Give them as lon and lat "
            "(for a file, --crs converts them), or use a map in the same x and y"
        )
    share = 0.0 if lonlat and roads.lonlat is False else covered(positions, lonlat, roads)
    if share < _WELL_COVERED and covered(positions[:, ::-1], lonlat, roads) > max(_WELL_COVERED, 4 * share):
        axes = "lon and lat" if lonlat else "x and y"
        raise InputError(f"{axes} are swapped in the detections or in the map; the other way round they fit")
    if lonlat and roads.lonlat is False:
        is_swapped = (np.abs(roads.vertices) <= (90, 180)).all()
        cause = "its lon and lat seem to be swapped" if is_swapped else "save it in EPSG:4326"
        raise InputError(f"the detections are in lon/lat, but the map is not; {cause}")
    if share < _MIN_COVERED:
        raise InputError(
            f"the map does not cover the detections. It spans {_extent(roads.vertices)} and they span "
            f"{_extent(positions)}. Use a map of their area and in their coordinates, or none"
        )
    if share < _WELL_COVERED:
        log.warning(
            "the map covers only %.0f%% of the detections; the rest are tracked without it", 100 * share
        )


def check_outcome(tracked: int, detections: int, times: Floats, settings: TrackerSettings) -> None:
    """Warns if few of the detections, in frames of these rising times, ended up in tracks."""
    if tracked >= _MIN_TRACKED * detections:
        return
    steps_s = np.diff(times)
    interval_s = float(np.median(steps_s)) if len(steps_s) else 0.0
    if len(times) < settings.min_detections:
        cause = f"a track needs {settings.min_detections} frames (min_detections), and there are {len(times)}"
    elif interval_s > settings.max_gap_s:
        cause = f"frames are {interval_s:g} s apart, which is over max_gap_s; are the times in seconds?"
    elif interval_s < 1 / _MAX_FPS:
        cause = (
            f"frames are {interval_s:.2g} s apart. If each detection has a time of its own, "
            "give those of a frame one time, or add a frame column"
        )
    else:
        cause = "little moves as a vehicle does. Are the times seconds, and the positions metres, not pixels?"
    log.warning("only %d of %d detections are in tracks: %s", tracked, detections, cause)


def covered(positions: Floats, lonlat: bool, roads: RoadMap, within_m: float = _NEAR_ROAD_M) -> float:
    """The share of the positions that lie near a road."""
    import shapely

    if not len(positions) or (lonlat and np.abs(positions[:, 1]).max() > 90):
        return 0.0
    plane = Projection.around(positions, lonlat)
    vertices, points = plane.to_metres(roads.vertices), plane.to_metres(positions)
    if not np.isfinite(vertices).all():
        return 0.0
    lines = shapely.linestrings(vertices, indices=np.repeat(np.arange(len(roads)), np.diff(roads.offsets)))
    near = shapely.STRtree(np.asarray(lines)).query(shapely.points(points), "dwithin", within_m)
    return len(np.unique(near[0])) / len(points)


def _extent(positions: Floats) -> str:
    (left, bottom), (right, top) = positions.min(axis=0), positions.max(axis=0)
    return f"({left:.7g}, {bottom:.7g}) to ({right:.7g}, {top:.7g})"
