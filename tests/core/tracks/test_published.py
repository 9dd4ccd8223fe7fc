"""The tracker says of its tracks what the shared definitions say."""

import numpy as np
import pytest

from spaam_core import Points, Tracker, TrackerSettings
from spaam_core.tracks.stops import stops_of
from tests.core.traffic import film, straight


def published(vehicles, times):
    tracker = Tracker(TrackerSettings(keep_stationary=True, lag_s=4))
    return [*map(tracker.push, film(vehicles, times, noise_m=0.1)), tracker.finish()]


@pytest.mark.parametrize("speed_mps", [0.0, 0.3, 0.85])
def test_waiting_since_is_when_the_latest_stop_began(speed_mps):
    def car(t):
        return np.array([np.interp(t, [0, 6, 8, 10, 60], [0, 48, 58, 60, 60 + 50 * speed_mps]), 0])

    points, waits = Points.empty(), 0
    for segments in filter(len, published({"car": car}, np.arange(0, 60, 0.5))[:-1]):
        points = Points.concatenate([points, segments.points])
        stops = stops_of(points.time, points.position, points.speed, shortest_s=0)
        if len(stops) and stops[-1, 1] == len(points) - 1:
            assert segments.waiting_since.tolist() == [pytest.approx(points.time[stops[-1, 0]], abs=0.05)]
            waits += 1
    assert waits > 10


def test_a_track_that_is_seen_in_the_last_frame_is_closed():
    cars = {f"parked{k}": straight((30.0 * k, 20), (0, 0)) for k in range(3)}
    cars |= {f"driving{k}": straight((-20.0 * k, 0), (12, 0)) for k in range(6)}
    assert set(published(cars, np.arange(0, 8.5, 0.1))[-1].end_reason) == {"closed"}
