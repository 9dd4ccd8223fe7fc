"""Turn the oldest buffered frames into segments, and the newest into provisional positions."""

from dataclasses import replace

import numpy as np

from spaam_core.buffer.graph import CONTEXT_DETECTIONS, NONE, LinkGraph
from spaam_core.buffer.rows import Buffer, Ledger, OpenFrame
from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import TEXT, Flags, Floats, Ints
from spaam_core.data.tracks import Points, Segments
from spaam_core.runtime.kernels import inlined, kernel

# Static clutter stays within this of where it was first seen.
_MOVED_M = 5.0


def provisional(buffer: Buffer, first_new: int, confidence: Floats) -> Points:
    """The newest frame's linked detections. Positions are in the tracker's metres."""
    graph = buffer.graph
    rows = first_new + np.flatnonzero(graph.predecessor[first_new:] != NONE)
    points = _points(graph, rows, _chain_ids(graph, buffer.ledger, rows), buffer.frames[-1:], first_new)
    return replace(points, confidence=confidence[rows - first_new])


def finalize(
    buffer: Buffer, frame_count: int, give_up_before: float, min_detections: int
) -> tuple[Segments, Ints, Flags]:
    """The segments of the oldest frames, the row of each point, and which final rows must stay in the buffer.

    A track ends if it has no successor and its horizon lies before `give_up_before`.
    """
    graph, ledger = buffer.graph, buffer.ledger
    end = int(buffer.frame_starts()[frame_count])
    tails, rows, offsets, keep = _close(graph, ledger, end, give_up_before, min_detections)
    track_id, sequence = ledger.track_id[tails], ledger.sequence[tails] - 1
    points = _points(graph, rows, ledger.track_id[rows], buffer.frames[:frame_count], buffer.first_open)
    return Segments(track_id, sequence, ~keep[tails], offsets, points), rows, keep


def _points(graph: LinkGraph, rows: Ints, track_id: Ints, frames: list[OpenFrame], first_row: int) -> Points:
    which = graph.frame[rows] - (frames[0].ordinal if frames else 0)
    number = np.array([held.frame.number for held in frames], np.int64)[which]
    time = np.array([held.frame.time for held in frames], np.float64)[which]
    ids = np.concatenate([np.empty(0, TEXT), *(held.frame.ids for held in frames)])[rows - first_row]
    return Points(track_id, number, time, ids, *smooth(graph, rows), graph.confidence[rows])


@kernel
def _chain_ids(graph: LinkGraph, ledger: Ledger, rows: Ints) -> Ints:
    ids = np.empty(len(graph.time), np.int64)
    for row in range(len(ids)):
        before = graph.predecessor[row]
        if row < graph.first_open:
            ids[row] = ledger.track_id[row]
        else:
            ids[row] = ledger.serial[row] if before == NONE else ids[before]
    return ids[rows]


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
        for _ in range(CONTEXT_DETECTIONS):
            if row != NONE:
                keep[row], row = lives, graph.predecessor[row]
        if tail < graph.first_open:
            if lives or ledger.sequence[tail] == 0:
                continue
        elif ledger.sequence[tail] == 0 and not _is_vehicle(graph, ledger, tail, min_detections):
            continue
        offsets[count + 1] = _list_rows(graph, tail, rows, offsets[count])
        if ledger.sequence[tail] == 0:
            graph.confidence[rows[offsets[count]]] = 1.0
        ledger.sequence[tail] += 1
        tails[count] = tail
        count += 1
    return tails[:count], rows[: offsets[count]], offsets[: count + 1], keep


@inlined
def _extend_ledger(graph: LinkGraph, ledger: Ledger, end: int) -> None:
    for row in range(graph.first_open, end):
        before = graph.predecessor[row]
        if before == NONE:
            ledger.origin[row, 0], ledger.origin[row, 1] = graph.position[row, 0], graph.position[row, 1]
            ledger.track_id[row], ledger.length[row], ledger.sequence[row] = ledger.serial[row], 1, 0
        else:
            ledger.origin[row, 0], ledger.origin[row, 1] = ledger.origin[before, 0], ledger.origin[before, 1]
            ledger.track_id[row], ledger.length[row] = ledger.track_id[before], ledger.length[before] + 1
            ledger.sequence[row] = ledger.sequence[before]


@inlined
def _is_vehicle(graph: LinkGraph, ledger: Ledger, tail: int, min_detections: int) -> bool:
    """Whether the chain through `tail` is long enough, and has moved or stands where vehicles do."""
    length, away, standing, ahead = ledger.length[tail] - 1, 0, 0, 0
    row = tail
    while graph.predecessor[row] != NONE:
        row, length = graph.predecessor[row], length - 1
    while row != NONE:
        dx = graph.position[row, 0] - ledger.origin[tail, 0]
        dy = graph.position[row, 1] - ledger.origin[tail, 1]
        length, ahead = length + 1, ahead + 1
        away += 1 if dx * dx + dy * dy > _MOVED_M**2 else 0
        standing += ledger.may_stand[row]
        if length >= min_detections and away >= min(2, min_detections - 1):
            return True
        row = graph.successor[row]
    return length >= min_detections and 2 * standing >= ahead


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
