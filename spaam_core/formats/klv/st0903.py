"""MISB ST 0903, the VMTI Local Set: the targets that a sensor has detected in one frame."""

import math
from typing import Any, NamedTuple

from spaam_core.formats.klv.packets import Damaged, Items, items_of, read_tag, series_of
from spaam_core.formats.klv.st0601 import Linear, imapb
from spaam_core.georeference.pose import Pose
from spaam_core.georeference.views import ImageSize

# Tags of the set.
TIME, VERSION, WIDTH, HEIGHT, TARGETS = 2, 4, 8, 9, 101
_FIELDS_OF_VIEW = {11: "hfov_deg", 12: "vfov_deg"}
_ONTOLOGIES = 103
# Tags of a target.
CENTROID = 1
_TOP_LEFT, _BOTTOM_RIGHT, _CONFIDENCE, _LAT_OFFSET, _LON_OFFSET = 2, 3, 5, 10, 11
_LOCATION, _ROW, _COLUMN, _OBJECT, _OBJECTS = 17, 19, 20, 102, 107
# Tags of an object, and of an ontology.
_OBJECT_CLASS, _OBJECT_ONTOLOGY = 2, 3
_ONTOLOGY_ID, _ONTOLOGY_CLASS = 1, 4
_FIRST_IMAPB_VERSION = 4
_MAX_OFFSET_DEG = 19.2
_MAX_CLASSES = 10_000

Detection = dict[str, Any]


class Targets(NamedTuple):
    """One frame. A detection is as in a frame message, and has pixels, lon and lat, both or neither."""

    time: float
    image_size: ImageSize | None
    field_of_view: Pose  # if the detector's image is not that of the ST 0601 packets
    detections: list[Detection]


def whole(data: bytes) -> int:
    """An unsigned number, of as many bytes as it needs."""
    if not 0 < len(data) <= 8:
        raise Damaged(f"a whole number has {len(data)} bytes")
    return int.from_bytes(data)


class Detector:
    """Reads a stream's sets in turn, and carries what they leave out. `image_size` replaces theirs."""

    def __init__(self, image_size: ImageSize | None) -> None:
        self._image_size = image_size
        self._carried: Items = {}
        self._classes: dict[int, bytes] = {}

    def read(self, items: Items, time: float | None, centre: tuple[float, float]) -> Targets:
        """`time`, and the lon and lat of the frame's `centre`, are those of the ST 0601 packets."""
        time = whole(items[TIME]) / 1e6 if TIME in items else time
        if time is None:
            raise Damaged("the targets have no time")
        held = self._carried | {tag: items[tag] for tag in items.keys() & {VERSION, WIDTH, HEIGHT}}
        version, width, height = (whole(held.get(tag) or b"\0") for tag in (VERSION, WIDTH, HEIGHT))
        self._carried = held
        size = self._image_size or ((width, height) if width and height else None)
        legacy = 0 < version < _FIRST_IMAPB_VERSION
        for ontology in map(items_of, series_of(items.get(_ONTOLOGIES, b""))):
            if ontology.keys() >= {_ONTOLOGY_ID, _ONTOLOGY_CLASS} and len(self._classes) < _MAX_CLASSES:
                self._classes[whole(ontology[_ONTOLOGY_ID])] = ontology[_ONTOLOGY_CLASS]
        detections = []
        for pack in series_of(items.get(TARGETS, b"")):
            number, start = read_tag(pack, 0)
            target = items_of(pack[start:])
            pixels = _pixels(target, int(size[0])) if size else {}
            detections.append({"id": number} | pixels | _place(target, centre, legacy) | self._labels(target))
        angles = {name: _number(items.get(tag, b""), 0, 180, legacy) for tag, name in _FIELDS_OF_VIEW.items()}
        return Targets(time, size, {name: angle for name, angle in angles.items() if angle > 0}, detections)

    def _labels(self, target: Items) -> Detection:
        labels: Detection = {"score": whole(target[_CONFIDENCE]) / 100} if target.get(_CONFIDENCE) else {}
        kind = items_of(target.get(_OBJECT) or next(series_of(target.get(_OBJECTS, b"")), b""))
        name = kind.get(_OBJECT_CLASS) or self._classes.get(int.from_bytes(kind.get(_OBJECT_ONTOLOGY, b"")))
        return labels | ({"class": name.decode(errors="replace")} if name else {})


def _pixels(target: Items, width: int) -> Detection:
    """The standard numbers pixels from 1, row by row. The first one reaches from (0, 0) to (1, 1) here."""
    numbers = {tag: whole(target[tag]) - 1 for tag in (CENTROID, _TOP_LEFT, _BOTTOM_RIGHT) if target.get(tag)}
    found: Detection = {}
    if _TOP_LEFT in numbers and _BOTTOM_RIGHT in numbers:
        top, left = divmod(numbers[_TOP_LEFT], width)
        bottom, right = divmod(numbers[_BOTTOM_RIGHT], width)
        if left <= right and top <= bottom:
            found = {"x1": left, "y1": top, "x2": right + 1, "y2": bottom + 1}
            found |= {"x": (left + right + 1) / 2, "y": (top + bottom + 1) / 2}
    if target.get(_ROW) and target.get(_COLUMN):
        found |= {"x": whole(target[_COLUMN]) - 0.5, "y": whole(target[_ROW]) - 0.5}
    elif CENTROID in numbers:
        row, column = divmod(numbers[CENTROID], width)
        found |= {"x": column + 0.5, "y": row + 0.5}
    return found


def _place(target: Items, centre: tuple[float, float], legacy: bool) -> Detection:
    """Where the sensor itself has put the target."""
    if len(location := target.get(_LOCATION, b"")) >= 8:
        lon, lat = _number(location[4:8], -180, 180, legacy), _number(location[:4], -90, 90, legacy)
    else:
        east, north = (_offset(target.get(tag, b""), legacy) for tag in (_LON_OFFSET, _LAT_OFFSET))
        lon, lat = centre[0] + east, centre[1] + north
    return {} if math.isnan(lon + lat) else {"lon": lon, "lat": lat}


def _offset(data: bytes, legacy: bool) -> float:
    if legacy:
        return Linear("", 3, -_MAX_OFFSET_DEG, _MAX_OFFSET_DEG).decode(data)
    return imapb(data, -_MAX_OFFSET_DEG, _MAX_OFFSET_DEG)


def _number(data: bytes, low: float, high: float, legacy: bool) -> float:
    if legacy and data:
        return low + whole(data) / (256 ** len(data) - 1) * (high - low)
    return imapb(data, low, high)
