"""Scores tracks against truth: CLEAR MOT (Bernardin and Stiefelhagen) and IDF1 (Ristani and others)."""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.tracks import Points
from spaam_core.evaluation.hota import box_overlaps, has_boxes, hota
from spaam_core.evaluation.journeys import journey_shares, times_of
from spaam_core.evaluation.matching import UNMATCHED, best_pairing, near_points, same_detections, within
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.tracks.read import TrackTable, read_tracks

DEFAULT_DISTANCE_M = 5.0  # a car's length
_MOSTLY_TRACKED, _MOSTLY_LOST = 0.8, 0.2

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scores:
    """The measures of the manual. `journeys` has `right_60s`, `wrong_60s` and so on, for each span."""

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
    hota: float = 0.0
    journeys: dict[str, float] = field(default_factory=dict, hash=False)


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
        known, found = (replace(side, lonlat=lonlat) for side in (known, found))
    if not len(known.points):
        raise InputError(f"{known.name} has no rows that count, so there is nothing to score against")
    if "camera" in known.points.attributes:
        known, found = _one_sighting_each(known, found)
    if max_distance_m is None and _has_ids(known) and (_has_ids(found) or not len(found.points)):
        true, given = (_ordered(side, side.points[~side.points.interpolated]) for side in (known, found))
        pairs = matches = same_detections(true, given, (known.name, found.name))
        alike: tuple[Ints, Floats] = pairs, np.ones(pairs.shape[1])
    else:
        max_distance_m = DEFAULT_DISTANCE_M if max_distance_m is None else max_distance_m
        _check_positions(known, found, max_distance_m)
        true, given = _ordered(known, known.points), _ordered(found, found.points)
        plane = Projection.around(true.position, known.lonlat)
        if not found.timed and len(given) and true.frame[0] == 0 < given.frame[0]:
            given = _renumbered_if_nearer(true, given, plane, max_distance_m)
        pairs, matches = near_points(true, given, plane, max_distance_m)
        alike = _similarities(true, given, plane, max_distance_m)
    scores = replace(_scores(true, given, pairs, matches, max_distance_m), hota=hota(true, given, *alike))
    if found.timed and len(given):
        return replace(scores, journeys=journey_shares(true, times_of(true.frame, given), given, matches))
    return (
        replace(scores, journeys=journey_shares(true, true.time, given, matches)) if known.timed else scores
    )


def _renumbered_if_nearer(truth: Points, tracks: Points, plane: Projection, max_distance_m: float) -> Points:
    """MOTChallenge counts frames from 1, also where the detections and their truth count from 0."""

    def nearness(side: Points) -> float:
        return sum(
            (max_distance_m - apart_m).sum() for *_, apart_m in within(truth, side, plane, max_distance_m)
        )

    if nearness(earlier := replace(tracks, frame=tracks.frame - 1)) <= nearness(tracks):
        return tracks
    log.warning("the tracks count frames from 1 and the truth from 0, so their frame 1 is taken as its 0")
    return earlier


def _similarities(
    truth: Points, tracks: Points, plane: Projection, max_distance_m: float
) -> tuple[Ints, Floats]:
    """As in TrackEval: of the boxes if there are any, or else one that is a half at the matching distance."""
    if has_boxes(truth) and has_boxes(tracks):
        return box_overlaps(truth, tracks)
    reach_m = 2 * max_distance_m
    rows, columns, apart_m = map(np.concatenate, zip(*within(truth, tracks, plane, reach_m), strict=True))
    return np.array([rows, columns])[:, apart_m < reach_m], 1 - apart_m[apart_m < reach_m] / reach_m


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
            real[same_detections(true[real], given[~given.interpolated], (truth.name, tracks.name))[0]]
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


def _scores(
    truth: Points, tracks: Points, pairs: Ints, matches: Ints, max_distance_m: float | None
) -> Scores:
    vehicle = np.unique(truth.track_id, return_inverse=True)[1]
    track_ids, track = np.unique(tracks.track_id, return_inverse=True)
    followed_by = np.full(len(truth), UNMATCHED)
    followed_by[matches[0]] = track[matches[1]]

    order = np.argsort(vehicle, kind="stable")
    place = np.flatnonzero(followed_by[order] != UNMATCHED)
    same_vehicle = np.diff(vehicle[order][place]) == 0
    switches = int((same_vehicle & (np.diff(followed_by[order][place]) != 0)).sum())
    share = np.bincount(vehicle, followed_by != UNMATCHED) / np.bincount(vehicle)

    couples, overlap = np.unique(vehicle[pairs[0]] * len(track_ids) + track[pairs[1]], return_counts=True)
    agreeing = int(overlap[best_pairing(couples // len(track_ids), couples % len(track_ids), overlap)].sum())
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
