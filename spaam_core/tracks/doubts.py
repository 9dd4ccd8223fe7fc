"""Reasons to doubt that a tracks file is in the units that it was taken to be in."""

from collections.abc import Iterator

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Points
from spaam_core.tracks.stops import WAITING_MPS

# With fewer steps, a median says little.
_MIN_STEPS = 10
# Steps and speeds of the same tracks agree far better than by this factor.
_MAX_MISMATCH = 1.25
# Most of the traffic on any road is slower, and most vehicles are shorter.
_FASTEST_MPS = 50.0
_LONGEST_M = 20.0


def doubts_about(points: Points, lonlat: bool, unit_m: float) -> Iterator[str]:
    """What seems wrong with points in lon/lat or metres, and the remedy. `unit_m` made them metres."""
    points = points.by_track()
    gap_s = np.diff(points.time)
    same_track = np.diff(points.track_id) == 0
    if len(twice := np.flatnonzero(same_track & (gap_s == 0))):
        track_id, time = points.track_id[twice[0]], points.time[twice[0]]
        yield f"track {track_id} is in two places at {time:.15g}; each vehicle needs an id of its own"
    steps = np.flatnonzero(same_track & (gap_s > 0))
    if len(steps) < _MIN_STEPS:
        return
    frames = np.maximum(np.diff(points.frame)[steps], 1)
    try:
        mistakes.check_times(points.time.max() - np.array([np.median(gap_s[steps] / frames), 0.0]))
    except InputError as error:
        yield str(error)
        return
    places = Plane.around(points.position[0], lonlat).to_metres(points.position)
    moved_mps = np.hypot(*np.diff(places, axis=0)[steps].T) / gap_s[steps]
    said_mps = points.speed[steps + 1]
    driving = said_mps > WAITING_MPS
    remedy = "give --pixel-size, or --crs"
    if driving.sum() >= _MIN_STEPS:
        ratio = float(np.median(moved_mps[driving] / said_mps[driving]))
        if ratio > 0 and not 1 / _MAX_MISMATCH < ratio < _MAX_MISMATCH:
            remedy = "check their unit" if lonlat else f"give --pixel-size {unit_m / ratio:.2g}, or --crs"
            yield f"its positions move {ratio:.3g} times as fast as its speeds say; {remedy}"
        return
    sides = np.fmax(*(points.attributes.get(name, np.full(1, np.nan)) for name in ("width", "height")))
    if not lonlat and np.median(moved_mps) > _FASTEST_MPS:
        yield f"its vehicles drive at {np.median(moved_mps):.0f} m/s, so x and y seem no metres; {remedy}"
    elif not lonlat and "left" in points.attributes and np.mean(sides * unit_m > _LONGEST_M) > 0.5:
        yield f"its boxes are over {_LONGEST_M:g} m long, so x and y seem to be pixels; give --pixel-size"
