from dataclasses import replace

import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.data.mistakes import check_map, check_positions, check_times
from spaam_core.simulation import simulate


def scene(**settings):
    made = simulate(200, 1, **settings)
    return next(made.frames()).positions, made.roads


@pytest.mark.parametrize("settings", [{}, {"lonlat": False}, {"origin": (180.0, -17.0)}])
def test_sound_input_passes_in_silence(settings, caplog):
    positions, roads = scene(**settings)
    lonlat = settings.get("lonlat", True)
    check_positions(positions, lonlat)
    check_map(positions, lonlat, roads)
    check_times(1797747600 + np.array([0, 0.5, 1, 300, 300.5]))
    assert not caplog.records


def test_each_misfit_of_a_map_is_named():
    degrees, roads = scene()
    west, west_roads = scene(origin=(-122.0, 37.0))
    metres, planar_roads = scene(lonlat=False)
    for arguments, message in [
        ((degrees + 0.1, True, roads), "does not cover"),
        ((degrees[:, ::-1], True, roads), "swapped"),
        ((degrees, True, replace(roads, vertices=roads.vertices[:, ::-1])), "swapped"),
        ((degrees * (1, -1) - (180, 0), True, roads), "does not cover"),
        ((west, True, replace(roads, vertices=west_roads.vertices[:, ::-1], lonlat=False)), "swapped"),
        ((metres, False, roads), "--crs"),
        ((degrees, True, planar_roads), "EPSG:4326"),
    ]:
        with pytest.raises(InputError, match=message):
            check_map(*arguments)


def test_a_map_of_part_of_the_scene_earns_a_warning(caplog):
    positions, roads = scene(lonlat=False)
    check_map(np.concatenate([positions, positions + 5000, positions - 5000]), False, roads)
    assert "covers only 33%" in caplog.text


@pytest.mark.parametrize(("per_second", "word"), [(1e3, "milli"), (1e6, "micro"), (1e9, "nano")])
@pytest.mark.parametrize("start_s", [0, 1797747600])
def test_the_likely_unit_of_time_is_named(per_second, word, start_s):
    with pytest.raises(InputError, match=f"{word}seconds"):
        check_times((start_s + np.arange(5) / 2) * per_second)


def test_one_parked_car_is_not_taken_for_degrees():
    check_positions(np.array([[10.25, 20.1], [10.31, 20.0]]), lonlat=False)
    with pytest.raises(InputError, match="degrees"):
        check_positions(scene(origin=(180.0, -17.0))[0], lonlat=False)
