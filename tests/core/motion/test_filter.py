"""The filter against a plain reference."""

import numpy as np
import pytest

from spaam_core.motion import filter as motion
from spaam_core.motion.parameters import Agility, Dynamics, Noise

DYNAMICS = Dynamics(0.25, 0.0)


def test_without_manoeuvres_the_filter_is_a_kalman_filter():
    steady = Noise(0.7, 1.0, 1e9)
    agility = Agility(steady, steady, 0.0, 0.0, 0.0)
    dynamics = DYNAMICS._replace(along=agility, across=agility, standing_share=1.0)
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 2, 12))
    seen = np.outer(times, (12, 5)) + rng.normal(0, 0.5, (12, 2))
    m = motion.from_step(dynamics, 2.0, *(seen[1] - seen[0]), times[1] - times[0], 0.0)
    state = np.array([seen[1], (m.vx, m.vy)])
    covariance = np.array([[m.along.pp, m.along.pv], [m.along.pv, m.along.vv]])
    for k in range(2, 12):
        dt = times[k] - times[k - 1]
        step = np.array([[1, dt], [0, 1]])
        state = step @ state
        covariance = step @ covariance @ step.T + 0.7 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        variance, error = covariance[0, 0] + 0.25, seen[k] - state[0]
        gain = covariance[0] / variance
        state, covariance = state + np.outer(gain, error), covariance - np.outer(gain, gain) * variance

        density, m = motion.follow(dynamics, m, *(seen[k] - seen[k - 1]), dt)
        assert seen[k] + (m.x, m.y) == pytest.approx(state[0])
        assert (m.vx, m.vy) == pytest.approx(state[1])
        assert density == pytest.approx(
            np.exp(-error @ error / variance / 2) / (2 * np.pi * variance), rel=0.1
        )


@pytest.mark.parametrize("speed", [1.0, 12.0, 30.0])
def test_the_forecast_is_a_density_that_the_gate_covers(speed):
    m = motion.resumed(DYNAMICS, 8, speed, 0.0, 1.0, 0.0)
    gate = motion.gate(DYNAMICS, m, 1.0, 1.0)
    dx, dy = np.meshgrid(speed + np.arange(-25, 25, 0.6), np.arange(-25, 25, 0.6))
    mass = np.vectorize(lambda x, y: motion.follow(DYNAMICS, m, x, y, 1.0)[0])(dx, dy) * 0.6**2
    inside = ((dx - gate.x) / gate.along_m) ** 2 + ((dy - gate.y) / gate.across_m) ** 2 < 1
    assert mass.sum() == pytest.approx(1, abs=0.01)
    assert mass[inside].sum() > 0.99
