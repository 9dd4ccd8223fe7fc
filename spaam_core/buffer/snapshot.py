"""The snapshot format.

A snapshot is the magic bytes, a version, a CRC-32 of the rest, and a MessagePack `Saved`. It holds physical
quantities and counts, never a filter's internals, so that the models can change under it.
"""

import struct
import zlib
from collections.abc import Iterator

import msgspec
import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.interpolation import GapFiller
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import TEXT, Arrays
from spaam_core.data.errors import SnapshotError
from spaam_core.data.frames import Frame
from spaam_core.data.projection import Projection

VERSION = 1

_MAGIC = b"SPAAMTRK"
_HEADER = struct.Struct("<8sII")
_GRAPH_COLUMNS = ("position", "time", "frame", "predecessor")
_FINAL_COLUMNS = (*_GRAPH_COLUMNS, "horizon", "origin", "track_id", "length", "sequence")
# These, and the fields with defaults below, are absent from older snapshots of this version.
_LATER_COLUMNS = {
    "fate": 0,
    "vote": 0,
    "class": 0,
    "still_since": np.nan,
    "spot_offset": np.nan,
    "roof": 0,
    "still_offset": 0,
}


class _Array(msgspec.Struct):
    dtype: str
    shape: tuple[int, ...]
    data: bytes

    @staticmethod
    def of(array: np.ndarray) -> "_Array":
        return _Array(array.dtype.str, array.shape, array.tobytes())

    def read(self) -> np.ndarray:
        return np.frombuffer(self.data, np.dtype(self.dtype)).reshape(self.shape).copy()


class _Frame(msgspec.Struct):
    number: int
    time: float
    positions: _Array
    ids: list[str]
    attributes: dict[str, _Array | list[str]] = {}
    footprint: _Array | None = None

    @staticmethod
    def of(frame: Frame) -> "_Frame":
        columns = {
            k: _Array.of(v) if v.dtype.kind == "f" else v.tolist() for k, v in frame.attributes.items()
        }
        footprint = None if frame.footprint is None else _Array.of(frame.footprint)
        return _Frame(
            frame.number, frame.time, _Array.of(frame.positions), frame.ids.tolist(), columns, footprint
        )

    def read(self) -> Frame:
        columns = {
            k: v.read() if isinstance(v, _Array) else np.array(v, TEXT) for k, v in self.attributes.items()
        }
        given = self.number, self.time, self.positions.read(), self.ids
        return Frame(*given, attributes=columns, footprint=self.footprint.read() if self.footprint else None)


class _Past(msgspec.Struct):
    """What lies behind the buffer."""

    epoch: float
    final_until: float
    final_frames: int
    origin: tuple[float, float] | None
    rows: dict[str, _Array]
    frame_numbers: _Array
    frame_times: _Array
    memory: dict[str, _Array]
    classes: list[str] = []


class Saved(msgspec.Struct):
    lonlat: bool
    next_serial: int  # of the first detection that is not final
    past: _Past | None = None
    buffered: list[_Frame] = []

    @staticmethod
    def of(buffer: Buffer, gaps: GapFiller, memory: Arrays, lonlat: bool, with_buffer: bool) -> "Saved":
        past = _Past(
            epoch=buffer.epoch,
            final_until=buffer.final_until,
            final_frames=buffer.frames_received - len(buffer.frames),
            origin=buffer.projection.origin if buffer.projection else None,
            rows={
                name: _Array.of(buffer[name][: buffer.first_open])
                for name in (*_FINAL_COLUMNS, *_LATER_COLUMNS)
            },
            frame_numbers=_Array.of(gaps.numbers),
            frame_times=_Array.of(gaps.times),
            memory={name: _Array.of(array) for name, array in memory.items()},
            classes=list(buffer.classes),
        )
        buffered = [_Frame.of(held.frame) for held in buffer.frames] if with_buffer else []
        return Saved(lonlat, buffer.next_serial - (len(buffer) - buffer.first_open), past, buffered)

    def resume(self, past: _Past) -> tuple[Buffer, GapFiller, Arrays]:
        """The buffer as it was before its open frames came, and the method's memory."""
        buffer, gaps = Buffer(self.next_serial, past.epoch), GapFiller()
        buffer.now = buffer.final_until = past.final_until
        buffer.projection = None if past.origin is None else Projection(past.origin, self.lonlat)
        gaps.numbers, gaps.times = past.frame_numbers.read(), past.frame_times.read()
        buffer.frames_received = gaps.end_index = past.final_frames
        buffer.first_open = buffer.grow(past.rows["time"].shape[0]).stop
        for name in _FINAL_COLUMNS:
            buffer[name][:] = past.rows[name].read()
        for name, default in _LATER_COLUMNS.items():
            buffer[name][:] = past.rows[name].read() if name in past.rows else default
        buffer.classes |= {name: number for number, name in enumerate(past.classes)}
        predecessor, successor = buffer["predecessor"], buffer["successor"]
        successor[:] = NONE
        successor[predecessor[predecessor != NONE]] = np.flatnonzero(predecessor != NONE)
        buffer["confidence"][:] = buffer["may_stand"][:] = 1
        return buffer, gaps, {name: array.read() for name, array in past.memory.items()}

    def frames(self) -> Iterator[Frame]:
        return (frame.read() for frame in self.buffered)


def write_snapshot(saved: Saved) -> bytes:
    body = msgspec.msgpack.encode(saved)
    return _HEADER.pack(_MAGIC, VERSION, zlib.crc32(body)) + body


def read_snapshot(data: bytes) -> Saved:
    if len(data) < _HEADER.size or bytes(data[: len(_MAGIC)]) != _MAGIC:
        raise SnapshotError("this is not a tracker snapshot")
    _, version, checksum = _HEADER.unpack_from(data)
    if version > VERSION:
        raise SnapshotError(f"the snapshot has version {version}; upgrade spaam, which reads up to {VERSION}")
    body = memoryview(data)[_HEADER.size :]
    if zlib.crc32(body) != checksum:
        raise SnapshotError("the snapshot is damaged: its checksum is wrong")
    try:
        return msgspec.msgpack.decode(body, type=Saved)
    except msgspec.DecodeError as error:
        raise SnapshotError(f"the snapshot is damaged: {error}") from error
