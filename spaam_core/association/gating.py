"""Which detections could come next in a track."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.models.cells import scatter
from spaam_core.models.likelihood import NEAR_LOOKS, Scene, may_stop
from spaam_core.models.motion import Gate, Motion, gate
from spaam_core.runtime.kernels import inlined, kernel

# The nearest are kept, so that a jam or a burst of clutter costs linear time.
MAX_CANDIDATES = 12

_CELL_WIDTH_M = 32.0
_CELL_HEIGHT_M = 48.0
# Stands for the frame in the keys of detections that may end a long gap.
_ANY_LOOK = -1
# No query reads more detections than this from one strip, or looks further than this from its centre.
_MAX_READ = 512
_MAX_RADIUS_M = 320.0
_STOP_REACH_M = 45.0
_TURN_MPS = 17.0
# Minus the log of a link's density per m².
_POOR_LINK = 8.0

ENTRY = np.dtype(
    [("x", np.float64), ("y", np.float64), ("strip", np.int64), ("row", np.int32), ("look", np.int32)],
    align=True,
)


class Heads(NamedTuple):
    """Detections that can take a predecessor, hashed by frame and cell."""

    start: Ints
    entries: Records
    first_look: int
    last_look: int
    look_time: Floats  # from `first_look` on


class Found(NamedTuple):
    """Room for one query's answer."""

    rows: Ints
    distances: Floats  # squared, in units of the gate


@kernel
def make_found() -> Found:
    return Found(np.empty(MAX_CANDIDATES + 1, np.int32), np.empty(MAX_CANDIDATES + 1))


@kernel
def index_heads(scene: Scene, rows: Ints, first_look: int, look_time: Floats) -> Heads:
    """Index each row by its own frame if `look_time` covers it, and again if it may end a long gap."""
    last_look = first_look + len(look_time) - 1
    listed, bucket = np.empty(2 * len(rows), ENTRY), np.empty(2 * len(rows), np.int32)
    buckets, count = 64, 0
    while buckets < 3 * len(rows):
        buckets *= 2
    start = np.zeros(buckets + 2, np.int32)
    for row in rows:
        site = scene.sites[row]
        for look in (site.look, _ANY_LOOK):
            if may_resume(scene, row) if look == _ANY_LOOK else look <= last_look:
                entry = listed[count]
                entry.x, entry.y, entry.row, entry.look = site.x, site.y, row, site.look
                entry.strip = _strip(look, math.floor(site.y / _CELL_HEIGHT_M))
                bucket[count] = _bucket(entry.strip, math.floor(site.x / _CELL_WIDTH_M), buckets)
                start[bucket[count] + 2] += 1
                count += 1
    for k in range(buckets):
        start[k + 2] += start[k + 1]
    entries = np.empty(count, ENTRY)
    for k in range(count):
        entries[start[bucket[k] + 1]] = listed[k]
        start[bucket[k] + 1] += 1
    return Heads(start, entries, first_look, last_look, look_time)


@inlined
def may_resume(scene: Scene, row: int) -> bool:
    """Whether this may be a vehicle back in view: a track goes on from it, but hardly leads to it."""
    before = scene.predecessor[row]
    if scene.successor[row] == NONE and before == NONE:
        return scene.sites[row].look >= scene.newest_look - 1
    if before == NONE or scene.motion[row, 0] < 3 or scene.confidence[row] < 0.5:
        return True
    return scene.sites[row].look - scene.sites[before].look > NEAR_LOOKS


@inlined
def is_loose(scene: Scene, tail: int) -> bool:
    """Whether what follows this row is poor enough for a turn or a long gap to compete."""
    after = scene.successor[tail]
    if after == NONE:
        return True
    head = scene.sites[after]
    return head.step - head.clutter > _POOR_LINK or head.look - scene.sites[tail].look > NEAR_LOOKS


@inlined
def candidates(scene: Scene, heads: Heads, m: Motion, tail: int, looks: int, far: bool, found: Found) -> int:
    """Find and count heads up to `looks` frames after `tail`; if `far`, round corners and later too."""
    site, count = scene.sites[tail], 0
    for look in range(max(site.look + 1, heads.first_look), min(site.look + looks, heads.last_look) + 1):
        dt = heads.look_time[look - heads.first_look] - site.t
        if dt > scene.max_gap_s:
            break
        if m.seen < 2.0:
            reach_m = scene.max_speed_mps * dt / (1.0 + 0.3 * (look - site.look - 1))
            area = Gate(0.0, 0.0, reach_m, reach_m)
        else:
            area = gate(scene.dynamics, m, dt, scene.tuning.gate_sigmas / (0.8 + 0.2 * (look - site.look)))
            if far and m.seen >= 3.0:
                area = _with_turns(m, area)
        count = _search(scene, heads, m, tail, look, area, found, count)
    if far and m.seen >= 3.0:
        count = _search(scene, heads, m, tail, _ANY_LOOK, _far_area(scene, m, site.t), found, count)
    return count


@inlined
def _with_turns(m: Motion, area: Gate) -> Gate:
    """A gate widened to the corners that a vehicle at town speeds can turn."""
    share = 1.0 / (1.0 + ((m.vx * m.vx + m.vy * m.vy) / _TURN_MPS**2) ** 4)
    turn_m = share * math.sqrt(area.x * area.x + area.y * area.y)
    x, y = area.x - 0.3 * turn_m * m.ux, area.y - 0.3 * turn_m * m.uy
    return Gate(x, y, area.along_m + 0.3 * turn_m, max(area.across_m, 1.2 * turn_m))


@inlined
def _far_area(scene: Scene, m: Motion, t: float) -> Gate:
    """A circle ahead that holds whatever the vehicle can reach unseen."""
    speed = math.sqrt(m.vx * m.vx + m.vy * m.vy)
    reach_m = max((speed + 2.0) * min(scene.max_gap_s, scene.newest_t - t), _STOP_REACH_M)
    return Gate(0.5 * reach_m * m.ux, 0.5 * reach_m * m.uy, 0.5 * reach_m + 6.0, 0.45 * reach_m + 6.0)


@inlined
def _search(
    scene: Scene, heads: Heads, m: Motion, tail: int, look: int, area: Gate, found: Found, count: int
) -> int:
    site = scene.sites[tail]
    x, y = site.x + area.x, site.y + area.y
    wide = min(math.sqrt((area.along_m * m.ux) ** 2 + (area.across_m * m.uy) ** 2), _MAX_RADIUS_M)
    high = min(math.sqrt((area.along_m * m.uy) ** 2 + (area.across_m * m.ux) ** 2), _MAX_RADIUS_M)
    first, last = math.floor((x - wide) / _CELL_WIDTH_M), math.floor((x + wide) / _CELL_WIDTH_M)
    # The gate's axes, scaled so that its edge lies at 1.
    ax, ay = m.ux / area.along_m, m.uy / area.along_m
    bx, by = -m.uy / area.across_m, m.ux / area.across_m
    for line in range(math.floor((y - high) / _CELL_HEIGHT_M), math.floor((y + high) / _CELL_HEIGHT_M) + 1):
        strip, column = _strip(look, line), first
        while column <= last:  # twice if the run wraps round the table's end
            bucket = _bucket(strip, column, len(heads.start) - 2)
            cells = min(last + 1 - column, len(heads.start) - 2 - bucket)
            column += cells
            begin = heads.start[bucket]
            for slot in range(begin, min(heads.start[bucket + cells], begin + _MAX_READ)):
                entry = heads.entries[slot]
                dx, dy = entry.x - x, entry.y - y
                distance = (dx * ax + dy * ay) ** 2 + (dx * bx + dy * by) ** 2
                if (distance < 1.0) & (entry.strip == strip):
                    if look == _ANY_LOOK:
                        distance = _after_long_gap(scene, m, tail, entry.row)
                    if distance < 1.0:
                        later = 0.1 * min(entry.look - np.int32(site.look), 4)
                        count = _keep_nearest(found, count, entry.row, distance + later)
    return count


@inlined
def _after_long_gap(scene: Scene, m: Motion, tail: int, row: int) -> float:
    site, head = scene.sites[tail], scene.sites[row]
    dx, dy, dt = head.x - site.x, head.y - site.y, head.t - site.t
    distance = np.inf
    if head.look - site.look > NEAR_LOOKS:
        if dt <= scene.max_gap_s:
            distance = _inside(m, gate(scene.dynamics, m, dt, 0.6 * scene.tuning.gate_sigmas), dx, dy)
        if dt <= scene.max_stop_s and may_stop(scene, m):
            ahead, aside = dx * m.ux + dy * m.uy, dy * m.ux - dx * m.uy
            ahead = (ahead - 3.0) / (_STOP_REACH_M if ahead > 3.0 else 7.0)
            distance = min(distance, ahead * ahead + (aside / 7.0) ** 2)
    return distance


@inlined
def _inside(m: Motion, area: Gate, dx: float, dy: float) -> float:
    """Below 1 inside the gate."""
    ex, ey = dx - area.x, dy - area.y
    return ((ex * m.ux + ey * m.uy) / area.along_m) ** 2 + ((ey * m.ux - ex * m.uy) / area.across_m) ** 2


@inlined
def _keep_nearest(found: Found, count: int, row: int, distance: float) -> int:
    slot = count
    while slot > 0 and found.distances[slot - 1] > distance:
        found.rows[slot], found.distances[slot] = found.rows[slot - 1], found.distances[slot - 1]
        slot -= 1
    found.rows[slot], found.distances[slot] = row, distance
    return min(count + 1, MAX_CANDIDATES)


@inlined
def _strip(look: int, line: int) -> int:
    return (look << 24) + line


@inlined
def _bucket(strip: int, column: int, buckets: int) -> int:
    """A strip's cells follow one another, so that one pass reads a run of them."""
    return (scatter(strip) + column) & (buckets - 1)
