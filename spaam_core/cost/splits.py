"""Splits: a detection close to a vehicle may be its second, and a track of those is a duplicate."""

from spaam_core.association.interface import CLUTTER
from spaam_core.buffer.graph import NONE
from spaam_core.cost.term import Term
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import lean
from spaam_core.sensor.neighbours import find_duplicates

# The clutter per m² that a duplicate track stands for, and a detection that is reported twice.
_DUPLICATE, _REPEAT = 0.041, 1e3
# The split density of a neighbour within 1 m. No two vehicles keep so close, whatever the detector is like.
_OVERLAPPING = 0.0219


class SplitsTerm(Term):
    gain = 1.7  # since some second detections are tracked, and so not counted
    doubt = 0.35  # the chance that the other of two close detections is the vehicle

    @property
    def _certainty(self) -> float:
        """From 0 to 1, how sure it is that this detector splits vehicles."""
        return min(self.scans.sensor.splits / 0.025, 1.0) ** 3

    def review(self, first: int, end: int) -> None:
        find_duplicates(self.scans.tracks, self.buffer["neighbour"], first, end)
        _find_queues(self.scans.tracks, self.buffer["neighbour"], first, end, self.buffer["may_stand"])

    def rate(self, first: int, end: int, rates: Floats) -> None:
        per_split = self.gain * self.scans.sensor.splits
        _add_clutter(self.buffer["neighbour"][first:end], rates, per_split, self._certainty)

    def conclude(self, first: int, end: int) -> None:
        _doubt(self.scans.tracks, self.buffer["neighbour"], first, end, self.doubt * self._certainty)


@lean
def _add_clutter(neighbours: Records, rates: Floats, per_split: float, certainty: float) -> None:
    for row in range(len(rates)):
        near = neighbours[row]
        duplicate = near.duplicate * (1.0 if near.split > _OVERLAPPING else certainty)
        rates[row, CLUTTER] += per_split * near.split + _DUPLICATE * duplicate + _REPEAT * near.repeat


@lean
def _doubt(tracks: Tracks, neighbours: Records, first: int, end: int, doubt: float) -> None:
    for row in range(first, end):
        if tracks.predecessor[row] != NONE:
            split = max(neighbours[row].split, neighbours[tracks.predecessor[row]].split)
            tracks.confidence[row] *= 1.0 - doubt * split / (split + 0.0014)  # half at about 6 m


@lean
def _find_queues(tracks: Tracks, neighbours: Records, first: int, end: int, may_stand: Ints) -> None:
    """Mark the rows that have a tracked neighbour a vehicle's distance away, as in a queue."""
    for row in range(first, end):
        other = row + neighbours[row].offset
        if not tracks.detections[row].parked:
            may_stand[row] = other != row and first <= other < end and in_track(tracks, other)
