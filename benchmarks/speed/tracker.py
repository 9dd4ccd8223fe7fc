"""The tracker's figures of docs/performance.md: `python -m benchmarks.speed.tracker SCENES [PART ...]`.

Run it alone on the machine. Each measurement has a process of its own, so that peak memory is its own too.
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.peers.trackers import track_with_stone_soup, track_with_trackpy
from benchmarks.rig import ROOT
from spaam_core import Frame, Tracker, TrackerSettings, read_roads
from spaam_core.formats import read_detections
from spaam_core.simulation import simulate
from spaam_core.tracker import warm_up

_ROUNDS = 3
# Each peer has the parameters that suit it best on wpafb, which has the same sensor, and runs on a prefix.
_STONE_SOUP = partial(track_with_stone_soup, diffusion=12, memory_frames=1)
_PEERS = {
    "trackpy": (partial(track_with_trackpy, search_mps=40, memory_frames=0), 150),
    "Stone Soup": (partial(_STONE_SOUP, stock=True), 12),
    "Stone Soup, sped up": (_STONE_SOUP, 12),
}
_BURST = range(60, 80)


class Timing(NamedTuple):
    detections: int
    seconds: float
    peak_mb: float
    stages: Counter[str]

    @property
    def microseconds(self) -> float:
        return 1e6 * self.seconds / self.detections


class Process(NamedTuple):
    seconds: float
    peak_mb: float
    cpu_s: float


def _spread(ratios: Any) -> str:
    return f"{np.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def _alone(task: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(task, *arguments, **named).result()


def _command(*arguments: object, **how: Any) -> Process:
    """A whole `spaam` process. `how` goes to `Popen`."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "spaam_stream", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **how) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    return Process(time.perf_counter() - started, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime)


def _city(
    vehicles: int, frames: int, workers: int = 0, burst: float = 0.0, timed: range | None = None, **scene: Any
) -> Timing:
    """Every vehicle is detected even when it stands. Making the frames is not timed."""
    warm_up()
    city = simulate(vehicles, frames, min_speed_mps=0, **scene)
    feed = city.frames()
    if burst:
        noisy = simulate(vehicles, frames, min_speed_mps=0, clutter=burst * city.settings.clutter).frames()
        feed = (b if a.number in _BURST else a for a, b in zip(feed, noisy, strict=True))
    tracker = Tracker(TrackerSettings(workers=workers), city.roads, lonlat=True)
    detections, seconds, stages = 0, 0.0, Counter[str]()
    for frame in feed:
        started = time.perf_counter()
        tracker.push(frame)
        if timed is None or frame.number in timed:
            detections, seconds = detections + len(frame), seconds + time.perf_counter() - started
            stages.update(tracker.work.stage_seconds)
    if timed is None:
        started = time.perf_counter()
        tracker.finish()
        seconds += time.perf_counter() - started
    return Timing(detections, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, stages)


def _peer_rate(name: str, path: Path) -> float:
    track, frame_count = _PEERS[name]
    frames = list(islice(read_detections(path).frames(), frame_count))
    track([frame.take(np.arange(200)) for frame in frames[:3]])  # Imports and compiles, untimed.
    started = time.perf_counter()
    track(frames)
    return sum(map(len, frames)) / (time.perf_counter() - started)


def peers(scenes: Path, folder: Path) -> None:
    """The trackers take turns, so that a machine whose speed varies treats them alike."""
    path = scenes / "wpafb-full" / "detections.csv.gz"
    count = sum(map(len, read_detections(path).frames()))
    rates, peak_mb = defaultdict[str, list[float]](list), 0.0
    for _ in range(_ROUNDS):
        for name, workers in (("spaam", 0), ("spaam, 1 worker", 1)):
            seconds, mb, _ = _command("track", path, "-o", folder / f"{workers}.csv", "--workers", workers)
            rates[name].append(count / seconds)
            peak_mb = max(peak_mb, mb)
        for name in _PEERS:
            rates[name].append(_alone(_peer_rate, name, path))
    same = (folder / "0.csv").read_bytes() == (folder / "1.csv").read_bytes()
    print(f"spaam: {count / np.median(rates['spaam']):.1f} s, {peak_mb:.0f} MB; same with 1 worker: {same}")
    for name, rate in rates.items():
        ratios = np.divide(rates["spaam"], rate)
        print(
            f"{name}: {np.median(rate):,.0f} detections/s; spaam is {np.median(ratios):.1f} times as fast "
            f"({ratios.min():.1f} to {ratios.max():.1f})"
        )


def scaling(scenes: Path, folder: Path) -> None:
    """The sizes take turns, and each is compared with the smallest of its own round."""
    sizes = ((1000, 120), (1000, 1200), (10_000, 120))
    rounds = [[_alone(_city, *size) for size in sizes] for _ in range(_ROUNDS)]
    for k, (vehicles, frames) in enumerate(sizes):
        ratios = np.array([timings[k].seconds / timings[0].seconds for timings in rounds])
        timing = sorted((timings[k] for timings in rounds), key=lambda t: t.seconds)[_ROUNDS // 2]
        print(
            f"{vehicles:,} vehicles, {frames} frames: {timing.seconds:.1f} s, "
            f"{np.median(ratios):.1f} times ({ratios.min():.1f} to {ratios.max():.1f}), "
            f"{timing.microseconds:.1f} us a detection, {timing.peak_mb:.0f} MB"
        )


def stages(scenes: Path, folder: Path) -> None:
    for count in (1, 0):
        timing = _alone(_city, 10_000, 120, count, timed=range(60, 120))
        shares = ", ".join(
            f"{name} {seconds / timing.seconds:.0%}" for name, seconds in timing.stages.most_common()
        )
        print(f"10,000 vehicles, workers={count}: {timing.microseconds:.1f} us a detection; {shares}")


def workers(scenes: Path, folder: Path) -> None:
    rounds = [
        [_alone(_city, 20_000, 50, count, timed=range(26, 50)) for count in (1, 2)] for _ in range(_ROUNDS)
    ]
    print(f"20,000 vehicles, two workers against one: {_spread([a.seconds / b.seconds for a, b in rounds])}")


def beside(scenes: Path, folder: Path, checkout: Path) -> None:
    """This checkout's times as shares of another's."""
    simulate(20, 30).write(folder)
    inputs = {
        "first run": folder / "detections.csv",
        "wpafb-full": scenes / "wpafb-full" / "detections.csv.gz",
    }
    for name, path in inputs.items():

        def run(where: Path, turn: int, name: str = name, path: Path = path) -> Process:
            cache = {"XDG_CACHE_HOME": str(folder / f"cache{turn}")} if name == "first run" else {}
            env = os.environ | cache | {"PYTHONPATH": str(where.resolve())}
            return _command("track", path.resolve(), "-o", folder / "tracks.csv", cwd=where, env=env)

        for where in (ROOT, checkout) * (name != "first run"):
            run(where, 0)
        rounds = np.array([[run(where, turn) for where in (ROOT, checkout)] for turn in range(_ROUNDS)])
        wall, _, cpu = (rounds[:, 0] / rounds[:, 1]).T
        print(f"{name}: {np.median(rounds[:, 0, 0]):.1f} s; wall {_spread(wall)}, CPU {_spread(cpu)}")


def stress(scenes: Path, folder: Path) -> None:
    usual = _alone(_city, 2000, 80, timed=_BURST).microseconds
    print(f"2,000 vehicles: {usual:.1f} us a detection")
    for name, options in (("gridlock", {"gridlock": True}), ("ten times the clutter", {"burst": 10})):
        cost = _alone(_city, 2000, 80, timed=_BURST, **options).microseconds
        print(f"{name}: {cost:.1f} us a detection ({cost / usual:.1f} times)")


def _map_seconds(path: Path) -> float:
    warm_up()
    started = time.perf_counter()
    Tracker(roads=read_roads(path), lonlat=True).push(Frame(0, 0, [(10.1, 50.1)]))
    return time.perf_counter() - started


def start(scenes: Path, folder: Path) -> None:
    side = 224  # Blocks of about 100 m, each side a road of its own.
    corners = [(10 + 0.0014 * i, 50 + 0.0009 * j) for i in range(side + 1) for j in range(side + 1)]
    ends = [
        (k, k + step) for k in range(side * (side + 1)) for step in (1, side + 1) if k % (side + 1) < side
    ]
    lines = [{"type": "LineString", "coordinates": [corners[a], corners[b]]} for a, b in ends]
    features = [{"type": "Feature", "properties": {}, "geometry": line} for line in lines]
    (folder / "map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    seconds = _alone(_map_seconds, folder / "map.geojson")
    print(f"a map of {len(lines):,} segments, from file to first frame: {seconds:.1f} s")
    simulate(20, 30).write(folder)
    small = (
        "track",
        folder / "detections.csv",
        "--roads",
        folder / "roads.geojson",
        "-o",
        folder / "small.csv",
    )
    for name, arguments in (("spaam --help", ("--help",)), ("spaam track, 20 vehicles and 30 frames", small)):
        print(f"{name}: {np.median([_command(*arguments)[0] for _ in range(5)]):.2f} s")


PARTS = {part.__name__: part for part in (peers, scaling, stages, workers, stress, start)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time the tracker, beside its peers and under load.")
    parser.add_argument("scenes", type=Path, help="the folder that holds wpafb-full")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument(
        "--beside", type=Path, metavar="CHECKOUT", help="compare with it, in place of all parts"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    _alone(warm_up)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.beside:
            beside(arguments.scenes, Path(folder), arguments.beside)
        for name in arguments.parts or (() if arguments.beside else PARTS):
            print(f"\n{name}", flush=True)
            PARTS[name](arguments.scenes, Path(folder))


if __name__ == "__main__":
    main()
