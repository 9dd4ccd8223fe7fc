"""What a map and a fitted model give SPAAM-EM: `python -m benchmarks.paper.maps SCENES`.

The model is fitted on the first half of a scene's frames, and everything is scored on the second half.
Fails unless, on wpafb-clean, the fitted method has at most half the ID switches of its online start.
"""

import argparse
import logging
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.paper.scenes import Scene
from benchmarks.paper.tables import CASES, METHODS, OFFLINE, network_of, run_paper_method
from spaam_core.data.settings import PAPER_WEIGHTS
from spaam_core.evaluation import Scores
from spaam_core.paper.fitting import fit_model
from spaam_core.paper.model import LinkModel

SCENES = {folder: frames for folder, frames, with_map in CASES.values() if with_map}
COLUMNS = ("Online", "No map", "Map", "Map and model")


def held_out(scene: Scene, seeds: int) -> tuple[dict[str, list[Scores]], LinkModel]:
    """The scores of each column for each seed, and the model."""
    half, roads = len(scene.frames) // 2, network_of(scene, with_map=True)
    model = fit_model(scene.keeping(scene.frames[:half]).labelled(), roads, OFFLINE)
    later, em = scene.keeping(scene.frames[half:]), METHODS["SPAAM-EM"]
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "model.json")
        path.write_bytes(model.to_json())
        setups = (
            (roads, METHODS["Online"]),
            (network_of(scene, with_map=False), em),
            (roads, em),
            (roads, replace(em, paper_model=str(path))),
        )
        scores = {
            name: [
                run_paper_method(later, network, replace(settings, seed=seed)).scores
                for seed in range(1 if settings.method == "online" else seeds)
            ]
            for name, (network, settings) in zip(COLUMNS, setups, strict=True)
        }
    return scores, model


def _cell(runs: list[Scores]) -> str:
    switches = sorted({min(run.id_switches for run in runs), max(run.id_switches for run in runs)})
    return f"{' to '.join(map(str, switches))} ({sum(run.idf1 for run in runs) / len(runs):.3f})"


def main() -> None:
    parser = argparse.ArgumentParser(description="Score SPAAM-EM on frames that its model was not fitted on.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument("--scene", action="append", choices=SCENES, help="only this scene; may be repeated")
    parser.add_argument("--seeds", type=int, default=3, help="how many seeds to track with")
    arguments = parser.parse_args()
    print("ID switches over the seeds, with the mean IDF1 in brackets.\n")
    print(
        f"| Scene | {' | '.join(COLUMNS)} | Learnt weights | Semi-supervised |\n"
        + "| --- " * (len(COLUMNS) + 3)
        + "|"
    )
    halved = True
    logging.disable(logging.WARNING)  # of each degenerate mixture
    for name in arguments.scene or SCENES:
        scores, model = held_out(Scene.read(arguments.scenes / name, SCENES[name]), arguments.seeds)
        learnt = ", ".join(f"{model.weights[setting]:g}" for setting in PAPER_WEIGHTS)
        learnt += " | yes" if model.semi_supervised else " | no"
        print(f"| {name} | {' | '.join(map(_cell, scores.values()))} | {learnt} |", flush=True)
        if name == "wpafb-clean":
            halved = all(
                2 * s.id_switches <= scores["Online"][0].id_switches for s in scores["Map and model"]
            )
    if not halved:
        sys.exit("On wpafb-clean, the fitted method has more than half the switches of its online start.")


if __name__ == "__main__":
    main()
