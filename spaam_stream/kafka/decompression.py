"""Bounds what a compressed batch of frames may expand to.

kafka-python expands a batch whole, whatever its size. One that it cannot expand, or a header whose name is
not UTF-8, stops its partition for good. It has no setting for any of this, so its batch class is replaced.
Only threads that ask are affected.
"""

import gzip
import io
import struct
import threading
from collections.abc import Iterator
from typing import Any

import lz4.frame
import zstandard
from kafka.record import memory_records
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch
from kafka.record.util import decode_varint

from spaam_stream.messages.frames import Refusal

_SNAPPY_JAVA_MAGIC = b"\x82SNAPPY\x00"
_thread = threading.local()


def limit_this_thread(max_bytes: int | None) -> None:
    """Each record of a refused batch is then read with an empty value, known to `raise_if_refused`.

    None gives the thread the library's own reading back.
    """
    _thread.max_bytes = max_bytes
    memory_records.DefaultRecordBatch = _BoundedBatch


class _BoundedBatch(DefaultRecordBatch):
    _buffer: bytearray
    _pos: int

    def __iter__(self) -> Iterator[Any]:
        max_bytes = getattr(_thread, "max_bytes", None)
        if max_bytes is None or self.compression_type == self.CODEC_NONE:
            return super().__iter__()
        try:
            expanded = self._expand(bytes(self._buffer[self._pos :]), max_bytes + 1)
        except OverflowError:
            detail = f"its batch expands to more than {max_bytes} bytes; see max_message_bytes"
            return self._refused(Refusal("too_large", detail))
        except Exception as error:  # Each codec has errors of its own.
            return self._refused(Refusal("bad_compression", f"its batch cannot be expanded: {error}"))
        self._buffer, self._pos, self._decompressed = bytearray(expanded), 0, True
        return self

    def _read_msg(self) -> Any:
        """As the library's, but the headers are passed over."""
        if getattr(_thread, "max_bytes", None) is None or self.is_control_batch:
            return super()._read_msg()
        length, start = decode_varint(self._buffer, self._pos)
        time_step, place = decode_varint(self._buffer, start + 1)  # after one byte of attributes
        offset_step, place = decode_varint(self._buffer, place)
        key, place = self._field(place)
        value, _ = self._field(place)
        self._pos = start + length
        appended = self.timestamp_type == self.LOG_APPEND_TIME
        stamp = self.max_timestamp if appended else self.first_timestamp + time_step
        return DefaultRecord(
            length, self.base_offset + offset_step, stamp, self.timestamp_type, key, value, []
        )

    def _field(self, place: int) -> tuple[bytes | None, int]:
        size, place = decode_varint(self._buffer, place)
        return (None, place) if size < 0 else (bytes(self._buffer[place : place + size]), place + size)

    def _expand(self, data: bytes, too_many_bytes: int) -> bytes:
        if self.compression_type == self.CODEC_SNAPPY:
            return _expand_snappy(data, too_many_bytes)
        openers: dict[int, Any] = {
            self.CODEC_GZIP: gzip.open,
            self.CODEC_LZ4: lz4.frame.open,
            self.CODEC_ZSTD: lambda s: zstandard.ZstdDecompressor().stream_reader(s, read_across_frames=True),
        }
        pieces, size = [], 0
        with openers[self.compression_type](io.BytesIO(data)) as stream:
            while piece := stream.read(2**20):
                pieces.append(piece)
                if (size := size + len(piece)) >= too_many_bytes:
                    raise OverflowError
        return b"".join(pieces)

    def _refused(self, refusal: Refusal) -> Iterator[Any]:
        for offset in range(self.base_offset, self.next_offset):
            yield DefaultRecord(
                0, offset, self.max_timestamp, self.timestamp_type, None, _Refused(refusal), []
            )


class _Refused(bytes):
    refusal: Refusal

    def __new__(cls, refusal: Refusal) -> "_Refused":
        value = super().__new__(cls)
        value.refusal = refusal
        return value


def raise_if_refused(value: bytes | None) -> None:
    if isinstance(value, _Refused):
        raise Refusal(value.refusal.reason, value.refusal.detail)


def _expand_snappy(data: bytes, too_many_bytes: int) -> bytes:
    import pyarrow

    pieces, size = [], 0
    for block in _snappy_blocks(data):
        # A block begins with its expanded length, seven bits a byte.
        digits = next(place for place, byte in enumerate(block[:5]) if byte < 128) + 1
        length = sum((byte & 127) << 7 * place for place, byte in enumerate(block[:digits]))
        if (size := size + length) >= too_many_bytes:
            raise OverflowError
        pieces.append(pyarrow.decompress(block, length, "snappy", asbytes=True))
    return b"".join(pieces)


def _snappy_blocks(data: bytes) -> Iterator[bytes]:
    """librdkafka sends one bare block. Java sends a 16-byte header, and each block after its length."""
    if not data.startswith(_SNAPPY_JAVA_MAGIC):
        yield data
        return
    place = 16
    while place < len(data):
        (length,) = struct.unpack_from(">I", data, place)
        yield data[place + 4 : place + 4 + length]
        place += 4 + length
