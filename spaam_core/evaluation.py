"""Scores tracks against truth: CLEAR MOT (Bernardin and Stiefelhagen) and IDF1 (Ristani and others)."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import cKDTree

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.track_reader import TrackTable, read_tracks

DEFAULT_DISTANCE_M = 5.0  # a car's length
_MOSTLY_TRACKED, _MOSTLY_LOST = 0.8, 0.2
_UNMATCHED = -1


@dataclass(frozen=True)
class Scores:
    mota: float
    idf1: float
    id_switches: int
    fragments: int
    mostly_tracked: int
    partly_tracked: int
    mostly_lost: int
    missed: int
    false: int
    true_detections: int
    vehicles: int
    tracks: int
    max_distance_m: float | None  # None where points were matched by detection identity


def evaluate(
    truth: TrackTable | Points | FilePath,
    tracks: TrackTable | Points | FilePath,
    *,
    max_distance_m: float | None = None,
) -> Scores:
    """Match by detection identity if both sides have detection ids, and otherwise by distance.

    `max_distance_m` asks for matching by distance. Bare `Points` are in the other side's coordinates.
    """
    known, found = _table(truth, is_truth=True), _table(tracks, is_truth=False)
    if isinstance(truth, Points) or isinstance(tracks, Points):
        lonlat = known.lonlat or found.lonlat
        known, found = (TrackTable(side.points, lonlat, side.name) for side in (known, found))
    if not len(known.points):
        raise InputError(f"{known.name} has no rows that count, so there is nothing to score against")
    if "camera" in known.points.attributes:
        known, found = _one_sighting_each(known, found)
    if max_distance_m is None and _has_ids(known) and (_has_ids(found) or not len(found.points)):
        true, given = (_ordered(side, side.points[~side.points.interpolated]) for side in (known, found))
        pairs = matches = _same_detections(true, given, (known.name, found.name))
    else:
        max_distance_m = DEFAULT_DISTANCE_M if max_distance_m is None else max_distance_m
        _check_positions(known, found, max_distance_m)
        true, given = _ordered(known, known.points), _ordered(found, found.points)
        pairs, matches = _near_points(
            true, given, Projection.around(true.position, known.lonlat), max_distance_m
        )
    return _scores(true, given, pairs, matches, max_distance_m)


def _table(side: TrackTable | Points | FilePath, is_truth: bool) -> TrackTable:
    if isinstance(side, Points):
        return TrackTable(side, name="the truth" if is_truth else "the tracks")
    return side if isinstance(side, TrackTable) else read_tracks(side, truth=is_truth)


def _one_sighting_each(truth: TrackTable, tracks: TrackTable) -> tuple[TrackTable, TrackTable]:
    """A vehicle that several cameras saw counts once, by the detection that a track has if any does."""
    true, given = truth.points, tracks.points
    if "camera" in given.attributes:
        true, given = (
            replace(
                side,
                detection_id=np.where(
                    side.interpolated, "", side.attributes["camera"] + ":" + side.detection_id
                ),
            )
            for side in (true, given)
        )
    unused = np.ones(len(true), bool)
    if _has_ids(truth) and _has_ids(tracks):
        real = np.flatnonzero(~true.interpolated)
        unused[
            real[_same_detections(true[real], given[~given.interpolated], (truth.name, tracks.name))[0]]
        ] = False
    true = true[np.lexsort((unused, true.track_id, true.frame))]
    camera = true.attributes["camera"]
    again = (np.diff(true.frame) == 0) & (np.diff(true.track_id) == 0) & (camera[1:] != camera[:-1])
    return replace(truth, points=true[np.r_[True, ~again]]), replace(tracks, points=given)


def _has_ids(table: TrackTable) -> bool:
    return not table.points.interpolated.all()


def _ordered(table: TrackTable, points: Points) -> Points:
    points = points[np.lexsort((points.track_id, points.frame))]
    if len(twice := np.flatnonzero((np.diff(points.frame) == 0) & (np.diff(points.track_id) == 0))):
        row = twice[0]
        raise InputError(
            f"{table.name}: track {points.track_id[row]} has two points in frame {points.frame[row]}"
        )
    return points


def _check_positions(truth: TrackTable, tracks: TrackTable, max_distance_m: float) -> None:
    if not 0 < max_distance_m < math.inf:
        raise InputError(f"the matching distance is {max_distance_m}; it must be a positive number of metres")
    for table in (truth, tracks):
        if np.isnan(table.points.position).any():
            raise InputError(
                f"{table.name} has rows without a position. Scoring needs x and y, or lon and lat, on both "
                "sides, or else detection_id on both sides and no matching distance"
            )
    if truth.lonlat != tracks.lonlat and len(tracks.points):
        degrees, metres = (truth, tracks) if truth.lonlat else (tracks, truth)
        raise InputError(f"{degrees.name} is in lon/lat and {metres.name} in x and y; convert one of them")


def _same_detections(truth: Points, tracks: Points, names: tuple[str, str]) -> Ints:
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


def _near_points(
    truth: Points, tracks: Points, plane: Projection, max_distance_m: float
) -> tuple[Ints, Ints]:
    """All pairs of rows within reach, and the one-to-one matches among them."""
    true_m, given_m = plane.to_metres(truth.position), plane.to_metres(tracks.position)
    vehicle = np.unique(truth.track_id, return_inverse=True)[1]
    track = np.unique(tracks.track_id, return_inverse=True)[1]
    latest = np.full(vehicle.max() + 1, _UNMATCHED)
    pairs, matches = [], []
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(truth.frame)) + 1), len(truth)]):
        first, last = np.searchsorted(tracks.frame, truth.frame[start] + np.arange(2))
        near = cKDTree(true_m[start:stop]).sparse_distance_matrix(
            cKDTree(given_m[first:last]), max_distance_m, output_type="ndarray"
        )
        near.sort(order=("i", "j"))
        rows, columns = near["i"] + start, near["j"] + first
        # A vehicle keeps its latest track while that is in reach, even if another is nearer.
        kept = np.flatnonzero(latest[vehicle[rows]] == track[columns])
        kept = kept[np.unique(columns[kept], return_index=True)[1]]
        free = np.flatnonzero(~np.isin(rows, rows[kept]) & ~np.isin(columns, columns[kept]))
        # As many matches as possible, and among those the nearest.
        worth = (len(free) + 1) * max_distance_m - near["v"][free]
        chosen = np.r_[kept, free[_best_pairing(rows[free], columns[free], worth)]]
        latest[vehicle[rows[chosen]]] = track[columns[chosen]]
        pairs.append(np.array((rows, columns)))
        matches.append(pairs[-1][:, chosen])
    return np.hstack(pairs), np.hstack(matches)


def _best_pairing(left: Ints, right: Ints, worth: Floats | Ints) -> Ints:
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


def _scores(
    truth: Points, tracks: Points, pairs: Ints, matches: Ints, max_distance_m: float | None
) -> Scores:
    vehicle = np.unique(truth.track_id, return_inverse=True)[1]
    track_ids, track = np.unique(tracks.track_id, return_inverse=True)
    followed_by = np.full(len(truth), _UNMATCHED)
    followed_by[matches[0]] = track[matches[1]]

    order = np.argsort(vehicle, kind="stable")
    place = np.flatnonzero(followed_by[order] != _UNMATCHED)
    same_vehicle = np.diff(vehicle[order][place]) == 0
    switches = int((same_vehicle & (np.diff(followed_by[order][place]) != 0)).sum())
    share = np.bincount(vehicle, followed_by != _UNMATCHED) / np.bincount(vehicle)

    couples, overlap = np.unique(vehicle[pairs[0]] * len(track_ids) + track[pairs[1]], return_counts=True)
    agreeing = int(overlap[_best_pairing(couples // len(track_ids), couples % len(track_ids), overlap)].sum())
    missed, false = len(truth) - len(place), len(tracks) - len(place)
    return Scores(
        mota=1 - (missed + false + switches) / len(truth),
        idf1=2 * agreeing / (len(truth) + len(tracks)),
        id_switches=switches,
        fragments=int((same_vehicle & (np.diff(place) > 1)).sum()),
        mostly_tracked=int((share >= _MOSTLY_TRACKED).sum()),
        partly_tracked=int(((share >= _MOSTLY_LOST) & (share < _MOSTLY_TRACKED)).sum()),
        mostly_lost=int((share < _MOSTLY_LOST).sum()),
        missed=missed,
        false=false,
        true_detections=len(truth),
        vehicles=len(share),
        tracks=len(track_ids),
        max_distance_m=max_distance_m,
    )
