"""Keeps the plane centred on the traffic, whatever strays come and however far the aircraft flies."""

import logging

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Floats
from spaam_core.data.frames import MAX_COORDINATE_M, Frame
from spaam_core.data.projection import Projection

log = logging.getLogger("spaam_core")

# The plane is true to 0.03% this far from its origin, and no frame is as wide.
_FAR_M = 200e3
# The plane moves when so many times more of the buffered detections are far than near.
_MAJORITY = 4


class Centre:
    def __init__(self) -> None:
        self._strays = 0
        self._named: int | None = None  # the last frame that had strays

    def better(self, buffer: Buffer, first_new: int) -> Projection | None:
        """The plane to move to, now that the rows from `first_new` on have come. Stray ones are named."""
        plane, newest = buffer.projection, buffer.frames[-1].frame
        far = _distance_m(buffer["position"][first_new:]) > _FAR_M
        unfixed = plane is not None and plane.lonlat and not newest.positions.any(axis=1).all()
        if plane is None or not (far.any() or unfixed):
            return None
        given = np.concatenate([held.frame.positions for held in buffer.frames])
        voters = given.any(axis=1) | (not plane.lonlat)
        away = _distance_m(buffer["position"][buffer.first_open :]) > _FAR_M
        if (away & voters).sum() <= max(_MAJORITY * (~away & voters).sum(), 1):
            self._name_strays(newest, plane)
            return None
        plane = Projection.around(given[away & voters], plane.lonlat)
        for held in buffer.frames:
            self._name_strays(held.frame, plane)
        return plane

    def _name_strays(self, frame: Frame, plane: Projection) -> None:
        stray = ~(_distance_m(plane.to_metres(frame.positions)) <= _FAR_M)
        # Many of them, with none near, are a feed that has moved.
        stray &= not stray.all() or len(frame) == 1
        stray |= plane.lonlat & ~frame.positions.any(axis=1)
        if stray.any() and frame.number != self._named:
            self._strays, self._named = self._strays + 1, frame.number
            if self._strays.bit_count() == 1:  # the 1st, 2nd, 4th and so on
                row, text = (
                    int(stray.argmax()),
                    "frame %d: detection %s, at %s, lies far from the feed's others",
                )
                log.warning(text, frame.number, frame.ids[row], frame.positions[row].tolist())


def move(buffer: Buffer, plane: Projection) -> None:
    """Put a buffer that has only final rows on another plane."""
    if buffer.projection is not None:
        for name in ("position", "origin"):
            metres = plane.to_metres(buffer.projection.from_metres(buffer[name].astype(np.float64)))
            buffer[name][:] = np.clip(metres, -2 * MAX_COORDINATE_M, 2 * MAX_COORDINATE_M)
    buffer.projection = plane


def _distance_m(metres: Floats) -> Floats:
    return np.maximum(np.abs(metres[:, 0]), np.abs(metres[:, 1]))
