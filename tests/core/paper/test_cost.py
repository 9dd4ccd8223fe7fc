"""The paper's cost against values worked out by formula, and against a plain reading of the equations."""

import math

import numpy as np
import pytest

from spaam_core.association.interface import track_cost
from spaam_core.paper.cost import Chain, PaperCost, link_features
from tests.core.paper.toys import block_of, drive, roads

EASTWARD = [(-500, 0), (500, 0)]


def cost_of(track, frames, network=None, rows=None, guard=False, **settings):
    block = block_of(track, network=network, paper_split_guard=guard, paper_road_slack_m=0.0, **settings)
    chain, rows = Chain.for_window(frames, block.weights), np.array(rows or range(len(track)), np.int32)
    cost = PaperCost(block.evidence, block.weights, chain, frames, block.weights.neighbours)
    return track_cost(cost, block.links, rows)


def test_a_flawless_track_costs_minus_one():
    assert cost_of(drive((0, 0), (10, 0), range(5)), 5, roads(EASTWARD)) == pytest.approx(-1)


def test_dummies_are_a_penalty_and_velocities_skip_them():
    assert cost_of(drive((0, 0), (10, 0), [0, 1, 3, 4]), 5) == pytest.approx(-math.exp(-2.8 / 5))
    assert cost_of({0: (0, 0)}, 8) == pytest.approx(-math.exp(-2.8 * 7 / 8))


def test_a_worked_example():
    # Velocities (10, 0) and (16, 12): Γm = 2·10·20 / 500 = 0.8 and Γθ = 0.8, so Γ = 0.2 on both links.
    # Rd = 2/2, 2/2 and 10/2; Rθ = 0 and 1 - 0.8. One frame of four is a dummy.
    exponent = (12.5 * 0.4 + 0.02 * 7 + 100 * 0.2) / 3 + 2.8 / 4
    cost = cost_of({0: (0, -2), 1: (10, -2), 2: (26, 10)}, 4, roads(EASTWARD))
    assert math.log(-cost) == pytest.approx(-exponent) == pytest.approx(-9.08)


def test_only_a_one_way_road_has_a_wrong_way():
    track = drive((0, 0), (-10, 0), range(4))
    assert cost_of(track, 4, roads(EASTWARD, oneway=False)) == pytest.approx(-1)
    assert math.log(-cost_of(track, 4, roads(EASTWARD))) == pytest.approx(-100 * 2 * 3 / 4)


def test_a_bridge_overhead_and_leaving_the_map_cost_no_direction():
    under = cost_of(drive((-10, 1), (10, 0), range(3)), 3, roads(EASTWARD, [(0, -99), (0, 99)]))
    assert under == pytest.approx(-math.exp(-0.02 / 2))
    assert cost_of(drive((0, 50), (0, 10), range(3)), 3, roads(EASTWARD)) == pytest.approx(-1)


def test_standing_still_is_regular_and_never_nan():
    assert cost_of(drive((0, 0), (0, 0), range(4)), 4, roads(EASTWARD)) == pytest.approx(-1)
    # The stop counts as 2 m/s, so Γm = 2·2·4 / 20, and it agrees with every direction.
    assert cost_of({0: (0, 0), 1: (0, 0), 2: (4, 0)}, 3) == pytest.approx(-math.exp(-12.5 * 0.2 / 3))


def test_context_gives_neighbours_but_no_terms():
    turned = {0: (0, -10), 1: (0, 0), 2: (10, 0)}
    assert cost_of(turned, 2, rows=[1, 2]) == pytest.approx(-math.exp(-12.5 * 0.5 / 2))


@pytest.mark.parametrize("neighbours", [1, 2, 3])
def test_random_tracks_follow_the_equations(neighbours):
    rng = np.random.default_rng(neighbours)
    for _ in range(20):
        frames = np.sort(rng.choice(10, rng.integers(3, 10), replace=False))
        points = np.column_stack([15.0 * frames, 0 * frames]) + rng.uniform(-3, 3, (len(frames), 2))
        v = np.diff(points, axis=0) / np.diff(frames)[:, None]
        speed, features = np.linalg.norm(v, axis=1), []
        for i in range(len(v)):
            near = [m for m in range(len(v)) if 0 < abs(m - i) <= neighbours]
            magnitude = np.mean([2 * speed[i] * speed[m] / (speed[i] ** 2 + speed[m] ** 2) for m in near])
            angle = np.mean([v[i] @ v[m] / speed[i] / speed[m] for m in near])
            features.append((magnitude, angle, abs(points[i, 1]) / 2, 1 - v[i, 0] / speed[i]))
        penalty = sum(12.5 * (1 - (m + a) / 2) + 0.02 * d + 100 * r for m, a, d, r in features)
        penalty += 0.02 * abs(points[-1, 1]) / 2
        expected = -math.exp(-penalty / len(frames) - 2.8 * (10 - len(frames)) / 10)

        track, network = dict(zip(frames, points, strict=True)), roads(EASTWARD)
        assert cost_of(track, 10, network, paper_neighbours=neighbours) == pytest.approx(expected)
        block = block_of(track, network=network, paper_neighbours=neighbours)
        found = link_features(block.evidence, block.weights, block.links, np.arange(len(v)))
        np.testing.assert_allclose(found, features, atol=1e-6)


def test_lone_detections_beat_a_flawless_track_from_14_frames_as_printed():
    assert [frames * cost_of({0: (0, 0)}, frames) < -1 for frames in (13, 14)] == [False, True]


@pytest.mark.parametrize("gap_weight", [0.0, 2.8])
@pytest.mark.parametrize("frames", [3, 8, 16, 64])
def test_with_the_guard_no_split_of_an_even_track_pays(frames, gap_weight):
    cost = [np.nan] + [
        cost_of(drive((0, 0), (10, 0), range(length)), frames, guard=True, paper_gap_weight=gap_weight)
        for length in range(1, frames + 1)
    ]
    assert all(cost[a + b] < cost[a] + cost[b] for a in range(1, frames) for b in range(1, frames - a + 1))
