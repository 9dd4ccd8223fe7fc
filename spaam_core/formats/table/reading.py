"""What the reader of a table is told, and how it reports the rows that it cannot use."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from spaam_core.data.arrays import Ints
from spaam_core.data.errors import InputError
from spaam_core.formats.table.columns import Roles

_MAX_NAMED = 20

log = logging.getLogger(__name__)


class Unstated(InputError):
    """The file does not say something that this argument of `read_detections` would."""

    def __init__(self, message: str, option: str = "") -> None:
        super().__init__(message)
        self.option = option


class BadRows(InputError):
    """Rows of a batch that share a fault. The messages are those of the first few."""

    def __init__(self, messages: Iterable[str], serials: Ints) -> None:
        self.messages, self.serials = list(islice(messages, _MAX_NAMED)), serials
        super().__init__(self.messages[0])

    def __reduce__(self) -> tuple[type, tuple[list[str], Ints]]:
        return BadRows, (self.messages, self.serials)


@dataclass
class Skipped:
    """The bad rows so far. Unless they are `allowed`, the first one stops the reading."""

    allowed: bool = False
    advice: str = ""
    count: int = 0
    messages: list[str] = field(default_factory=list)

    def add(self, *messages: str, count: int = 1) -> None:
        if not self.allowed:
            raise InputError(messages[0] + self.advice) from None
        self.count += count
        self.messages += messages[: _MAX_NAMED - len(self.messages)]

    def report(self, file: str) -> None:
        if self.count:
            unnamed = self.count - len(self.messages)
            lines = [*self.messages, *[f"and {unnamed:,} more"] * (unnamed > 0)]
            rows = f"{self.count:,} bad row{'s' * (self.count > 1)}"
            log.warning("skipped %s of %s:\n  %s", rows, file, "\n  ".join(lines))


@dataclass(frozen=True)
class Reading:
    roles: Roles
    format: str | None = None
    encoding: str | None = None
    names: Sequence[str] | None = None  # of the columns, in place of a header
    pixels: bool = False  # whether to take image positions, in a format that also has others
    truth: bool = False
    header: str = ""  # one that would do, for a table that must have one
    skipped: Skipped = field(default_factory=Skipped)

    @property
    def of_tracks(self) -> bool:
        return "track_id" in self.roles

    @property
    def id_role(self) -> str:
        return "track_id" if self.of_tracks else "detection_id"
