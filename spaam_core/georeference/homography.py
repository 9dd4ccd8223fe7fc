"""3x3 homographies, which act on columns (x, y, 1)."""

import numpy as np
from numpy.typing import ArrayLike

from spaam_core.data.arrays import Floats
from spaam_core.data.errors import InputError

# Of a determinant against the terms that it is the sum of. This ratio does not depend on either plane's
# units, and a UTM offset over a camera's tilt still leaves it far above this.
_SINGULAR = 1e-12
# Of the fit's second smallest singular value against its largest: below it, a second matrix fits as well.
_DEGENERATE = 1e-6


def checked(values: ArrayLike) -> Floats:
    """Nine numbers, by rows, as a matrix that can be inverted."""
    matrix = np.asarray(values, np.float64).reshape(3, 3)
    if not np.isfinite(matrix).all():
        raise InputError(f"the matrix {matrix.tolist()} must hold finite numbers")
    after, last = [1, 2, 0], [2, 0, 1]
    with np.errstate(all="ignore"):
        terms = np.r_[
            matrix[0] * matrix[1, after] * matrix[2, last], -matrix[0] * matrix[1, last] * matrix[2, after]
        ]
        if not abs(terms.sum()) > _SINGULAR * np.abs(terms).sum():
            raise InputError(
                f"the matrix {matrix.tolist()} is singular: it maps the image to a line or a point"
            )
    return matrix


def depths(matrix: Floats, points: Floats) -> Floats:
    """The third coordinate, whose sign changes at the horizon."""
    return points[:, 0] * matrix[2, 0] + points[:, 1] * matrix[2, 1] + matrix[2, 2]


def apply(matrix: Floats, points: Floats) -> Floats:
    """Where the matrix takes these rows of x and y."""
    # Not a matrix product, whose rounding depends on how many points there are.
    with np.errstate(all="ignore"):
        mapped = points[:, :1] * matrix[:2, 0] + points[:, 1:] * matrix[:2, 1] + matrix[:2, 2]
        return mapped / depths(matrix, points)[:, None]


def between(before: Floats, after: Floats, share: float) -> Floats:
    """At this share of the way between two matrices that differ little, but for their arbitrary scales."""
    after = after * (before[2] @ before[2]) / (before[2] @ after[2])
    return before + share * (after - before)


def fit(source: Floats, target: Floats) -> Floats:
    """The normalized direct linear transform (Hartley and Zisserman, algorithm 4.2)."""
    before, after = _normalizer(source), _normalizer(target)
    known, (u, v) = np.c_[apply(before, source), np.ones(len(source))], apply(after, target).T
    zeros = np.zeros_like(known)
    equations = np.r_[np.c_[known, zeros, -u[:, None] * known], np.c_[zeros, known, -v[:, None] * known]]
    # A row of zeros gives four points their ninth singular vector.
    _, strengths, vectors = np.linalg.svd(np.r_[equations, np.zeros((1, 9))], full_matrices=False)
    matrix = vectors[-1].reshape(3, 3)
    if strengths[7] < _DEGENERATE * strengths[0] or abs(np.linalg.det(matrix)) < _DEGENERATE:
        raise InputError("the points fix no homography; it takes four, of which no three lie on one line")
    if len(set(np.sign(depths(matrix, known)))) > 1:
        raise InputError("the points lie in another order on the ground than in the image; are two swapped?")
    return np.linalg.inv(after) @ matrix @ before


def _normalizer(points: Floats) -> Floats:
    centre = points.mean(axis=0)
    scale = 1 / (float(np.hypot(*(points - centre).T).mean()) or 1.0)
    return np.array([[scale, 0, -scale * centre[0]], [0, scale, -scale * centre[1]], [0, 0, 1]])
