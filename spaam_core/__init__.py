"""The spaam tracker as a library. The names in `__all__` are its public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spaam_core.errors import InputError, SettingsError, SnapshotError, SpaamError
    from spaam_core.frames import Frame
    from spaam_core.roads.read import read_roads
    from spaam_core.roads.roadmap import RoadMap
    from spaam_core.settings import TrackerSettings
    from spaam_core.tracker import Tracker, track
    from spaam_core.tracks import Points, Segments

__all__ = [
    "Frame",
    "InputError",
    "Points",
    "RoadMap",
    "Segments",
    "SettingsError",
    "SnapshotError",
    "SpaamError",
    "Tracker",
    "TrackerSettings",
    "read_roads",
    "track",
]

# Loaded on first use, so that `spaam --help` and message consumers do not pay for numba.
_HOMES = {
    "Frame": "frames",
    "InputError": "errors",
    "Points": "tracks",
    "RoadMap": "roads.roadmap",
    "Segments": "tracks",
    "SettingsError": "errors",
    "SnapshotError": "errors",
    "SpaamError": "errors",
    "Tracker": "tracker",
    "TrackerSettings": "settings",
    "read_roads": "roads.read",
    "track": "tracker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
