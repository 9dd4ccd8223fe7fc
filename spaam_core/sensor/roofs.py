"""Roofs: seen from an orbit, whatever is high above the ground seems to move, and is taken for traffic.

Parallax carries every roof against the aircraft's own motion. So roofs are slow and steady, all head the same
way at any moment, at speeds that differ with their heights, and that way turns with the orbit. A track is
withheld while it keeps to that heading. A vehicle can do so only briefly, since its road does not turn along.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Flags, Floats, Records, record
from spaam_core.motion.lines import NO_POINTS, line_of, with_point
from spaam_core.runtime.kernels import kernel

# A straight line through the buffered rows of a chain, which begins to be open at `row`.
_LINE = record(
    row=np.int64,
    time=np.float64,  # the mean
    speed=np.float64,  # infinite if it is too fast or too unsteady for a roof
    heading=np.float64,
    spread=np.float64,  # the standard error of that
)
# A roof 200 m high, seen at 45 degrees from an orbit of three minutes, is no faster.
_TOP_MPS = 7.0
# Roofs are placed less exactly than vehicles: by up to this, beyond twice a detection's noise.
_SLACK_M = 0.6
# A few points may fit well by chance, so their scatter is taken to be at least this share of that.
_LEAST_SLACK = 0.3
# A heading is known if its standard error is below the first, and votes below half that. The second is added
# to any tolerance.
_KNOWN, _TOLERANCE = math.radians(20), math.radians(4)
_SIGMAS = 2.5
# Tracks this close share one vote, so that a queue counts for little.
_CROWD_M = 40.0
# A common heading needs so many votes and this share of all. More tracks than the last are not asked.
_LEAST_VOTES, _LEAST_SHARE, _MOST_VOTERS = 3.5, 0.35, 400
# Roofs differ in speed by this share. What the picture's own drift moves does not.
_SPEED_SPREAD = 0.1
# The turn is fitted over so many seconds and at least so many batches. An orbit takes minutes.
_HISTORY_S, _LEAST_BATCHES, _ORBIT_S = 24.0, 4, (90.0, 900.0)
# The first share of the batches must keep to a steady turn, to within the second share of its whole angle.
_STEADY_SHARE, _STRAY_SHARE = 0.8, 0.15
# A track's evidence is the angle through which it has turned with the roofs, and it is withheld above zero.
# One that has driven starts from the lower bound. Going another way counts against it so many times as fast.
_DRIVEN, _SURE, _AGAINST = -math.radians(30), math.radians(10), 3.0
# Without a common heading, all evidence is gone after so long.
_DOUBT_S = 6.0


class Parallax(NamedTuple):
    time: float
    heading: float  # of all roofs at that time, in radians
    turn: float  # radians a second


class Roofs:
    """Keeps the buffer's column "roof", which publishing heeds."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        self.history = np.empty((0, 2))  # times, and the common heading at each

    def judge(self, end: int, noise: float) -> None:
        """Weigh the chains of the rows before `end`, which are about to become final."""
        buffer = self._buffer
        graph, evidence = buffer.graph, buffer["roof"]
        lines = _fit_lines(graph, buffer["spot_offset"], end, _SLACK_M + 2.0 * math.sqrt(noise))
        before = graph.predecessor[lines["row"]]
        so_far = np.where(before == NONE, 0.0, evidence[before])
        driving = np.isinf(lines["speed"])
        known = ~driving & (lines["spread"] < _KNOWN)
        span_s = graph.time[end - 1] - graph.time[graph.first_open] + buffer.interval_s
        if parallax := self._parallax(lines[~driving & (lines["spread"] < _KNOWN / 2) & (so_far > _DRIVEN)]):
            expected = parallax.heading + parallax.turn * (lines["time"] - parallax.time)
            agrees = _agree(lines["heading"], expected, lines["spread"])
            now = so_far + known * np.where(agrees, 1.0, -_AGAINST) * abs(parallax.turn) * span_s
        else:
            now = np.where(so_far > 0, np.maximum(so_far - _SURE * span_s / _DOUBT_S, 0.0), so_far)
        now = np.where(driving, _DRIVEN, np.clip(now, _DRIVEN, _SURE))
        # A track that has been published ends here, and the roof goes on as a chain of its own.
        found = (now > 0) & (before != NONE) & (buffer["sequence"][before] > 0)
        graph.successor[before[found]] = graph.predecessor[lines["row"][found]] = NONE
        buffer["horizon"][before[found]] = -np.inf
        evidence[lines["row"]] = now

    def _parallax(self, lines: Records) -> Parallax | None:
        """Note the heading that these tracks share, and return it if it has been turning steadily."""
        history = self.history[self.history[:, 0] > self._buffer.now - 2 * _HISTORY_S]
        if len(lines) >= _LEAST_VOTES and (common := self._common_heading(lines)):
            history = np.vstack([history, common])
            self.history = history = history[history[:, 0] > common[0] - _HISTORY_S]
        if len(history) < _LEAST_BATCHES:
            return None
        times, headings = history[:, 0] - history[-1, 0], np.unwrap(history[:, 1])
        # Medians over all pairs, since one batch's vote may have gone to a queue.
        early, late = np.triu_indices(len(times), 1)
        turn = float(np.median((headings[late] - headings[early]) / (times[late] - times[early] + 1e-9)))
        heading = float(np.median(headings - turn * times))
        stray = np.quantile(np.abs(headings - turn * times - heading), _STEADY_SHARE)
        steady = stray < min(_TOLERANCE, _STRAY_SHARE * abs(turn) * np.ptp(times))
        orbits = _ORBIT_S[0] * abs(turn) < 2 * math.pi < _ORBIT_S[1] * abs(turn)
        return Parallax(history[-1, 0], heading, turn) if steady and orbits else None

    def _common_heading(self, lines: Records) -> tuple[float, float] | None:
        lines = lines[np.argsort(lines["spread"])[:_MOST_VOTERS]]
        places = self._buffer["position"][lines["row"]]
        votes = 1.0 / cKDTree(places).query_ball_point(places, _CROWD_M, return_length=True)
        agree = _agree(lines["heading"][:, None], lines["heading"], lines["spread"])
        roofs = agree[np.argmax(agree @ votes)]
        if votes[roofs].sum() < max(_LEAST_VOTES, _LEAST_SHARE * votes.sum()):
            return None
        if np.std(speeds := lines["speed"][roofs]) < _SPEED_SPREAD * speeds.mean():
            return None
        weights = votes[roofs] / (lines["spread"][roofs] + 0.25 * _TOLERANCE) ** 2
        heading = np.angle(weights @ np.exp(1j * lines["heading"][roofs]))
        return float(np.average(lines["time"][roofs], weights=weights)), float(heading)


def _agree(heading: Floats, other: Floats, spread: Floats) -> Flags:
    return np.abs((heading - other + np.pi) % (2 * np.pi) - np.pi) < _TOLERANCE + _SIGMAS * spread


@kernel
def _fit_lines(graph: LinkGraph, spot_offsets: Floats, end: int, slack_m: float) -> Records:
    """A line for each chain that has open rows before `end`, but for parked cars."""
    lines, count = np.empty(end - graph.first_open, _LINE), 0
    for first in range(graph.first_open, end):
        if graph.predecessor[first] >= graph.first_open or not np.isnan(spot_offsets[first, 0]):
            continue
        line, row, count = lines[count], first, count + 1
        line.row, line.time = first, graph.time[first]
        line.speed, line.heading, line.spread = 0.0, 0.0, np.inf
        fit = NO_POINTS
        while row != NONE and line.speed == 0.0:
            t = graph.time[row] - graph.time[first]
            x = graph.position[row, 0] - graph.position[first, 0]
            y = graph.position[row, 1] - graph.position[first, 1]
            if x * x + y * y > (_TOP_MPS * t + 3.0 * slack_m) ** 2:
                line.speed = np.inf
            fit, row = with_point(fit, t, x, y), graph.successor[row]
        if fit.points >= 4.0 and line.speed == 0.0:
            found = line_of(fit)
            line.time, line.heading = graph.time[first] + fit.t / fit.points, math.atan2(found.vy, found.vx)
            line.speed = np.inf if found.scatter > slack_m**2 else math.sqrt(found.speed_squared)
            variance = max(found.scatter, (_LEAST_SLACK * slack_m) ** 2) / found.inertia
            line.spread = math.sqrt(variance / (found.speed_squared + 1e-9))
    return lines[:count]
