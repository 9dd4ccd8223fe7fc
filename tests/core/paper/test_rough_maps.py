"""A map that is some metres off must not cost the paper's method its tracks."""

import math

import numpy as np
import pytest

from spaam_core import TrackerSettings
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.paper.adjacency import reachable
from spaam_core.paper.methods import make_method
from spaam_core.paper.road_terms import against_road
from tests.core.paper.toys import block_of, drive, graph_of, roads

EASTWARD = [(-999, 0), (999, 0)]


def carriageways(east_y, west_y):
    return roads([(-2000, east_y), (2000, east_y)], [(2000, west_y), (-2000, west_y)])


def judge(tail, head, network, slack_m=3.5):
    """Whether the link is in reach, and its Rθ."""
    block = block_of({0: tail, 1: head}, network=network)
    in_reach = reachable(network, block.evidence, block.open_links(), 50.0)[0]
    return in_reach, pytest.approx(against_road(block.evidence, 0, 1, slack_m))


def test_a_vehicle_nearer_to_the_opposite_carriageway_may_still_be_on_its_own():
    assert judge((0, 0), (25, 0), carriageways(-15, 4)) == (True, 0)


def test_the_wrong_way_is_still_refused_where_no_road_allows_it():
    assert judge((0, 0), (25, 0), carriageways(-40, 4), slack_m=0.0) == (False, 2)


def test_a_road_that_the_map_lacks_may_cross_one_that_it_has():
    assert judge((0, 5), (0, 30), roads(EASTWARD)) == (True, 0)


@pytest.mark.parametrize("head", [(25, 3), (-2, 2)], ids=["a change of lane", "noise in a queue"])
def test_a_step_may_stray_by_the_slack(head):
    assert judge((0, 0), head, roads(EASTWARD)) == (True, 0)
    assert judge((0, 0), head, roads(EASTWARD), slack_m=0.0) == (True, 1 - head[0] / math.hypot(*head))


def test_only_the_angle_beyond_the_slack_counts():
    beyond = math.atan2(8, 6) - math.asin(3.5 / 10)
    assert judge((0, 0), (6, 8), roads(EASTWARD)) == (True, 1 - math.cos(beyond))


@pytest.mark.parametrize("seed", range(3))
def test_a_map_that_is_off_to_one_side_does_no_harm(seed):
    """Two carriageways of three lanes, mapped 8 m too far south. Each car drifts across a lane."""
    rng = np.random.default_rng(seed)
    cars = [
        drive(
            (way * x, -way * rng.uniform(2, 10)), (way * rng.uniform(22, 28), rng.normal(0, 0.15)), range(20)
        )
        for way in (1, -1)
        for x in range(-600, 100, 35)
    ]
    cars = [{frame: np.add(at, rng.normal(0, 0.4, 2)) for frame, at in car.items()} for car in cars]

    def wrong_links(network):
        graph, method = (
            graph_of(*cars, linked=False),
            make_method(TrackerSettings(method="spaam-em"), network),
        )
        method.link_all(graph, Work())
        method.reestimate(graph, np.random.default_rng(seed), FULL_EFFORT, Work())
        return (graph.successor != graph_of(*cars).successor).sum()

    # Chance moves either count by about ten, of 760 links.
    assert wrong_links(carriageways(-14, -2)) <= wrong_links(roads()) + 20
