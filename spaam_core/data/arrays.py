"""Array types, by what they hold."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Texts = NDArray[Any]  # of dtype TEXT
Arrays = dict[str, NDArray[Any]]

TEXT = np.dtypes.StringDType()

# An array with a structured dtype, or one element of it. Kernels read its fields as attributes.
Records = Any


class _Record(np.void):  # type: ignore[misc]  # numpy's own `record` does the same.
    """Gives plain Python a record's fields as attributes, as numba does, for NUMBA_DISABLE_JIT=1."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").fields
        return self[name] if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def record(**fields: Any) -> np.dtype:
    """The dtype of `Records`. A field is a type, or a type and a count."""
    return np.dtype((_Record, np.dtype(list(fields.items()), align=True)))


def pairs(records: Records, first: str, second: str) -> Floats:
    """Two fields of the records, as the columns of one array."""
    return np.column_stack([records[first], records[second]])
