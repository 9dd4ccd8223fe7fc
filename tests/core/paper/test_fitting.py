"""Learning the cost's weights, and whose weights count."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from spaam_core import TrackerSettings
from spaam_core.buffer.graph import NONE
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.paper import fitting
from spaam_core.paper.cost import Weights
from spaam_core.paper.labels import Labelled
from spaam_core.paper.methods import make_method
from spaam_core.paper.model import read_model
from tests.core.paper.toys import roads

FIRST_VERSION = Path(__file__).with_name("model-v1.json")


def weaving(seed):
    """Cars that weave from side to side of a straight road, which the printed weights cannot abide."""
    rng, time = np.random.default_rng(seed), np.repeat(np.arange(16.0), 12)
    vehicle = np.tile(np.arange(12), 16)
    x = 150 * vehicle + 12 * time
    y = 11 * np.sin(0.9 * time + rng.uniform(0, 7, 12)[vehicle])
    return Labelled(np.column_stack([x, y]) + rng.normal(0, 0.1, (len(x), 2)), time, vehicle)


@pytest.mark.slow
def test_learnt_weights_make_fewer_mistakes_on_other_traffic(tmp_path):
    network, other = roads([(-99, 0), (2500, 0)]), weaving(1)
    model = fitting.fit_model(weaving(0), network, TrackerSettings())
    (tmp_path / "model.json").write_bytes(model.to_json())

    def wrong_links(**settings):
        graph, method = other.unlinked(), make_method(TrackerSettings(method="spaam-em", **settings), network)
        method.link_all(graph, Work())
        method.reestimate(graph, np.random.default_rng(0), FULL_EFFORT, Work())
        return (graph.successor != other.true_links(10.0).successor).sum()

    assert model.weights != {name: getattr(TrackerSettings, name) for name in model.weights}
    assert wrong_links(paper_model=str(tmp_path / "model.json")) < wrong_links() / 2


def test_a_large_scene_is_sampled_where_its_labels_are():
    time = np.repeat(np.arange(100.0), 1000)
    x = np.tile(np.arange(1000.0), 100)
    vehicle = np.where((time >= 60) & (time < 92) & (x > 950), x, NONE).astype(int)
    sample = fitting._sample(Labelled(np.column_stack([x, x]), time, vehicle))
    assert len(sample.time) < 10_000 and (sample.vehicle != NONE).sum() == (vehicle != NONE).sum()
    assert (np.diff(sample.time) >= 0).all()


@pytest.mark.parametrize("method", ["spaam-em", "mda-icm"])
def test_given_weights_win_over_a_models_and_those_over_the_printed(tmp_path, method):
    model = read_model(FIRST_VERSION)
    model.version, model.weights = 2, {"paper_motion_weight": 5.0, "paper_gap_weight": 4.0}
    (tmp_path / "model.json").write_bytes(model.to_json())
    settings = TrackerSettings(method=method, paper_model=str(tmp_path / "model.json"))

    def weights(settings):
        return Weights.of(make_method(settings, roads()).settings)[:4]

    assert weights(settings) == weights(pickle.loads(pickle.dumps(settings))) == (5, 0.02, 100, 4)
    assert weights(replace(settings, paper_gap_weight=1.0)) == (5, 0.02, 100, 1)
    assert weights(replace(settings, paper_motion_weight=12.5)) == (12.5, 0.02, 100, 4)
    assert weights(replace(settings, paper_model=str(FIRST_VERSION))) == (12.5, 0.02, 100, 2.8)
