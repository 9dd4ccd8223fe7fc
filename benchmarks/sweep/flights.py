"""A random flight from a seed, and one run of the tracker on it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from benchmarks.sweep import effects
from benchmarks.sweep.effects import FALSE, Detections
from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.data.arrays import TEXT
from spaam_core.data.trouble import trouble
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate

# Frames a second, with how long such a flight lasts.
_SECONDS = {1.0: 70, 1.25: 64, 2.0: 48, 3.0: 40, 5.0: 32}
_DETECTIONS = 20_000


class Outcome(NamedTuple):
    idf1: float
    wrong_share: float  # of the links of what is not published as parked
    sensor: dict[str, float]  # as the tracker saw it at the end
    warned: bool
    confidence: np.ndarray  # of each of those links
    right: np.ndarray
    seconds: np.ndarray


class Flight:
    """`size` multiplies the vehicles, and leaves all else as it is."""

    def __init__(self, seed, size=1.0):
        self.seed, random = seed, np.random.default_rng([seed, 0])
        fps = float(random.choice(list(_SECONDS), p=[0.25, 0.25, 0.35, 0.1, 0.05]))
        frames = round(fps * _SECONDS[fps])
        self.scene = {
            "vehicles": round(size * _DETECTIONS / frames),
            "frames": frames,
            "fps": fps,
            "gridlock": bool(random.random() < 0.06),
            "noise_m": round(0.2 + 0.9 * random.random() ** 2, 2),
            "detection_rate": round(0.99 - 0.24 * random.random() ** 2, 2),
            "clutter": round(0.5 * random.random() ** 3, 2),
            "occlusion": round(0.05 * random.random() ** 2, 3),
            "min_speed_mps": float(random.choice([0.0, 0.5, 1.0])),
            "split_rate": round(0.08 * random.random() * (random.random() < 0.2), 2),
        }
        shares = effects.THINGS | effects.CAMERAS | effects.LINKS
        self.effects = [effect for effect, share in shares.items() if random.random() < share]

    def __str__(self):
        settings = ", ".join(f"{name} {value}" for name, value in self.scene.items() if value)
        return "; ".join([settings, *(effect.__name__ for effect in self.effects)])

    @cached_property
    def _traffic(self):
        scene = simulate(seed=self.seed, lonlat=False, **self.scene)
        seen = list(scene.observations())
        frame = np.concatenate([np.full(len(each.frame), each.frame.number) for each in seen])
        place = np.concatenate([each.frame.positions for each in seen]) @ (1, 1j)
        centre = (scene.roads.vertices.min(axis=0) + scene.roads.vertices.max(axis=0)) / 2
        vehicle = np.concatenate([each.source for each in seen])
        roads = replace(scene.roads, vertices=scene.roads.vertices - centre, lonlat=False)
        return Detections(frame, place - centre @ (1, 1j), vehicle, vehicle, 1 / self.scene["fps"]), roads

    def run(self, *, roads=True, attributes=True, far=False, turned=False, **settings):
        """Track the flight with all help, unless one is switched off. Further arguments are settings."""
        seen, road_map = self._traffic
        for effect in self.effects:
            if effect in effects.THINGS:
                seen = effect(seen, self._random(effect), self.scene["noise_m"])
        if far:
            seen = effects.far_thing(seen, self._random(effects.far_thing), self.scene["noise_m"])
        for effect in self.effects:
            if effect not in effects.THINGS:
                seen = effect(seen, self._random(effect))
        columns = self._described(seen) if attributes else {}
        order = np.arange(len(seen.frame))
        if turned:
            random = np.random.default_rng([self.seed, 1])
            way, order = np.exp(2j * np.pi * random.random()), random.permutation(order)
            seen, vertices = seen._replace(place=seen.place.conj() * way), road_map.vertices @ (1, -1j) * way
            road_map = replace(road_map, vertices=np.c_[vertices.real, vertices.imag])
        tracker = Tracker(TrackerSettings(workers=1, **settings), road_map if roads else None)
        parts = []
        for number in np.unique(seen.frame).tolist():
            rows = order[seen.frame[order] == number]
            own = {name: column[rows] for name, column in columns.items()}
            positions = np.c_[seen.place[rows].real, seen.place[rows].imag]
            parts.append(
                tracker.push(Frame(number, number * seen.interval_s, positions, rows, attributes=own)).points
            )
        sensor = tracker.sensor
        return _scored(seen, Points.concatenate([*parts, tracker.finish().points]).by_track(), sensor)

    def _described(self, seen):
        """The traffic's own attributes are the same, whatever is far away."""
        columns = {}
        for rows in (seen.vehicle != effects.FAR, seen.vehicle == effects.FAR):
            if rows.any():
                for name, values in effects.described(
                    seen.only(rows), self._random(effects.described)
                ).items():
                    columns.setdefault(name, np.empty(len(rows), values.dtype))[rows] = values
        return columns

    def _random(self, effect):
        return np.random.default_rng([self.seed, *effect.__name__.encode()])


def _scored(seen, points, sensor):
    vehicle = seen.vehicle[points.detection_id.astype(np.int64)]
    rows = np.flatnonzero(seen.vehicle >= 0)
    nothing = np.zeros((len(rows), 2))
    given = seen.vehicle[rows], seen.frame[rows], seen.time[rows], rows.astype(TEXT)
    truth = Points(*given, nothing, nothing, nothing[:, 0])
    idf1 = evaluate(truth, replace(points, attributes={})[vehicle >= FALSE]).idf1
    thing = seen.thing[points.detection_id.astype(np.int64)]
    linked = (np.diff(points.track_id) == 0) & (points.speed[1:] > 0)
    right = ((np.diff(thing) == 0) & (vehicle[1:] != FALSE))[linked]
    links = points.confidence[1:][linked], right, np.diff(points.time)[linked]
    return Outcome(idf1, 1 - float(right.mean()), sensor, trouble(sensor) is not None, *links)
