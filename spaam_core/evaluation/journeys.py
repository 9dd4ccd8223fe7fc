"""Scores tracks as an analyst uses them: pick a vehicle, follow its track, and see where that leads."""

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.tracks import Points
from spaam_core.evaluation.matching import UNMATCHED

SPANS_S = (30, 60, 120, 300)
# A journey counts if its vehicle is seen again within this of the span's end.
_PATIENCE_S = 3.0


def journey_shares(truth: Points, time: Floats, tracks: Points, matches: Ints) -> dict[str, float]:
    """For each span, the share of journeys whose track leads to the right vehicle, and to a wrong one.

    `time` is that of each true point. The rest of the journeys are lost: the track is over, or unseen then.
    """
    track_ids, track = np.unique(tracks.track_id, return_inverse=True)
    followed_by = np.full(len(truth), UNMATCHED)
    followed_by[matches[0]] = track[matches[1]]
    alive = np.unique(tracks.frame * len(track_ids) + track)
    shares = {}
    for span_s in SPANS_S:
        start, end = journeys(truth.track_id, time, span_s)
        if len(start):
            tracked = followed_by[start] != UNMATCHED
            right = tracked & (followed_by[start] == followed_by[end])
            goes_on = tracked & np.isin(truth.frame[end] * len(track_ids) + followed_by[start], alive)
            shares[f"right_{span_s}s"] = float(right.mean())
            shares[f"wrong_{span_s}s"] = float((goes_on & ~right).mean())
    return shares


def journeys(vehicle: Ints, time: Floats, span_s: float) -> tuple[Ints, Ints]:
    """The rows whose vehicle is seen again `span_s` later, and the rows at which it then is."""
    times, moment = np.unique(time, return_inverse=True)
    first_key = np.unique(vehicle, return_inverse=True)[1] * (len(times) + 1)
    order = np.argsort(first_key + moment)
    later = (first_key + moment)[order].searchsorted(first_key + times.searchsorted(time + span_s))
    end = order[np.minimum(later, len(order) - 1)]
    late_s = time[end] - (time + span_s)
    start = np.flatnonzero((vehicle[end] == vehicle) & (late_s >= 0) & (late_s <= _PATIENCE_S))
    return start, end[start]


def times_of(frames: Ints, tracks: Points) -> Floats:
    """The times of frames, as the tracks have them. Those of frames without a point are estimated."""
    known, rows = np.unique(tracks.frame, return_index=True)
    times = tracks.time[rows]
    interval_s = (times[-1] - times[0]) / max(known[-1] - known[0], 1)
    return np.interp(frames, known, times) + interval_s * (frames - frames.clip(known[0], known[-1]))
