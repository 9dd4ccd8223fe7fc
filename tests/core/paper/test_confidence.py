"""Both confidence models, and the file of labelled links."""

import json
import logging
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spaam_core import InputError, SettingsError, TrackerSettings
from spaam_core.paper.confidence import MixtureConfidence
from spaam_core.paper.marginal import marginal_confidence
from spaam_core.paper.methods import make_method
from spaam_core.paper.mixture import DegenerateFit, Moments, fit_mixture
from spaam_core.paper.model import read_model
from tests.core.paper.toys import block_of, drive, roads

SAMPLE = Path(__file__).with_name("model-v1.json")


def links_like(rng, count, mean, spread):
    return rng.normal(mean, spread, (count, 2))


@pytest.mark.parametrize("temperature", [1.0, 0.1, 0.001])
def test_marginal_confidence_is_the_share_among_rivals_and_the_dummy(temperature):
    block = block_of(
        drive((0, 0), (10, 0), range(6)),
        {3: (20, 10)},
        paper_temperature=temperature,
        paper_split_guard=False,
    )
    # Out of frame 2: straight on; a right angle to the lone detection, with Γ = 1/4, 1/4 and 1/2; or the end.
    costs = np.array([-1, -math.exp(-12.5 / 4 - 2.8 * 2 / 6), -math.exp(-2.8 * 3 / 6)])
    weights = np.exp((costs.min() - costs) / temperature)
    assert marginal_confidence(block, block.open_links())[2] == pytest.approx(weights[0] / weights.sum())


def test_the_tighter_component_is_the_right_one_even_if_smaller():
    rng = np.random.default_rng(0)
    right, wrong = links_like(rng, 1500, 0.98, 0.01), links_like(rng, 3500, 0.5, 0.2)
    mixture = fit_mixture(np.concatenate([right, wrong]), None, rng)
    assert mixture.confidence(right).mean() > 0.98 and mixture.confidence(wrong).mean() < 0.02
    assert mixture.right.links == pytest.approx(1500, rel=0.1)


def test_the_semi_supervised_fit_is_a_fixed_point_of_em_on_all_links():
    rng = np.random.default_rng(1)
    labelled = links_like(rng, 2000, 0.9, 0.05)
    features = np.concatenate([links_like(rng, 300, 0.96, 0.02), links_like(rng, 200, 0.5, 0.2)])
    mixture = fit_mixture(features, Moments.of(labelled, np.ones(2000)), rng)

    share = mixture.confidence(features)
    joint = []
    for rows, weight in (
        (np.vstack([features, labelled]), np.r_[share, np.ones(2000)]),
        (features, 1 - share),
    ):
        mean, covariance = np.average(rows, 0, weight), np.cov(rows.T, aweights=weight, bias=True)
        joint.append(weight.sum() * multivariate_normal(mean, covariance).pdf(features))
    np.testing.assert_allclose(share, joint[0] / sum(joint), atol=2e-3)
    typical = np.array([[0.85, 0.85]])
    assert mixture.confidence(typical) > 0.9 > 0.1 > fit_mixture(features, None, rng).confidence(typical)


@pytest.mark.parametrize(
    ("parts", "reason"),
    [
        ([(10, 0.9, 0.1)], "there are 10 links"),
        ([(100, 1.0, 0.0)], "look alike"),
        ([(100, 0.9, 0.1), (100, 0.2, 0.01)], "less regular"),
        ([(200, 1.0, 0.0), (2, 0.2, 0.1)], "nearly every link"),
    ],
)
def test_degenerate_fits_are_named(parts, reason):
    rng = np.random.default_rng(2)
    with pytest.raises(DegenerateFit, match=reason):
        fit_mixture(np.concatenate([links_like(rng, *part) for part in parts]), None, rng)


def test_a_degenerate_fit_falls_back_and_warns_once(caplog):
    block = block_of(drive((0, 0), (10, 0), range(50)))
    confidence, links = MixtureConfidence(block.settings, has_map=False), block.open_links()
    with caplog.at_level(logging.WARNING):
        for _ in range(2):
            found = confidence(block, links, np.random.default_rng(0))
    np.testing.assert_array_equal(found, marginal_confidence(block, links))
    assert len(caplog.records) == 1 and "all links look alike" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_model_opens(tmp_path, encoding):
    (tmp_path / "model.json").write_text(SAMPLE.read_text(), encoding)
    model = read_model(tmp_path / "model.json")
    assert model.moments(4).covariance.shape == (4, 4) and model.moments(2).mean.min() > 0.8
    assert model.to_json() == SAMPLE.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3, "mean": None}, "has version 3"),
        ({"version": 2, "weights": {"lag_s": 5}}, "unknown weight 'lag_s'"),
        ({"version": 2, "weights": {"paper_gap_weight": -1}}, "paper_gap_weight is -1.0"),
        ({"format": "other"}, "spaam fit"),
        ({"links": 0}, r"\$.links"),
        ({"mean": [1.0]}, "do not make a Gaussian"),
        ({"covariance": (-np.eye(4)).tolist()}, "do not make a Gaussian"),
    ],
)
def test_a_bad_model_is_refused_by_name(tmp_path, change, message):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(SAMPLE.read_text()) | change))
    with pytest.raises(InputError, match=f"bad.json.*{message}"):
        read_model(tmp_path / "bad.json")


def test_a_model_must_have_the_same_neighbours():
    with pytest.raises(SettingsError, match="paper_neighbours is 3"):
        make_method(TrackerSettings(method="spaam-em", paper_model=str(SAMPLE), paper_neighbours=3), roads())
