"""Finds, by a vote of the tracks, that a new frame has jumped in place or in time, or has not moved at all.

Each voter forecasts where it is in the new frame. If few find a detection there, the vote is for the shift,
or the number of lost frames, with which most do. Nothing here depends on the order of the rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Flags, Floats, Ints, pairs
from spaam_core.runtime.kernels import kernel

# A track votes once it has this many detections, and so a steady velocity.
_SETTLED = 4
_MAX_VOTERS = 100
# Standing vehicles only fill the vote up to this size, since a car park fits itself at every bay's distance.
_ENOUGH_VOTERS = 30
MOVING_MPS = 2.5
# A detection fits a forecast within so many variances of the noise, plus what a change of speed adds.
_FIT_VARIANCES, _SPEED_CHANGE_MPS, _MAX_MANOEUVRE_M2 = 10.0, 3.0, 2.5
# With this share of the voters content, the frame is in its place.
_CONTENT = 0.55
# With less than this share content, the jump may be a far one.
_LOST = 0.2
_NEAR_JUMP_M, _FAR_JUMP_M = 24.0, 80.0
# Each voter weighs its nearest detections. A car park has fewer than this within a near jump.
_MAX_CANDIDATES = 192
# So many shifts are tried. They come from the most isolated voters, whose candidates are likeliest right.
_MAX_SHIFTS = 200
# In a crowd a plurality counts, if it has this share and beats the content by a factor and a margin.
CROWD, _PLURALITY, _BEATS_FACTOR, _BEATS_MARGIN = 8, 0.35, 1.4, 3.0
# A vote is sure, even among two, if this share agrees and at most this many are content for each that does.
_SURE, _DISSENT = 0.65, 0.3
# Vehicles may all brake or turn at once, so a sure shift is more than this many metres for a step of 1 s, by
# the step's square. It is more still in a platoon, whose mean velocity is this share of its mean speed.
_SWERVE_M, _PLATOON_SWERVE_M, _PLATOON = 4.5, 7.0, 0.6
# In a convoy that share is higher still. It may be this much faster than its filters know, as it starts.
_CONVOY, _GAIN_MPS = 0.9, 7.0
# Errors of a frame's time that are tried, as shares of the interval. A shift alone is likelier, so the votes
# for these count less: by a factor, and by so much for each interval of error.
_SKEWS = (-0.08, 0.08, -0.16, 0.16, -0.24, 0.24, -0.32, 0.32, -0.4, 0.4)
_SKEW_FACTOR, _SKEW_SLOPE = 0.85, 0.3
# Losses are sought up to this long, and up to a number of frames within these bounds.
_MAX_LOST_S, _LOST_FRAMES = 4.0, (3, 240)
# A step of less than this share of the interval is a short one.
_SHORT_STEP = 0.6
# Over a loss, a vehicle strays from its forecast by about this speed. A wider fit would be one by chance.
_STRAY_MPS, _MAX_STRAY_M = 0.9, 2.5


class Voters(NamedTuple):
    """Settled tracks of the last scan: their rows, and their filtered places and velocities there."""

    rows: Ints
    place: Floats
    velocity: Floats
    speed: Floats


class Jump(NamedTuple):
    """What a vote found."""

    shift: Floats  # of the whole frame, in metres
    late_s: float = 0.0  # how much later than its timestamp this frame alone was taken
    lost_s: float = 0.0  # the time of the frames that are missing before it
    sure: bool = False


def voters_among(buffer: Buffer, first: int, end: int) -> Voters:
    """Choose voters from these rows of one scan, evenly by speed, which no turn or order changes."""
    motion = buffer["motion"][first:end]
    speed = np.hypot(motion["vx"], motion["vy"])
    rows = np.flatnonzero(motion["seen"] >= _SETTLED)
    parked = buffer["detection"]["parked"][first:end][rows] > 0
    driving = _evenly(rows[~parked & (speed[rows] > MOVING_MPS)], speed, _MAX_VOTERS)
    standing = _evenly(rows[parked | (speed[rows] <= MOVING_MPS)], speed, _ENOUGH_VOTERS - len(driving))
    rows = np.concatenate([driving, standing])
    state = motion[rows]
    place = buffer["position"][first + rows] + pairs(state, "x", "y")
    return Voters(first + rows, place, pairs(state, "vx", "vy").astype(np.float64), speed[rows])


def _evenly(rows: Ints, speed: Floats, count: int) -> Ints:
    if len(rows) <= count or count <= 0:
        return rows[: max(count, 0)]
    return rows[np.argsort(speed[rows])[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]]


class Vote:
    """The vote on a frame's `positions`, which come `step_s` after the voters' and have `noise` in m²."""

    def __init__(self, voters: Voters, positions: Floats, step_s: float, noise: float) -> None:
        self._voters, self._positions, self._step_s = voters, positions, step_s
        self._tolerance = _FIT_VARIANCES * noise + min((_SPEED_CHANGE_MPS * step_s) ** 2, _MAX_MANOEUVRE_M2)
        self._forecast = voters.place + voters.velocity * step_s
        self._squares = nearest_squares(self._forecast, positions)
        self._content = self._squares < self._tolerance
        # Voters for which the frame has no detections at all cannot agree on anything.
        self._count = min(len(voters.rows), len(positions))
        self.in_place = bool(self._content.sum() >= _CONTENT * self._count)

    @property
    def astray(self) -> bool:
        """Whether hardly any voter finds a detection, even if it has swerved."""
        if self.in_place:
            return False
        return bool((self._squares < self._tolerance + self._swerve_m() ** 2).sum() < _LOST * self._count)

    def find_jump(self, interval_s: float, shaky: bool, upset: bool) -> Jump | None:
        """The jump that fits best, if any does. A `shaky` sensor's frames are always a little off.

        In an `upset`, the picture has just jumped, and a jump back is not taken for the traffic's doing.
        """
        moving = self._voters.speed > MOVING_MPS
        movers_content = self._content[moving].sum() >= _CONTENT * moving.sum()
        if self._count < 2 or (self.in_place and movers_content and not shaky):
            return None
        tree = cKDTree(self._positions, balanced_tree=False)
        # Times that are stamped in bursts make short steps, in which no frame can have been lost.
        may_be_lost = not movers_content and self._step_s > _SHORT_STEP * interval_s
        loss_votes, loss = (
            self._find_loss(tree, moving, min(self._step_s, interval_s)) if may_be_lost else (0, None)
        )
        shift_votes, shift = self._find_shift(tree, shaky)
        # Traffic that all goes one way fits both. A shift is seldom a whole number of its steps by chance.
        jump = loss if loss and loss_votes >= _SKEW_FACTOR * shift_votes else shift
        return None if jump and not (shaky or upset) and self._is_driven(jump) else jump

    def _is_sure(self, votes: float, content: int, count: int) -> bool:
        return votes >= max(_SURE * count, 2) and content <= _DISSENT * votes

    def _goes_one_way(self, share: float) -> bool:
        return bool(math.hypot(*self._voters.velocity.mean(axis=0)) > share * self._voters.speed.mean())

    def _swerve_m(self) -> float:
        return (_PLATOON_SWERVE_M if self._goes_one_way(_PLATOON) else _SWERVE_M) * self._step_s**2

    def _is_driven(self, jump: Jump) -> bool:
        """Whether the voters are a convoy that may have made this jump by braking, turning or starting.

        If that were taken out, their filters would never learn of it, and it would be found in every frame.
        """
        velocity = self._voters.velocity.mean(axis=0)
        step = velocity * (self._step_s + jump.lost_s) + jump.shift
        within_reach = math.hypot(*step) < (math.hypot(*velocity) + _GAIN_MPS) * self._step_s
        return within_reach and self._goes_one_way(_CONVOY)

    def _find_shift(self, tree: cKDTree, shaky: bool) -> tuple[float, Jump | None]:
        reach_m = _FAR_JUMP_M if self._content.sum() < _LOST * self._count and not shaky else _NEAR_JUMP_M
        ranks = range(1, min(_MAX_CANDIDATES, tree.n) + 1)
        distances, rows = tree.query(self._forecast, ranks, distance_upper_bound=reach_m)
        counts = np.isfinite(distances).sum(axis=1)
        order = np.lexsort((distances[:, 0], counts))
        offsets = (self._positions[np.minimum(rows, tree.n - 1)] - self._forecast[:, None])[order]
        content, voters = int(self._content.sum()), len(counts)
        votes, x, y = _densest(offsets, counts[order], self._tolerance)
        sure = self._is_sure(votes, content, self._count) and math.hypot(x, y) > self._swerve_m()
        jump = Jump(np.array([x, y]), sure=sure)
        if voters < CROWD or math.hypot(x, y) > _NEAR_JUMP_M:
            return (votes, jump) if sure else (0.0, None)
        for skew in _SKEWS if votes <= _CONTENT * voters else ():
            late_s = skew * self._step_s
            moved = offsets - late_s * self._voters.velocity[order, None]
            agreeing, x, y = _densest(moved, counts[order], self._tolerance)
            if (agreeing := agreeing * (_SKEW_FACTOR - _SKEW_SLOPE * abs(skew))) > votes:
                votes, jump = agreeing, Jump(np.array([x, y]), late_s)
        needed = max(0.0 if shaky else _BEATS_FACTOR * content + _BEATS_MARGIN, _PLURALITY * voters)
        return (votes, jump) if votes > needed else (0.0, None)

    def _find_loss(self, tree: cKDTree, moving: Flags, interval_s: float) -> tuple[int, Jump | None]:
        lost_s = interval_s * np.arange(1, np.clip(round(_MAX_LOST_S / interval_s), *_LOST_FRAMES) + 1)
        forecasts = self._forecast[moving] + lost_s[:, None, None] * self._voters.velocity[moving]
        tolerance = self._tolerance + np.minimum(_STRAY_MPS * lost_s, _MAX_STRAY_M)[:, None] ** 2
        squares = tree.query(forecasts)[0] ** 2
        # A close fit counts for more than a loose one, so the next car of a platoon seldom wins.
        best = int(np.argmin(np.minimum(squares / tolerance, 1.0).sum(axis=1)))
        votes = int((squares[best] < tolerance[best]).sum())
        # Among a few, one with a detection anywhere near its forecast has more likely swerved.
        swerved = self._tolerance + (self._swerve_m() ** 2 if moving.sum() < CROWD else 0.0)
        content = int((self._squares[moving] < swerved).sum())
        if not self._is_sure(votes, content, min(moving.sum(), self._count)):
            return 0, None
        return votes + int(self._content[~moving].sum()), Jump(
            np.zeros(2), lost_s=float(lost_s[best]), sure=True
        )


@kernel
def nearest_squares(places: Floats, positions: Floats) -> Floats:
    """The squared distance from each of a few places to the nearest position."""
    squares = np.empty(len(places))
    for k in range(len(places)):
        x, y, least = places[k, 0], places[k, 1], 1e30
        for row in range(len(positions)):
            least = min(least, (positions[row, 0] - x) ** 2 + (positions[row, 1] - y) ** 2)
        squares[k] = least
    return squares


@kernel
def _densest(offsets: Floats, counts: Ints, tolerance: float) -> tuple[float, float, float]:
    """How many voters agree best, and on what shift. Each has `counts` offsets, and one vote."""
    best, best_x, best_y, tried = 0.0, 0.0, 0.0, 0
    for voter in range(len(counts)):
        for k in range(min(counts[voter], _MAX_SHIFTS - tried)):
            votes, x, y = _agreeing(offsets, counts, offsets[voter, k, 0], offsets[voter, k, 1], tolerance)
            if votes > best:
                best, best_x, best_y = votes, x, y
        tried += counts[voter]
    # The winner began as one noisy offset, so the votes are counted again around its mean.
    return _agreeing(offsets, counts, best_x, best_y, tolerance)


@kernel
def _agreeing(
    offsets: Floats, counts: Ints, x: float, y: float, tolerance: float
) -> tuple[float, float, float]:
    """The number of voters with an offset near this shift, and the mean of their nearest."""
    votes = sum_x = sum_y = 0.0
    for voter in range(len(counts)):
        least, nearest = tolerance, -1
        for k in range(counts[voter]):
            square = (offsets[voter, k, 0] - x) ** 2 + (offsets[voter, k, 1] - y) ** 2
            if square < least:
                least, nearest = square, k
        if nearest >= 0:
            votes += 1.0
            sum_x += offsets[voter, nearest, 0]
            sum_y += offsets[voter, nearest, 1]
    return votes, sum_x / max(votes, 1.0), sum_y / max(votes, 1.0)
