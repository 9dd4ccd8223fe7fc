"""Says how a file of detections is read."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.errors import InputError
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.scale import CAR_M, usual_length
from spaam_core.formats.detections.read import Detections, read_detections
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.table.columns import KEPT
from spaam_core.formats.table.reading import Unstated

_FORMATS = {
    "csv": "a delimited table",
    "jsonl": "JSON",
    "mot": "MOTChallenge text",
    "parquet": "Parquet",
    "kw18": "KWIVER kw18",
    "viame": "VIAME CSV",
    "visdrone": "VisDrone",
    "coco": "COCO detections",
    "yolo": "a folder of YOLO labels",
}
# What a file is read with while the user has yet to say, so that the rest can be described.
_STAND_INS: dict[str, Any] = {"fps": 1.0, "pixel_size_m": 1.0, "image_size": (1000, 1000)}
_GAP_INTERVALS = 1.8
_EARLIEST_DATE_S = 1e8  # 1973; smaller times count from the start of a recording


class Inspection(NamedTuple):
    facts: dict[str, str]
    missing: dict[str, str]  # the arguments that the file needs too, each with a value if that is known
    problems: list[str]
    on_map: tuple[Detections, RoadMap] | None = None  # if the file can be tracked as it is, with the map


def inspect(path: FilePath, options: dict[str, Any], roads: FilePath | None) -> Inspection:
    missing: dict[str, str] = {}
    problems: list[str] = []
    options = dict(options)
    while True:
        try:
            detections = read_detections(path, **options)
            break
        except Unstated as error:
            if not error.option or error.option in missing or path == "-":
                raise
            named = re.search(r"--(?:fps|time-unit) ([\d.]+|[mun]s)\b", str(error))
            if error.option == "time_unit" and not named:
                raise
            missing[error.option] = named[1] if named else ""
            options[error.option] = _STAND_INS.get(error.option)
            if named:
                options[error.option] = float(named[1]) if error.option == "fps" else named[1]
            problems.append(str(error))
    unknown = {option for option, value in missing.items() if not value}
    if _seems_pixels(detections, options):
        missing["pixel_size_m"] = ""
        unknown.add("pixel_size_m")
    facts = dict(_reading(detections, options, unknown)) | dict(_timing(detections, "fps" in unknown))
    facts |= _ground(detections, unknown)
    if roads is not None and not unknown - {"fps"}:
        try:
            facts["Map"] = _fit(detections, road_map := detections.read_roads(roads))
            return Inspection(facts, missing, problems, None if unknown else (detections, road_map))
        except InputError as error:
            facts["Map"] = "does not fit"
            problems.append(str(error))
    return Inspection(facts, missing, problems)


def _seems_pixels(detections: Detections, options: dict[str, Any]) -> bool:
    """Boxes are taken as metres if nothing says otherwise, but hardly ever are."""
    coordinates = detections.coordinates
    placed = coordinates.lonlat or coordinates.warped or options.get("pixel_size_m") is not None
    return not placed and len(detections.reader.positions.axes) == 4


def _reading(detections: Detections, options: dict[str, Any], unknown: set[str]) -> Iterator[tuple[str, str]]:
    reader, coordinates = detections.reader, detections.coordinates
    yield "Format", _FORMATS[reader.format]
    used = {"frame", "detection_id", *reader.positions.axes, *detections.attributes}
    used |= {"time", "date"} if options.get("fps") is None else set()
    used |= {"right", "bottom"} if "left" in used else set()
    names = {role: name for role, name in reader.headers.items() if role in used or role.startswith(KEPT)}
    yield "Columns", ", ".join(starmap(_column, names.items()))
    if unused := [*reader.ignored, *(name for name in reader.headers.values() if name not in names.values())]:
        yield "Not used", ", ".join(unused)
    if coordinates.warped:
        units = f"pixels, placed in {'lon/lat' if coordinates.lonlat else 'a plane'}"
        units += f" of {coordinates.metres_per_unit:g} m a unit" * (not coordinates.lonlat)
    elif "pixel_size_m" in unknown:
        units = "pixels of unknown size"
        if (length := usual_length(detections.survey.car_lengths)) and "image_size" not in unknown:
            units += f"; about {CAR_M / length:.2g} m if the boxes are cars"
    elif coordinates.in_pixels:
        units = f"pixels of {coordinates.metres_per_unit:g} m"
    else:
        units = coordinates.crs or ("lon/lat" if coordinates.lonlat else "metres")
    yield "Positions", f"{'centres of boxes, ' * (len(reader.positions.axes) == 4)}in {units}"
    if reader.residual:
        yield "Residual", str(reader.residual)


def _column(role: str, name: str) -> str:
    if role.startswith(KEPT):
        return f"{name} (kept)"
    return role if name.removesuffix(" (px)") == role else f"{role} = {name}"


def _timing(detections: Detections, rate_unknown: bool) -> Iterator[tuple[str, str]]:
    numbers, times = detections.survey.numbers, detections.times
    yield "Frames", f"{len(times):,}, numbered {numbers[0]} to {numbers[-1]}"
    if not rate_unknown:
        yield "Time", f"{times[-1] - times[0]:.6g} s, from {_moment(times[0])} to {_moment(times[-1])}"
    if len(steps := np.diff(times)):
        gaps = steps > _GAP_INTERVALS * np.median(steps)
        yield "Frame rate", "not given" if rate_unknown else f"{1 / steps[~gaps].mean():.4g} a second"
        unit = "frames" if rate_unknown else "s"
        longest = f"{steps.max():.4g} {unit}, after frame {numbers[steps.argmax()]}"
        yield "Gaps", f"{gaps.sum():,}; the longest is {longest}" if gaps.any() else "none"


def _ground(detections: Detections, unknown: set[str]) -> dict[str, str]:
    survey, facts = detections.survey, {}
    counts = np.array(survey.counts)
    each = f"{np.median(counts):,.0f} a frame, from {counts.min():,} to {counts.max():,}"
    facts["Detections"] = f"{counts.sum():,}; {each}"
    if survey.cameras:
        facts["Cameras"] = f"{len(survey.cameras)}: {', '.join(survey.cameras)[:200]}"
    if counts.any() and "image_size" not in unknown:
        places = np.array([survey.low, survey.high])
        (left, bottom), (right, top) = detections.coordinates.to_file(places)
        facts["Extent"] = f"({left:.8g}, {bottom:.8g}) to ({right:.8g}, {top:.8g})"
        if "pixel_size_m" not in unknown:
            if detections.lonlat and survey.high[0] - survey.low[0] > 180:  # It crosses the antimeridian.
                places = survey.sample
            wide, high = np.ptp(Projection.around(places, detections.lonlat).to_metres(places), axis=0)
            facts["Extent"] += f", which is {wide:,.0f} m by {high:,.0f} m"
    return facts


def _fit(detections: Detections, roads: RoadMap) -> str:
    close, near = (mistakes.covered(detections.survey.sample, detections.lonlat, roads, m) for m in (10, 100))
    return f"{close:.0%} of the detections lie within 10 m of a road, and {near:.0%} within 100 m"


def _moment(seconds: float) -> str:
    if seconds > _EARLIEST_DATE_S:
        with suppress(ValueError, OverflowError, OSError):
            moment = datetime.fromtimestamp(seconds, UTC)
            return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return f"{seconds:.10g}"
