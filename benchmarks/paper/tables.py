"""The paper's two tables and two plots on our scenes: `python -m benchmarks.paper.tables SCENES`.

Times are CPU seconds of the process, with compiled kernels.
"""

import argparse
import logging
import math
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from threadpoolctl import threadpool_limits

from benchmarks.paper.scenes import Scene
from spaam_core import TrackerSettings
from spaam_core.buffer.graph import NONE
from spaam_core.data.effort import Work
from spaam_core.data.projection import Projection
from spaam_core.evaluation import Scores
from spaam_core.paper.block import Block
from spaam_core.paper.methods import Iterative, make_method
from spaam_core.paper.windows import total_cost
from spaam_core.roads.network import RoadNetwork, build_network
from spaam_core.tracker import warm_up

# Folder, frames (None for all), and whether the map is used.
CASES = {
    "wpafb-clean, no map": ("wpafb-clean", None, False),
    "wpafb-clean": ("wpafb-clean", None, True),
    "wpafb": ("wpafb", None, True),
    "motorway": ("motorway", 60, True),
    "bologna": ("bologna", 60, True),
    "hersfeld": ("hersfeld", 60, True),
}
PLOTTED = tuple(CASES)[:2]
OFFLINE = TrackerSettings(lag_s=math.inf)
METHODS = {
    "Online": replace(OFFLINE, method="online"),
    "MDA-ICM": replace(OFFLINE, method="mda-icm"),
    "SPAAM--": replace(OFFLINE, method="spaam-minus"),
    "SPAAM-M": replace(OFFLINE, method="spaam-m"),
    "SPAAM-EM": replace(OFFLINE, method="spaam-em"),
    "SPAAM-EM, no guard": replace(OFFLINE, method="spaam-em", paper_split_guard=False),
    "SPAAM-EM, no slack": replace(OFFLINE, method="spaam-em", paper_road_slack_m=0.0),
}


@dataclass
class Result:
    scores: Scores
    seconds: float
    iteration_seconds: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)  # of the online start, then after each iteration


def run_paper_method(scene: Scene, network: RoadNetwork, settings: TrackerSettings) -> Result:
    """What the tracker does at an infinite lag, with a pause after each iteration to read the cost."""
    method, graph, started = make_method(settings, network), scene.labelled().unlinked(), time.process_time()
    method.link_all(graph, Work())
    online_s, iteration_s, costs = time.process_time() - started, [], []
    if isinstance(method, Iterative):
        block = Block(graph, network, method.settings)
        costs.append(total_cost(block, OFFLINE.max_window))
        rng, started = np.random.default_rng([settings.seed, len(scene.frames)]), time.process_time()
        for _ in method.iterate(block, rng, 1.0, Work()):
            iteration_s.append(time.process_time() - started)
            costs.append(total_cost(block, OFFLINE.max_window))
            started = time.process_time()
        online_s += time.process_time() - started  # MDA-ICM's last sweep, which it takes back
    labels = np.where(graph.predecessor == NONE, np.arange(len(graph.time)), graph.predecessor)
    for _ in range(len(scene.frames).bit_length()):
        labels = labels[labels]
    return Result(scene.score(labels), online_s + sum(iteration_s), iteration_s, costs)


def network_of(scene: Scene, with_map: bool) -> RoadNetwork:
    return build_network(scene.roads if with_map else None, Projection((0.0, 0.0), lonlat=False))


def true_cost(scene: Scene, network: RoadNetwork) -> float:
    labelled = scene.labelled()
    graph = labelled.unlinked()._replace(**labelled.true_links(math.inf)._asdict())
    return total_cost(Block(graph, network, OFFLINE), OFFLINE.max_window)


def run_case(scenes: Path, case: str) -> dict[str, Result]:
    """Every method on one scene. Where it is plotted, SPAAM-- also runs at each window size."""
    print(f"Tracking {case}", flush=True)
    folder, frame_count, with_map = CASES[case]
    scene = Scene.read(scenes / folder, frame_count)
    network = network_of(scene, with_map)
    results = {name: run_paper_method(scene, network, settings) for name, settings in METHODS.items()}
    start, *_, end = results["SPAAM-EM"].costs
    truth = true_cost(scene, network)
    print(f"Total cost: online {start:.0f}, SPAAM-EM {end:.0f}, true tracks {truth:.0f}", flush=True)
    if case in PLOTTED:
        results["SPAAM--"].iteration_seconds[:0] = [
            run_paper_method(scene, network, replace(METHODS["SPAAM--"], max_window=size)).iteration_seconds[
                0
            ]
            for size in range(OFFLINE.min_window, OFFLINE.max_window)
        ]
    return results


def print_tables(results: dict[str, dict[str, Result]]) -> None:
    print("| Scene | Method | MT | ML | PT | IDS | Frag | MOTA | IDF1 |\n" + "| --- " * 9 + "|")
    for case, methods in results.items():
        for place, (name, result) in enumerate(methods.items()):
            s = result.scores
            counts = (
                f"{s.mostly_tracked} | {s.mostly_lost} | {s.partly_tracked} | {s.id_switches} | {s.fragments}"
            )
            print(f"| {'' if place else case} | {name} | {counts} | {s.mota:.3f} | {s.idf1:.3f} |")
    names = [name for name in next(iter(results.values())) if "," not in name]
    print(f"\n| Scene | {' | '.join(names)} |\n" + "| --- " * (len(names) + 1) + "|")
    for case, methods in results.items():
        print(f"| {case} | {' | '.join(_time_cell(methods[name]) for name in names)} |")


def _time_cell(result: Result) -> str:
    return f"{result.seconds:.1f} s" + (f" ({len(result.costs) - 1})" if result.costs else "")


def draw_plots(results: dict[str, dict[str, Result]], folder: Path) -> None:
    cases = [case for case in PLOTTED if case in results]
    costs, times = (Figure(figsize=(4.2 * len(cases), 3), layout="constrained") for _ in range(2))
    for place, case in enumerate(cases, 1):
        cost_axes, time_axes = (
            figure.add_subplot(1, len(cases), place, title=case) for figure in (costs, times)
        )
        for name in ("SPAAM-EM", "SPAAM-M", "MDA-ICM"):
            cost_axes.plot(results[case][name].costs, "o-", label=name, markersize=4)
        for name, colour in (("SPAAM-EM", "C0"), ("SPAAM-M", "C1"), ("SPAAM--", "C3")):
            sizes = range(OFFLINE.min_window, OFFLINE.max_window + 1)
            time_axes.plot(sizes, results[case][name].iteration_seconds, "o-", label=name, color=colour)
        cost_axes.set(xlabel="Iteration", ylabel="Total cost")
        time_axes.set(xlabel="Window, frames", ylabel="CPU seconds for the iteration", ylim=(0, None))
        for axes in (cost_axes, time_axes):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    costs.savefig(folder / "paper-cost.png", dpi=90)
    times.savefig(folder / "paper-time.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description="Rebuild the tables and plots of docs/paper.md.")
    parser.add_argument("scenes", type=Path, help="the folder that holds the scenes")
    parser.add_argument("--images", type=Path, default=Path("docs/images"), help="where the plots go")
    parser.add_argument("--scene", action="append", choices=CASES, help="only this scene; may be repeated")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)  # The mixture falls back on the warm-up's random scene.
    for settings in METHODS.values():
        warm_up(settings)
    logging.disable(logging.NOTSET)
    with threadpool_limits(1):  # Idle BLAS threads spin, which would count as CPU time.
        results = {case: run_case(arguments.scenes, case) for case in arguments.scene or CASES}
    print_tables(results)
    if results.keys() & PLOTTED:
        draw_plots(results, arguments.images)


if __name__ == "__main__":
    main()
