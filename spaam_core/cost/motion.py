"""Motion: how well a detection fits the filter's forecast, or a turn at a corner."""

import math
from typing import NamedTuple

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.motion.coasting import coast, coasts
from spaam_core.motion.filter import below, follow, from_step, turn_density
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.parts import inlined


class MotionParameters(NamedTuple):
    """Those of a track's first link. The filter's are in `motion/parameters.py`."""

    top_share: float = 0.56  # of `max_speed_mps`: up to this speed, all are about equally likely
    least_top_mps: float = 28.0  # but never less than this, the speed of a motorway
    unturned: float = 1e-3  # per m²: no turn competes with a link of this density, so none is computed

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        dynamics, m, dx, dy, dt = tracks.dynamics, link.m, link.dx, link.dy, link.dt
        if not link.in_time:
            return outcome
        if m.seen < 2.0:  # Any direction, and any usual speed.
            speed = math.sqrt(dx * dx + dy * dy) / dt
            top = max(self.least_top_mps, self.top_share * tracks.max_speed_mps)
            density = below(speed * speed, top) / (2.0 * math.pi * top * (speed + 1.0))
            return density / (dt * dt), from_step(dynamics, 2.0, dx, dy, dt, 0.0)
        if coasts(dynamics, dt, link.scans):
            return coast(dynamics, m, dx, dy, dt)
        density, after = follow(dynamics, m, dx, dy, dt)
        turned = turn_density(dynamics, m, dx, dy, dt) if link.directed and density < self.unturned else 0.0
        if turned > density:
            after = from_step(dynamics, after.seen, dx, dy, dt, dynamics.turning.restart_mps)
        return density + turned, after


class MotionTerm(Term):
    """The density of a link's head under the motion model. The later terms change it."""

    parameters = MotionParameters()

    def kernel(self) -> MotionParameters:
        return self.parameters
