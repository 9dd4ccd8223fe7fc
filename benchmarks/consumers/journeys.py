"""Trips between a junction's gates against the true paths, and a watched car that parks unseen.

python -m benchmarks.consumers.journeys [SCENE_FOLDER] [--gates X Y HALF_SIDE_M TURN_DEGREES]

The four gates are the sides of a square, by default that around the crossing of the scene `junction`. A true
trip is two crossings in a row, of different gates. The watched car is in a made-up street.
"""

import argparse
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import shapely

from benchmarks.consumers.events import alerted, published, recorded, true_events
from spaam_core import Frame
from spaam_stream.alerts import parse_rules

MAX_TOTAL_ERROR = 0.02
MAX_PAIR_ERROR, MAX_PAIR_VEHICLES = 0.03, 3
PARKED_S = 600


def rule(shape, **properties):
    return {"properties": properties, "geometry": shape and shape.__geo_interface__}


def trips(output, paths, x, y, half_side_m, turn_degrees):
    square = shapely.affinity.rotate(
        shapely.Point(x, y).buffer(half_side_m, cap_style="square"), turn_degrees
    )
    gates = dict(zip("ABCD", map(shapely.LineString, pairwise(square.exterior.coords)), strict=True))
    true = Counter()
    for vehicle, path in paths.items():
        met = [
            (time, key[0]) for key, time in true_events(vehicle, np.array(path), gates) if key[1] == "cross"
        ]
        true.update((a, b) for (_, a), (_, b) in pairwise(sorted(met)) if a != b)
    asks = {"count_s": 60, "events": "count"}
    rules = [
        rule(line, name=name, **asks, **{"from": sorted(gates.keys() - {name})})
        for name, line in gates.items()
    ]
    found = Counter()
    for event in alerted(output, parse_rules(rules))[1]:
        found[event.from_rule, event.rule] += event.count
    print("| From | To | True trips | Counted |")
    for pair in sorted(found):
        print(f"| {pair[0]} | {pair[1]} | {true[pair]} | {found[pair]} |")
    error = found.total() / true.total() - 1
    print(f"| All | | {true.total()} | {found.total()} ({error:+.1%}) |")
    # A tracker that bridges a break in the truth counts a trip that the truth lacks.
    broken = sum(path[0][0] > 0 and square.contains(shapely.Point(path[0][1:])) for path in paths.values())
    print(f"{broken} true paths begin between the gates, after the first frame")
    return abs(error) <= MAX_TOTAL_ERROR and all(
        abs(found[pair] - true[pair]) <= max(MAX_PAIR_VEHICLES, MAX_PAIR_ERROR * true[pair]) for pair in found
    )


def street(seed):
    """A frame a second of two-way traffic. The car "w" pulls in at x = 300, and is unseen while it stands."""
    rng = np.random.default_rng(seed)
    speeds = np.concatenate(
        [np.full(27, 10.0), [8, 6, 4, 2, 1], np.zeros(PARKED_S), [1, 2, 4, 6, 8], np.full(28, 10.0)]
    )
    kerb = np.interp(speeds, [0, 8], [-4.5, -2])
    paths = {"w": (20, np.column_stack([9 + speeds.cumsum(), kerb]), speeds > 0)}
    for lane, start_s in ((lane, t) for lane in (-2, 2) for t in rng.uniform(6, 16, 70).cumsum().astype(int)):
        xs = np.arange(0, 600, rng.uniform(10, 10.5))[:: -lane // 2]
        # Nobody drives through the watched car while it is in their lane.
        if lane > 0 or not (17 < start_s < 27 or PARKED_S + 21 < start_s < PARKED_S + 31):
            paths[f"{lane} {start_s}"] = start_s, np.column_stack([xs, np.full(len(xs), lane)]), xs >= 0
    for time in range(PARKED_S + 100):
        seen = {
            name: places[time - start_s] + rng.normal(0, 0.3, 2)
            for name, (start_s, places, moves) in paths.items()
            if 0 <= time - start_s < len(places) and moves[time - start_s]
        }
        yield Frame(time, time, np.reshape(list(seen.values()), (-1, 2)), list(seen))


def watched_car(seed):
    output = list(published(list(street(seed))))
    points = alerted(output, [])[0]
    track_id = int(points.track_id[(points.detection_id == "w") & (points.time == 30)][0])
    rules = [
        rule(None, name="car", tracks=[track_id], stop_s=30),
        rule(shapely.LineString([(500, -10), (500, 10)]), name="exit", tracks=[track_id]),
    ]
    events = alerted(output, parse_rules(rules))[1]
    own = set(points.track_id[points.detection_id == "w"].tolist())
    print(
        f"watched car, seed {seed}:",
        ", ".join(f"{e.kind} at {e.time:.0f} s ({e.watched_probability})" for e in events),
    )
    return [(e.kind, e.track_id in own) for e in events] == [("stop", True), ("start", True), ("cross", True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scene", nargs="?", type=Path)
    parser.add_argument("--gates", type=float, nargs=4, default=(771, 791, 32, 15))
    parser.add_argument("--streets", type=int, default=3, help="how many seeds of the watched car")
    options = parser.parse_args()
    passed = [watched_car(seed) for seed in range(options.streets)]
    if options.scene:
        frames, _, _, paths = recorded(options.scene)
        passed.append(
            trips(published(frames), {k: v for k, v in paths.items() if len(v) > 1}, *options.gates)
        )
    return not all(passed)


if __name__ == "__main__":
    sys.exit(main())
