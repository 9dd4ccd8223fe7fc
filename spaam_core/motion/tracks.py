"""The incumbent tracks, as the search, the cost and the estimators see them."""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.motion.filter import MAX_SEEN, Motion, below
from spaam_core.motion.parameters import Dynamics
from spaam_core.runtime.parts import inlined

# After this many detections a filter has all but forgotten where it came from, so a change of link is
# judged by them alone.
LOOKAHEAD = 3
# A link with less doubt is settled: its rivals are not sought again, and it keeps its filtered state.
SETTLED_DOUBT = 0.02
# A track of so many detections has a heading, and may outlast a stop or a long gap.
CONFIRMED = 3
# Clutter seldom makes a chain of so many, so the models learn from these alone.
ESTABLISHED = 5
# A vehicle at more than this many times `Dynamics.stop_mps` is not sought after a stop.
_STOPPING = 1.7
# A vehicle has driven lately if it was this fast within so many seconds.
_DRIVES_MPS, _STOP_BEGINS_S = 3.5, 8.0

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
    covered=np.int32,  # 1 where vehicles often go under cover, and may wait there
    parked=np.int32,  # 1 if it is a parked car, which the search and all learning pass by
)


class Tracks(NamedTuple):
    """The buffer's columns that kernels read, with what is known of the feed. Arrays are by row."""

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
    """Whether the row's chain is confirmed."""
    return chain_reaches(tracks, row, CONFIRMED)


@inlined
def chain_reaches(tracks: Tracks, row: int, detections: int) -> bool:
    """Whether the row's chain has so many detections, counting those after it."""
    length = tracks.motion[row].seen + 0.0
    while length < detections and tracks.successor[row] != NONE:
        length, row = length + 1.0, tracks.successor[row]
    return length >= detections


@inlined
def scans_ahead(tracks: Tracks, m: Motion) -> int:
    """How far the next detection is sought. Without a velocity, it could soon be anywhere."""
    return tracks.near_scans if m.seen > 1 else min(tracks.near_scans - 1, LOOKAHEAD)


@inlined
def slowness(tracks: Tracks, m: Motion) -> float:
    """From 0 to 1, how near a vehicle is to a stop."""
    return below(m.vx * m.vx + m.vy * m.vy, tracks.dynamics.stop_mps)


@inlined
def may_stop(tracks: Tracks, m: Motion) -> bool:
    """Whether a vehicle is slow enough to be sought after a stop."""
    return m.seen >= CONFIRMED and m.vx * m.vx + m.vy * m.vy < (_STOPPING * tracks.dynamics.stop_mps) ** 2


@inlined
def cover_s(tracks: Tracks, m: Motion) -> float:
    """How long a moving vehicle is sought. A young track may well be clutter, and is given up sooner."""
    return min(tracks.cover_s * (1.0 if m.seen > ESTABLISHED else 0.5), tracks.max_gap_s)


@inlined
def may_wait_covered(tracks: Tracks, m: Motion, row: int) -> bool:
    """Whether a vehicle that vanishes at this row may be waiting under cover."""
    return tracks.detections[row].covered != 0 and m.seen >= MAX_SEEN


@inlined
def horizon(tracks: Tracks, m: Motion, row: int) -> float:
    """The latest time at which a track in this state can be seen again, if no further outage comes."""
    here = tracks.detections[row]
    if m.seen < CONFIRMED:
        return here.t + min(tracks.max_gap_s, (tracks.near_scans + 0.5) * tracks.interval_s)
    waits = may_stop(tracks, m) or may_wait_covered(tracks, m, row)
    patience_s = max(cover_s(tracks, m), tracks.max_stop_s * waits)
    return patience_s + tracks.newest_t - (tracks.newest_watched - here.watched)


@inlined
def drove_lately(tracks: Tracks, row: int) -> bool:
    """Stops are learnt from such rows alone, lest a jam or a parked car outweigh the stops that go unseen."""
    since_t = tracks.detections[row].t - _STOP_BEGINS_S
    while row != NONE and tracks.detections[row].t > since_t:
        m = tracks.motion[row]
        if m.seen >= ESTABLISHED and m.vx * m.vx + m.vy * m.vy > _DRIVES_MPS**2:
            return True
        row = tracks.predecessor[row]
    return False
