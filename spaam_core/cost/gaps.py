"""Gaps: the chance that a vehicle goes unseen for so many scans, or has left."""

from typing import NamedTuple

from spaam_core.cost.term import Absence, Link, Outcome, Term
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import inlined


class Gaps(NamedTuple):
    end_share: float = 0.002  # of detections, that end a track

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        return outcome[0] * tracks.gaps[min(link.scans, len(tracks.gaps) - 1), 0], outcome[1]

    @inlined
    def end(self, tracks: Tracks, absence: Absence, chance: float) -> float:
        scans = tracks.newest_scan - tracks.detections[absence.row].scan
        return chance + self.end_share + tracks.gaps[min(scans, len(tracks.gaps) - 1), 1]


class GapsTerm(Term):
    kernel = Gaps
