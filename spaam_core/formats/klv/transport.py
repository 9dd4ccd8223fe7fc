"""Takes KLV packets out of raw bytes, or out of an MPEG transport stream."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

from spaam_core.data.errors import InputError
from spaam_core.formats.files.source import FilePath, open_source
from spaam_core.formats.klv.packets import ST_0601, ST_0903, Packet, Splitter

_CELL_BYTES = 188
_SYNC = b"\x47"
# So many cells in a row, each with its sync byte, are no chance.
_TELLING_CELLS = 5
_CHUNK_BYTES = 1 << 16
# FFmpeg would otherwise study the video for seconds before it gives the first packet.
_HASTE = {"analyzeduration": "1", "fpsprobesize": "0", "max_ts_probe": "0"}


def load_av() -> Any:
    try:
        import av
    except ImportError:
        raise InputError(
            "a transport stream needs PyAV; install it with `pip install 'spaam[klv]'`"
        ) from None
    return av


def file_chunks(path: FilePath) -> Iterator[bytes]:
    with open_source(path) as stream:
        yield from iter(partial(stream.read, _CHUNK_BYTES), b"")


class Packets:
    """The sound packets among `chunks`, each as soon as it is whole. The content tells the container."""

    def __init__(self, chunks: Iterable[bytes]) -> None:
        self._chunks = iter(chunks)
        self._splitters: dict[int, Splitter] = defaultdict(Splitter)  # one for each stream of metadata
        self._unread = b""

    @property
    def damaged(self) -> int:
        """How many packets, or stretches of them, have been left out so far."""
        return sum(splitter.damaged for splitter in self._splitters.values())

    def __iter__(self) -> Iterator[Packet]:
        pieces = self._demultiplexed() if self._is_transport() else ((0, chunk) for chunk in self._chunks)
        for stream, data in pieces:
            if data:
                yield from self._splitters[stream].feed(data)
        for splitter in self._splitters.values():
            yield from splitter.feed(b"")

    def read(self, size: int) -> bytes:
        """For FFmpeg, which takes what there is and does not wait for the rest."""
        data = self._unread or next(self._chunks, b"")
        self._unread = data[size:]
        return data[:size]

    def _is_transport(self) -> bool:
        head = b""
        for chunk in self._chunks:
            head = head[-_CHUNK_BYTES:] + chunk
            marks = (head[start::size] for size in (_CELL_BYTES, _CELL_BYTES + 4) for start in range(size))
            transport = any(_SYNC * _TELLING_CELLS in each for each in marks)
            raw = head.startswith((ST_0601, ST_0903))
            if raw or transport or (len(head) > 2 * _CELL_BYTES * _TELLING_CELLS and ST_0601[:11] in head):
                self._chunks = chain([head], self._chunks)
                return transport and not raw
        self._chunks = iter([head])
        return False

    def _demultiplexed(self) -> Iterator[tuple[int, bytes]]:
        """FFmpeg gives up on bad damage, and knows only the streams that it met first, so it starts anew."""
        av = load_av()
        while more := self._unread or next(self._chunks, b""):
            self._unread = more
            with (
                suppress(av.FFmpegError, IndexError),
                av.open(self, "r", "mpegts", container_options=_HASTE, metadata_errors="ignore") as container,
            ):
                if container.streams.data:
                    for packet in container.demux(*container.streams.data):
                        yield packet.stream.id, bytes(packet)
