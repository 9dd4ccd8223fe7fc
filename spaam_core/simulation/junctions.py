"""Signals and right of way. A junction lets in one group of turns at a time, so paths never cross."""

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.simulation.lanes import FIRST_LEFT_GROUP, NONE, Lanes

_CYCLE_S = (45.0, 75.0)
_ALL_RED_S = 3.0
# How long a driver lets a moving stream pass before it has to give way; twice that for turning left.
_PATIENCE_S = 5.0


class Junctions:
    def __init__(self, lanes: Lanes, random: np.random.Generator) -> None:
        self._lanes = lanes
        self._cycle_s = random.uniform(*_CYCLE_S, len(lanes.signalled))
        self._offset_s = random.uniform(0, self._cycle_s)

    def is_green(self, turn: Ints, time_s: float) -> Flags:
        junction = self._lanes.junction[turn]
        cycle_s = self._cycle_s[junction]
        phase_s = (time_s + self._offset_s[junction] + self._lanes.axis[turn] * cycle_s / 2) % cycle_s
        return (phase_s < cycle_s / 2 - _ALL_RED_S) | ~self._lanes.signalled[junction]

    def admit(self, asked: Ints, waited_s: Floats, taken: Ints) -> Flags:
        """Which of the turns `asked` for may go ahead, while the turns `taken` are under way."""
        junction, group = self._lanes.junction[asked], self._lanes.group[asked]
        holder = np.full(len(self._cycle_s), NONE)
        holder[self._lanes.junction[taken]] = self._lanes.group[taken]
        claim = waited_s + _PATIENCE_S * ((holder[junction] == group) * 1.0 - (group >= FIRST_LEFT_GROUP))
        order = np.lexsort((-claim, junction))
        strongest = order[np.diff(junction[order], prepend=NONE) != 0]
        chosen = np.full(len(holder), NONE)
        chosen[junction[strongest]] = group[strongest]
        return (group == chosen[junction]) & ((holder[junction] == NONE) | (holder[junction] == group))
