"""What a user may choose about the tracker. `docs/settings.md` describes each setting."""

import math
from dataclasses import dataclass

from spaam_core.data.checks import check_settings, setting
from spaam_core.data.errors import SettingsError

METHODS = ("spaam", "online", "mda-icm", "spaam-m", "spaam-em", "spaam-minus")
PAPER_WEIGHTS = tuple(f"paper_{term}_weight" for term in ("motion", "road_distance", "road_direction", "gap"))


class Printed(float):
    """A weight that was left as the paper prints it, so that `paper_model` may replace it."""


@dataclass(frozen=True, kw_only=True)
class TrackerSettings:
    """The settings of a `Tracker`, by keyword. A value that is not allowed raises `SettingsError`.

    One set of defaults serves every scene: noise, clutter and detection rate are learnt from the feed.
    """

    method: str = setting("spaam", "The default tracker, or one of the paper's.", among=METHODS)
    # With less than 2 s, frames would be final before a track could form in them.
    lag_s: float = setting(10.0, "Seconds after which a point is final.", within=(2, math.inf))
    max_speed_mps: float = setting(50.0, "No vehicle is faster.", within=(1, 200))
    max_gap_s: float = setting(20.0, "How long a moving vehicle may go unseen.", within=(0.1, 60))
    max_stop_s: float = setting(120.0, "How long a stopped vehicle may go unseen.", within=(0, 3600))
    min_detections: int = setting(3, "Shorter tracks are dropped.", within=(1, 100))
    min_window: int = setting(3, "Frames in the first window.", within=(2, 16))
    max_window: int = setting(8, "Frames in the last window.", within=(2, 16))
    fill_gaps: bool = setting(False, "Add interpolated points where a vehicle was missed.")
    keep_stationary: bool = setting(
        False, "Keep vehicles that never move, and points before a vehicle first moves."
    )
    register_to_map: bool = setting(True, "Fit the traffic to the map, and trust the map as far as it fits.")
    keep_feed_coordinates: bool = setting(False, "Never move published points onto the map.")
    seed: int = setting(0, "Seeds the random dissolving of links.", within=(0, 2**63 - 1))
    workers: int = setting(0, "Threads for one feed; 0 chooses by the cores.", within=(0, 256))
    solver_time_limit_s: float = setting(
        30.0, "After this, a solve keeps the tracks it has.", within=(0.001, math.inf)
    )
    paper_motion_weight: float = setting(12.5, "The weight of irregular motion.", within=(0, 1e6))
    paper_road_distance_weight: float = setting(
        0.02, "The weight of distance from the road.", within=(0, 1e6)
    )
    paper_road_direction_weight: float = setting(
        100.0, "The weight of heading against the road.", within=(0, 1e6)
    )
    paper_gap_weight: float = setting(2.8, "The weight of a missed frame.", within=(0, 1e6))
    # The default is a lane's width.
    paper_road_slack_m: float = setting(
        3.5, "How far a step may stray from the road's direction for free.", within=(0, 100)
    )
    paper_neighbours: int = setting(
        2, "The paper's W: how many steps a step is compared with.", within=(1, 8)
    )
    paper_temperature: float = setting(
        1.0, "Divides costs before spaam-m turns them into confidence.", within=(1e-3, 1e3)
    )
    paper_split_guard: bool = setting(True, "Keep the paper's cost from splitting tracks.")
    paper_model: str = setting("", "A model from `spaam fit`. A weight that is given wins over the model's.")

    def __post_init__(self) -> None:
        check_settings(self)
        for name in PAPER_WEIGHTS if self.paper_model else ():
            # By identity: the printed value too wins over a model's, if somebody gave it.
            if getattr(self, name) is getattr(TrackerSettings, name):
                object.__setattr__(self, name, Printed(getattr(self, name)))
        if self.min_window > self.max_window:
            raise SettingsError(
                f"min_window is {self.min_window}; it must not exceed max_window, {self.max_window}"
            )
