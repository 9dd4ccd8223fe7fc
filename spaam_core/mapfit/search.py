"""The coarse search: every sample votes for the shifts that would put it on a road of its heading."""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.spatial import cKDTree

from spaam_core.data.arrays import Flags, Ints, Records
from spaam_core.data.places import Complexes, as_pairs, rms
from spaam_core.mapfit.correction import Correction
from spaam_core.mapfit.matching import HEADING_SPREAD
from spaam_core.roads.network import RoadNetwork

SEARCH_M = 100.0
# Votes are counted in cells of this side, and a shift gets those of the nine cells around it.
_CELL_M = 4.0
# Rotation and scale are tried up to these, in steps that move a typical sample by `_STEP_M`.
_MAX_ROTATION, _MAX_SCALE = 0.035, 0.02
_STEP_M = 10.0
# Shifts that are closer than this end in the same fit.
APART_M = 15.0
_VOTERS = 300
# Roads vote from this far, which leaves room for rotation and scale on top of the shift.
_REACH_M = 1.5 * SEARCH_M


def likely_corrections(network: RoadNetwork, samples: Records, count: int) -> list[Correction]:
    """The `count` similarities that have the most votes and are well apart, best first."""
    voters = samples[:: -(-len(samples) // _VOTERS)]
    places = voters["place"].astype(complex)
    centre = complex(places.mean())
    frame = Correction(float(samples["time"].max()), centre, max(rms(places - centre), 1.0))
    voter, offsets = _offsets(network, places, voters["heading"])
    lever = frame.lever(places)[voter]
    half = int(SEARCH_M / _CELL_M) + 2
    side = 2 * half + 1
    votes, spins = np.zeros((side, side)), np.zeros((side, side), complex)
    for spin in _spins(frame.radius_m):
        cells = np.rint(as_pairs(offsets - spin * lever) / _CELL_M).astype(np.int64) + half
        inside = (cells.min(axis=1) >= 0) & (cells.max(axis=1) < side)
        tally = np.bincount((cells @ (side, 1))[inside], minlength=side * side).reshape(side, side)
        tally = uniform_filter(tally.astype(float), 3, mode="constant")
        spins[tally > votes] = spin
        votes = np.maximum(votes, tally)
    steps_m = np.arange(-half, half + 1) * _CELL_M
    shifts = steps_m[:, None] + 1j * steps_m
    found: list[Correction] = []
    while len(found) < count and votes.max() > 0:
        best = votes.argmax()
        found.append(frame._replace(similarity=np.array([shifts.flat[best], spins.flat[best], 0, 0])))
        votes[np.abs(shifts - shifts.flat[best]) < APART_M] = 0
    return found


def _spins(radius_m: float) -> Complexes:
    """What each scale and rotation to be tried does at one radius from the centre, smallest first."""
    most = [
        int(min(limit * radius_m, _REACH_M - SEARCH_M) / _STEP_M) for limit in (_MAX_SCALE, _MAX_ROTATION)
    ]
    scales, rotations = (np.arange(-steps, steps + 1) * _STEP_M for steps in most)
    spins = (scales[:, None] + 1j * rotations).ravel()
    return spins[np.argsort(np.abs(spins), kind="stable")]


def _offsets(network: RoadNetwork, places: Complexes, headings: Complexes) -> tuple[Ints, Complexes]:
    """Which place, and the way from it, to each point of a road that is within reach and has its heading."""
    segments, tree = network.segments, cKDTree(as_pairs(places))
    start, direction = segments["x"] + 1j * segments["y"], segments["dx"] + 1j * segments["dy"]
    # Only the stretch of each segment that passes the traffic is cut into points, however large the map is.
    middle = places.mean()
    reach_m = np.abs(places - middle).max() + _REACH_M
    passing = (middle - start) * direction.conj()
    first_m, last_m = (
        np.clip(passing.real + way_m, 0, segments["length_m"]) for way_m in (-reach_m, reach_m)
    )
    # Points are spaced along their edge, so that a road of many short segments gets no more of them.
    first, last = (np.ceil((segments["along_m"] + m) / _CELL_M).astype(np.int64) for m in (first_m, last_m))
    counts = (last - first) * (np.abs(passing.imag) < reach_m)
    segment = np.repeat(np.arange(len(segments)), counts)
    steps = first[segment] + np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
    points = start[segment] + direction[segment] * (steps * _CELL_M - segments["along_m"][segment])
    roads = cKDTree(as_pairs(points), balanced_tree=False)
    pairs = tree.sparse_distance_matrix(roads, _REACH_M, output_type="ndarray")
    voter, segment = pairs["i"], segment[pairs["j"]]
    cosine = (direction[segment] * headings[voter].conj()).real
    oneway: Flags = network.edges["oneway"][segments["edge"][segment]]
    suits = np.where(oneway, cosine, np.abs(cosine)) > np.cos(HEADING_SPREAD)
    return voter[suits], (points[pairs["j"]] - places[voter])[suits]
