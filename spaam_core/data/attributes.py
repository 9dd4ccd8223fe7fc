"""What a detector says of each detection besides its place: named columns of numbers or of text."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.data.arrays import TEXT, Arrays
from spaam_core.data.errors import InputError

# These name things, even where they are written as numbers.
_LABELS = ("class", "camera")


def checked(attributes: Mapping[str, ArrayLike], count: int, where: str) -> Arrays:
    """Each column as floats, where NaN is missing, or as text, where "" is."""
    columns = {}
    for name, given in attributes.items():
        column = np.asarray(given)
        if column.shape != (count,):
            raise InputError(f"{where}: {column.size} values of {name} for {count} positions; give one each")
        columns[name] = _converted(name, column, where)
    return columns


def _converted(name: str, column: np.ndarray, where: str) -> np.ndarray:
    numeric = column.dtype.kind in "biuf"
    if name in ("score", "width", "height") or (numeric and name not in _LABELS):
        try:
            return column.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}: {name} must hold numbers ({error})") from error
    if column.dtype.kind in "fO":
        return np.array([_label(value) for value in column.tolist()], TEXT)
    return column.astype(TEXT)


def _label(value: object) -> str:
    if value is None or value != value:
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def missing(like: np.ndarray, count: int) -> np.ndarray:
    return np.full(count, np.nan) if like.dtype.kind == "f" else np.full(count, "", TEXT)


def concatenated(parts: Sequence[Arrays], counts: Sequence[int]) -> Arrays:
    """A column that a part lacks is missing there. One that is text in any part is text in all."""
    joined = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        like = min((part[name] for part in parts if name in part), key=lambda one: one.dtype.kind == "f")
        columns = [
            part[name] if name in part else missing(like, n) for part, n in zip(parts, counts, strict=True)
        ]
        if like.dtype.kind != "f":
            columns = [_converted("class", column, "") for column in columns]
        joined[name] = np.concatenate(columns)
    return joined
