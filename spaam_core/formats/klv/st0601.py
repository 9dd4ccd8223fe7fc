"""MISB ST 0601, the UAS Datalink Local Set: where the sensor is, and what it sees."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from spaam_core.data.errors import InputError
from spaam_core.formats.klv.packets import Items
from spaam_core.georeference import pose as poses
from spaam_core.georeference.pose import Pose
from spaam_core.georeference.views import outline_of

TIME, TARGETS = 2, 74
# A packet need only hold what has changed, and the standard repeats the rest at least this often.
_CARRIED_S = 30.0


class Linear(NamedTuple):
    """A whole number of `size` bytes that spans `low` to `high`. It is signed if the range is symmetric."""

    name: str
    size: int
    low: float
    high: float

    def decode(self, data: bytes) -> float:
        """NaN for "unknown", which is no bytes, and for "out of range", which is the lowest number."""
        if len(data) != self.size:
            return math.nan
        if self.low != -self.high:
            return self.low + int.from_bytes(data) / (256**self.size - 1) * (self.high - self.low)
        share = int.from_bytes(data, signed=True) / (256**self.size // 2 - 1)
        return share * self.high if share >= -1 else math.nan

    def encode(self, value: float) -> bytes:
        if self.low != -self.high:
            share = (value - self.low) / (self.high - self.low)
            return round(share * (256**self.size - 1)).to_bytes(self.size)
        return round(value / self.high * (256**self.size // 2 - 1)).to_bytes(self.size, signed=True)


_CORNERS = [f"{axis}{k}" for k in "1234" for axis in ("lat", "lon")]
_OFFSETS = [f"offset_{name}" for name in _CORNERS]
# Of two tags with one name, the later is the more exact.
ITEMS = {
    5: Linear("heading_deg", 2, 0, 360),
    6: Linear("pitch_deg", 2, -20, 20),
    7: Linear("roll_deg", 2, -50, 50),
    13: Linear("lat", 4, -90, 90),
    14: Linear("lon", 4, -180, 180),
    15: Linear("altitude_m", 2, -900, 19000),
    16: Linear("hfov_deg", 2, 0, 180),
    17: Linear("vfov_deg", 2, 0, 180),
    18: Linear("sensor_azimuth_deg", 4, 0, 360),
    19: Linear("sensor_elevation_deg", 4, -180, 180),
    20: Linear("sensor_roll_deg", 4, 0, 360),
    23: Linear("centre_lat", 4, -90, 90),
    24: Linear("centre_lon", 4, -180, 180),
    25: Linear("ground_altitude_m", 2, -900, 19000),
    **{26 + k: Linear(name, 2, -0.075, 0.075) for k, name in enumerate(_OFFSETS)},
    75: Linear("ellipsoid_height_m", 2, -900, 19000),
    78: Linear("ground_ellipsoid_height_m", 2, -900, 19000),
    **{82 + 2 * k: Linear(f"lat{k + 1}", 4, -90, 90) for k in range(4)},
    **{83 + 2 * k: Linear(f"lon{k + 1}", 4, -180, 180) for k in range(4)},
    90: Linear("pitch_deg", 4, -90, 90),
    91: Linear("roll_deg", 4, -90, 90),
}
_EXTENDED_HEIGHT = 104
# Two ways to say one thing. When a packet has only one of them, what is carried of the other is stale.
_RIVALS = (
    (["altitude_m"], ["ellipsoid_height_m"]),
    (["ground_altitude_m"], ["ground_ellipsoid_height_m"]),
    (_CORNERS, _OFFSETS),
)


def imapb(data: bytes, low: float, high: float) -> float:
    """A number in the mapping of MISB ST 1201. It is NaN for that standard's special values."""
    if not 0 < len(data) <= 8 or (whole := int.from_bytes(data)) > 256 ** len(data) // 2:
        return math.nan
    scale = 2.0 ** (8 * len(data) - 1 - math.ceil(math.log2(high - low)))
    return low + (whole - (scale * low % 1 if low < 0 else 0)) / scale


def values_of(items: Items) -> dict[str, float]:
    """What one packet says, by name. A value that it says is unknown is NaN."""
    values = {ITEMS[tag].name: ITEMS[tag].decode(items[tag]) for tag in sorted(items.keys() & ITEMS)}
    if _EXTENDED_HEIGHT in items:
        values["ellipsoid_height_m"] = imapb(items[_EXTENDED_HEIGHT], -900, 40000)
    for (sea_level,), (ellipsoid,) in reversed(_RIVALS[:2]):
        geoid_m = values.get(ellipsoid, math.nan) - values.get(sea_level, math.nan)
        if abs(geoid_m) <= poses.LIMITS["geoid_height_m"][1]:
            values["geoid_height_m"] = geoid_m
    return values


class Platform:
    """The values that hold at present. `fixed` are a user's, and replace the stream's.

    `flaw` is why the last pose that could not be used was not.
    """

    def __init__(self, fixed: Pose) -> None:
        self.flaw = "no ST 0601 pose is near in time"
        self._fixed = fixed
        self._carried: dict[str, tuple[float, float]] = {}  # each value, and when it came

    def update(self, time: float, values: dict[str, float]) -> None:
        for pair in _RIVALS:
            for fresh, stale in (pair, pair[::-1]):
                if any(not math.isnan(values.get(name, math.nan)) for name in fresh):
                    self._carried = {name: held for name, held in self._carried.items() if name not in stale}
        self._carried |= {name: (value, time) for name, value in values.items()}

    def values(self, time: float) -> dict[str, float]:
        """Those that are too old are NaN."""
        carried = self._carried.items()
        return {
            name: value if abs(time - then) <= _CARRIED_S else math.nan for name, (value, then) in carried
        }

    def geometry(self, time: float) -> dict[str, Any]:
        """`pose` and `corners` as in a frame message, as far as they are known."""
        values, found = self.values(time), dict[str, Any]()
        # An unknown angle spoils the pose, since leaving it out would make it 0.
        known = {
            name: value
            for name, value in values.items()
            if name in poses.LIMITS and (name in poses.ANGLES or not math.isnan(value))
        }
        try:
            found["pose"] = poses.checked_pose(poses.overridden(known, self._fixed))
        except InputError as error:
            self.flaw = str(error) if known else self.flaw
        full, offsets, centre = (
            np.array([values.get(name, math.nan) for name in names]).reshape(-1, 2)[:, ::-1]
            for names in (_CORNERS, _OFFSETS, ("centre_lat", "centre_lon"))
        )
        corners = full if np.isfinite(full).all() else centre + offsets
        with suppress(InputError):  # A sensor that looks at the horizon sends errors or zeros.
            if np.isfinite(corners).all():
                found["corners"] = outline_of(corners[None], lonlat=True)[0].tolist()
        return found
