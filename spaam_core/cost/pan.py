"""Pan: while an unregistered camera turns, whatever stands on the ground moves with the picture."""

from typing import NamedTuple

import numpy as np

from spaam_core.cost.term import Link, Outcome, Term
from spaam_core.data.arrays import Floats
from spaam_core.motion.filter import MAX_SEEN, bell, from_step
from spaam_core.motion.tracks import CONFIRMED, Tracks
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.turning import steps_of_turn


class PanParameters(NamedTuple):
    standing: float = 0.5  # the share of vehicles that stand
    spread_m: float = 0.5  # the standard deviation of a standing vehicle's step, as from parallax
    tracked: float = 0.8  # a turn is sought only if a smaller share of the last frame had a forecast


class Pan(NamedTuple):
    parameters: PanParameters
    steps: Floats  # that would bring a standing vehicle to each row from the scan before; NaN without a turn

    @inlined
    def link(self, tracks: Tracks, link: Link, outcome: Outcome) -> Outcome:
        (density, after), dx, dy = outcome, self.steps[link.head, 0], self.steps[link.head, 1]
        if dx != dx or link.scans > 1:
            return outcome
        given = self.parameters
        variance = 2.0 * tracks.dynamics.noise + given.spread_m**2
        carried = bell((link.dx - dx) ** 2 / variance) * bell((link.dy - dy) ** 2 / variance) / variance
        if given.standing * carried > (1.0 - given.standing) * density:
            after = from_step(
                tracks.dynamics, min(link.m.seen + 1.0, MAX_SEEN), link.dx, link.dy, link.dt, 1.0
            )
        return given.standing * carried + (1.0 - given.standing) * density, after


class PanTerm(Term):
    """Mixes into a link's density that of a vehicle that stands while the picture turns."""

    parameters = PanParameters()

    def start(self) -> None:
        self.buffer.add_column("pan", np.float32, 2)

    def kernel(self) -> Pan:
        return Pan(self.parameters, self.buffer["pan"])

    def admit(self, first: int) -> None:
        buffer = self.buffer
        buffer["pan"][first:] = np.nan
        previous = int(np.searchsorted(buffer["frame"], buffer["frame"][first] - 1))
        if previous < buffer.first_open or previous == first:
            return
        # The search is dear, so it waits for a sign: few of the last frame's detections had a forecast.
        tracked = np.mean(buffer["motion"]["seen"][previous:first] >= CONFIRMED)
        if self.scans.turning or tracked < self.parameters.tracked:
            steps = steps_of_turn(buffer["position"][previous:first], buffer["position"][first:])
            self.scans.turning = steps is not None
            buffer["pan"][first:] = np.nan if steps is None else steps
