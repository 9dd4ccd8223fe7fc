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
from spaam_core.motion.tracks import CONFIRMED, Tracks, in_track
from spaam_core.runtime.kernels import lean

_SIDE_M = 32.0
# Counts of detections: all of them, and those that were clutter.
_PLACE = record(detections=np.float32, clutter=np.float32)
# Bounds the time that a jam can take.
_MAX_NEIGHBOURS = 24


class ClutterParameters(NamedTuple):
    prior: float = 60.0  # the feed's share of clutter counts as so many detections in each place
    least_share: float = 0.002  # no feed is taken to have less clutter
    first_detections: float = 2.0  # each place starts with so many detections, in twice as many scans
    gain: float = 0.86  # the share of untracked detections that are clutter; the others are vehicles
    split: float = 1e-4  # per m²: an untracked detection that is this likely a second one is not counted
    burst_m: float = 90.0  # a burst is measured within this of a detection, along each axis
    burst_slack: float = 2.0  # so many untracked neighbours are no burst
    burst_gain: float = 2.0  # for those beyond the strip, and for a burst being denser in its middle
    burst_births: float = 0.003  # the share of a burst's detections that start a track


class Feed(NamedTuple):
    scans: float  # behind the counts
    share: float  # of clutter, among all the feed's detections
    fresh: int  # in this scan and the next, every vehicle is new


class ClutterTerm(Term):
    """Gives the density of false detections, and of all detections, at each row."""

    parameters = ClutterParameters()

    def start(self) -> None:
        self.buffer.add_column("strays", np.float32)  # untracked detections near it in its frame
        self.places = make_cells(_SIDE_M, _PLACE)

    def admit(self, first: int) -> None:
        self.buffer["strays"][first:] = 0.0

    def review(self, first: int, end: int) -> None:
        self.buffer["strays"][first:end] = 0.0
        _count_strays(self.scans.tracks, self.buffer["strays"], first, end, self.parameters.burst_m)

    def rate(self, first: int, end: int, rates: Floats) -> None:
        share = max(self.scans.sensor.clutter_share.value, self.parameters.least_share)
        rows = self.buffer["detection"][first:end], self.buffer["strays"][first:end]
        _rate(self.parameters, Feed(self.scans.learnt, share, self.scans.fresh), self.places, *rows, rates)

    def learn(self, first: int, end: int, fades: bool) -> None:
        self.places = with_room(self.places, end - first)
        splits = self.scans.sensor.splits / self.parameters.split
        _count(self.places, self.scans.tracks, self.buffer["neighbour"], first, end, splits)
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
        if tracks.detections[row].parked:
            continue
        place = places.records[claim(places, tracks.detections[row].x, tracks.detections[row].y)]
        place.detections += 1.0
        place.clutter += not in_track(tracks, row) and neighbours[row].split * splits < 1.0


@lean
def _count_strays(tracks: Tracks, strays: Floats, first: int, end: int, burst_m: float) -> None:
    """Count each row's untracked neighbours in its strip. Rows run along x, within strips."""
    for row in range(first, end):
        if tracks.detections[row].parked or in_track(tracks, row):
            continue
        here = tracks.detections[row]
        for step in (-1, 1):
            for other in range(row + step, min(max(row + step * _MAX_NEIGHBOURS, first - 1), end), step):
                near = tracks.detections[other]
                if near.scan != here.scan or abs(near.x - here.x) > burst_m:
                    break
                strays[other] += abs(near.y - here.y) < burst_m


@lean
def _rate(
    given: ClutterParameters, feed: Feed, places: Cells, detections: Records, strays: Floats, rates: Floats
) -> None:
    for row in range(len(detections)):
        here = detections[row]
        place = places.records[find(places, here.x, here.y)]
        density = (place.detections + given.first_detections) / (feed.scans + 2.0 * given.first_detections)
        density /= _SIDE_M**2
        share = (place.clutter + given.prior * feed.share) / (place.detections + given.prior)
        clutter = given.gain * density * share
        # A burst may also be traffic that has just come into view, so it makes births likelier too.
        if not 0 <= here.scan - feed.fresh < CONFIRMED:
            burst = given.burst_gain * max(strays[row] - given.burst_slack, 0.0) / (2.0 * given.burst_m) ** 2
            clutter = max(clutter, burst)
            density = max(density, burst * given.burst_births / rates[row, BIRTHS])
        rates[row, CLUTTER], rates[row, DENSITY] = clutter, density
