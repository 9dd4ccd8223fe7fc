"""The tables and the plot of docs/accuracy.md: `python -m benchmarks.accuracy.scenes SCENES [PART ...]`."""

import argparse
from collections.abc import Iterable
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.accuracy.runs import SENSORS, VARIANTS, Result, run
from benchmarks.parameters import changed
from benchmarks.peers import tuning as peers
from spaam_core.evaluation import Scores
from spaam_core.tracker import warm_up

_PARTS = ("scores", "navigation", "things", "sensors", *VARIANTS)
_LONG_S = 2.0
_CHANGES = ExitStack()
# A scene with fewer links makes a curve of noise.
_PLOTTED_LINKS = 8000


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
        label = f"{name} (error {result.calibration_error():.3f})"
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


def _mean(scores: Iterable[Scores]) -> str:
    return "{:.3f} / {:.3f}".format(*np.mean([(each.mota, each.idf1) for each in scores], axis=0))


def _scenes_in(folder: Path) -> list[Path]:
    return sorted(path.parent for path in folder.glob("*/truth.csv"))


def _scores(pool: Executor, scenes: list[Path], cache: Path, plot: Path) -> None:
    results = dict(zip((scene.name for scene in scenes), pool.map(run, scenes), strict=True))
    _header("Scene", "spaam", *peers.PEERS, "Switches", "Wrong joins", "ECE", "ECE of long links")
    rivals = pool.map(partial(peers.best_scores, cache=cache), scenes)
    for (name, result), best in zip(results.items(), rivals, strict=True):
        both = (_mean([each]) for each in (result.scores, *best.values()))
        long = f"{result.calibration_error(_LONG_S):.3f} of {(result.seconds > _LONG_S).sum():,}"
        counts = f"{result.scores.id_switches:,}", f"{result.wrong_joins:,}"
        _row(f"`{name}`", *both, *counts, f"{result.calibration_error():.3f}", long)
    _plot_calibration(
        {name: each for name, each in results.items() if len(each.right) > _PLOTTED_LINKS}, plot
    )


def _conditions(pool: Executor, conditions: Path, scenes: Path, cache: Path) -> None:
    _header("Condition", "spaam", *peers.PEERS)
    for condition in sorted(conditions.iterdir()):
        made = _scenes_in(condition)
        own = [result.scores for result in pool.map(run, made)]
        jobs = [pool.submit(peers.best_scores, scene, cache, scenes / scene.name) for scene in made]
        rivals = (_mean(job.result()[name] for job in jobs) for name in peers.PEERS)
        _row(f"`{condition.name}`", _mean(own), *rivals)


def _navigation(pool: Executor, conditions: Path, scenes: Path) -> None:
    """IDF1, and how far off the points are, under the conditions that misplace the ground."""
    _header("Scene", "Plain", "`adrift`", "Off", "`hills`", "Off")
    for scene in _scenes_in(conditions / "adrift"):
        plain, *off = pool.map(run, [scenes / scene.name, scene, conditions / "hills" / scene.name])
        cells = (cell for each in off for cell in (f"{each.scores.idf1:.3f}", f"{each.off_m:.1f} m"))
        _row(f"`{scene.name}`", f"{plain.scores.idf1:.3f}", *cells)


def _things(conditions: Path, scenes: Path) -> None:
    """What parked cars and roofs cost. The runs are made in turn, since their CPU times are compared."""
    _header(
        "Scene", "Right after 30 s", "With parked cars", "CPU time", "Roofs published", "Missed", "With roofs"
    )
    for scene in _scenes_in(conditions / "parked"):
        plain, parked, roofs = map(run, [scenes / scene.name, scene, conditions / "towers" / scene.name])
        right = (f"{each.scores.journeys['right_30s']:.3f}" for each in (plain, parked))
        published = (roofs.scores.false - plain.scores.false) / (roofs.detections - plain.detections)
        missed = (f"{each.scores.missed / each.scores.true_detections:.2%}" for each in (plain, roofs))
        _row(f"`{scene.name}`", *right, f"{parked.cpu_s / plain.cpu_s:.2f}", f"{published:.0%}", *missed)


def _variants(pool: Executor, part: str, scenes: list[Path], seeds: int) -> None:
    _header(part.capitalize(), *(f"`{scene.name}`" for scene in scenes))
    for name in VARIANTS[part]:
        jobs = [[pool.submit(run, scene, part, name, seed) for seed in range(seeds)] for scene in scenes]
        _row(name, *(_mean(job.result().scores for job in of_scene) for of_scene in jobs))


def _change(values: dict[str, float]) -> None:
    """Give the model these parameters for the rest of the process."""
    _CHANGES.enter_context(changed(values))


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the default method, its peers and its variations.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--conditions", type=Path, help="a folder of CONDITION/SCENE, made from the scenes")
    parser.add_argument("--seeds", type=int, default=1, help="to average over in each variation")
    parser.add_argument("--cache", type=Path, default=Path("build/peers"), help="of the peers' results")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/calibration.png"))
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a model's parameter"
    )
    arguments = parser.parse_args()
    try:
        values = {name: float(value) for name, _, value in (each.partition("=") for each in arguments.set)}
        _change(values)
    except ValueError as error:
        parser.error(f"--set: {error}")
    parts, scenes = arguments.parts or _PARTS, _scenes_in(arguments.scenes)
    if unknown := set(parts) - set(_PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    warm_up()
    with ProcessPoolExecutor(initializer=_change, initargs=(values,)) as pool:
        if "scores" in parts:
            _scores(pool, scenes, arguments.cache, arguments.plot)
            if arguments.conditions:
                _conditions(pool, arguments.conditions, arguments.scenes, arguments.cache)
            print(f"\n{peers.REPLICA_NOTE}")
        if "navigation" in parts and arguments.conditions:
            _navigation(pool, arguments.conditions, arguments.scenes)
        if "things" in parts and arguments.conditions:
            _things(arguments.conditions, arguments.scenes)
        if "sensors" in parts:
            _header("Sensor", "MOTA / IDF1", "ECE")
            for name, result in zip(SENSORS, pool.map(run, SENSORS), strict=True):
                _row(name, _mean([result.scores]), f"{result.calibration_error():.3f}")
        for part in (part for part in VARIANTS if part in parts):
            _variants(pool, part, [scene for scene in scenes if any(scene.glob("roads.*"))], arguments.seeds)


if __name__ == "__main__":
    main()
