"""Splits: a detection close to a vehicle may be its second, and a track of those is a duplicate."""

from typing import NamedTuple

from spaam_core.association.interface import CLUTTER
from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Term
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.motion.filter import bell
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.neighbours import find_duplicates


class SplitParameters(NamedTuple):
    """A split density is that of a second detection at a neighbour's distance, per m²."""

    gain: float = 1.7  # times the learnt share of splits, since some second detections are tracked
    sure_share: float = 0.025  # a detector that splits this share of its vehicles surely does so
    duplicate: float = 0.041  # per m², the clutter that a duplicate track stands for
    repeat: float = 1e3  # and a detection that is reported twice
    overlapping: float = 0.0219  # the split density at 1 m: no two vehicles keep so close
    doubt: float = 0.35  # the chance that the other of two close detections is the vehicle
    slack: float = 2.0  # m², by which a track may stray from the line between its neighbouring detections
    close: float = 0.0014  # the split density at about 6 m, where half of that doubt is left


class SplitsTerm(Term):
    """Adds to the clutter at a row the density of second detections, and doubts the links there."""

    parameters = SplitParameters()

    @property
    def _certainty(self) -> float:
        """From 0 to 1, how sure it is that this detector splits vehicles."""
        return min(self.scans.sensor.splits / self.parameters.sure_share, 1.0) ** 3

    def review(self, first: int, end: int) -> None:
        find_duplicates(self.scans.tracks, self.buffer["neighbour"], first, end)
        _find_queues(self.scans.tracks, self.buffer["neighbour"], first, end, self.buffer["may_stand"])

    def rate(self, first: int, end: int, rates: Floats) -> None:
        neighbours = self.buffer["neighbour"][first:end]
        _add_clutter(self.parameters, neighbours, rates, self.scans.sensor.splits, self._certainty)

    def conclude(self, first: int, end: int) -> None:
        _doubt(self.parameters, self.scans.tracks, self.buffer["neighbour"], first, end, self._certainty)


@lean
def _add_clutter(
    given: SplitParameters, neighbours: Records, rates: Floats, splits: float, certainty: float
) -> None:
    for row in range(len(rates)):
        near = neighbours[row]
        duplicate = near.duplicate * (1.0 if near.split > given.overlapping else certainty)
        rates[row, CLUTTER] += (
            given.gain * splits * near.split + given.duplicate * duplicate + given.repeat * near.repeat
        )


@lean
def _doubt(
    given: SplitParameters, tracks: Tracks, neighbours: Records, first: int, end: int, certainty: float
) -> None:
    for row in range(first, end):
        before = tracks.predecessor[row]
        if before != NONE:
            rivalry = max(
                _rivalry(given, tracks, neighbours, row), _rivalry(given, tracks, neighbours, before)
            )
            tracks.confidence[row] *= 1.0 - certainty * given.doubt * rivalry


@inlined
def _rivalry(given: SplitParameters, tracks: Tracks, neighbours: Records, row: int) -> float:
    """From 0 to 1, how close the row's neighbour is, and how well it would suit the row's track instead."""
    near, before, after = neighbours[row], tracks.predecessor[row], tracks.successor[row]
    closeness, other = near.split / (near.split + given.close), row + near.offset
    # Among final rows, the neighbour may have left the buffer.
    here, rival = tracks.detections[row], tracks.detections[min(max(other, 0), len(neighbours) - 1)]
    if before == NONE or after == NONE or rival.scan != here.scan:
        return closeness
    a, b = tracks.detections[before], tracks.detections[after]
    share = (here.t - a.t) / (b.t - a.t)
    x, y = a.x + share * (b.x - a.x), a.y + share * (b.y - a.y)
    worse = (rival.x - x) ** 2 + (rival.y - y) ** 2 - (here.x - x) ** 2 - (here.y - y) ** 2
    return closeness * bell(max(worse, 0.0) / (2.0 * tracks.dynamics.noise + given.slack)) / bell(0.0)


@lean
def _find_queues(tracks: Tracks, neighbours: Records, first: int, end: int, may_stand: Ints) -> None:
    """Mark the rows that have a tracked neighbour a vehicle's distance away, as in a queue."""
    for row in range(first, end):
        other = row + neighbours[row].offset
        if not tracks.detections[row].parked:
            may_stand[row] = other != row and first <= other < end and in_track(tracks, other)
