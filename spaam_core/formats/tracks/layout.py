"""Lays points out as the table that tracks are written as."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import TEXT, Arrays
from spaam_core.data.columns import ATTRIBUTES
from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Points
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.table.arrow import from_numpy
from spaam_core.tracks.table import columns_of, rounded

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
    """In the file's `coordinates`, with the column `interpolated` if asked, and those of `attributes`."""
    columns = columns_of(
        replace(points, position=coordinates.to_file(points.position)), coordinates.file_lonlat
    )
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
            array = from_numpy(rounded(values, _DECIMALS), missing=np.isnan(values))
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
