"""The steps that take a file's pixels to the ground, for each frame and camera."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.detections.options import Options
from spaam_core.formats.files.source import name_of
from spaam_core.formats.geometry.keyed import Keyed
from spaam_core.formats.geometry.matrices import read_matrices
from spaam_core.formats.geometry.points import Residual, read_control_points, read_corners
from spaam_core.formats.geometry.world import read_world
from spaam_core.georeference.planes import system_of
from spaam_core.georeference.views import View


class Placement:
    """Homographies in order, and then at most one step that ends in lon/lat.

    `moves` tells whether positions change at all, and `lonlat` whether they end in degrees.
    """

    def __init__(self, options: Options) -> None:
        _check_together(options)
        self.residual: Residual | None = None
        self._image_size = options.image_size
        self._steps = [read_matrices(path) for path in options.homographies]
        self._last: Keyed[View] | None = None
        self.lonlat = bool(options.world_file or options.control_points or (self._steps and options.crs))
        if options.world_file:
            matrix, crs = read_world(options.world_file)
            if (crs := options.crs or crs) is None:
                raise InputError(
                    f"{name_of(options.world_file)} does not name its coordinate system; "
                    "give --crs, as in EPSG:32632"
                )
            self._last = Keyed("", "", {(None, None): View(matrix, system_of(crs))})
        elif options.control_points:
            self._last, self.residual = read_control_points(options.control_points)
        elif options.corners:
            self._last, self.lonlat = read_corners(options.corners, options.image_size, placing=True)
        elif self._steps and options.crs:
            self._last = Keyed("", "", {(None, None): View(np.eye(3), system_of(options.crs))})
        self.moves = bool(self._steps or self._last)
        self._footprints, self.footprints_lonlat = None, None
        if options.footprints:
            self._footprints, self.footprints_lonlat = read_corners(options.footprints, None, placing=False)

    @property
    def sources(self) -> Sequence[Keyed]:
        return [*self._steps, *filter(None, (self._last, self._footprints))]

    def view(self, frame: int | None, camera: str) -> View:
        view = self._last.of(frame, camera) if self._last else View()
        matrix = view.matrix
        for step in reversed(self._steps):
            matrix = step.of(frame, camera) if matrix is None else matrix @ step.of(frame, camera)
        outline = self._footprints.of(frame, camera).outline if self._footprints else view.outline
        return replace(view, matrix=matrix, image_size=view.image_size or self._image_size, outline=outline)


def _check_together(options: Options) -> None:
    ends = {
        "--world-file": options.world_file,
        "--control-points": options.control_points,
        "--corners": options.corners,
        "--pixel-size": options.pixel_size_m,
        "--crs": None if options.world_file else options.crs,
    }
    given = [flag for flag, value in ends.items() if value is not None]
    if options.corners and options.homographies:
        given.append("--homography")
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say where positions lie; give one, not both")
