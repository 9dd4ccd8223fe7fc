"""A detector's boxes, which files and messages give by their corners or by a corner and a size."""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Arrays, Floats

# So that a width is the same whether it was written, or is the difference of two edges.
_DECIMALS = 6


class Boxes(NamedTuple):
    corner: Floats  # left and top
    size: Floats

    @classmethod
    def of(cls, sides: tuple[str, ...], column: Callable[[str], Floats]) -> "Boxes":
        """`sides` is from `sides_among`."""
        corner, other = (np.column_stack((column(a), column(b))) for a, b in (sides[:2], sides[2:]))
        return cls(corner, np.round(other - corner, _DECIMALS) if "right" in sides else other)

    @classmethod
    def around(cls, centre: Floats, size: Floats) -> "Boxes":
        return cls(np.round(centre - size / 2, _DECIMALS), np.round(size, _DECIMALS))

    @property
    def centre(self) -> Floats:
        return self.corner + self.size / 2

    @property
    def attributes(self) -> Arrays:
        return dict(zip(("width", "height", "left", "top"), (*self.size.T, *self.corner.T), strict=True))


def sides_among(names: Container[str]) -> tuple[str, ...]:
    """The four of these names that make a box, if any do."""
    for far in (("right", "bottom"), ("width", "height")):
        if all(name in names for name in ("left", "top", *far)):
            return ("left", "top", *far)
    return ()
