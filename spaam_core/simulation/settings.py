"""What a user may choose about a simulated scene."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

from spaam_core.data.errors import SettingsError

_RANGES = {
    "vehicles": (1, 1_000_000),
    "frames": (1, 10**9),
    "fps": (0.05, 100),
    "seed": (0, 2**63 - 1),
    "detection_rate": (0, 1),
    "noise_m": (0, 100),
    "clutter": (0, 100),
    "occlusion": (0, 1),
    "min_speed_mps": (0, 100),
    "jitter_m": (0, 100),
    "split_rate": (0, 1),
    "cameras": (0, 64),
    "camera_error_m": (0, 100),
    "silence_s": (0, 10**9),
}


@dataclass(frozen=True, kw_only=True)
class SceneSettings:
    """The traffic depends only on `vehicles`, `fps`, `seed` and `gridlock`. The rest describe the sensor."""

    vehicles: int = 300  # in view at every moment; the city grows with them
    frames: int = 120
    fps: float = 2.0
    seed: int = 0
    gridlock: bool = False  # dense, creeping traffic, which is detected even when it stands
    lonlat: bool = True
    origin: tuple[float, float] = (10.0, 50.0)  # lon and lat of the city's centre
    detection_rate: float = 0.95
    noise_m: float = 0.4
    clutter: float = 0.05  # false detections a frame, for each vehicle
    occlusion: float = 0.02  # share of the streets that trees and buildings hide
    min_speed_mps: float = 0.5  # a motion detector loses slower vehicles
    jitter_m: float = 0.0  # shift of each whole frame
    split_rate: float = 0.0  # share of the detections that come with a second one
    cameras: int = 0  # on an orbit, giving pixels; with none, detections are on the ground
    camera_error_m: float = 1.0  # by which each camera's corners are off
    silence_s: float = 0.0  # for which one camera sends nothing

    def __post_init__(self) -> None:
        for field in fields(self):
            if field.name in _RANGES:
                value, (lowest, highest) = getattr(self, field.name), _RANGES[field.name]
                kind, noun = (Integral, "a whole number") if field.type is int else (Real, "a number")
                if not (isinstance(value, kind) and lowest <= float(value) <= highest):
                    raise SettingsError(
                        f"{field.name} is {value!r}; it must be {noun} from {lowest} to {highest}"
                    )
        if self.silence_s and not self.cameras:
            raise SettingsError("silence_s is how long one camera is silent; give cameras too")
        if not (abs(self.origin[0]) <= 180 and abs(self.origin[1]) <= 90):
            raise SettingsError(f"origin is {self.origin!r}; it must be a longitude and a latitude")
