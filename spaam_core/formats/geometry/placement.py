"""The steps that take a file's pixels to the ground, for each frame, time and camera."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.detections.options import Options
from spaam_core.formats.files.source import name_of
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.geometry.elevation import read_terrain
from spaam_core.formats.geometry.keyed import Key, Keyed
from spaam_core.formats.geometry.matrices import read_matrices
from spaam_core.formats.geometry.points import Residual, read_control_points, read_corners
from spaam_core.formats.geometry.poses import Flight, read_klv, read_poses
from spaam_core.formats.geometry.world import TO_CORNERS, read_world
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.reading import Skipped, Unstated
from spaam_core.georeference.fields import view_of
from spaam_core.georeference.planes import system_of
from spaam_core.georeference.pose import checked_values
from spaam_core.georeference.views import View, chain


class Placement:
    """Homographies in order, and then at most one step that ends in lon/lat.

    `moves` tells whether positions change at all, and `lonlat` whether they end in degrees. `skipped` takes
    the rows of poses that cannot be used.
    """

    def __init__(self, options: Options, skipped: Skipped) -> None:
        _check_together(options)
        self.residual: Residual | None = None
        self.terrain = read_terrain(options.terrain, options.terrain_heights) if options.terrain else None
        self.from_edges = False  # whether pixels count from the image's edge, as shares of it do
        self._options = options
        self._steps = [read_matrices(path) for path in options.homographies]
        self._last: Keyed | None = None  # of views, or of the fields that make them
        self.lonlat = True
        fixed = checked_values(options.pose or {})
        if options.world_file:
            matrix, crs = read_world(options.world_file)
            if (crs := options.crs or crs) is None:
                raise InputError(
                    f"{name_of(options.world_file)} does not name its coordinate system; "
                    "give --crs, as in EPSG:32632"
                )
            self._last = Keyed(name_of(options.world_file), "", {Key(): View(matrix, system_of(crs))})
        elif options.control_points:
            self._last, self.residual = read_control_points(options.control_points, options.crs)
        elif options.corners:
            self._last, self.lonlat = read_corners(options.corners, options.image_size, placing=True)
        elif options.poses:
            self._last = read_poses(options.poses, fixed, skipped)
        elif options.klv:
            self._last = read_klv(options.klv, fixed)
        elif self._steps and options.crs:
            self._last = Keyed(self._steps[-1].file, "", {Key(): View(np.eye(3), system_of(options.crs))})
        else:
            self.lonlat = False
        if isinstance(self._last, Flight) and not self._last.sized and options.image_size is None:
            advice = "give it, as in --image-size 1920x1080"
            raise Unstated(f"the poses of {self._last.file} need the images' size; {advice}", "image_size")
        self.moves = bool(self._steps or self._last)
        self._footprints, self.footprints_lonlat = None, None
        if options.footprints:
            self._footprints, self.footprints_lonlat = read_corners(options.footprints, None, placing=False)

    @property
    def sources(self) -> Sequence[Keyed]:
        return [*self._steps, *filter(None, (self._last, self._footprints))]

    def check_use(self, first: Batch, coordinates: Coordinates) -> None:
        """Refuses what would have no effect on a file that begins with `first`, or does not fit it."""
        if self.footprints_lonlat not in (None, coordinates.file_lonlat) and not coordinates.crs:
            raise InputError(f"{first.file} and its footprints must both be in lon/lat, or both in x and y")
        posed = isinstance(self._last, Flight) or any("pose" in fields for fields in first.geometry.values())
        if self.terrain and not posed:
            raise InputError("--terrain is where the rays from a pose end; give --poses or --klv too")
        key = Key(0 if "frame" in first else None, None, 0.0)
        if self._options.time_offset_s and all(source.key(key).time is None for source in self.sources):
            raise InputError(
                "--time-offset has no effect, since nothing is looked up by time. A table that has a frame "
                "column goes by that, if the detections have one too"
            )

    def view(self, key: Key) -> View:
        """Of the image that a detection with this frame, camera and time is in."""
        options = self._options
        if key.time is not None and options.time_offset_s:
            key = key._replace(time=key.time + options.time_offset_s)
        steps = [step.of(key) for step in self._steps]
        if self.from_edges and options.world_file:  # A world file counts from the first pixel's centre.
            steps.insert(0, np.linalg.inv(TO_CORNERS))
        end = self._last.of(key) if self._last else View()
        try:
            if not isinstance(end, View):
                end = view_of({"image_size": options.image_size} | end, False, self.terrain).view
            if self.from_edges and end.image_size and options.image_size:  # Shares are of any size.
                steps.append(np.diag([*np.divide(end.image_size, options.image_size), 1]))
                end = replace(end, image_size=None)
            view = chain(steps, end, options.image_size)
        except InputError as error:
            assert self._last is not None
            raise InputError(f"{self._last.file}, for {self._last.key(key)}: {error}") from None
        return replace(view, outline=self._footprints.of(key).outline) if self._footprints else view


def _check_together(options: Options) -> None:
    flown = options.poses or options.klv
    ends = {
        "--world-file": options.world_file,
        "--control-points": options.control_points,
        "--corners": options.corners,
        "--poses": options.poses,
        "--klv": options.klv,
        "--pixel-size": options.pixel_size_m,
        "--crs": None if options.world_file or options.control_points else options.crs,
        "--homography": options.homographies or None if options.corners or flown else None,
    }
    given = [flag for flag, value in ends.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} each say where positions lie; give one, not both")
    if options.pose and not flown:
        raise InputError("--pose fixes a value of --poses or --klv; give one of those too")
    if options.terrain_heights and not options.terrain:
        raise InputError("--terrain-heights describes the file of --terrain; give that too")
