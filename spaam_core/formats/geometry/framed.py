"""The views that the frame messages of a file carry themselves, read as the service reads them."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from spaam_core.data.arrays import Flags, Ints
from spaam_core.data.errors import InputError
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.geometry.keyed import Key
from spaam_core.formats.table.batch import Batch
from spaam_core.georeference.fields import view_of
from spaam_core.georeference.terrain import Terrain
from spaam_core.georeference.views import View


class FrameViews:
    """`views` is by frame and camera. `doubts` has each with the place where it came up first."""

    def __init__(self, terrain: Terrain | None) -> None:
        self.views: dict[tuple[int | None, str | None], View] = {}
        self.doubts: dict[str, str] = {}
        self._terrain = terrain
        self._lonlat = False  # whether the way to the ground ends in lon and lat

    def first_way(self, batch: Batch) -> View:
        """The first view that places pixels, or else an empty one. It settles the file's coordinates."""
        messages = [each for each in _messages(batch) if not each[2]] if batch.geometry else []
        has_degrees = "lon" in batch and not batch.blank("lon").all()
        for fields, _, lonlat in messages:
            with suppress(InputError):  # `note` names the frame.
                view = view_of(fields, lonlat, self._terrain).view
                if view.matrix is not None and (lonlat is False or not has_degrees):
                    self._lonlat = view.plane is not None
                    return view
        return View()

    def note(self, batch: Batch, frames: Ints | None, coordinates: Coordinates, of_points: bool) -> Flags:
        """Takes in a batch's messages. Gives the rows in lon and lat of a file `of_points` in pixels."""
        may_mix = of_points and self._lonlat and "lon" in batch and "lat" in batch
        grounded = np.zeros(len(batch), bool)
        if not batch.geometry and not may_mix:
            return grounded
        if frames is None:
            raise batch.lacks("frame field, which a frame with geometry needs", "Add one")
        cameras = batch.ids("camera").to_pylist() if "camera" in batch else [""] * len(batch)
        problems: dict[int, str] = {}
        for fields, rows, lonlat in _messages(batch):
            if lonlat is None and coordinates.file_lonlat and not coordinates.warped:
                lonlat = True
            elif lonlat and coordinates.warped:
                lonlat = may_mix
            try:
                view, _, doubt = view_of(fields, lonlat, self._terrain)
                if view.matrix is not None and lonlat is False and not coordinates.warped:
                    raise InputError("this frame has a way to the ground, but the first ones have none")
            except InputError as error:
                problems |= dict.fromkeys(rows, str(error))
                continue
            if doubt and lonlat is False:
                self.doubts.setdefault(doubt, batch.where(rows[0]))
            grounded[rows] = is_grounded = bool(lonlat) and may_mix
            if is_grounded or (fields and (view.matrix is not None or not coordinates.warped)):
                self.views |= {(int(frames[row]), cameras[row]): view for row in rows}
        batch.refuse("", problems)
        return grounded

    def of(self, key: Key) -> View:
        """For a frame with detections, in a file whose first frame has a way to the ground."""
        view = self.views.get(key[:2])
        if view is None or (view.matrix is not None and (view.plane is not None) != self._lonlat):
            raise InputError(f"frame {key.frame} lacks the way to the ground that the first frame has")
        return view


def _messages(batch: Batch) -> Iterator[tuple[dict, range, bool | None]]:
    """Each one's geometry, its rows, and whether they are in lon and lat, which is None if it is empty."""
    degrees, x, left = (
        ~batch.blank(role) if role in batch else np.zeros(len(batch), bool) for role in ("lon", "x", "left")
    )
    for line, start, count in zip(*np.unique(batch.rows, return_index=True, return_counts=True), strict=True):
        rows = slice(start, start + count)
        in_degrees, in_plane = degrees[rows].sum(), x[rows].sum()
        lonlat = bool(in_degrees >= max(in_plane, 1)) if in_degrees or in_plane or left[rows].any() else None
        yield dict(batch.geometry.get(line, {})), range(start, start + count), lonlat
