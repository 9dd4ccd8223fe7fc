"""The shift that takes a place in the feed to its place on the map, as it varies with place and time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.places import Complexes
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# Hills of 800 m from crest to crest need a node this often. A finer lattice would fit the lanes.
SPACING_M = 250.0
# Drift is followed this far back from a fit, and this far ahead. Beyond that the correction is held.
_PAST_S, _AHEAD_S = 60.0, 10.0
# Rotation and scale stop growing this many radii from the traffic, since they are not known there.
_MAX_LEVER = 5.0


class Lattice(NamedTuple):
    """The nodes of a quadratic B-spline, by rows. The first lies at `corner`."""

    corner: complex = 0j
    columns: int = 3
    rows: int = 3

    @staticmethod
    def around(places: Complexes) -> "Lattice":
        """One that covers these places, with a rim of nodes that none of them touches."""
        low = np.floor(np.array([places.real.min(), places.imag.min()]) / SPACING_M) - 4
        high = np.ceil(np.array([places.real.max(), places.imag.max()]) / SPACING_M) + 5
        return Lattice(complex(*low * SPACING_M), *map(int, high - low))

    def stencil(self, places: Complexes) -> tuple[Ints, Floats]:
        """The nine nodes around each place, and their weights. A place outside gets those of the rim."""
        return _stencil((places.astype(complex) - self.corner) / SPACING_M, self.columns, self.rows)

    def interpolate(self, at_nodes: NDArray[Any], places: Complexes) -> NDArray[Any]:
        """The spline of these values at each place."""
        nodes, weights = self.stencil(places)
        return np.einsum("ij,ij->i", at_nodes.take(nodes), weights)


@kernel
def _stencil(steps: Complexes, columns: int, rows: int) -> tuple[Ints, Floats]:
    nodes, weights = np.empty((len(steps), 9), np.int64), np.empty((len(steps), 9))
    for k in range(len(steps)):
        column, across = _spline(steps[k].real, columns)
        row, up = _spline(steps[k].imag, rows)
        for i in range(3):
            for j in range(3):
                nodes[k, 3 * i + j] = (row + i - 1) * columns + column + j - 1
                weights[k, 3 * i + j] = up[i] * across[j]
    return nodes, weights


@inlined
def _spline(steps: float, count: int) -> tuple[int, tuple[float, float, float]]:
    """The nearest of so many nodes in a line, and the weights of it and of its two neighbours."""
    steps = min(max(steps, 1.0), count - 2.0)
    nearest = int(steps + 0.5)
    beyond = steps - nearest
    return nearest, ((0.5 - beyond) ** 2 / 2, 0.75 - beyond**2, (0.5 + beyond) ** 2 / 2)


class Correction(NamedTuple):
    """A similarity that drifts, as navigation does, and a smooth field that turns, as that of hills does.

    The default corrects nothing.
    """

    time: float = 0.0  # at which the figures hold
    centre: complex = 0j  # of the traffic
    radius_m: float = 1.0  # its root mean square distance from there
    # The shift at the centre; what scale and rotation add to it one radius to the east; the drift of each.
    similarity: Complexes = np.zeros(4, complex)
    lattice: Lattice = Lattice()
    field: Complexes = np.zeros(9, complex)  # at each node
    turn_rate: float = 0.0  # of the field, in radians a second
    # Where traffic keeps on two-way and on one-way roads: 1 is left of the map's line, and -1 right of it.
    sides: Floats = np.zeros(2)

    def at(self, places: Complexes, times: Floats | float) -> Complexes:
        """The whole shift of each place, at its time."""
        return self.similarity_at(places, times) + self.field_at(places, times)

    def similarity_at(self, places: Complexes, times: Floats | float) -> Complexes:
        """The part that shift, rotation and scale make."""
        shift, spin, shift_rate, spin_rate = self.similarity
        elapsed_s = self.elapsed_s(times)
        return shift + shift_rate * elapsed_s + (spin + spin_rate * elapsed_s) * self.lever(places)

    def field_at(self, places: Complexes, times: Floats | float) -> Complexes:
        """The part that the field makes."""
        return self.lattice.interpolate(self.field, places) * self.turn(times)

    def turn(self, times: Floats | float) -> Complexes:
        """The factor by which the field has turned at these times."""
        return np.exp(1j * self.turn_rate * self.elapsed_s(times), dtype=complex)

    def lever(self, places: Complexes) -> Complexes:
        """Each place from the centre, in radii."""
        lever = (places - self.centre) / self.radius_m
        lever /= np.maximum(np.abs(lever) / _MAX_LEVER, 1.0)
        return lever

    def elapsed_s(self, times: Floats | float) -> Floats:
        """The time over which drift counts."""
        return np.clip(np.subtract(times, self.time), -_PAST_S, _AHEAD_S)
