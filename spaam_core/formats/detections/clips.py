"""Notices a file that holds several recordings, whose frames would be laid over each other."""

import logging
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError
from spaam_core.formats.table.arrow import text, to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import CLIP_ROLES, plain

# The name of an image, whose last number counts the frames, and so is no part of its video's name.
_IMAGE_NUMBER = r"(?i)\d+\D*\.(jpe?g|png|tiff?|bmp|webp|txt)$"
# Rows that are sorted by vehicle start again too, but have one detection in each frame of a run.
_MIN_ROWS_PER_FRAME = 1.5
# Shuffled rows go back after a frame or two, and late ones do not go back to the first tenth of the frames.
_MIN_RUN_FRAMES = 5
_EARLY_SHARE = 0.1

log = logging.getLogger(__name__)


@dataclass
class _Span:
    """Where the rows with one value of a column are: in the file's order, and in frames or times."""

    first_row: int
    last_row: int = 0
    rows: int = 0
    start: float = np.inf
    end: float = -np.inf


class Clips:
    """Follows the columns that may name a recording, and the order of the frames."""

    def __init__(self) -> None:
        self._spans: dict[tuple[str, str, str], _Span] = {}  # by role, camera and value
        self._headers: dict[str, str] = {}
        self._rows, self._rises, self._restarts = 0, 0, 0
        self._first_restart = ""
        self._low, self._last = np.inf, -np.inf

    def note(self, batch: Batch, keys: Floats) -> None:
        """`keys` has each row's frame number, or its time if there are none."""
        for role in CLIP_ROLES:
            if role in batch and len(batch):
                self._note_values(batch, role, keys)
        if len(keys) and "camera" not in batch:
            self._note_order(batch, keys)
        self._rows += len(batch)

    def check(self, file: str) -> None:
        """Refuses recordings that overlap, and warns where there is only reason to doubt."""
        groups: dict[tuple[str, str], dict[str, _Span]] = {}
        for (role, camera, value), span in self._spans.items():
            groups.setdefault((role, camera), {})[value] = span
        for (role, _), spans in groups.items():
            self._check_column(file, role, spans)
        runs_are_long = self._rises >= _MIN_RUN_FRAMES * self._restarts
        frames_are_full = self._rows >= _MIN_ROWS_PER_FRAME * (self._rises + self._restarts)
        if self._restarts and runs_are_long and frames_are_full:
            log.warning(
                "%s: the frames start again here. If the file holds several clips, they are laid over each "
                "other; give each a file of its own",
                self._first_restart,
            )

    def _check_column(self, file: str, role: str, spans: dict[str, _Span]) -> None:
        name = self._headers[role]
        if role == "source":  # It may as well count rows or name a detector, but then its values take turns.
            spans = {k: s for k, s in spans.items() if s.last_row - s.first_row < s.rows and s.start < s.end}
        values = sorted(spans, key=lambda value: spans[value].start)
        for earlier, later in pairwise(values):
            # The service gives each feed a tracker of its own, whatever their times are.
            if spans[later].start <= spans[earlier].end or plain(name) == "feed":
                found = (
                    f"several recordings: its column {name!r} has {len(values)} values, such as "
                    f"{earlier!r:.60} and {later!r:.60}. Give each a file of its own. If they are cameras "
                    f"over one scene, give --column camera={name}; if they are one, --column {role}=_"
                )
                if role == "clip":
                    raise InputError(f"{file} holds {found}")
                # Such blocks may also be the tiles of an image, or two detectors' results.
                log.warning("%s may hold %s", file, found)
                return
        if role == "clip" and len(values) > 1:
            log.warning("%s: the values of %r follow each other, and are tracked as one", file, name)

    def _note_values(self, batch: Batch, role: str, keys: Floats) -> None:
        self._headers[role] = batch.headers[role]
        coded = batch.ids(role).dictionary_encode()
        values = pc.replace_substring_regex(coded.dictionary, _IMAGE_NUMBER, "").take(coded.indices)
        if "camera" in batch:
            values = pc.binary_join_element_wise(batch.ids("camera"), values, text("\0"))
        coded = values.dictionary_encode()
        codes = to_numpy(coded.indices)
        groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum())
        for name, rows in zip(coded.dictionary.to_pylist(), groups, strict=False):
            camera, _, value = name.rpartition("\0")
            # A value of one row, such as the row's number, is not worth its memory.
            if value and (role == "clip" or len(rows) > 1 or (role, camera, value) in self._spans):
                span = self._spans.setdefault((role, camera, value), _Span(self._rows + rows[0]))
                span.rows += len(rows)
                span.last_row = self._rows + rows[-1]
                span.start, span.end = min(span.start, keys[rows].min()), max(span.end, keys[rows].max())

    def _note_order(self, batch: Batch, keys: Floats) -> None:
        before = np.r_[self._last, keys[:-1]]
        self._low, self._last = min(self._low, keys.min()), keys[-1]
        restarts = np.flatnonzero((keys < before) & (keys - self._low <= _EARLY_SHARE * (before - self._low)))
        self._rises += int((keys > before).sum())
        self._restarts += len(restarts)
        if len(restarts) and not self._first_restart:
            self._first_restart = batch.where(int(restarts[0]))
