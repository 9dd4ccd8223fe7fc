"""What a user may choose about the tracker. `docs/settings.md` describes each setting."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real

from spaam_core.data.errors import SettingsError

METHODS = ("spaam", "online", "mda-icm", "spaam-m", "spaam-em", "spaam-minus")
PAPER_WEIGHTS = tuple(f"paper_{term}_weight" for term in ("motion", "road_distance", "road_direction", "gap"))

# Lowest and highest value of each numeric setting.
_RANGES = {
    "lag_s": (2, math.inf),  # Any less, and frames would be final before a track could form in them.
    "max_speed_mps": (1, 200),
    "max_gap_s": (0.1, 60),
    "max_stop_s": (0, 3600),
    "min_detections": (1, 100),
    "min_window": (2, 16),
    "max_window": (2, 16),
    "seed": (0, 2**63 - 1),
    "workers": (0, 256),
    "solver_time_limit_s": (0.001, math.inf),
    "paper_motion_weight": (0, 1e6),
    "paper_road_distance_weight": (0, 1e6),
    "paper_road_direction_weight": (0, 1e6),
    "paper_gap_weight": (0, 1e6),
    "paper_road_slack_m": (0, 100),
    "paper_neighbours": (1, 8),
    "paper_temperature": (1e-3, 1e3),
}
_KINDS = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    bool: (bool, "true or false"),
    str: (str, "text"),
}


class Printed(float):
    """A weight that was left as the paper prints it, so that `paper_model` may replace it."""


@dataclass(frozen=True, kw_only=True)
class TrackerSettings:
    """One set of defaults serves every scene: noise, clutter and detection rate are learnt from the feed."""

    method: str = "spaam"
    lag_s: float = 10.0
    max_speed_mps: float = 50.0
    max_gap_s: float = 20.0
    max_stop_s: float = 120.0
    min_detections: int = 3
    min_window: int = 3
    max_window: int = 8
    fill_gaps: bool = False
    keep_stationary: bool = False
    seed: int = 0
    workers: int = 0
    solver_time_limit_s: float = 30.0
    paper_motion_weight: float = 12.5
    paper_road_distance_weight: float = 0.02
    paper_road_direction_weight: float = 100.0
    paper_gap_weight: float = 2.8
    paper_road_slack_m: float = 3.5  # a lane's width
    paper_neighbours: int = 2
    paper_temperature: float = 1.0
    paper_split_guard: bool = True
    paper_model: str = ""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            kind, description = _KINDS[type(field.default)]
            if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
                raise SettingsError(f"{field.name} is {value!r}; it must be {description}")
        for name, (lowest, highest) in _RANGES.items():
            if not lowest <= getattr(self, name) <= highest:
                allowed = f"at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
                raise SettingsError(f"{name} is {getattr(self, name)!r}; it must be {allowed}")
        for name in PAPER_WEIGHTS if self.paper_model else ():
            # By identity: the printed value too wins over a model's, if somebody gave it.
            if getattr(self, name) is getattr(TrackerSettings, name):
                object.__setattr__(self, name, Printed(getattr(self, name)))
        if self.method not in METHODS:
            raise SettingsError(f"method is {self.method!r}; it must be one of {', '.join(METHODS)}")
        if self.min_window > self.max_window:
            raise SettingsError(
                f"min_window is {self.min_window}; it must not exceed max_window, {self.max_window}"
            )
