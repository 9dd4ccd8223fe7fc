"""One run of the default method on a scene with truth, and the variations that benchmarks compare."""

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.parameters import changed
from spaam_core import Frame, Points, RoadMap, Tracker, TrackerSettings
from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.places import as_complex, as_pairs
from spaam_core.data.projection import Projection
from spaam_core.evaluation import Scores, evaluate
from spaam_core.formats import read_detections, read_tracks
from spaam_core.sensor.warps import Warps
from spaam_core.simulation import simulate

_BINS = np.linspace(0, 1, 11)
# Its truth has vehicles that are parked throughout.
_WITH_PARKED = "athens-few"
# Simulated here, at 1 frame/s, with a seed that was not used to choose any constant.
SENSORS: dict[str, dict[str, Any]] = {
    "plain": {},
    "1.2 m noise": {"noise_m": 1.2},
    "70% detected": {"detection_rate": 0.7},
    "as much clutter as vehicles": {"clutter": 1.0},
    "2.5 m frame jitter": {"jitter_m": 2.5},
    "10% split": {"split_rate": 0.1},
}


class Scene(NamedTuple):
    frames: list[Frame]
    lonlat: bool
    roads: RoadMap | None
    truth: Points


class Result(NamedTuple):
    scores: Scores
    wrong_joins: int  # how often a track passes to another vehicle
    confidence: Floats  # of each published link
    right: Flags  # whether it joins two detections of one vehicle
    seconds: Floats  # that it spans
    off_m: float  # the points' median distance from their places in `ground.csv`, or NaN
    detections: int
    cpu_s: float  # of the tracker alone

    def calibration_error(self, longer_than_s: float = 0.0) -> float:
        """The expected calibration error over ten equal bins."""
        said, right = (each[self.seconds > longer_than_s] for each in (self.confidence, self.right))
        return float(np.abs(np.histogram(said, _BINS, weights=said - right)[0]).sum() / max(len(said), 1))


class Variant(NamedTuple):
    settings: dict[str, Any] = {}  # noqa: RUF012 (a named tuple's default is never changed)
    roads: Callable[[Scene], RoadMap | None] = lambda scene: scene.roads
    patched: Callable[[], AbstractContextManager[Any]] = nullcontext
    effort: int = FULL_EFFORT


# The parameters at which each term, or a part of one, does nothing. They need no compiling.
SWITCHED_OFF: dict[str, dict[str, float]] = {
    "corners": {"dynamics.turning.rate": 0},
    "reversals": {"reversals.floor": 1},
    "roads": {"roads.floor": 1, "roads.first_gain": 0, "roads.keeps_lane": 0, "roads.narrowing": 0},
    "driving side": {"roads.side": 0},
    "flow": {"flow.prior": 1e12},
    "headway": {"headway.weight": 0},
    "routes": {"routes.unneeded": 0},
    "pan": {"pan.standing": 0},
    "gaps by place": {"gaps.prior": 1e12},
    "stops": {"stops.gain": 0, "stops.in_outage": 0},
    "waits under cover": {"lifetimes.covered": 1e12},
    "edges": {"edges.returns": 1},
    "classes": {"classes.least_redrawn": 1},
    "appearance": {"appearance.weight": 0},
    "clutter by place": {"clutter.prior": 1e12, "clutter.burst_gain": 0},
    "splits": {"splits.gain": 0, "splits.duplicate": 0},
    "scores": {"scores.most_odds": 1},
}


def _misplaced(scene: Scene, shift_m: complex = 0, turn_deg: float = 0) -> RoadMap:
    plane = Projection.around(max(scene.frames, key=len).positions, scene.lonlat)
    moved = as_complex(plane.to_metres(scene.roads.vertices)) * 1j ** (turn_deg / 90) + shift_m
    return replace(scene.roads, vertices=plane.from_metres(as_pairs(moved)))


def _thinned(scene: Scene) -> RoadMap:
    roads = scene.roads
    kept = np.random.default_rng(0).permutation(len(roads)) >= round(len(roads) / 5)
    sizes = np.diff(roads.offsets)
    rows, offsets = np.repeat(kept, sizes), np.append(0, np.cumsum(sizes[kept]))
    attributes = roads.oneway[kept], roads.lanes[kept], roads.max_speed_mps[kept]
    return RoadMap(roads.vertices[rows], roads.node[rows], offsets, *attributes, roads.lonlat)


VARIANTS: dict[str, dict[str, Variant]] = {
    "maps": {
        "no map": Variant(roads=lambda scene: None),
        "the map": Variant(),
        "not registered": Variant({"register_to_map": False}),
        "shifted by 5 m": Variant(roads=partial(_misplaced, shift_m=3 + 4j)),
        "shifted by 90 m": Variant(roads=partial(_misplaced, shift_m=54 + 72j)),
        "wrong: turned by 130°": Variant(roads=partial(_misplaced, turn_deg=130)),
        "a fifth of its roads missing": Variant(roads=_thinned),
    },
    "ablation": {
        "everything": Variant(),
        "no re-estimation": Variant(effort=0),
        "no warps": Variant(patched=lambda: patch.object(Warps, "active", False)),
        **{f"no {name}": Variant(patched=partial(changed, values)) for name, values in SWITCHED_OFF.items()},
    },
    "lag": {f"{lag_s} s": Variant({"lag_s": lag_s}) for lag_s in (2, 5, 10, 20)},
}


@lru_cache(16)
def _scene(source: Path | str) -> Scene:
    if isinstance(source, str):
        made = simulate(500, 120, fps=1, seed=77, **SENSORS[source])
        return Scene(list(made.frames()), made.lonlat, made.roads, made.truth().points)
    detections = read_detections(source / "detections.csv")
    roads = next(map(detections.read_roads, source.glob("roads.*")), None)
    truth = read_tracks(source / "truth.csv").points
    return Scene(list(detections.frames()), detections.lonlat, roads, truth)


def run(source: Path | str, part: str = "maps", name: str = "the map", seed: int = 0) -> Result:
    """Track a scene's folder, or one of SENSORS, in one of VARIANTS."""
    scene, variant = _scene(source), VARIANTS[part][name]
    with variant.patched():
        parked = Path(source).name == _WITH_PARKED
        settings = TrackerSettings(seed=seed, workers=1, keep_stationary=parked, **variant.settings)
        tracker = Tracker(settings, variant.roads(scene), lonlat=scene.lonlat)
        tracker.effort = variant.effort
        started_s = time.process_time()
        parts = [tracker.push(frame).points for frame in scene.frames]
        points = Points.concatenate([*parts, tracker.finish().points]).by_track()
        costs = sum(map(len, scene.frames)), time.process_time() - started_s
    vehicle_of = dict(zip(_keys(scene.truth), scene.truth.track_id.tolist(), strict=True))
    vehicle = np.array([vehicle_of.get(key, -1) for key in _keys(points)])
    linked, right = np.diff(points.track_id) == 0, (np.diff(vehicle) == 0) & (vehicle[1:] >= 0)
    joins = (np.diff(points.track_id[vehicle >= 0]) == 0) & (np.diff(vehicle[vehicle >= 0]) != 0)
    links = points.confidence[1:][linked], right[linked], np.diff(points.time)[linked].round(3)
    return Result(
        evaluate(scene.truth, points), int(joins.sum()), *links, _off_m(source, scene, points), *costs
    )


def _off_m(source: Path | str, scene: Scene, points: Points) -> float:
    if not (path := Path(source, "ground.csv")).exists():
        return np.nan
    rows = np.loadtxt(path, delimiter=",", skiprows=1)  # frame, detection_id and the position
    row_of = {(int(frame), str(int(name))): row for row, (frame, name) in enumerate(rows[:, :2])}
    row = np.array([row_of.get(key, -1) for key in _keys(points)])
    plane = Projection.around(rows[:, 2:], scene.lonlat)
    off = plane.to_metres(points.position[row >= 0]) - plane.to_metres(rows[row[row >= 0], 2:])
    return float(np.median(np.hypot(*off.T)))


def _keys(points: Points) -> Iterator[tuple[int, str]]:
    return zip(points.frame.tolist(), points.detection_id.tolist(), strict=True)
