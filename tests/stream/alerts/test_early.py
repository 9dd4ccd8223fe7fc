"""Early events and their verdicts, without Kafka."""

from dataclasses import replace

import pytest
import shapely
from msgspec import structs

from spaam_stream import Positions
from spaam_stream.alerts import early, find_events, parse_rules
from spaam_stream.alerts.feeds import Watches
from tests.stream.tracks import batches, collection, feature, path, together

ZONE = shapely.box(100, -50, 200, 50)
RULES = parse_rules(
    collection(feature(ZONE, name="a", early=True, max_speed_mps=15), feature(ZONE, name="b"))
)
THROUGH = path(1, range(70, 290, 20))


def frames(points, times):
    return [Positions("north", False, t, t, points[points.time == t], len(points), 3) for t in times]


def run(provisional, final, closed=None):
    """All provisional frames come before the first segments."""
    watches = Watches(RULES)
    desk, finals = early.EarlyEvents(watches), []
    told = [event for frame in provisional for event in desk.add(frame)]
    for batch in batches(final, range(20), closed=closed):
        named, verdicts = desk.settle(batch, watches.add(batch))
        finals, told = finals + named, told + verdicts
    return desk, told, finals


@pytest.mark.parametrize("provisional_id", [1, 9])
def test_each_is_confirmed_by_the_final_event_that_names_it_also_under_a_revised_id(provisional_id):
    _, told, finals = run(frames(path(provisional_id, range(71, 291, 20)), range(11)), THROUGH)
    kinds = ["enter", "speeding", "leave"]
    assert [(e.kind, e.status) for e in told] == [
        (k, status) for status in ("early", "confirmed") for k in kinds
    ]
    assert (
        [e.early_id for e in finals if e.rule == "a"] == [e.id for e in told[:3]] == [e.id for e in told[3:]]
    )
    assert {e.track_id for e in told[3:]} == {1}
    assert {structs.replace(e, early_id=None) for e in finals} == set(
        find_events(THROUGH, RULES, feed="north")
    )


def test_one_that_the_final_track_does_not_bear_out_is_withdrawn_and_takes_no_other_vehicles_event():
    _, told, finals = run(frames(path(2, [90, 95, 105], 30), range(3)), THROUGH)
    assert [e.status for e in told] == ["early", "withdrawn"]
    assert {e.early_id for e in finals} == {None}


def test_a_new_tracks_first_step_gives_an_event_though_its_first_point_is_never_sent():
    new = path(2, [95, 105], 30, times=[1, 2])
    _, told, _ = run(frames(together(path(1, [0, 10, 20]), new[1:]), range(3)), new)
    assert [(e.kind, e.time, e.status) for e in told] == [
        ("enter", 1.5, "early"),
        ("enter", 1.5, "confirmed"),
    ]


def test_repeated_frames_and_those_that_are_final_already_give_nothing():
    desk, told, _ = run(frames(THROUGH, [0, 1, 2, 1, 2]), THROUGH)
    assert [e.status for e in told] == ["early", "early", "confirmed", "confirmed"]
    assert [event for frame in frames(THROUGH, range(3, 11)) for event in desk.add(frame)] == []


def test_a_second_run_on_a_new_clock_has_early_events_too():
    desk, _, _ = run(frames(THROUGH, range(11)), THROUGH, closed="end")
    again = replace(THROUGH, track_id=THROUGH.track_id + 50)
    assert [event.kind for frame in frames(again, range(3)) for event in desk.add(frame)] == [
        "enter",
        "speeding",
    ]


def test_none_stays_open_if_the_segments_never_come(monkeypatch):
    desk = early.EarlyEvents(Watches(RULES))
    told = [e for frame in frames(THROUGH, range(3)) for e in desk.add(frame, offset=7)]
    assert (len(told), desk.expire(), desk.oldest_offset(9)) == (2, [], 7)
    monkeypatch.setattr(early, "PATIENCE_S", -1)
    assert ([e.status for e in desk.expire()], desk.oldest_offset(9)) == (["withdrawn"] * 2, 9)


@pytest.mark.parametrize("joined_late", [False, True])
def test_a_second_run_has_early_events_though_it_overtakes_the_first_ones_last_segments(joined_late):
    watches = Watches(RULES)
    desk, first = early.EarlyEvents(watches), replace(THROUGH, time=THROUGH.time + 100)
    last_batches, again = batches(first, range(100, 111)), path(51, range(70, 290, 20))

    def settle(some):
        return [each for batch in some for each in desk.settle(batch, watches.add(batch))[1]]

    def add(points, times):
        return [event for frame in frames(points, times) for event in desk.add(frame)]

    told = settle(last_batches) if joined_late else add(first, range(100, 111))
    told += add(again, range(3)) + settle(last_batches) + add(again, range(3, 11))
    told += settle(batches(again, range(11)))
    assert [e.status for e in told if e.track_id == 51] == ["early"] * 3 + ["confirmed"] * 3
    assert desk.oldest_offset(9) == 9
