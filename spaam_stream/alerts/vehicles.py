"""The latest that is known of each track, and since when it has stood still."""

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records

# A vehicle stands from when it is slower than this, until it is so far from where that was.
_STILL_MPS = 1.0
_STOP_RADIUS_M = 5.0
# Detectors look for motion, so a vehicle that vanishes at less than this is taken to be waiting there.
WAITING_MPS = 3.0
# So is one at less than twice that, if it was slowing down by this much.
_SLOWING_MPS2 = 1.0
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


def first_seen(sightings: Records, watched: float) -> Records:
    """Vehicles of which nothing else is known. Each may be at the start of a rest."""
    vehicles = np.zeros(len(sightings), VEHICLE)
    for name in SIGHTING.names or ():
        vehicles[name] = sightings[name]
    vehicles["seen"] = vehicles["rest_since"] = watched
    vehicles["waits"], vehicles["rests"] = vehicles["speed"] < WAITING_MPS, vehicles["speed"] < _STILL_MPS
    vehicles["rest_place"], vehicles["rest_confidence"] = vehicles["place"], vehicles["confidence"]
    return vehicles


def seen_again(before: Records, sightings: Records, watched: float) -> Records:
    after = first_seen(sightings, watched)
    unknown = np.isnan(after["speed"])  # Other trackers' files may have no speeds.
    if unknown.any():
        sightings = sightings.copy()
        mean_mps = _distance(before["place"], after["place"]) / (after["time"] - before["time"])
        sightings["speed"][unknown] = mean_mps[unknown].round(2)
        after = first_seen(sightings, watched)
    slowing = before["speed"] - after["speed"] >= _SLOWING_MPS2 * (after["time"] - before["time"])
    after["waits"] |= slowing & (after["speed"] < 2 * WAITING_MPS)
    stays = before["rests"] | stood_between(before, after)
    stays &= _distance(before["rest_place"], after["place"]) <= _STOP_RADIUS_M
    after["rests"] |= stays
    rows = np.flatnonzero(stays)
    after["rest_since"][rows] = before["rest_since"][rows]
    after["rest_place"][rows] = before["rest_place"][rows]
    after["rest_confidence"][rows] = np.minimum(before["rest_confidence"][rows], after["confidence"][rows])
    return after


def stood_between(before: Records, after: Records) -> np.ndarray:
    return _distance(before["place"], after["place"]) < _STILL_MPS * (after["time"] - before["time"])


def passing(before: Records, after: Records, share: Floats) -> tuple[Floats, Floats]:
    """When and where each vehicle had gone this share of its step."""
    step, gap_s = after["place"] - before["place"], after["time"] - before["time"]
    time = before["time"] + share * gap_s
    # One that waited in between covered its braking distance at the start, and the rest at the end.
    gone_m, left_m = (part * np.hypot(*step.T) for part in (share, 1 - share))
    early = before["time"] + gone_m / np.fmax(before["speed"] / 2, _STILL_MPS)
    late = after["time"] - left_m / np.fmax(after["speed"] / 2, _STILL_MPS)
    braking = gone_m <= before["speed"] ** 2 / (2 * _BRAKING_MPS2)
    waited = (gap_s > _WAIT_S) & stood_between(before, after)
    return np.where(waited, np.where(braking, early, late), time), before["place"] + share[:, None] * step


def rows_at(table: Records, rows: Ints | np.ndarray) -> Records:
    """`table[rows]`, which numpy would copy field by field, at a tenth of the speed."""
    return table.compress(rows) if rows.dtype == bool else table.take(rows)


def inserted(table: Records, rows: Ints | int, new: Records) -> Records:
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
