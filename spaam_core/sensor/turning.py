"""Finds the turn of a camera between two frames, from the detections that stand on the ground."""

import math

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.runtime.kernels import kernel

_POINTS = 40  # nearest the middle of each frame
_MAX_TURN = math.radians(24)
_MAX_SHIFT_M = 16.0
_CELL_M = 2.0
_FIT_M = 1.2
# The share and the number of the points that must agree.
_AGREEING, _MIN_AGREEING = 0.4, 7
# Turns are tried in steps that move a usual point by this share of a cell, and in at most so many each way.
_STEP_CELLS, _MAX_STEPS = 0.7, 24
# Each step of turn costs this much of a vote, so that the smaller of two equal turns wins.
_PER_STEP = 0.01
# The fit is repeated with the pairs within these multiples of _FIT_M. It may zoom by this factor.
_NARROWING, _MAX_ZOOM = (2.0, 1.5, 1.0), 1.25


def steps_of_turn(before: Floats, now: Floats) -> Floats | None:
    """How far the turn has carried each of the new detections. None if the picture has not turned."""
    middle = np.median(now, axis=0)
    old, new = (_nearest((points - middle).view(complex).ravel()) for points in (before, now))
    needed = max(_AGREEING * min(len(old), len(new)), _MIN_AGREEING)
    if min(len(old), len(new)) < needed:
        return None
    reach_m = float(np.abs(new).mean()) + 1.0
    turn, shift = _vote(old, new, max(_STEP_CELLS * _CELL_M / reach_m, _MAX_TURN / _MAX_STEPS))
    for times in _NARROWING:
        apart = np.abs((turn * old + shift)[:, None] - new)
        close = apart.min(axis=1) < times * _FIT_M
        if close.sum() < needed:
            return None
        a, b = old[close], new[apart.argmin(axis=1)[close]]
        turn = np.vdot(a - a.mean(), b - b.mean()) / (np.vdot(a - a.mean(), a - a.mean()) + 1e-9)
        shift = b.mean() - turn * a.mean()
    if (
        not 1 / _MAX_ZOOM < abs(turn) < _MAX_ZOOM
        or abs(turn - 1) * np.abs(a - a.mean()).mean() < 0.5 * _FIT_M
    ):
        return None
    places = (now - middle).view(complex)
    return (places - (places - shift) / turn).view(float)


def _nearest(points: np.ndarray) -> np.ndarray:
    return points if len(points) <= _POINTS else points[np.argpartition(np.abs(points), _POINTS)[:_POINTS]]


@kernel
def _vote(old: np.ndarray, new: np.ndarray, step: float) -> tuple[complex, complex]:
    """The turn and the shift on which most pairs of points agree. Points are complex numbers."""
    side = int(2 * _MAX_SHIFT_M / _CELL_M)
    best, answer = 0.0, (1.0 + 0j, 0j)
    for k in range(-int(_MAX_TURN / step), int(_MAX_TURN / step) + 1):
        turn, votes = complex(math.cos(k * step), math.sin(k * step)), np.zeros((side, side))
        for a in old:
            turned = turn * a - complex(_MAX_SHIFT_M, _MAX_SHIFT_M)
            for b in new:
                x, y = (b - turned).real / _CELL_M, (b - turned).imag / _CELL_M
                if 0 <= x < side and 0 <= y < side:
                    votes[int(x), int(y)] += 1
        for i in range(1, side):
            for j in range(1, side):
                count = (
                    votes[i, j] + votes[i - 1, j] + votes[i, j - 1] + votes[i - 1, j - 1] - _PER_STEP * abs(k)
                )
                if count > best:
                    best, answer = (
                        count,
                        (turn, complex(i * _CELL_M - _MAX_SHIFT_M, j * _CELL_M - _MAX_SHIFT_M)),
                    )
    return answer
