"""Finds what stands: by its track, or in a car park, where tracks are confused, by its detections alone."""

import math

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.ground.nearby import Nearby, index_rows, is_flanked, nearest
from spaam_core.motion.filter import MAX_SEEN
from spaam_core.motion.lines import NO_POINTS, Sums, line_of, with_point
from spaam_core.motion.tracks import Tracks, in_track
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.parking.spots import (
    FLANK_M,
    GATE_SIGMAS,
    LEAST_DETECTIONS,
    MOVING_MPS,
    PATIENCE_SCANS,
    UNMOVED,
    Layer,
    mark,
)

# A track that was never seen to move is parked after so many seconds in one place.
_LEAST_S = 1.9
# One that has come from further off than this must stand for longer than any signal holds a queue.
_ARRIVED_M, _ARRIVED_S = 5.0, 120.0
# A standing track's speed is within so many standard errors, and its scatter within a multiple of the noise.
_SPEED_SIGMAS, _SCATTER = 2.8, 2.5
# Cars in a car park stand closer than any drive side by side, and a bay's detections lie within the second.
_BAY_M, _IN_BAY_M = 3.1, 1.9
# A bay is sought in the scans of so many seconds. It is filled in the first share of them, and is flanked
# in the second.
_BAY_S, _FILLED, _CROWDED = 3.0, 0.7, 0.6
# At higher rates no chain can step from bay to bay, and tracks find them.
_MOST_SCANS = 12


@lean
def add_spots(
    tracks: Tracks,
    layer: Layer,
    neighbours: Records,
    origins: Floats,
    still_since: Floats,
    first_open: int,
    end: int,
) -> None:
    """Make a spot of each track that has stood for long enough by the last scan, which ends at `end`."""
    for tail in range(end - 1, first_open - 1, -1):
        last, spot = tracks.detections[tail], layer.spots[tail]
        if last.scan < tracks.newest_scan - 1:
            break
        if last.parked not in (0, UNMOVED) or tracks.motion[tail].seen < LEAST_DETECTIONS:
            continue
        count, x, y = _stay(tracks, layer.noise, tail)
        if count == 0:
            continue
        beside = tail + neighbours[tail].offset
        if beside != tail and _queues(tracks, origins, first_open, beside):
            continue
        final = tail
        while final >= first_open:
            final = tracks.predecessor[final]
        if final != NONE:
            arrived = math.hypot(origins[final, 0] - x, origins[final, 1] - y) > _ARRIVED_M
            if arrived and not last.t - still_since[final] >= _ARRIVED_S:
                continue
        spot.x, spot.y, spot.count, spot.calm = (
            x - layer.shift_x,
            y - layer.shift_y,
            count,
            PATIENCE_SCANS - 1,
        )
        row = tail
        while row >= first_open:
            mark(tracks, layer, row, spot)
            layer.company[row] |= neighbours[row].offset != 0
            row = tracks.predecessor[row]


@inlined
def _queues(tracks: Tracks, origins: Floats, first_open: int, row: int) -> bool:
    """Whether this vehicle has driven here and waits, so that a new track beside it is in its queue."""
    m = tracks.motion[row]
    return math.hypot(m.vx, m.vy) < MOVING_MPS and _has_moved(tracks, origins, first_open, row)


@kernel
def add_car_parks(tracks: Tracks, layer: Layer, neighbours: Records, first_open: int, end: int) -> None:
    """Make a spot of each crowded row of the last scan whose place was filled in the scans before it."""
    detections, last_scan = tracks.detections, tracks.newest_scan - 1
    scans = max(math.ceil(_BAY_S / tracks.interval_s), LEAST_DETECTIONS)
    first, crowded = end, 0
    while first > first_open and detections[first - 1].scan > last_scan - scans and scans <= _MOST_SCANS:
        first -= 1
        crowded += _is_crowded(tracks, neighbours, first)
    if crowded < scans * LEAST_DETECTIONS or detections[first].scan > last_scan - scans + 1:
        return
    index, rows = index_rows(detections[:end], first), np.empty(scans, np.int64)
    free, anything = np.empty(end - first), np.full(end - first, np.inf)
    for row in range(first, end):
        taken = tracks.pinned[row] or detections[row].parked not in (0, UNMOVED)
        free[row - first] = 0.0 if taken else np.inf
    for tail in range(end - 1, first - 1, -1):
        if detections[tail].scan < last_scan:
            break
        if not (free[tail - first] and _is_crowded(tracks, neighbours, tail)):
            continue
        count, x, y = _fill_bay(tracks, index, free, tail, rows)
        if _is_chain(tracks, rows[:count]):  # Its track is not confused, and is judged as any other.
            continue
        company = 0
        for row in rows[:count]:
            company += is_flanked(index, detections, row, FLANK_M, anything)
        is_bay = count >= _FILLED * scans and company >= _CROWDED * count
        if not is_bay or _drifts(tracks, rows[:count], tracks.dynamics.noise):
            continue
        spot = layer.spots[rows[0]]
        spot.x, spot.y, spot.count, spot.calm = x - layer.shift_x, y - layer.shift_y, count, PATIENCE_SCANS
        _chain(tracks, layer, rows[:count])
        for row in rows[:count]:
            mark(tracks, layer, row, spot)
            free[row - first], layer.company[row] = 0.0, 1


@inlined
def _is_crowded(tracks: Tracks, neighbours: Records, row: int) -> bool:
    here, other = tracks.detections[row], tracks.detections[row + neighbours[row].offset]
    return neighbours[row].offset != 0 and (here.x - other.x) ** 2 + (here.y - other.y) ** 2 < _BAY_M**2


@inlined
def _is_chain(tracks: Tracks, rows: Ints) -> bool:
    linked = 1
    for k in range(1, len(rows)):
        linked += tracks.predecessor[rows[k - 1]] == rows[k]
    return linked >= len(rows)


@inlined
def _fill_bay(tracks: Tracks, index: Nearby, free: Floats, tail: int, rows: Ints) -> tuple[int, float, float]:
    """List each scan's nearest free row, newest first, and return their number and their mean place."""
    count, x, y = 0, tracks.detections[tail].x, tracks.detections[tail].y
    for _ in range(2):  # The second search is about the mean of the first.
        count, sum_x, sum_y = 0, 0.0, 0.0
        for age in range(len(rows)):
            then = Nearby(index.scan - age, index.first, index.latest, index.earlier)
            row, _ = nearest(then, tracks.detections, x, y, _IN_BAY_M, free)
            if row != NONE:
                rows[count], count = row, count + 1
                sum_x, sum_y = sum_x + tracks.detections[row].x, sum_y + tracks.detections[row].y
        x, y = sum_x / max(count, 1), sum_y / max(count, 1)
    return count, x, y


@inlined
def _drifts(tracks: Tracks, rows: Ints, noise: float) -> bool:
    fit = NO_POINTS
    for row in rows:
        fit = _with_row(fit, tracks, row, rows[0])
    line = line_of(fit)
    return line.speed_squared * line.inertia > _SPEED_SIGMAS**2 * noise


@inlined
def _chain(tracks: Tracks, layer: Layer, rows: Ints) -> None:
    """Make one chain of these rows, which come newest first. The search mends what they were linked to."""
    earlier, oldest = tracks.predecessor[rows[-1]], tracks.detections[rows[-1]]
    for row in rows:
        before, after = tracks.predecessor[row], tracks.successor[row]
        if before != NONE:
            tracks.successor[before], tracks.detections[before].doubt = NONE, 1.0
        if after != NONE:
            tracks.predecessor[after], tracks.pinned[after], layer.stale[after] = NONE, 0, MAX_SEEN
        tracks.predecessor[row] = tracks.successor[row] = NONE
    for k in range(len(rows)):
        layer.stale[rows[k]], tracks.confidence[rows[k]] = MAX_SEEN, 1.0
        if k:
            tracks.successor[rows[k]], tracks.predecessor[rows[k - 1]] = rows[k - 1], rows[k]
    there = tracks.detections[earlier]
    if earlier != NONE and math.hypot(there.x - oldest.x, there.y - oldest.y) < _IN_BAY_M:  # It keeps its id.
        tracks.successor[earlier], tracks.predecessor[rows[-1]] = rows[-1], earlier


@inlined
def _with_row(fit: Sums, tracks: Tracks, row: int, origin: int) -> Sums:
    here, there = tracks.detections[row], tracks.detections[origin]
    return with_point(fit, here.t - there.t, here.x - there.x, here.y - there.y)


@inlined
def _stay(tracks: Tracks, noise: float, tail: int) -> tuple[float, float, float]:
    """The length and the mean place of a chain that stands throughout, and otherwise zeros."""
    last, start, row, fit = tracks.detections[tail], tail, tail, NO_POINTS
    while row != NONE:
        here = tracks.detections[row]
        if (here.x - last.x) ** 2 + (here.y - last.y) ** 2 > 2.0 * noise * (GATE_SIGMAS + 1.0) ** 2:
            return 0.0, 0.0, 0.0
        fit, start, row = _with_row(fit, tracks, row, tail), row, tracks.predecessor[row]
    if fit.points < LEAST_DETECTIONS or last.t - tracks.detections[start].t < _LEAST_S:
        return 0.0, 0.0, 0.0
    line = line_of(fit)
    if line.speed_squared * line.inertia > _SPEED_SIGMAS**2 * noise or line.scatter > _SCATTER * noise:
        return 0.0, 0.0, 0.0
    return fit.points, last.x + fit.x / fit.points, last.y + fit.y / fit.points


@lean
def mark_unmoved(tracks: Tracks, origins: Floats, first_open: int, first: int, end: int) -> None:
    """Mark the rows of each track that has not left the place where it was first seen."""
    for row in range(first, end):
        here = tracks.detections[row]
        if not here.parked and in_track(tracks, row) and not _has_moved(tracks, origins, first_open, row):
            here.parked = UNMOVED


@inlined
def _has_moved(tracks: Tracks, origins: Floats, first_open: int, row: int) -> bool:
    here = tracks.detections[row]
    for links in (tracks.predecessor, tracks.successor):
        other = links[row]
        while other != NONE:
            x, y = tracks.detections[other].x, tracks.detections[other].y
            if other < first_open:
                x, y = origins[other, 0], origins[other, 1]
            if math.hypot(x - here.x, y - here.y) > _ARRIVED_M:
                return True
            other = links[other]
    return False
