"""Reads what a detector says of a detection besides where it is, and filters by it."""

import logging

import numpy as np
import pyarrow as pa

from spaam_core.data.arrays import Flags, Floats
from spaam_core.data.columns import ATTRIBUTES, kept_name
from spaam_core.data.errors import InputError
from spaam_core.formats.detections.options import Options
from spaam_core.formats.table.arrow import from_numpy, to_numpy
from spaam_core.formats.table.batch import Batch
from spaam_core.formats.table.columns import KEPT

_TEXTS = ("class", "camera")

log = logging.getLogger(__name__)


class AttributeReader:
    """Reads the optional columns of each batch. A cell that is no number is missing, with one warning."""

    def __init__(self, options: Options) -> None:
        self._min_score = options.min_score
        self._classes = None if options.classes is None else {_folded(str(name)) for name in options.classes}
        self._warned: set[str] = set()
        self._classes_seen: set[str] = set()

    def check(self, first: Batch) -> None:
        filters = (("score", "--min-score", self._min_score), ("class", "--classes", self._classes))
        for role, flag, wanted in filters:
            if wanted is not None and role not in first:
                raise first.lacks(f"{role} column, which {flag} needs", f"Name it with --column {role}=NAME")

    def check_remainder(self, file: str, remaining: int) -> None:
        if self._classes and (absent := self._classes - set(map(_folded, self._classes_seen))):
            held = ", ".join(sorted(self._classes_seen))[:200]
            problem = f"{file} has no detection of class {', '.join(sorted(absent))}; its classes are {held}"
            if not remaining:
                raise InputError(problem)
            log.warning("%s", problem)
        if self._min_score is not None and not remaining:
            raise InputError(f"{file} has no detection with a score of {self._min_score:g} or more")

    def wanted(self, batch: Batch) -> Flags:
        """The rows that pass the filters."""
        passed = np.ones(len(batch), bool)
        if self._min_score is not None:
            passed &= batch.optional_numbers("score") >= self._min_score
        if self._classes is not None:
            if "class" not in batch:
                return np.zeros(len(batch), bool)
            coded = batch.ids("class").dictionary_encode()
            names = coded.dictionary.to_pylist()
            self._classes_seen.update(names)
            chosen = np.array([_folded(name) in self._classes for name in names], bool)
            passed &= chosen[to_numpy(coded.indices)]
        return passed

    def read(self, batch: Batch) -> dict[str, pa.Array]:
        """The score, class, camera, features and kept columns, by the names that a frame gives them."""
        columns = {}
        for role in batch.cells:
            if role == "score" or role.startswith("feature_"):
                columns[role] = from_numpy(self.numbers(batch, role))
            elif role in _TEXTS:
                columns[role] = batch.ids(role)
        written = {batch.headers[role] for role in ATTRIBUTES if role in columns}
        for role in batch.cells:
            if role.startswith(KEPT) and batch.headers[role] not in written:
                columns[kept_name(role.removeprefix(KEPT))] = batch.texts(role)
        return columns

    def numbers(self, batch: Batch, role: str) -> Floats:
        values, complaint = batch.usable_numbers(role)
        if complaint and role not in self._warned:
            log.warning("%s. Such cells are taken as missing", complaint)
            self._warned.add(role)
        return values


def _folded(name: str) -> str:
    return name.strip().casefold().removesuffix(".0")
