"""Writes, compacts and expires an archive's files.

Each file appears whole, and is named for the messages that it holds. A writer passes over what a folder has
already, so segments that are read again after a crash, or by two instances at once, are stored once.
"""

import fcntl
import logging
import math
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from spaam_core.data.errors import InputError
from spaam_core.data.tracks import Alternatives
from spaam_core.formats.files.atomic import atomic_output, naming_failures
from spaam_core.formats.tracks.notes import packed, unpacked
from spaam_stream.archive import geoparquet, layout
from spaam_stream.archive.layout import Piece
from spaam_stream.messages.results import SegmentBatch

# A file of so many rows is left as it is. Merging takes about 0.5 kB of memory a row.
FULL_ROWS = 400_000
_MANY_FILES = 12
# An hour that nothing has been added to for so long has its last small files merged.
_SETTLED_S = 300
# A file expires whole, so its points may differ in age by only this share of the time that they are kept.
_KEEP_SHARE = 0.1
_HOUR_S = 3600
# So that any time that a feed may have makes a name.
_MAX_TIME_S = 1e15
# The folders of feeds whose names other programs may take for a number, a date or a flag.
_NO_TEXT = re.compile(r"feed=([-.\d]|%2B|(true|false|nan|inf)$)", re.IGNORECASE)

log = logging.getLogger(__name__)


class Slice(NamedTuple):
    """What one batch holds of one hour. `piece` describes the file that it would make alone."""

    piece: Piece
    table: pa.Table
    footer: geoparquet.Footer


class Archive:
    """A folder that several threads and processes may write to. Making one creates it.

    `tidy` deletes points `keep_s` after they were published.
    """

    def __init__(self, root: Path, keep_s: float = math.inf) -> None:
        self.root, self._keep_s = root, keep_s
        self._latest_s: dict[Path, float] = {}  # on the clock of each open feed
        self.file_span_s = _KEEP_SHARE * keep_s
        with naming_failures(root):
            root.mkdir(parents=True, exist_ok=True)
            with self._locked(root):
                if layout.read_marker(root) is None:
                    if [name for name in os.listdir(root) if name[0] != "." and name != "lost+found"]:
                        raise InputError(f"{root} holds other files and is no archive; give an empty folder")
                    _store(root / layout.MARKER, layout.Marker(layout.VERSION, secrets.token_hex(4)))
        self.id = (layout.read_marker(root) or layout.Marker(0)).id

    def offset(self, source: str) -> int | None:
        """All of the source's messages before it are in the files."""
        try:
            return msgspec.json.decode((self.root / f"_{source}.json").read_bytes(), type=int)
        except (FileNotFoundError, msgspec.DecodeError):
            return None

    def set_offset(self, source: str, offset: int) -> None:
        """Note that all of the source's messages before `offset` have been added."""
        with self._locked(self.root):
            _sweep_partial(self.root)
            _store(self.root / f"_{source}.json", offset)

    def slices(self, batch: SegmentBatch, source: str, offset: int, published_s: float) -> Iterator[Slice]:
        """A whole batch as `add` takes it. `offset` and `published_s` are those of its last message."""
        segments, feed = batch.segments, layout.feed_folder(self.root, batch.feed)
        points, source = segments.points, f"{source}_{'lonlat' if batch.lonlat else 'xy'}"
        # Ends are stored at the batch's latest time, which is never before their tracks' last points.
        before_s = self._latest_s.pop(feed, None)
        known = [
            time for time in (*points.time.tolist(), *batch.frame_times, batch.final_time) if time is not None
        ]
        if not known and segments.ends.any():  # The end of a feed that was silent comes without any time.
            known = (
                [piece.last_s for piece in layout.pieces_of(feed)[-1:]] if before_s is None else [before_s]
            )
        if not known:
            return
        latest_s = max(known)
        if not batch.closed:
            self._latest_s[feed] = latest_s
        times = np.append(points.time, [latest_s] * bool(segments.ends.any())).clip(-_MAX_TIME_S, _MAX_TIME_S)
        hours = (times // _HOUR_S).astype(np.int64)
        frames = batch.frame_times or points.time[~points.interpolated].tolist() or [latest_s]
        clock, rivals = (float(min(frames)), float(max(frames))), segments.alternatives
        for hour in np.unique(hours).tolist():
            own, ended = points[hours[: len(points)] == hour], segments.ends & (hour == hours.max())
            ends = {
                reason: segments.track_id[ended & (segments.end_reason == reason)].tolist()
                for reason in np.unique(segments.end_reason[ended]).tolist()
            }
            ids, span = np.append(own.track_id, segments.track_id[ended]), times[hours == hour]
            piece = Piece(
                layout.hour_folder(feed, hour),
                *(math.floor(span.min()), math.ceil(span.max()), int(ids.min()), int(ids.max()), len(own)),
                *(source, offset, offset, max(0, int(published_s)), max(0, math.ceil(published_s))),
            )
            alternatives = packed(rivals[rivals.time // _HOUR_S == hour])
            footer = geoparquet.Footer(batch.feed, ends, clock=clock, alternatives=alternatives)
            yield Slice(piece, geoparquet.table_of(own, batch.lonlat), footer)

    def add(self, slices: Sequence[Slice]) -> int:
        """Store those that are not there yet, and say how many points those have."""
        rows = 0
        for (folder, source), group in groupby(sorted(slices, key=_home), _home):
            with self._locked(folder.parent):
                folder.mkdir(exist_ok=True)
                stored = [
                    piece.last_offset for piece in layout.pieces_in(folder)[0] if piece.source == source
                ]
                new = [each for each in group if each.piece.last_offset > max(stored, default=-1)]
                for run in _by_run(new):
                    rows += _write(run).rows
                    _sync(folder.parent, self.root)
            if _NO_TEXT.match(folder.parent.name) and not (self.root / layout.TEXT_HINT).exists():
                self._hint_at_text()
        return rows

    def tidy(self, now_s: float, hours: Sequence[Path] | None = None) -> None:
        """Delete old files and what a crash has left, and merge small ones: in these folders, or in all."""
        everywhere = hours is None
        if hours is None:
            hours = [hour for feed in layout.feeds_in(self.root) for hour in layout.subfolders(feed, "hour")]
        # All is deleted first, since on a full disk only that makes room for a merge.
        for hour in hours:
            with self._locked(hour.parent):
                current, replaced = layout.pieces_in(hour)
                old = [piece for piece in current if piece.last_published_s < now_s - self._keep_s]
                for piece in replaced + old:
                    piece.path.unlink()
                _sweep_partial(hour)
                _remove_if_empty(hour, hour.parent)
        for hour in filter(Path.exists, hours):
            with self._locked(hour.parent):
                for group in self._small_groups(layout.pieces_in(hour)[0], now_s):
                    _merge(group)
                _remove_if_empty(hour.parent)
        if everywhere:
            self._hint_at_text()

    def _hint_at_text(self) -> None:
        """Readers guess the type of `feed` from the folders' names, so beside 007 one name must be text."""
        feeds = [feed for feed in layout.feeds_in(self.root) if _NO_TEXT.match(feed.name)]
        hint = self.root / layout.TEXT_HINT
        if not feeds and hint.exists():
            shutil.rmtree(hint, ignore_errors=True)
        for feed in () if hint.exists() else feeds[:1]:
            with self._locked(feed):
                for piece in layout.pieces_of(feed)[:1]:
                    (hint / piece.folder.name).mkdir(parents=True, exist_ok=True)
                    table, footer = geoparquet.read(piece)[:0], geoparquet.Footer("", {})
                    with atomic_output(hint / piece.folder.name / "no-rows.parquet") as stream:
                        geoparquet.write(stream, table, piece.lonlat, footer)

    def _small_groups(self, pieces: list[Piece], now_s: float) -> Iterator[list[Piece]]:
        """Neighbours that are worth merging."""
        group: list[Piece] = []
        for piece, following in zip(pieces, [*pieces[1:], None], strict=False):
            group.append(piece)
            is_complete = (
                sum(each.rows for each in group) >= FULL_ROWS
                or (following is None and now_s - piece.last_published_s > _SETTLED_S)
                or (following is not None and not self._may_join(group, following))
            )
            if is_complete or (following is None and len(group) >= _MANY_FILES):
                if len(group) > 1:
                    yield group
                group = []

    def _may_join(self, group: list[Piece], piece: Piece) -> bool:
        span_s = piece.last_published_s - group[0].first_published_s
        if piece.source != group[0].source or piece.rows >= FULL_ROWS or span_s > self.file_span_s:
            return False
        try:
            return not geoparquet.begins_another_run(group[-1], piece, geoparquet.read_footer)
        except (pa.ArrowException, OSError):  # A damaged file stays alone, and queries name it.
            return False

    @contextmanager
    def _locked(self, folder: Path) -> Iterator[None]:
        """The lock's file lies in the root, since a feed's folder goes when all of it has expired."""
        name = ".lock" if folder == self.root else f".lock{zlib.crc32(folder.name.encode()) % 64}"
        with open(self.root / name, "ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            folder.mkdir(exist_ok=True)
            yield


def _home(each: Slice) -> tuple[Path, str]:
    return each.piece.folder, each.piece.source


def _by_run(slices: Sequence[Slice]) -> Iterator[Sequence[Slice]]:
    """No file holds two runs."""
    footers, first = {each.piece: each.footer for each in slices}, 0
    for end, each in enumerate(slices, 1):
        if end == len(slices) or geoparquet.begins_another_run(
            each.piece, slices[end].piece, footers.__getitem__
        ):
            yield slices[first:end]
            first = end


def _write(slices: Sequence[Slice]) -> Piece:
    columns = dict(zip(Piece._fields, zip(*(each.piece for each in slices), strict=True), strict=True))
    spans: dict[str, Any] = {
        name: (min if name.startswith("first") else max)(values) for name, values in columns.items()
    }
    piece = Piece(**spans)._replace(rows=sum(columns["rows"]))
    footer = geoparquet.Footer(slices[0].footer.feed, {})
    if clocks := [each.footer.clock for each in slices if each.footer.clock]:
        footer.clock = min(first for first, _ in clocks), max(last for _, last in clocks)
    footer.alternatives = packed(Alternatives.concatenate(unpacked(s.footer.alternatives) for s in slices))
    for each in slices:
        for reason, ids in each.footer.ends.items():
            footer.ends.setdefault(reason, []).extend(ids)
    with atomic_output(piece.path) as stream:
        geoparquet.write(stream, geoparquet.joined(each.table for each in slices), piece.lonlat, footer)
    _sync(piece.folder)
    return piece


def _merge(pieces: list[Piece]) -> None:
    try:
        slices = [Slice(p, geoparquet.read(p), geoparquet.read_footer(p)) for p in pieces]
    except (pa.ArrowException, OSError) as error:
        log.error("cannot merge damaged files", extra={"folder": str(pieces[0].folder), "cause": str(error)})
        return
    _write(slices)
    for piece in pieces:
        piece.path.unlink()


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):  # It is not empty, or another instance was first.
            folder.rmdir()


def _store(path: Path, value: object) -> None:
    with atomic_output(path) as stream:
        stream.write(msgspec.json.encode(value) + b"\n")


def _sweep_partial(folder: Path) -> None:
    for path in folder.glob(".*.partial"):
        path.unlink()


def _sync(*folders: Path) -> None:
    """So that after a loss of power no file is missing whose offset or whose sources are gone."""
    for folder in folders:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
