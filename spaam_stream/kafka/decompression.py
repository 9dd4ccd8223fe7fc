"""Expands a compressed batch, up to a limit."""

import gzip
import io
import struct
from collections.abc import Iterator
from typing import Any

import lz4.frame
import zstandard
from kafka.record.default_records import DefaultRecordBatch

from spaam_stream.messages.frames import Refusal

_SNAPPY_JAVA_MAGIC = b"\x82SNAPPY\x00"


def expand(codec: int, data: bytes, too_many_bytes: int) -> bytes:
    """Raises OverflowError as soon as there are so many."""
    if codec == DefaultRecordBatch.CODEC_SNAPPY:
        return _expand_snappy(data, too_many_bytes)
    openers: dict[int, Any] = {
        DefaultRecordBatch.CODEC_GZIP: gzip.open,
        DefaultRecordBatch.CODEC_LZ4: lz4.frame.open,
        DefaultRecordBatch.CODEC_ZSTD: lambda s: zstandard.ZstdDecompressor().stream_reader(
            s, read_across_frames=True
        ),
    }
    pieces, size = [], 0
    with openers[codec](io.BytesIO(data)) as stream:
        while piece := stream.read(2**20):
            pieces.append(piece)
            if (size := size + len(piece)) >= too_many_bytes:
                raise OverflowError
    return b"".join(pieces)


class Refused(bytes):
    """The value of each record of a batch that could not be expanded."""

    refusal: Refusal

    def __new__(cls, refusal: Refusal) -> "Refused":
        value = super().__new__(cls)
        value.refusal = refusal
        return value


def raise_if_refused(value: bytes | None) -> None:
    if isinstance(value, Refused):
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
