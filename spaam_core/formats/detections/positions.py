"""Reads where a file's detections are: as points or boxes, on the ground or in a camera's pixels."""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.formats.detections.attributes import AttributeReader
from spaam_core.formats.detections.options import Options
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.geometry.keyed import Key
from spaam_core.formats.geometry.placement import Placement
from spaam_core.formats.geometry.poses import holds_poses
from spaam_core.formats.table.arrow import to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import unit_of
from spaam_core.formats.table.reading import Unstated
from spaam_core.georeference.boxes import Boxes, sides_among, standing_pixels
from spaam_core.georeference.fields import view_of
from spaam_core.georeference.pinhole import Camera
from spaam_core.georeference.views import View

RENAME = "Rename the columns, or name them with --column, as in --column x=east_m"
_DEGREES, _PLANAR = ("lon", "lat"), ("x", "y")

log = logging.getLogger(__name__)


class PositionReader:
    """Settles what the positions mean from a file's first batch, and reads every batch that way."""

    def __init__(self, first: Batch, options: Options, placement: Placement, extras: AttributeReader) -> None:
        self._placement, self._extras, self._anchor = placement, extras, options.box_anchor
        self._described: dict[tuple[int | None, str | None], View] = {}  # by the file's own frame messages
        self._pixels = placement.moves or options.pixel_size_m is not None
        converted = self._pixels or options.crs is not None
        self.axes = axes_of(first, prefer_planar=converted)
        if self.axes == _DEGREES and axes_of(first, True) != _DEGREES and holds_poses(first.all_headers):
            log.warning("%s: if lon and lat are the sensor's own, give this file as --poses too", first.file)
        if not self.axes:
            advice = RENAME
            if name := first.headers.get("box") or next((n for n in first.all_headers if "xywh" in n), None):
                advice = (
                    f"{name} does not hold corners. If it is left, top, width and height, give --column "
                    f"ltwh={name}, or --input-format coco; if the centre and size, --column cxcywh={name}"
                )
            raise first.lacks("columns x and y, or lon and lat, and no boxes", advice)
        if self.axes == _DEGREES and self._pixels:
            what = "--pixel-size needs" if options.pixel_size_m else "hold pixels"
            raise first.lacks(f"columns x and y, which {what}", "Leave that option out for lon and lat")
        self._own = (
            None if placement.moves or not first.geometry else self._view_in(first, min(first.geometry))
        )
        if self._own is not None and self._own.matrix is not None:
            self._pixels = converted = True
        if placement.lonlat or (self._own is not None and self._own.plane is not None):
            self.coordinates = Coordinates(lonlat=True)
        else:
            self.coordinates = Coordinates(self.axes == _DEGREES, options.crs, options.pixel_size_m)
        self.coordinates.warped = placement.moves or (self._own is not None and self._own.matrix is not None)
        boxed = self._pixels or len(self.axes) == 4
        self.coordinates.boxes_to_scale = boxed and not self.coordinates.warped
        self._scale = self._image_scale(first, options)
        self._check_units(first, converted)

    def read(self, batch: Batch, frames: Ints | None, times: Floats) -> tuple[Floats, Arrays]:
        """The tracker's positions, and the attributes of the boxes. Every row must have a position.

        It comes back infinite where the ray from a pose does not meet the ground.
        """
        missing = next((role for role in self.axes if role not in batch), None)
        batch.require(missing or "", np.full(len(batch), missing is None), "the position is missing")
        if not len(batch):
            return np.empty((0, 2)), {}
        found: Floats
        if len(self.axes) == 2:
            found = np.column_stack([batch.numbers(role) for role in self.axes]) * self._scale
            attributes = self._box_beside(batch, found)
        else:
            boxes = Boxes.of(self.axes, batch.numbers)
            for role, sizes in zip(self.axes[2:], boxes.size.T, strict=True):
                batch.require(role, sizes >= 0, "that gives the box a negative size")
            boxes = Boxes(boxes.corner * self._scale, boxes.size * self._scale)
            found, attributes = boxes.centre, boxes.attributes
        self._check_range(batch, found)
        if self.coordinates.warped:
            found = self._on_ground(batch, frames, times, found, attributes)
        elif self._anchor:
            found = standing_pixels(found, attributes, View(), self._anchor)
        positions = self.coordinates.to_tracker(found)
        if self.coordinates.lonlat:
            positions[positions[:, 0] > 180, 0] -= 360  # longitudes from 0 to 360
        return positions, attributes

    def note_views(self, batch: Batch, frames: Ints | None) -> None:
        """Takes in the geometry of frame messages, also of those without detections."""
        if batch.geometry and not self._placement.moves:
            if frames is None:
                raise batch.lacks("frame field, which a frame with geometry needs", "Add one")
            cameras = batch.ids("camera").to_pylist() if "camera" in batch else [""] * len(batch)
            for line, row in zip(*np.unique(batch.rows, return_index=True), strict=True):
                if line in batch.geometry:
                    view = self._described[int(frames[row]), cameras[row]] = self._view_in(batch, line)
                    if view.matrix is not None and not self.coordinates.warped:
                        raise InputError(
                            f"{batch.where(row)}: this frame has a way to the ground, but the first has "
                            "none, and so its pixels would be taken for metres"
                        )

    def report_misses(self, file: str, missed: int, placed: int) -> None:
        """Says how many detections were left out because their rays do not meet the ground."""
        terrain = self._placement.terrain
        cause = f"meet no ground of {terrain.name}" if terrain else "pass above the horizon"
        if missed and not placed:
            raise InputError(
                f"{file}: the rays of all detections {cause}; sensor_elevation_deg is negative downwards"
            )
        if missed:
            log.warning("%s: %s detections are left out, since their rays %s", file, f"{missed:,}", cause)

    def footprint(self, key: Key) -> Floats | None:
        """In the tracker's coordinates."""
        if key[:2] in self._described:
            outline = self._described[key[:2]].footprint
        elif self._placement.sources:
            try:
                outline = self._placement.view(key).footprint
            except InputError:  # Only a frame without detections gets here without its geometry.
                return None
        else:
            return None
        if outline is None or (self._placement.footprints_lonlat and self.coordinates.lonlat):
            return outline
        return self.coordinates.to_tracker(outline.reshape(-1, 2)).reshape(outline.shape)

    def _view_in(self, batch: Batch, line: int) -> View:
        try:
            return view_of(batch.geometry[line], self.axes == _DEGREES, self._placement.terrain).view
        except InputError as error:
            batch.require("", batch.rows != line, str(error))
            raise

    def _box_beside(self, batch: Batch, found: Floats) -> Arrays:
        def column(role: str) -> Floats:
            return self._extras.numbers(batch, role)

        if sides := sides_among(batch):
            return Boxes.of(sides, column).attributes
        if "width" not in batch or "height" not in batch:  # A height alone is an altitude.
            return {}
        size = np.column_stack((column("width"), column("height"))) * self._scale
        if self._pixels or batch.format == "yolo":
            return Boxes.around(found, size).attributes
        return {"width": size[:, 0], "height": size[:, 1]}

    def _on_ground(
        self, batch: Batch, frames: Ints | None, times: Floats, pixels: Floats, boxes: Arrays
    ) -> Floats:
        places = np.empty_like(pixels)
        missed = np.zeros(len(pixels), bool)
        problems: dict[str, list[Ints]] = {}
        for key, rows in self._groups(batch, frames, times):
            try:
                view = self._view(key)
                own, anchor = (
                    {name: side[rows] for name, side in boxes.items()},
                    self._anchor or view.box_anchor,
                )
                unit_m = self.coordinates.metres_per_unit
                places[rows] = view.to_ground(standing_pixels(pixels[rows], own, view, anchor, unit_m))
                # A homography that shows the sky is more often wrong than not. A turret does show it.
                missed[rows] = np.isnan(places[rows, 0]) & isinstance(view.plane, Camera)
            except InputError as error:
                if len(rows) == len(batch) and key.frame is None and key.time is None and not key.camera:
                    raise  # It is no fault of some rows.
                problems.setdefault(str(error), []).append(rows)
        places[missed] = 0
        for problem, groups in problems.items():
            batch.require("", ~np.isin(np.arange(len(batch)), np.concatenate(groups)), problem)
        role = self.axes[1]
        batch.require(role, ~np.isnan(places[:, 0]), "that pixel lies beyond the horizon of its homography")
        inside = (np.abs(places) <= ((360, 90) if self.coordinates.lonlat else MAX_COORDINATE_M)).all(axis=1)
        batch.require(
            role, np.asarray(inside), "that pixel lands at no place on Earth; check the matrices and the CRS"
        )
        places[missed] = np.inf
        return places

    def _view(self, key: Key) -> View:
        if self._placement.moves:
            return self._placement.view(key)
        view = self._described.get(key[:2], View())
        if view.matrix is None or (view.plane is not None) != self.coordinates.lonlat:
            raise InputError(f"frame {key.frame} lacks the way to the ground that the first frame has")
        return view

    def _groups(self, batch: Batch, frames: Ints | None, times: Floats) -> Iterator[tuple[Key, Ints]]:
        """The rows that share a view."""
        sources = self._placement.sources
        timed = any(source.by_time for source in sources)
        if self._placement.moves and not timed and not any(source.by_frame for source in sources):
            frames = None
        moments = frames if frames is not None else times if timed else np.zeros(len(batch))
        codes, names = np.zeros(len(batch), int), [""]
        if "camera" in batch:
            coded = batch.ids("camera").dictionary_encode()
            codes, names = to_numpy(coded.indices), coded.dictionary.to_pylist()
        order = np.lexsort((codes, moments))
        starts = np.flatnonzero((np.diff(moments[order]) != 0) | (np.diff(codes[order]) != 0)) + 1
        for start, stop in pairwise([0, *starts, len(order)]):
            rows = order[start:stop]
            frame = None if frames is None else int(frames[rows[0]])
            yield Key(frame, names[codes[rows[0]]], float(times[rows].min()) if timed else None), rows

    def _image_scale(self, first: Batch, options: Options) -> Floats:
        """What turns shares of the image into pixels, if that is what the boxes are in."""
        roles = self.axes if len(self.axes) == 4 else (*self.axes, "width", "height")
        shares = first.format == "yolo"
        if (
            not shares
            and self.axes != _DEGREES
            and options.crs is None
            and all(role in first for role in roles)
        ):
            shares = all(
                first.matches(role, r"^(-?0?[.,]\d+|0|1|1[.,][0-4]\d*|\d.*[eE]-\d+|)$").all()
                for role in roles
            )
        if shares and options.image_size is None:
            raise Unstated(
                f"{first.file} has boxes in shares of the image; give its size, as in --image-size 4000x3000",
                "image_size",
            )
        self._placement.from_edges = shares
        return np.array(options.image_size if shares else (1.0, 1.0))

    def _check_range(self, batch: Batch, positions: Floats) -> None:
        if self._placement.from_edges:
            problem = "it must be a share of the image, from 0 to 1; YOLO labels are never in pixels"
            if batch.format != "yolo":
                problem = "the first rows are shares of the image, from 0 to 1, so use one kind throughout"
            for role, shares in zip(self.axes, (positions / self._scale).T, strict=False):
                batch.require(role, np.abs(shares - 0.5) <= 1, problem)
        lonlat = self.coordinates.file_lonlat and not self.coordinates.warped
        limits = (360, 90) if lonlat else (MAX_COORDINATE_M, MAX_COORDINATE_M)
        for role, values, limit in zip(self.axes, positions.T, limits, strict=False):
            if not (good := np.abs(values) <= limit).all():
                cause = mistakes.why_not_lonlat(positions) if lonlat else "that is no place on Earth"
                batch.require(role, good, cause)

    def _check_units(self, first: Batch, converted: bool) -> None:
        header = first.headers[self.axes[0]]
        if (
            self._placement.footprints_lonlat not in (None, self.coordinates.file_lonlat)
            and not self.coordinates.crs
        ):
            raise InputError(f"{first.file} and its footprints must both be in lon/lat, or both in x and y")
        posed = isinstance(self._own and self._own.plane, Camera)
        if self._placement.terrain and not (posed or self._placement.flown):
            raise InputError("--terrain is where the rays from a pose end; give --poses or --klv too")
        if converted:
            return
        if self.axes != _DEGREES and holds_poses(first.all_headers):
            raise InputError(
                f"{first.file} has a sensor's pose, so its positions seem to be pixels; give this file as "
                "--poses too, with --image-size. If they are metres, give --pixel-size 1"
            )
        if unit_of(header) == "px" or first.format == "yolo":
            raise Unstated(
                f"{first.file}: positions are in pixels; give their scale with --pixel-size, "
                "or place them with --homography, --world-file, --control-points, --corners or --poses",
                "pixel_size_m",
            )
        if unit_of(header) in ("ft", "km"):
            raise Unstated(
                f"{first.file}: the column {header!r} is not in metres; give its scale with --pixel-size",
                "pixel_size_m",
            )


def axes_of(batch: Batch, prefer_planar: bool = False) -> tuple[str, ...]:
    """The roles that hold the position, if any: two of a point, or four of a box."""
    kinds = (
        [_PLANAR, sides_among(batch), _DEGREES] if prefer_planar else [_DEGREES, _PLANAR, sides_among(batch)]
    )
    found = [roles for roles in kinds if roles and all(role in batch for role in roles)]
    if len(found) == 1:
        return found[0]
    # MOTChallenge writes -1 for a place that it does not know.
    filled = [roles for roles in found if not batch.matches(roles[0], r"^(-1([.,]0*)?)?$").all()]
    return next(iter(filled or found), ())
