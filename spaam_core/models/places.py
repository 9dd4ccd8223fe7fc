"""How dense detections and clutter are in each place, learnt from the feed."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Records
from spaam_core.models.bursts import burst_density
from spaam_core.models.cells import Cells, claim, find
from spaam_core.models.sites import Links, in_track
from spaam_core.models.tuning import Tuning
from spaam_core.runtime.kernels import inlined, scan

SIDE_M = 32.0
# Counts of detections: all of them, and those that were clutter.
PLACE = np.dtype([(name, np.float32) for name in ("detections", "clutter")], align=True)

_SPLITTING_SHARE = 0.025


class Rates(NamedTuple):
    """Figures for the whole feed, against which a place's own counts are weighed."""

    looks: float  # frames behind the counts
    clutter_share: float
    twin_share: float  # of vehicles that are detected twice
    fresh_look: int  # in this frame and the next, every vehicle is new


@inlined
def splitting(rates: Rates) -> float:
    """From 0 to 1, how sure it is that this detector splits vehicles."""
    return min(rates.twin_share / _SPLITTING_SHARE, 1.0) ** 3


@scan
def learn_clutter(places: Cells, sites: Records, links: Links, first: int, end: int, rates: Rates) -> None:
    for row in range(first, end):
        site = sites[row]
        place = places.records[claim(places, site.x, site.y)]
        place.detections += 1.0
        if not in_track(links, row):
            place.clutter += site.twin * rates.twin_share < 1e-4


@scan
def appraise(
    places: Cells, sites: Records, first: int, end: int, rates: Rates, tuning: Tuning, hope: float
) -> None:
    """Set the clutter density and the birth cost of these rows."""
    prior = tuning.place_prior
    shadow_density = tuning.shadow_density * splitting(rates)
    for row in range(first, end):
        site = sites[row]
        place = places.records[find(places, site.x, site.y)]
        density = (place.detections + 2.0) / ((rates.looks + 4.0) * SIDE_M**2)
        clutter = (
            tuning.clutter_gain
            * density
            * (place.clutter + prior * rates.clutter_share)
            / (place.detections + prior)
        )
        births = tuning.birth_share
        if site.look <= rates.fresh_look + 2:
            births += 0.7 * 0.2 ** (site.look - rates.fresh_look)
        else:
            # A burst may also be traffic that has just come into view, so it makes births likelier too.
            burst = burst_density(site, tuning)
            clutter, density = max(clutter, burst), max(density, burst)
        clutter += tuning.twin_gain * site.twin * rates.twin_share + site.shadow * shadow_density
        site.clutter = math.log(clutter)
        site.birth = site.clutter - math.log(density * births) - hope
