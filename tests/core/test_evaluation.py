from dataclasses import replace

import motmetrics
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from spaam_core import InputError, Points
from spaam_core.data.arrays import TEXT
from spaam_core.data.projection import Projection
from spaam_core.evaluation import evaluate
from spaam_core.formats import TrackTable, write_tracks

MOTMETRICS_NAMES = {
    "mota": "mota",
    "idf1": "idf1",
    "id_switches": "num_switches",
    "fragments": "num_fragmentations",
    "mostly_tracked": "mostly_tracked",
    "partly_tracked": "partially_tracked",
    "mostly_lost": "mostly_lost",
    "missed": "num_misses",
    "false": "num_false_positives",
}


def points(track_id, frame, detection_id, position):
    position, frame = np.array(position, float), np.array(frame)
    ids = np.array(detection_id).astype(TEXT)
    return Points(np.array(track_id), frame, frame * 1.0, ids, position, position * 0, frame * 0 + 1.0)


def crowded_scene(seed, vehicles=14, frames=25):
    """Vehicles close enough to be confused, and tracks that swap, break, stray and start early."""
    random = np.random.default_rng(seed)
    position, label = random.uniform(0, 30, (vehicles, 2)), np.arange(vehicles)
    followed = random.uniform(0, 1.6, vehicles)
    truth, tracks = [], []
    for frame in range(frames):
        position = position + random.normal(0, 1.5, position.shape)
        label[random.integers(vehicles)] = vehicles + frame
        pair = random.choice(vehicles, 2, replace=False)
        label[pair] = label[pair[::-1]]
        every = points(np.arange(vehicles), [frame] * vehicles, random.permutation(vehicles), position)
        truth.append(every[(random.random(vehicles) < 0.9) & (frame > 0)])
        noisy = replace(
            every, track_id=label.copy(), position=position + random.normal(0, 1.5, position.shape)
        )
        tracks.append(noisy[random.random(vehicles) < followed])
    return Points.concatenate(truth), Points.concatenate(tracks)


@pytest.mark.parametrize("max_distance_m", [None, 4.0])
@pytest.mark.parametrize("seed", range(8))
def test_scores_equal_those_of_py_motmetrics(seed, max_distance_m):
    truth, tracks = crowded_scene(seed)
    accumulator = motmetrics.MOTAccumulator()
    for frame in range(25):
        true, given = truth[truth.frame == frame], tracks[tracks.frame == frame]
        distances = cdist(true.position, given.position)
        allowed = (
            distances <= max_distance_m
            if max_distance_m
            else true.detection_id[:, None] == given.detection_id
        )
        accumulator.update(true.track_id, given.track_id, np.where(allowed, distances, np.nan), frame)
    expected = motmetrics.metrics.create().compute(
        accumulator, list(MOTMETRICS_NAMES.values()), return_dataframe=False
    )
    scores = evaluate(truth, tracks, max_distance_m=max_distance_m)
    assert {ours: getattr(scores, ours) for ours in MOTMETRICS_NAMES} == pytest.approx(
        {ours: expected[theirs] for ours, theirs in MOTMETRICS_NAMES.items()}
    )


def test_distances_in_lonlat_are_metres_across_the_antimeridian():
    truth, tracks = crowded_scene(0)
    plane = Projection((179.9998, 60.0), lonlat=True)
    true, given = (replace(side, position=plane.from_metres(side.position)) for side in (truth, tracks))
    assert evaluate(TrackTable(true, lonlat=True), given, max_distance_m=4) == evaluate(
        truth, tracks, max_distance_m=4
    )


def test_interpolated_points_count_only_by_distance():
    truth = points([1, 1, 1], [0, 1, 2], ["a", "a", "a"], [[0, 0], [9, 0], [18, 0]])
    filled = replace(truth, detection_id=np.array(["a", "", "a"], TEXT))
    by_identity = evaluate(truth, filled)
    assert (by_identity.missed, by_identity.false, by_identity.fragments) == (1, 0, 1)
    assert evaluate(truth, filled, max_distance_m=1).mota == 1


@pytest.mark.parametrize("max_distance_m", [None, 5])
def test_no_tracks_score_zero(max_distance_m):
    scores = evaluate(crowded_scene(0)[0], Points.empty(), max_distance_m=max_distance_m)
    assert (scores.mota, scores.idf1, scores.mostly_lost) == (0, 0, 14)


def test_tables_that_cannot_be_scored_are_refused():
    good = points([1, 2], [0, 0], ["a", "b"], [[0, 0], [9, 0]])
    for truth, tracks, max_distance_m, message in [
        (Points.empty(), good, None, "no rows"),
        (good, replace(good, track_id=np.array([1, 1])), None, "two points in frame 0"),
        (good, replace(good, detection_id=good.detection_id[[0, 0]]), None, "used twice"),
        (replace(good, position=good.position * np.nan), good, 5, "without a position"),
        (TrackTable(good, lonlat=True), TrackTable(good), 5, "lon/lat"),
    ]:
        with pytest.raises(InputError, match=message):
            evaluate(truth, tracks, max_distance_m=max_distance_m)


def boxed(side):
    left, top = (side.position - (3, 2)).T
    return replace(side, attributes={"left": left, "top": top, "width": left * 0 + 6, "height": top * 0 + 4})


@pytest.mark.parametrize(
    ("seed", "expected"),
    [
        (0, (0.436595081, 0.335015401, 0.169905511)),
        (1, (0.385413310, 0.293956738, 0.148660053)),
        (2, (0.377657039, 0.291538633, 0.146885704)),
    ],
)
def test_hota_equals_what_trackeval_1_3_gave_by_identity_by_distance_and_by_boxes(seed, expected):
    truth, tracks = crowded_scene(seed)
    cases = (truth, tracks, None), (truth, tracks, 4), (boxed(truth), boxed(tracks), 4)
    found = [evaluate(true, given, max_distance_m=reach_m).hota for true, given, reach_m in cases]
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_journey_is_right_wrong_or_lost():
    frames = np.arange(40)
    truth = Points.concatenate(points([k] * 40, frames, [k] * 40, [[k, 0]] * 40) for k in range(4))
    # After 35 s, the first two swap their tracks and the third gets a new one.
    tracks = replace(truth, track_id=np.where(truth.frame < 35, truth.track_id, np.repeat([1, 0, 9, 3], 40)))
    assert evaluate(truth, tracks).journeys == {"right_30s": 25 / 40, "wrong_30s": 10 / 40}


def test_motchallenge_output_counts_from_one_and_is_still_scored_rightly(tmp_path):
    truth = points([1] * 5, range(5), [""] * 5, [[4.0 * k, 0] for k in range(5)])
    write_tracks(tmp_path / "tracks.txt", truth)
    rows = np.loadtxt(tmp_path / "tracks.txt", delimiter=",")
    assert (rows[:, 0].tolist(), set(rows[:, 7])) == ([1, 2, 3, 4, 5], {-1})
    assert evaluate(truth, tmp_path / "tracks.txt").hota == pytest.approx(1)
