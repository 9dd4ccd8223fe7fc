"""The fit on its own, with samples that are drawn on known roads."""

import numpy as np
import pytest

from spaam_core.data.places import as_complex, as_pairs
from spaam_core.data.projection import Projection
from spaam_core.mapfit.fit import Fit, refit
from spaam_core.mapfit.matching import SAMPLE
from spaam_core.roads.network import build_network
from tests.core.traffic import road_map


def town(seed, roads=40):
    """Straight roads of 800 m, at any place and heading. Each is its two ends."""
    rng = np.random.default_rng(seed)
    middles, ways = as_complex(rng.uniform(-700, 700, (roads, 2))), np.exp(2j * np.pi * rng.random(roads))
    return middles[:, None] + 400 * ways[:, None] * (-1, 1)


def grid(half_m):
    ends = np.arange(-half_m, half_m + 1, 80)[:, None] + 1j * half_m * np.array([-1, 1])
    return np.concatenate([ends, 1j * ends])


STRAIGHT = np.array([[-1500, 1500]]) * np.exp(0.3j)


def fitted(driven, error, mapped=None, until_s=24, side=-1):
    """The last fit, and how far it would publish the last samples from where they belong."""
    lines = [as_pairs(road) for road in (driven if mapped is None else mapped)]
    network = build_network(road_map(*lines, oneway=False), Projection((0, 0), False))
    fit, rng = Fit(), np.random.default_rng(0)
    for now in range(4, until_s + 1, 4):
        start, end = rng.permuted(driven[rng.integers(len(driven), size=400)], axis=1).T
        samples, heading = np.zeros(400, SAMPLE), (end - start) / abs(end - start)
        true = start + (end - start) * rng.random(400) + 1j * heading * rng.normal(1.7 * side, 0.7, 400)
        samples["heading"], samples["time"] = heading, now - 3 * rng.random(400)
        samples["place"] = true + error(true, samples["time"])
        fit = refit(fit, network, samples)
    return fit, abs(samples["place"] + fit.published_at(samples["place"], samples["time"]) - true)


@pytest.mark.parametrize("shift", [12j, 20 - 20j, -70 - 65j])
@pytest.mark.parametrize("side", [-1, 1])
def test_shift_rotation_scale_and_drift_are_found_on_either_side_of_the_road(shift, side):
    stretch = 1.01 * np.exp(1j * np.radians(1.2))
    fit, off_m = fitted(town(1), lambda z, t: z * (stretch - 1) + shift + 0.2 * t, side=side)
    figures = fit.summary()
    assert np.quantile(off_m, 0.95) < 1 and figures["map_trust"] > 0.95 and figures["map_uncertainty_m"] < 1
    assert figures["map_rotation_deg"] == pytest.approx(-1.2, abs=0.05)
    assert figures["map_scale"] == pytest.approx(1 / 1.01, abs=0.001)


def test_hills_are_followed_as_the_orbit_turns():
    def hills(z, t):
        return 18 * np.sin(z.real / 230) * np.cos(z.imag / 190) * np.exp(0.03j * t)

    fit, off_m = fitted(town(2), hills, until_s=48)
    assert np.median(off_m) < 1.5 and fit.correction.turn_rate == pytest.approx(0.03, abs=0.006)


@pytest.mark.parametrize("shift", [0, 4 + 4j])
def test_what_a_maps_own_error_explains_is_used_but_not_published(shift):
    fit, off_m = fitted(town(1), lambda z, t: shift)
    assert fit.sure and off_m == pytest.approx(abs(shift), abs=0.01)
    assert fit.correction.similarity[0] == pytest.approx(-shift, abs=0.5)


@pytest.mark.parametrize(
    ("driven", "mapped"),
    [(STRAIGHT, STRAIGHT), (grid(320), grid(1600)), (town(1), town(2)), (town(3, 4), town(4, 200))],
    ids=["one straight road", "a grid", "another town", "a denser town"],
)
@pytest.mark.parametrize("shift", [0, 50 + 25j])
def test_nothing_is_moved_on_a_guess(driven, mapped, shift):
    assert fitted(driven, lambda z, t: shift, mapped)[1] == pytest.approx(abs(shift), abs=0.01)


def test_a_map_is_trusted_only_where_it_fits():
    roads = town(1)
    assert not fitted(roads, lambda z, t: 0, town(2))[0].sure
    unmapped = town(5, 8) + 2000
    fit = fitted(np.concatenate([roads, unmapped]), lambda z, t: 30, roads)[0]
    assert fit.trust_at(roads.mean(axis=1) + 30).min() > 0.9 > 0.1 > fit.trust_at(unmapped.mean(axis=1)).max()


@pytest.mark.parametrize("after", [0, -40j])
def test_a_jump_of_the_navigation_is_followed(after):
    assert fitted(town(1), lambda z, t: np.where(t < 20.5, 30, after), until_s=28)[1].max() < 1.5
