"""The five methods behind the tracker, offline and streaming."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper import tables as benchmark
from benchmarks.paper.scenes import Scene
from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.buffer.graph import NONE
from spaam_core.data.effort import FULL_EFFORT, Work
from spaam_core.evaluation import evaluate
from spaam_core.paper.methods import make_method
from spaam_core.simulation import simulate
from tests.core.paper.toys import drive, graph_of, roads

ITERATIVE = ("mda-icm", "spaam-m", "spaam-em", "spaam-minus")
METHODS = ("online", *ITERATIVE)


@pytest.fixture(scope="module")
def scene():
    city = simulate(40, 20, lonlat=False, noise_m=0.1, fps=1.0)
    return Scene(list(city.frames()), city.roads, city.truth().points)


def run(frames, road_map=None, **settings):
    tracker = Tracker(TrackerSettings(**settings), road_map)
    return Points.concatenate([tracker.push(frame).points for frame in frames] + [tracker.finish().points])


def link_online(graph, network):
    make_method(TrackerSettings(method="online"), network).link_all(graph, Work())


def convoy(rng):
    """Tight, fast traffic, in which the nearest detection of the next frame belongs to another car."""
    cars = [drive((x, rng.uniform(-5, 5)), (rng.uniform(24, 28), 0), range(24)) for x in range(0, 400, 20)]
    return [{f: np.add(at, rng.normal(0, 0.1, 2)) for f, at in car.items()} for car in cars]


@pytest.mark.parametrize("lag_s", [math.inf, 8.0])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_tracks_a_city_the_same_way_twice(scene, method, lag_s):
    points, again = (run(scene.frames, scene.roads, method=method, lag_s=lag_s) for _ in range(2))
    assert evaluate(scene.truth, points).mota > 0.8  # It also refuses a detection that is used twice.
    assert ((points.confidence >= 0) & (points.confidence <= 1)).all()
    np.testing.assert_array_equal(points.track_id, again.track_id)
    np.testing.assert_array_equal(points.detection_id, again.detection_id)


@pytest.mark.parametrize("lag_s", [math.inf, 2.0, 3.0])
@pytest.mark.parametrize("method", METHODS)
def test_empty_frames_and_detections_at_one_spot(method, lag_s):
    spots = [[], [], [(0, 0)], [], [(5, 5)] * 40, [(5, 5)] * 40, [(5, 5)] * 40, [], []]
    frames = [Frame(number, number, spot) for number, spot in enumerate(spots)]
    points = run(frames, method=method, lag_s=lag_s, min_detections=1)
    assert len(points) == 121 and np.isfinite(points.confidence).all()


@pytest.mark.parametrize("method", ["online", "spaam-em"])
def test_tracks_keep_their_ids_over_a_restart(scene, method):
    settings = TrackerSettings(method=method, lag_s=6.0)
    tracker = Tracker(settings, scene.roads)
    before = Points.concatenate(tracker.push(frame).points for frame in scene.frames[:12])
    tracker = Tracker.restore(tracker.snapshot(), settings, scene.roads)
    after = [tracker.push(frame).points for frame in scene.frames[12:]] + [tracker.finish().points]
    assert len(before) > 100 and evaluate(scene.truth, Points.concatenate([before, *after])).idf1 > 0.8


def test_the_online_tracker_coasts_through_misses_and_a_crossing():
    cars = [drive((0, 0), (12, 0), [0, 1, 2, 3, 6, 7, 8]), drive((60, -60), (0, 12), range(9)), {4: (300, 9)}]
    graph = graph_of(*cars, linked=False)
    link_online(graph, roads())
    np.testing.assert_array_equal(graph.successor, graph_of(*cars).successor)


def test_the_online_tracker_does_not_drive_against_a_one_way_road():
    def follower(network):
        graph = graph_of({0: (0, 0)}, {1: (-8, 0)}, {1: (20, 0)}, linked=False)
        link_online(graph, network)
        return graph.successor[0]

    assert (follower(roads()), follower(roads([(-99, 0), (99, 0)]))) == (1, 2)


@pytest.mark.parametrize("method", ["spaam-m", "spaam-em", "spaam-minus"])
def test_spaam_mends_most_of_the_online_trackers_aliasing(method):
    rng = np.random.default_rng(0)
    cars = convoy(rng)
    truth, graph, work = graph_of(*cars).successor, graph_of(*cars, linked=False), Work()
    link_online(graph, roads())
    online = graph.successor.copy()
    make_method(TrackerSettings(method=method), roads()).reestimate(graph, rng, FULL_EFFORT, work)
    assert (graph.successor != truth).sum() < (online != truth).sum() / 2
    assert work.links_changed == (graph.successor != online).sum()
    assert work.links_dissolved > 0 and work.solves and work.stage_seconds["solve"] > 0


@pytest.mark.parametrize("method", ITERATIVE)
def test_effort_scales_the_work_and_published_links_stay(method):
    columns = []
    for effort in (0, 1, FULL_EFFORT):
        rng = np.random.default_rng(0)
        graph, work = graph_of(*convoy(rng), linked=False)._replace(first_open=120), Work()
        link_online(graph, roads())
        published = graph.predecessor[:120].copy()
        make_method(TrackerSettings(method=method), roads()).reestimate(graph, rng, effort, work)
        np.testing.assert_array_equal(graph.predecessor[:120], published)
        heads = np.flatnonzero(graph.predecessor != NONE)
        np.testing.assert_array_equal(graph.successor[graph.predecessor[heads]], heads)
        assert len(heads) == (graph.successor != NONE).sum()
        columns.append(sum(solve.columns for solve in work.solves))
    assert 0 == columns[0] < columns[1]
    assert columns[1] < columns[2] or method == "spaam-minus"  # which only shortens its one window


@pytest.mark.parametrize("method", ITERATIVE)
def test_a_pinned_link_stays_although_it_is_wrong(method):
    def links_after(pin):
        east, north = drive((0, 0), (10, 0), range(8)), drive((35, -35), (0, 10), range(8))
        graph = graph_of(*({f: (a if f < 4 else b)[f] for f in a} for a, b in ((east, north), (north, east))))
        tracker = make_method(TrackerSettings(method=method, paper_temperature=1e3), roads())
        tracker.reestimate(graph, np.random.default_rng(0), FULL_EFFORT, Work(), (graph.frame == 4) & pin)
        return graph.predecessor[graph.frame == 4].tolist()

    assert (links_after(True), links_after(False)) == ([6, 7], [7, 6])


def test_the_benchmark_scores_what_the_tracker_publishes(scene):
    settings = replace(benchmark.OFFLINE, method="mda-icm")
    result = benchmark.run_paper_method(scene, benchmark.network_of(scene, with_map=True), settings)
    assert result.scores == evaluate(
        scene.truth, run(scene.frames, scene.roads, method="mda-icm", lag_s=math.inf)
    )
    assert len(result.costs) > 1 and (np.diff(result.costs) < 0).all()
