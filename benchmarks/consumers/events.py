"""Events from tracks, against events from the vehicles' true paths.

python -m benchmarks.consumers.events [SCENE_FOLDER ...]

The simulator is always run. A scene's folder has detections.csv and truth.csv, whose detections are the true
paths. Zones and lines are drawn at random over the traffic. The true events come from the plain code
here, which has no margin. An event is right if a true one has its rule, kind, direction and vehicle, and is
within 3 s, or 5 s for a stop. A vehicle that has stood since before the feed, and that the detector has not
yet seen, has no stop. The zones and lines also give early events, of which the share that is confirmed is
printed, with the share of their final events that had one.
"""

import argparse
import math
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import shapely
from msgspec import structs

from spaam_core import Points, Tracker, TrackerSettings
from spaam_core.formats import read_detections, read_tracks, write_tracks
from spaam_core.simulation import simulate
from spaam_stream import Positions, SegmentBatch
from spaam_stream.alerts import find_events, parse_rules
from spaam_stream.alerts.early import EarlyEvents
from spaam_stream.alerts.feeds import Watches
from spaam_stream.alerts.rules import EARLY_KINDS

RULES_OF_A_KIND = 30
STOP_S = 20.0
GROUPS = {"enter": "zones", "leave": "zones", "cross": "lines", "stop": "stops"}
TARGETS = {"zones": 0.97, "lines": 0.97, "stops": 0.9}
MAX_COUNT_ERROR = 0.02
MIN_CONFIRMED, MIN_FORETOLD = 0.97, 0.95


def simulated(seed):
    """Frames, the map, each detection's vehicle, and each vehicle's rows of time, x and y."""
    scene, frames, owners, paths = simulate(300, 600, seed=seed, lonlat=False), [], {}, defaultdict(list)
    for frame, source, vehicles, positions, _ in scene.observations():
        frames.append(frame)
        owners |= {(frame.number, k): v for k, v in zip(frame.ids.tolist(), source.tolist(), strict=True)}
        for vehicle, position in zip(vehicles.tolist(), positions.tolist(), strict=True):
            paths[vehicle].append((frame.time, *position))
    return frames, scene.roads, owners, paths


def recorded(folder):
    frames, truth = (
        list(read_detections(folder / "detections.csv").frames()),
        read_tracks(folder / "truth.csv").points,
    )
    keys = zip(truth.frame.tolist(), truth.detection_id.tolist(), strict=True)
    owners, paths = dict(zip(keys, truth.track_id.tolist(), strict=True)), defaultdict(list)
    for frame in frames:
        for name, position in zip(frame.ids.tolist(), frame.positions.tolist(), strict=True):
            if (frame.number, name) in owners:
                paths[owners[frame.number, name]].append((frame.time, *position))
    return frames, None, owners, paths


def draw(paths, rng):
    """Squares of 20 to 80 m, and lines of 30 m across the direction of travel, where vehicles move."""
    steps = np.concatenate([np.hstack([path[:-1], np.diff(path, axis=0)]) for path in paths.values()])
    steps = rng.choice(steps[np.hypot(steps[:, 4], steps[:, 5]) > 3 * steps[:, 3]], 2 * RULES_OF_A_KIND)
    shapes = {}
    for number, (_, x, y, _, dx, dy) in enumerate(steps):
        middle = np.array([x, y]) + rng.uniform(-3, 3, 2)
        if number % 2:
            across = 15 * np.array([-dy, dx]) / math.hypot(dx, dy)
            shapes[f"line {number}"] = shapely.LineString([middle - across, middle + across])
        else:
            square = shapely.Point(middle).buffer(rng.uniform(10, 40), cap_style="square")
            shapes[f"zone {number}"] = shapely.affinity.rotate(square, rng.uniform(0, 90))
    return shapes


def true_events(vehicle, path, shapes):
    """Each as ((rule, kind, direction, vehicle), time)."""
    times, places = path[:, 0], path[:, 1:]
    steps = shapely.linestrings(np.stack([places[:-1], places[1:]], axis=1))
    for name, shape in shapes.items():
        outline = shape.boundary if shape.area else shape
        for k in np.flatnonzero(shapely.intersects(outline, steps)):
            met = shapely.get_coordinates(steps[k] & outline)
            shares = np.sort(np.hypot(*(met - places[k]).T)) / steps[k].length
            inside = shape.contains(shapely.Point(places[k]))
            for share in shares:
                time, inside = times[k] + share * (times[k + 1] - times[k]), not inside
                if shape.area:
                    yield (name, "enter" if inside else "leave", None, vehicle), time
                else:
                    (ax, ay), (bx, by) = np.diff(shape.coords, axis=0)[0], places[k + 1] - places[k]
                    yield (
                        (name, "cross", "right_to_left" if ax * by > ay * bx else "left_to_right", vehicle),
                        time,
                    )
    start = 0
    while start < len(path) - 1:
        end = start + 1
        if math.dist(places[start], places[end]) < times[end] - times[start]:  # under 1 m/s
            while end < len(path) and math.dist(places[start], places[end]) <= 5:
                end += 1
            if times[end - 1] - times[start] >= STOP_S:
                yield ("anywhere", "stop", None, vehicle), times[start] + STOP_S
        start = end


def published(frames, roads=None, settings=None):
    """What the service would publish of each frame: its provisional positions, and a batch of segments."""
    tracker, done = Tracker(settings, roads), 0
    for taken, frame in enumerate([*frames, None], 1):
        positions = None
        if frame is not None:
            positions = Positions("", False, frame.number, frame.time, tracker.link(frame), len(frame), 3)
        segments = tracker.advance() if positions else tracker.finish()
        times = tuple(each.time for each in frames[done : taken - tracker.buffered_frames])
        done += len(times)
        yield positions, SegmentBatch("", False, segments, None if positions else "end", 0, 0, None, times)


def alerted(output, rules):
    """The points, the final events and the early ones with their verdicts, as on a live feed."""
    watches, parts, events, told = Watches(rules), [], [], []
    early = EarlyEvents(watches)
    for positions, batch in output:
        told += early.add(positions) if positions else []
        finals, verdicts = early.settle(batch, watches.add(batch))
        events += finals
        told += verdicts
        parts.append(batch.segments.points)
    return Points.concatenate(parts).by_track(), events, told


def report_early(name, events, told):
    statuses = Counter(event.status for event in told)
    confirmed = statuses["confirmed"] / statuses["early"]
    foretold = statuses["confirmed"] / sum(event.kind in EARLY_KINDS for event in events)
    left_open = statuses["early"] - statuses["confirmed"] - statuses["withdrawn"]
    print(
        f"{name}: of {statuses['early']:,} early events, {confirmed:.1%} are confirmed, {left_open} open; "
        f"{foretold:.1%} of the final events had one",
        file=sys.stderr,
    )
    return confirmed >= MIN_CONFIRMED and foretold >= MIN_FORETOLD and not left_open


def score(points, events, truth, owners):
    """For each group: how many events are right, how many were found, and how many are true."""
    unmatched, right = defaultdict(list), Counter()
    for key, time in truth:
        unmatched[key].append(time)
    for event in events:
        own = points[points.track_id == event.track_id]
        after = int(np.searchsorted(own.time, event.time - (event.duration_s or 0)))
        around = own[max(0, after - 1) : after + 1]
        for detection in zip(around.frame.tolist(), around.detection_id.tolist(), strict=True):
            times = unmatched[event.rule, event.kind, event.direction, owners.get(detection)]
            if near := [
                time for time in times if abs(time - event.time) <= (5 if event.kind == "stop" else 3)
            ]:
                times.remove(near[0])
                right[GROUPS[event.kind]] += 1
                break
    found, true = Counter(GROUPS[e.kind] for e in events), Counter(GROUPS[key[1]] for key, _ in truth)
    return {group: (right[group], found[group], true[group]) for group in TARGETS}


def run(name, frames, roads, owners, paths, seed, settings):
    paths = {vehicle: np.array(path) for vehicle, path in paths.items() if len(path) > 1}
    shapes = draw(paths, np.random.default_rng(seed))
    features = [
        {"properties": {"name": k, "early": True}, "geometry": shape.__geo_interface__}
        for k, shape in shapes.items()
    ]
    rules = parse_rules([*features, {"properties": {"name": "anywhere", "stop_s": STOP_S}, "geometry": None}])
    truth = [each for vehicle, path in paths.items() for each in true_events(vehicle, path, shapes)]
    seen_at = {}
    for frame in frames:
        for detection in frame.ids.tolist():
            seen_at.setdefault(owners.get((frame.number, detection)), frame.time)
    hidden = [(key, time) for key, time in truth if key[1] == "stop" and time < seen_at.get(key[3], math.inf)]
    print(f"{name}: {len(hidden)} stops are left out, of vehicles not yet detected", file=sys.stderr)
    truth = [each for each in truth if each not in hidden]
    points, events, told = alerted(published(frames, roads, settings), rules)
    scores, passed = score(points, events, truth, owners), report_early(name, events, told)
    events = [structs.replace(event, early_id=None) for event in events]
    for group, (right, found, true) in scores.items():
        figures = f"{right / found:.3f} | {right / true:.3f} | {found / true - 1:+.1%}"
        print(f"| {name} | {group} | {true:,} | {figures} |")
        passed &= right / max(found, true) >= TARGETS[group]
    with tempfile.TemporaryDirectory() as folder:
        write_tracks(Path(folder, "tracks.csv"), points)
        differing = set(events) ^ set(find_events(read_tracks(Path(folder, "tracks.csv")).points, rules))
    print(
        f"{name}: {len(differing)} of {len(events):,} events differ between the feed and its file",
        file=sys.stderr,
    )
    return passed and abs(scores["lines"][1] / scores["lines"][2] - 1) <= MAX_COUNT_ERROR


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenes", nargs="*", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options, settings = parser.parse_args(), TrackerSettings()
    print("| Scene | Events | True ones | Precision | Recall | Count |")
    scenes = {"simulator": simulated(options.seed)} | {each.name: recorded(each) for each in options.scenes}
    return False in [run(name, *scene, options.seed, settings) for name, scene in scenes.items()]


if __name__ == "__main__":
    sys.exit(main())
