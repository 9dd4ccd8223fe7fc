"""An array of cameras on an aircraft that circles the city and keeps them pointed at its centre."""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Flags, Floats
from spaam_core.georeference import homography
from spaam_core.simulation.settings import SceneSettings

ORBIT_S = 180.0
_OFF_NADIR = math.radians(30)
_RANGE_PER_RADIUS = 5.0  # the distance to the city's centre, against the city's own radius
PIXEL_M = 0.25  # across the line of sight, at the centre
_OVERLAP = 0.06  # the share of a tile by which an image reaches beyond it, on each side


class Shot(NamedTuple):
    """What one camera sends for one frame. Its corners are in the scene's coordinates."""

    camera: str
    pixels: Floats
    corners: Floats


class Rig:
    """The cameras tile one large image, in as square a grid as their number allows."""

    def __init__(self, settings: SceneSettings, radius_m: float, random: np.random.Generator) -> None:
        count = settings.cameras
        rows = max(k for k in range(1, math.isqrt(count) + 1) if count % k == 0)
        grid = np.array([count // rows, rows])
        self._settings, self._range_m = settings, _RANGE_PER_RADIUS * radius_m
        # The near edge of the city looks the largest.
        whole = 2 * radius_m / PIXEL_M / (1 - math.sin(_OFF_NADIR) / _RANGE_PER_RADIUS)
        tile = whole / grid
        self.image_size = np.ceil(tile * (1 + 2 * _OVERLAP))
        places = np.column_stack(np.divmod(np.arange(count), grid[0])[::-1])
        self._origins = (places - _OVERLAP) * tile - whole / 2
        self._errors_m = random.normal(0, settings.camera_error_m, (count, 2))
        self.names = [f"cam{k + 1}" for k in range(count)]

    def is_silent(self, camera: int, time_s: float) -> bool:
        """The second camera falls silent in the middle of the scene."""
        settings = self._settings
        start_s = (settings.frames / settings.fps - settings.silence_s) / 2
        return camera == min(1, settings.cameras - 1) and start_s <= time_s < start_s + settings.silence_s

    def film(self, camera: int, time_s: float, points_m: Floats) -> tuple[Flags, Floats, Floats]:
        """Which points are in the image, their pixels, and its corners as the aircraft reports them."""
        angle = 2 * math.pi * time_s / ORBIT_S
        cos, sin = math.cos(angle), math.sin(angle)
        turn = np.array([(cos, sin, 0), (-sin, cos, 0), (0, 0, 1)])
        focal = self._range_m / PIXEL_M
        # Seen from the south of the turned city, with y down the image.
        look = np.array(
            [(focal, 0, 0), (0, -focal * math.cos(_OFF_NADIR), 0), (0, math.sin(_OFF_NADIR), self._range_m)]
        )
        crop = np.eye(3)
        crop[:2, 2] = -self._origins[camera]
        matrix = crop @ look @ turn
        pixels = np.round(homography.apply(matrix, points_m), 1)
        inside = np.asarray(((pixels >= 0) & (pixels <= self.image_size)).all(axis=1))
        corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * self.image_size
        # A camera that is mounted askew errs in a direction that turns with the aircraft.
        error_m = self._errors_m[camera] @ turn[:2, :2]
        return inside, pixels[inside], homography.apply(np.linalg.inv(matrix), corners) + error_m
