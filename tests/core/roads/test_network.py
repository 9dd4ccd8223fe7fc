"""Snapping against shapely, and driving distance against scipy's Dijkstra."""

import numba
import numpy as np
import pytest
import shapely
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.roads.grid import SNAP_RADIUS_M
from spaam_core.roads.network import build_network
from spaam_core.roads.reach import BACKWARD_SLACK_M, searched_m, travel_m
from spaam_core.roads.routes import MAX_ROUTES, SEARCH_M
from spaam_core.roads.snapping import MAX_SNAPS, NO_EDGE, snap

PLANE = Projection((0.0, 0.0), lonlat=False)


def network_of(lines, oneway=False):
    """Lines connect where they share a vertex."""
    vertices = np.concatenate(lines).astype(float)
    road_map = RoadMap(
        vertices,
        np.unique(vertices, axis=0, return_inverse=True)[1],
        np.cumsum([0, *map(len, lines)]),
        np.broadcast_to(oneway, len(lines)),
        np.full(len(lines), 2),
        np.full(len(lines), np.nan),
        lonlat=False,
    )
    return build_network(road_map, PLANE)


def town(rng, block_m, size=14):
    corners = (
        np.indices((size, size)).transpose(1, 2, 0) + rng.uniform(-0.3, 0.3, (size, size, 2))
    ) * block_m
    streets = [line[:: rng.choice([-1, 1])] for line in (*corners, *corners.transpose(1, 0, 2)[::2])]
    return network_of(streets, rng.random(len(streets)) < 0.5)


def drive_m(network, start, end):
    snaps = snap(network, np.array([start, end], float))
    (edge_a, edge_b), (along_a, along_b) = snaps.edge[:, 0].tolist(), snaps.along_m[:, 0].tolist()
    return travel_m(network, edge_a, along_a, edge_b, along_b)


def test_no_map_has_the_type_of_a_map_and_snaps_nothing():
    empty = build_network(None, PLANE)
    assert numba.typeof(empty) == numba.typeof(network_of([[(0, 0), (9, 0)]]))
    assert (snap(empty, np.zeros((3, 2))).edge == NO_EDGE).all()


def test_roads_are_cut_at_junctions_only():
    network = network_of([[(0, 0), (30, 0), (50, 0), (50, 0), (90, 0)], [(30, -10), (30, 0), (30, 40)]])
    assert network.edges["length_m"].tolist() == [30, 20, 0, 40, 10, 40]


def test_snap_gives_place_and_direction():
    snaps = snap(network_of([[(0, 0), (100, 0), (100, 100)]]), np.array([[97.0, 40.0], [50.0, -20.5]]))
    assert snaps.edge.tolist() == [[0, NO_EDGE, NO_EDGE, NO_EDGE], [NO_EDGE] * 4]
    assert (snaps.along_m[0, 0], snaps.distance_m[0, 0]) == (140, 3)
    assert snaps.direction[0, 0].tolist() == [0, 1]


@pytest.mark.parametrize("step_m", [8, 400])
def test_snaps_are_the_nearest_edges(step_m):
    rng = np.random.default_rng(step_m)
    lines = [rng.uniform(-150, 150, 2) + rng.normal(0, step_m, (6, 2)).cumsum(axis=0) for _ in range(60)]
    positions = rng.uniform(-200, 200, (1500, 2))
    distance_m = shapely.distance(shapely.points(positions)[:, None], shapely.linestrings(lines))
    distance_m[distance_m > SNAP_RADIUS_M] = np.inf
    snaps = snap(network_of(lines), positions)
    np.testing.assert_allclose(snaps.distance_m, np.sort(distance_m)[:, :MAX_SNAPS], atol=1e-3)
    found = snaps.edge != NO_EDGE
    assert found[:, -1].any()
    np.testing.assert_allclose(
        np.take_along_axis(distance_m, snaps.edge, axis=1)[found], snaps.distance_m[found], atol=1e-3
    )


def test_a_far_flung_map_stays_small():
    network = network_of([[(0, 0), (50, 0)], [(9e8, 9e8), (9e8 + 50, 9e8)], [(0, 99), (9e8, -9e8)]])
    assert network.grid.start.nbytes + network.grid.segments.nbytes < 5e6
    assert snap(network, np.array([[25.0, 1.0], [9e8 + 25, 9e8]])).edge[:, 0].tolist() == [0, 1]


def test_a_bridge_does_not_connect_but_a_crossing_does():
    bridge = network_of([[(-50, 0), (50, 0)], [(0, -50), (0, 50)]])
    crossing = network_of([[(-50, 0), (0, 0), (50, 0)], [(0, -50), (0, 0), (0, 50)]])
    assert drive_m(bridge, (-30, 0), (0, 25)) == searched_m(bridge, 0, 20.0) == np.inf
    assert drive_m(crossing, (-30, 0), (0, 25)) == 55


def test_one_way_allows_only_noise_backwards():
    network = network_of([[(0, 0), (100, 0)], [(100, 0), (200, 0)]], oneway=True)
    assert drive_m(network, (50, 0), (170, 0)) == 120
    assert drive_m(network, (50, 0), (47, 0)) == 3
    assert drive_m(network, (102, 0), (99, 0)) == 3
    assert drive_m(network, (50, 0), (40, 0)) == drive_m(network, (150, 0), (90, 0)) == np.inf


def test_a_roundabout_is_driven_round():
    network = network_of([[(0, 0), (30, 0), (30, 30), (0, 30), (0, 0)]], oneway=True)
    assert drive_m(network, (20, 0), (10, 0)) == 110


@pytest.mark.parametrize("block_m", [25, 70])
def test_travel_equals_dijkstra_as_far_as_was_searched(block_m):
    rng = np.random.default_rng(block_m)
    network = town(rng, block_m)
    edges, count = network.edges, len(network.junctions)
    assert (network.junctions["count"].max() == MAX_ROUTES) == (block_m == 25)
    # The middle of each edge becomes a node of the reference graph.
    middle, half_m, both = count + np.arange(len(edges)), edges["length_m"] / 2, ~edges["oneway"]
    assert half_m.min() > BACKWARD_SLACK_M
    graph = np.zeros((count + len(edges),) * 2)
    graph[edges["start"], middle] = graph[middle, edges["end"]] = half_m
    graph[edges["end"][both], middle[both]] = graph[middle[both], edges["start"][both]] = half_m[both]
    true_m = dijkstra(csgraph_from_dense(graph), indices=middle)[:, middle]
    exact = 0
    for a, b in rng.integers(len(edges), size=(3000, 2)).tolist():
        found_m = travel_m(network, a, float(half_m[a]), b, float(half_m[b]))
        known_m = searched_m(network, a, float(half_m[a]))
        assert known_m >= SEARCH_M or block_m == 25
        assert found_m >= true_m[a, b] - 0.01
        assert min(found_m, known_m) == pytest.approx(min(true_m[a, b], known_m), abs=0.01)
        exact += found_m < known_m
    assert 200 < exact < 2800
