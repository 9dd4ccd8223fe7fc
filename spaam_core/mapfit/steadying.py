"""Takes the drift out of a feed before it is tracked.

A car that waits unseen at a signal must come back where it stopped, and what is learnt of the ground must
stay there. So each frame is shifted by as much as the correction has changed. The error that the feed had
when it was first fitted stays in, since to take that out would itself be a drift.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.data.places import Complexes
from spaam_core.mapfit.correction import SPACING_M, Correction, Lattice

# A difference from the newest fit is made up over this long, which smooths the fits' noise.
_CATCH_UP_S = 5.0
# The drift is taken as steady for this long at most, and as no faster than this.
_STEADY_S, _MAX_DRIFT_MPS = 8.0, 2.0


class Steadying(NamedTuple):
    """Three fields, at the nodes of `grid` and at the time `since`. The default shifts nothing."""

    since: float = 0.0
    grid: Lattice = Lattice()
    applied: Complexes = np.zeros(9, complex)
    left_in: Complexes = np.zeros(9, complex)  # the part of the correction that is not applied
    drift: Complexes = np.zeros(9, complex)  # of `applied`, in a second

    def at(self, places: Complexes, time: float) -> Complexes:
        """The shift of these places of a frame."""
        return self.grid.interpolate(self._applied(time), places)

    def following(self, correction: Correction | None, time: float, anew: bool) -> "Steadying":
        """The same shifts at this time, which from then on follow a correction, or stand still without one.

        With `anew` the correction is not the sequel of the last, so their difference is no drift.
        """
        if correction is None:
            return self._replace(since=time, applied=self._applied(time), drift=0 * self.drift)
        grid = correction.lattice
        row, column = np.divmod(np.arange(grid.rows * grid.columns), grid.columns)
        nodes = grid.corner + SPACING_M * (column + 1j * row)
        nearest = self.grid.stencil(nodes)[0][:, 4]
        applied = self._applied(time)[nearest]
        now, later = (
            correction.similarity_at(nodes, at) + correction.field * correction.turn(at)
            for at in (time, time + _CATCH_UP_S)
        )
        left_in = now - applied if anew else self.left_in[nearest]
        drift = (later - left_in - applied) / _CATCH_UP_S
        return Steadying(
            time, grid, applied, left_in, drift / np.maximum(np.abs(drift) / _MAX_DRIFT_MPS, 1.0)
        )

    def _applied(self, time: float) -> Complexes:
        return self.applied + self.drift * min(time - self.since, _STEADY_S)
