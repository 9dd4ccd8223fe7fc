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


def record(**fields: Any) -> np.dtype:
    """The dtype of `Records`. A field is a type, or a type and a count."""
    return np.dtype(list(fields.items()), align=True)
