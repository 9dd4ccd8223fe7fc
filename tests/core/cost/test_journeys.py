"""Vehicles that turn sharply, or wait unseen. Each case fails without its part of the cost."""

import numpy as np
import pytest

from benchmarks.accuracy.runs import SWITCHED_OFF
from benchmarks.parameters import changed
from tests.core.traffic import film, hidden, members, road_map, run, stop_and_go, straight


def along(corners, speed):
    corners = np.array(corners, float)
    driven_m = np.append(0, np.cumsum(np.hypot(*np.diff(corners, axis=0).T)))
    return lambda t: np.array([np.interp(speed * t, driven_m, axis) for axis in corners.T])


def needs(part, frames, roads, names):
    assert members(run(frames, roads)) == sorted(names)
    with changed(SWITCHED_OFF[part]):
        assert members(run(frames, roads)) != sorted(names)


def test_the_map_tells_which_of_two_hidden_vehicles_has_turned():
    """Their roads turn away from each other's under one cover, so each comes out on the other's course."""
    ways = {"a": [(-240, 0), (-20, 0), (-20, 300)], "b": [(-5, -260), (-5, -12), (400, -12)]}
    cars = {name: hidden(along(way, 12), 17.5, 21.5) for name, way in ways.items()}
    roads = road_map(*(way[k : k + 2] for way in ways.values() for k in range(2)), [(-240, 500), (400, 500)])
    frames = film(cars | {"far": straight((-200, 500), (12, 0))}, np.arange(0, 40, 0.8), 0.15)
    needs("routes", frames, roads, ["a", "b", "far"])


def test_a_vehicle_that_waits_under_known_cover_comes_out_again():
    def covered(car):
        return lambda t: None if (place := car(t)) is None or -32 < place[0] < 6 else place

    cars = {f"v{k:02}": covered(straight((-100.0 - 60 * k, 0), (12, 0))) for k in range(8)}
    cars["waits"] = covered(stop_and_go((-4, 0), 60, 95, speed=12))
    needs("waits under cover", film(cars, np.arange(0, 110, 0.8), 0.15), None, cars)


@pytest.mark.parametrize("name", ["gaps.nothing", "nothing.floor", "gaps", "dynamics.turning"])
def test_a_parameter_that_does_not_exist_is_refused(name):
    with pytest.raises(ValueError, match=r"has the fields|is no parameter"), changed({name: 1}):
        pass


@pytest.mark.parametrize("part", SWITCHED_OFF)
def test_every_ablation_names_parameters_that_exist(part):
    with changed(SWITCHED_OFF[part]):
        assert members(run(film({"a": straight((0, 0), (10, 0))}, np.arange(0, 8.0)))) == ["a"]
