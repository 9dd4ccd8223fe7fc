"""Motion: how well a detection fits the filter's forecast, or a turn at a corner."""

import math
from typing import NamedTuple

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.motion.coasting import coast, coasts
from spaam_core.motion.filter import follow, from_step, turn_density
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined

# No turn competes with a link of this density.
_UNTURNED = 1e-3


class Kinematics(NamedTuple):
    usual_top_mps: float = 28.0  # or so much below a higher `max_speed_mps`:
    margin_mps: float = 22.0

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        dynamics, m, dx, dy, dt = tracks.dynamics, link.m, link.dx, link.dy, link.dt
        if not link.in_time:
            return outcome
        if m.seen < 2.0:  # Any direction, and any usual speed.
            speed, top = (
                math.sqrt(dx * dx + dy * dy) / dt,
                max(self.usual_top_mps, tracks.max_speed_mps - self.margin_mps),
            )
            density = 1.0 / (2.0 * math.pi * top * (speed + 1.0) * (1.0 + (speed / top) ** 6))
            return density / (dt * dt), from_step(dynamics, 2.0, dx, dy, dt, 0.0)
        if coasts(dynamics, dt, link.scans):
            return coast(dynamics, m, dx, dy, dt)
        density, after = follow(dynamics, m, dx, dy, dt)
        turned = turn_density(dynamics, m, dx, dy, dt) if link.directed and density < _UNTURNED else 0.0
        if turned > density:
            after = from_step(dynamics, after.seen, dx, dy, dt, dynamics.turning.restart_mps)
        return density + turned, after


class MotionTerm(Term):
    kernel = Kinematics
