"""A simulated scene: its map, its frames and its truth."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats.maps.geojson import read_geojson
from spaam_core.formats.source import FilePath
from spaam_core.simulation.city import City, bend
from spaam_core.simulation.lanes import lanes_of
from spaam_core.simulation.sensor import FALSE_ALARM, Observation, Sensor
from spaam_core.simulation.settings import SceneSettings
from spaam_core.simulation.traffic import Traffic

if TYPE_CHECKING:
    from spaam_core.formats import TrackTable

_LANE_PER_VEHICLE_M = 70.0
_GRIDLOCK_LANE_PER_VEHICLE_M = 11.0
_GRIDLOCK_MPS = 2.5
# Long enough for every signal to have formed and released a queue.
_WARM_UP_S = 75.0


class Scene:
    """Frames are made as they are asked for, in bounded memory, and are the same each time."""

    def __init__(self, settings: SceneSettings) -> None:
        self.settings = settings
        self.lonlat = settings.lonlat
        lane_m = _GRIDLOCK_LANE_PER_VEHICLE_M if settings.gridlock else _LANE_PER_VEHICLE_M
        self._city = City.with_lane_length(settings.vehicles * lane_m, self._random("city"))
        self._lanes = lanes_of(self._city)
        # The planar city lies clear of the origin, so that its map cannot be taken for lon/lat.
        centre = settings.origin if self.lonlat else tuple(np.round(self._city.size_m / 2 + 100).tolist())
        self._plane = Projection((centre[0], centre[1]), self.lonlat)

    def __len__(self) -> int:
        return self.settings.frames

    @cached_property
    def roads(self) -> RoadMap:
        return read_geojson([self.roads_geojson()], "the simulated map")

    def roads_geojson(self) -> dict[str, Any]:
        features = [
            {
                "type": "Feature",
                "properties": {
                    "highway": road.highway,
                    "oneway": "yes" if road.oneway else "no",
                    "lanes": road.lanes,
                    "maxspeed": road.max_speed_kmh,
                    "layer": int(road.highway == "motorway"),
                },
                "geometry": {"type": "LineString", "coordinates": self._placed(road.vertices).tolist()},
            }
            for road in self._city.roads()
        ]
        return {"type": "FeatureCollection", "features": features}

    def frames(self) -> Iterator[Frame]:
        return (observation.frame for observation in self.observations())

    def observations(self) -> Iterator[Observation]:
        settings = self.settings
        top_speed_mps = _GRIDLOCK_MPS if settings.gridlock else math.inf
        traffic = Traffic(self._lanes, settings.vehicles, top_speed_mps, self._random("traffic"))
        sensor = Sensor(self._city, self._lanes, settings, self._random("sensor"))
        traffic.drive(_WARM_UP_S)
        traffic.renumber()
        for number in range(settings.frames):
            plan = traffic.positions()
            points, source = sensor.detect(traffic, plan)
            frame = Frame(number, round(number / settings.fps, 6), self._placed(points))
            yield Observation(
                frame, source, traffic.vehicle_id.copy(), self._placed(bend(plan)), traffic.speed_mps
            )
            traffic.drive(1 / settings.fps)

    def truth(self) -> "TrackTable":
        """The true detections, each with its vehicle as `track_id`, for `evaluate`."""
        from spaam_core.formats import TrackTable

        parts = []
        for frame, source, *_ in self.observations():
            ones = np.ones(len(frame), np.int64)
            unknown = np.full((len(frame), 2), np.nan)
            points = Points(
                source,
                ones * frame.number,
                ones * frame.time,
                frame.ids,
                frame.positions,
                unknown,
                ones * 1.0,
            )
            parts.append(points[source != FALSE_ALARM])
        return TrackTable(Points.concatenate(parts), self.lonlat, "the simulated truth")

    def write(self, folder: FilePath, on_frame: Callable[[], object] = lambda: None) -> None:
        """Write `roads.geojson`, `detections.csv`, `truth.csv` and `positions.csv`."""
        from spaam_core.simulation.files import write_scene

        write_scene(self, folder, on_frame)

    def _random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *purpose.encode()])

    def _placed(self, metres: Floats) -> Floats:
        """Rounded to about a centimetre, so that the files hold exactly what the frames do."""
        return np.round(self._plane.from_metres(metres), 7 if self.lonlat else 2)


def simulate(
    vehicles: int = SceneSettings.vehicles, frames: int = SceneSettings.frames, **others: Any
) -> Scene:
    """Short for `Scene(SceneSettings(...))`, which lists the other settings."""
    return Scene(SceneSettings(vehicles=vehicles, frames=frames, **others))
