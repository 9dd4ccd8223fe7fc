"""One turret on an aircraft that circles a hilly city, and whose navigation errs."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.projection import Projection
from spaam_core.georeference.pose import PLATFORM_ANGLES, SENSOR_ANGLES, Pose, attitude_of
from spaam_core.simulation.rig import ORBIT_S, PIXEL_M
from spaam_core.simulation.settings import SceneSettings

_MEAN_GROUND_M = 300.0  # above sea level, which the simulator takes for the ellipsoid
_HILL_SPACING_M = np.array([1300.0, 900.0])
# The turret looks down at 45 degrees from this height, or from so many of the city's radii if that is more.
_HEIGHT_M = (2000.0, 15_000.0)
_HEIGHT_PER_RADIUS = 3.0
_VIEW_PER_RADIUS = 1.3  # half the image's side, against the city's radius
# The aircraft flies anticlockwise with its nose up and its left wing down, and rocks about that.
_TRIM_DEG = np.array([0.0, 3.0, -14.0])
_ROCKING_DEG = 2.0
_ROCKING_S = np.array([11.0, 7.0, 5.0])
# The shares of the navigation's error that are in its position and in its heading. Their squares sum to 1.
_POSITION_SHARE, _HEADING_SHARE = 0.95, 0.31
_DRIFT_S = 1200.0  # in which the position's error turns once round
_CELL_M = 10.0


class Look(NamedTuple):
    """What the turret sends for one frame."""

    pixels: Floats
    pose: Pose


class Flight:
    """`plane` takes the city's metres to lon and lat, and `radius_m` holds the whole city."""

    def __init__(
        self, settings: SceneSettings, plane: Projection, radius_m: float, random: np.random.Generator
    ) -> None:
        self._settings = settings
        self._plane = plane
        self._reach_m = _VIEW_PER_RADIUS * radius_m + settings.navigation_error_m
        self._height_m = float(np.clip(_HEIGHT_PER_RADIUS * radius_m, *_HEIGHT_M))
        self._hill_phases = random.uniform(0, 2 * np.pi, 2)
        self._error_phase = random.uniform(0, 2 * np.pi)
        side_px = math.ceil(2 * self._reach_m / PIXEL_M)
        self.image_size = (side_px, side_px)
        self._focal_px = math.sqrt(2) * self._height_m / PIXEL_M

    def film(self, time_s: float, points_m: Floats) -> tuple[Flags, Look]:
        """Which points are in the image, their pixels, and the pose as the aircraft reports it."""
        from scipy.spatial.transform import Rotation

        angle = 2 * math.pi * time_s / ORBIT_S
        place_m = self._height_m * np.array([(math.cos(angle), math.sin(angle))])
        altitude_m = _MEAN_GROUND_M + self._height_m
        angles = _TRIM_DEG + _ROCKING_DEG * np.sin(2 * np.pi * time_s / _ROCKING_S)
        angles[0] -= math.degrees(angle)
        pose = dict(zip(PLATFORM_ANGLES, angles.tolist(), strict=True))
        # The gimbal keeps the city's centre in the middle of the image, and the horizon level.
        aim = Rotation.from_euler("ZYX", [270 - math.degrees(angle), -45, 0], degrees=True)
        gimbal = (attitude_of(pose).inv() * aim).as_euler("ZYX", degrees=True)
        pose |= dict(zip(SENSOR_ANGLES, gimbal.tolist(), strict=True))

        lon, lat = self._plane.from_metres(place_m)[0].tolist()
        ground = np.column_stack(
            _geocentric().transform(*self._plane.from_metres(points_m).T, self._heights(points_m))
        )
        sights = ground - _geocentric().transform(lon, lat, altitude_m)
        north_east_down = Rotation.from_euler("ZY", [lon, -90 - lat], degrees=True)
        in_camera = sights @ (north_east_down * aim).as_matrix()
        pixels = np.round(
            np.divide(self.image_size, 2) + self._focal_px * in_camera[:, 1:] / in_camera[:, :1], 1
        )
        inside = (in_camera[:, 0] > 0) & ((pixels >= 0) & (pixels < self.image_size)).all(axis=1)

        error_m = self._settings.navigation_error_m
        drift = self._error_phase + 2 * math.pi * time_s / _DRIFT_S
        reported_m = place_m + _POSITION_SHARE * error_m * np.array([math.cos(drift), math.sin(drift)])
        pose["lon"], pose["lat"] = self._plane.from_metres(reported_m)[0].tolist()
        pose["heading_deg"] += math.degrees(_HEADING_SHARE * error_m / self._height_m)
        for name in ("heading_deg", "sensor_azimuth_deg", "sensor_roll_deg"):
            pose[name] %= 360
        pose["hfov_deg"] = 2 * math.degrees(math.atan(self.image_size[0] / 2 / self._focal_px))
        pose |= {"altitude_m": altitude_m, "ground_altitude_m": _MEAN_GROUND_M}
        return inside, Look(pixels[inside], pose)

    def terrain_geotiff(self) -> bytes:
        """The hills, as far as the turret sees."""
        import rasterio

        half = math.ceil(2 * self._reach_m / _CELL_M)
        lon, lat = self._plane.origin
        steps_m = _CELL_M * np.arange(-half, half + 1)
        heights_m = self._heights(np.dstack(np.meshgrid(steps_m, -steps_m))).astype(np.float32)
        edge_m = _CELL_M * (half + 0.5)
        grid = {
            "width": len(steps_m),
            "height": len(steps_m),
            "crs": f"+proj=stere +lon_0={lon} +lat_0={lat} +datum=WGS84",
            "transform": rasterio.Affine(_CELL_M, 0, -edge_m, 0, -_CELL_M, edge_m),
        }
        with rasterio.MemoryFile() as memory:
            with memory.open(driver="GTiff", count=1, dtype="float32", compress="deflate", **grid) as raster:
                raster.write(heights_m, 1)
            return memory.read()

    def _heights(self, points_m: Floats) -> Floats:
        waves = np.sin(2 * np.pi * points_m / _HILL_SPACING_M + self._hill_phases)
        return _MEAN_GROUND_M + self._settings.hills_m * waves.prod(axis=-1)


@cache
def _geocentric() -> Any:
    from pyproj import Transformer

    return Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
