"""Fits a field of errors over one frame: an affine map, a shift for each of several regions, or both.

Regions are found as in a regression tree, by straight cuts that each must explain more than noise would. So a
mosaic's seams need not be known, and a frame that has no error gets no correction.
"""

import math

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.runtime.kernels import kernel

_DIRECTIONS, _BINS, _MAX_REGIONS = 12, 48, 24
# What a cut, and what an affine map, must take off the sum of squared errors, in units of their variance.
_CUT_PRICE, _AFFINE_PRICE = 14.0, 10.0
# A region needs more than a vehicle or two, which may be manoeuvring.
_MIN_WEIGHT = 2.5


def fit_field(places: Floats, errors: Floats, weights: Floats, variance: float, prior: float) -> Floats:
    """The field at each place. An error of weight 1 has this `variance`, and the field that of `prior`."""
    if weights.sum() < 3:
        return np.zeros_like(errors)
    centred = places - weights @ places / weights.sum()
    basis = np.column_stack(
        [centred / math.sqrt(weights @ (centred**2).sum(axis=1) / weights.sum() + 1), np.ones(len(places))]
    )
    weighted, shrink = basis.T * weights, variance / prior
    affine = basis @ np.linalg.solve(weighted @ basis + shrink * np.eye(3), weighted @ errors)
    best, lowest = np.zeros_like(errors), np.inf
    for base, price in ((np.zeros_like(errors), 0.0), (affine, _AFFINE_PRICE)):
        field, cuts = _regions(centred, errors - base, weights, variance, shrink)
        misfit = weights @ ((errors - base - field) ** 2).sum(axis=1) / variance + price + _CUT_PRICE * cuts
        if misfit < lowest:
            best, lowest = base + field, misfit
    return best


@kernel
def _regions(
    places: Floats, errors: Floats, weights: Floats, variance: float, shrink: float
) -> tuple[Floats, int]:
    """Each place's shift, and the number of cuts."""
    field, rows = np.empty_like(errors), np.arange(len(places))
    bounds, count = np.zeros((2 * _MAX_REGIONS, 2), np.int64), 1
    bounds[0, 1] = len(rows)
    for region in range(len(bounds)):
        if region == count:
            break
        first, end = bounds[region, 0], bounds[region, 1]
        gain, cos, sin, level, x, y = _best_cut(places, errors, weights, rows[first:end], shrink)
        middle = first
        for k in range(first, end):
            row = rows[k]
            field[row, 0], field[row, 1] = x, y
            if places[row, 0] * cos + places[row, 1] * sin < level:
                rows[k], rows[middle], middle = rows[middle], row, middle + 1
        if gain > _CUT_PRICE * variance and count + 2 <= len(bounds):
            bounds[count, 0], bounds[count, 1], bounds[count + 1, 0], bounds[count + 1, 1] = (
                first,
                middle,
                middle,
                end,
            )
            count += 2
    return field, count // 2


@kernel
def _best_cut(
    places: Floats, errors: Floats, weights: Floats, rows: Ints, shrink: float
) -> tuple[float, float, float, float, float, float]:
    """What the best cut gains, its normal and level, and the region's shift without it."""
    w = x = y = best = best_cos = best_sin = best_level = 0.0
    for row in rows:
        w, x, y = w + weights[row], x + weights[row] * errors[row, 0], y + weights[row] * errors[row, 1]
    for direction in range(_DIRECTIONS):
        cos, sin = math.cos(math.pi * direction / _DIRECTIONS), math.sin(math.pi * direction / _DIRECTIONS)
        low, high, sums = np.inf, -np.inf, np.zeros((_BINS + 1, 3))
        for row in rows:
            along = places[row, 0] * cos + places[row, 1] * sin
            low, high = min(low, along), max(high, along)
        step = (high - low) / _BINS + 1e-6
        for row in rows:
            k = min(max(int((places[row, 0] * cos + places[row, 1] * sin - low) / step), 0), _BINS)
            sums[k, 0] += weights[row]
            sums[k, 1] += weights[row] * errors[row, 0]
            sums[k, 2] += weights[row] * errors[row, 1]
        w1 = x1 = y1 = 0.0
        for k in range(_BINS - 1):
            w1, x1, y1 = w1 + sums[k, 0], x1 + sums[k, 1], y1 + sums[k, 2]
            gain = (x1 * x1 + y1 * y1) / (w1 + shrink) + ((x - x1) ** 2 + (y - y1) ** 2) / (w - w1 + shrink)
            gain -= (x * x + y * y) / (w + shrink)
            if gain > best and min(w1, w - w1) > _MIN_WEIGHT:
                best, best_cos, best_sin, best_level = gain, cos, sin, low + (k + 1) * step
    return best, best_cos, best_sin, best_level, x / (w + shrink), y / (w + shrink)
