"""Places and shifts in metres as complex numbers, `x + 1j * y`, so that a product turns and scales them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spaam_core.data.arrays import Floats

Complexes = NDArray[np.complexfloating[Any, Any]]


def as_complex(pairs: Floats) -> Complexes:
    """Rows of x and y as complex numbers."""
    return pairs[:, 0] + 1j * pairs[:, 1]


def as_pairs(places: Complexes) -> Floats:
    """Complex numbers as rows of x and y."""
    return places.astype(complex).view(float).reshape(-1, 2)


def rms(values: Complexes) -> float:
    """The root mean square of their sizes."""
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
