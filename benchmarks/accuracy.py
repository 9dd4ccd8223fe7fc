"""The tables and the plot of docs/accuracy.md: `python -m benchmarks.accuracy SCENES [PART ...]`."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from spaam_core import Frame, Points, RoadMap, Tracker, TrackerSettings
from spaam_core.cost import likelihood
from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.effort import FULL_EFFORT
from spaam_core.data.projection import Projection
from spaam_core.evaluation import Scores, evaluate
from spaam_core.formats import read_detections, read_tracks
from spaam_core.simulation import simulate

SCENES = ("wpafb", "wpafb-clean", "motorway", "bologna", "hersfeld")
SWEPT = "wpafb, swept"
_BAND_M, _BAND_DENSITY = 35.0, 0.006  # its width and its step a frame; false detections per m²
SEEDS = range(5)
_BINS = np.linspace(0, 1, 11)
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
    roads: RoadMap
    truth: Points


class Result(NamedTuple):
    scores: Scores
    confidence: Floats  # of each published link
    right: Flags  # whether it joins two detections of one vehicle


class Variant(NamedTuple):
    settings: dict[str, Any] = {}  # noqa: RUF012 (a named tuple's default is never changed)
    roads: Callable[[Scene], RoadMap | None] = lambda scene: scene.roads
    patched: Callable[[], AbstractContextManager[Any]] = nullcontext
    effort: int = FULL_EFFORT


def _without(term: str) -> Variant:
    others = tuple(name for name in likelihood.TERMS if name != term)
    return Variant(patched=lambda: patch.object(likelihood, "TERMS", others))


def _shifted(scene: Scene) -> RoadMap:
    plane = Projection.around(scene.roads.vertices, scene.lonlat)
    moved = plane.to_metres(scene.roads.vertices) + np.array([3.0, 4.0])
    return replace(scene.roads, vertices=plane.from_metres(moved))


def _thinned(scene: Scene) -> RoadMap:
    roads = scene.roads
    kept = np.random.default_rng(0).permutation(len(roads)) >= round(len(roads) / 5)
    sizes = np.diff(roads.offsets)
    rows, offsets = np.repeat(kept, sizes), np.append(0, np.cumsum(sizes[kept]))
    attributes = roads.oneway[kept], roads.lanes[kept], roads.max_speed_mps[kept]
    return RoadMap(roads.vertices[rows], roads.node[rows], offsets, *attributes, roads.lonlat)


PARTS: dict[str, dict[str, Variant]] = {
    "maps": {
        "no map": Variant(roads=lambda scene: None),
        "the map": Variant(),
        "shifted by 5 m": Variant(roads=_shifted),
        "a fifth of its roads missing": Variant(roads=_thinned),
    },
    "ablation": {
        "everything": Variant(),
        "no re-estimation": Variant(effort=0),
        **{f"no {term}": _without(term) for term in ("flow", "headway", "stops", "splits")},
    },
    "lag": {f"{lag_s} s": Variant({"lag_s": lag_s}) for lag_s in (2, 5, 10, 20, 60)},
}


def _swept(scene: Scene) -> Scene:
    """Every 60 frames a band of clutter crosses the scene, as the image's edge does in wpafb-full."""
    rng, frames = np.random.default_rng(0), []
    seen = np.concatenate([frame.positions for frame in scene.frames])
    low, high = seen.min(axis=0), seen.max(axis=0)
    for count, frame in enumerate(scene.frames):
        y = low[1] + _BAND_M * ((count + 30) % 60)
        size = round(_BAND_DENSITY * _BAND_M * (high[0] - low[0])) if y < high[1] else 0
        band = rng.uniform((low[0], y), (high[0], y + _BAND_M), (size, 2))
        ids = [*frame.ids, *(f"band{k}" for k in range(size))]
        frames.append(Frame(frame.number, frame.time, np.vstack([frame.positions, band]), ids))
    return scene._replace(frames=frames)


@cache
def _scene(source: Path | str) -> Scene:
    if isinstance(source, str):
        made = simulate(500, 120, fps=1, seed=77, **SENSORS[source])
        return Scene(list(made.frames()), made.lonlat, made.roads, made.truth().points)
    if source.name == SWEPT:
        return _swept(_scene(source.with_name("wpafb")))
    detections = read_detections(source / "detections.csv")
    roads = detections.read_roads(next(source.glob("roads.*")))
    return Scene(
        list(detections.frames()), detections.lonlat, roads, read_tracks(source / "truth.csv").points
    )


def _track(source: Path | str, part: str, name: str, seed: int) -> Result:
    scene, variant = _scene(source), PARTS[part][name]
    with variant.patched():
        settings = TrackerSettings(seed=seed, workers=1, **variant.settings)
        tracker = Tracker(settings, variant.roads(scene), lonlat=scene.lonlat)
        tracker.effort = variant.effort
        parts = [tracker.push(frame).points for frame in scene.frames]
        points = Points.concatenate([*parts, tracker.finish().points]).by_track()
    vehicle_of = dict(zip(_keys(scene.truth), scene.truth.track_id.tolist(), strict=True))
    vehicle = np.array([vehicle_of.get(key, -1) for key in _keys(points)])
    linked, right = np.diff(points.track_id) == 0, (np.diff(vehicle) == 0) & (vehicle[1:] >= 0)
    return Result(evaluate(scene.truth, points), points.confidence[1:][linked], right[linked])


def _keys(points: Points) -> Iterator[tuple[int, str]]:
    return zip(points.frame.tolist(), points.detection_id.tolist(), strict=True)


def calibration_error(result: Result) -> float:
    """The expected calibration error over ten equal bins."""
    gaps = np.histogram(result.confidence, _BINS, weights=result.confidence - result.right)[0]
    return float(np.abs(gaps).sum() / len(result.right))


def _plot_calibration(results: dict[str, Result], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], ":", color="gray")
    edges = [0, 0.3, 0.5, 0.65, 0.75, 0.85, 0.95, 0.99, 1]
    for name, result in results.items():
        count, said, right = (
            np.histogram(result.confidence, edges, weights=weights)[0]
            for weights in (None, result.confidence, result.right * 1.0)
        )
        shown = count >= 30
        label = f"{name} (error {calibration_error(result):.3f})"
        axes.plot(said[shown] / count[shown], right[shown] / count[shown], "o-", markersize=4, label=label)
    axes.set(
        xlabel="Published confidence", ylabel="Share of links that are right", xlim=(0, 1.02), ylim=(0, 1.02)
    )
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _header(*cells: object) -> None:
    print()
    _row(*cells)
    _row(*["---"] * len(cells))


def _mean_scores(results: list[Result]) -> str:
    return "{:.3f} / {:.3f}".format(*np.mean([(r.scores.mota, r.scores.idf1) for r in results], axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the default method, and variations of it.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument(
        "parts", nargs="*", help=f"any of scores, sensors, {', '.join(PARTS)}; all by default"
    )
    parser.add_argument("--seeds", type=int, default=3, help="to average over in each variation")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/calibration.png"))
    arguments = parser.parse_args()
    parts = arguments.parts or ["scores", "sensors", *PARTS]
    if unknown := set(parts) - {"scores", "sensors", *PARTS}:
        parser.error(f"there is no part {unknown.pop()}")
    folders = {name: arguments.scenes / name for name in SCENES}

    with ProcessPoolExecutor() as pool:

        def results(sources: list[Any], part: str, name: str, seeds: range) -> list[list[Result]]:
            runs = [[pool.submit(_track, source, part, name, seed) for seed in seeds] for source in sources]
            return [[run.result() for run in of_source] for of_source in runs]

        if "scores" in parts:
            seeded = dict(zip(SCENES, results([*folders.values()], "maps", "the map", SEEDS), strict=True))
            _header(
                "Scene", "MOTA", "IDF1", "Switches", "MOTA, 5 seeds", "IDF1, 5 seeds", "ECE", "Right at 0.9"
            )
            for name, (first, *others) in seeded.items():
                both = np.array([(r.scores.mota, r.scores.idf1) for r in (first, *others)])
                spreads = [
                    f"{low:.4f} to {high:.4f}" for low, high in zip(both.min(0), both.max(0), strict=True)
                ]
                near = first.right[np.abs(first.confidence - 0.9) <= 0.05]
                calibration = f"{calibration_error(first):.3f}", f"{near.mean():.0%} of {len(near)}"
                _row(
                    name,
                    f"{both[0, 0]:.4f}",
                    f"{both[0, 1]:.4f}",
                    first.scores.id_switches,
                    *spreads,
                    *calibration,
                )
            _plot_calibration({name: runs[0] for name, runs in seeded.items()}, arguments.plot)
        if "sensors" in parts:
            _header("Sensor", "MOTA / IDF1", "ECE")
            for name, runs in zip(SENSORS, results([*SENSORS], "maps", "the map", range(1)), strict=True):
                _row(name, _mean_scores(runs), f"{calibration_error(runs[0]):.3f}")
        for part in (part for part in PARTS if part in parts):
            sources = [*folders.values(), *[arguments.scenes / SWEPT] * (part == "ablation")]
            _header(part.capitalize(), *(source.name for source in sources))
            for name in PARTS[part]:
                _row(name, *map(_mean_scores, results(sources, part, name, range(arguments.seeds))))


if __name__ == "__main__":
    main()
