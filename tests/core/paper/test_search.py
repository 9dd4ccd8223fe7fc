"""Windows, the hierarchy and dissolving, on toy scenes."""

from functools import cache
from itertools import combinations, pairwise

import numpy as np
import pytest

from spaam_core.association.interface import track_cost
from spaam_core.buffer.graph import NONE
from spaam_core.data.effort import Work
from spaam_core.paper import hypotheses
from spaam_core.paper.adjacency import Pairs, reachable
from spaam_core.paper.cost import Chain, PaperCost
from spaam_core.paper.search import draw_dissolved, hierarchy, icm_sweep, spaam_iteration
from spaam_core.paper.windows import Windows, associate, total_cost
from tests.core.paper.toys import block_of, drive, graph_of, roads


def tracks_of(block):
    tracks = [[row] for row in np.flatnonzero(block.links.predecessor == NONE).tolist()]
    for track in tracks:
        while block.links.successor[track[-1]] != NONE:
            track.append(int(block.links.successor[track[-1]]))
    return [tuple(track) for track in tracks]


@pytest.mark.parametrize("seed", range(8))
def test_a_window_gets_the_cheapest_of_all_partitions(seed, monkeypatch):
    monkeypatch.setattr(hypotheses, "CHAINS_PER_PIECE", 100)
    rng = np.random.default_rng(seed)
    cars = [{f: (8.0 * f + rng.normal(0, 3), rng.normal(0, 3)) for f in range(3)} for _ in range(2)]
    block = block_of(*cars, linked=False, paper_split_guard=bool(seed % 2))
    unlinked, chain = block.links.copy(), Chain.for_window(3, block.weights)

    def cost(track):
        model = PaperCost(block.evidence, block.weights, chain, 3, block.weights.neighbours)
        return track_cost(model, unlinked, np.array(track, np.int32))

    @cache
    def cheapest(rows):
        tracks = [(rows[0], *rest) for count in range(3) for rest in combinations(rows[1:], count)]
        return min(
            cost(track) + (cheapest(left) if (left := tuple(sorted({*rows} - {*track}))) else 0)
            for track in tracks
            if all(block.frame[a] < block.frame[b] for a, b in pairwise(track))
        )

    associate(block, Windows(0, 3, 3), unlinked, Work())
    assert sum(map(cost, tracks_of(block))) == pytest.approx(cheapest(tuple(range(6))))


@pytest.mark.parametrize("size", [3, 5, 8])
@pytest.mark.parametrize("frames", [2, 8, 23, 60])
def test_one_level_decides_each_link(frames, size):
    block = block_of(drive((0, 0), (10, 0), range(frames)))
    tail, head = np.array([(a, b) for a, b in combinations(range(frames), 2) if b - a <= size]).T
    assert (sum(windows.hold(tail, head) for windows in hierarchy(block, size)) == 1).all()


@pytest.mark.parametrize("size", [3, 8, 16])
def test_upper_levels_keep_short_and_long_tracks_whole(size):
    cars = [drive((0, 0), (10, 0), range(101)), drive((0, 900), (0, 9), range(44, 53))]
    cars.append(drive((0, -900), (7, 7), [f for f in range(90) if f % 7 != 3]))
    block = block_of(*cars)
    spaam_iteration(block, size, block.open_links(), Work())
    np.testing.assert_array_equal(block.links.successor, graph_of(*cars).successor)


def test_as_printed_the_cost_cuts_a_short_track_at_a_seam():
    block = block_of(
        drive((0, 0), (10, 0), range(32)), drive((0, 900), (0, 9), range(13, 19)), paper_split_guard=False
    )
    spaam_iteration(block, 8, block.open_links(), Work())
    lengths = sorted(map(len, tracks_of(block)))
    assert lengths[-1] == 32 and lengths[-2] <= 3


def swapped_at_a_crossing():
    one, other = drive((0, -20), (10, 4), range(12)), drive((0, 24), (10, -4), range(12))
    wrong = [{f: (a if f < 6 else b)[f] for f in range(12)} for a, b in ((one, other), (other, one))]
    return block_of(*wrong)


def goes_straight(block):
    bends = [np.diff(block.evidence.position[list(track)], 2, axis=0) for track in tracks_of(block)]
    return len(bends) == 2 and not np.any(bends)


def test_only_dissolved_links_change():
    block = swapped_at_a_crossing()
    links, before = block.open_links(), block.links.copy()
    at_crossing = block.frame[links.tails] == 5
    spaam_iteration(block, 4, links.where(~at_crossing), Work())
    assert (block.links.successor[links.tails] == before.successor[links.tails])[at_crossing].all()
    block = swapped_at_a_crossing()
    spaam_iteration(block, 4, links.where(at_crossing), Work())
    assert goes_straight(block)


def test_an_icm_sweep_mends_a_swap_and_lowers_the_cost():
    block = swapped_at_a_crossing()
    before = total_cost(block, 8)
    icm_sweep(block, 8, Work())
    assert goes_straight(block) and total_cost(block, 8) < before


def test_links_stay_as_often_as_they_are_trusted():
    block = block_of(drive((0, 0), (10, 0), [*range(4001), 4002, 4012]))
    links = block.open_links()
    dissolved = draw_dissolved(block, links, np.full(4002, 0.8), 3, np.random.default_rng(0))
    assert len(dissolved.tails) == pytest.approx(800, rel=0.1)
    assert 4000 in dissolved.tails and 4001 not in dissolved.tails


def test_reach_follows_the_roads_and_falls_back_to_distance_off_them():
    network = roads([(-99, 0), (99, 0)], [(-99, 30), (99, 30)])
    ahead, too_far, behind, other_road, off_road = (40, 0), (60, 0), (-20, 0), (0, 30), (-20, -25)
    heads = [{1: place} for place in (ahead, too_far, behind, other_road, off_road)]
    block = block_of({0: (0, 0)}, *heads, network=network)
    found = reachable(network, block.evidence, Pairs(np.zeros(5, np.int64), np.arange(1, 6)), 50.0)
    assert found.tolist() == [True, False, False, False, True]


def test_hypotheses_grow_no_faster_than_the_detections():
    rng = np.random.default_rng(0)
    block, work = block_of(*({k % 8: rng.uniform(0, 60, 2)} for k in range(240))), Work()
    associate(block, Windows(0, 8, 8), block.links.copy(), work)
    assert 240 < work.solves[0].columns <= 240 * (1 + hypotheses.CHAINS_PER_PIECE)
