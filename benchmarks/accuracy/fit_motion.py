"""Fits `Coasting` to true tracks: `python -m benchmarks.accuracy.fit_motion SCENE...`."""

import argparse
from pathlib import Path

import numba
import numpy as np
from scipy.optimize import minimize

from spaam_core.data.projection import Projection
from spaam_core.formats import read_detections, read_tracks
from spaam_core.motion.coasting import coast
from spaam_core.motion.filter import follow, from_step
from spaam_core.motion.parameters import Coasting, Dynamics, Pace
from spaam_core.paper.labels import labelled_detections

_SAMPLES, _BEFORE, _AFTER = 2500, 7, 3


def stretches(scene: Path, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Samples of x, y and time around a gap of 2 to 16 s, and the variance of the scene's noise."""
    detections = read_detections(scene / "detections.csv")
    position, time, vehicle = labelled_detections(detections, read_tracks(scene / "truth.csv"))
    order = np.lexsort((time, vehicle))
    rows = np.column_stack([Projection.around(position, detections.lonlat).to_metres(position), time])[order]
    vehicle, interval_s = vehicle[order], np.median(np.diff(np.unique(time)))
    gap = np.ceil(np.exp(rng.uniform(np.log(2.3), np.log(16), 20 * _SAMPLES)) / interval_s).astype(int)
    first = rng.integers(0, len(rows) - _BEFORE - _AFTER - gap.max(), len(gap))
    before = first[:, None] + np.arange(_BEFORE)
    taken = np.hstack([before, before[:, -1:] + gap[:, None] + np.arange(_AFTER)])
    span_s = rows[taken[:, -1], 2] - rows[first, 2]
    unbroken = (vehicle[first] == vehicle[taken[:, -1]]) & (
        span_s < 1.3 * (taken[:, -1] - first) * interval_s
    )
    samples = rows[taken[unbroken][:_SAMPLES]]
    noise = (np.median(np.abs(np.diff(samples[:, :4, :2], 3, axis=1))) / 0.6745) ** 2 / 20
    return samples, max(0.5 * noise, 0.02)


@numba.njit(error_model="numpy")
def misfit(dynamics: Dynamics, samples: np.ndarray) -> float:
    """The mean of minus the log density of the detections after the gap."""
    total = 0.0
    for sample in samples:
        m = from_step(dynamics, 2.0, *_step(sample, 1), 0.0)
        for k in range(2, len(sample)):
            dx, dy, dt = _step(sample, k)
            density, m = coast(dynamics, m, dx, dy, dt) if k == _BEFORE else follow(dynamics, m, dx, dy, dt)
            total -= np.log(density + 1e-7) * (k >= _BEFORE)
    return total / len(samples)


@numba.njit
def _step(sample: np.ndarray, k: int) -> tuple[float, float, float]:
    return sample[k, 0] - sample[k - 1, 0], sample[k, 1] - sample[k - 1, 1], sample[k, 2] - sample[k - 1, 2]


def _model(logs: np.ndarray) -> Coasting:
    values = np.exp(logs).tolist()
    return Coasting((Pace(*values[:5]), Pace(*values[5:10]), Pace(*values[10:15])), *values[15:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", help="folders with detections.csv and truth.csv")
    data = [stretches(scene, np.random.default_rng(0)) for scene in parser.parse_args().scenes]
    start = np.log([*np.ravel(Coasting().paces), *Coasting()[1:]])

    def misfits(logs: np.ndarray) -> list[float]:
        return [misfit(Dynamics(noise, coasting=_model(logs)), samples) for samples, noise in data]

    # The pull towards the present values holds those that the data hardly decide.
    best = minimize(
        lambda logs: np.mean(misfits(logs)) + 1e-3 * np.sum((logs - start) ** 2),
        start,
        method="L-BFGS-B",
        options={"maxiter": 40, "eps": 1e-5},
    ).x
    print("misfit of each scene:", np.round(misfits(start), 2), "->", np.round(misfits(best), 2))
    print(_model(np.log([float(f"{value:.2g}") for value in np.exp(best)])))


if __name__ == "__main__":
    main()
