"""Reads JSON as a table: a detection or a frame message on each line, one array, GeoJSON or COCO."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.formats.dialects import coco
from spaam_core.formats.files.jsontext import has_value_per_line, parse_json
from spaam_core.formats.files.text import whole_text
from spaam_core.formats.messages import Fields, as_cells, read_message, read_rows, with_frame
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import unit_of
from spaam_core.formats.table.reading import Reading
from spaam_core.georeference.fields import FIELDS

Record = dict[str, Any]


def read_records(blocks: Iterator[str], file: str, reading: Reading) -> Iterator[Batch]:
    first = next(blocks, "")
    if not has_value_per_line(first) or '"FeatureCollection"' in first or coco.is_data_set(first):
        document = parse_json(whole_text(chain([first], blocks), file), file) or []
        if isinstance(document, dict):
            document = coco.annotations(document) or document.get("features", [document])
        records = document if isinstance(document, list) else [document]
        yield _batch(enumerate(records, 1), file, reading, "record")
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
    parts: list[Fields | list[Record]] = []  # the fields of each message, and the other records in between
    rows: list[int] = []
    geometry, format = {}, "jsonl"
    for row, value in values:
        try:
            if isinstance(value, dict) and ("detections" in value or isinstance(value.get("columns"), dict)):
                fields = with_frame(read_message(value, reading.roles), value, reading.roles)
                if fields.ragged:
                    raise InputError(f"the column {fields.ragged[0]} is not as long as the others")
                if not value.keys().isdisjoint(FIELDS):
                    geometry[row] = {name: value[name] for name in FIELDS if name in value}
                parts.append(fields)
                rows += [row] * fields.length
                continue
            if value and "bbox" in value and (reading.format == "coco" or coco.is_result(value)):
                format = "coco"
                records = coco.as_rows(value)
            else:
                records = _records(value)
        except InputError as error:
            reading.skipped.add(f"{file}, {row_word} {row}: {error}")
        except (AttributeError, LookupError, TypeError, ValueError):
            example = coco.EXAMPLE if format == "coco" else '{"frame": 1, "time": 0.5, "x": 10, "y": 20}'
            reading.skipped.add(
                f"{file}, {row_word} {row}: {str(value)[:60]} cannot be read; a record looks like {example}"
            )
        else:
            if parts and isinstance(parts[-1], list):
                parts[-1] += records
            else:
                parts.append(records)
            rows += [row] * len(records)
    try:
        all_fields = [read_rows(part, reading.roles) if isinstance(part, list) else part for part in parts]
        cells, headers, names = _joined(all_fields)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return Batch(file, cells, headers, names, np.array(rows, int), row_word, format=format, geometry=geometry)


def _joined(parts: list[Fields]) -> tuple[dict[str, pa.Array], dict[str, str], list[str]]:
    """The cells and headers by role, and all names. Each part may call a role by a name of its own."""
    headers: dict[str, str] = {}
    for role, name in dict.fromkeys(chain.from_iterable(part.headers.items() for part in parts)):
        if unit_of(headers.setdefault(role, name)) != unit_of(name):
            raise InputError(f"{role} is {headers[role]} in some records and {name} in others; use one unit")
    cells = {
        role: as_cells(role, list(chain.from_iterable(p.values.get(role, [None] * p.length) for p in parts)))
        for role in headers
    }
    return cells, headers, list(dict.fromkeys(chain.from_iterable(part.names for part in parts)))


def _records(value: Any) -> list[Record]:
    if value is None or (value.get("end") is True and value.keys() <= {"feed", "end", "version"}):
        return []
    if isinstance(value.get("geometry"), dict):
        return _feature_rows(value["geometry"], value["properties"])
    return [value]


def _feature_rows(geometry: Record, properties: Record) -> list[Record]:
    """A row for each position. A property that is a list has a value for each."""
    positions = geometry["coordinates"]
    if geometry["type"] == "Point":
        positions = [positions]
    elif geometry["type"] == "MultiLineString":
        # The cuts at the antimeridian are no points of the track.
        last = len(positions) - 1
        positions = [p for k, part in enumerate(positions) for p in part[k > 0 : len(part) - (k < last)]]
    lists = {key: item for key, item in properties.items() if isinstance(item, list)}
    listed = {key: item for key, item in lists.items() if len(item) == len(positions)}
    return [
        properties | {key: item[index] for key, item in listed.items()} | {"lon": place[0], "lat": place[1]}
        for index, place in enumerate(positions)
    ]
