from itertools import groupby

import pytest

from spaam_stream.service.feeds.effort import EffortControl
from spaam_stream.service.feeds.ordering import Entry


def levels(waits_s, mode="live", speed=1.0, arriving=True, stall_at=None):
    """The levels that a feed of two frames a second goes through."""
    control, found = EffortControl(mode, max_delay_s=5), []
    for number, waited_s in enumerate(waits_s):
        stamp_s = number / 2 / speed + (60 if stall_at is not None and number >= stall_at else 0)
        found.append(
            control.update(Entry(number, number, number / 2, 0, stamp_s), waited_s, arriving, number / 2)
        )
    return [level for level, _ in groupby(found)]


def test_effort_falls_and_returns_step_by_step():
    assert levels([0] * 10 + [8] * 30 + [0] * 40) == [3, 2, 1, 0, 1, 2, 3]


def test_effort_stays_down_until_the_feed_has_caught_up():
    assert levels([0] * 10 + [8] * 2 + [3] * 100) == [3, 2]


@pytest.mark.parametrize(
    "backlog", [{"speed": 20}, {"speed": 20, "stall_at": 15}, {"arriving": False}, {"mode": "never"}]
)
def test_a_backlog_keeps_full_effort(backlog):
    assert levels([60] * 60, **backlog) == [3]


def test_a_fast_replay_can_be_treated_as_live():
    assert levels([60] * 60, mode="always", speed=20) == [2, 1, 0]
