"""From a link's probability under the model to the confidence that is published."""

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Records
from spaam_core.models.sites import Links
from spaam_core.models.tuning import Tuning
from spaam_core.runtime.kernels import scan

# The `twin` density of a neighbour about 6 m away, the furthest that splits commonly lie.
_TWIN_DENSITY = 0.0014


@scan
def calibrate(sites: Records, links: Links, first: int, end: int, tuning: Tuning, twin_doubt: float) -> None:
    """Allow for the rivals that were not weighed, and for not knowing which of two twins is the vehicle."""
    for row in range(first, end):
        before = links.predecessor[row]
        if before == NONE:
            continue
        believed = min(max(links.confidence[row], 1e-6), 1.0 - 1e-9)
        odds = (believed / (1.0 - believed)) ** tuning.modesty
        twin = max(sites[row].twin, sites[before].twin)
        links.confidence[row] = odds / (1.0 + odds) * (1.0 - twin_doubt * twin / (twin + _TWIN_DENSITY))
