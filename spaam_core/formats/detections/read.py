"""Reads a file of detections and gives it back frame by frame."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spaam_core.data import clocks, mistakes
from spaam_core.data.arrays import Arrays, Floats
from spaam_core.data.crowds import TOO_DENSE
from spaam_core.data.errors import InputError
from spaam_core.data.frames import Frame
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.scale import ScaleCheck
from spaam_core.data.settings import TrackerSettings
from spaam_core.formats.detections.grouping import Survey, frame_of, later_cameras
from spaam_core.formats.detections.options import Options
from spaam_core.formats.detections.rows import RowReader
from spaam_core.formats.files.atomic import naming_failures
from spaam_core.formats.files.limits import MAX_FRAME_ROWS
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.geometry.keyed import Key
from spaam_core.formats.geometry.placement import Placement
from spaam_core.formats.table.arrow import to_numpy
from spaam_core.formats.table.columns import DETECTION_ROLES, KEPT, role_called, with_choices
from spaam_core.formats.table.read import read_table, table_name
from spaam_core.formats.table.reading import Reading, Skipped, Unstated
from spaam_core.formats.table.spool import Spool
from spaam_core.georeference.cameras import CameraArray, Parts, seeing, split
from spaam_core.georeference.terrain import Datum

log = logging.getLogger(__name__)


class Detections:
    """A checked file of detections, held on disk. `read_detections` makes one; `len` counts its frames.

    `reader` and `survey`, which know how it was read and what it holds, are for spaam's own use.
    """

    def __init__(self, file: str, spool: Spool, reader: RowReader) -> None:
        self.coordinates = reader.positions.coordinates
        self._file, self._spool, self.reader = file, spool, reader
        self.survey = Survey(file, spool, reader.numbered, self.coordinates.lonlat)
        self.detection_count = sum(self.survey.counts)

    @property
    def lonlat(self) -> bool:
        """Whether the frames hold lon/lat, as they do for a file in any CRS, or metres."""
        return self.coordinates.lonlat

    @property
    def times(self) -> Floats:
        """The time of each frame, in seconds."""
        return np.array(self.survey.times)

    @property
    def attributes(self) -> Arrays:
        """An empty column for each attribute that the frames have, as `TrackWriter` takes them."""
        return self.survey.attributes

    def __len__(self) -> int:
        return len(self.survey.times)

    def frames(self) -> Iterator[Frame]:
        """The frames for `Tracker.push`, in time order. The order of the file's rows has no effect."""
        cameras = CameraArray()
        return (cameras.join(parts, self.lonlat) for parts in self.parts())

    def read_roads(self, path: FilePath) -> RoadMap:
        """The map at `path`, in the coordinates of these frames. It is refused if it does not cover them."""
        return self.coordinates.read_roads(path, self.survey.sample, self._file)

    def check_outcome(self, scale: ScaleCheck, tracked: int, settings: TrackerSettings) -> None:
        """Warns if the tracks suggest that the file was misread. `tracked` counts their detections."""
        self.coordinates.check_scale(scale, self.survey.car_lengths)
        mistakes.check_outcome(tracked, self.detection_count, self.times, settings)

    def parts(self) -> Iterator[Parts]:
        """Each frame before its cameras are joined. Where there are none, its one part is called ""."""
        survey, footprint = self.survey, self.reader.positions.footprint
        for index, rows in enumerate(self._spool.groups()):
            frame = frame_of(rows, survey.numbers[index], survey.times[index], survey.attributes)
            parts = {"": frame}
            if cameras := survey.cameras_in(rows):
                parts = dict.fromkeys(cameras, frame.take(np.empty(0, int))) | split(frame)
                for name, time in later_cameras(rows).items():
                    parts[name] = seeing(parts[name], None, time)
            number = frame.number if self.reader.numbered else None
            for name, part in parts.items():
                if (outline := footprint(Key(number, name, part.time))) is not None:
                    parts[name] = seeing(part, outline)
            yield Parts(parts, survey.cameras_at(index) if cameras else 1)


def read_detections(
    path: FilePath,
    *,
    format: str | None = None,
    fps: float | None = None,
    time_unit: str | None = None,
    pixel_size_m: float | None = None,
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    names: Sequence[str] | None = None,
    keep_columns: Sequence[str] = (),
    min_score: float | None = None,
    classes: Sequence[str | int] | None = None,
    skip_bad_rows: bool = False,
    image_size: tuple[float, float] | None = None,
    homographies: Sequence[FilePath] = (),
    world_file: FilePath | None = None,
    control_points: FilePath | None = None,
    corners: FilePath | None = None,
    footprints: FilePath | None = None,
    poses: FilePath | None = None,
    klv: FilePath | None = None,
    pose: Mapping[str, float | str] | None = None,
    terrain: FilePath | None = None,
    terrain_heights: Datum | None = None,
    time_offset_s: float | None = None,
    box_anchor: str | None = None,
) -> Detections:
    """Read a table, a detector's file or a folder of YOLO labels. The path `-` is standard input.

    The result is checked as a whole and gives the frames in time order. What cannot be read, or could mean
    two things, raises `InputError`. A pandas, Polars or Arrow table goes to `spaam_core.track` instead.

    The table: `format` and `encoding` override what the content tells. `columns` names the column of a role,
    as in `{"time": "gps_clock"}`, and `names` all those of a table without a header. `keep_columns` are
    carried to the tracks as text. `min_score` and `classes` leave other detections out, and `skip_bad_rows`
    the rows that cannot be read.

    Time: `fps` gives each frame the time `frame / fps`. `time_unit` is "s", "ms", "us" or "ns".

    Place: x and y are metres, or pixels of `pixel_size_m`, or in the system `crs`. `image_size` is the width
    and height in pixels. `homographies`, `world_file`, `control_points`, `corners` and `footprints` are files
    that lay the images on the ground, as in `docs/cameras.md`. So are `poses` and `klv`, to which `pose` adds
    fixed values, `terrain` and `terrain_heights` the ground, and `time_offset_s` the difference of the
    clocks, as in `docs/flights.md`. `box_anchor` is "auto", "centre" or "foot".
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    return _read(path, options)


def _read(source: Any, options: Options) -> Detections:
    file, spool = table_name(source), Spool()
    chosen = {role_called(role): name for role, name in (options.columns or {}).items()}
    skipped = Skipped(options.skip_bad_rows, " (--skip-bad-rows leaves such rows out)")
    placement = Placement(options, skipped)
    roles = with_choices(DETECTION_ROLES, chosen, options.keep_columns)
    pixels = placement.moves or options.pixel_size_m is not None
    reading = Reading(roles, options.format, options.encoding, options.names, pixels, skipped=skipped)
    named = chosen | {KEPT + name: name for name in options.keep_columns}
    reader = None
    for batch in filter(len, read_table(source, reading)):
        if reader is None:
            for role, name in named.items():
                if role not in batch and name != "_":
                    advice = "Keep one of them" if role.startswith(KEPT) else f"Name one of them as {role}"
                    raise batch.lacks(f"column {name!r}", advice)
            reader = RowReader(batch, options, placement)
        rows = batch.read_past(skipped, reader.read)
        with naming_failures("a temporary file (TMPDIR chooses the folder)"):
            spool.add(to_numpy(rows["frame" if reader.numbered else "time"]), rows)
    skipped.report(file)
    if reader is not None:
        reader.clips.check(file)
        key, count = spool.largest_group()
        if count > MAX_FRAME_ROWS:
            raise InputError(
                f"{file}: {'frame' if reader.numbered else 'time'} {key:.15g} has {count:,} rows, and the "
                f"limit of a frame is {MAX_FRAME_ROWS:,}; check the frame and time columns"
            )
    if reader is None or not len(detections := Detections(file, spool, reader)):
        which = " that can be read" if skipped.count else ""
        raise InputError(f"{file} is empty: it holds no detections{which}")
    if placement.residual:
        log.warning("%s", placement.residual)
    reader.positions.report(file, detections.detection_count)
    reader.attributes.check_remainder(file, detections.detection_count)
    _check_whole(detections, options)
    return detections


def _check_whole(detections: Detections, options: Options) -> None:
    """For the mistakes that show only in the whole file."""
    file, survey, reader = detections._file, detections.survey, detections.reader
    try:
        if options.crs is None and options.pixel_size_m is None:
            mistakes.check_positions(survey.sample, detections.lonlat)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    if survey.crowded:
        number, place = survey.crowded
        around = detections.coordinates.to_file(place[None])[0].round(6).tolist()
        raise InputError(
            f"{file}: frame {number} has {TOO_DENSE}, around {around}, which cannot be vehicles. Check the "
            "unit of the positions; if a detector gives many boxes of each vehicle, raise --min-score"
        )
    try:
        if reader.guessed_seconds:
            mistakes.check_times(detections.times)
    except InputError as error:
        raise Unstated(f"{file}: {error}", "time_unit") from error
    if reader.numbered:
        if complaint := clocks.uneven_times(np.array(survey.numbers), detections.times):
            log.warning("%s: %s. To time frames by their numbers, give --fps %s", file, *complaint)
    elif cause := clocks.merged_frames(detections.times, detections.frames(), detections.lonlat):
        log.warning("%s: %s. Write fractions of a second, or add a frame column and give --fps", file, cause)
