"""Turn the oldest buffered frames into segments, and the newest into provisional positions."""

import math
from dataclasses import replace

import numpy as np

from spaam_core.buffer.classes import settled_classes
from spaam_core.buffer.graph import CONTEXT_DETECTIONS, CONTEXT_S, MAX_CONTEXT, NONE, LinkGraph
from spaam_core.buffer.rows import END_REASONS, LEFT, STOPPED, Buffer, Ledger, OpenFrame
from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import TEXT, Flags, Floats, Ints
from spaam_core.data.attributes import concatenated
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points, Segments
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined
from spaam_core.tracks.stops import is_still, stays

# Static clutter stays within this of where it was first seen.
_MOVED_M = 5.0

# Kernels may call these too.
inlined(is_still)
inlined(stays)


def provisional(buffer: Buffer, first_new: int, confidence: Floats) -> tuple[Points, Ints]:
    """The newest frame's linked detections, and their rows. Positions are in the tracker's metres."""
    graph = buffer.graph
    ids = _chain_ids(graph, buffer.ledger)[first_new:]
    rows = first_new + np.flatnonzero(linked := (graph.predecessor[first_new:] != NONE) & (ids != NONE))
    points = _points(buffer, rows, ids[linked], buffer.frames[-1:], linked)
    return replace(points, confidence=confidence[linked]), rows


def finalize(
    buffer: Buffer, frame_count: int, give_up_before: float, settings: TrackerSettings
) -> tuple[Segments, Ints, Flags]:
    """The segments of the oldest frames, the row of each point, and which final rows must stay in the buffer.

    A track ends if it has no successor and its horizon lies before `give_up_before`.
    """
    graph, ledger = buffer.graph, buffer.ledger
    end = int(buffer.frame_starts()[frame_count])
    if settings.keep_stationary:
        ledger.may_stand[:] = 1
    tails, rows, offsets, keep = _close(graph, ledger, end, give_up_before, settings.min_detections)
    track_id, sequence, ends = ledger.track_id[tails], ledger.sequence[tails] - 1, ~keep[tails]
    points = _points(
        buffer, rows, ledger.track_id[rows], buffer.frames[:frame_count], rows - buffer.first_open
    )
    _note_stops(graph, ledger, rows, points.time - buffer.epoch, points.position, points.speed)
    reason = np.zeros(len(tails), TEXT)
    reason[ends] = np.array(END_REASONS, TEXT)[ledger.fate[tails[ends]]]
    if give_up_before == np.inf:
        reason[ledger.horizon[tails] >= buffer.now] = "closed"
        gone = (graph.frame[tails] < buffer.frames_received - 1) & np.isnan(ledger.still_since[tails])
        reason[gone & (ledger.fate[tails] == LEFT)] = END_REASONS[LEFT]
    waiting_since = np.where(ends, np.nan, buffer.epoch + ledger.still_since[tails])
    return Segments(track_id, sequence, ends, offsets, points, reason, waiting_since), rows, keep


def _points(buffer: Buffer, rows: Ints, track_id: Ints, held: list[OpenFrame], taken: Ints | Flags) -> Points:
    """The points of these rows, which are those `taken` from the frames. Flags take texts the faster."""
    graph, frames = buffer.graph, [each.frame for each in held]
    which = graph.frame[rows] - (held[0].ordinal if held else 0)
    number = np.array([frame.number for frame in frames], np.int64)[which]
    time = np.array([frame.time for frame in frames], np.float64)[which]
    ids = frames[0].ids if len(frames) == 1 else np.concatenate([np.empty(0, TEXT), *(f.ids for f in frames)])
    given = concatenated([frame.attributes for frame in frames], [len(frame) for frame in frames])
    attributes = {name: column[taken] for name, column in given.items()}
    if len(buffer.classes) > 1 or "class" in attributes:
        attributes["track_class"] = settled_classes(buffer, rows)
    position, velocity = smooth(graph, rows)
    parked = np.flatnonzero(~np.isnan(buffer["spot_offset"][:, 0].take(rows)))
    position[parked] = graph.position.take(rows[parked], 0) + buffer["spot_offset"].take(rows[parked], 0)
    velocity[parked] = 0.0
    return Points(track_id, number, time, ids[taken], position, velocity, graph.confidence[rows], attributes)


@lean
def _note_stops(
    graph: LinkGraph, ledger: Ledger, rows: Ints, time: Floats, place: Floats, speed: Floats
) -> None:
    """Carry each track's stop along its new points. One that vanishes while slow is taken to stand there."""
    for k in range(len(rows)):
        row, before = rows[k], graph.predecessor[rows[k]]
        since = time[k] if is_still(speed[k]) or ledger.fate[row] == STOPPED else np.nan
        x, y = place[k, 0], place[k, 1]
        if before != NONE:
            rest_x = graph.position[before, 0] + ledger.still_offset[before, 0]
            rest_y = graph.position[before, 1] + ledger.still_offset[before, 1]
            rested = not math.isnan(ledger.still_since[before])
            away_m = math.hypot(x - rest_x, y - rest_y)
            if stays(rested, away_m, graph.time[row] - graph.time[before], away_m):
                since = ledger.still_since[before] if rested else graph.time[before]
                x, y = rest_x, rest_y
        ledger.still_since[row] = since
        ledger.still_offset[row, 0] = x - graph.position[row, 0]
        ledger.still_offset[row, 1] = y - graph.position[row, 1]


@kernel
def _chain_ids(graph: LinkGraph, ledger: Ledger) -> Ints:
    """The track id that each row has so far, or NONE on a roof."""
    ids = np.empty(len(graph.time), np.int64)
    for row in range(len(ids)):
        before = graph.predecessor[row]
        if row < graph.first_open:
            ids[row] = NONE if ledger.roof[row] > 0.0 else ledger.track_id[row]
        else:
            ids[row] = ledger.serial[row] if before == NONE else ids[before]
    return ids


@kernel
def _close(
    graph: LinkGraph, ledger: Ledger, end: int, give_up_before: float, min_detections: int
) -> tuple[Ints, Ints, Ints, Flags]:
    """Each segment's tail, the segments' rows and offsets, and which rows before `end` to keep."""
    _extend_ledger(graph, ledger, end)
    tails, rows, offsets = np.empty(end, np.int64), np.empty(end, np.int64), np.zeros(end + 1, np.int64)
    keep = np.zeros(end, np.bool_)
    count = 0
    for tail in range(end):
        after = graph.successor[tail]
        if after != NONE and after < end:
            continue
        lives = after != NONE or ledger.horizon[tail] >= give_up_before
        row = tail
        for back in range(MAX_CONTEXT):
            if row == NONE or (back >= CONTEXT_DETECTIONS and graph.time[tail] - graph.time[row] > CONTEXT_S):
                break
            keep[row], row = lives, graph.predecessor[row]
        if tail < graph.first_open:
            if lives or ledger.sequence[tail] == 0:
                continue
        elif ledger.sequence[tail] == 0 and not _is_vehicle(graph, ledger, tail, min_detections):
            continue
        offsets[count + 1] = _list_rows(graph, tail, rows, offsets[count])
        if ledger.sequence[tail] == 0:
            graph.confidence[rows[offsets[count]]] = 1.0
            _pin(graph, ledger, tail, min_detections - (offsets[count + 1] - offsets[count]))
        ledger.sequence[tail] += 1
        tails[count] = tail
        count += 1
    return tails[:count], rows[: offsets[count]], offsets[: count + 1], keep


@inlined
def _extend_ledger(graph: LinkGraph, ledger: Ledger, end: int) -> None:
    for row in range(graph.first_open, end):
        before, ledger.still_since[row] = graph.predecessor[row], np.nan
        ledger.still_offset[row, 0] = ledger.still_offset[row, 1] = 0.0
        if before == NONE:
            ledger.origin[row, 0], ledger.origin[row, 1] = graph.position[row, 0], graph.position[row, 1]
            ledger.track_id[row], ledger.length[row], ledger.sequence[row] = ledger.serial[row], 1, 0
        else:
            ledger.origin[row, 0], ledger.origin[row, 1] = ledger.origin[before, 0], ledger.origin[before, 1]
            ledger.track_id[row], ledger.length[row] = ledger.track_id[before], ledger.length[before] + 1
            ledger.sequence[row] = ledger.sequence[before]
        if before >= graph.first_open:
            ledger.roof[row] = ledger.roof[before]


@inlined
def _is_vehicle(graph: LinkGraph, ledger: Ledger, tail: int, min_detections: int) -> bool:
    """Whether the chain through `tail` is long enough, and has moved or stands where vehicles do."""
    if ledger.roof[tail] > 0.0:
        return False
    row, length, away, standing, ahead = tail, 0, 0, 0, 0
    while graph.predecessor[row] != NONE:
        row = graph.predecessor[row]
    while row != NONE:
        dx = graph.position[row, 0] - ledger.origin[tail, 0]
        dy = graph.position[row, 1] - ledger.origin[tail, 1]
        length, ahead = length + (row >= graph.first_open), ahead + 1  # Rows that were dropped do not count.
        away += 1 if dx * dx + dy * dy > _MOVED_M**2 else 0
        standing += ledger.may_stand[row]
        if length >= min_detections and away >= min(2, min_detections - 1):
            return True
        row = graph.successor[row]
    return length >= min_detections and 2 * standing >= ahead


@inlined
def _pin(graph: LinkGraph, ledger: Ledger, tail: int, links: int) -> None:
    for _ in range(links):
        tail = graph.successor[tail]
        ledger.pinned[tail] = 1


@inlined
def _list_rows(graph: LinkGraph, tail: int, rows: Ints, offset: int) -> int:
    """Write the open rows of the chain to `tail`, oldest first, and return the offset after them."""
    end, row = offset, tail
    while row >= graph.first_open:
        end, row = end + 1, graph.predecessor[row]
    row = tail
    for slot in range(end - 1, offset - 1, -1):
        rows[slot], row = row, graph.predecessor[row]
    return end


def count_live(buffer: Buffer) -> int:
    """Each has one final row that no other final row follows."""
    final = slice(buffer.first_open)
    after = buffer["successor"][final]
    last = (after == NONE) | (after >= buffer.first_open)
    return int(np.count_nonzero(last & (buffer["sequence"][final] > 0)))
