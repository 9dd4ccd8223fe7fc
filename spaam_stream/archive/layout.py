"""Where an archive keeps what: `feed=NAME/hour=2026-05-01T12/FILE.parquet`.

A file's name says what it holds. So a listing is the index, and there is no other to fall out of step.
"""

import hashlib
import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import msgspec
import numpy as np

from spaam_core.data.errors import InputError

VERSION = 1
# Readers of Parquet folders pass over names that begin with an underscore or a dot.
MARKER = "_spaam.json"
# The folder of a file without rows. `feed_folder` makes this of no name and it sorts last.
TEXT_HINT = "feed=~~%7E"
# File systems allow 255 bytes.
_MAX_FOLDER_NAME = 200
_NAME = re.compile(r"t(-?\d+)_(-?\d+)-id(-?\d+)_(-?\d+)-n(\d+)-(\w+)-o(\d+)_(\d+)-at(\d+)_(\d+)\.parquet")


class Marker(msgspec.Struct):
    version: int
    id: str = ""


class Piece(NamedTuple):
    """One file: all of its feed and hour that `source` has from `first_offset` to `last_offset`."""

    folder: Path
    first_s: int
    last_s: int
    first_id: int
    last_id: int
    rows: int
    source: str  # the topic, its partition and the kind of coordinates
    first_offset: int
    last_offset: int
    first_published_s: int
    last_published_s: int

    @property
    def path(self) -> Path:
        return self.folder / (
            f"t{self.first_s}_{self.last_s}-id{self.first_id}_{self.last_id}-n{self.rows}-{self.source}"
            f"-o{self.first_offset}_{self.last_offset}-at{self.first_published_s}_{self.last_published_s}.parquet"
        )

    @property
    def lonlat(self) -> bool:
        return self.source.endswith("lonlat")

    def overlaps(self, other: "Piece") -> bool:
        """Whether their messages interleave, as those of one run's neighbouring hours can."""
        shared = self.first_offset <= other.last_offset and other.first_offset <= self.last_offset
        return shared and self.source == other.source


def feed_folder(root: Path, feed: str) -> Path:
    """Percent-encoded, as Hive's partitions are, so that no name can lead out of the archive."""
    name = quote(feed, safe="")
    if len(name) > _MAX_FOLDER_NAME:
        name = f"{quote(feed[:15], safe='')}~{hashlib.blake2b(feed.encode(), digest_size=8).hexdigest()}"
    return root / f"feed={name}"


def hour_folder(feed: Path, hour: int) -> Path:
    """`hour` counts from 1970, where a feed's clock that begins at 0 lies too."""
    return feed / f"hour={np.datetime64(hour, 'h')}"


def feeds_in(root: Path) -> list[Path]:
    """The folders of an archive's feeds."""
    return [folder for folder in subfolders(root, "feed") if folder.name != TEXT_HINT]


def subfolders(folder: Path, key: str) -> list[Path]:
    return [folder / name for name in _listing(folder) if name.startswith(f"{key}=")]


def pieces_in(hour: Path) -> tuple[list[Piece], list[Piece]]:
    """Its files by source and offset; and those that a compaction has replaced, but not yet deleted."""
    found = [
        Piece(hour, *(text if k == 5 else int(text) for k, text in enumerate(match.groups())))  # type: ignore[arg-type]
        for match in map(_NAME.fullmatch, _listing(hour))
        if match
    ]
    current: list[Piece] = []
    replaced = []
    for piece in sorted(found, key=lambda p: (p.source, p.first_offset, -p.last_offset)):
        if current and current[-1].source == piece.source and piece.last_offset <= current[-1].last_offset:
            replaced.append(piece)
        else:
            current.append(piece)
    return current, replaced


def pieces_of(feed: Path) -> list[Piece]:
    """The current files of a feed's folder, in the order of their messages."""
    pieces = (piece for hour in subfolders(feed, "hour") for piece in pieces_in(hour)[0])
    return sorted(pieces, key=lambda piece: (piece.first_published_s, piece.first_offset))


def read_marker(root: Path) -> Marker | None:
    try:
        marker = msgspec.json.decode((root / MARKER).read_bytes(), type=Marker)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, msgspec.DecodeError) as error:
        raise InputError(f"cannot read {root / MARKER}: {error}") from None
    if marker.version > VERSION:
        raise InputError(f"{root} has version {marker.version}, and this spaam reads {VERSION}; upgrade it")
    return marker


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):  # It has just expired.
        return []
