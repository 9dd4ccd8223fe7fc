"""Samples of moving traffic, and the road that each most likely drives on."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Records
from spaam_core.data.places import Complexes, as_pairs
from spaam_core.mapfit.correction import Correction
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.snapping import snap

# `heading` has length 1. `on_road` is how well the fit of its day foretold the sample, from 0 to 1.
SAMPLE = np.dtype([("place", "<c8"), ("heading", "<c8"), ("time", "<f8"), ("on_road", "<f4")])

_LANE_M = 3.4
# A detection's noise and the local error of a good map.
_NOISE_M = 1.5
# How far a heading strays from its road's, in radians: bends are drawn as corners, and vehicles change lanes.
HEADING_SPREAD = 0.25
# A sample is as likely off the map as on a road at this bell's height, which is 2.4 standard deviations out.
_OFF_MAP = 0.05
# Detections plainly lie on the roads if more of them do than after a shift of this size: so many times more
# than on average, and than in the best direction, which is along the busiest roads.
_ASIDE_M, _OVER_MEAN, _OVER_BEST = 15.0, 1.6, 1.05
_MAX_PLACES = 1000


class Matches(NamedTuple):
    """One row for each sample."""

    on_road: Floats  # the chance that it drives on this road
    normal: Complexes  # of the road, to the driver's left
    left_m: Floats  # how far left of the map's line the corrected sample lies
    variance: Floats  # of that about the middle of its lanes, in m²
    side_m: Floats  # (n, 2): how far left that middle lies, for each unit of `Correction.sides`


def match(network: RoadNetwork, samples: Records, correction: Correction, blur_m: float = 0.0) -> Matches:
    """The best road of each sample under a correction, which may itself be off by about `blur_m`."""
    snaps = snap(network, as_pairs(samples["place"] + correction.at(samples["place"], samples["time"])))
    oneway, lanes = network.edges["oneway"][snaps.edge], network.edges["lanes"][snaps.edge]
    direction = snaps.direction.view(np.complex64)[..., 0]
    cosine = (direction * samples["heading"].conj()[:, None]).real
    forward = np.where(oneway | (cosine > 0), 1.0, -1.0)
    own_lanes = np.where(oneway, lanes, np.maximum(lanes / 2, 1.0))
    half_m = own_lanes * _LANE_M / 2
    left_m = snaps.offset_m * forward
    variance = _NOISE_M**2 + (own_lanes**2 - 1.0) * _LANE_M**2 / 12 + blur_m**2
    astray_m = left_m - half_m * np.where(oneway, correction.sides[1], correction.sides[0])
    past_the_end = snaps.distance_m**2 - snaps.offset_m**2  # This is infinite where there is no road.
    misfit = (astray_m**2 + past_the_end) / (2 * variance) + (1.0 - cosine * forward) / HEADING_SPREAD**2
    best = np.arange(len(samples)), misfit.argmin(axis=1)
    bell = np.exp(-misfit[best])
    side_m = half_m[best][:, None] * np.column_stack([~oneway[best], oneway[best]])
    normal = 1j * direction[best] * forward[best]
    return Matches(bell * (1 + _OFF_MAP) / (bell + _OFF_MAP), normal, left_m[best], variance[best], side_m)


def lie_on_roads(network: RoadNetwork, places: Complexes) -> bool:
    """Whether detections, whose headings are not known yet, plainly lie on the roads as they come."""
    places = places[:: len(places) // _MAX_PLACES + 1]
    shifts = np.append(0, _ASIDE_M * 1j ** np.arange(0, 4, 0.5))
    snaps = snap(network, as_pairs((shifts[:, None] + places).ravel()))
    on_road = snaps.distance_m < network.edges["lanes"][snaps.edge] * _LANE_M / 2 + _NOISE_M
    own, *aside = on_road.any(axis=1).reshape(len(shifts), -1).sum(axis=1)
    return bool(own > max(_OVER_MEAN * np.mean(aside) + np.sqrt(own), _OVER_BEST * max(aside)))
