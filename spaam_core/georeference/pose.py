"""An aircraft's position and attitude, and its sensor's angles and field of view, as in MISB ST 0601."""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from spaam_core.data.errors import InputError
from spaam_core.data.plane import wrapped
from spaam_core.georeference.terrain import Datum

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation

Pose = dict[str, float]

_TURN = (-360.0, 360.0)
_IN_THE_AIR = (-1000.0, 2_000_000.0)
_ON_THE_GROUND = (-1000.0, 9000.0)
_FIELD_OF_VIEW = (1e-4, 179.0)
# Every value that a pose may have, with its range.
LIMITS = {
    "lon": _TURN,
    "lat": (-90.0, 90.0),
    "altitude_m": _IN_THE_AIR,  # above sea level
    "ellipsoid_height_m": _IN_THE_AIR,
    "height_above_ground_m": _IN_THE_AIR,
    "heading_deg": _TURN,  # clockwise from true north
    "pitch_deg": _TURN,  # nose up
    "roll_deg": _TURN,  # right wing down
    "sensor_azimuth_deg": _TURN,  # clockwise from the nose
    "sensor_elevation_deg": _TURN,  # -90 is straight down
    "sensor_roll_deg": _TURN,  # clockwise, seen from behind the camera
    "hfov_deg": _FIELD_OF_VIEW,
    "vfov_deg": _FIELD_OF_VIEW,
    "ground_altitude_m": _ON_THE_GROUND,
    "ground_ellipsoid_height_m": _ON_THE_GROUND,
    "geoid_height_m": (-120.0, 120.0),  # of sea level above the ellipsoid
}
PLATFORM_ANGLES = ("heading_deg", "pitch_deg", "roll_deg")
SENSOR_ANGLES = ("sensor_azimuth_deg", "sensor_elevation_deg", "sensor_roll_deg")
ANGLES = PLATFORM_ANGLES + SENSOR_ANGLES
SENSOR_HEIGHTS = ("altitude_m", "ellipsoid_height_m", "height_above_ground_m")
GROUND_HEIGHTS = ("ground_altitude_m", "ground_ellipsoid_height_m")
_REQUIRED = ("lon", "lat", "heading_deg", "sensor_elevation_deg", "hfov_deg")


def checked_values(given: Any) -> Pose:
    """Some values of a pose. An unknown name is refused, since a misspelt angle would count as 0."""
    if not isinstance(given, Mapping):
        raise InputError(f"pose is {str(given)[:80]}; it must be an object with {', '.join(_REQUIRED)}")
    pose = {}
    for name, value in given.items():
        if name not in LIMITS:
            raise InputError(f"a pose has no {str(name)[:80]!r}; its values are {', '.join(LIMITS)}")
        if value is None and name not in ANGLES:
            continue
        low, high = LIMITS[name]
        try:
            pose[name] = float(value)
        except (TypeError, ValueError, OverflowError):
            pose[name] = math.nan
        if not low <= pose[name] <= high:
            raise InputError(f"the pose's {name} is {str(value)[:80]}; it must be from {low:g} to {high:.0f}")
    return pose


def lacking(names: Collection[str]) -> str:
    """What a pose needs beside these values, in words. It is empty if nothing."""
    missing = [name for name in _REQUIRED if name not in names]
    if not any(name in names for name in SENSOR_HEIGHTS):
        missing.append(f"a height ({' or '.join(SENSOR_HEIGHTS)})")
    return " and ".join(missing)


def checked_pose(given: Any) -> Pose:
    """A pose that says where the sensor is and where it looks."""
    pose = checked_values(given)
    if missing := lacking(pose):
        raise InputError(f"the pose lacks {missing}")
    if pose["lon"] == pose["lat"] == 0:
        raise InputError("the pose's lon and lat are 0, as from a receiver without a fix")
    return pose


def overridden(pose: Mapping[str, Any], fixed: Pose) -> dict[str, Any]:
    """With the values that a user has fixed. A fixed height replaces that height above any datum."""
    replaced = [name for names in (SENSOR_HEIGHTS, GROUND_HEIGHTS) if fixed.keys() & names for name in names]
    return {name: value for name, value in pose.items() if name not in replaced} | fixed


def height_above(datum: Datum, pose: Pose, prefix: str = "") -> float | None:
    """The sensor's height or, with the prefix `ground_`, the ground's. None if the pose cannot tell."""
    names = [prefix + "altitude_m", prefix + "ellipsoid_height_m"]
    wanted, other = names if datum == "sea-level" else names[::-1]
    if wanted in pose or other not in pose:
        return pose.get(wanted)
    geoid_m = pose.get("geoid_height_m")
    for sea_level, ellipsoid in (SENSOR_HEIGHTS[:2], GROUND_HEIGHTS):
        if geoid_m is None and sea_level in pose and ellipsoid in pose:
            geoid_m = pose[ellipsoid] - pose[sea_level]
    if geoid_m is None:
        return None
    return pose[other] + (geoid_m if datum == "ellipsoid" else -geoid_m)


def attitude_of(pose: Pose) -> "Rotation":
    """From the camera's axes (ahead, right, down) to north, east and down."""
    from scipy.spatial.transform import Rotation  # scipy is slow to load

    platform, sensor = (
        Rotation.from_euler("ZYX", [pose.get(name, 0.0) for name in names], degrees=True)
        for names in (PLATFORM_ANGLES, SENSOR_ANGLES)
    )
    return platform * sensor


def between(before: Pose, after: Pose, share: float) -> Pose:
    """The pose at this share of the way from one to the other, with the platform taken as level.

    The camera turns by the shortest way. Its angles one by one would not do: they wrap at north, and a
    gimbal that passes the nadir swings its azimuth and its roll through half a turn at once.
    """
    pose = dict(before if share < 0.5 else after)  # for the values that only one of them has
    pose |= {name: value + share * (after[name] - value) for name, value in before.items() if name in after}
    pose["lon"] = float(wrapped(before["lon"] + share * wrapped(after["lon"] - before["lon"])))
    start = attitude_of(before)
    attitude = start * (start.inv() * attitude_of(after)) ** share
    # Straight down, heading and roll are one and the same turn, and scipy warns that it has chosen.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        heading, elevation, roll = attitude.as_euler("ZYX", degrees=True).tolist()
    angles = (heading, 0.0, 0.0, 0.0, elevation, roll)
    return pose | dict(zip(ANGLES, angles, strict=True))
