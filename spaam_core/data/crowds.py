"""Finds detections that lie too close together to be vehicles. Tracking them would take seconds a frame."""

import numpy as np

from spaam_core.data.arrays import Flags, Floats

# A full car park has a car for every 12 square metres, so this leaves room for six boxes of each.
SQUARE_M = 20.0
MAX_IN_SQUARE = 200
TOO_DENSE = f"over {MAX_IN_SQUARE} detections in {SQUARE_M:g} by {SQUARE_M:g} m"


def beyond_crowd(offsets_m: Floats, side_m: float = SQUARE_M, most: int = MAX_IN_SQUARE) -> Flags:
    """Which positions come after the first `most` in their square of a grid."""
    beyond = np.zeros(len(offsets_m), np.bool_)
    if len(offsets_m) > most:
        cells = np.rint(offsets_m / side_m).astype(np.int64)
        squares = cells[:, 0] * 2**32 + cells[:, 1]
        ordered = np.sort(squares)
        if (surplus := ordered[most:] == ordered[:-most]).any():
            beyond[np.argsort(squares, kind="stable")[most:][surplus]] = True
    return beyond
