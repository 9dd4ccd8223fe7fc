"""Finds how far two cameras disagree, and the detections that both have made of one vehicle.

All cameras are handled at once, and each detection meets only its nearest, so the work is linear in both.
Places are `x + 1j * y`, in metres.
"""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.places import Complexes, as_complex, as_pairs
from spaam_core.georeference.velocities import FASTEST_MPS, first_of_each, neighbours

# Two cameras may disagree by 30 m about where the ground is, and by a jitter on top of that.
_MAX_SHIFT_M, _MAX_JITTER_M = 40.0, 10.0
# Once that shift is undone, two sightings of a vehicle are closer than two lanes are.
_SAME_M = 2.5
# Where both cameras surely see, two lone detections this close are likelier one vehicle than two, of which
# each camera missed the other.
_LIKELY_SAME_M = 5.0
# A frame's shift is believed if so many pairs agree on it this closely.
_MIN_AGREEING, _AGREEING_M = 3, 2.0
# It may last if that is this share of the detections that had any neighbour in the other camera. Queues
# across a seam agree by chance, so they must also be many, or that share of a camera's, and be spread out.
_LASTING_SHARE, _MANY, _SPREAD_M = 1 / 3, 8, 20.0
# Evenly spaced traffic agrees at each headway, so a vote for more than a jitter counts this much.
_FAR_WEIGHT = 0.6
# Each camera has at most so many voters, and each of those so many neighbours to vote for.
_VOTERS, _CANDIDATES = 500, 32
_RIVALS = 12
# In less time than this no vehicle moves by more than the noise.
SAME_MOMENT_S = 0.02


class Sightings(NamedTuple):
    """The detections of all cameras, one camera after another."""

    camera: Ints
    place: Complexes
    velocity: Complexes  # NaN where it is not known
    lag_s: Floats  # how long after the frame's time it was seen

    def first(self, count: int) -> "Sightings":
        """The first rows alone."""
        return Sightings(self.camera[:count], self.place[:count], self.velocity[:count], self.lag_s[:count])

    def retimed(self) -> Complexes:
        """Where each was at the frame's time, as far as that is known."""
        return self.place - np.nan_to_num(self.velocity) * self.lag_s


class Shifts(NamedTuple):
    """One row for each pair of cameras whose detections come near one another, by `pair_of`."""

    pair: Ints
    shift: Complexes  # from the first camera's detections to the second's
    agreeing: Ints
    may_last: Flags
    refutes: Flags  # whether there were enough detections to confirm a shift of 0, and they did not

    @property
    def cameras(self) -> tuple[Ints, Ints]:
        """The first and the second of each pair."""
        return self.pair >> 16, self.pair & 0xFFFF


def pair_of(first: Ints, second: Ints) -> Ints:
    """One number for two cameras, of which the first has the lower."""
    return first << 16 | second


def find_shifts(seen: Sightings) -> Shifts:
    """The offset that most pairs of two cameras' detections share. Pairs of different vehicles scatter."""
    usable = ~np.isnan(seen.velocity) | (np.abs(seen.lag_s) < SAME_MOMENT_S)
    camera, place = seen.camera[usable], seen.retimed()[usable]
    sizes = np.bincount(camera)
    voters = np.flatnonzero(np.arange(len(camera)) % (sizes // _VOTERS + 1)[camera] == 0)
    voter, other = neighbours(place[voters], place, _CANDIDATES, _MAX_SHIFT_M)
    across = camera[voters[voter]] < camera[other]
    voter, other = voters[voter[across]], other[across]
    pairs, pair = np.unique(pair_of(camera[voter], camera[other]), return_inverse=True)
    _, ballot, choices = np.unique(pair * len(camera) + voter, return_inverse=True, return_counts=True)
    offset, share = place[other] - place[voter], 1.0 / choices[ballot]

    def total(values: Floats | Flags) -> Floats:
        return np.bincount(pair, values, len(pairs)).astype(float)

    def mean(values: Complexes, chosen: Flags) -> Complexes:
        sums = np.column_stack([total(values.real * chosen), total(values.imag * chosen)])
        return as_complex(sums / np.maximum(total(chosen), 1)[:, None])

    # A detection among many says less, and of two like shifts the smaller wins.
    weight = np.sqrt(share) * np.where(np.abs(offset) < _MAX_JITTER_M, 1.0, _FAR_WEIGHT)
    weight /= 1.0 + np.abs(offset) / (2 * _MAX_SHIFT_M)
    shift: Complexes = offset[first_of_each(pair, -_votes_around(pair, offset, weight))]
    for reach_m in (1.5 * _AGREEING_M, _AGREEING_M):
        shift = mean(offset, agrees := np.abs(offset - shift[pair]) < reach_m)
    agreeing, near = total(agrees), total(share)
    spread = mean(np.abs(place[voter] - mean(place[voter], agrees)[pair]) + 0j, agrees).real
    smaller = np.minimum(np.minimum(sizes[pairs >> 16], sizes[pairs & 0xFFFF]), _VOTERS)
    enough = np.maximum(_LASTING_SHARE * near, np.clip(_LASTING_SHARE * smaller, _MIN_AGREEING, _MANY))
    refutes = (near >= _MIN_AGREEING) & (total(np.abs(offset) < _LIKELY_SAME_M) < _LASTING_SHARE * near / 2)
    return Shifts(pairs, shift, agreeing.astype(int), (agreeing >= enough) & (spread > _SPREAD_M), refutes)


def _votes_around(pair: Ints, offset: Complexes, weight: Floats) -> Floats:
    """The weight in each vote's square, summed over four grids that are half a square apart."""
    votes = np.zeros(len(pair))
    for corner in (0, 0.5, 0.5j, 0.5 + 0.5j):
        square = as_pairs((offset + _MAX_SHIFT_M * (1 + 1j)) / (2 * _AGREEING_M) + corner).astype(np.int64)
        which = np.unique(pair << 16 | square[:, 0] << 8 | square[:, 1], return_inverse=True)[1]
        votes += np.bincount(which, weight)[which]
    return votes


def duplicates(seen: Sightings, shifts: Shifts, footprints: list[Floats | None]) -> Flags:
    """The detections to leave out. `shifts` are what is left between the cameras in this frame.

    Of each vehicle the one stays that was seen at the frame's time, or else lies deepest in its image, since
    boxes are cut at the edge. It is not averaged with the others, so it has its own camera's error alone.
    """
    camera = seen.camera
    own = np.split(seen.place, np.searchsorted(camera, np.arange(1, len(footprints))))

    def depths_m(cameras: Ints, places: Complexes) -> Floats:
        depths, order = np.empty(len(places)), np.argsort(cameras, kind="stable")
        for rows in filter(len, np.split(order, np.flatnonzero(np.diff(cameras[order])) + 1)):
            depths[rows] = _depths_m(footprints[cameras[rows[0]]], own[cameras[rows[0]]], places[rows])
        return depths

    first, second, apart_m, slack_m, agreed = _candidates(seen, shifts)
    outlined = np.array([footprint is not None for footprint in footprints])
    both_see = agreed | (outlined[camera[first]] & outlined[camera[second]])
    both_see &= (depths_m(camera[second], seen.place[first]) > 0) & (
        depths_m(camera[first], seen.place[second]) > 0
    )
    same = apart_m <= slack_m + np.where(both_see, _LIKELY_SAME_M, _SAME_M)
    nearest_first = np.column_stack([first, second])[same][
        np.argsort((apart_m + slack_m)[same], kind="stable")
    ]
    rows = np.unique(nearest_first)
    on_time = seen.lag_s[rows] < SAME_MOMENT_S
    ranks = zip(on_time.tolist(), depths_m(camera[rows], seen.place[rows]).tolist(), strict=True)
    rank = dict(zip(rows.tolist(), ranks, strict=True))
    # A vehicle is known by the detection that stays, and has at most one from each camera.
    seen_by = {row: {own} for row, own in zip(rows.tolist(), camera[rows].tolist(), strict=True)}
    replaced_by: dict[int, int] = {}
    for pair in nearest_first.tolist():
        for side in (0, 1):
            while pair[side] in replaced_by:
                pair[side] = replaced_by[pair[side]]
        lost, kept = sorted(pair, key=rank.__getitem__)
        if seen_by[kept].isdisjoint(seen_by[lost]):
            replaced_by[lost] = kept
            seen_by[kept] |= seen_by[lost]
    surplus = np.zeros(len(camera), bool)
    surplus[list(replaced_by)] = True
    return surplus


def _candidates(seen: Sightings, shifts: Shifts) -> tuple[Ints, Ints, Floats, Floats, Flags]:
    """Pairs of rows that may be one vehicle; how far apart they are; how much of that an unknown velocity
    explains; and whether their cameras agreed on a shift."""
    believed = (shifts.agreeing >= _MIN_AGREEING) & (np.abs(shifts.shift) < _MAX_JITTER_M)
    pairs, jitter = np.append(shifts.pair[believed], 1 << 32), np.append(shifts.shift[believed], 0)
    reach_m = _LIKELY_SAME_M + np.abs(jitter).max() + FASTEST_MPS * seen.lag_s.max(initial=0.0)
    first, second = neighbours(place := seen.retimed(), place, _RIVALS, reach_m)
    across = seen.camera[first] < seen.camera[second]
    first, second = first[across], second[across]
    index = np.searchsorted(pairs, pair := pair_of(seen.camera[first], seen.camera[second]))
    agreed = pairs[index] == pair
    step = seen.place[second] - seen.place[first] - jitter[index] * agreed
    between_s = seen.lag_s[second] - seen.lag_s[first]
    # Either camera's velocity may be wrong or missing, so the one counts that fits better.
    apart_m = np.fmin(*(np.abs(step - seen.velocity[rows] * between_s) for rows in (first, second)))
    unknown = np.isnan(apart_m)
    apart_m, slack_m = np.where(unknown, np.abs(step), apart_m), unknown * FASTEST_MPS * np.abs(between_s)
    close = apart_m <= slack_m + _LIKELY_SAME_M
    return first[close], second[close], apart_m[close], slack_m[close], agreed[close]


def _depths_m(footprint: Floats | None, own: Complexes, places: Complexes) -> Floats:
    """How far inside a camera's footprint each place is, or failing that inside the box around its `own`."""
    points = as_pairs(places)
    if footprint is None:
        corners = as_pairs(own)
        return np.minimum(points - corners.min(axis=0), corners.max(axis=0) - points).min(axis=1)
    deepest = np.full(len(points), -np.inf)
    for corners in footprint:
        edges = np.roll(corners, -1, axis=0) - corners
        normals = edges[:, ::-1] * (-1, 1) / np.hypot(*edges.T)[:, None]
        normals *= np.sign((corners[2] - corners[0]) @ normals[0])
        deepest = np.maximum(deepest, (points @ normals.T - (corners * normals).sum(axis=1)).min(axis=1))
    return deepest
