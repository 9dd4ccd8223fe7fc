"""One step of the fit: weighted least squares of each sample's distance from its road.

Only the distance across a road is measured, so the priors decide what the roads in view leave open.
"""

import numpy as np
from scipy.linalg import solveh_banded

from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.data.places import Complexes, as_pairs, rms
from spaam_core.mapfit.correction import Correction, Lattice
from spaam_core.mapfit.matching import Matches
from spaam_core.runtime.kernels import kernel

# The standard deviations of the priors. Navigation is off by tens of metres, and drifts slowly.
_SHIFT_M = 50.0
_SCALE, _ROTATION = 0.01, 0.015
_DRIFT_MPS = 0.3
_TURN_RATE = 0.03  # an orbit takes a few minutes
_SIDES = 1.0, 0.5  # most maps draw a one-way road along its middle
# A shift that is being published is held this close to the last, should the roads in view cease to fix it.
_HELD_M = 5.0
# The prior of a node is this many times the field so far, so that the field can grow where there are hills.
# Half of it takes on that field's direction, since hills shift every place along the line of sight.
_FIELD_GAIN, _LEAST_FIELD_M = 2.0, 1.5
# Samples along one road share the map's error and their lane, so this many count as one.
_SAMPLES_ALIKE = 2.0
# A sample of this age counts half, since drift is not steady for long.
_HALF_WEIGHT_S = 15.0
_LEAST_RADIUS_M = 100.0
# The uncertainty is averaged over this many samples.
_PROBES = 50


def freshness(samples: Records) -> Floats:
    """The weight of each sample, which is 1 for the newest."""
    return 1.0 / (1.0 + ((samples["time"].max() - samples["time"]) / _HALF_WEIGHT_S) ** 2)


def solve(
    samples: Records, matches: Matches, before: Correction, field_m: float = 0.0, held: bool = False
) -> tuple[Correction, float]:
    """A better correction than `before`, under which `matches` were made, and its uncertainty in metres.

    A field of `field_m` is allowed for, even if `before` has none. If `held`, the similarity keeps near that
    of `before`. The uncertainty is that of the similarity at a typical sample, as one standard deviation.
    """
    places, times, normal = samples["place"].astype(complex), samples["time"], matches.normal.conj()
    centre = complex(places.mean())
    radius_m = max(rms(places - centre), _LEAST_RADIUS_M)
    new = Correction(float(times.max()), centre, radius_m, lattice=Lattice.around(places))
    elapsed_s, lever = new.elapsed_s(times), new.lever(places)
    old_similarity, old_field = before.similarity_at(places, times), before.field_at(places, times)

    # The unknowns of the whole scene: the similarity's four complex numbers, the turn rate and the sides.
    basis = np.column_stack([np.ones(len(places)), lever, elapsed_s, elapsed_s * lever])
    turning = (normal * 1j * elapsed_s * old_field).real
    scene = np.column_stack([_as_reals(normal[:, None] * basis), turning, -matches.side_m])
    wanted = (normal * (old_similarity + old_field)).real - matches.left_m + turning * before.turn_rate
    spread = [_SHIFT_M, _SHIFT_M, _SCALE * radius_m, _ROTATION * radius_m, *[_DRIFT_MPS] * 4, _TURN_RATE]
    precision = np.array([*spread, *_SIDES]) ** -2.0

    # Those of the field are two for each node that a sample touches.
    nodes, shares = new.lattice.stencil(places)
    used, column = np.unique(nodes, return_inverse=True)
    root = np.sqrt(matches.on_road * freshness(samples) / (matches.variance * _SAMPLES_ALIKE))
    entries = _as_reals((root * normal * np.exp(1j * before.turn_rate * elapsed_s))[:, None] * shares)
    columns = (2 * column.reshape(-1, 1) + (0, 1)).reshape(entries.shape)
    so_far = as_pairs(old_field * np.exp(-1j * before.turn_rate * elapsed_s)) * _FIELD_GAIN
    shape = so_far.T @ so_far / len(places)
    node_prior = (shape + np.trace(shape) / 2 * np.eye(2)) / 2 + (field_m + _LEAST_FIELD_M) ** 2 * np.eye(2)

    # The field is eliminated first, which leaves a small dense system.
    rest = np.column_stack([scene, wanted]) * root[:, None]
    band, coupling = _normal_equations(columns, entries, rest, 2 * len(used))
    node_precision = np.linalg.inv(node_prior)
    band[0] += np.tile(node_precision.diagonal(), len(used))
    band[1, 0::2] += node_precision[0, 1]
    absorbed = solveh_banded(band, coupling, lower=True)
    reduced = rest.T @ rest - coupling.T @ absorbed
    information, evidence = reduced[:-1, :-1] + np.diag(precision), reduced[:-1, -1]
    covariance = np.linalg.inv(information)
    if held:
        kept = np.array([old_similarity.mean(), np.mean(old_similarity * lever.conj())])
        information[range(4), range(4)] += _HELD_M**-2
        evidence[:4] += kept.view(float) * _HELD_M**-2
    values = np.linalg.solve(information, evidence)
    at_nodes = np.zeros(new.lattice.columns * new.lattice.rows, complex)
    at_nodes[used] = (absorbed[:, -1] - absorbed[:, :-1] @ values).view(complex)

    # The field makes up for part of any error in the similarity, and only what is left of it counts.
    probes = slice(None, None, len(places) // _PROBES + 1)
    made_up = (absorbed[0::2, :4] + 1j * absorbed[1::2, :4])[column.reshape(-1, 9)[probes]]
    effect = np.kron(basis[probes, :2], (1, 1j)) - np.einsum("ij,ijk->ik", shares[probes], made_up)
    variance = np.einsum("ij,jk,ik->", effect, covariance[:4, :4], effect.conj()).real / len(effect)
    similarity, sides = values[:8].view(complex), np.clip(values[9:], -1.0, 1.0)
    new = new._replace(similarity=similarity, field=at_nodes, turn_rate=float(values[8]), sides=sides)
    return new, float(np.sqrt(variance))


def _as_reals(factors: Complexes) -> Floats:
    """The factors of x and y in the real part of each `factor * (x + 1j * y)`, side by side."""
    return np.ascontiguousarray(factors.conj(), complex).view(float)


@kernel
def _normal_equations(columns: Ints, entries: Floats, rest: Floats, size: int) -> tuple[Floats, Floats]:
    """`F.T @ F` as a lower band, and `F.T @ rest`, for the sparse matrix `F` of these rising columns."""
    band = np.zeros(((columns[:, -1] - columns[:, 0]).max() + 1, size))
    coupling = np.zeros((size, rest.shape[1]))
    for row in range(len(columns)):
        for i in range(columns.shape[1]):
            for j in range(i, columns.shape[1]):
                band[columns[row, j] - columns[row, i], columns[row, i]] += entries[row, i] * entries[row, j]
            for j in range(rest.shape[1]):
                coupling[columns[row, i], j] += entries[row, i] * rest[row, j]
    return band, coupling
