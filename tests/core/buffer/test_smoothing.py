import numpy as np
import pytest

from spaam_core.buffer.graph import LinkGraph
from spaam_core.buffer.smoothing import smooth


def test_smoothing_is_a_weighted_fit_of_a_parabola():
    rng = np.random.default_rng(2)
    time, position = np.cumsum(rng.uniform(0.5, 1.2, 7)), rng.normal(0, 5, (7, 2))
    rows = np.arange(7, dtype=np.int32)
    graph = LinkGraph(position, time, np.arange(7), rows - 1, np.where(rows < 6, rows + 1, -1), np.ones(7), 0)
    t = time - time[3]
    powers, weights = np.vander(t, 3, increasing=True), 1 / (0.3 + 2.0 * np.abs(t) ** 5 / 120)
    normal = powers.T * weights @ powers + np.diag([0, 1 / 2500, 4 / 2.0])
    expected = np.linalg.solve(normal, powers.T * weights @ position)
    assert np.concatenate(smooth(graph, np.array([3]))) == pytest.approx(expected[:2])
