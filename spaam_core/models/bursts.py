"""Clutter that comes and goes, as along the moving edge of the image.

`places.py` averages over minutes, and a burst is over in a few frames. So each detection also counts the
untracked detections around it in its own frame.
"""

from spaam_core.data.arrays import Records
from spaam_core.models.sites import Links, in_track
from spaam_core.models.tuning import Tuning
from spaam_core.runtime.kernels import inlined, scan

_REACH_M = 90.0
# Bounds the time that a jam can take.
_MAX_NEIGHBOURS = 24


@scan
def count_strays(sites: Records, links: Links, first: int, end: int) -> None:
    """Count each row's untracked neighbours in its strip. Rows run along x, within strips."""
    for row in range(first, end):
        sites[row].strays = 0.0
    for row in range(first, end):
        if in_track(links, row):
            continue
        site = sites[row]
        for step in (-1, 1):
            for other in range(row + step, min(max(row + step * _MAX_NEIGHBOURS, first - 1), end), step):
                near = sites[other]
                if near.look != site.look or abs(near.x - site.x) > _REACH_M:
                    break
                near.strays += abs(near.y - site.y) < _REACH_M


@inlined
def burst_density(site: Records, tuning: Tuning) -> float:
    """Untracked detections per m², beyond the few that lie near any vehicle by chance."""
    return tuning.burst_gain * max(site.strays - tuning.burst_slack, 0.0) / (2.0 * _REACH_M) ** 2
