"""Dissolve doubtful links at random, and contract the kept ones into pieces: the rows of the program."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.interface import Cost, end_cost
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Ints, Records, record
from spaam_core.ground.cells import SCATTER_RANGE, scatter
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import CONFIRMED, LOOKAHEAD, Tracks
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# Links within a square of this side share one random draw, since a swap needs both of its links open.
_DRAW_SIDE_M = 150.0
# A link is dissolved with this times its chance of being wrong, and a little more, so that any can reopen.
_DOUBT_GAIN, _DOUBT_FLOOR = 10.0, 0.005

PIECE = record(
    head=np.int32,  # the first row, or NONE if the piece comes from before the window
    tail=np.int32,  # the last row that the window can see
    length=np.int32,
    open=np.bool_,  # whether the tail can take a new successor
    active=np.bool_,  # whether hypotheses start from it
    # What the incumbent pays to enter the piece and to leave it.
    entry_price=np.float32,
    exit_price=np.float32,
)


class Window(NamedTuple):
    """Links may change if they start before row `end` and lead to row `first` or later."""

    first: int
    end: int
    reach: int  # unlinked detections before this row take part too
    seed: int
    dissolve: bool
    initiate_from: int  # every lone detection in these rows may start a track
    initiate_before: int


class Pieces(NamedTuple):
    """The chains that stay linked in a window, and how many links were dissolved to make them."""

    table: Records
    heads: Ints  # the open heads, which come first in the table
    piece_of_head: Ints  # by row, counted from `first_row`
    first_row: int
    dissolved: int


@kernel
def cut(tracks: Tracks, cost: Cost, window: Window) -> Pieces:
    """Dissolve the window's links at random, and list the pieces that are left."""
    open_head = np.zeros(len(tracks.horizon) - window.first, np.bool_)
    heads = np.empty(len(open_head), np.int32)
    count = dissolved = 0
    for row in range(window.first, len(tracks.horizon)):
        before = tracks.predecessor[row]
        if before == NONE:
            opened = row < window.reach or (window.dissolve and tracks.successor[row] != NONE)
            opened = opened and not (tracks.detections[row].parked > 0 and tracks.successor[row] == NONE)
        else:
            opened = window.dissolve and before < window.end and not tracks.pinned[row]
            # The layer of parked cars has made the links at either end of its rows.
            opened = opened and max(tracks.detections[row].parked, tracks.detections[before].parked) <= 0
            opened = opened and _drawn(tracks, window, row, 1.0 - tracks.confidence[row])
            dissolved += opened
        if opened:
            open_head[row - window.first], heads[count] = True, row
            count += 1

    table = np.empty(count + window.end, PIECE)
    piece_of_head = np.empty(len(open_head), np.int32)
    claimed = np.zeros(window.end, np.bool_)
    for piece in range(count):
        piece_of_head[heads[piece] - window.first] = piece
        _walk(tracks, cost, window, open_head, heads[piece], table[piece])
        if table[piece].open:
            claimed[table[piece].tail] = True

    total, first_t = count, tracks.detections[window.first].t
    recent = _scans_before(tracks, window.first, 1)
    for row in range(
        0 if window.dissolve else _scans_before(tracks, window.first, tracks.near_scans), window.end
    ):
        after = tracks.successor[row]
        # Most rows are old. One test without short cuts passes them by at a branch that can be predicted.
        waits = (tracks.horizon[row] >= first_t) & (window.dissolve | (tracks.predecessor[row] != NONE))
        if not (after >= window.first) | ((after == NONE) & (waits | (row >= recent))):
            continue
        opened = after == NONE or open_head[after - window.first]
        if opened and not claimed[row] and tracks.detections[row].parked <= 0:
            piece = table[total]
            piece.head, piece.tail, piece.length, piece.open, piece.entry_price = NONE, row, 0, True, 0.0
            piece.active = after != NONE or not window.dissolve or _initiates(tracks, window, row)
            if piece.active:
                piece.exit_price, total = _exit_price(tracks, cost, row), total + 1
    return Pieces(table[:total], heads[:count], piece_of_head, window.first, dissolved)


@inlined
def _scans_before(tracks: Tracks, row: int, scans: int) -> int:
    """The first row that lies at most so many scans before this one."""
    low, scan = 0, tracks.detections[row].scan - scans
    while low < row:
        middle = (low + row) // 2
        low, row = (middle + 1, row) if tracks.detections[middle].scan < scan else (low, middle)
    return row


@inlined
def _walk(tracks: Tracks, cost: Cost, window: Window, open_head: Flags, head: int, piece: Records) -> None:
    row, length, price = head, 1, tracks.detections[head].step
    while True:
        after = tracks.successor[row]
        if after == NONE or open_head[after - window.first] or (row >= window.end and length >= LOOKAHEAD):
            break
        row, length = after, length + 1
        if length <= LOOKAHEAD:
            price += tracks.detections[row].step
    piece.head, piece.tail, piece.length = head, row, length
    piece.open, piece.entry_price = row < window.end and tracks.detections[row].parked <= 0, price
    piece.exit_price = _exit_price(tracks, cost, row)
    piece.active = after != NONE or length > 1 or _initiates(tracks, window, row)


@inlined
def _exit_price(tracks: Tracks, cost: Cost, row: int) -> float:
    if tracks.successor[row] != NONE:
        return 0.0
    if tracks.predecessor[row] == NONE:  # A lone detection costs nothing.
        return -tracks.detections[row].birth
    return end_cost(cost, tracks, load(tracks.motion, row), row)


@inlined
def _initiates(tracks: Tracks, window: Window, row: int) -> bool:
    """A track's loose end is doubted as a link is. Lone detections wait for the initiating window."""
    if tracks.motion[row].seen < CONFIRMED and window.initiate_from <= row < window.initiate_before:
        return True
    lone = tracks.predecessor[row] == NONE
    return _drawn(tracks, window, row, 0.0 if lone else tracks.detections[row].doubt)


@inlined
def _drawn(tracks: Tracks, window: Window, row: int, doubt: float) -> bool:
    here, offset_m = tracks.detections[row], window.seed % _DRAW_SIDE_M
    column = math.floor((here.x + offset_m) / _DRAW_SIDE_M)
    line = math.floor((here.y + offset_m) / _DRAW_SIDE_M)
    draw = scatter(scatter(window.seed + column) + line) / SCATTER_RANGE
    return draw < _DOUBT_FLOOR + _DOUBT_GAIN * tracks.vehicle_share * doubt
