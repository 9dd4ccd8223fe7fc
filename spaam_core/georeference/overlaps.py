"""Finds the detections that two cameras have made of one vehicle. All is in metres."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.data.arrays import Flags, Floats, Ints

# Two cameras may disagree by so much about where the ground is.
_MAX_SHIFT_M = 10.0
# Once that shift is undone, two sightings of a vehicle are closer than two lanes are.
_SAME_M = 2.5
# Where both cameras surely see, two lone detections this close are likelier one vehicle than two, of which
# each camera missed the other.
_LIKELY_SAME_M = 5.0
# The shift is believed if so many pairs agree on it this closely.
_MIN_AGREEING, _AGREEING_M = 3, 1.5
_MAX_VOTES = 2000
_RIVALS = 4


class Sight(NamedTuple):
    """What one camera saw."""

    points: Floats
    footprint: Floats | None


def duplicates(sights: list[Sight]) -> list[Flags]:
    """For each camera, the detections to leave out.

    Of each vehicle the one stays that lies deepest in its image, since boxes are cut at the edge. It is
    not averaged with the others, so that it is off by its own camera's error alone.
    """
    starts = np.cumsum([0, *(len(sight.points) for sight in sights)])
    pairs = [np.empty((0, 2), np.int64)]
    distances_m: list[Floats] = [np.empty(0)]
    low = np.array([sight.points.min(axis=0, initial=np.inf) for sight in sights]) - _MAX_SHIFT_M
    high = np.array([sight.points.max(axis=0, initial=-np.inf) for sight in sights]) + _MAX_SHIFT_M
    reaches = (low[:, None] <= high).all(axis=2)
    for first, second in np.argwhere(np.triu(reaches & reaches.T, 1)):
        ours, theirs = (
            np.flatnonzero(
                ((sights[one].points >= low[other]) & (sights[one].points <= high[other])).all(axis=1)
            )
            for one, other in ((first, second), (second, first))
        )
        found, apart_m = _pairs(sights[first], ours, sights[second], theirs)
        pairs.append(found + starts[[first, second]])
        distances_m.append(apart_m)
    nearest_first = np.concatenate(pairs)[np.argsort(np.concatenate(distances_m), kind="stable")]
    camera = np.repeat(np.arange(len(sights)), np.diff(starts)).tolist()
    depth_m = np.concatenate([_depths_m(sight, sight.points) for sight in sights]).tolist()
    # A vehicle is known by the detection that stays, and has at most one from each camera.
    replaced_by: dict[int, int] = {}
    seen_by: dict[int, set[int]] = {}
    for pair in nearest_first.tolist():
        for side in (0, 1):
            while pair[side] in replaced_by:
                pair[side] = replaced_by[pair[side]]
        lost, kept = sorted(pair, key=depth_m.__getitem__)
        here, there = (seen_by.get(row, {camera[row]}) for row in (kept, lost))
        if not here & there:
            replaced_by[lost], seen_by[kept] = kept, here | there
    surplus = np.zeros(starts[-1], bool)
    surplus[list(replaced_by)] = True
    return np.split(surplus, starts[1:-1])


def _pairs(first: Sight, ours: Ints, second: Sight, theirs: Ints) -> tuple[Ints, Floats]:
    """Among these rows, the pairs that may be one vehicle, and how far apart they are."""
    if not len(ours) or not len(theirs):
        return np.empty((0, 2), np.int64), np.empty(0)
    distance_m, rival = cKDTree(second.points[theirs]).query(
        first.points[ours], _RIVALS, distance_upper_bound=_MAX_SHIFT_M
    )
    found = np.isfinite(distance_m)
    pairs = np.column_stack((ours[np.nonzero(found)[0]], theirs[rival[found]]))
    here, there = first.points[pairs[:, 0]], second.points[pairs[:, 1]]
    apart_m = np.hypot(*(there - here - _shift(there - here)).T)
    reach_m = np.full(len(pairs), _SAME_M)
    if first.footprint is not None and second.footprint is not None:
        reach_m[(_depths_m(second, here) > 0) & (_depths_m(first, there) > 0)] = _LIKELY_SAME_M
    return pairs[apart_m <= reach_m], apart_m[apart_m <= reach_m]


def _shift(offsets: Floats) -> Floats:
    """The offset that most pairs share. Pairs of different vehicles scatter."""
    offsets = offsets[:: len(offsets) // _MAX_VOTES + 1]
    if len(offsets) < _MIN_AGREEING:
        return np.zeros(2)
    tree = cKDTree(offsets)
    votes = tree.query_ball_point(offsets, _AGREEING_M, return_length=True)
    best = np.lexsort((np.hypot(*offsets.T), -votes))[0]
    if votes[best] < _MIN_AGREEING:
        return np.zeros(2)
    return np.median(offsets[tree.query_ball_point(offsets[best], _AGREEING_M)], axis=0)


def _depths_m(sight: Sight, points: Floats) -> Floats:
    """How far inside the footprint each point is, or failing that inside the box around the detections."""
    if not len(points):
        return np.empty(0)
    if sight.footprint is None:
        return np.minimum(points - sight.points.min(axis=0), sight.points.max(axis=0) - points).min(axis=1)
    deepest = np.full(len(points), -np.inf)
    for corners in sight.footprint:
        edges = np.roll(corners, -1, axis=0) - corners
        normals = edges[:, ::-1] * (-1, 1) / np.hypot(*edges.T)[:, None]
        normals *= np.sign((corners[2] - corners[0]) @ normals[0])
        deepest = np.maximum(deepest, (points @ normals.T - (corners * normals).sum(axis=1)).min(axis=1))
    return deepest
