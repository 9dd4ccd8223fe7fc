"""Smoothed positions and velocities, whichever method made the links."""

import numpy as np

from spaam_core.buffer.graph import CONTEXT_DETECTIONS, CONTEXT_S, MAX_CONTEXT, NONE, LinkGraph
from spaam_core.data.arrays import Floats, Ints
from spaam_core.runtime.kernels import kernel
from spaam_core.runtime.parts import inlined

# A parabola is fitted through a detection and its neighbours. A neighbour counts for less the further a
# vehicle can stray from a parabola in the time between them.
_NOISE = 0.3  # m²
_JERK = 2.0  # m²/s⁵
_ACCELERATION = 2.0  # m²/s⁴, the prior that keeps a fit through two or three points straight
_VELOCITY = 2500.0  # m²/s², the prior that gives a lone detection no velocity
_NEIGHBOUR_S = 5.0


@kernel
def smooth(graph: LinkGraph, rows: Ints) -> tuple[Floats, Floats]:
    """The position and velocity at each of these rows."""
    position, velocity = np.empty((len(rows), 2)), np.empty((len(rows), 2))
    for k in range(len(rows)):
        position[k, 0], position[k, 1], velocity[k, 0], velocity[k, 1] = _fit(graph, rows[k])
    return position, velocity


@inlined
def _fit(graph: LinkGraph, row: int) -> tuple[float, float, float, float]:
    # Weighted sums of the powers of time, and of those times x and y.
    s0, s1, s2, s3, s4 = 1.0 / _NOISE, 0.0, 0.0, 0.0, 0.0
    x0 = x1 = x2 = y0 = y1 = y2 = 0.0
    for links in (graph.predecessor, graph.successor):
        other = links[row]
        for count in range(MAX_CONTEXT):
            span_s = _NEIGHBOUR_S if count < CONTEXT_DETECTIONS else CONTEXT_S
            if other == NONE or abs(graph.time[other] - graph.time[row]) > span_s:
                break
            t = graph.time[other] - graph.time[row]
            x = graph.position[other, 0] - graph.position[row, 0]
            y = graph.position[other, 1] - graph.position[row, 1]
            w = 1.0 / (_NOISE + _JERK * abs(t) ** 5 / 120.0)
            s0, s1, s2, s3, s4 = s0 + w, s1 + w * t, s2 + w * t**2, s3 + w * t**3, s4 + w * t**4
            x0, x1, x2 = x0 + w * x, x1 + w * x * t, x2 + w * x * t * t
            y0, y1, y2 = y0 + w * y, y1 + w * y * t, y2 + w * y * t * t
            other = links[other]
    # Eliminate the quadratic term, then solve for the other two.
    curve = 1.0 / (s4 + 4.0 / _ACCELERATION)
    a, b, c = s0 - s2 * s2 * curve, s1 - s2 * s3 * curve, s2 + 1.0 / _VELOCITY - s3 * s3 * curve
    x0, x1, y0, y1 = x0 - s2 * x2 * curve, x1 - s3 * x2 * curve, y0 - s2 * y2 * curve, y1 - s3 * y2 * curve
    scale = 1.0 / (a * c - b * b)
    x = graph.position[row, 0] + (c * x0 - b * x1) * scale
    y = graph.position[row, 1] + (c * y0 - b * y1) * scale
    return x, y, (a * x1 - b * x0) * scale, (a * y1 - b * y0) * scale
