"""A few flights of the sweep, and the warning of wrong links. The benchmark runs hundreds."""

import pytest

from benchmarks.sweep.rules import judge
from spaam_core import Tracker
from spaam_core.data.trouble import trouble
from spaam_core.simulation import simulate


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 7, 11])
def test_a_random_flight_keeps_the_rules(seed):
    verdict = judge(seed, sizes=(1, 4))
    assert not verdict.broken, verdict
    assert verdict.idf1 > 0.9 and not verdict.warned


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        ({"noise_m": 1.8}, "scatter"),
        ({"fps": 0.4}, "apart"),
        ({"detection_rate": 0.55, "fps": 1}, "finds only"),
    ],
)
def test_a_bad_sensor_is_warned_of_with_its_cause(sensor, cause):
    tracker = Tracker()
    for frame in simulate(150, 40, lonlat=False, **sensor).frames():
        tracker.push(frame)
    assert cause in trouble(tracker.sensor)


def test_a_warning_names_no_cause_where_none_stands_out():
    usual = {"interval_s": 0.5, "noise_m": 0.4, "detection_rate": 0.95}
    assert trouble(usual) is None and trouble(usual | {"wrong_link_share": 0.01}) is None
    assert "8.0% of the links" in (warning := trouble(usual | {"wrong_link_share": 0.08}))
    assert "No single cause" in warning
