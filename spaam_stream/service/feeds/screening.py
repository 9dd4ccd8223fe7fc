"""Leaves out the detections that cannot be tracked, and keeps the rest of their frame."""

from typing import Any, NamedTuple

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.arrays import TEXT, Arrays, Flags, Floats
from spaam_core.data.crowds import TOO_DENSE, beyond_crowd
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.data.plane import Plane
from spaam_stream.messages.detections import RawDetections
from spaam_stream.messages.frames import Refusal
from spaam_stream.monitoring.metrics import Flaw

MAX_ID_LENGTH = 128
# More than any detector's split detections. Hypotheses grow with a power of this number.
MAX_AT_ONE_SPOT = 16
_SPOT_M = 1.0
# No sensor sees so far. Zeros for a missing fix, and swapped lon and lat, land beyond it.
MAX_SCENE_RADIUS_M = 500_000.0

_ADVICE: dict[Flaw, str] = {
    "malformed": f"without two finite coordinates, or an id of up to {MAX_ID_LENGTH} characters",
    "impossible": "beyond the horizon or off the terrain model, out of range, "
    f"or {MAX_SCENE_RADIUS_M / 1000:.0f} km from the others",
    "repeated_id": "with the id of an earlier one",
    "crowded": f"beyond {MAX_AT_ONE_SPOT} in one square metre, or {TOO_DENSE}",
}


class Screened(NamedTuple):
    positions: Floats
    ids: Any
    attributes: Arrays
    flaws: dict[Flaw, np.ndarray]  # the places in the message of the detections left out

    def describe_flaws(self) -> str:
        return "the frame was tracked, but not these detections: " + "; ".join(
            f"{len(places)} {_ADVICE[flaw]} (first at index {places[0]})"
            for flaw, places in self.flaws.items()
        )


def screen(detections: RawDetections) -> Screened:
    positions, lonlat = detections.positions, bool(detections.lonlat)
    names, distinct = _names(detections.ids)
    kept = np.ones(len(names), np.bool_)
    flaws: dict[Flaw, np.ndarray] = {}

    def leave_out(flaw: Flaw, among_kept: Flags) -> None:
        if among_kept.any():
            places = np.flatnonzero(kept)[among_kept]
            flaws[flaw] = np.union1d(flaws.get(flaw, places), places)
            kept[places] = False

    ids = np.array(names, dtype=TEXT)
    # numpy's own count leaves out trailing NULs.
    too_long = np.fromiter(map(len, names), np.int64, len(names)) > MAX_ID_LENGTH
    unplaced = ~(np.isfinite(positions[:, 0]) & np.isfinite(positions[:, 1]))
    leave_out("malformed", (unplaced & ~detections.in_sky) | too_long)
    leave_out("impossible", detections.in_sky[kept])
    limits = (360, 90) if lonlat else (MAX_COORDINATE_M, MAX_COORDINATE_M)
    outside = ((np.abs(positions[:, 0]) > limits[0]) | (np.abs(positions[:, 1]) > limits[1]))[kept]
    if 2 * outside.sum() > len(outside):
        cause = mistakes.why_not_lonlat(positions[kept]) if lonlat else "x and y must be metres on Earth"
        raise Refusal("wrong_coordinates", f"a position is {positions[kept][outside][0].tolist()}; {cause}")
    leave_out("impossible", outside)
    if kept.any():
        placed = positions if kept.all() else positions[kept]
        offsets_m = Plane(lonlat, centre_of(placed)).to_metres(placed)
        near = np.maximum(np.abs(offsets_m[:, 0]), np.abs(offsets_m[:, 1])) <= MAX_SCENE_RADIUS_M
        leave_out("impossible", ~near)
        if lonlat or not mistakes.looks_like_degrees(placed[:100]):
            leave_out("crowded", _surplus(offsets_m if near.all() else offsets_m[near]))
        elif len(placed) > 2:
            raise Refusal("wrong_coordinates", "x and y seem to be degrees; call them lon and lat")
    if distinct < len(names):
        repeated = np.ones(int(kept.sum()), np.bool_)
        keys = detections.attributes["camera"] + "\n" + ids if "camera" in detections.attributes else ids
        repeated[np.unique(keys[kept], return_index=True)[1]] = False
        leave_out("repeated_id", repeated)
    if not flaws:
        return Screened(positions, ids, detections.attributes, flaws)
    attributes = {name: values[kept] for name, values in detections.attributes.items()}
    return Screened(positions[kept], ids[kept], attributes, flaws)


def _surplus(offsets_m: Floats) -> Flags:
    """Which detections are too many for their place. If most of a frame's are, its unit is wrong."""
    surplus = beyond_crowd(offsets_m, _SPOT_M, MAX_AT_ONE_SPOT)
    dense = beyond_crowd(offsets_m[~surplus] if surplus.any() else offsets_m)
    if 2 * dense.sum() > len(dense):
        raise Refusal(
            "wrong_coordinates", f"the frame has {TOO_DENSE}, which cannot be vehicles; check its unit"
        )
    surplus[~surplus] = dense
    return surplus


def centre_of(positions: Floats) -> tuple[float, float]:
    """A position among the most, even across the antimeridian: the median of each coordinate."""
    sample = np.sort(positions[:: max(1, len(positions) // 200)], axis=0)
    first, second = sample[len(sample) // 2].tolist()
    return first, second


def _names(ids: list[Any]) -> tuple[list[str], int]:
    """With how many differ. A detection without an id is known by its place in the frame."""
    if set(map(type, ids)) == {str} and "" not in (distinct := set(ids)):
        return ids, len(distinct)
    names = [str(place) if name is None or name == "" else _name(name) for place, name in enumerate(ids)]
    return names, len(set(names))


def _name(given: Any) -> str:
    """What is neither text nor a number gets a name that is too long, and so counts as malformed."""
    if type(given) in (str, int):
        return str(given)
    return str(given).removesuffix(".0") if type(given) is float else "?" * (MAX_ID_LENGTH + 1)
