"""What a stop and watched time are."""

import numpy as np
import pytest

from spaam_core.tracks.stops import stops_of
from spaam_core.tracks.watched import Clock


def stops(times, xs, speeds):
    places = np.column_stack([xs, np.zeros(len(xs))])
    return stops_of(np.array(times, float), places, np.array(speeds, float)).tolist()


def test_a_vehicle_stops_in_sight_or_unseen():
    assert stops(range(24), [-20, -10, *[0] * 20, 10, 20], [10, 10, *[0] * 20, 10, 10]) == [[2, 21]]
    assert stops([0, 1, 40, 41], [0, 4, 8, 14], [5, 2.5, 3, 6]) == [[1, 2]]


def test_creeping_and_driving_under_cover_are_no_stops():
    assert stops(range(60), 0.85 * np.arange(60), [0.85] * 60) == []
    assert stops([0, 1, 40, 41], [0, 2, 80, 82], [2] * 4) == []


@pytest.mark.parametrize(
    ("times", "watched_s"),
    [
        pytest.param(
            [*range(22), 75, *range(225, 231)], 26, id="a lone frame does not excuse the next outage"
        ),
        pytest.param([0, 1, 2, 5, 6], 6, id="two lost frames are no outage"),
        pytest.param(range(0, 101, 10), 90, id="a slow sensor is soon learnt"),
    ],
)
def test_watched_time(times, watched_s):
    clock = Clock(0.0)
    for time in times:
        clock.reach(float(time), np.zeros(1), every_frame=True)
    assert clock.watched == watched_s
