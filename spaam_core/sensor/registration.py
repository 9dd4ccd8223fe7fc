"""Self-registration: each frame's shift and timing error, from the vehicles that it shows.

A jump of many metres would break every link, so `jumps.py` finds it as the frame arrives. Jitter is
fitted afterwards: the third differences of tracks are zero for smooth motion, so what they share within a
frame is that frame's error.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Flags, Floats, Ints, Records
from spaam_core.runtime.kernels import kernel
from spaam_core.sensor.estimates import NORMAL_MEDIAN

# The stretches of track that are fitted in each frame.
_MAX_STRETCHES = 400
# Parked cars are fitted only in a frame with fewer other rows than this, since their noise differs.
_ENOUGH_ROWS = 30
# A stretch counts half if its squared residual is this many variances: its vehicle may be manoeuvring.
_OUTLIER_VARIANCES = 8.0


class Stretches(NamedTuple):
    """Runs of four detections in consecutive frames."""

    frame: Ints  # of the first detection, counted from the block's first frame
    residual: Floats  # the third difference, scaled to the noise of one detection
    velocity: Floats
    warp: Floats  # the same difference of what has been corrected in warps
    parked: Flags
    weights: Floats  # for each frame, those of the four detections in a stretch that starts there


@kernel
def find_stretches(detections: Records, successor: Ints, warps: Floats, starts: Ints) -> Stretches:
    """A sample of the stretches within the frames whose rows begin at `starts`."""
    frames = max(len(starts) - 4, 0)
    room = frames * _MAX_STRETCHES
    frame, residual, velocity = np.empty(room, np.int64), np.zeros((room, 2)), np.empty((room, 2))
    warp, weights, count = np.empty((room, 2)), np.ones((frames, 4)), 0
    parked = np.empty(room, np.bool_)
    for f in range(frames):
        norm = 0.0
        for i in range(4):
            for j in range(4):
                if i != j:
                    weights[f, i] /= detections[starts[f + i]].t - detections[starts[f + j]].t
            norm += weights[f, i] ** 2
        for i in range(4):
            weights[f, i] /= np.sqrt(norm)
        for first in _sample(detections, starts[f], starts[f + 1]):
            row, x, y, warp_x, warp_y = first, 0.0, 0.0, 0.0, 0.0
            for i in range(1, 4):
                row = successor[row]
                if row == NONE or row >= starts[f + i + 1]:
                    break
                x += weights[f, i] * (detections[row].x - detections[first].x)
                y += weights[f, i] * (detections[row].y - detections[first].y)
                warp_x += weights[f, i] * (warps[row, 0] - warps[first, 0])
                warp_y += weights[f, i] * (warps[row, 1] - warps[first, 1])
                if i == 3 and count < room:
                    warp[count, 0], warp[count, 1] = warp_x, warp_y
                    dt = detections[row].t - detections[first].t
                    frame[count], residual[count, 0], residual[count, 1] = f, x, y
                    velocity[count, 0] = (detections[row].x - detections[first].x) / dt
                    velocity[count, 1] = (detections[row].y - detections[first].y) / dt
                    parked[count] = detections[first].parked != 0
                    count += 1
    return Stretches(frame[:count], residual[:count], velocity[:count], warp[:count], parked[:count], weights)


@kernel
def _sample(detections: Records, first: int, end: int) -> Ints:
    """Rows from all over one frame, at even steps."""
    rows, count = np.empty(end - first, np.int64), 0
    for row in range(first, end):
        rows[count] = row
        count += detections[row].parked == 0
    if count < _ENOUGH_ROWS:
        for row in range(first, end):
            if detections[row].parked != 0:
                rows[count] = row
                count += 1
    return rows[: count : 1 + count // _MAX_STRETCHES]


def fit_jitter(stretches: Stretches, so_far: Floats, prior: Floats, noise: float, fixed: int) -> Floats:
    """What to add to each frame's (x, y, time) error, of which `so_far` is already corrected.

    The errors have the standard deviations `prior`. The first `fixed` frames are left alone.
    """
    count = len(so_far)
    precision = np.tile(prior**-2.0, count)
    change = np.zeros((count, 3))
    for _ in range(2):
        normal, right = _normal_equations(stretches, change, noise)
        normal += np.diag(precision)
        right -= precision * so_far.ravel()
        change[fixed:] = np.linalg.solve(normal[3 * fixed :, 3 * fixed :], right[3 * fixed :]).reshape(-1, 3)
    return change


@kernel
def _normal_equations(stretches: Stretches, change: Floats, noise: float) -> tuple[Floats, Floats]:
    """Least squares, with Cauchy weights by the residuals that `change` leaves."""
    frames = len(stretches.weights)
    squares, products = np.zeros((frames, 3, 3)), np.zeros((frames, 3))
    for k in range(len(stretches.frame)):
        f = stretches.frame[k]
        rx, ry = stretches.residual[k, 0], stretches.residual[k, 1]
        vx, vy = stretches.velocity[k, 0], stretches.velocity[k, 1]
        ex, ey = rx, ry
        for i in range(4):
            ex -= stretches.weights[f, i] * (change[f + i, 0] + vx * change[f + i, 2])
            ey -= stretches.weights[f, i] * (change[f + i, 1] + vy * change[f + i, 2])
        w = 1.0 / (noise + (ex * ex + ey * ey) / _OUTLIER_VARIANCES)
        squares[f, 0, 0] += w
        squares[f, 1, 1] += w
        squares[f, 2, 2] += w * (vx * vx + vy * vy)
        squares[f, 0, 2] = squares[f, 2, 0] = squares[f, 0, 2] + w * vx
        squares[f, 1, 2] = squares[f, 2, 1] = squares[f, 1, 2] + w * vy
        products[f, 0] += w * rx
        products[f, 1] += w * ry
        products[f, 2] += w * (rx * vx + ry * vy)
    normal, right = np.zeros((change.size, change.size)), np.zeros(change.size)
    for f in range(frames):
        for i in range(12):
            right[3 * f + i] += stretches.weights[f, i // 3] * products[f, i % 3]
            for j in range(12):
                weight = stretches.weights[f, i // 3] * stretches.weights[f, j // 3]
                normal[3 * f + i, 3 * f + j] += weight * squares[f, i % 3, j % 3]
    return normal, right


def remainder(stretches: Stretches, change: Floats) -> Floats:
    """The residuals once `change` is made."""
    shifts = change[stretches.frame[:, None] + np.arange(4), :2]
    return stretches.residual - np.einsum("ki,kij->kj", stretches.weights[stretches.frame], shifts)


def measure_noise(stretches: Stretches, left: Floats) -> float:
    """The variance of a detection on one axis, from the residuals across the tracks."""
    heading = np.arctan2(stretches.velocity[:, 1], stretches.velocity[:, 0])
    across = left[:, 1] * np.cos(heading) - left[:, 0] * np.sin(heading)
    driving = across if stretches.parked.all() else across[~stretches.parked]
    return float(np.median(np.abs(driving)) / NORMAL_MEDIAN) ** 2
