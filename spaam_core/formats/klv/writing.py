"""Writes a sensor's poses and targets as KLV, for the simulator."""

from fractions import Fraction

from spaam_core.data.arrays import Floats
from spaam_core.formats.files.atomic import atomic_output
from spaam_core.formats.files.source import FilePath
from spaam_core.formats.klv import st0601, st0903
from spaam_core.formats.klv.packets import CHECKSUM_ITEM, ST_0601, Items, checksum
from spaam_core.formats.klv.transport import Packets, file_chunks, load_av
from spaam_core.georeference.pose import Pose

# The tags of each standard's version, and the versions that these packets follow.
_VERSION_0601 = {65: bytes([17])}
_VERSION_0903 = {st0903.VERSION: bytes([5])}
_TAGS = {item.name: tag for tag, item in st0601.ITEMS.items()}


def frame_packet(time: float, pose: Pose, image_size: tuple[int, int], pixels: Floats) -> bytes:
    """An ST 0601 packet with ST 0903 targets, whose ids count from 0."""
    width, height = image_size
    columns, rows = pixels.astype(int).T
    targets = b"".join(
        _with_length(_tag(number) + _local_set({st0903.CENTROID: _whole(pixel)}))
        for number, pixel in enumerate((rows * width + columns + 1).tolist())
    )
    sizes = {st0903.WIDTH: _whole(width), st0903.HEIGHT: _whole(height)}
    items = {st0601.TIME: round(time * 1e6).to_bytes(8)} | _VERSION_0601
    items |= {_TAGS[name]: st0601.ITEMS[_TAGS[name]].encode(value) for name, value in pose.items()}
    items[st0601.TARGETS] = _local_set(_VERSION_0903 | sizes | {st0903.TARGETS: targets})
    return packet_bytes(ST_0601, items)


def packet_bytes(key: bytes, items: Items) -> bytes:
    """A whole packet, with its checksum."""
    head = (key + _with_length(_local_set(items) + CHECKSUM_ITEM + bytes(2)))[:-2]
    return head + checksum(head)


def write_transport(source: FilePath, target: FilePath) -> None:
    """Wraps a file of ST 0601 packets in an MPEG transport stream, which has no video."""
    av = load_av()
    with atomic_output(target) as file, av.open(file, "w", "mpegts") as container:
        stream = container.add_data_stream("klv")
        for key, items in Packets(file_chunks(source)):
            packet = av.Packet(packet_bytes(key, items))
            packet.stream = stream
            packet.time_base = Fraction(1, 1_000_000)
            packet.pts = packet.dts = st0903.whole(items[st0601.TIME])
            container.mux(packet)


def _local_set(items: Items) -> bytes:
    return b"".join(_tag(tag) + _with_length(value) for tag, value in items.items())


def _tag(tag: int) -> bytes:
    higher = [0x80 | tag >> shift & 0x7F for shift in range(7, tag.bit_length(), 7)]
    return bytes([*reversed(higher), tag & 0x7F])


def _with_length(value: bytes) -> bytes:
    return (bytes([len(value)]) if len(value) < 0x80 else b"\x84" + len(value).to_bytes(4)) + value


def _whole(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8)
