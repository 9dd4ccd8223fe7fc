"""`spaam_core.track`, for arrays and for tables."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from spaam_core import tracker
from spaam_core.data.errors import InputError
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.scale import ScaleCheck
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points

Table = TypeVar("Table")


@overload
def track(
    times: ArrayLike,
    positions: ArrayLike,
    roads: RoadMap | None = None,
    *,
    lonlat: bool = False,
    settings: TrackerSettings | None = None,
    attributes: Mapping[str, ArrayLike] | None = None,
) -> Points: ...


@overload
def track(
    times: Table,
    *,
    roads: RoadMap | None = None,
    settings: TrackerSettings | None = None,
    fps: float | None = None,
    pixel_size_m: float | None = None,
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    keep_columns: Sequence[str] = (),
) -> Table: ...


def track(
    times: Any,
    positions: Any = None,
    roads: RoadMap | None = None,
    *,
    lonlat: bool = False,
    settings: TrackerSettings | None = None,
    attributes: Mapping[str, ArrayLike] | None = None,
    fps: float | None = None,
    pixel_size_m: float | None = None,
    crs: str | None = None,
    columns: Mapping[str, str] | None = None,
    keep_columns: Sequence[str] = (),
) -> Any:
    """Track detections that are all at hand, in any order.

    Given one time and one position each, it returns `Points`. Detections of one time make a frame, and a
    `detection_id` is the detection's row.

    Given a pandas, Polars or Arrow table alone, it reads that as `read_detections` reads a file, and returns
    the table of `spaam track` in the same library, ordered by track.
    """
    reading: dict[str, Any] = {"fps": fps, "pixel_size_m": pixel_size_m, "crs": crs, "columns": columns}
    if isinstance(positions, RoadMap) and roads is None:
        positions, roads = None, positions
    if positions is not None:
        if keep_columns or any(value is not None for value in reading.values()):
            raise InputError(
                "fps, pixel_size_m, crs, columns and keep_columns are for a table, not for arrays"
            )
        return tracker.track(times, positions, roads, lonlat=lonlat, settings=settings, attributes=attributes)
    if attributes is not None:
        raise InputError("a table's attributes are its columns; name further ones in keep_columns")
    library = _library_of(times)
    if lonlat and crs is None:
        reading["crs"] = "OGC:CRS84"
    table = _to_arrow(times, library)
    tracks = _track_table(table, roads, settings or TrackerSettings(), keep_columns=keep_columns, **reading)
    if library == "pandas":
        return tracks.to_pandas()
    return sys.modules["polars"].from_arrow(tracks) if library == "polars" else tracks


def _library_of(table: Any) -> str:
    for library, kind in (("pandas", "DataFrame"), ("polars", "DataFrame"), ("pyarrow", "Table")):
        if library in sys.modules and isinstance(table, getattr(sys.modules[library], kind)):
            return library
    raise InputError(
        f"give times and positions, or a pandas, Polars or Arrow table, not a {type(table).__name__} alone"
    )


def _to_arrow(table: Any, library: str) -> Any:
    import pyarrow as pa

    if library != "pandas":
        return table.to_arrow() if library == "polars" else table
    named = [(name, table.index.get_level_values(name)) for name in table.index.names if name is not None]
    arrays, names = [], []
    for name, values in (*table.items(), *named):
        names.append(str(name))
        try:
            arrays.append(pa.array(values, from_pandas=True))
        except pa.ArrowException:  # a column of mixed kinds
            arrays.append(pa.array(list(map(str, values)), mask=np.asarray(values.isna())))
    return pa.table(arrays, names)


def _track_table(table: Any, roads: RoadMap | None, settings: TrackerSettings, **reading: Any) -> Any:
    import pyarrow as pa

    from spaam_core.formats import read_detections
    from spaam_core.formats.tracks.layout import table_of, with_dates, written_attributes

    detections = read_detections(table, **reading)
    coordinates, scale = detections.coordinates, ScaleCheck()
    engine = tracker.Tracker(
        settings, roads and coordinates.roads_to_tracker(roads), lonlat=detections.lonlat
    )
    parts = [*(engine.push(frame).points for frame in detections.frames()), engine.finish().points]
    for part in parts:
        scale.add(part)
    points = Points.concatenate(parts).by_track()
    detections.check_outcome(scale, int((~points.interpolated).sum()), settings)
    rows = table_of(points, coordinates, settings.fill_gaps, written_attributes(detections.attributes))
    tracks = pa.Table.from_batches([rows])
    # Columns that came from the table keep their types, so that the two can be joined.
    for role, name in detections.reader.headers.items():
        kind = table.schema.field(table.schema.get_all_field_indices(name)[0]).type
        if role == "time" and pa.types.is_timestamp(kind) and reading["fps"] is None:
            values = with_dates(rows, points.time, as_text=False)["time"].cast(kind, safe=False)
            tracks = tracks.set_column(tracks.schema.get_field_index(role), role, values)
        elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            for column in _carried(role) & set(tracks.schema.names):
                if pa.types.is_string(tracks[column].type):
                    tracks = tracks.set_column(
                        tracks.schema.get_field_index(column), column, tracks[column].cast(kind)
                    )
    return tracks


def _carried(role: str) -> set[str]:
    """The columns of the tracks that hold this column's values."""
    from spaam_core.data.columns import kept_name
    from spaam_core.formats.table.columns import KEPT

    if role.startswith(KEPT):
        return {kept_name(role.removeprefix(KEPT))}
    return {role, "track_class"} if role == "class" else {role}
