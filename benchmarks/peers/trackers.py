"""trackpy and Stone Soup on our frames.

Each tracker takes frames in metres and returns a track label for every detection, in frame order.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from spaam_core import Frame
from spaam_core.data.arrays import Floats, Ints

_TRACKS_AT_ONCE = 120
# The gate: a track considers this many detections, within this distance of its predicted place.
_NEIGHBOURS, _GATE_M = 4, 60.0


def track_with_trackpy(
    frames: Sequence[Frame], search_mps: float = 20.0, memory_frames: int = 1, span_frames: int = 1
) -> Ints:
    """Crocker-Grier linking around each particle's place as predicted by the nearest recent velocity.

    With a span of 0 nothing is predicted.
    """
    import pandas as pd
    import trackpy

    trackpy.quiet()
    search_m = search_mps * float(np.median(np.diff([frame.time for frame in frames])))
    tables = (
        pd.DataFrame({"x": frame.positions[:, 0], "y": frame.positions[:, 1], "frame": index})
        for index, frame in enumerate(frames)
        if len(frame)
    )
    linker = trackpy.predict.NearestVelocityPredict(span=span_frames) if span_frames else trackpy
    linked = linker.link_df_iter(
        tables, search_m, pos_columns=["x", "y"], memory=memory_frames, adaptive_stop=0.01, adaptive_step=0.8
    )
    return np.concatenate([table["particle"].to_numpy() for table in linked])


def track_with_stone_soup(
    frames: Sequence[Frame],
    noise_m: float = 1.0,
    diffusion: float = 4.0,
    start_mps: float = 12.0,
    memory_frames: int = 3,
    gate: float = 4.0,
    confirm_hits: int = 3,
    stock: bool = False,
) -> Ints:
    """A constant-velocity Kalman filter with global nearest neighbour assignment and k-d tree gating.

    As with Stone Soup's `MultiMeasurementInitiator`, confirmed tracks choose first and tentative ones
    share what is left. That class is not used, since it has no way to drop a track's history.
    Unless `stock` is set, two of Stone Soup's classes are replaced by faster ones with the same arithmetic.
    """
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track

    associator = _associator(noise_m, diffusion, gate, stock)
    prior = np.diag([noise_m, start_mps, noise_m, start_mps]) ** 2
    labels = np.arange(sum(map(len, frames)))
    hits = np.ones(len(labels), int)
    last_seen: dict[Track, int] = {}
    first = 0
    for index, frame in enumerate(frames):
        now = datetime(2000, 1, 1) + timedelta(seconds=frame.time - frames[0].time)
        rows = {Detection(xy[:, None], timestamp=now): row for row, xy in enumerate(frame.positions, first)}
        first += len(frame)
        confirmed = {track for track in last_seen if hits[track.id] >= confirm_hits}
        for tracks in (confirmed, last_seen.keys() - confirmed):
            for track, hypothesis in associator.associate(tracks, set(rows), now).items():
                if hypothesis:
                    state = associator.updater.update(hypothesis)
                    track.states = [GaussianState(state.state_vector, state.covar, now)]
                    labels[rows.pop(hypothesis.measurement)] = track.id
                    hits[track.id] += 1
                    last_seen[track] = index
                elif index - last_seen[track] > (memory_frames if tracks is confirmed else 0):
                    del last_seen[track]
        for detection, row in rows.items():
            x, y = detection.state_vector[:, 0]
            last_seen[Track([GaussianState([x, 0.0, y, 0.0], prior, now)], id=row)] = index
    return labels


def _associator(noise_m: float, diffusion: float, gate: float, stock: bool) -> Any:
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.dataassociator.tree import DetectionKDTreeMixIn
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.updater.kalman import KalmanUpdater

    class StockAssociator(DetectionKDTreeMixIn, GNNWith2DAssignment):
        """Stone Soup's own way to gate by k-d tree."""

    class Associator(StockAssociator):
        def generate_hypotheses(self, tracks: Any, *others: Any) -> dict[Any, Any]:
            """A few tracks at a time, or each prediction leaves Stone Soup's cache before its second use."""
            listed, hypotheses = list(tracks), {}
            for first in range(0, len(listed), _TRACKS_AT_ONCE):
                hypotheses |= super().generate_hypotheses(listed[first : first + _TRACKS_AT_ONCE], *others)
            return hypotheses

    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(diffusion)] * 2)
    matrices = cache(lambda step: (motion.matrix(time_interval=step), motion.covar(time_interval=step)))

    class Motion(CombinedLinearGaussianTransitionModel):
        """Builds its matrices once for each time step, not for each track."""

        def matrix(self, time_interval: timedelta, **_: Any) -> Any:
            return matrices(time_interval)[0]

        def covar(self, time_interval: timedelta, **_: Any) -> Any:
            return matrices(time_interval)[1]

    predictor = KalmanPredictor(motion if stock else Motion(motion.model_list))
    updater = KalmanUpdater(LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=np.eye(2) * noise_m**2))
    hypothesiser = DistanceHypothesiser(predictor, updater, Mahalanobis(), missed_distance=gate)
    kind = StockAssociator if stock else Associator
    return kind(hypothesiser, predictor, updater, number_of_neighbours=_NEIGHBOURS, max_distance=_GATE_M)


def track_like_stone_soup(
    frames: Sequence[Frame],
    noise_m: float = 1.0,
    diffusion: float = 4.0,
    start_mps: float = 12.0,
    memory_frames: int = 3,
    gate: float = 4.0,
    confirm_hits: int = 3,
) -> Ints:
    """A replica of `track_with_stone_soup` on arrays, fast enough to try many settings.

    A state is position and velocity by axis. Both axes share one covariance.
    """
    labels, first = np.arange(sum(map(len, frames))), 0
    prior = np.diag([noise_m, start_mps]).astype(float) ** 2
    state, covariance = np.empty((0, 2, 2)), np.empty((0, 2, 2))
    label, hits, misses = np.empty((3, 0), int)
    for frame, dt in zip(frames, np.diff([f.time for f in frames], prepend=frames[0].time), strict=True):
        step, wander = np.array([[1, dt], [0, 1]]), np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        state, covariance = step @ state, step @ covariance @ step.T + diffusion * wander
        variance, free = covariance[:, 0, 0] + noise_m**2, np.arange(len(frame))
        confirmed, misses = hits >= confirm_hits, misses + 1
        for pool in (np.flatnonzero(confirmed), np.flatnonzero(~confirmed)):
            chosen, taken = _assign(state[pool, 0], variance[pool], frame.positions[free], gate)
            tracks, rows, free = pool[chosen], free[taken], np.delete(free, taken)
            gain = covariance[tracks, :, :1] / variance[tracks, None, None]
            state[tracks] += gain * (frame.positions[rows] - state[tracks, 0])[:, None]
            covariance[tracks] -= gain * covariance[tracks, :1]
            labels[first + rows], hits[tracks], misses[tracks] = label[tracks], hits[tracks] + 1, 0
        alive, places = misses <= np.where(confirmed, memory_frames, 0), frame.positions[free]
        state = np.concatenate([state[alive], np.stack([places, np.zeros_like(places)], axis=1)])
        covariance = np.concatenate([covariance[alive], np.tile(prior, (len(free), 1, 1))])
        label, hits = np.append(label[alive], first + free), np.append(hits[alive], np.ones_like(free))
        misses, first = np.append(misses[alive], np.zeros_like(free)), first + len(frame)
    return labels


def _assign(predicted: Floats, variance: Floats, seen: Floats, gate: float) -> tuple[Ints, Ints]:
    """The tracks and their detections with the least sum of Mahalanobis distances. A miss costs the gate."""
    if not len(predicted) or not len(seen):
        return np.empty(0, int), np.empty(0, int)
    distance_m, near = KDTree(seen).query(predicted, _NEIGHBOURS, distance_upper_bound=_GATE_M)
    cost = np.column_stack([distance_m / np.sqrt(variance)[:, None], np.full(len(near), gate)])
    column, allowed = np.column_stack([near, len(seen) + np.arange(len(near))]), cost <= gate
    # Whole numbers from 1: the matcher takes 0 for no edge, and rounding errors can make it loop for ever.
    weight = np.round(cost[allowed] * 1e6) + 1
    choices = csr_matrix((weight, column[allowed], np.append(0, allowed.sum(axis=1).cumsum())))
    tracks, rows = min_weight_full_bipartite_matching(choices)
    return tracks[rows < len(seen)], rows[rows < len(seen)]
