"""Fits `Coasting` to true tracks by maximum likelihood, and prints it beside the shipped values.

python -m benchmarks.accuracy.fit SCENE...
"""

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

_SAMPLES, _BEFORE, _AFTER = 1500, 7, 3
# Rough guesses, from which the fit starts. A weak pull towards them holds what the data hardly decide.
_GUESS = {
    "steady": {"variance": 0.4, "standing_share": 0.005, "carry": 2.0},
    "rough": {"weight": 0.1, "variance": 10.0, "standing_share": 0.3, "carry": 1.2},
    "motion": {"rolling_mps": 1.5, "unrest": 5.0, "steady_mps": 25.0, "usual_mps": 10.0, "leftover": 0.5},
    "road": {"drift": 0.015, "bend": 0.006, "turn": 0.7, "straight_m": 300.0, "corner_m": 100.0},
    "heading": {"lane_change": 4.0, "curl": 0.4, "curl_spread": 0.7},
}
_PULL = 3e-3


def stretches(scene: Path, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Samples of x, y and time around a gap of 2 to 16 s, and the variance of the scene's noise."""
    detections = read_detections(scene / "detections.csv")
    position, time, vehicle = labelled_detections(detections, read_tracks(scene / "truth.csv"))
    order = np.lexsort((time, vehicle))[np.count_nonzero(vehicle < 0) :]  # Clutter sorts first.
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
    values = iter(np.exp(logs).tolist())
    steady, rough, *others = ({name: next(values) for name in group} for group in _GUESS.values())
    rest = {name: value for group in others for name, value in group.items()}
    return Coasting(Pace(weight=1.0, **steady), Pace(**rough), **rest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", type=Path, nargs="+", help="folders with detections.csv and truth.csv")
    data = [stretches(scene, np.random.default_rng(0)) for scene in parser.parse_args().scenes]
    start = np.log([value for group in _GUESS.values() for value in group.values()])

    def misfits(model: Coasting) -> np.ndarray:
        return np.array([misfit(Dynamics(noise, coasting=model), samples) for samples, noise in data])

    best = minimize(
        lambda logs: misfits(_model(logs)).mean() + _PULL * np.sum((logs - start) ** 2),
        start,
        method="L-BFGS-B",
        options={"maxiter": 40, "eps": 1e-5},
    ).x
    fitted = _model(np.log([float(f"{value:.2g}") for value in np.exp(best)]))
    print(
        "misfit of each scene:", misfits(Coasting()).round(2), "shipped,", misfits(fitted).round(2), "fitted"
    )
    for name, shipped, value in zip(Coasting._fields, Coasting(), fitted, strict=True):
        print(f"{name:12} {np.round(shipped, 5).tolist()} shipped, {np.round(value, 5).tolist()} fitted")


if __name__ == "__main__":
    main()
