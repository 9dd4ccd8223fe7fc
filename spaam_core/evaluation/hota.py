"""HOTA (Luiten and others, 2021): the geometric mean of how well vehicles are detected and associated."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import shapely

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.tracks import Points
from spaam_core.evaluation.matching import best_pairing

# The score is the mean over these thresholds of similarity.
_ALPHAS = np.arange(1, 20) / 20 - np.finfo(float).eps
# `best_pairing` rounds, and alignments times similarities can be tiny.
_MAGNIFIED = 1e5
_BOX = ("left", "top", "width", "height")


def hota(truth: Points, tracks: Points, pairs: Ints, similarity: Floats) -> float:
    """Both sides are ordered by frame. `pairs` are all their rows that have a `similarity` above 0."""
    if not len(similarity):
        return 0.0
    rows, columns = pairs
    _, vehicle, vehicle_size = np.unique(truth.track_id, return_inverse=True, return_counts=True)
    _, track, track_size = np.unique(tracks.track_id, return_inverse=True, return_counts=True)
    keys, couple = np.unique(vehicle[rows] * len(track_size) + track[columns], return_inverse=True)
    sizes = vehicle_size[keys // len(track_size)] + track_size[keys % len(track_size)]

    # How well each vehicle and track go together over their whole lives decides contested pairs.
    rivalry = np.bincount(rows, similarity)[rows] + np.bincount(columns, similarity)[columns] - similarity
    shared = np.bincount(couple, similarity / rivalry)
    worth = _MAGNIFIED * (shared / (sizes - shared))[couple] * similarity
    matched = (np.bincount(rows)[rows] == 1) & (np.bincount(columns)[columns] == 1)
    contested = np.flatnonzero(~matched)
    contested = contested[np.argsort(rows[contested], kind="stable")]
    for own in np.split(contested, np.flatnonzero(np.diff(truth.frame[rows[contested]])) + 1):
        matched[own[best_pairing(rows[own], columns[own], worth[own])]] = True

    scores = []
    for alpha in _ALPHAS:
        hits = np.bincount(couple[matched & (similarity >= alpha)], minlength=len(keys))
        scores.append(np.sqrt((hits * hits / (sizes - hits)).sum() / (len(truth) + len(tracks) - hits.sum())))
    return float(np.mean(scores))


def has_boxes(points: Points) -> bool:
    """Whether every point has a box in the image."""
    return all(name in points.attributes and not np.isnan(points.attributes[name]).any() for name in _BOX)


def box_overlaps(truth: Points, tracks: Points) -> tuple[Ints, Floats]:
    """The pairs of rows whose boxes overlap, and their intersection over union. Both are ordered by frame."""
    true, given = (np.column_stack([side.attributes[name] for name in _BOX]) for side in (truth, tracks))
    for boxes in (true, given):
        boxes[:, 2:] += boxes[:, :2]
    rows, columns = pairs = np.hstack(list(_touching(truth.frame, true, tracks.frame, given)))
    true, given = true[rows], given[columns]
    common = (np.minimum(true[:, 2:], given[:, 2:]) - np.maximum(true[:, :2], given[:, :2])).prod(axis=1)
    union = sum((boxes[:, 2:] - boxes[:, :2]).prod(axis=1) for boxes in (true, given)) - common
    return pairs[:, common > 0], common[common > 0] / union[common > 0]


def _touching(true_frame: Ints, true: Floats, frame: Ints, given: Floats) -> Iterator[Ints]:
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(true_frame)) + 1), len(true)]):
        first, last = np.searchsorted(frame, true_frame[start] + np.arange(2))
        tree = shapely.STRtree(shapely.box(*given[first:last].T))
        yield tree.query(shapely.box(*true[start:stop].T)) + np.array([[start], [first]])
