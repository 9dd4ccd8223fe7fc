"""Which detections could come next in a track."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.ground.cells import scatter
from spaam_core.motion.coasting import coast_gate, coasts
from spaam_core.motion.filter import Gate, Motion, below, gate
from spaam_core.motion.tracks import CONFIRMED, ESTABLISHED, Tracks, cover_s, may_stop, may_wait_covered
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# The nearest are kept, so that a jam or a burst of clutter costs linear time.
MAX_CANDIDATES = 12

# The side of a square of the index.
_CELL_M = 40.0
# Stands for the frame in the keys of detections that may end a long gap.
_ANY_SCAN = -1
# No query reads more detections than this from one strip, or looks further than this from its centre.
_MAX_READ = 512
_MAX_RADIUS_M = 320.0
# A stopped vehicle is sought this far ahead, and this far to each side and behind.
_STOP_REACH_M, _STOP_MARGIN_M = 45.0, 7.0
# For each miss, the gate's sigmas shrink by this share, and the reach of a track's first link by that.
_NARROWING, _FIRST_NARROWING = 0.08, 0.3
# A corner costs this share of a step's advance.
_CORNER = 0.3
# By this long after a track was due back from cover, only a stop is still sought.
_DECIDED_S = 20.0
# A longer gate holds so many detections that oncoming ones would crowd out the right one.
_WIDE_M = 40.0
# A link is poor if minus the log of its density per m² is more.
_POOR_LINK = 6.5
# In a feed of nothing but clutter, a gate may hold this many false detections for each true one.
_FALSE_IN_GATE = 0.4
# A key holds the scan above this many bits of the line.
_LINE_BITS = 24

# `clutter` is that around a lone detection. Any other is always a candidate.
ENTRY = record(x=np.float64, y=np.float64, strip=np.int64, row=np.int32, scan=np.int32, clutter=np.float32)


class Heads(NamedTuple):
    """Detections that can take a predecessor, hashed by frame and cell."""

    start: Ints
    entries: Records
    first_scan: int
    last_scan: int
    firsts: Ints  # the first row of each scan, from `first_scan` on


class Found(NamedTuple):
    """Room for one query's answer."""

    rows: Ints
    distances: Floats  # squared, in units of the gate


@kernel
def make_found() -> Found:
    """Room for `gather`, with one more for the incumbent."""
    return Found(np.empty(MAX_CANDIDATES + 1, np.int32), np.empty(MAX_CANDIDATES + 1))


@kernel
def index_heads(tracks: Tracks, rows: Ints, first_scan: int, firsts: Ints) -> Heads:
    """Index each row by its own frame if `firsts` covers it, and again if it may end a long gap."""
    last_scan = first_scan + len(firsts) - 1
    listed, bucket = np.empty(2 * len(rows), ENTRY), np.empty(2 * len(rows), np.int32)
    buckets, count = _MAX_READ, 0
    while buckets < 2 * len(listed):
        buckets *= 2
    start = np.zeros(buckets + 2, np.int32)
    for row in rows:
        here = tracks.detections[row]
        lone = (tracks.predecessor[row] == NONE) & (tracks.successor[row] == NONE)
        for scan in (here.scan, _ANY_SCAN):
            if may_resume(tracks, row) if scan == _ANY_SCAN else scan <= last_scan:
                entry = listed[count]
                entry.x, entry.y, entry.row, entry.scan = here.x, here.y, row, here.scan
                entry.clutter = here.clutter if lone else -np.inf
                entry.strip = _strip(scan, math.floor(here.y / _CELL_M))
                bucket[count] = _bucket(entry.strip, math.floor(here.x / _CELL_M), buckets)
                start[bucket[count] + 2] += 1
                count += 1
    for k in range(buckets):
        start[k + 2] += start[k + 1]
    entries = np.empty(count, ENTRY)
    for k in range(count):
        entries[start[bucket[k] + 1]] = listed[k]
        start[bucket[k] + 1] += 1
    return Heads(start, entries, first_scan, last_scan, firsts)


@inlined
def may_resume(tracks: Tracks, row: int) -> bool:
    """Whether this may be a vehicle back in view: a track goes on from it, but hardly leads to it."""
    before = tracks.predecessor[row]
    if tracks.successor[row] == NONE and before == NONE:
        return tracks.detections[row].scan >= tracks.newest_scan - 1
    if before == NONE or tracks.motion[row].seen < CONFIRMED or tracks.confidence[row] < 0.5:
        return True
    return tracks.detections[row].scan - tracks.detections[before].scan > tracks.near_scans


@inlined
def is_loose(tracks: Tracks, tail: int) -> bool:
    """Whether what follows this row is poor enough for a turn or a long gap to compete."""
    after = tracks.successor[tail]
    if after == NONE:
        return True
    head = tracks.detections[after]
    return (
        head.step - head.clutter > _POOR_LINK or head.scan - tracks.detections[tail].scan > tracks.near_scans
    )


@inlined
def gather(tracks: Tracks, heads: Heads, m: Motion, tail: int, scans: int, far: bool, found: Found) -> int:
    """Find and count heads up to `scans` frames after `tail`; if `far`, round corners and later too."""
    here, count = tracks.detections[tail], 0
    for scan in range(max(here.scan + 1, heads.first_scan), min(here.scan + scans, heads.last_scan) + 1):
        then = tracks.detections[heads.firsts[scan - heads.first_scan]]
        dt, watched_s = then.t - here.t, then.watched - here.watched
        if watched_s > tracks.max_gap_s or (m.seen < CONFIRMED and dt > watched_s + 1.0):
            break
        if m.seen < 2.0:
            reach_m = tracks.max_speed_mps * dt / (1.0 + _FIRST_NARROWING * (scan - here.scan - 1))
            area = Gate(0.0, 0.0, reach_m, reach_m)
        elif coasts(tracks.dynamics, dt, scan - here.scan) and (far or scan == here.scan + 1):
            area = coast_gate(tracks.dynamics, m, dt)
        else:
            area = _filter_gate(tracks, m, dt, scan - here.scan - 1)
            if far and m.seen >= CONFIRMED:
                area = _with_turns(tracks, m, area)
        most = _most_clutter(tracks, area, scan - here.scan - 1)
        if m.seen < 2.0 and here.clutter > most:
            break
        count = _search(tracks, heads, m, tail, scan, area, most, found, count)
    if far and m.seen >= CONFIRMED:
        count = _search(tracks, heads, m, tail, _ANY_SCAN, _far_area(tracks, m, tail), np.inf, found, count)
    return count


@inlined
def _most_clutter(tracks: Tracks, area: Gate, misses: int) -> float:
    """In denser clutter (as a log), a lone detection is not worth linking across so many misses."""
    if misses == 0:
        return np.inf
    false_in_gate = _FALSE_IN_GATE * tracks.miss_rate**misses / (1.0 - tracks.vehicle_share) ** 3
    return math.log(false_in_gate / (math.pi * area.along_m * area.across_m))


@inlined
def _filter_gate(tracks: Tracks, m: Motion, dt: float, misses: int) -> Gate:
    """The filter's gate, narrowed since a run of misses is unlikely anyway."""
    return gate(tracks.dynamics, m, dt, 1.0 / (1.0 + _NARROWING * misses))


@inlined
def _with_turns(tracks: Tracks, m: Motion, area: Gate) -> Gate:
    """A gate widened to the corners that a vehicle at town speeds can turn."""
    turn_m = below(m.vx * m.vx + m.vy * m.vy, tracks.dynamics.corner_mps) * math.hypot(area.x, area.y)
    back_m = _CORNER * turn_m
    x, y = area.x - back_m * m.ux, area.y - back_m * m.uy
    return Gate(x, y, area.along_m + back_m, max(area.across_m, turn_m + back_m))


@inlined
def _far_area(tracks: Tracks, m: Motion, tail: int) -> Gate:
    """A circle ahead that holds whatever the vehicle can reach unseen."""
    last = tracks.detections[tail]
    overdue_s = max(tracks.newest_watched - last.watched - cover_s(tracks, m), 0.0)
    unseen_s = (tracks.newest_t - last.t - overdue_s) * (overdue_s < _DECIDED_S)
    reach_m = max((math.hypot(m.vx, m.vy) + 2.0) * unseen_s, _STOP_REACH_M)
    radius_m = 0.5 * reach_m + _STOP_MARGIN_M * (1.0 + 2.0 * may_wait_covered(tracks, m, tail))
    return Gate(0.5 * reach_m * m.ux, 0.5 * reach_m * m.uy, radius_m, radius_m)


@inlined
def _search(
    tracks: Tracks,
    heads: Heads,
    m: Motion,
    tail: int,
    scan: int,
    area: Gate,
    most: float,
    found: Found,
    count: int,
) -> int:
    """Add this scan's heads within the gate to the `count` already found, and return the new count."""
    here = tracks.detections[tail]
    x, y = here.x + area.x, here.y + area.y
    wide = min(math.sqrt((area.along_m * m.ux) ** 2 + (area.across_m * m.uy) ** 2), _MAX_RADIUS_M)
    high = min(math.sqrt((area.along_m * m.uy) ** 2 + (area.across_m * m.ux) ** 2), _MAX_RADIUS_M)
    first, last = math.floor((x - wide) / _CELL_M), math.floor((x + wide) / _CELL_M)
    # The gate's axes, scaled so that its edge lies at 1.
    ax, ay = m.ux / area.along_m, m.uy / area.along_m
    bx, by = -m.uy / area.across_m, m.ux / area.across_m
    for line in range(math.floor((y - high) / _CELL_M), math.floor((y + high) / _CELL_M) + 1):
        strip, column = _strip(scan, line), first
        while column <= last:  # twice if the run wraps round the table's end
            bucket = _bucket(strip, column, len(heads.start) - 2)
            cells = min(last + 1 - column, len(heads.start) - 2 - bucket)
            column += cells
            begin = heads.start[bucket]
            for slot in range(begin, min(heads.start[bucket + cells], begin + _MAX_READ)):
                entry = heads.entries[slot]
                dx, dy = entry.x - x, entry.y - y
                distance = (dx * ax + dy * ay) ** 2 + (dx * bx + dy * by) ** 2
                if (distance < 1.0) & (entry.strip == strip) & (entry.clutter < most):
                    if scan == _ANY_SCAN:
                        distance = _after_long_gap(tracks, m, tail, entry.row)
                    if distance < 1.0 and not (area.along_m > _WIDE_M and _oncoming(tracks, tail, entry.row)):
                        later = _NARROWING * min(entry.scan - np.int32(here.scan), tracks.near_scans)
                        count = _keep_nearest(found, count, entry.row, distance + later)
    return count


@inlined
def _oncoming(tracks: Tracks, tail: int, head: int) -> bool:
    """Whether a settled track leads from `head` back towards `tail`."""
    after = tracks.successor[head]
    if after == NONE or tracks.successor[after] == NONE:
        return False
    a, b, c = tracks.detections[tail], tracks.detections[head], tracks.detections[after]
    dx, dy, ex, ey = b.x - a.x, b.y - a.y, c.x - b.x, c.y - b.y
    towards = -(dx * ex + dy * ey)
    # Both moves must be long enough to have a direction.
    spans = (dx * dx + dy * dy + _STOP_MARGIN_M**2) * (ex * ex + ey * ey + _STOP_MARGIN_M**2)
    return towards > 0.5 * math.sqrt(spans)


@inlined
def _after_long_gap(tracks: Tracks, m: Motion, tail: int, row: int) -> float:
    """Below 1 if the vehicle may be back at this row: from cover, from a stop, or round a sharp corner."""
    here, head = tracks.detections[tail], tracks.detections[row]
    dx, dy, dt = head.x - here.x, head.y - here.y, head.t - here.t
    if head.scan <= here.scan:
        return np.inf
    distance, reach_m, sought = np.inf, 0.0, head.watched - here.watched <= cover_s(tracks, m)
    if head.scan - here.scan > tracks.near_scans:
        if sought and coasts(tracks.dynamics, dt, 2):
            distance = _inside(m, coast_gate(tracks.dynamics, m, dt), dx, dy)
        elif sought:
            distance = _inside(m, _filter_gate(tracks, m, dt, 2 * tracks.near_scans), dx, dy)
        if dt <= tracks.max_stop_s and may_stop(tracks, m):
            ahead, aside = dx * m.ux + dy * m.uy - 0.5 * _STOP_MARGIN_M, dy * m.ux - dx * m.uy
            ahead /= _STOP_REACH_M if ahead > 0.0 else _STOP_MARGIN_M
            distance = min(distance, ahead * ahead + (aside / _STOP_MARGIN_M) ** 2)
        if dt <= tracks.max_stop_s and may_wait_covered(tracks, m, tail):
            reach_m = _STOP_REACH_M + _STOP_MARGIN_M
    if sought and m.seen >= ESTABLISHED:
        reach_m = max(reach_m, (math.hypot(m.vx, m.vy) + tracks.dynamics.unknown_mps) * dt)
    # Only a track that goes on is worth so wide a search, and it ranks behind the likelier places.
    if reach_m > 0.0 and tracks.successor[row] != NONE:
        distance = min(distance, 0.5 + 0.5 * (dx * dx + dy * dy) / reach_m**2)
    return distance


@inlined
def _inside(m: Motion, area: Gate, dx: float, dy: float) -> float:
    """Below 1 inside the gate."""
    ex, ey = dx - area.x, dy - area.y
    return ((ex * m.ux + ey * m.uy) / area.along_m) ** 2 + ((ey * m.ux - ex * m.uy) / area.across_m) ** 2


@inlined
def _keep_nearest(found: Found, count: int, row: int, distance: float) -> int:
    for slot in range(count):
        if found.rows[slot] == row:
            return count
    slot = count
    while slot > 0 and found.distances[slot - 1] > distance:
        found.rows[slot], found.distances[slot] = found.rows[slot - 1], found.distances[slot - 1]
        slot -= 1
    found.rows[slot], found.distances[slot] = row, distance
    return min(count + 1, MAX_CANDIDATES)


@inlined
def _strip(scan: int, line: int) -> int:
    return (scan << _LINE_BITS) + line


@inlined
def _bucket(strip: int, column: int, buckets: int) -> int:
    """A strip's cells follow one another, so that one pass reads a run of them."""
    return (scatter(strip) + column) & (buckets - 1)
