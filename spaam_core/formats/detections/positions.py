"""Reads where a file's detections are: as points or boxes, on the ground or in a camera's pixels."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from spaam_core.data import mistakes
from spaam_core.data.arrays import Arrays, Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.frames import MAX_COORDINATE_M
from spaam_core.formats.detections.attributes import AttributeReader
from spaam_core.formats.detections.options import Options
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.geometry.framed import FrameViews
from spaam_core.formats.geometry.keyed import Key
from spaam_core.formats.geometry.placement import Placement
from spaam_core.formats.geometry.poses import holds_poses
from spaam_core.formats.table.arrow import from_numpy, text, to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import unit_of
from spaam_core.formats.table.reading import Unstated
from spaam_core.georeference.boxes import Boxes, boxes_beside, sides_among, standing_pixels
from spaam_core.georeference.fields import stray_geometry
from spaam_core.georeference.pinhole import Camera
from spaam_core.georeference.views import View

RENAME = "Rename the columns, or name them with --column, as in --column x=east_m"
_DEGREES, _PLANAR = ("lon", "lat"), ("x", "y")
# Places that so many rows repeat from the row before, while their pixels change, are the aircraft's.
_REPEATED_SHARE = 0.4
# A number from 0 to a little over 1, as it is written, or an empty cell.
_SHARE = r"^(-?0?[.,]\d+|0|1|1[.,][0-4]\d*|\d.*[eE]-\d+|)$"
# MOTChallenge writes -1 for a place that it does not know.
_UNKNOWN = r"^(-1([.,]0*)?)?$"

log = logging.getLogger(__name__)


class PositionReader:
    """Settles what the positions mean from a file's first batch, and reads every batch that way."""

    def __init__(self, first: Batch, options: Options, placement: Placement, extras: AttributeReader) -> None:
        self._placement, self._extras, self._anchor = placement, extras, options.box_anchor
        self._framed = FrameViews(placement.terrain)
        self._missed = 0  # the detections whose rays do not meet the ground
        self._doubts: dict[str, str] = {}  # each with the place where it came up first
        own = View() if placement.moves else self._framed.first_way(first)
        warped = placement.moves or own.matrix is not None
        self._pixels = warped or options.pixel_size_m is not None
        converted = self._pixels or options.crs is not None
        self.axes = axes_of(first, prefer_planar=converted)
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
        if placement.lonlat or own.plane is not None:
            self.coordinates = Coordinates(lonlat=True)
        else:
            self.coordinates = Coordinates(self.axes == _DEGREES, options.crs, options.pixel_size_m)
        self.coordinates.warped = warped
        self.coordinates.boxes_to_scale = (self._pixels or len(self.axes) == 4) and not warped
        self._scale = self._image_scale(first, options)
        placement.check_use(first, self.coordinates)
        if not converted:
            self._check_units(first)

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
            attributes = boxes_beside(
                found, batch, lambda role: self._extras.numbers(batch, role), self._pixels, self._scale
            )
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
        self._missed += int(np.isinf(positions[:, 0]).sum())
        return positions, attributes

    def with_views(self, batch: Batch, frames: Ints | None) -> Batch:
        """Takes in the geometry of frame messages, also of those without detections.

        Among frames of pixels, one in lon and lat is on the ground already. It gets these as its x and y.
        """
        if self._placement.moves:
            return batch
        grounded = self._framed.note(batch, frames, self.coordinates, self.axes == _PLANAR)
        if not grounded.any():
            return batch
        cells = {}
        for axis, degrees in zip(_PLANAR, _DEGREES, strict=True):
            pixels = batch.texts(axis) if axis in batch else text("")
            cells[axis] = pc.if_else(from_numpy(grounded), batch.texts(degrees), pixels)
        return replace(
            batch, cells=batch.cells | cells, headers={axis: axis for axis in cells} | batch.headers
        )

    def note_unplaced(self, rows: Batch) -> None:
        """These rows lack the file's kind of position, and so only mark their frames."""
        for role in ("lon", "x", "left"):
            if role in rows and len(given := np.flatnonzero(~rows.matches(role, _UNKNOWN))):
                doubt = f"rows that have {role} but no {self.axes[0]} are left out; use one kind of position"
                self._doubts.setdefault(doubt, rows.where(given[0]))

    def report(self, file: str, placed: int) -> None:
        """Warns of what was left out or is in doubt, once the whole file has given `placed` detections."""
        for doubt, where in (self._doubts | self._framed.doubts).items():
            log.warning("%s: %s", where, doubt)
        terrain, missed = self._placement.terrain, self._missed
        cause = f"meet no ground of {terrain.name}" if terrain else "pass above the horizon"
        if missed and not placed:
            raise InputError(
                f"{file}: the rays of all detections {cause}; sensor_elevation_deg is negative downwards"
            )
        if missed:
            log.warning("%s: %s detections are left out, since their rays %s", file, f"{missed:,}", cause)

    def footprint(self, key: Key) -> Floats | None:
        """In the tracker's coordinates."""
        try:
            outline = (self._framed.views.get(key[:2]) or self._placement.view(key)).footprint
        except InputError:  # Only a frame without detections gets here without its geometry.
            return None
        if outline is None or (self._placement.footprints_lonlat and self.coordinates.lonlat):
            return outline
        return self.coordinates.to_tracker(outline.reshape(-1, 2)).reshape(outline.shape)

    def _on_ground(
        self, batch: Batch, frames: Ints | None, times: Floats, pixels: Floats, boxes: Arrays
    ) -> Floats:
        places = np.empty_like(pixels)
        missed = np.zeros(len(pixels), bool)
        problems: dict[int, str] = {}
        for key, rows in self._groups(batch, frames, times):
            try:
                view = self._placement.view(key) if self._placement.moves else self._framed.of(key)
                own = {} if view.matrix is None else {name: side[rows] for name, side in boxes.items()}
                anchor, unit_m = self._anchor or view.box_anchor, self.coordinates.metres_per_unit
                places[rows] = view.to_ground(standing_pixels(pixels[rows], own, view, anchor, unit_m))
                if doubt := view.doubt(pixels[rows]):
                    self._doubts.setdefault(doubt, batch.where(rows[0]))
                # A homography that shows the sky is more often wrong than not. A turret does show it.
                missed[rows] = np.isnan(places[rows, 0]) & isinstance(view.plane, Camera)
            except InputError as error:
                if len(rows) == len(batch) and key.frame is None and key.time is None and not key.camera:
                    raise  # It is no fault of some rows.
                problems |= dict.fromkeys(rows.tolist(), str(error))
        places[missed] = 0
        batch.refuse("", problems)
        role = self.axes[1]
        batch.require(role, ~np.isnan(places[:, 0]), "that pixel lies beyond the horizon of its homography")
        inside = (np.abs(places) <= ((360, 90) if self.coordinates.lonlat else MAX_COORDINATE_M)).all(axis=1)
        batch.require(
            role, np.asarray(inside), "that pixel lands at no place on Earth; check the matrices and the CRS"
        )
        places[missed] = np.inf
        return places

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
        if not shares and self.axes != _DEGREES and options.crs is None:
            shares = all(role in first and first.matches(role, _SHARE).all() for role in roles)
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

    def _check_units(self, first: Batch) -> None:
        """For positions that are taken as they stand."""
        header, pixels = first.headers[self.axes[0]], axes_of(first, prefer_planar=True)
        posed = holds_poses(first.all_headers)
        if self.axes != _DEGREES and posed:
            raise InputError(
                f"{first.file} has a sensor's pose, so its positions seem to be pixels; give this file as "
                "--poses too, with --image-size. If they are metres, give --pixel-size 1"
            )
        if self.axes != _DEGREES and (doubt := stray_geometry(first.all_headers)):
            self._doubts[doubt] = first.file
        if self.axes != pixels and self.axes == _DEGREES and (posed or _repeats_places(first, pixels[0])):
            log.warning("%s: if lon and lat are the sensor's own, give this file as --poses too", first.file)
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


def _repeats_places(batch: Batch, pixel_role: str) -> bool:
    lon, lat, pixel = (
        np.diff(to_numpy(batch.texts(role).dictionary_encode().indices)) for role in (*_DEGREES, pixel_role)
    )
    return bool(
        ((lon == 0) & (lat == 0) & (pixel != 0) & ~batch.blank("lon")[1:]).sum()
        > _REPEATED_SHARE * len(batch)
    )


def axes_of(batch: Batch, prefer_planar: bool = False) -> tuple[str, ...]:
    """The roles that hold the position, if any: two of a point, or four of a box."""
    kinds = (
        [_PLANAR, sides_among(batch), _DEGREES] if prefer_planar else [_DEGREES, _PLANAR, sides_among(batch)]
    )
    found = [roles for roles in kinds if roles and all(role in batch for role in roles)]
    if len(found) == 1:
        return found[0]
    filled = [roles for roles in found if not batch.matches(roles[0], _UNKNOWN).all()]
    return next(iter(filled or found), ())
