"""Dissolve doubtful links at random, and contract the kept ones into pieces: the rows of the program."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.models.cells import scatter
from spaam_core.models.likelihood import LOOKAHEAD, Scene, stored_end_cost
from spaam_core.runtime.kernels import inlined, kernel

# Links within a square of this side share one random draw, since a swap needs both of its links open.
_DRAW_SIDE_M = 150.0

PIECE = np.dtype(
    [
        ("head", np.int32),  # the first row, or NONE if the piece comes from before the window
        ("tail", np.int32),  # the last row that the window can see
        ("length", np.int32),
        ("open", np.bool_),  # whether the tail can take a new successor
        ("active", np.bool_),  # whether hypotheses start from it
        # What the incumbent pays to enter the piece and to leave it.
        ("entry_price", np.float32),
        ("exit_price", np.float32),
    ],
    align=True,
)


class Window(NamedTuple):
    """Links may change if they start before row `end` and lead to row `first` or later."""

    first: int
    end: int
    reach: int  # unlinked detections before this row take part too
    seed: int
    dissolve: bool
    stir_from: int  # every lone detection in these rows may start a track
    stir_before: int


class Pieces(NamedTuple):
    table: Records
    heads: Ints  # the open heads, which come first in the table
    piece_of_head: Ints  # by row, counted from the window's first
    dissolved: int


@kernel
def cut(scene: Scene, horizon: Floats, window: Window) -> Pieces:
    open_head = np.zeros(len(horizon) - window.first, np.bool_)
    heads = np.empty(len(open_head), np.int32)
    count = dissolved = 0
    for row in range(window.first, len(horizon)):
        before = scene.predecessor[row]
        if before == NONE:
            opened = row < window.reach or (window.dissolve and scene.successor[row] != NONE)
        else:
            opened = (
                window.dissolve
                and before < window.end
                and _drawn(scene, window, row, 1.0 - scene.confidence[row])
            )
            dissolved += opened
        if opened:
            open_head[row - window.first], heads[count] = True, row
            count += 1

    table = np.empty(count + window.end, PIECE)
    piece_of_head = np.empty(len(open_head), np.int32)
    claimed = np.zeros(window.end, np.bool_)
    for piece in range(count):
        piece_of_head[heads[piece] - window.first] = piece
        _walk(scene, window, open_head, heads[piece], table[piece])
        if table[piece].open:
            claimed[table[piece].tail] = True

    total, first_t = count, scene.sites[window.first].t
    recent = window.first  # the first row of the look before the window
    while recent > 0 and scene.sites[recent - 1].look + 1 >= scene.sites[window.first].look:
        recent -= 1
    for row in range(window.end):
        after = scene.successor[row]
        # Most rows are old. One test without short cuts passes them by at a branch that can be predicted.
        waits = (horizon[row] >= first_t) & (window.dissolve | (scene.predecessor[row] != NONE))
        if not (after >= window.first) | ((after == NONE) & (waits | (row >= recent))):
            continue
        opened = after == NONE or open_head[after - window.first]
        if opened and not claimed[row]:
            piece = table[total]
            piece.head, piece.tail, piece.length, piece.open, piece.entry_price = NONE, row, 0, True, 0.0
            piece.exit_price = stored_end_cost(scene, row) if after == NONE else 0.0
            piece.active = after != NONE or not window.dissolve or _stirs(scene, window, row)
            total += piece.active
    return Pieces(table[:total], heads[:count], piece_of_head, dissolved)


@inlined
def _walk(scene: Scene, window: Window, open_head: Flags, head: int, piece: Records) -> None:
    row, length, price = head, 1, scene.sites[head].step
    while True:
        after = scene.successor[row]
        if after == NONE or open_head[after - window.first] or (row >= window.end and length >= LOOKAHEAD):
            break
        row, length = after, length + 1
        if length <= LOOKAHEAD:
            price += scene.sites[row].step
    piece.head, piece.tail, piece.length, piece.open, piece.entry_price = (
        head,
        row,
        length,
        row < window.end,
        price,
    )
    piece.exit_price = stored_end_cost(scene, row) if after == NONE else 0.0
    piece.active = after != NONE or length > 1 or _stirs(scene, window, row)


@inlined
def _stirs(scene: Scene, window: Window, row: int) -> bool:
    """A track's loose end is doubted as a link is. Lone detections wait for the window that stirs them."""
    if scene.motion[row, 0] < 3 and window.stir_from <= row < window.stir_before:
        return True
    lone = scene.predecessor[row] == NONE
    return _drawn(scene, window, row, 0.0 if lone else scene.sites[row].restless)


@inlined
def _drawn(scene: Scene, window: Window, row: int, doubt: float) -> bool:
    site, offset_m = scene.sites[row], window.seed % 1024
    column, line = (
        math.floor((site.x + offset_m) / _DRAW_SIDE_M),
        math.floor((site.y + offset_m) / _DRAW_SIDE_M),
    )
    draw = scatter(scatter(window.seed + column) + (line << 32)) / 2.0**31
    return draw < scene.tuning.doubt_floor + scene.tuning.doubt_gain * doubt
