"""Reads a flight's poses, from a table or from MISB KLV."""

import logging
import math
import re

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.geometry.keyed import KEY_ROLES, Key, Keyed, keys_of, second_row
from spaam_core.formats.klv.frames import Stream
from spaam_core.formats.klv.transport import Packets, file_chunks
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import match_columns, plain
from spaam_core.formats.table.read import read_table
from spaam_core.formats.table.reading import Reading, Skipped
from spaam_core.georeference import pose as poses
from spaam_core.georeference.fields import Geometry, geometry_between
from spaam_core.georeference.pose import Pose

# Beside each value's own name: that of MISB ST 0601, and the usual short ones.
_OTHER_NAMES = {
    "lon": "sensorlongitude platformlongitude longitude lng",
    "lat": "sensorlatitude platformlatitude latitude",
    "altitude_m": "sensortruealtitude altitudemsl altmsl alt",
    "ellipsoid_height_m": "sensorellipsoidheight sensorellipsoidheightextended hae",
    "height_above_ground_m": "altitudeagl agl",
    "heading_deg": "platformheadingangle platformheading yaw",
    "pitch_deg": "platformpitchanglefull platformpitchangle platformpitch",
    "roll_deg": "platformrollanglefull platformrollangle platformroll",
    "sensor_azimuth_deg": "sensorrelativeazimuthangle sensorrelativeazimuth azimuth pan",
    "sensor_elevation_deg": "sensorrelativeelevationangle sensorrelativeelevation tilt",
    "sensor_roll_deg": "sensorrelativerollangle sensorrelativeroll",
    "hfov_deg": "sensorhorizontalfieldofview horizontalfov",
    "vfov_deg": "sensorverticalfieldofview verticalfov",
    "ground_altitude_m": "framecenterelevation groundelevation",
    "ground_ellipsoid_height_m": "framecenterheightaboveellipsoid",
    "geoid_height_m": "geoidseparation",
}
_ROLES = {name: (plain(name), *others.split()) for name, others in _OTHER_NAMES.items()}
_SIZE = {"image_width": ("imagewidth",), "image_height": ("imageheight",)}
_UNITS = {r"(?i)(\b|_)(ft|feet)\b": 0.3048, r"(?i)(\b|_)km\b": 1000.0, r"(?i)\brad(ians)?\b": 180 / math.pi}

log = logging.getLogger(__name__)


class Flight(Keyed[Geometry]):
    """The poses or corners of a file. `sized` tells whether it gives the size of the images too."""

    is_log = True

    def __init__(self, path: FilePath, items: dict[Key, Geometry]) -> None:
        super().__init__(name_of(path), "pose", items, geometry_between)
        self.sized = "image_size" in next(iter(items.values()))


def read_poses(path: FilePath, fixed: Pose, skipped: Skipped) -> Flight:
    """`fixed` holds for every row. The table may be that of the detections, which repeats each pose."""
    items: dict[Key, Geometry] = {}
    example = "time,lon,lat,altitude_m,heading_deg,sensor_elevation_deg,hfov_deg"
    for batch in read_table(path, Reading({**KEY_ROLES, **_ROLES, **_SIZE}, header=example)):
        columns = {name: _column(batch, name).tolist() for name in _ROLES if name in batch}
        if lacking := poses.lacking({*columns, *fixed}):
            raise batch.lacks(f"column for {lacking}", "Add that, or fix it with --pose NAME=VALUE")
        sizes = [batch.numbers(role) for role in _SIZE] if all(role in batch for role in _SIZE) else None
        for row, key in enumerate(keys_of(batch)):
            cells = {name: None if math.isnan(each[row]) else each[row] for name, each in columns.items()}
            try:
                geometry: Geometry = {"pose": poses.checked_pose(poses.overridden(cells, fixed))}
            except InputError as error:
                skipped.add(f"{batch.where(row)}: {error}")
                continue
            if sizes:
                geometry["image_size"] = [float(sides[row]) for sides in sizes]
            if items.setdefault(key, geometry) != geometry:
                raise second_row(batch.where(row), key)
    flight = Flight(path, items)
    if level := [name for name in poses.ANGLES if name not in next(iter(items.values()))["pose"]]:
        log.warning("%s has no column for %s, taken as 0", flight.file, ", ".join(level))
    return flight


def read_klv(path: FilePath, fixed: Pose) -> Flight:
    """By time. A packet without a usable pose gives its corners, if it has those."""
    stream = Stream(Packets(file_chunks(path)), fixed)
    items = {Key(time=time): geometry for time, geometry in stream.geometries()}
    if not items:
        raise InputError(f"{name_of(path)} gives no pose: {stream.report() or 'it has no ST 0601 packet'}")
    if stream.report():
        log.warning("left out of %s: %s", name_of(path), stream.report())
    return Flight(path, items)


def holds_poses(headers: list[str]) -> bool:
    """Whether a table with these columns says where a sensor is and where it looks."""
    found = match_columns(headers, _ROLES).keys()
    return found >= {"lon", "lat"} and not found.isdisjoint(("sensor_elevation_deg", "hfov_deg"))


def _column(batch: Batch, name: str) -> Floats:
    factors = [factor for pattern, factor in _UNITS.items() if re.search(pattern, batch.headers[name])]
    return batch.optional_numbers(name) * np.prod(factors)
