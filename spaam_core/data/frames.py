"""The tracker's input: one frame of detections."""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.data.arrays import TEXT, Arrays, Flags, Floats, Ints, Texts
from spaam_core.data.attributes import checked
from spaam_core.data.errors import InputError

# Planar coordinates on Earth stay well below this, zone prefixes included.
MAX_COORDINATE_M = 1e9


@dataclass(frozen=True, init=False, eq=False)
class Frame:
    """The detections of one instant.

    `positions` has one row per detection: lon and lat in degrees, or x and y in metres. `ids` are
    kept as text, and default to each detection's place in the frame. `attributes` are columns with a number
    or a text for each detection, and come back with its point. `footprint` is the ground that was seen: the
    four corners of one convex area, or of each of several.
    """

    number: int
    time: float
    positions: Floats
    ids: Texts
    attributes: Arrays
    footprint: Floats | None

    def __init__(
        self,
        number: int,
        time: float,
        positions: ArrayLike,
        ids: ArrayLike | None = None,
        *,
        attributes: Mapping[str, ArrayLike] | None = None,
        footprint: ArrayLike | None = None,
    ) -> None:
        if not math.isfinite(time):
            raise InputError(f"frame {number}: time is {time}; it must be a finite number of seconds")
        points = _checked_positions(number, positions)
        names = np.array(np.arange(len(points)) if ids is None else ids).astype(TEXT, copy=False)
        if names.shape != (len(points),):
            raise InputError(f"frame {number}: {names.size} ids for {len(points)} positions; give one each")
        vars(self).update(number=int(number), time=float(time), positions=points, ids=names)  # It is frozen.
        vars(self)["attributes"] = checked(attributes or {}, len(points), f"frame {number}")
        vars(self)["footprint"] = None if footprint is None else _checked_footprint(number, footprint)

    def __len__(self) -> int:
        return len(self.positions)

    def take(self, rows: Ints | Flags) -> "Frame":
        """The same frame with these detections only."""
        attributes = {name: column[rows] for name, column in self.attributes.items()}
        positions = self.positions.take(np.arange(len(self))[rows], axis=0)
        part = copy(self)  # What has been checked once need not be again.
        vars(part).update(positions=positions, ids=self.ids[rows], attributes=attributes)
        return part

    def placed(self, positions: Floats, footprint: Floats | None) -> "Frame":
        """The same detections at these positions, and with this footprint. Neither is checked."""
        moved = copy(self)
        vars(moved).update(positions=positions, footprint=footprint)
        return moved


def _checked_positions(number: int, positions: ArrayLike) -> Floats:
    try:
        points = np.array(positions, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"frame {number}: positions must be pairs of numbers ({error})") from error
    if points.size == 0:
        return points.reshape(0, 2)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"frame {number}: positions have shape {points.shape}; it must be (n, 2)")
    if not (usable := np.abs(points) <= MAX_COORDINATE_M).all():
        row = int(np.argmin(usable.all(axis=1)))
        raise InputError(f"frame {number}: position {row}, {points[row].tolist()}, is no place on Earth")
    return points


def _checked_footprint(number: int, footprint: ArrayLike) -> Floats:
    try:
        corners = np.array(footprint, dtype=np.float64)
    except (TypeError, ValueError):
        corners = np.full(1, np.nan)
    if (corners.size and corners.shape[-2:] != (4, 2)) or not (np.abs(corners) <= MAX_COORDINATE_M).all():
        raise InputError(
            f"frame {number}: a footprint must be four corners, or a list of such, each a position"
        )
    return corners.reshape(-1, 4, 2)


def frames_of(seconds: Floats, positions: ArrayLike, attributes: Mapping[str, ArrayLike]) -> Iterator[Frame]:
    """One frame for each distinct time, numbered from 0. A detection's id is its row."""
    points = np.asarray(positions)
    if seconds.ndim != 1 or len(seconds) != len(points):
        raise InputError(f"{seconds.size} times for {len(points)} positions; give one time for each")
    columns, order = checked(attributes, len(points), "attributes"), np.argsort(seconds, kind="stable")
    distinct, starts = np.unique(seconds[order], return_index=True)
    for number, (time, rows) in enumerate(zip(distinct, np.split(order, starts[1:]), strict=False)):
        own = {name: column[rows] for name, column in columns.items()}
        yield Frame(number, time, points[rows], rows, attributes=own)
