"""The spaam tracker as a library. The names in `__all__` are its public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spaam_core.data.errors import InputError, SettingsError, SnapshotError, SpaamError
    from spaam_core.data.frames import Frame
    from spaam_core.data.roadmap import RoadMap
    from spaam_core.data.settings import TrackerSettings
    from spaam_core.data.tracks import Points, Segments
    from spaam_core.formats.maps.read import read_roads
    from spaam_core.tracker import Tracker, track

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
    "Frame": "data.frames",
    "InputError": "data.errors",
    "Points": "data.tracks",
    "RoadMap": "data.roadmap",
    "Segments": "data.tracks",
    "SettingsError": "data.errors",
    "SnapshotError": "data.errors",
    "SpaamError": "data.errors",
    "Tracker": "tracker",
    "TrackerSettings": "data.settings",
    "read_roads": "formats.maps.read",
    "track": "tracker",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
