"""Detection readers and track writers. The names in `__all__` are the public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spaam_core.formats.detections.read import Detections, read_detections
    from spaam_core.formats.tracks.read import TrackTable, read_tracks
    from spaam_core.formats.tracks.write import TrackWriter, write_tracks

__all__ = ["Detections", "TrackTable", "TrackWriter", "read_detections", "read_tracks", "write_tracks"]

DETECTION_FORMATS = ("csv", "tsv", "jsonl", "mot", "parquet", "kw18", "viame", "visdrone", "coco", "yolo")
TRACK_FORMATS = ("csv", "jsonl", "geojson", "mot", "parquet", "kw18")
DATUMS = ("sea-level", "ellipsoid")  # what heights may be above
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `spaam --help` does not pay for pyarrow.
    if name in __all__:
        for home in ("detections.read", "tracks.write", "tracks.read"):
            module = import_module(f"{__name__}.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
