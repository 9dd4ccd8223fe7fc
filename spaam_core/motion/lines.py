"""A straight line at a steady speed, fitted to a few points by least squares."""

from typing import NamedTuple

from spaam_core.runtime.parts import inlined


class Sums(NamedTuple):
    """Over points whose times and places are near zero."""

    points: float
    t: float
    x: float
    y: float
    tt: float
    tx: float
    ty: float
    squares: float


class Line(NamedTuple):
    vx: float
    vy: float
    speed_squared: float
    inertia: float  # s². The variance of the velocity on each axis is a point's, divided by this.
    scatter: float  # m² on each axis, of the points about the line


NO_POINTS = Sums(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def with_point(s: Sums, t: float, x: float, y: float) -> Sums:
    squares = s.squares + x * x + y * y
    return Sums(s.points + 1.0, s.t + t, s.x + x, s.y + y, s.tt + t * t, s.tx + t * x, s.ty + t * y, squares)


@inlined
def line_of(s: Sums) -> Line:
    """It needs three points."""
    inertia = s.tt - s.t * s.t / s.points
    vx, vy = (s.tx - s.t * s.x / s.points) / inertia, (s.ty - s.t * s.y / s.points) / inertia
    left = s.squares - (s.x * s.x + s.y * s.y) / s.points - (vx * vx + vy * vy) * inertia
    return Line(vx, vy, vx * vx + vy * vy, inertia, max(left, 0.0) / (2.0 * s.points - 4.0))
