"""The plan of a simulated city: a grid of streets, with motorways that fly over it.

The plan is drawn with straight streets. `bend` then curves the streets and the traffic alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats

LANE_WIDTH_M = 3.4
MOTORWAY_LANES = 3
MOTORWAY_KMH = 110
MEDIAN_M = 4.0
MOTORWAY_HALF_WIDTH_M = MEDIAN_M / 2 + MOTORWAY_LANES * LANE_WIDTH_M
STREET_KMH = {1: 40, 2: 55}  # by lanes each way

_BLOCK_M = (170.0, 290.0)
_AVENUE_EVERY = 3
_MOTORWAY_EVERY = 9
_VERTEX_EVERY_M = 25.0
# Amplitude and wavelength: streets turn by up to about 15 degrees.
_BENDS_M = ((45.0, 1700.0), (9.0, 610.0))
_TREES = (
    "Alder",
    "Birch",
    "Cedar",
    "Elm",
    "Hazel",
    "Larch",
    "Maple",
    "Oak",
    "Pine",
    "Rowan",
    "Willow",
    "Yew",
)


class Road(NamedTuple):
    vertices: Floats
    highway: str
    oneway: bool
    lanes: int
    max_speed_kmh: int
    name: str


@dataclass(frozen=True, eq=False)
class City:
    """`cuts[0]` holds the x of the western edge, of each north-south street and of the eastern edge, and
    `cuts[1]` the same for y."""

    cuts: tuple[Floats, Floats]

    @classmethod
    def with_lane_length(cls, lane_length_m: float, random: np.random.Generator) -> "City":
        """The smallest city with that much lane, and at least four junctions."""
        blocks = [list(random.uniform(*_BLOCK_M, 3)) for _ in range(2)]
        for step in count():
            x, y = (np.cumsum([0, *sizes]) - sum(sizes) / 2 for sizes in blocks)
            if (city := cls((x, y))).lane_length_m >= lane_length_m:
                break
            blocks[step % 2].append(random.uniform(*_BLOCK_M))
        return city

    @property
    def size_m(self) -> Floats:
        return np.array([np.ptp(cuts) for cuts in self.cuts])

    @property
    def lane_length_m(self) -> float:
        across = [sum(lanes_each_way(street) for street in range(1, len(cuts) - 1)) for cuts in self.cuts]
        width, height = self.size_m
        return 2 * (across[0] * height + (across[1] + MOTORWAY_LANES * len(self.motorways)) * width)

    @property
    def motorways(self) -> Floats:
        """The y of each. They run from west to east, between two streets."""
        middles = (self.cuts[1][1:] + self.cuts[1][:-1]) / 2
        return middles[(len(middles) // 2 - 1) % _MOTORWAY_EVERY + 1 :: _MOTORWAY_EVERY]

    def roads(self) -> Iterator[Road]:
        """Bent centre lines, a street's from junction to junction."""
        for axis in range(2):
            for street, across in enumerate(self.cuts[1 - axis][1:-1], 1):
                lanes = lanes_each_way(street)
                highway = "primary" if lanes > 1 else "residential"
                name = _street_name(axis, street)
                for start, stop in pairwise(self.cuts[axis]):
                    line = _line(axis, start, stop, across)
                    yield Road(line, highway, False, 2 * lanes, STREET_KMH[lanes], name)
        offset = (MEDIAN_M + MOTORWAY_LANES * LANE_WIDTH_M) / 2
        for number, y in enumerate(self.motorways, 1):
            for sign in (1, -1):
                start, stop = self.cuts[0][[0, -1]][::sign]
                line = _line(0, start, stop, y - sign * offset)
                yield Road(line, "motorway", True, MOTORWAY_LANES, MOTORWAY_KMH, f"Motorway {number}")


def _street_name(axis: int, street: int) -> str:
    """Streets run east and are named for trees; avenues run north and are numbered."""
    if axis:
        ending = "th" if street % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(street % 10, "th")
        return f"{street}{ending} Avenue"
    turn, tree = divmod(street - 1, len(_TREES))
    return f"{_TREES[tree]} Street" + (f" {turn + 1}" if turn else "")


def lanes_each_way(street: int) -> int:
    return 2 if street % _AVENUE_EVERY == 1 else 1


def bend(positions: Floats) -> Floats:
    crosswise = positions[:, ::-1]
    return positions + sum(
        size * np.sin(2 * np.pi * crosswise / period + (0, 2)) for size, period in _BENDS_M
    )


def _line(axis: int, start: float, stop: float, across: float) -> Floats:
    along = np.linspace(start, stop, int(abs(stop - start) / _VERTEX_EVERY_M) + 2)
    return bend(np.column_stack((along, np.full(len(along), across)))[:, :: -1 if axis else 1])
