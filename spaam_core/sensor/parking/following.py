"""Carries each spot on to its detection in a new frame."""

import math

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.ground.nearby import Nearby, is_flanked, nearest
from spaam_core.motion.filter import MAX_SEEN, Spread, load, save
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.neighbours import REACH_M
from spaam_core.sensor.parking.spots import (
    FLANK_M,
    GATE_SIGMAS,
    IDLE,
    LEAST_DETECTIONS,
    LOCKED,
    MOVING_MPS,
    PATIENCE_SCANS,
    UNMOVED,
    Layer,
    mark,
)

# A spot forgets detections of this age, so that it follows a slow drift of the picture.
_MEMORY_S = 8.0
# A forecast errs lengthwise by this share of its step.
_STEP_SHARE = 0.25
# Where traffic has come to a spot, it may be a place in a queue, and the search keeps it for so long.
_CONTESTED_S = 10.0
# A car may have rolled for so long before it leaves its spot, and it pulls away at up to this speed.
_ROLLING_S, _PULL_AWAY_MPS = 4.0, 4.0
# Fewer spots cannot tell a shift of the picture from a queue's start, and more are not needed.
LEAST_LANDMARKS, _MOST_LANDMARKS = 24, 300
# m²/s²: a parked car's velocity is this uncertain in any direction, since it may be starting.
_STARTING = 0.5


@kernel
def spot_tails(tracks: Tracks, first: int) -> Ints:
    """The latest row of each spot. An old one is given up, so only the last scans need be read."""
    tails, count = np.empty(first, np.int32), 0
    for row in range(first - 1, -1, -1):
        here = tracks.detections[row]
        if here.scan < tracks.newest_scan - PATIENCE_SCANS:
            break
        tails[count] = row
        count += (abs(here.parked) == 1) & (tracks.successor[row] == NONE)
    return tails[:count]


@kernel
def common_shift(tracks: Tracks, layer: Layer, index: Nearby, tails: Ints) -> tuple[float, float, float]:
    """The share of the last scan's spots that are seen again, and the layer's shift that suits them."""
    free, reach_m = np.full(len(index.earlier), np.inf), GATE_SIGMAS * math.sqrt(layer.noise)
    x, y, share = layer.shift_x, layer.shift_y, 1.0
    for _ in range(3):
        sum_x = sum_y = 0.0
        hits = tried = 0
        for tail in tails[:: 1 + len(tails) // _MOST_LANDMARKS]:
            if tracks.detections[tail].scan + 1 == tracks.newest_scan:
                spot, tried = layer.spots[tail], tried + 1
                row, _ = nearest(index, tracks.detections, spot.x + x, spot.y + y, reach_m, free)
                if row != NONE:
                    sum_x += tracks.detections[row].x - spot.x
                    sum_y += tracks.detections[row].y - spot.y
                    hits += 1
        if tried < LEAST_LANDMARKS:
            break
        share = hits / tried
        if hits >= LEAST_LANDMARKS:
            x, y = sum_x / hits, sum_y / hits
    return share, x, y


@kernel
def follow_spots(
    tracks: Tracks, layer: Layer, index: Nearby, tails: Ints, patience: int
) -> tuple[float, int]:
    """Carry each spot on to its new detection. Returns the sum of the errors' variances, and their number."""
    first, detections, rows = index.first, tracks.detections, len(index.earlier)
    owner, bids, contested = np.full(rows, NONE, np.int32), np.empty(rows), np.zeros(rows, np.bool_)
    _match(tracks, layer, index, tails, owner, bids)
    _find_contested(tracks, index, bids, contested)
    squares, count, found = 0.0, 0, np.zeros(len(tails), np.bool_)
    for row in range(first, len(detections)):
        if owner[row - first] != NONE:
            found[owner[row - first]] = True
            variance = _carry(tracks, layer, tails[owner[row - first]], row, contested[row - first])
            squares, count = (
                squares + variance * (not contested[row - first]),
                count + (not contested[row - first]),
            )
        bids[row - first] = 0.0 if detections[row].parked or contested[row - first] else np.inf
    for k in np.flatnonzero(~found):
        tail, spot = tails[k], layer.spots[tails[k]]
        if tracks.newest_scan - detections[tail].scan >= patience:
            _hand_back(tracks, layer, tail, 0)
            continue
        # The car may be pulling away if a detection within its reach is no other track's.
        reach_m = GATE_SIGMAS * math.sqrt(layer.noise) + _PULL_AWAY_MPS * (
            tracks.newest_t - detections[tail].t
        )
        x, y = spot.x + layer.shift_x, spot.y + layer.shift_y
        if nearest(index, detections, x, y, min(reach_m, REACH_M), bids)[0] != NONE:
            _hand_back(tracks, layer, tail, IDLE)
    _note_company(tracks, layer, index, bids)
    return squares, count


@inlined
def _match(tracks: Tracks, layer: Layer, index: Nearby, tails: Ints, owner: Ints, bids: Floats) -> None:
    """Give each new row to the nearest of the spots to which it is the nearest."""
    for k in range(len(bids)):  # A row that is marked already is a part of another vehicle.
        bids[k] = 0.0 if tracks.detections[index.first + k].parked else np.inf
    for k in range(len(tails)):
        outbid = k
        while outbid != NONE:
            spot, bidder, outbid = layer.spots[tails[outbid]], outbid, NONE
            reach_m = GATE_SIGMAS * math.sqrt(layer.noise * (1.0 + 1.0 / spot.count))
            x, y = spot.x + layer.shift_x, spot.y + layer.shift_y
            row, squared = nearest(index, tracks.detections, x, y, reach_m, bids)
            if row != NONE:
                outbid = owner[row - index.first]
                bids[row - index.first], owner[row - index.first] = squared, bidder


@inlined
def _find_contested(tracks: Tracks, index: Nearby, scratch: Floats, contested: Flags) -> None:
    """Mark the new row that suits each moving track of the last few scans best."""
    for k in range(len(scratch)):
        scratch[k] = np.inf
    for row in range(index.first - 1, -1, -1):
        here, m = tracks.detections[row], tracks.motion[row]
        if here.scan < tracks.newest_scan - PATIENCE_SCANS:
            break
        if here.parked > 0 or tracks.successor[row] != NONE or m.seen < LEAST_DETECTIONS:
            continue
        dt, speed = tracks.newest_t - here.t, math.hypot(m.vx, m.vy)
        if here.parked == UNMOVED or (here.parked and speed < MOVING_MPS):
            continue
        x, y = here.x + m.x + m.vx * dt, here.y + m.y + m.vy * dt
        reach_m = min(GATE_SIGMAS * math.sqrt(tracks.dynamics.noise) + _STEP_SHARE * speed * dt, REACH_M)
        head, _ = nearest(index, tracks.detections, x, y, reach_m, scratch)
        if head != NONE:
            dx, dy = tracks.detections[head].x - x, tracks.detections[head].y - y
            aside_m = abs(dy * m.ux - dx * m.uy)
            contested[head - index.first] |= aside_m < GATE_SIGMAS * math.sqrt(tracks.dynamics.noise)


@inlined
def _carry(tracks: Tracks, layer: Layer, tail: int, row: int, contested: bool) -> float:
    """Move a spot on from one row to the next, and return what that says of the noise's variance."""
    old, new, here = layer.spots[tail], layer.spots[row], tracks.detections[row]
    ex, ey = here.x - layer.shift_x - old.x, here.y - layer.shift_y - old.y
    new.count = min(old.count + 1.0, max(_MEMORY_S / tracks.interval_s, LEAST_DETECTIONS))
    new.x, new.y = old.x + ex / new.count, old.y + ey / new.count
    new.calm = -int(_CONTESTED_S / tracks.interval_s) if contested else min(old.calm + 1, PATIENCE_SCANS)
    mark(tracks, layer, row, new)
    if new.calm == PATIENCE_SCANS:
        _lock(tracks, layer, tail, row)
    elif tracks.detections[tail].parked == LOCKED:
        tracks.detections[tail].parked, tracks.detections[tail].doubt = IDLE, 1.0
    return 0.5 * (ex * ex + ey * ey) / (1.0 + 1.0 / old.count)


@inlined
def _lock(tracks: Tracks, layer: Layer, tail: int, row: int) -> None:
    """Link two rows of a spot, and give the second the state of a car that stands."""
    here, m = tracks.detections[row], tracks.motion[row]
    tracks.successor[tail], tracks.predecessor[row], tracks.detections[tail].doubt = row, tail, 0.0
    here.parked, here.doubt, here.step, tracks.confidence[row] = LOCKED, 0.0, here.clutter, 1.0
    tracks.horizon[row] = here.t + max(tracks.max_stop_s, tracks.max_gap_s)
    save(tracks.motion, row, load(tracks.motion, tail))
    m.seen = min(m.seen + 1.0, MAX_SEEN)
    m.x, m.y, m.vx, m.vy = layer.offsets[row, 0], layer.offsets[row, 1], 0.0, 0.0
    standing = Spread(0.5 * layer.noise, 0.0, _STARTING, 0.5)
    m.along.pp, m.along.pv, m.along.vv, m.along.unrest = standing
    m.across.pp, m.across.pv, m.across.vv, m.across.unrest = standing


@inlined
def _hand_back(tracks: Tracks, layer: Layer, tail: int, state: int) -> None:
    """Leave the last seconds of a spot's track to the search. With a `state` of 0, it is a spot no more."""
    row, since_t = tail, tracks.detections[tail].t - _ROLLING_S
    layer.spots[tail].calm = min(layer.spots[tail].calm, 0)
    while row != NONE and tracks.detections[row].t >= since_t:
        here = tracks.detections[row]
        if here.parked == LOCKED:
            here.parked, here.doubt, layer.stale[row] = IDLE, 1.0, 2
        row = tracks.predecessor[row]
    tracks.detections[tail].parked = state


@inlined
def _note_company(tracks: Tracks, layer: Layer, index: Nearby, spots: Floats) -> None:
    """Note each row that has a spot near it, with that spot, and mark those that lie among spots."""
    first, detections = index.first, tracks.detections
    for row in range(first, len(detections)):
        spots[row - first] = np.inf if abs(detections[row].parked) == 1 else 0.0
    for row in range(first, len(detections)):
        here, own, spots[row - first] = detections[row], spots[row - first], 0.0
        other, squared = nearest(index, detections, here.x, here.y, REACH_M, spots)
        spots[row - first] = own
        if other != NONE:
            layer.company[row] = layer.company[other] = 1
            if (
                not here.parked
                and squared < FLANK_M**2
                and is_flanked(index, detections, row, FLANK_M, spots)
            ):
                here.parked = UNMOVED  # It is most likely one more, whatever track takes it.
