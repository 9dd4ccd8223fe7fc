"""Which point of the tracks stands for which true one."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import cKDTree

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points

UNMATCHED = -1


def same_detections(truth: Points, tracks: Points, names: tuple[str, str]) -> Ints:
    """Pairs of rows, one of the truth and one of the tracks, as two arrays."""
    codes: dict[str, int] = {}
    frames = np.union1d(truth.frame, tracks.frame)
    keys = []
    for name, points in zip(names, (truth, tracks), strict=True):
        ids = np.array(
            [codes.setdefault(text, len(codes)) for text in points.detection_id.tolist()], np.int64
        )
        keys.append(ids * len(frames) + np.searchsorted(frames, points.frame))
        _, first, counts = np.unique(keys[-1], return_index=True, return_counts=True)
        if len(twice := first[counts > 1]):
            row = twice[0]
            raise InputError(
                f"{name}: detection {points.detection_id[row]} of frame {points.frame[row]} is used twice"
            )
    return np.array(np.intersect1d(keys[0], keys[1], assume_unique=True, return_indices=True)[1:])


def within(
    truth: Points, tracks: Points, plane: Projection, reach_m: float
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """For each frame, the rows of either side within reach, and their distance. Rows are by frame."""
    true_m, given_m = plane.to_metres(truth.position), plane.to_metres(tracks.position)
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(truth.frame)) + 1), len(truth)]):
        first, last = np.searchsorted(tracks.frame, truth.frame[start] + np.arange(2))
        near = cKDTree(true_m[start:stop]).sparse_distance_matrix(
            cKDTree(given_m[first:last]), reach_m, output_type="ndarray"
        )
        near.sort(order=("i", "j"))
        yield near["i"] + start, near["j"] + first, near["v"]


def near_points(truth: Points, tracks: Points, plane: Projection, max_distance_m: float) -> tuple[Ints, Ints]:
    """All pairs of rows within reach, and the one-to-one matches among them."""
    vehicle = np.unique(truth.track_id, return_inverse=True)[1]
    track = np.unique(tracks.track_id, return_inverse=True)[1]
    latest = np.full(vehicle.max() + 1, UNMATCHED)
    pairs, matches = [], []
    for rows, columns, distance_m in within(truth, tracks, plane, max_distance_m):
        # A vehicle keeps its latest track while that is in reach, even if another is nearer.
        kept = np.flatnonzero(latest[vehicle[rows]] == track[columns])
        kept = kept[np.unique(columns[kept], return_index=True)[1]]
        free = np.flatnonzero(~np.isin(rows, rows[kept]) & ~np.isin(columns, columns[kept]))
        # As many matches as possible, and among those the nearest.
        worth = (len(free) + 1) * max_distance_m - distance_m[free]
        chosen = np.r_[kept, free[best_pairing(rows[free], columns[free], worth)]]
        latest[vehicle[rows[chosen]]] = track[columns[chosen]]
        pairs.append(np.array((rows, columns)))
        matches.append(pairs[-1][:, chosen])
    return np.hstack(pairs), np.hstack(matches)


def best_pairing(left: Ints, right: Ints, worth: Floats | Ints) -> Ints:
    """The places of the distinct pairs that are worth most together and use nothing twice."""
    if not len(left):
        return np.empty(0, np.int64)
    left, right = np.unique(left, return_inverse=True)[1], np.unique(right, return_inverse=True)[1]
    alone, width = np.arange(left.max() + 1), right.max() + 1
    # Each on the left may stay alone at no worth. Whole numbers keep the solver from cycling on round-off,
    # and adding 1 keeps zeros from vanishing from the sparse matrix.
    weights = np.r_[np.round(worth * 1e4), np.zeros(len(alone))] + 1
    graph = csr_matrix((weights, (np.r_[left, alone], np.r_[right, width + alone])))
    partner = min_weight_full_bipartite_matching(graph, maximize=True)[1]
    return np.flatnonzero(partner[left] == right)
