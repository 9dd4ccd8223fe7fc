"""trackpy and Stone Soup, each at its best settings for a scene: `python -m benchmarks.peers.tuning SCENES`.

Settings are searched against the scene's truth, once for MOTA and once for IDF1.
"""

import argparse
import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache as memoised
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from benchmarks.paper.scenes import Scene
from benchmarks.peers.trackers import track_like_stone_soup, track_with_stone_soup, track_with_trackpy
from spaam_core.data.arrays import Ints
from spaam_core.evaluation import Scores
from spaam_core.formats.files.atomic import atomic_output

Settings = dict[str, float]
Kept = TypeVar("Kept")
MEASURES = ("mota", "idf1")
# Shorter tracks are dropped. Every run is scored at each of these.
_MIN_DETECTIONS = (1, 2, 3, 5)
# Settings are searched on a scene's first frames, as many as hold this many detections.
_SAMPLE_DETECTIONS = 30_000
_EXACT_DETECTIONS = 20_000
REPLICA_NOTE = (
    "Stone Soup tracks about 1,000 detections a second. Under the conditions, and on scenes of over "
    f"{_EXACT_DETECTIONS:,} true detections, its figures are those of a faster replica of the same filter."
)


class Peer(NamedTuple):
    package: str
    track: Callable[..., Ints]
    replica: Callable[..., Ints]  # what the search runs
    grid: dict[str, tuple[float, ...]]  # each in rising order
    start: Settings


class Run(NamedTuple):
    settings: Settings
    min_detections: int
    scores: Scores


PEERS = {
    "Stone Soup": Peer(
        "stonesoup",
        track_with_stone_soup,
        track_like_stone_soup,
        {
            "start_mps": (3, 6, 12, 20, 30),
            "diffusion": (0.1, 0.3, 1, 4, 12, 40, 120),
            "noise_m": (0.1, 0.25, 0.5, 1, 2, 4),
            "memory_frames": (0, 1, 3, 8, 20),  # At 1, the second miss in a row drops a track.
            "gate": (2, 3, 4, 6, 10),
            "confirm_hits": (1, 2, 3, 5),
        },
        {"start_mps": 12, "diffusion": 4, "noise_m": 1, "memory_frames": 1, "gate": 4, "confirm_hits": 3},
    ),
    "trackpy": Peer(
        "trackpy",
        track_with_trackpy,
        track_with_trackpy,
        {
            "search_mps": (4, 6, 9, 13, 20, 28, 40, 60, 100),
            "memory_frames": (0, 1, 2, 4, 8, 20),
            "span_frames": (0, 1, 2, 3),
        },
        {"search_mps": 20, "memory_frames": 1, "span_frames": 1},
    ),
}


def best_scores(folder: Path, cache: Path, settings_from: Path | None = None) -> dict[str, Scores]:
    """Each peer's scores at its best IDF1, but with its best MOTA, which other settings may have given."""
    return {
        name: replace(best["idf1"].scores, mota=best["mota"].scores.mota)
        for name, best in best_runs(folder, cache, settings_from).items()
    }


def best_runs(
    folder: Path, cache: Path, settings_from: Path | None = None, exact: bool = False
) -> dict[str, dict[str, Run]]:
    """Each peer's best run by each measure. `folder` holds detections.csv and truth.csv.

    `settings_from` is the scene that this one was made from: its best settings are used, without a search.
    Unless `exact` is set, Stone Soup's replica runs where REPLICA_NOTE says.
    """
    found = {}
    for name, peer in PEERS.items():
        runs = []
        for settings in best_settings(peer, settings_from or folder, cache):
            quick = _runs(peer, peer.replica, settings, folder, cache)
            small = not settings_from and quick[0].scores.true_detections <= _EXACT_DETECTIONS
            runs += _runs(peer, peer.track, settings, folder, cache) if exact or small else quick
        found[name] = {measure: _best(runs, measure) for measure in MEASURES}
    return found


def best_settings(peer: Peer, folder: Path, cache: Path) -> list[Settings]:
    """The best for each measure. A sample can mislead, so its winners and the start meet on the whole."""
    key = (peer.package, peer.grid, peer.start, _SAMPLE_DETECTIONS)
    finalists = _cached(
        folder, cache, key, list[dict[str, int | float]], lambda: _search(peer, _read(folder))
    )
    runs = [
        run for each in (*finalists, peer.start) for run in _runs(peer, peer.replica, each, folder, cache)
    ]
    return [_best(runs, measure).settings for measure in MEASURES]


def _search(peer: Peer, scene: Scene) -> list[Settings]:
    """Climb the grid, one setting at a time, until no step improves the measure."""
    count = int(np.searchsorted(np.cumsum([len(frame) for frame in scene.frames]), _SAMPLE_DETECTIONS)) + 1
    sample = scene.keeping(scene.frames[:count])

    @memoised
    def runs_at(*values: float) -> list[Run]:
        return _score(sample, peer.replica, dict(zip(peer.grid, values, strict=True)))

    def merit(settings: Settings, measure: str) -> float:
        return float(getattr(_best(runs_at(*map(settings.get, peer.grid)), measure).scores, measure))

    best, winners = peer.start, []
    for measure in MEASURES:
        before = None
        while best != before:
            before = best
            for name, values in peer.grid.items():
                place = values.index(best[name])
                for onward in (values[place + 1 :], values[:place][::-1]):
                    for value in onward:
                        if merit(best | {name: value}, measure) <= merit(best, measure):
                            break
                        best = best | {name: value}
        winners.append(best)
    return winners


def _best(runs: list[Run], measure: str) -> Run:
    return max(runs, key=lambda run: (getattr(run.scores, measure), run.scores.mota + run.scores.idf1))


def _score(scene: Scene, track: Callable[..., Ints], settings: Settings) -> list[Run]:
    labels = track(scene.frames, **settings)
    return [Run(settings, least, scene.score(labels, least)) for least in _MIN_DETECTIONS]


def _runs(peer: Peer, track: Callable[..., Ints], settings: Settings, folder: Path, cache: Path) -> list[Run]:
    def scores() -> list[Scores]:
        return [run.scores for run in _score(_read(folder), track, settings)]

    key = (track.__name__, version(peer.package), settings)
    found = _cached(folder, cache, key, list[Scores], scores)
    return [Run(settings, *pair) for pair in zip(_MIN_DETECTIONS, found, strict=True)]


def _read(folder: Path) -> Scene:
    return Scene.read(folder, with_map=False)


def _cached(folder: Path, cache: Path, key: object, kind: type[Kept], make: Callable[[], Kept]) -> Kept:
    digest = hashlib.sha256(msgspec.json.encode((key, _MIN_DETECTIONS), order="sorted"))
    for name in ("detections.csv", "truth.csv"):
        digest.update((folder / name).read_bytes())
    path = cache / f"{digest.hexdigest()[:32]}.json"
    if not path.exists():
        text = msgspec.json.encode(make())
        cache.mkdir(parents=True, exist_ok=True)
        with atomic_output(path) as stream:
            stream.write(text)
    return msgspec.json.decode(path.read_bytes(), type=kind)


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the best settings of trackpy and Stone Soup.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument("--scene", action="append", help="only this scene; may be repeated")
    parser.add_argument("--cache", type=Path, default=Path("build/peers"), help="where results are kept")
    parser.add_argument("--exact", action="store_true", help="run Stone Soup itself on large scenes too")
    arguments = parser.parse_args()
    print("| Scene | Tracker | Best for | MOTA | IDF1 | Settings |\n" + "| --- " * 6 + "|")
    for scene in arguments.scene or sorted(path.parent.name for path in arguments.scenes.glob("*/truth.csv")):
        for name, best in best_runs(arguments.scenes / scene, arguments.cache, exact=arguments.exact).items():
            for measure, (settings, least, scores) in best.items():
                chosen = ", ".join(f"{key}={value}" for key, value in settings.items())
                figures = f"{measure.upper()} | {scores.mota:.4f} | {scores.idf1:.4f}"
                print(f"| {scene} | {name} | {figures} | {chosen}, min_detections={least} |", flush=True)
    if not arguments.exact:
        print(f"\n{REPLICA_NOTE}")


if __name__ == "__main__":
    main()
