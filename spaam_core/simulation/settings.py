"""What a user may choose about a simulated scene."""

from dataclasses import dataclass

from spaam_core.data.checks import check_settings, setting
from spaam_core.data.errors import SettingsError


@dataclass(frozen=True, kw_only=True)
class SceneSettings:
    """The traffic depends only on `vehicles`, `fps`, `seed` and `gridlock`. The rest describe the sensor."""

    vehicles: int = setting(300, within=(1, 1_000_000))  # in view at every moment; the city grows with them
    frames: int = setting(120, within=(1, 10**9))
    fps: float = setting(2.0, within=(0.05, 100))
    seed: int = setting(0, within=(0, 2**63 - 1))
    gridlock: bool = False  # dense, creeping traffic, which is detected even when it stands
    lonlat: bool = True
    origin: tuple[float, float] = (10.0, 50.0)  # lon and lat of the city's centre
    detection_rate: float = setting(0.95, within=(0, 1))
    noise_m: float = setting(0.4, within=(0, 100))
    clutter: float = setting(0.05, within=(0, 100))  # false detections a frame, for each vehicle
    occlusion: float = setting(0.02, within=(0, 1))  # share of the streets that trees and buildings hide
    min_speed_mps: float = setting(0.5, within=(0, 100))  # a motion detector loses slower vehicles
    jitter_m: float = setting(0.0, within=(0, 100))  # shift of each whole frame
    split_rate: float = setting(0.0, within=(0, 1))  # share of the detections that come with a second one
    cameras: int = setting(0, within=(0, 64))  # on an orbit; they give pixels, not ground positions
    camera_error_m: float = setting(1.0, within=(0, 100))  # by which each camera's corners are off
    silence_s: float = setting(0.0, within=(0, 10**9))  # for which one camera sends nothing
    flight: bool = False  # one turret on an orbit, which gives pixels and poses; the next two imply it
    hills_m: float = setting(0.0, within=(0, 500))  # how far the ground rises above its mean, and falls below
    navigation_error_m: float = setting(0.0, within=(0, 1000))  # by which the poses misplace the ground

    @property
    def flown(self) -> bool:
        """Whether the scene is seen by a turret."""
        return bool(self.flight or self.hills_m or self.navigation_error_m)

    def __post_init__(self) -> None:
        check_settings(self)
        if self.silence_s and not self.cameras:
            raise SettingsError("silence_s is how long one camera is silent; give cameras too")
        if self.flown and (self.cameras or not self.lonlat):
            raise SettingsError("a flight is one camera that gives lon and lat; leave out cameras and planar")
        if not (abs(self.origin[0]) <= 180 and abs(self.origin[1]) <= 90):
            raise SettingsError(f"origin is {self.origin!r}; it must be a longitude and a latitude")
