"""Clutter: how dense false detections are in each place.

That is averaged over minutes, and a burst, as along the moving edge of the image, is over in a few frames. So
each detection also counts the untracked detections around it in its own frame.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import BIRTHS, CLUTTER, DENSITY
from spaam_core.cost.term import Term
from spaam_core.data.arrays import Arrays, Floats, Records, record
from spaam_core.ground.cells import Cells, claim, faded, find, make_cells, with_room
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import lean

_SIDE_M = 32.0
# Counts of detections: all of them, and those that were clutter.
_PLACE = record(detections=np.float32, clutter=np.float32)
_BURST_M = 90.0
# Bounds the time that a jam can take.
_MAX_NEIGHBOURS = 24


class Clutter(NamedTuple):
    scans: float  # behind the counts
    share: float  # of all the feed's detections
    fresh: int  # in this scan and the next, every vehicle is new
    prior: float = 60.0  # how many detections the feed's clutter share is worth in one place
    gain: float = 0.86  # some untracked detections are vehicles
    burst_slack: float = 2.0  # so many untracked neighbours are no burst
    burst_gain: float = 2.0  # for those beyond the strip, and for a burst being denser in its middle
    burst_births: float = 0.003  # of a burst's detections, that start a track


class ClutterTerm(Term):
    def start(self) -> None:
        self.buffer.add_column("strays", np.float32)  # untracked detections near it in its frame
        self.places = make_cells(_SIDE_M, _PLACE)

    def admit(self, first: int) -> None:
        self.buffer["strays"][first:] = 0.0

    def review(self, first: int, end: int) -> None:
        self.buffer["strays"][first:end] = 0.0
        _count_strays(self.scans.tracks, self.buffer["strays"], first, end)

    def rate(self, first: int, end: int, rates: Floats) -> None:
        feed = Clutter(self.scans.learnt, max(self.scans.sensor.clutter_share.value, 0.002), self.scans.fresh)
        _rate(feed, self.places, self.buffer["detection"][first:end], self.buffer["strays"][first:end], rates)

    def learn(self, first: int, end: int, fades: bool) -> None:
        self.places = with_room(self.places, end - first)
        _count(self.places, self.scans.tracks, self.buffer["neighbour"], first, end, self.scans.sensor.splits)
        self.places = faded(self.places, "detections") if fades else self.places

    def remember(self, memory: Arrays) -> None:
        known = np.flatnonzero(self.places.records["detections"] > 0)
        memory["place_squares"] = self.places.keys[known]
        memory["place_counts"] = self.places.records[known].view(np.float32).reshape(-1, 2)

    def recall(self, memory: Arrays) -> None:
        if "place_squares" in memory:
            counts = memory["place_counts"].reshape(-1).view(_PLACE)
            self.places = make_cells(_SIDE_M, _PLACE, memory["place_squares"], counts)


@lean
def _count(places: Cells, tracks: Tracks, neighbours: Records, first: int, end: int, splits: float) -> None:
    for row in range(first, end):
        place = places.records[claim(places, tracks.detections[row].x, tracks.detections[row].y)]
        place.detections += 1.0
        place.clutter += not in_track(tracks, row) and neighbours[row].split * splits < 1e-4


@lean
def _count_strays(tracks: Tracks, strays: Floats, first: int, end: int) -> None:
    """Count each row's untracked neighbours in its strip. Rows run along x, within strips."""
    for row in range(first, end):
        if in_track(tracks, row):
            continue
        here = tracks.detections[row]
        for step in (-1, 1):
            for other in range(row + step, min(max(row + step * _MAX_NEIGHBOURS, first - 1), end), step):
                near = tracks.detections[other]
                if near.scan != here.scan or abs(near.x - here.x) > _BURST_M:
                    break
                strays[other] += abs(near.y - here.y) < _BURST_M


@lean
def _rate(feed: Clutter, places: Cells, detections: Records, strays: Floats, rates: Floats) -> None:
    for row in range(len(detections)):
        here = detections[row]
        place = places.records[find(places, here.x, here.y)]
        density = (place.detections + 2.0) / ((feed.scans + 4.0) * _SIDE_M**2)
        share = (place.clutter + feed.prior * feed.share) / (place.detections + feed.prior)
        clutter = feed.gain * density * share
        # A burst may also be traffic that has just come into view, so it makes births likelier too.
        if not 0 <= here.scan - feed.fresh <= 2:
            burst = feed.burst_gain * max(strays[row] - feed.burst_slack, 0.0) / (2.0 * _BURST_M) ** 2
            clutter, density = (
                max(clutter, burst),
                max(density, burst * feed.burst_births / rates[row, BIRTHS]),
            )
        rates[row, CLUTTER], rates[row, DENSITY] = clutter, density
