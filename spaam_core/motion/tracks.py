"""The incumbent tracks, as the search, the cost and the estimators see them."""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.motion.filter import Dynamics, Motion
from spaam_core.runtime.parts import inlined

# After this many detections a filter has all but forgotten where it came from, so a change of link is
# judged by them alone.
LOOKAHEAD = 3
# A link with less doubt is settled: its rivals are not sought again, and it keeps its filtered state.
SETTLED_DOUBT = 0.02

# Packed, so that one read from memory fetches it. Place and time are those after registration.
DETECTION = record(
    x=np.float64,
    y=np.float64,
    t=np.float64,
    watched=np.float64,  # the same clock without the sensor's outages
    scan=np.int64,  # counts the frames with detections: an empty frame says nothing of a vehicle
    clutter=np.float32,  # log of false detections per m² here
    birth=np.float32,  # the cost of a track that starts here
    step=np.float32,  # the cost of the link into it, or `birth`
    doubt=np.float32,  # the chance that it should have another successor, or any if it has none
    parked=np.int32,  # 1 if it is a parked car, which the search and all learning pass by
)


class Tracks(NamedTuple):
    detections: Records
    motion: Records  # the filtered state at each row, given the links
    predecessor: Ints
    successor: Ints
    confidence: Floats
    horizon: Floats  # the latest time at which a successor can follow
    pinned: Ints
    miss_rate: float
    vehicle_share: float  # the share of detections that are vehicles. The search narrows with it.
    near_scans: int  # links across so many are sought for every track; longer ones for loose ends only
    cover_s: float  # few vehicles of this feed stay under cover longer
    dynamics: Dynamics
    max_speed_mps: float
    max_gap_s: float
    max_stop_s: float
    interval_s: float
    newest_scan: int
    newest_t: float
    newest_watched: float


@inlined
def in_track(tracks: Tracks, row: int) -> bool:
    """Whether the row's chain has three detections or more."""
    after = tracks.successor[row]
    return (
        tracks.motion[row].seen + (after != NONE) + (after != NONE and tracks.successor[after] != NONE) >= 3
    )


@inlined
def scans_ahead(tracks: Tracks, m: Motion) -> int:
    """How far the next detection is sought. Without a velocity, it could soon be anywhere."""
    return tracks.near_scans if m.seen > 1 else min(tracks.near_scans - 1, 3)


@inlined
def slowness(tracks: Tracks, m: Motion) -> float:
    """From 0 to 1, how near a vehicle is to a stop."""
    return 1.0 / (1.0 + ((m.vx * m.vx + m.vy * m.vy) / tracks.dynamics.stop_mps**2) ** 3)


@inlined
def may_stop(tracks: Tracks, m: Motion) -> bool:
    return m.seen >= 3.0 and m.vx * m.vx + m.vy * m.vy < (1.7 * tracks.dynamics.stop_mps) ** 2


@inlined
def cover_s(tracks: Tracks, m: Motion) -> float:
    """How long a moving vehicle is sought. A young track may well be clutter, and is given up sooner."""
    return min(tracks.cover_s * (1.0 if m.seen >= 6.0 else 0.5), tracks.max_gap_s)


@inlined
def horizon(tracks: Tracks, m: Motion, row: int) -> float:
    """The latest time at which a track in this state can be seen again, if no further outage comes."""
    here = tracks.detections[row]
    if m.seen < 3.0:
        return here.t + min(tracks.max_gap_s, (tracks.near_scans + 0.5) * tracks.interval_s)
    patience_s = max(cover_s(tracks, m), tracks.max_stop_s * may_stop(tracks, m))
    return patience_s + tracks.newest_t - (tracks.newest_watched - here.watched)
