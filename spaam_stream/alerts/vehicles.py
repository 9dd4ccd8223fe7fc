"""The latest that is known of each track, and since when it has stood still."""

import math

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Points
from spaam_core.tracks import stops

# Ordinary braking, by which a vehicle's last metres before an unseen wait are timed.
_BRAKING_MPS2 = 2.0
# In a shorter gap, a vehicle has no time to stop and start again.
_WAIT_S = 4.0

SIGHTING = np.dtype(
    [
        ("track_id", "<i8"),
        ("time", "<f8"),
        ("place", "<f8", 2),
        ("speed", "<f8"),
        ("confidence", "<f8"),
        ("label", "<i8"),  # of its class
    ]
)
# Times other than `time` are on the clock that leaves out outages.
VEHICLE = np.dtype(
    [
        *SIGHTING.descr,
        ("seen", "<f8"),
        ("waits", "?"),
        ("ended", "?"),
        ("rests", "?"),
        ("rest_since", "<f8"),
        ("rest_place", "<f8", 2),
        ("rest_confidence", "<f8"),
    ]
)


def sightings_of(points: Points, plane: Plane, labels: dict[str, int]) -> tuple[Ints, Records]:
    """The rows of the points by time and track, and their sightings. New classes are added to `labels`.

    They are rounded as in a tracks file, so that the file gives the same events.
    """
    rows = np.lexsort((points.track_id, points.time))
    repeated = (np.diff(points.time[rows]) == 0) & (np.diff(points.track_id[rows]) == 0)
    rows = np.delete(rows, 1 + np.flatnonzero(repeated))
    sightings = np.zeros(len(rows), SIGHTING)
    sightings["track_id"], sightings["time"] = points.track_id[rows], points.time[rows]
    sightings["place"] = plane.to_metres(points.position[rows].round(7 if plane.lonlat else 2))
    sightings["speed"] = points.speed[rows].round(2)
    sightings["confidence"] = np.nan_to_num(points.confidence[rows], nan=1.0).clip(0, 1).round(3)
    classes = points.attributes.get("track_class", points.attributes.get("class"))
    if classes is not None:
        sightings["label"] = [labels.setdefault(_text(each), len(labels)) for each in classes[rows].tolist()]
    return rows, sightings


def first_seen(sightings: Records, watched: float) -> Records:
    """Vehicles of which nothing else is known. Each may be at the start of a rest."""
    vehicles = np.zeros(len(sightings), VEHICLE)
    for name in SIGHTING.names or ():
        vehicles[name] = sightings[name]
    vehicles["seen"] = vehicles["rest_since"] = watched
    vehicles["waits"] = vehicles["speed"] < stops.WAITING_MPS
    vehicles["rests"] = stops.is_still(vehicles["speed"])
    vehicles["rest_place"], vehicles["rest_confidence"] = vehicles["place"], vehicles["confidence"]
    return vehicles


def seen_again(before: Records, sightings: Records, watched: float) -> Records:
    """The same vehicles at their next points."""
    step_m, gap_s = _distance(before["place"], sightings["place"]), sightings["time"] - before["time"]
    unknown = np.isnan(sightings["speed"])  # Other trackers' files may have no speeds.
    if unknown.any():
        sightings = sightings.copy()
        sightings["speed"][unknown] = (step_m / gap_s)[unknown].round(2)
    after = first_seen(sightings, watched)
    after["waits"] = stops.may_wait(after["speed"], before["speed"], gap_s)
    stays = stops.stays(before["rests"], step_m, gap_s, _distance(before["rest_place"], after["place"]))
    after["rests"] |= stays
    rows = np.flatnonzero(stays)
    after["rest_since"][rows] = before["rest_since"][rows]
    after["rest_place"][rows] = before["rest_place"][rows]
    after["rest_confidence"][rows] = np.minimum(before["rest_confidence"][rows], after["confidence"][rows])
    return after


def stood_between(before: Records, after: Records) -> Flags:
    """Whether each vehicle stood between its two points."""
    return stops.stood_between(_distance(before["place"], after["place"]), after["time"] - before["time"])


def stands_on(before: Records, after: Records) -> Flags:
    """Whether each vehicle stood and is not yet driving off, so that its step may be only jitter."""
    same_rest = before["rests"] & (after["rest_since"] == before["rest_since"])
    return same_rest & (after["speed"] < stops.WAITING_MPS)


def passing(before: Records, after: Records, share: Floats) -> tuple[Floats, Floats]:
    """When and where each vehicle had gone this share of its step."""
    step, gap_s = after["place"] - before["place"], after["time"] - before["time"]
    time = before["time"] + share * gap_s
    # One that waited in between covered its braking distance at the start, and the rest at the end.
    gone_m, left_m = (part * np.hypot(*step.T) for part in (share, 1 - share))
    early = before["time"] + gone_m / np.fmax(before["speed"] / 2, stops.STILL_MPS)
    late = after["time"] - left_m / np.fmax(after["speed"] / 2, stops.STILL_MPS)
    braking = gone_m <= before["speed"] ** 2 / (2 * _BRAKING_MPS2)
    waited = (gap_s > _WAIT_S) & stood_between(before, after)
    return np.where(waited, np.where(braking, early, late), time), before["place"] + share[:, None] * step


def rows_at(table: Records, rows: Ints | np.ndarray) -> Records:
    """`table[rows]`, which numpy would copy field by field, at a tenth of the speed."""
    return table.compress(rows) if rows.dtype == bool else table.take(rows)


def inserted(table: Records, rows: Ints | int, new: Records) -> Records:
    """`np.insert`, with whole rows copied at once."""
    whole = np.dtype((np.void, table.itemsize))
    return np.insert(table.view(whole), rows, new.view(whole)).view(table.dtype)


def rows_of(keys: Ints, wanted: Ints) -> tuple[Ints, np.ndarray]:
    """Where each of `wanted` is or would be among the sorted `keys`, and whether it is there."""
    rows = np.searchsorted(keys, wanted)
    found = rows < len(keys)
    found[found] = keys[rows[found]] == wanted[found]
    return rows, found


def _distance(start: Floats, end: Floats) -> Floats:
    dx, dy = end[:, 0] - start[:, 0], end[:, 1] - start[:, 1]
    return np.sqrt(dx * dx + dy * dy)


def _text(value: str | float) -> str:
    """A detector's class may be a number."""
    return value if isinstance(value, str) else "" if math.isnan(value) else f"{value:g}"
