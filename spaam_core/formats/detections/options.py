"""The arguments of `read_detections`, checked."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from spaam_core.data.errors import InputError
from spaam_core.formats import DATUMS, DETECTION_FORMATS, SECONDS_PER_UNIT
from spaam_core.formats.files.source import FilePath
from spaam_core.georeference.terrain import Datum
from spaam_core.georeference.views import BOX_ANCHORS, ImageSize, image_size_of


@dataclass(frozen=True, kw_only=True)
class Options:
    format: str | None
    fps: float | None
    time_unit: str | None
    pixel_size_m: float | None
    crs: str | None
    columns: Mapping[str, str] | None
    encoding: str | None
    names: Sequence[str] | None
    keep_columns: Sequence[str]
    min_score: float | None
    classes: Sequence[str | int] | None
    skip_bad_rows: bool
    image_size: ImageSize | None
    homographies: Sequence[FilePath]
    world_file: FilePath | None
    control_points: FilePath | None
    corners: FilePath | None
    footprints: FilePath | None
    poses: FilePath | None
    klv: FilePath | None
    pose: Mapping[str, float | str] | None
    terrain: FilePath | None
    terrain_heights: Datum | None
    time_offset_s: float | None
    box_anchor: str | None

    def __post_init__(self) -> None:
        for noun, value, allowed in (
            ("format", self.format, DETECTION_FORMATS),
            ("time unit", self.time_unit, SECONDS_PER_UNIT),
            ("datum of the terrain", self.terrain_heights, DATUMS),
            ("anchor of a box", self.box_anchor, BOX_ANCHORS),
        ):
            if value is not None and value not in allowed:
                raise InputError(f"the {noun} is {value!r}; it must be one of {', '.join(allowed)}")
        if self.fps is not None and not 0 < self.fps < math.inf:
            raise InputError(f"fps is {self.fps}; it must be a positive number of frames a second")
        if self.min_score is not None and not math.isfinite(self.min_score):
            raise InputError(f"the lowest score is {self.min_score}; it must be a number")
        if self.image_size is not None:
            image_size_of(*self.image_size)
        if self.names is not None and self.format not in (None, "csv", "tsv"):
            raise InputError(
                f"--columns is for a plain table, and {self.format} has columns of its own; give one"
            )
        for name in ("names", "keep_columns", "classes", "homographies"):
            if isinstance(value := getattr(self, name), str | os.PathLike):
                raise InputError(f"{name} is {value!r}; it must be a list, such as [{value!r}]")
