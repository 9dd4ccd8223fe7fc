"""Starts, trips, a feed's own events, split counts and watched vehicles, live and from a file."""

from collections import Counter
from dataclasses import replace

import pytest
import shapely

from spaam_core.tracks.table import TrackTable
from spaam_stream.alerts import events_of, parse_rules
from spaam_stream.alerts.feeds import Watches
from tests.stream.tracks import alternatives, batches, collection, feature, path, together

ZONE = shapely.box(100, -50, 200, 50)
BRAKING = [90, 102, 114, 124, 132, 138, 142, 144, 144.5]  # It stands from second 7.


def gate(x, name, **properties):
    return feature(shapely.LineString([(x, -50), (x, 50)]), name=name, **properties)


def resumed_at_each(rules, all_batches):
    found, snapshot = [], None
    for batch in all_batches:
        watches = Watches(rules)
        if snapshot:
            watches.resume("north", snapshot)
        found += watches.add(batch)
        snapshot = watches.snapshot("north")
    return found


def events(points, frames, *features, rivals=(), ends=None):
    """From the file. The feed must give the same, though it is saved and resumed at each batch."""
    rules = parse_rules(collection(*features))
    rivals = alternatives(*rivals)
    found = events_of(TrackTable(points, frame_times=tuple(frames), alternatives=rivals), rules, "north")
    live = resumed_at_each(rules, batches(points, frames, per_batch=5, rivals=rivals, ends=ends))
    assert Counter(live) == Counter(found)
    assert len({event.id for event in found}) == len(found)
    return found


@pytest.mark.parametrize(
    ("xs", "times", "expected"),
    [
        pytest.param([*BRAKING, 146, 152, 160], [*range(9), 50, 51, 52], [51], id="stood unseen"),
        pytest.param([*BRAKING, *[144.5] * 40, 147, 155], None, [50], id="stood in sight"),
        pytest.param([*BRAKING, 146, 152, 160], [*range(9), 12, 13, 14], [], id="only slowed"),
        pytest.param(BRAKING, None, [], id="never drives off"),
    ],
)
def test_a_start_of_a_vehicle_that(xs, times, expected):
    found = events(path(1, xs, times=times), range(60), feature(ZONE, name="a", events="start"))
    assert [(e.time, e.x) for e in found] == [(time, 144) for time in expected]


def test_a_trip_is_from_the_latest_gate_and_counts_are_by_origin():
    east, late = (
        path(1, range(0, 400, 10)),
        path(2, range(150, 400, 10), 10, confidence=[1] * 9 + [0.6] + [1] * 15),
    )
    inner = path(3, range(250, 400, 10), 20)
    goal = gate(305, "C", count_s=60, events="trip, count", **{"from": "A, B, D"})
    others = gate(105, "A", events="cross", classes="bus"), gate(205, "B"), gate(905, "D")
    found = [e for e in events(together(east, late, inner), range(40), goal, *others) if e.rule == "C"]
    assert [(e.kind, e.track_id, e.from_rule, e.duration_s, e.confidence, e.count) for e in found] == [
        ("trip", 2, "B", 10, 0.6, None),
        ("trip", 1, "B", 10, 1, None),
        ("count", None, "A", 39, 1, 0),
        ("count", None, "B", 39, 0.8, 2),
        ("count", None, "D", 39, 1, 0),
    ]


def test_a_trip_from_a_zone_begins_on_leaving_it_and_is_given_once():
    there_and_back = path(1, [150, 170, 190, 210, 290, 310, 330, 310, 290, 270])
    found = events(
        there_and_back, range(10), feature(ZONE, name="depot"), gate(300, "exit", **{"from": "depot"})
    )
    assert [(e.time, e.duration_s) for e in found if e.kind == "trip"] == [(4.5, 2)]


def test_counts_split_by_class_and_say_how_many_are_inside():
    parks = path(1, BRAKING, track_class="car")
    passes, vanishes = (
        path(2, range(90, 300, 20), 9, track_class="bus"),
        path(3, [90, 110, 130], 20, track_class="car"),
    )
    found = events(
        together(parks, passes, vanishes),
        range(31),
        feature(ZONE, name="a", count_s=20, events="count", by_class=True),
    )
    assert [(e.time, e.track_class, e.count, e.inside) for e in found] == [
        (20, "bus", 1, 0),
        (20, "car", 2, 1),
        (40, "car", 0, 1),
    ]


def test_the_time_before_the_first_vehicle_is_counted_as_watched():
    found = events(
        path(1, [90, 110], times=[25, 26]), range(30), feature(ZONE, name="a", count_s=20, events="count")
    )
    assert [(e.count, e.duration_s) for e in found] == [(0, 20), (1, 9)]


def test_the_latest_value_of_each_kept_column_comes_with_an_event():
    points = path(1, BRAKING, score=0.9, plate="", load=2.5)
    points.attributes["plate"][0] = "007"
    found = events(points, range(50), feature(ZONE, name="a", stop_s=20))
    assert [(e.kind, e.attributes) for e in found] == [
        (kind, {"plate": "007", "load": 2.5}) for kind in ("enter", "stop")
    ]


LINK = feature(None, name="link", events="feed_lost, feed_back")


def test_an_outage_gives_feed_lost_and_feed_back():
    found = events(path(1, range(0, 100, 10)), [*range(10), *range(40, 45)], LINK)
    assert [(e.kind, e.time, e.duration_s) for e in found] == [("feed_lost", 9, None), ("feed_back", 40, 31)]


def test_a_silent_feed_is_lost_at_once_and_only_once_and_is_back_in_its_next_run():
    first = next(batches(path(1, [0, 10]), range(2), closed=None))
    nothing = replace(next(batches(path(1, [0, 10]), [5], closed=None)), frame_times=())
    later = next(batches(path(2, [0, 10], times=[90, 91]), [90, 91], closed="end"))
    rules, run = parse_rules(LINK), [replace(first, silent=True), replace(nothing, closed="idle"), later]
    assert [e.kind for e in resumed_at_each(rules, run[:1])] == ["feed_lost"]
    assert [(e.kind, e.time) for e in resumed_at_each(rules, run)] == [("feed_lost", 1), ("feed_back", 90)]


def test_a_watched_car_that_parks_unseen_for_ten_minutes_gives_one_start_and_its_later_events():
    drives_off = path(5, [145, 149, 156, 166, 178, 190, 202, 214], times=range(608, 616))
    passer, parker = path(3, range(150, 300, 10), 4, times=range(300, 315)), path(2, BRAKING, 30)
    found = events(
        together(path(1, BRAKING), parker, passer, drives_off),
        range(620),
        feature(None, name="car", tracks=["1"]),
        feature(ZONE, name="street", tracks="[1]", stop_s=30),
        rivals=[(3, 300.0, 1, 8.0, 0.1), (5, 608.0, 1, 8.0, 0.8), (5, 608.0, 2, 8.0, 0.05)],
        ends={1: (130, "stopped"), 2: (130, "stopped")},
    )
    assert [(e.rule, e.kind, e.track_id, e.watched_id, e.watched_probability) for e in found] == [
        ("street", "enter", 1, 1, 1),
        ("street", "stop", 1, 1, 1),
        ("car", "start", 5, 1, 0.8),
        ("street", "leave", 5, 1, 0.8),
    ]
    assert found[2].duration_s == 600


def test_after_a_doubtful_link_both_tracks_give_events_with_their_chances():
    own, other = (
        path(1, range(0, 130, 10), confidence=[1] * 5 + [0.55] + [1] * 7),
        path(2, range(0, 130, 10), 3),
    )
    rule = feature(ZONE, name="a", tracks=[1.0])
    found = events(
        together(own, other, path(3, range(0, 130, 10), 6)),
        range(13),
        rule,
        rivals=[(2, 5.0, 1, 4.0, 0.4), (3, 5.0, 1, 4.0, 0.05)],
    )
    assert {e.track_id: e.watched_probability for e in found} == {1: 0.55, 2: 0.4}


def test_a_car_can_be_watched_after_it_has_parked():
    points = together(path(1, BRAKING), path(5, [145, 149, 156], times=range(300, 303)))
    watches, found = Watches([]), []
    for batch in batches(
        points, range(304), rivals=alternatives((5, 300, 1, 8, 0.9)), ends={1: (130, "stopped")}
    ):
        if batch.final_time == 201:
            watches.use(parse_rules(feature(None, name="car", tracks=[1])))
        found += watches.add(batch)
    assert [(e.kind, e.track_id, e.watched_probability) for e in found] == [("start", 5, 0.9)]


def test_a_watched_id_that_holds_in_several_feeds_gets_a_warning(caplog):
    watches = Watches(parse_rules(collection(feature(None, name="van", tracks=[1]))))
    for feed, is_warned in (("north", False), ("south", True)):
        watches.add(next(batches(path(1, [0, 10]), range(2), feed=feed, closed=None)))
        assert ("'van' names no feed" in caplog.text) == is_warned


def test_by_class_without_a_count_gets_a_warning(caplog):
    parse_rules(collection(feature(ZONE, name="a", by_class=True)))
    assert "by_class has no effect" in caplog.text
