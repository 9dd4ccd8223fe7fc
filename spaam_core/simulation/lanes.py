"""A city's lanes, as the curves that vehicles follow. Traffic keeps to the right."""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.simulation.city import (
    LANE_WIDTH_M,
    MEDIAN_M,
    MOTORWAY_KMH,
    MOTORWAY_LANES,
    STREET_KMH,
    City,
    lanes_each_way,
)

NONE = -1
STRAIGHT, RIGHT, LEFT = range(3)
# Turns in one group never cross or merge: going straight or right along x, the same along y, and the
# left turn from each of the four sides.
FIRST_LEFT_GROUP = 2

_HEADINGS = (1, 1j, -1, -1j)
_STOP_LINE_M = 13.0  # from the middle of a junction
_TURN_MPS = {RIGHT: 5.0, LEFT: 6.5}
_LANE_STEP = 0.12  # each motorway lane is this much faster than the next one out
_ARC = 0.5523  # puts a cubic Bezier curve on a quarter circle


_GridPoint = tuple[int, ...]  # column and row in `City.cuts`


class _Lane(NamedTuple):
    curve: tuple[complex, ...]
    speed_mps: float
    junction: int = NONE
    group: int = NONE
    axis: int = NONE
    motorway_lane: int = NONE


@dataclass(frozen=True, eq=False)
class Lanes:
    """Stretches between junctions, and turns inside them. Plan positions are complex numbers."""

    curve: np.ndarray  # the four control points of each
    length_m: Floats
    speed_mps: Floats
    junction: Ints  # NONE except for turns
    group: Ints
    axis: Ints  # of the street that a turn comes from
    motorway_lane: Ints  # counted from the median, with neighbours in neighbouring rows; NONE for streets
    onward: Ints  # the next lane by STRAIGHT, RIGHT and LEFT, or NONE
    leaves_view: Flags  # at its end, where a new vehicle enters elsewhere
    queue: Ints  # turns from one lane start at one spot, so their vehicles keep in line
    signalled: Flags  # by junction

    def positions(self, lane: Ints, along_m: Floats) -> np.ndarray:
        return _point(self.curve[lane].T, along_m / self.length_m[lane])


def _point(curve: np.ndarray, t: Any) -> np.ndarray:
    u = 1 - t
    return u * u * (u * curve[0] + 3 * t * curve[1]) + t * t * (3 * u * curve[2] + t * curve[3])


def _straight(start: complex, stop: complex) -> tuple[complex, ...]:
    return tuple(start + (stop - start) * step / 3 for step in range(4))


def _turning(start: complex, stop: complex, before: complex, after: complex) -> tuple[complex, ...]:
    ahead, aside = ((stop - start) / before).real, ((stop - start) / after).real
    return start, start + _ARC * ahead * before, stop - _ARC * aside * after, stop


class _Builder:
    """The grid points that are not on the edge of the city are its junctions."""

    def __init__(self, city: City) -> None:
        self.city = city
        self.lanes: list[_Lane] = []
        self.onward: list[tuple[int, int, int]] = []  # from, choice, to
        self.leaving: dict[tuple[_GridPoint, int], list[int]] = {}  # by grid point and heading
        self.arriving: dict[tuple[_GridPoint, int], list[int]] = {}
        points = product(*(range(1, len(cuts) - 1) for cuts in city.cuts))
        self.junctions = {point: number for number, point in enumerate(points)}

    def add(self, lane: _Lane) -> int:
        self.lanes.append(lane)
        return len(self.lanes) - 1

    def add_streets(self) -> None:
        for point, (heading, step) in product(self.junctions, enumerate(_HEADINGS)):
            beyond = (point[0] + int(step.real), point[1] + int(step.imag))
            self._add_stretch(point, beyond, heading)
            if beyond not in self.junctions:
                self._add_stretch(beyond, point, (heading + 2) % 4)

    def _add_stretch(self, start: _GridPoint, stop: _GridPoint, heading: int) -> None:
        step = _HEADINGS[heading]
        ends = [
            complex(self.city.cuts[0][point[0]], self.city.cuts[1][point[1]])
            + inward * step * _STOP_LINE_M * (point in self.junctions)
            for point, inward in ((start, 1), (stop, -1))
        ]
        count = lanes_each_way(start[1 - heading % 2])
        offsets = (-1j * step * (lane + 0.5) * LANE_WIDTH_M for lane in range(count))
        self.leaving[start, heading] = self.arriving[stop, heading] = [
            self.add(_Lane(_straight(ends[0] + offset, ends[1] + offset), STREET_KMH[count] / 3.6))
            for offset in offsets
        ]

    def add_turns(self) -> None:
        for point, heading in product(self.junctions, range(4)):
            lanes = self.arriving[point, heading]
            for source, target in zip(lanes, self.leaving[point, heading], strict=True):
                self._add_turn(point, heading, STRAIGHT, source, target)
            self._add_turn(point, heading, RIGHT, lanes[-1], self.leaving[point, (heading - 1) % 4][-1])
            self._add_turn(point, heading, LEFT, lanes[0], self.leaving[point, (heading + 1) % 4][0])

    def _add_turn(self, point: _GridPoint, heading: int, choice: int, source: int, target: int) -> None:
        start, stop, step = self.lanes[source].curve[-1], self.lanes[target].curve[0], _HEADINGS[heading]
        after = step * (1j if choice == LEFT else -1j)
        curve = _straight(start, stop) if choice == STRAIGHT else _turning(start, stop, step, after)
        speed_mps = _TURN_MPS.get(choice, self.lanes[source].speed_mps)
        group = FIRST_LEFT_GROUP + heading if choice == LEFT else heading % 2
        turn = self.add(_Lane(curve, speed_mps, self.junctions[point], group, heading % 2))
        self.onward += [(source, choice, turn), (turn, STRAIGHT, target)]

    def join_edges(self) -> list[int]:
        """Whatever leaves the city is replaced at the far end of its street. Returns the lanes that leave."""
        exits = []
        for (point, heading), lanes in self.arriving.items():
            if point not in self.junctions:
                axis = heading % 2
                far = len(self.city.cuts[axis]) - 1 - point[axis]
                entries = self.leaving[(point[0], far) if axis else (far, point[1]), heading]
                self.onward += [(lane, STRAIGHT, entry) for lane, entry in zip(lanes, entries, strict=True)]
                exits += lanes
        return exits

    def add_motorways(self) -> list[int]:
        added = []
        for y, sign, place in product(self.city.motorways, (1, -1), range(MOTORWAY_LANES)):
            start, stop = self.city.cuts[0][[0, -1]][::sign] + 1j * (
                y - sign * (MEDIAN_M / 2 + (place + 0.5) * LANE_WIDTH_M)
            )
            speed_mps = MOTORWAY_KMH / 3.6 * (1 - _LANE_STEP * (place - 0.5))
            added.append(self.add(_Lane(_straight(start, stop), speed_mps, motorway_lane=place)))
        self.onward += [(lane, STRAIGHT, lane) for lane in added]
        return added


def lanes_of(city: City) -> Lanes:
    builder = _Builder(city)
    builder.add_streets()
    builder.add_turns()
    exits = builder.join_edges() + builder.add_motorways()
    curve, speed_mps, junction, group, axis, motorway_lane = map(np.array, zip(*builder.lanes, strict=True))
    source, choice, target = np.array(builder.onward).T
    onward = np.full((len(curve), 3), NONE)
    onward[source, choice] = target
    queue = np.arange(len(curve))
    is_turn = junction[target] != NONE
    queue[target[is_turn]] = onward[source[is_turn], STRAIGHT]
    length_m = np.abs(np.diff([_point(curve.T, t) for t in np.linspace(0, 1, 9)], axis=0)).sum(axis=0)
    leaves_view = np.isin(np.arange(len(curve)), exits)
    signalled = np.array([max(map(lanes_each_way, point)) > 1 for point in builder.junctions])
    return Lanes(
        curve,
        length_m,
        speed_mps,
        junction,
        group,
        axis,
        motorway_lane,
        onward,
        leaves_view,
        queue,
        signalled,
    )
