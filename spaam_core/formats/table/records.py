"""Reads JSON as a table: a detection or a frame message on each line, one array, GeoJSON or COCO."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects import coco
from spaam_core.formats.files.jsontext import has_value_per_line, parse_json
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import match_columns
from spaam_core.formats.table.reading import Reading
from spaam_core.georeference.fields import FIELDS

Record = dict[str, Any]


def read_records(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    first = next(blocks, "")
    if not has_value_per_line(first) or '"FeatureCollection"' in first or coco.is_data_set(first):
        document = parse_json("".join([first, *blocks]), file) or []
        if isinstance(document, dict):
            document = coco.annotations(document, file) or document.get("features", [document])
        yield _batch(
            enumerate(document if isinstance(document, list) else [document], 1), file, reading, "record"
        )
        return
    line = 1
    for block in chain([first], blocks):
        yield _batch(_lines(block, line, file, reading), file, reading, "line")
        line += block.count("\n")


def _lines(block: str, first_line: int, file: str, reading: Reading) -> Iterator[tuple[int, Any]]:
    for row, text in enumerate(block.split("\n"), first_line):
        try:
            if text:
                yield row, parse_json(text, file, row)
        except InputError as error:
            reading.skipped.add(str(error))


def _batch(values: Iterable[tuple[int, Any]], file: str, reading: Reading, row_word: str) -> Batch:
    records: list[Record] = []
    rows: list[int] = []
    geometry, format = {}, "jsonl"
    for row, value in values:
        try:
            if value and "bbox" in value and (reading.format == "coco" or coco.is_result(value)):
                found, format = [coco.as_row(value)], "coco"
            else:
                found = _flatten(value)
        except (AttributeError, LookupError, TypeError, ValueError):
            example = coco.EXAMPLE if format == "coco" else '{"frame": 1, "time": 0.5, "x": 10, "y": 20}'
            reading.skipped.add(
                f"{file}, {row_word} {row}: {str(value)[:60]} cannot be read; a record looks like {example}"
            )
            continue
        if found and ("detections" in value or "columns" in value) and not value.keys().isdisjoint(FIELDS):
            geometry[row] = {name: value[name] for name in FIELDS if name in value}
        records += found
        rows += [row] * len(found)
    names = list(dict.fromkeys(chain.from_iterable(records)))
    headers = {role: names[place] for role, place in match_columns(names, reading.roles).items()}
    cells = {role: _column([record.get(name) for record in records]) for role, name in headers.items()}
    return Batch(
        file, cells, headers, names, np.array(rows, np.int64), row_word, format=format, geometry=geometry
    )


def _flatten(value: Any) -> list[Record]:
    if value is None or (value.get("end") is True and value.keys() <= {"feed", "end", "version"}):
        return []
    if isinstance(columns := value.get("columns"), dict):
        rows = zip(*columns.values(), strict=True)
        value = {key: item for key, item in value.items() if key != "columns"}
        value["detections"] = [dict(zip(columns, row, strict=True)) for row in rows]
    if "detections" in value:
        frame = {key: item for key, item in value.items() if key not in ("detections", "id", *FIELDS)}
        return [frame | detection for detection in value["detections"]] or [frame]
    if isinstance(value.get("geometry"), dict):
        return _feature_rows(value["geometry"], value["properties"])
    return [value | box] if isinstance(box := value.get("box"), dict) else [value]


def _feature_rows(geometry: Record, properties: Record) -> list[Record]:
    """A row for each position. A property that is a list has a value for each."""
    positions = geometry["coordinates"]
    if geometry["type"] == "Point":
        positions = [positions]
    elif geometry["type"] == "MultiLineString":
        # The cuts at the antimeridian are no points of the track.
        last = len(positions) - 1
        positions = [p for k, part in enumerate(positions) for p in part[k > 0 : len(part) - (k < last)]]
    listed = {
        key: item
        for key, item in properties.items()
        if isinstance(item, list) and len(item) == len(positions)
    }
    return [
        properties | {key: item[index] for key, item in listed.items()} | {"lon": place[0], "lat": place[1]}
        for index, place in enumerate(positions)
    ]


def _column(values: list[Any]) -> pa.Array:
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {float}:
        return pa.array(values, pa.float64())
    return pa.array([None if value is None else str(value) for value in values], pa.string())
