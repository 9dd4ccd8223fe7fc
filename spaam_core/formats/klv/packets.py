"""KLV's framing: a key of 16 bytes, a length, and items that each have a tag and a length."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

ST_0601 = bytes.fromhex("060e2b34020b01010e01030101000000")
ST_0903 = bytes.fromhex("060e2b34020b01010e01030306000000")
# About 200,000 targets.
MAX_PACKET_BYTES = 1 << 22
_KEY_BYTES = 16
_KEY = re.compile(re.escape(ST_0601) + b"|" + re.escape(ST_0903))
_ANY_SMPTE_KEY = ST_0601[:4]
CHECKSUM_ITEM = b"\x01\x02"  # its tag and length

Items = dict[int, bytes]


class Damaged(ValueError):
    """Bytes do not follow the standard."""


class Packet(NamedTuple):
    key: bytes
    items: Items


class Splitter:
    """Finds the sound packets in bytes that come in any pieces. `damaged` counts the stretches between."""

    def __init__(self) -> None:
        self.damaged = 0
        self._buffer = bytearray()
        self._in_step = True  # whether a packet, or the stream's start, lies just before the buffer

    def feed(self, data: bytes) -> Iterator[Packet]:
        """The packets that these bytes complete. Empty bytes say that the stream has ended."""
        buffer = self._buffer
        buffer += data
        while found := _KEY.search(buffer):
            self._skip(found.start())
            following = _KEY.search(buffer, _KEY_BYTES)
            try:
                length, start = _length(buffer, _KEY_BYTES)
            except IndexError:
                length, start = 1, len(buffer)
            end = start + length
            # A wrong length must neither swallow the next packet nor keep it waiting.
            limit = following.start() if following else len(buffer)
            if end > limit and data and not following and length <= MAX_PACKET_BYTES:
                return
            try:
                if end > limit:
                    raise Damaged("the packet is cut short")
                packet = _checked(bytes(buffer[:end]), start)
            except Damaged:
                self.damaged += 1
                self._in_step = False
                del buffer[:_KEY_BYTES]
            else:
                self._in_step = True
                del buffer[:end]
                yield packet
        if len(buffer) > 2 * _KEY_BYTES:
            self._skip(len(buffer) - _KEY_BYTES)  # The rest may be the start of a key.

    def _skip(self, count: int) -> None:
        """A container's short header is no damage, and nor is a packet of another standard."""
        if self._in_step and count > _KEY_BYTES:
            self.damaged += not self._buffer.startswith(_ANY_SMPTE_KEY) or self._buffer[8:11] == ST_0601[8:11]
            self._in_step = False
        del self._buffer[:count]


def items_of(data: bytes) -> Items:
    """A local set, by tag."""
    items, place = {}, 0
    while place < len(data):
        tag, place = read_tag(data, place)
        items[tag], place = _value(data, place)
    return items


def series_of(data: bytes) -> Iterator[bytes]:
    """Values that each have a length and no tag."""
    place = 0
    while place < len(data):
        value, place = _value(data, place)
        yield value


def read_tag(data: bytes, place: int) -> tuple[int, int]:
    """A BER-OID number, of seven bits a byte, and the place after it."""
    tag = 0
    for count, byte in enumerate(data[place : place + 9], 1):
        tag = tag << 7 | byte & 0x7F
        if byte < 0x80:
            return tag, place + count
    raise Damaged("a tag does not end")


def _checked(data: bytes, start: int) -> Packet:
    if data[-4:] != CHECKSUM_ITEM + checksum(data[:-2]):
        raise Damaged("the checksum is wrong")
    return Packet(data[:_KEY_BYTES], items_of(data[start:]))


def checksum(data: bytes) -> bytes:
    """The sum of the 16-bit words."""
    words = np.frombuffer(data + bytes(len(data) % 2), ">u2")
    return (int(words.sum()) & 0xFFFF).to_bytes(2)


def _length(data: bytes | bytearray, place: int) -> tuple[int, int]:
    """A BER length, and the place after it."""
    if data[place] < 0x80:
        return data[place], place + 1
    end = place + 1 + (data[place] & 0x7F)
    return int.from_bytes(data[place + 1 : end]), end


def _value(data: bytes, place: int) -> tuple[bytes, int]:
    length, start = _length(data, place) if place < len(data) else (1, place)
    if start + length > len(data):
        raise Damaged("an item reaches beyond its set")
    return data[start : start + length], start + length
