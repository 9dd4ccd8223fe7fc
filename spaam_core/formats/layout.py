"""Lays points out as the table that tracks are written as."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import TEXT, Arrays
from spaam_core.data.columns import ATTRIBUTES
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.table.arrow import from_numpy

_DECIMALS = 4
# The years 1 and 10000.
_ISO_RANGE_S = (-62135596800, 253402300800)


def written_attributes(attributes: Arrays) -> Arrays:
    """In their order and without rows. Features only serve the tracker."""
    kinds = {name: values[:0] for name, values in attributes.items() if not name.startswith("feature_")}
    if "class" in kinds:
        kinds.setdefault("track_class", np.empty(0, TEXT))
    return {name: kinds[name] for name in (*ATTRIBUTES, *sorted(kinds)) if name in kinds}


def table_of(
    points: Points, coordinates: Coordinates, interpolated: bool, attributes: Arrays
) -> pa.RecordBatch:
    # Rounded as in the service's messages, so that a feed's export equals the tracked file: to about a
    # centimetre, and velocity before speed and heading. Adding zero turns -0.0 into 0.0.
    axes, decimals = (("lon", "lat"), 7) if coordinates.file_lonlat else (("x", "y"), 2)
    position = np.round(coordinates.to_file(points.position.astype(np.float64)), decimals) + 0.0
    points = replace(points, velocity=np.round(points.velocity.astype(np.float64), 2) + 0.0)
    columns: dict[str, Any] = {
        "track_id": points.track_id.astype(np.int64),
        "frame": points.frame.astype(np.int64),
        "time": points.time.astype(np.float64),
        "detection_id": points.detection_id,
        axes[0]: position[:, 0],
        axes[1]: position[:, 1],
        "speed": np.round(points.speed, 2),
        "heading": np.round(points.heading, 1) % 360,
        "confidence": np.round(points.confidence.astype(np.float64), 3),
    }
    gaps = {"detection_id": points.interpolated}
    arrays = {name: from_numpy(values, gaps.get(name)) for name, values in columns.items()}
    if interpolated:
        arrays["interpolated"] = from_numpy(points.interpolated)
    for name, like in attributes.items():
        values = points.attributes.get(name)
        if values is None:
            array = pa.nulls(len(points), pa.string() if like.dtype == TEXT else pa.float64())
        elif like.dtype == TEXT:
            array = from_numpy(values.astype(TEXT), missing=values == "")
        else:
            array = from_numpy(np.round(values.astype(np.float64), _DECIMALS) + 0.0, missing=np.isnan(values))
        arrays[f"input_{name}" if name in arrays else name] = array
    return pa.RecordBatch.from_arrays(list(arrays.values()), list(arrays))


def with_dates(rows: pa.RecordBatch, seconds: np.ndarray, as_text: bool) -> pa.RecordBatch:
    """`time` as ISO 8601 or as a timestamp, in UTC and to the microsecond."""
    if len(wild := seconds[(seconds < _ISO_RANGE_S[0]) | (seconds >= _ISO_RANGE_S[1])]):
        raise InputError(f"the time {wild[0]:.15g} is no date in seconds since 1970; leave out --iso-time")
    microseconds = np.round(seconds * 1e6).astype(np.int64)
    if as_text:
        distinct, which = np.unique(microseconds, return_inverse=True)
        dates = from_numpy(np.datetime_as_string(distinct.astype("M8[us]"), timezone="UTC")).take(
            from_numpy(which)
        )
    else:
        dates = from_numpy(microseconds).cast(pa.timestamp("us", "UTC"))
    return rows.set_column(rows.schema.get_field_index("time"), "time", dates)
