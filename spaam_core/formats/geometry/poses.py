"""Reads a flight's poses, from a table or from MISB KLV."""

import logging
import math
import re

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, name_of
from spaam_core.formats.geometry.keyed import KEY_ROLES, Key, Keyed, keys_of, second_row
from spaam_core.formats.klv.frames import Stream
from spaam_core.formats.klv.transport import Packets, file_chunks
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import match_columns, plain, words_of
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
_ROLES = {name: [plain(name), *others.split()] for name, others in _OTHER_NAMES.items()}
_ROLES |= {name: [each + unit for unit in ("", "rad") for each in _ROLES[name]] for name in poses.ANGLES}
_SIZE = {"image_width": ("imagewidth",), "image_height": ("imageheight",)}
# What a word in a column's name multiplies its numbers by, to give metres or degrees.
_FACTORS = {"ft": 0.3048, "feet": 0.3048, "km": 1000.0, "cm": 0.01, "mm": 0.001}
_FACTORS |= dict.fromkeys(("rad", "radians"), 180 / math.pi)
_HARMLESS = "m metres meters deg degrees dd \N{DEGREE SIGN} wgs84 true full msl amsl"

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
    reading = Reading({**KEY_ROLES, **_ROLES, **_SIZE}, header=example, skipped=skipped)
    headers: dict[str, str] = {}
    for whole in read_table(path, reading):
        if lacking := poses.lacking({*whole.cells, *fixed}):
            raise whole.lacks(f"column for {lacking}", "Add that, or fix it with --pose NAME=VALUE")
        headers |= {name: whole.headers[name] for name in _ROLES if name in whole and name not in fixed}
        batch, keys, columns, sizes = whole.read_past(skipped, _columns)
        for row, key in enumerate(keys):
            cells = {name: None if math.isnan(each[row]) else each[row] for name, each in columns.items()}
            try:
                geometry: Geometry = {"pose": poses.checked_pose(poses.overridden(cells, fixed))}
            except InputError as error:
                skipped.add(f"{batch.where(row)}: {error}")
                continue
            if sizes:
                geometry["image_size"] = [float(sides[row]) for sides in sizes]
            if items.setdefault(key, geometry) != geometry:
                skipped.add(str(second_row(batch.where(row), key)))
    flight = Flight(path, items)
    if level := [name for name in poses.ANGLES if name not in next(iter(items.values()))["pose"]]:
        log.warning("%s has no column for %s, taken as 0", flight.file, ", ".join(level))
    for name, header in headers.items():
        remarks = words_of(" ".join(re.findall(r"[(\[].*", header)))
        if set(remarks) - {*_FACTORS, *_HARMLESS.split(), *_ROLES[name]}:
            log.warning(
                "%s: the column %r is read as %s, whatever its brackets say", flight.file, header, name
            )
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


def _columns(batch: Batch) -> tuple[Batch, list[Key], dict[str, list[float]], list[Floats]]:
    """The batch, its keys, its values of poses in metres and degrees, and any sizes of the images."""
    columns = {}
    for name in filter(batch.__contains__, _ROLES):
        factor = math.prod(_FACTORS.get(word, 1) for word in set(words_of(batch.headers[name])))
        columns[name] = (batch.optional_numbers(name) * factor).tolist()
    sizes = [batch.numbers(role) for role in _SIZE] if all(role in batch for role in _SIZE) else []
    return batch, keys_of(batch), columns, sizes
