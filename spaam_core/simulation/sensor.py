"""What a motion detector in the air makes of the traffic."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.frames import Frame
from spaam_core.simulation.city import MOTORWAY_HALF_WIDTH_M, City, bend
from spaam_core.simulation.lanes import Lanes
from spaam_core.simulation.settings import SceneSettings
from spaam_core.simulation.traffic import Traffic

FALSE_ALARM = -1

_OCCLUDER_M = 20.0  # a tree's crown, or the lean of a building
_ROADSIDE_SHARE, _ROADSIDE_M = 0.5, 8.0  # parallax puts much of the clutter beside streets
_SPLIT_M = (1.5, 4.0)  # between the two ends of a vehicle


class Observation(NamedTuple):
    """A frame and the truth behind it. With cameras, it holds the detections of each in turn."""

    frame: Frame
    source: Ints  # the vehicle behind each detection, or -1 for a false one
    vehicle_id: Ints  # every vehicle in view, detected or not
    position: Floats
    speed_mps: Floats


class Sensor:
    def __init__(
        self, city: City, lanes: Lanes, settings: SceneSettings, random: np.random.Generator
    ) -> None:
        self._city, self._lanes, self._settings, self._random = city, lanes, settings, random
        self._occluded = random.random((city.size_m // _OCCLUDER_M).astype(int) + 2) < settings.occlusion
        self._lane_ends_m = np.cumsum(lanes.length_m)

    def detect(self, traffic: Traffic, plan: Floats) -> tuple[Floats, Ints]:
        """Detections in metres and in no order, and the vehicle behind each."""
        settings, random = self._settings, self._random
        seen = (random.random(len(plan)) < settings.detection_rate) & (
            traffic.on_motorway | ~self._hidden(plan)
        )
        if not settings.gridlock:
            seen &= traffic.speed_mps >= settings.min_speed_mps
        points = bend(np.concatenate((plan[seen], self._splits(plan[seen]), self._clutter())))
        points += random.normal(0, settings.noise_m, points.shape) + random.normal(0, settings.jitter_m, 2)
        source = np.r_[traffic.vehicle_id[seen], np.full(len(points) - seen.sum(), FALSE_ALARM)]
        order = random.permutation(len(points))
        return points[order], source[order]

    def _hidden(self, plan: Floats) -> Flags:
        column, row = ((plan + self._city.size_m / 2) / _OCCLUDER_M).astype(int).T
        under_bridge = (np.abs(plan[:, 1:] - self._city.motorways) < MOTORWAY_HALF_WIDTH_M).any(axis=1)
        return self._occluded[column, row] | under_bridge

    def _splits(self, plan: Floats) -> Floats:
        split = plan[self._random.random(len(plan)) < self._settings.split_rate]
        angle = self._random.uniform(0, 2 * np.pi, len(split))
        return split + self._random.uniform(*_SPLIT_M, (len(split), 1)) * np.c_[np.cos(angle), np.sin(angle)]

    def _clutter(self) -> Floats:
        random, expected = self._random, self._settings.clutter * self._settings.vehicles
        anywhere = random.uniform(-0.5, 0.5, (random.poisson(expected * (1 - _ROADSIDE_SHARE)), 2))
        spot_m = random.uniform(0, self._lane_ends_m[-1], random.poisson(expected * _ROADSIDE_SHARE))
        lane = np.searchsorted(self._lane_ends_m, spot_m)
        on_road = self._lanes.positions(lane, self._lane_ends_m[lane] - spot_m)
        roadside = np.c_[on_road.real, on_road.imag] + random.normal(0, _ROADSIDE_M, (len(lane), 2))
        return np.concatenate((anywhere * self._city.size_m, roadside))
