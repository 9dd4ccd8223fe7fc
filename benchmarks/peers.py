"""trackpy and Stone Soup on our frames. `python -m benchmarks.peers SCENES` tunes and scores them.

Each tracker takes frames in metres and returns a track label for every detection, in frame order.
"""

import argparse
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.paper_scenes import MIN_DETECTIONS, Scene
from spaam_core import Frame
from spaam_core.data.arrays import Ints

SCENES = ("wpafb", "wpafb-clean", "motorway", "bologna", "hersfeld")
_TRACKS_AT_ONCE = 120


def track_with_trackpy(
    frames: Sequence[Frame], search_mps: float = 20.0, memory_frames: int = 1, span_frames: int = 1
) -> Ints:
    """Crocker-Grier linking around each particle's place as predicted by the nearest recent velocity."""
    import pandas as pd
    import trackpy

    trackpy.quiet()
    search_m = search_mps * float(np.median(np.diff([frame.time for frame in frames])))
    tables = (
        pd.DataFrame({"x": frame.positions[:, 0], "y": frame.positions[:, 1], "frame": index})
        for index, frame in enumerate(frames)
        if len(frame)
    )
    linked = trackpy.predict.NearestVelocityPredict(span=span_frames).link_df_iter(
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
        confirmed = {track for track in last_seen if hits[track.id] >= MIN_DETECTIONS}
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
    return kind(hypothesiser, predictor, updater, number_of_neighbours=4, max_distance=60.0)


class Peer(NamedTuple):
    track: Callable[..., Ints]
    grid: dict[str, tuple[float, ...]]  # The search starts from the first value of each.
    rounds: int
    # The sample for tuning is a prefix of this many detections. Where that would be fewer than `least_frames`
    # frames, it is cut from the middle of those.
    detections: int
    least_frames: int


PEERS = {
    "trackpy": Peer(
        track_with_trackpy,
        {"search_mps": (20, 12, 16, 25, 32, 40, 50), "memory_frames": (1, 0, 2, 4), "span_frames": (1, 2, 3)},
        rounds=2,
        detections=40_000,
        least_frames=100,
    ),
    "Stone Soup": Peer(
        track_with_stone_soup,
        {
            "start_mps": (12, 6, 20),
            "diffusion": (4, 1, 12),
            "noise_m": (1, 0.5, 2),
            "memory_frames": (3, 1, 8),
            "gate": (4, 3, 6),
        },
        rounds=1,
        detections=6_000,
        least_frames=50,
    ),
}


def tune(peer: Peer, scene: Scene) -> dict[str, float]:
    """Search the grid one parameter at a time, for the highest MOTA + IDF1 on a sample of the scene."""
    fitting = int(np.searchsorted(np.cumsum([len(frame) for frame in scene.frames]), peer.detections))
    frames = scene.frames[: max(fitting, peer.least_frames)]
    sample = scene.keeping(frames).centre(peer.detections // len(frames))

    @cache
    def merit(values: tuple[float, ...]) -> float:
        scores = sample.score(peer.track(sample.frames, **dict(zip(peer.grid, values, strict=True))))
        return scores.mota + scores.idf1

    best = tuple(values[0] for values in peer.grid.values())
    for place, values in list(enumerate(peer.grid.values())) * peer.rounds:
        best = max(((*best[:place], value, *best[place + 1 :]) for value in values), key=merit)
    return dict(zip(peer.grid, best, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description="Tune trackpy and Stone Soup on each scene, and score them.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument("--scene", action="append", help="only this scene; may be repeated")
    parser.add_argument("--peer", action="append", choices=PEERS, help="only this tracker")
    arguments = parser.parse_args()
    print("| Scene | Tracker | MOTA | IDF1 | ID switches | Parameters |\n" + "| --- " * 6 + "|")
    for scene_name in arguments.scene or SCENES:
        scene = Scene.read(arguments.scenes / scene_name)
        for name in arguments.peer or PEERS:
            peer = PEERS[name]
            # A sample can mislead, so the grid's first values run on the whole scene too.
            tried = [tune(peer, scene), {key: values[0] for key, values in peer.grid.items()}]
            runs = [(scene.score(peer.track(scene.frames, **values)), values) for values in tried]
            scores, parameters = max(runs, key=lambda run: run[0].mota + run[0].idf1)
            figures = f"{scores.mota:.3f} | {scores.idf1:.3f} | {scores.id_switches}"
            chosen = ", ".join(f"{key}={value}" for key, value in parameters.items())
            print(f"| {scene_name} | {name} | {figures} | {chosen} |", flush=True)


if __name__ == "__main__":
    main()
