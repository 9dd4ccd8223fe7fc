"""What a tracks file says of itself beside its rows, as far as its format has a place for that.

It is one JSON object: in Parquet's metadata, in GeoJSON's member `spaam`, or at the end of kw18's header.
"""

import os
from collections import deque

import msgspec
import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Alternatives
from spaam_core.formats.files.source import FilePath, name_of, open_source, peek
from spaam_core.formats.table.arrow import from_numpy, to_numpy

VERSION = 1
PARQUET_KEY = b"spaam_tracks"
GEOJSON_START = b'{"type":"FeatureCollection","features":[\n'
GEOJSON_END = b'],"spaam":'
KW18_MARK = b" spaam:"


class Notes(msgspec.Struct, omit_defaults=True):
    """The fields of `TrackTable`. `ends` lists the tracks of each reason, and `alternatives` are `packed`."""

    version: int
    crs: str | None = None
    pixel_size_m: float | None = None
    frame_times: list[float] = []
    ends: dict[str, list[int]] = {}
    alternatives: bytes = b""


def read_notes(path: FilePath) -> Notes:
    """Empty ones for a file that has none, and for a pipe, which can be read only once."""
    try:
        text = _text_of(path) if os.path.isfile(path) else None
        notes = msgspec.json.decode(text, type=Notes) if text else Notes(VERSION)
    except (msgspec.DecodeError, pa.ArrowException) as error:
        raise InputError(f"{name_of(path)} is damaged where it gives its units: {error}") from None
    if notes.version > VERSION:
        raise InputError(f"{path} has version {notes.version}, and this spaam reads {VERSION}; upgrade it")
    return notes


def _text_of(path: FilePath) -> bytes | None:
    with open_source(path) as stream:
        head = peek(stream, len(GEOJSON_START))
        if head.startswith(b"PAR1"):
            import pyarrow.parquet

            return (pyarrow.parquet.read_metadata(stream).metadata or {}).get(PARQUET_KEY)
        if head == GEOJSON_START and (line := deque(stream, 1)[0]).startswith(GEOJSON_END):
            return line.strip()[len(GEOJSON_END) : -1]
        return stream.readline().partition(KW18_MARK)[2] if head.startswith(b"# 1:Track-id") else None


def packed(alternatives: Alternatives) -> bytes:
    """As a compressed Arrow stream with a column for each field, in one order. No rows take no bytes."""
    if not len(rows := alternatives):
        return b""
    rows = rows[np.lexsort((rows.from_time, rows.from_track_id, rows.track_id, rows.time))]
    batch = pa.record_batch({name: from_numpy(column) for name, column in vars(rows).items()})
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
    with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return sink.getvalue().to_pybytes()


def unpacked(data: bytes) -> Alternatives:
    """What `packed` was given."""
    if not data:
        return Alternatives.empty()
    try:
        batch = pa.ipc.open_stream(data, options=pa.ipc.IpcReadOptions(use_threads=False)).read_next_batch()
        return Alternatives(**{name: to_numpy(batch[name]) for name in vars(Alternatives.empty())})
    except (pa.ArrowException, OSError, KeyError, StopIteration) as error:
        raise InputError(f"the alternatives in a Parquet file are damaged: {error}") from None
