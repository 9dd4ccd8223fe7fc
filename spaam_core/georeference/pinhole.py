"""A pinhole camera at a pose, whose pixels are rays to the ground."""

import math

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.georeference.planes import Tangent
from spaam_core.georeference.pose import GROUND_HEIGHTS, Pose, attitude_of, height_above
from spaam_core.georeference.terrain import Rays, Terrain

_GEOID_ADVICE = "give geoid_height_m too, the height of sea level above the ellipsoid there"


class Camera:
    """An image as a `Plane`. Without `terrain`, the ground is level, at the height that the pose states.

    `nadir` is the lon and lat under the sensor, and `height_m` how far the sensor is above the ground.
    """

    def __init__(self, pose: Pose, image_size: tuple[float, float], terrain: Terrain | None = None) -> None:
        self.nadir = Tangent(pose["lon"], pose["lat"])
        self._terrain = terrain
        self._sensor_m, self._ground_m = _over_terrain(pose, terrain) if terrain else level_heights(pose)
        self.height_m = self._sensor_m - self._ground_m
        if self.height_m <= 0:
            raise InputError(
                f"the pose puts the sensor at {self._sensor_m:.1f} m, and the ground is at "
                f"{self._ground_m:.1f} m; a height above the ground is height_above_ground_m"
            )
        self._attitude = attitude_of(pose).as_matrix()
        self.tilt_deg = math.degrees(math.acos(np.clip(self._attitude[2, 0], -1, 1)))  # from straight down
        self._centre = np.array(image_size) / 2
        self._focal_px = np.full(2, self._centre[0] / math.tan(math.radians(pose["hfov_deg"] / 2)))
        if "vfov_deg" in pose:
            self._focal_px[1] = self._centre[1] / math.tan(math.radians(pose["vfov_deg"] / 2))

    def to_lonlat(self, points: Floats) -> Floats:
        """Where these pixels meet the ground. It is NaN for a ray that misses it, or lands in a hole."""
        with np.errstate(all="ignore"):
            right, down = ((points - self._centre) / self._focal_px).T
            # Not a matrix product, whose rounding depends on how many points there are.
            axes = self._attitude.T
            directions = axes[0] + right[:, None] * axes[1] + down[:, None] * axes[2]
            rays = Rays(self.nadir, self._sensor_m, directions)
            range_m = self._terrain.range_along(rays) if self._terrain else rays.range_to(self._ground_m)
            return rays.lonlat_at(range_m)


def level_heights(pose: Pose) -> tuple[float, float]:
    """The heights of the sensor and of the ground, above one and the same datum."""
    for datum in ("ellipsoid", "sea-level"):
        sensor_m, ground_m = height_above(datum, pose), height_above(datum, pose, "ground_")
        if sensor_m is not None and ground_m is not None:
            return sensor_m, ground_m
    if "height_above_ground_m" in pose:
        return pose["height_above_ground_m"], 0.0
    if pose.keys() & GROUND_HEIGHTS:
        raise InputError(f"the pose has one height above sea level, one above the ellipsoid; {_GEOID_ADVICE}")
    raise InputError(
        f"the pose does not say how high the ground is; give {', '.join(GROUND_HEIGHTS)} or "
        "height_above_ground_m, or --terrain"
    )


def _over_terrain(pose: Pose, terrain: Terrain) -> tuple[float, float]:
    """The heights of the sensor and of the ground under it, which is NaN outside the model."""
    ground_m = float(terrain.height_at(np.array([(pose["lon"], pose["lat"])]))[0])
    sensor_m = height_above(terrain.datum, pose)
    if sensor_m is not None:
        return sensor_m, ground_m
    if "height_above_ground_m" not in pose:
        raise InputError(
            f"{terrain.name} has {terrain.datum} heights, and the pose has the other kind; {_GEOID_ADVICE}"
        )
    if math.isnan(ground_m):
        raise InputError(f"{terrain.name} has no ground under the sensor, which height_above_ground_m needs")
    return ground_m + pose["height_above_ground_m"], ground_m
