"""A simulated scene: its map, its frames and its truth."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spaam_core.data.arrays import TEXT, Floats, Ints
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.tracks import Points
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.maps.geojson import read_geojson
from spaam_core.georeference.cameras import Parts, join, seeing
from spaam_core.georeference.views import from_corners, from_pose
from spaam_core.simulation.city import City, bend
from spaam_core.simulation.flight import Flight, Look
from spaam_core.simulation.lanes import lanes_of
from spaam_core.simulation.rig import Rig, Shot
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
_RIM_M = 50.0  # which the cameras see beyond the city, whose streets bend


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
        radius_m = float(np.hypot(*self._city.size_m)) / 2 + _RIM_M
        self.rig = Rig(settings, radius_m, self._random("rig")) if settings.cameras else None
        self.flight = (
            Flight(settings, self._plane, radius_m, self._random("flight")) if settings.flown else None
        )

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
                    "name": road.name,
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
        for (frame, *_), shots, _ in self.exposures():
            if self.rig is None:
                yield frame
                continue
            cameras = frame.attributes["camera"]
            parts = {shot.camera: seeing(frame.take(cameras == shot.camera), shot.corners) for shot in shots}
            if parts:
                yield join(Parts(parts, self.settings.cameras), self.lonlat)

    def observations(self) -> Iterator[Observation]:
        return (observation for observation, *_ in self.exposures())

    def exposures(self) -> Iterator[tuple[Observation, list[Shot], Look | None]]:
        """Each observation, with what each camera of an array sent for it, or else the turret."""
        settings = self.settings
        top_speed_mps = _GRIDLOCK_MPS if settings.gridlock else math.inf
        traffic = Traffic(self._lanes, settings.vehicles, top_speed_mps, self._random("traffic"))
        sensor = Sensor(self._city, self._lanes, settings, self._random("sensor"))
        traffic.drive(_WARM_UP_S)
        traffic.renumber()
        for number in range(settings.frames):
            plan = traffic.positions()
            time_s, shots = round(number / settings.fps, 6), list[Shot]()
            look = None
            if self.flight:
                points, source = sensor.detect(traffic, plan)
                inside, look = self.flight.film(time_s, points)
                # The frame lies where the reported pose puts it, for somebody who knows nothing of the hills.
                places = from_pose(look.pose, self.flight.image_size, None).to_ground(look.pixels)
                frame, source = Frame(number, time_s, places), source[inside]
            elif self.rig is None:
                points, source = sensor.detect(traffic, plan)
                frame = Frame(number, time_s, self._placed(points))
            else:
                frame, source, shots = self._filmed(
                    self.rig, number, time_s, partial(sensor.detect, traffic, plan)
                )
            truth = traffic.vehicle_id.copy(), self._placed(bend(plan)), traffic.speed_mps
            yield Observation(frame, source, *truth), shots, look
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
                frame.attributes,
            )
            parts.append(points[source != FALSE_ALARM])
        return TrackTable(Points.concatenate(parts), self.lonlat, "the simulated truth")

    def write(self, folder: FilePath, on_frame: Callable[[], object] = lambda: None) -> None:
        """Write `roads.geojson`, `detections.csv`, `truth.csv`, `positions.csv`, and the sensor's files."""
        from spaam_core.simulation.files import write_scene

        write_scene(self, folder, on_frame)

    def _filmed(
        self, rig: Rig, number: int, time_s: float, detect: Callable[[], tuple[Floats, Ints]]
    ) -> tuple[Frame, Ints, list[Shot]]:
        """Each camera has a detector of its own. Positions are where its reported corners put its pixels."""
        shots = []
        places: list[Floats] = [np.empty((0, 2))]
        sources: list[Ints] = [np.empty(0, np.int64)]
        for camera, name in enumerate(rig.names):
            points_m, source = detect()
            if not rig.is_silent(camera, time_s):
                inside, pixels, corners_m = rig.film(camera, time_s, points_m)
                shots.append(Shot(name, pixels, self._placed(corners_m)))
                places.append(
                    from_corners(shots[-1].corners, tuple(rig.image_size), self.lonlat).to_ground(pixels)
                )
                sources.append(source[inside])
        cameras = np.repeat(
            np.array([shot.camera for shot in shots], TEXT), [len(shot.pixels) for shot in shots]
        )
        frame = Frame(number, time_s, np.concatenate(places), attributes={"camera": cameras})
        return frame, np.concatenate(sources), shots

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
