"""A stretch of a table's rows, and the reading of its cells as numbers, times and text."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.formats.table.arrow import from_numpy, text, to_numpy
from spaam_core.formats.table.columns import CLIP_ROLES
from spaam_core.formats.table.dates import seconds_of
from spaam_core.formats.table.reading import BadRows, Skipped, Unstated

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_DIGITS_AND_MARKS = r"^[-+]?[\d.,]+([eE][-+]?\d+)?$"
_GROUPED = r"^[-+]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Above this a float no longer holds every whole number.
_MAX_EXACT = 2**53
# In a batch of several files, a row's number also holds that of its file.
ROWS_PER_FILE = 2**32

T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """`cells` and `headers` are by role. `rows` numbers the rows as an editor shows them."""

    file: str
    cells: dict[str, pa.Array]
    headers: dict[str, str]
    all_headers: list[str]
    rows: Ints
    row_word: str = "line"
    decimal_comma: bool = False  # whether 1,234 is known to be a little over one
    format: str = "csv"
    files: Sequence[str] = ()  # those of a folder
    geometry: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)  # of frame messages, by row
    serials: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # tell rows of one line apart

    def __post_init__(self) -> None:
        if len(self.serials) != len(self.rows):
            object.__setattr__(self, "serials", np.arange(len(self.rows)))

    @classmethod
    def of_texts(cls, file: str, roles: Sequence[str], records: Mapping[int, Sequence[str]]) -> "Batch":
        """`records` has each row's cells by its number. A cell whose role is "" is skipped."""
        cells = {
            role: pa.array([record[place] for record in records.values()], pa.string())
            for place, role in enumerate(roles)
            if role
        }
        return cls(
            file, cells, {role: role for role in cells}, list(cells), np.array(list(records), np.int64)
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, role: object) -> bool:
        return role in self.cells

    def select(self, kept: Flags) -> "Batch":
        if kept.all():
            return self
        cells = {role: column.filter(from_numpy(kept)) for role, column in self.cells.items()}
        return replace(self, cells=cells, rows=self.rows[kept], serials=self.serials[kept])

    def without_blank_rows(self) -> "Batch":
        blank = np.full(len(self), bool(self.cells))
        for role in self.cells:
            if blank.any() and role not in CLIP_ROLES:
                blank &= self.blank(role)
        return self.select(~blank)

    def only(self, roles: Mapping[str, str]) -> "Batch":
        """With these columns alone. `roles` gives, for each new role, the one that it has now."""
        cells = {new: self.cells[old] for new, old in roles.items()}
        return replace(self, cells=cells, headers={new: self.headers[old] for new, old in roles.items()})

    def where(self, row: int) -> str:
        file, number = divmod(int(self.rows[row]), ROWS_PER_FILE)
        return f"{self.files[file] if self.files else self.file}, {self.row_word} {number}"

    def complaint(self, role: str, row: int, problem: str) -> str:
        if role not in self:
            return f"{self.where(row)}: {problem}"
        value = self.cells[role][int(row)].as_py()
        found = "empty" if value in (None, "") else repr(value)[:60]
        return f"{self.where(row)}: {self.headers[role]} is {found}; {problem}"

    def require(self, role: str, good: Flags, problem: str) -> None:
        if not good.all():
            bad = np.flatnonzero(~good)
            raise BadRows((self.complaint(role, row, problem) for row in map(int, bad)), self.serials[bad])

    def refuse(self, role: str, problems: Mapping[int, str]) -> None:
        """As `require`, for rows that each have a problem of their own."""
        if bad := sorted(problems):
            raise BadRows((self.complaint(role, row, problems[row]) for row in bad), self.serials[bad])

    def read_past(self, skipped: Skipped, read: "Callable[[Batch], T]") -> T:
        """What `read` makes of this batch, once the rows that it refuses have gone to `skipped`."""
        batch = self
        while True:
            try:
                return read(batch)
            except BadRows as bad:
                skipped.add(*bad.messages, count=len(bad.serials))
                batch = batch.select(~np.isin(batch.serials, bad.serials))

    def lacks(self, what: str, advice: str, option: str = "") -> InputError:
        found = ", ".join(filter(None, self.all_headers))[:200]
        return Unstated(f"{self.file} has no {what}; its columns are: {found}. {advice}", option)

    @property
    def has_coarse_degrees(self) -> bool:
        return "lon" in self and self.cells["lon"].type in (pa.float32(), pa.float16())

    def blank(self, role: str) -> Flags:
        column = self.cells[role]
        if pa.types.is_string(column.type):
            return to_numpy(pc.binary_length(self.texts(role))) == 0
        return to_numpy(column.is_null())

    def texts(self, role: str) -> pa.Array:
        """Trimmed, and empty where there is no value."""
        try:
            column = self.cells[role].cast(pa.string())
        except pa.ArrowException as error:
            raise InputError(self.complaint(role, 0, "it must be a number or text")) from error
        return pc.utf8_trim_whitespace(pc.coalesce(column, text("")) if column.null_count else column)

    def matches(self, role: str, pattern: str) -> Flags:
        return _matches(self.texts(role), pattern)

    def ids(self, role: str) -> pa.Array:
        """Text in which one id has one spelling: `12.0` is `12`, and accents are composed."""
        column = self.texts(role)
        if any(pc.any(pc.ends_with(column, f"{mark}0")).as_py() for mark in ".,"[: 1 + self.decimal_comma]):
            column = pc.replace_substring_regex(column, r"^(-?\d+)[.,]0$", r"\1")
        if pc.all(pc.string_is_ascii(column)).as_py() is False:
            column = pa.array([unicodedata.normalize("NFC", cell) for cell in column.to_pylist()])
        return column

    def numbers(self, role: str) -> Floats:
        try:
            values = to_numpy(self.cells[role].cast(pa.float64(), safe=False))
        except pa.ArrowException:
            values = to_numpy(self._plain_numbers(role).cast(pa.float64()))
        self.require(role, np.isfinite(values), "it must be a finite number")
        return values

    def optional_numbers(self, role: str) -> Floats:
        """NaN where the cell is blank, or there is no such column."""
        values = np.full(len(self), np.nan)
        if role in self:
            given = ~self.blank(role)
            values[given] = self.select(given).numbers(role)
        return values

    def usable_numbers(self, role: str) -> tuple[Floats, str]:
        """NaN also where a cell is no number, with the complaint about the first such cell, if any."""
        values, skipped = np.full(len(self), np.nan), Skipped(allowed=True)
        serials, usable = self.read_past(skipped, lambda rest: (rest.serials, rest.optional_numbers(role)))
        if not skipped.count:
            return usable, ""
        values[np.isin(self.serials, serials)] = usable
        return values, skipped.messages[0]

    def whole_numbers(self, role: str) -> Ints:
        values = self.numbers(role)
        whole = (values == np.round(values)) & (np.abs(values) < _MAX_EXACT)
        self.require(role, whole, "it must be a whole number of at most 15 digits")
        return values.astype(np.int64)

    def holds_dates(self, role: str) -> bool:
        column = self.cells[role]
        if not pa.types.is_string(column.type):
            return pa.types.is_temporal(column.type)
        return bool(pc.any(pc.match_substring_regex(column[:100], r"\d[:T]\d|\d[-/]\d+[-/]\d")).as_py())

    def dates(self, role: str) -> Floats:
        """Seconds since 1970, or since midnight for times of day that have no date column."""
        column = self.cells[role]
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            self.require(role, ~self.blank(role), "it must be a time")
            per_second = _TICKS_PER_SECOND[column.type.unit]
            seconds, ticks = np.divmod(to_numpy(column.cast(pa.int64())), per_second)
            return seconds + ticks / per_second
        column = self.texts(role)
        if role != "date" and "date" in self and pc.all(pc.match_substring_regex(column, r"^\d+:")).as_py():
            column = pc.binary_join_element_wise(self.texts("date"), column, text(" "))
        coded = column.dictionary_encode()
        codes, values, problems = to_numpy(coded.indices), [], {}
        for code, cell in enumerate(coded.dictionary.to_pylist()):
            try:
                values.append(seconds_of(cell))
            except ValueError as error:
                problems[code] = str(error)
        bad = np.flatnonzero(np.isin(codes, list(problems))).tolist()
        self.refuse(role, {row: problems[codes[row]] for row in bad})
        return np.array(values)[codes]

    def doubtful_point(self) -> tuple[str, int] | None:
        """A cell such as 1.234 among semicolons, where nothing shows that its point marks decimals."""
        found = None
        for role in self.cells if self.decimal_comma else ():
            grouped = self.matches(role, _GROUPED % (r"\.", ","))
            if (self.matches(role, r"^[-+]?\d*\.\d+$") & ~grouped).any():
                return None
            if found is None and grouped.any() and not self.matches(role, ",").any():
                found = role, int(grouped.argmax())
        return found

    def _plain_numbers(self, role: str) -> pa.Array:
        column = pc.utf8_normalize(self.texts(role), "NFKC")
        column = pc.replace_substring(column, "\N{MINUS SIGN}", "-")
        column = pc.replace_substring_regex(column, r"[ '](\d{3})", r"\1")
        if pc.any(pc.match_substring(column, ",")).as_py():
            self.require(role, _matches(column, _DIGITS_AND_MARKS), "it must be a number")
            column = self._without_commas(role, column)
        self.require(role, _matches(column, _NUMBER), "it must be a number")
        return column

    def _without_commas(self, role: str, column: pa.Array) -> pa.Array:
        commas, points = _matches(column, ","), _matches(column, r"\.")
        could_group = _matches(column, _GROUPED % (",", r"\."))
        if (could_group | ~commas).all():
            if points.any() and (not self.decimal_comma or (commas & points).any()):
                return pc.replace_substring(column, ",", "")
            problem = "the comma could mark decimals or thousands, so write the number with a decimal point"
            self.require(role, ~commas | self.decimal_comma, problem)
        grouped = _matches(column, _GROUPED % (r"\.", ","))
        if commas.sum() < (points & ~grouped).sum():
            self.require(role, ~commas, "other rows have a decimal point, so use one kind throughout")
        self.require(role, grouped | ~points, "other rows have a decimal comma, so use one kind throughout")
        return pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")


def _matches(column: pa.Array, pattern: str) -> Flags:
    return to_numpy(pc.match_substring_regex(column, pattern))
