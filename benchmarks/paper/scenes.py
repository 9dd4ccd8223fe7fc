"""Scenes with truth, in metres, for the benchmarks of the paper's methods and of the peers."""

from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from spaam_core import Frame, Points, RoadMap
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Ints
from spaam_core.data.projection import Projection
from spaam_core.evaluation import Scores, evaluate
from spaam_core.formats import read_detections, read_tracks
from spaam_core.paper.labels import Labelled

# Shorter tracks are dropped, as spaam does by default.
MIN_DETECTIONS = 3


@dataclass(frozen=True)
class Scene:
    frames: list[Frame]
    roads: RoadMap | None
    truth: Points

    @staticmethod
    def read(folder: Path, frame_count: int | None = None, with_map: bool = True) -> "Scene":
        detections = read_detections(folder / "detections.csv")
        frames = list(islice(detections.frames(), frame_count))
        plane = Projection.around(frames[0].positions, detections.lonlat)
        frames = [Frame(f.number, f.time, plane.to_metres(f.positions), f.ids) for f in frames]
        roads = None
        if with_map:
            roads = detections.read_roads(next(folder.glob("roads.*")))
            roads = replace(roads, vertices=plane.to_metres(roads.vertices), lonlat=False)
        return Scene(frames, roads, read_tracks(folder / "truth.csv").points).keeping(frames)

    def keeping(self, frames: list[Frame]) -> "Scene":
        """The same scene with only these detections, and their truth."""
        kept = {(frame.number, name) for frame in frames for name in frame.ids.tolist()}
        keys = zip(self.truth.frame.tolist(), self.truth.detection_id.tolist(), strict=True)
        return Scene(frames, self.roads, self.truth[np.array([key in kept for key in keys])])

    def labelled(self) -> Labelled:
        keys = zip(self.truth.frame.tolist(), self.truth.detection_id.tolist(), strict=True)
        vehicle_of = dict(zip(keys, np.unique(self.truth.track_id, return_inverse=True)[1], strict=True))
        return Labelled(
            np.concatenate([frame.positions for frame in self.frames]),
            np.concatenate([np.full(len(frame), frame.time) for frame in self.frames]),
            np.array(
                [vehicle_of.get((f.number, name), NONE) for f in self.frames for name in f.ids.tolist()]
            ),
        )

    def score(self, labels: Ints, min_detections: int = MIN_DETECTIONS) -> Scores:
        """Score a track label for every detection, in frame order."""
        sizes = [len(frame) for frame in self.frames]
        positions = np.concatenate([frame.positions for frame in self.frames])
        points = Points(
            labels,
            np.repeat([frame.number for frame in self.frames], sizes),
            np.repeat([frame.time for frame in self.frames], sizes),
            np.concatenate([frame.ids for frame in self.frames]),
            *(positions, np.zeros_like(positions), np.ones(len(labels))),
        )
        return evaluate(self.truth, points[np.bincount(labels)[labels] >= min_detections])
