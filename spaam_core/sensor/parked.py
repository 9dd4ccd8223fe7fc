"""Parked cars: a layer that explains its own detections, so that the search and all learning pass them by.

A track that keeps to one place, and was not seen to come there, becomes a *spot*. Each frame's nearest
detection is then marked as its own, and nothing is learnt from it. While no traffic is near, the layer also
links that detection itself. Otherwise the search does, as it does when the car drives off. It is one chain of
rows throughout, so the car keeps its id.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Flags, Floats, Ints, Records, record
from spaam_core.ground.nearby import Nearby, index_rows, nearest
from spaam_core.motion.filter import MAX_SEEN, Spread, load, save
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.estimates import Average
from spaam_core.sensor.neighbours import REACH_M

# The values of a detection's `parked`: linked by this layer, or only marked by it and linked by the search.
# A track that has not been seen to move is searched as any other, but nothing is learnt from it either.
LOCKED, IDLE, UNMOVED = 1, -1, -2
SPOT = record(
    x=np.float64,  # where the car stands, less the shift that all spots share
    y=np.float64,
    count=np.float32,  # the detections that tell of that
    calm=np.int32,  # the scans since traffic was last near
)

# A track that was never seen to move is parked after so many detections and seconds in one place.
_LEAST_DETECTIONS, _LEAST_S = 4, 1.9
# One that has come from further off than this must stand for longer than any signal holds a queue.
_ARRIVED_M, _ARRIVED_S = 5.0, 120.0
# Tracks are tested this often, since a test reads all of a track's rows.
_TEST_EVERY_S = 0.45
# A standing track's speed is within so many standard errors, and its scatter within a multiple of the noise.
_SPEED_SIGMAS, _SCATTER = 2.8, 2.5
# One detection in a thousand lies further from its spot.
_GATE_SIGMAS = 3.7
# A spot forgets detections of this age, so that it follows a slow drift of the picture.
_MEMORY_S = 8.0
# A forecast errs lengthwise by this share of its step.
_STEP_SHARE = 0.25
# Where traffic has come to a spot, it may be a place in a queue, and the search keeps it for so long.
_CONTESTED_S = 10.0
# A spot is locked after so many calm scans, and given up after as many empty ones.
_PATIENCE_SCANS = 3
# A car may have rolled for so long before it leaves its spot, and it pulls away at up to this speed.
_ROLLING_S, _PULL_AWAY_MPS = 4.0, 4.0
# A filtered speed above this is no noise.
_MOVING_MPS = 1.2
# Fewer spots cannot tell a shift of the picture from a queue's start, and more are not needed.
_LEAST_LANDMARKS, _MOST_LANDMARKS = 24, 300
# m²/s²: a parked car's velocity is this uncertain in any direction, since it may be starting.
_STARTING = 0.5
_LEAST_NOISE = 0.15**2


class Layer(NamedTuple):
    spots: Records
    offsets: Floats  # from each parked row to its spot; NaN for any other
    may_stand: Ints
    stale: Ints  # rows whose state must be filtered again
    shift_x: float
    shift_y: float
    noise: float  # m², of a parked car's detection on each axis


class ParkedCars:
    """Keeps the buffer's column "spot_offset", by which publishing makes parked cars stand still."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        buffer.add_column("spot", SPOT)
        self.noise = Average(0.0, 0.0)
        self._shift, self._correction = np.zeros(2), np.zeros(2)
        self._tested_t = -np.inf

    def admit(self, tracks: Tracks, first: int, correction: Floats) -> None:
        """Find the spots among the rows from `first` on, which registration has moved by `correction`."""
        buffer = self._buffer
        if first > buffer.first_open and tracks.newest_t - self._tested_t >= _TEST_EVERY_S:
            self._tested_t, layer = tracks.newest_t, self._layer(tracks, self._shift)
            layer = layer._replace(noise=max(layer.noise, tracks.dynamics.noise))
            _add_spots(tracks, layer, buffer["origin"], buffer["still_since"], buffer.first_open, first)
        change, self._correction = correction - self._correction, correction
        if not len(tails := _spot_tails(tracks, first)):
            return
        index = index_rows(tracks.detections, first)
        # Registration follows the traffic. Its correction may suit the parked cars too, or displace them.
        guesses = [self._shift, self._shift + change][: 1 + bool(change.any())]
        share, *shift = max(
            _common_shift(tracks, self._layer(tracks, each), index, tails) for each in guesses
        )
        self._shift = np.array(shift)
        # If most spots are empty at once, it is the picture that has moved, and the search must follow it.
        patience = _PATIENCE_SCANS if share > 0.5 else 0
        self.noise.add(*_follow_spots(tracks, self._layer(tracks, self._shift), index, tails, patience))

    def screen(self, tracks: Tracks, first: int, end: int) -> None:
        """Before these rows are learnt from, mark those of parked cars that are not spots, or not yet."""
        _mark_unmoved(tracks, self._buffer["origin"], self._buffer.first_open, first, end)
        # A car that was not known to be parked when its frame came is nobody's second detection.
        neighbours = self._buffer["neighbour"][first:end]
        close = np.flatnonzero(neighbours["offset"])
        close = close[tracks.detections["parked"][first + close + neighbours["offset"][close]] != 0]
        for name in ("offset", "split", "duplicate"):
            neighbours[name][close] = 0

    def conclude(self, end: int) -> None:
        """A marked row before `end` is published as any other if the search has found its car to move."""
        buffer, motion = self._buffer, self._buffer["motion"]
        closing = slice(buffer.first_open, end)
        searched = buffer["detection"]["parked"][closing] != LOCKED
        rows = later = closing.start + np.flatnonzero(searched & ~np.isnan(buffer["spot_offset"][closing, 0]))
        for _ in range(_PATIENCE_SCANS if len(rows) else 0):
            buffer["spot_offset"][rows[np.hypot(motion["vx"][later], motion["vy"][later]) > _MOVING_MPS]] = (
                np.nan
            )
            later = np.where(buffer["successor"][later] == NONE, later, buffer["successor"][later])

    def recall(self) -> None:
        """Resume from the final rows."""
        buffer = self._buffer
        parked = ~np.isnan(buffer["spot_offset"][:, 0])
        buffer["detection"]["parked"] = IDLE * parked
        buffer["spot"]["x"], buffer["spot"]["y"] = (buffer["position"] + buffer["spot_offset"]).T
        buffer["spot"]["count"], buffer["spot"]["calm"] = _LEAST_DETECTIONS, _PATIENCE_SCANS
        buffer["may_stand"][parked] = buffer["sequence"][parked] > 0

    def _layer(self, tracks: Tracks, shift: Floats) -> Layer:
        noise = self.noise.value if self.noise.weight > _LEAST_LANDMARKS else tracks.dynamics.noise
        columns = (self._buffer[name] for name in ("spot", "spot_offset", "may_stand", "stale"))
        return Layer._make((*columns, float(shift[0]), float(shift[1]), max(float(noise), _LEAST_NOISE)))


@kernel
def _spot_tails(tracks: Tracks, first: int) -> Ints:
    """The latest row of each spot. An old one is given up, so only the last scans need be read."""
    tails, count = np.empty(first, np.int32), 0
    for row in range(first - 1, -1, -1):
        here = tracks.detections[row]
        if here.scan < tracks.newest_scan - _PATIENCE_SCANS:
            break
        tails[count] = row
        count += (abs(here.parked) == 1) & (tracks.successor[row] == NONE)
    return tails[:count]


@kernel
def _common_shift(tracks: Tracks, layer: Layer, index: Nearby, tails: Ints) -> tuple[float, float, float]:
    """The share of the last scan's spots that are seen again, and the layer's shift that suits them."""
    free, reach_m = np.full(len(index.earlier), np.inf), _GATE_SIGMAS * math.sqrt(layer.noise)
    x, y, share = layer.shift_x, layer.shift_y, 1.0
    for _ in range(3):
        sum_x = sum_y = 0.0
        hits = tried = 0
        for tail in tails[:: 1 + len(tails) // _MOST_LANDMARKS]:
            if tracks.detections[tail].scan + 1 == tracks.newest_scan:
                spot, tried = layer.spots[tail], tried + 1
                row, _ = nearest(index, tracks.detections, spot.x + x, spot.y + y, reach_m, free, 1.0)
                if row != NONE:
                    sum_x += tracks.detections[row].x - spot.x
                    sum_y += tracks.detections[row].y - spot.y
                    hits += 1
        if tried < _LEAST_LANDMARKS:
            break
        share = hits / tried
        if hits >= _LEAST_LANDMARKS:
            x, y = sum_x / hits, sum_y / hits
    return share, x, y


@kernel
def _follow_spots(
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
        reach_m = _GATE_SIGMAS * math.sqrt(layer.noise) + _PULL_AWAY_MPS * (
            tracks.newest_t - detections[tail].t
        )
        x, y = spot.x + layer.shift_x, spot.y + layer.shift_y
        if nearest(index, detections, x, y, min(reach_m, REACH_M), bids, 1.0)[0] != NONE:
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
            reach_m = _GATE_SIGMAS * math.sqrt(layer.noise * (1.0 + 1.0 / spot.count))
            x, y = spot.x + layer.shift_x, spot.y + layer.shift_y
            row, squared = nearest(index, tracks.detections, x, y, reach_m, bids, 1.0)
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
        if here.scan < tracks.newest_scan - _PATIENCE_SCANS:
            break
        if here.parked > 0 or tracks.successor[row] != NONE or m.seen < 2.0:
            continue
        dt, speed = tracks.newest_t - here.t, math.hypot(m.vx, m.vy)
        if here.parked == IDLE and speed < _MOVING_MPS:
            continue
        x, y = here.x + m.x + m.vx * dt, here.y + m.y + m.vy * dt
        reach_m = min(_GATE_SIGMAS * math.sqrt(tracks.dynamics.noise) + _STEP_SHARE * speed * dt, REACH_M)
        head, _ = nearest(index, tracks.detections, x, y, reach_m, scratch, 1.0)
        if head != NONE:
            dx, dy = tracks.detections[head].x - x, tracks.detections[head].y - y
            aside_m = abs(dy * m.ux - dx * m.uy)
            contested[head - index.first] |= aside_m < _GATE_SIGMAS * math.sqrt(tracks.dynamics.noise)


@inlined
def _carry(tracks: Tracks, layer: Layer, tail: int, row: int, contested: bool) -> float:
    """Move a spot on from one row to the next, and return what that says of the noise's variance."""
    old, new, here = layer.spots[tail], layer.spots[row], tracks.detections[row]
    ex, ey = here.x - layer.shift_x - old.x, here.y - layer.shift_y - old.y
    new.count = min(old.count + 1.0, max(_MEMORY_S / tracks.interval_s, _LEAST_DETECTIONS))
    new.x, new.y = old.x + ex / new.count, old.y + ey / new.count
    new.calm = -int(_CONTESTED_S / tracks.interval_s) if contested else min(old.calm + 1, _PATIENCE_SCANS)
    layer.may_stand[row] = layer.may_stand[tail]
    _mark(tracks, layer, row, new)
    if new.calm == _PATIENCE_SCANS:
        _lock(tracks, layer, tail, row)
    elif tracks.detections[tail].parked == LOCKED:
        tracks.detections[tail].parked, tracks.detections[tail].doubt = IDLE, 1.0
    return 0.5 * (ex * ex + ey * ey) / (1.0 + 1.0 / old.count)


@inlined
def _mark(tracks: Tracks, layer: Layer, row: int, spot: Records) -> None:
    here = tracks.detections[row]
    here.parked = LOCKED if here.parked == LOCKED else IDLE
    layer.offsets[row, 0], layer.offsets[row, 1] = (
        spot.x + layer.shift_x - here.x,
        spot.y + layer.shift_y - here.y,
    )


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
def _hand_back(tracks: Tracks, layer: Layer, tail: int, mark: int) -> None:
    """Leave the last seconds of a spot's track to the search. With a `mark` of 0, it is a spot no more."""
    row, since_t = tail, tracks.detections[tail].t - _ROLLING_S
    layer.spots[tail].calm = min(layer.spots[tail].calm, 0)
    while row != NONE and tracks.detections[row].t >= since_t:
        here = tracks.detections[row]
        if here.parked == LOCKED:
            here.parked, here.doubt, layer.stale[row] = IDLE, 1.0, 2
        row = tracks.predecessor[row]
    tracks.detections[tail].parked = mark


@inlined
def _note_company(tracks: Tracks, layer: Layer, index: Nearby, scratch: Floats) -> None:
    """A car that has never moved is published only if another stands near it."""
    first = index.first
    for row in range(first, len(tracks.horizon)):
        scratch[row - first] = np.inf if abs(tracks.detections[row].parked) == 1 else 0.0
    for row in range(first, len(tracks.horizon)):
        here = tracks.detections[row]
        if abs(here.parked) == 1 and not layer.may_stand[row]:
            scratch[row - first] = 0.0
            other, _ = nearest(index, tracks.detections, here.x, here.y, REACH_M, scratch, 1.0)
            layer.may_stand[row], scratch[row - first] = other != NONE, np.inf


@lean
def _add_spots(
    tracks: Tracks, layer: Layer, origins: Floats, still_since: Floats, first_open: int, end: int
) -> None:
    """Make a spot of each track that has stood for long enough by the last scan, which ends at `end`."""
    for tail in range(end - 1, first_open - 1, -1):
        last, spot = tracks.detections[tail], layer.spots[tail]
        if last.scan < tracks.newest_scan - 1:
            break
        if last.parked not in (0, UNMOVED) or tracks.motion[tail].seen < _LEAST_DETECTIONS:
            continue
        count, x, y = _stay(tracks, layer.noise, tail)
        if count == 0:
            continue
        final, company = tail, 0
        while final >= first_open:
            final, company = tracks.predecessor[final], company + 2 * layer.may_stand[final] - 1
        if final != NONE:
            arrived = math.hypot(origins[final, 0] - x, origins[final, 1] - y) > _ARRIVED_M
            if arrived and not last.t - still_since[final] >= _ARRIVED_S:
                continue
        spot.x, spot.y, spot.count, spot.calm = (
            x - layer.shift_x,
            y - layer.shift_y,
            count,
            _PATIENCE_SCANS - 1,
        )
        row = tail
        while row >= first_open:
            _mark(tracks, layer, row, spot)
            layer.may_stand[row], row = company >= 0, tracks.predecessor[row]


@inlined
def _stay(tracks: Tracks, noise: float, tail: int) -> tuple[float, float, float]:
    """The length and the mean place of a chain that stands throughout, and otherwise zeros."""
    last, start, row = tracks.detections[tail], tail, tail
    n = st = stt = sx = sy = stx = sty = squares = 0.0
    while row != NONE:
        here = tracks.detections[row]
        t, x, y = here.t - last.t, here.x - last.x, here.y - last.y
        if x * x + y * y > 2.0 * noise * (_GATE_SIGMAS + 1.0) ** 2:
            return 0.0, 0.0, 0.0
        n, st, stt, squares = n + 1.0, st + t, stt + t * t, squares + x * x + y * y
        sx, sy, stx, sty = sx + x, sy + y, stx + t * x, sty + t * y
        start, row = row, tracks.predecessor[row]
    drift = ((stx - st * sx / n) ** 2 + (sty - st * sy / n) ** 2) / (stt - st * st / n + 1e-9)
    scatter = (squares - (sx * sx + sy * sy) / n) / (2.0 * n - 1.99)
    long_enough = n >= _LEAST_DETECTIONS and last.t - tracks.detections[start].t >= _LEAST_S
    if not (long_enough and drift < _SPEED_SIGMAS**2 * noise and scatter < _SCATTER * noise):
        return 0.0, 0.0, 0.0
    return n, last.x + sx / n, last.y + sy / n


@lean
def _mark_unmoved(tracks: Tracks, origins: Floats, first_open: int, first: int, end: int) -> None:
    for row in range(first, end):
        here = tracks.detections[row]
        if here.parked or not in_track(tracks, row):
            continue
        moved = False
        for links in (tracks.predecessor, tracks.successor):
            other = links[row]
            while other != NONE and not moved:
                x, y = tracks.detections[other].x, tracks.detections[other].y
                if other < first_open:
                    x, y = origins[other, 0], origins[other, 1]
                moved, other = math.hypot(x - here.x, y - here.y) > _ARRIVED_M, links[other]
        here.parked = 0 if moved else UNMOVED
