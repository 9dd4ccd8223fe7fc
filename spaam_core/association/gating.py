"""Which detections could come next in a track."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.arrays import Floats, Ints
from spaam_core.association.trellis import NONE
from spaam_core.kernels import inlined, kernel
from spaam_core.models.cells import scatter
from spaam_core.models.likelihood import NEAR_LOOKS, Scene, may_stop
from spaam_core.models.motion import Gate, Motion, gate

# The nearest are kept, so that a jam or a burst of clutter costs linear time.
MAX_CANDIDATES = 12

_CELL_M = 32.0
# Stands for the frame in the keys of detections that may end a long gap.
_ANY_LOOK = -1
# No query reads more detections than this from one cell, or looks further than this from its centre.
_MAX_READ = 256
_MAX_RADIUS_M = 320.0
_STOP_REACH_M = 45.0
_TURN_MPS = 17.0
# Minus the log of a link's density per m².
_POOR_LINK = 8.0


class Heads(NamedTuple):
    """Detections that can take a predecessor, hashed by frame and cell."""

    start: Ints
    rows: Ints
    keys: Ints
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
    keys, owners = np.empty(2 * len(rows), np.int64), np.empty(2 * len(rows), np.int32)
    count = 0
    for row in rows:
        site = scene.sites[row]
        column, line = math.floor(site.x / _CELL_M), math.floor(site.y / _CELL_M)
        if site.look <= last_look:
            keys[count], owners[count] = _key(site.look, column, line), row
            count += 1
        if may_resume(scene, row):
            keys[count], owners[count] = _key(_ANY_LOOK, column, line), row
            count += 1
    buckets = 64
    while buckets < 2 * count:
        buckets *= 2
    start = np.zeros(buckets + 2, np.int32)
    for k in range(count):
        start[_bucket(keys[k], buckets) + 2] += 1
    for bucket in range(buckets):
        start[bucket + 2] += start[bucket + 1]
    heads = Heads(
        start, np.empty(count, np.int32), np.empty(count, np.int64), first_look, last_look, look_time
    )
    for k in range(count):
        slot = _bucket(keys[k], buckets) + 1
        heads.rows[start[slot]], heads.keys[start[slot]] = owners[k], keys[k]
        start[slot] += 1
    return heads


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
    for line in range(math.floor((y - high) / _CELL_M), math.floor((y + high) / _CELL_M) + 1):
        for column in range(math.floor((x - wide) / _CELL_M), math.floor((x + wide) / _CELL_M) + 1):
            key = _key(look, column, line)
            bucket = _bucket(key, len(heads.start) - 2)
            for entry in range(
                heads.start[bucket], min(heads.start[bucket + 1], heads.start[bucket] + _MAX_READ)
            ):
                if heads.keys[entry] != key:
                    continue
                head = scene.sites[heads.rows[entry]]
                distance = _inside(m, area, head.x - site.x, head.y - site.y)
                if look == _ANY_LOOK and distance < 1.0:
                    distance = _after_long_gap(scene, m, tail, heads.rows[entry])
                if distance < 1.0:
                    count = _keep_nearest(
                        found, count, heads.rows[entry], distance + 0.1 * min(head.look - site.look, 4)
                    )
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
def _key(look: int, column: int, line: int) -> int:
    return (look << 44) + (line << 22) + column


@inlined
def _bucket(key: int, buckets: int) -> int:
    # Runs of eight cells lie together in memory.
    return (scatter(key >> 3) + (key & 7)) & (buckets - 1)
