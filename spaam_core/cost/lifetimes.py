"""Lifetimes: how long an unseen vehicle is sought, and why its track ends. This prices nothing.

It reads what the terms `gaps` and `stops` have learnt. `horizon`, in `motion/tracks.py`, turns its findings
into the time at which a track is given up.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import CostModel
from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import LEFT, LOST, STOPPED
from spaam_core.cost.gaps import Gaps, GapsTerm, hiding
from spaam_core.cost.stops import StopsTerm, vanishes
from spaam_core.data.arrays import Arrays, Floats, Ints, Records
from spaam_core.ground.cells import Cells
from spaam_core.ground.view import HEADINGS, goes_on
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import CONFIRMED, ESTABLISHED, Tracks, slowness
from spaam_core.runtime.kernels import lean
from spaam_core.sensor.footprints import Sight, scans_outside
from spaam_core.sensor.scans import Scans


class LifetimeParameters(NamedTuple):
    sought: float = 1.35  # a moving vehicle is sought for this many times the scale of the time under cover
    covered: float = 0.1  # a place is cover if a vehicle hides after this share of its detections
    stopped: float = 0.04  # a vehicle that vanishes with this prior chance of a stop is said to have stopped


class Lifetimes(CostModel):
    """Sets `Scans.cover_s`, and each row's `covered` and `fate`."""

    parameters = LifetimeParameters()

    def __init__(self, scans: Scans, gaps: GapsTerm, stops: StopsTerm) -> None:
        self._scans, self._buffer, self._gaps, self._stops = scans, scans.buffer, gaps, stops

    def admit(self, first: int) -> None:
        scans = self._scans
        sought_s = max(
            self.parameters.sought * self._gaps.cover_s, ESTABLISHED * scans.sensor.interval_s.value
        )
        # Ground may stay outside a footprint for any time, so only `max_gap_s` bounds the search then.
        scans.cover_s = np.inf if scans.footprints.sight.newest >= 0 else sought_s

    def rate(self, first: int, end: int, rates: Floats) -> None:
        _mark_cover(self._gaps.kernel(), self._buffer["detection"], first, end, self.parameters.covered)

    def conclude(self, first: int, end: int) -> None:
        stops = self._stops.kernel()
        least_slowness = self.parameters.stopped / (stops.share + 1e-9) if stops.blindness > 0.5 else 1.0
        view = self._gaps.places, self._scans.footprints.sight
        _set_fates(self._scans.tracks, *view, least_slowness, self._buffer["fate"], first, end)

    def recall(self, memory: Arrays) -> None:
        self.admit(0)


@lean
def _mark_cover(gaps: Gaps, detections: Records, first: int, end: int, least: float) -> None:
    for row in range(first, end):
        place, most = gaps.places[gaps.slot[row]], 0.0
        for way in range(HEADINGS):
            if place.hid[way] > 0.0:
                most = max(most, hiding(gaps, place, way))
        detections[row].covered = most > least


@lean
def _set_fates(
    tracks: Tracks, places: Cells, sight: Sight, least_slowness: float, fate: Ints, first: int, end: int
) -> None:
    """Note what has most likely become of each vehicle, should no detection follow its row."""
    for row in range(first, end):
        here, fate[row] = tracks.detections[row], LOST
        if here.parked or tracks.motion[row].seen < CONFIRMED or not vanishes(tracks, row):
            continue
        m = load(tracks.motion, row)
        if m.seen > CONFIRMED and slowness(tracks, m) > least_slowness:
            fate[row] = STOPPED
        elif tracks.successor[row] == NONE:
            outside = scans_outside(sight, here, m.vx, m.vy, min(tracks.newest_scan - here.scan, 2)) > 0
            fate[row] = LEFT if outside or not goes_on(places, here, m.ux, m.uy, 1.0) else LOST
