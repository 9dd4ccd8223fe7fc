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
    from spaam_core.tables import track
    from spaam_core.tracker import Tracker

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
_DATA = ("data.errors", "data.frames", "data.roadmap", "data.settings", "data.tracks")


def __getattr__(name: str) -> Any:
    for home in (*_DATA, "formats.maps.read", "tables", "tracker") if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
