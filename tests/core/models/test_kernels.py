"""Kernels against plain references."""

import numba
import numpy as np
import pytest

from spaam_core.buffer.graph import Trellis
from spaam_core.buffer.smoothing import smooth
from spaam_core.models import motion
from spaam_core.models.cells import EMPTY, claim, find, make_cells, with_room
from spaam_core.models.tuning import Tuning
from spaam_core.runtime.kernels import COMPILE_NOTICE, explaining_the_wait

TUNING = Tuning()
DYNAMICS = motion.Dynamics(TUNING.along, TUNING.across, TUNING.turning, 0.25, 0.0)


def test_without_manoeuvres_the_filter_is_a_kalman_filter():
    steady = motion.Noise(0.7, 1.0, 1.0, 1e9)
    agility = motion.Agility(steady, steady, 0.0, 0.0, 0.0, 0.0)
    dynamics = DYNAMICS._replace(along=agility, across=agility)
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
    gate = motion.gate(DYNAMICS, m, 1.0, TUNING.gate_sigmas)
    dx, dy = np.meshgrid(speed + np.arange(-25, 25, 0.6), np.arange(-25, 25, 0.6))
    mass = np.vectorize(lambda x, y: motion.follow(DYNAMICS, m, x, y, 1.0)[0])(dx, dy) * 0.6**2
    inside = ((dx - gate.x) / gate.along_m) ** 2 + ((dy - gate.y) / gate.across_m) ** 2 < 1
    assert mass.sum() == pytest.approx(1, abs=0.01)
    assert mass[inside].sum() > 0.99


def test_cells_count_as_a_dictionary_does():
    cells, expected = make_cells(10.0, np.dtype([("count", np.float32)])), {}
    places = np.random.default_rng(1).uniform(-150, 150, (1500, 2)).tolist()
    for x, y in places:
        cells = with_room(cells, 1)
        cells.records["count"][claim(cells, x, y)] += 1
        expected[x // 10, y // 10] = expected.get((x // 10, y // 10), 0) + 1
    assert (cells.keys != EMPTY).sum() == cells.used[0] == len(expected)
    assert all(cells.records["count"][find(cells, x, y)] == expected[x // 10, y // 10] for x, y in places)
    assert cells.records["count"][find(cells, 5e5, 5e5)] == 0


def test_smoothing_is_a_weighted_fit_of_a_parabola():
    rng = np.random.default_rng(2)
    time, position = np.cumsum(rng.uniform(0.5, 1.2, 7)), rng.normal(0, 5, (7, 2))
    rows = np.arange(7, dtype=np.int32)
    trellis = Trellis(position, time, np.arange(7), rows - 1, np.where(rows < 6, rows + 1, -1), np.ones(7), 0)
    t = time - time[3]
    powers, weights = np.vander(t, 3, increasing=True), 1 / (0.3 + 2.0 * np.abs(t) ** 5 / 120)
    normal = powers.T * weights @ powers + np.diag([0, 1 / 2500, 4 / 2.0])
    expected = np.linalg.solve(normal, powers.T * weights @ position)
    assert np.concatenate(smooth(trellis, np.array([3]))) == pytest.approx(expected[:2])


def test_compiling_is_announced_once_and_compiled_code_is_not():
    double, said = numba.njit(lambda value: 2 * value), []
    for _ in range(2):
        with explaining_the_wait(said.append):
            double(1), double(1.5)
    assert said == [COMPILE_NOTICE]
