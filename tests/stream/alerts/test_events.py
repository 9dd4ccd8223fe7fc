"""Which events a path gives. Each scene is run as a file and as a live feed, which must agree."""

import json
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely

from spaam_stream.alerts import find_events, parse_rules
from spaam_stream.alerts.feeds import Watches
from tests.stream.tracks import batches, collection, feature, in_degrees, path, together

ZONE = shapely.box(100, -50, 200, 50)
GATE = shapely.LineString([(100, -50), (100, 50)])  # drawn northward, so that east is its right
BRAKING = [90, 102, 114, 124, 132, 138, 142, 144, 144.5]  # It stands from second 7.


def rules_of(geometry, **properties):
    return parse_rules(collection(feature(geometry, name="rule", **properties)))


def live(points, rules, frames, **options):
    watches = Watches(rules)
    return [event for batch in batches(points, frames, **options) for event in watches.add(batch)]


def events_of(points, rules, lonlat=False):
    found = find_events(points, rules, lonlat=lonlat, feed="north")
    frames = np.arange(points.time.min(), points.time.max() + 1)
    assert set(live(points, rules, frames, lonlat=lonlat)) == set(found)
    return found


def story(points, geometry, **properties):
    return [(e.kind, e.time) for e in events_of(points, rules_of(geometry, **properties))]


def passer_by(seconds):
    return path(99, 12 * np.arange(seconds), 900)


@pytest.mark.parametrize(
    ("xs", "expected"),
    [
        pytest.param([85, 95, 105, 195, 205, 215], [("enter", 1.5), ("leave", 3.5)], id="drives through"),
        pytest.param([50, 250, 450], [("enter", 0.25), ("leave", 0.75)], id="is never seen inside"),
        pytest.param([150, 190, 210], [("leave", 1.5)], id="is first seen inside"),
        pytest.param([90, 110, 120], [("enter", 0.5)], id="is last seen inside"),
        pytest.param([90, 100, 200, 210], [("enter", 1), ("leave", 2)], id="is seen right on the outline"),
        pytest.param([99, 101, 99, 101, 98, 102, 120], [("enter", 0.5)], id="jitters, then goes in"),
        pytest.param([150, 199, 201, 199, 201, 220], [("leave", 3.5)], id="jitters, then goes out"),
        pytest.param(
            [99, 101, 99, 101, 99, 80], [("enter", 0.5), ("leave", 3.5)], id="jitters, then goes back"
        ),
        pytest.param([90, 110, 90, 110], [("enter", 0.5), ("leave", 1.5), ("enter", 2.5)], id="comes back"),
    ],
)
def test_at_a_zone_a_vehicle_that(xs, expected):
    assert story(path(1, xs), ZONE) == expected


PARKED = [99.9, 100.1, 99.8, 100.2, 99.9, 100.1]


@pytest.mark.parametrize(
    ("shape", "xs", "expected"),
    [
        pytest.param(GATE, PARKED, [], id="stays on a line"),
        pytest.param(ZONE, PARKED, [], id="stays on an outline"),
        pytest.param(GATE, [*PARKED, 95, 85], [], id="leaves a line on its own side"),
        pytest.param(ZONE, [*PARKED, 95, 85], [], id="leaves an outline on its own side"),
        pytest.param(GATE, [*PARKED, 105, 115], ["cross"], id="drives off over a line"),
        pytest.param(ZONE, [*PARKED, 105, 115], ["enter"], id="drives off into a zone"),
        pytest.param(GATE, np.arange(90.2, 110, 0.5), ["cross"], id="creeps over a line"),
        pytest.param(ZONE, np.arange(90.2, 110, 0.5), ["enter"], id="creeps into a zone"),
    ],
)
def test_a_standing_vehicle_that(shape, xs, expected):
    assert [kind for kind, _ in story(path(1, xs), shape)] == expected


def test_a_hole_is_outside_its_zone():
    ring = ZONE - shapely.box(130, -20, 170, 20)
    kinds = [kind for kind, _ in story(path(1, np.arange(85, 230, 10)), ring)]
    assert kinds == ["enter", "leave", "enter", "leave"]


@pytest.mark.parametrize(
    ("xs", "y", "expected"),
    [
        pytest.param([85, 95, 105], 0, [("left_to_right", 1.5)], id="goes east"),
        pytest.param([110, 90], 0, [("right_to_left", 0.5)], id="goes west"),
        pytest.param([90, 100, 110], 0, [("left_to_right", 1)], id="is seen right on it"),
        pytest.param([90, 110], 51, [], id="passes its end"),
        pytest.param(
            [99, 101, 99, 101, 99, 101, 120], 0, [("left_to_right", 0.5)], id="jitters, then goes on"
        ),
        pytest.param([99, 101, 99, 80], 0, [("left_to_right", 0.5), ("right_to_left", 1.5)], id="goes back"),
    ],
)
def test_at_a_line_a_vehicle_that(xs, y, expected):
    bent = shapely.LineString([(100, -50), (100, 0), (100, 50)])  # The paths meet its vertex.
    assert [(e.direction, e.time) for e in events_of(path(1, xs, y), rules_of(bent))] == expected


def test_a_crossing_after_an_unseen_wait_is_timed_by_the_pulling_away():
    points = path(1, [80, 90, 95, 96, 101, 106], times=[0, 1, 2, 3, 60, 61])
    ((_, time),) = story(together(points, passer_by(62)), GATE)
    assert 58 < time < 60


@pytest.mark.parametrize(
    ("xs", "times", "expected"),
    [
        pytest.param(BRAKING, None, [37], id="waits unseen"),
        pytest.param(BRAKING + [144, 145] * 40, None, [37], id="waits in sight"),
        pytest.param([*BRAKING, 146, 150, 160], [*range(9), 30, 31, 32], [], id="waits at a light"),
        pytest.param([110, 120, 130], None, [], id="vanishes at speed"),
        pytest.param([110, 120, 128, 133], None, [33], id="vanishes while it brakes"),
        pytest.param(
            [110, 120, 130, 135, 145], [0, 1, 2, 60, 61], [32], id="vanishes, and turns up close by"
        ),
        pytest.param([x + 200 for x in BRAKING], None, [], id="stops elsewhere"),
        pytest.param(
            [*BRAKING, 147, 155, 160, 160.5], [*range(9), 50, 51, 52, 53], [37, 82], id="stops twice"
        ),
    ],
)
def test_a_stop_of_a_vehicle_that(xs, times, expected):
    points = together(path(1, xs, times=times), passer_by(100))
    assert story(points, ZONE, stop_s=30, events="stop") == [("stop", time) for time in expected]


def test_a_lone_vehicle_gives_its_stop_with_the_batch_in_which_it_is_due():
    watches = Watches(rules_of(None, stop_s=30))
    told = [
        (e.kind, e.time, b.final_time) for b in batches(path(1, BRAKING), range(100)) for e in watches.add(b)
    ]
    assert told == [("stop", 37, 37)]


def test_where_standing_vehicles_are_seen_one_that_vanishes_has_not_stopped():
    parked = [path(10 + k, [500] * 100, 10 * k) for k in range(5)]
    points = together(path(1, BRAKING, times=range(20, 29)), passer_by(100))
    assert story(together(points, *parked), ZONE, stop_s=30, events="stop") == []
    assert story(together(points, parked[0]), ZONE, stop_s=30, events="stop") == [("stop", 57)]


def test_a_vehicle_that_creeps_out_of_view_has_not_stopped():
    assert live(path(1, BRAKING), rules_of(None, stop_s=30), range(100), ends={1: (18, "left")}) == []


def test_no_stop_is_claimed_beyond_what_the_tracker_waits_for():
    points = together(path(1, BRAKING), passer_by(200))
    for stop_s, count in ((120, 1), (122, 0)):
        rules = rules_of(None, stop_s=stop_s)
        assert len(live(points, rules, range(200), ends={1: (124, "stopped")})) == count
        assert len(find_events(points, rules)) == count
        assert len(find_events(together(path(1, BRAKING), path(2, [0, 9], times=[900, 901])), rules)) == count


def traffic(times):
    return [path(10 + k, 110 + 8 * np.array(times) % 80, 10 * k, times=times) for k in range(3)]


def test_a_feed_that_ends_amid_traffic_gives_only_its_last_count():
    points = together(path(1, BRAKING[1:]), *traffic(range(8)))
    assert story(points, ZONE, stop_s=30, dwell_s=30, count_s=60) == [("count", 60)]


@pytest.mark.parametrize(
    "frames", [[*range(9), *range(100, 109)], range(109)], ids=["no frames", "empty frames"]
)
def test_an_outage_gives_no_event(frames):
    later = [replace(each, track_id=each.track_id + 10) for each in traffic(range(100, 109))]
    points, rules = (
        together(path(1, BRAKING[1:]), *traffic(range(9)), *later),
        rules_of(ZONE, stop_s=30, dwell_s=30),
    )
    assert live(points, rules, frames) == find_events(points, rules) == []


def test_time_in_an_outage_does_not_count_even_for_a_lone_vehicle():
    frames = [*range(21), *range(120, 200)]
    assert [e.time for e in live(path(1, BRAKING), rules_of(None, stop_s=30), frames)] == [137]


@pytest.mark.parametrize(("speed", "expected"), [(2, [("dwell", 35)]), (4, [])])
def test_dwelling_is_time_inside(speed, expected):
    assert story(path(1, 90 + speed * np.arange(70)), ZONE, dwell_s=30, events="dwell") == expected


@pytest.mark.parametrize(
    ("xs", "expected"),
    [
        pytest.param(np.arange(65, 260, 20), [("speeding", 2)], id="is fast throughout"),
        pytest.param([90, 100, 110, 135, 145, 155], [], id="has one fast link"),
        pytest.param([0, 30, 60, 90, 100, 110], [], id="slows down before"),
    ],
)
def test_speeding_of_a_vehicle_that(xs, expected):
    assert story(path(1, xs), ZONE, max_speed_kmh=50, events="speeding") == expected


def test_counts_are_told_for_each_interval_and_direction():
    east = [path(k, [90, 110], times=[start, start + 1]) for k, start in enumerate((2, 9, 10))]
    points = together(*east, path(5, [110, 90], times=[3, 4], confidence=0.5), passer_by(35))
    events = events_of(points, rules_of(GATE, count_s=10, events="count"))
    assert {(e.time, e.direction): e.count for e in events if e.count} == {
        (10, "left_to_right"): 2,
        (10, "right_to_left"): 1,
        (20, "left_to_right"): 1,
    }
    assert [(e.duration_s, e.track_id) for e in events] == [(10, None)] * 6 + [(4, None)] * 2
    assert [e.confidence for e in events if e.count and e.direction == "right_to_left"] == [0.5]


def test_an_event_has_the_confidence_of_the_links_that_it_rests_on():
    points = path(1, [70, 90, 110, 150, 190, 210], confidence=[1, 0.1, 0.8, 0.4, 0.9, 0.7])
    events = events_of(points, rules_of(ZONE, dwell_s=2))
    assert {e.kind: e.confidence for e in events} == {"enter": 0.8, "dwell": 0.4, "leave": 0.7}
    assert story(points, ZONE, min_confidence=0.75) == [("enter", 1.5)]


def test_a_rule_may_be_for_certain_classes_and_feeds():
    points = together(path(1, [90, 110], track_class="Truck"), path(2, [90, 110], track_class="car"))
    assert [(e.track_id, e.track_class) for e in events_of(points, rules_of(ZONE, classes="bus, truck"))] == [
        (1, "Truck")
    ]
    assert [len(events_of(points, rules_of(ZONE, feeds=feeds))) for feeds in (["north"], "south")] == [2, 0]


def test_a_zone_that_is_cut_at_the_antimeridian_is_one_zone():
    zone = shapely.box(179.999, 44, 180, 46) | shapely.box(-180, 44, -179.999, 46)
    enter, leave = events_of(
        in_degrees(path(1, np.arange(-195, 200, 10)), (180, 45)), rules_of(zone), lonlat=True
    )
    assert (enter.kind, enter.position, leave.kind, leave.position) == (
        "enter",
        (179.999, 45),
        "leave",
        (-179.999, 45),
    )


def wandering(seed, count=30, seconds=120):
    """Vehicles that drive, stand and go unseen."""
    rng, paths = np.random.default_rng(seed), []
    for k in range(count):
        speed = np.repeat(rng.choice([0, 0, 2, 9, 20], seconds // 10), 10)[:, None]
        angle = np.cumsum(rng.normal(0, 0.3, seconds))
        xy = rng.uniform(0, 300, 2) + np.cumsum(
            speed * np.column_stack([np.cos(angle), np.sin(angle)]), axis=0
        )
        whole = path(
            k, *(xy + rng.normal(0, 0.3, xy.shape)).round(2).T, track_class=rng.choice(["car", "bus"])
        )
        seen = (rng.random(seconds) < 0.9) & (
            (speed[:, 0] > 0) | (k % 2 == 0) | (np.arange(seconds) % 10 == 0)
        )
        paths.append(
            replace(whole, velocity=whole.velocity.round(2))[
                seen & (np.arange(seconds) < rng.integers(20, 200))
            ]
        )
    return together(*paths)


EVERYTHING = collection(
    feature(
        shapely.Point(150, 150).buffer(120), name="round", stop_s=8, dwell_s=15, max_speed_mps=15, count_s=20
    ),
    feature(shapely.LineString([(0, 0), (200, 100), (100, 300)]), name="bent", count_s=30, classes="car"),
    feature(None, name="anywhere", stop_s=15),
)


@pytest.mark.parametrize("seed", range(3))
def test_events_do_not_depend_on_batches_or_on_being_saved_and_resumed(seed):
    points, rules = wandering(seed), parse_rules(EVERYTHING)
    expected = events_of(points, rules)
    assert len(Counter(event.kind for event in expected)) == 7
    assert len({event.id for event in expected}) == len(expected)
    found, snapshot = [], None
    for batch in batches(points, range(120), per_batch=seed + 1):
        watches = Watches(rules)
        if snapshot:
            watches.resume("north", snapshot)
        found += watches.add(batch)
        snapshot = watches.snapshot("north")
    assert Counter(found) == Counter(expected)
    assert snapshot is None


def test_a_rule_that_is_added_finds_vehicles_where_they_are_and_the_others_go_on():
    old, new = feature(ZONE, name="old", dwell_s=6), feature(shapely.box(110, -9, 150, 9), name="new")
    watches, found = Watches(parse_rules(collection(old))), []
    for batch in batches(path(1, np.arange(95, 230, 10)), range(14)):
        if batch.final_time == 5:
            watches.use(parse_rules(collection(new, old)))
        found += [(e.rule, e.kind, e.time) for e in watches.add(batch)]
    assert found == [
        ("old", "enter", 0.5),
        ("new", "leave", 5.5),
        ("old", "dwell", 6.5),
        ("old", "leave", 10.5),
    ]


def test_ended_tracks_are_forgotten():
    watches, ends = Watches(rules_of(ZONE, stop_s=30)), {1: (124, "stopped"), 2: (12, "lost")}
    for batch in batches(
        together(path(1, BRAKING), path(2, [90, 110, 130])), range(140), ends=ends, closed=None
    ):
        watches.add(batch)
    watch = watches.by_feed["north"]
    assert (len(watch.vehicles), watch.occupancy()) == (0, {"rule": 0})


def test_a_rule_that_is_added_or_changed_in_mid_interval_says_how_long_it_has_counted():
    points = together(*(path(k, [90, 110], times=[10 * k, 10 * k + 1]) for k in range(6)), passer_by(61))
    old, added = (feature(GATE, name=name, count_s=60) for name in ("old", "added"))
    watches = Watches(parse_rules(collection(old, feature(GATE, name="changed", count_s=60, classes="bus"))))
    found = []
    for batch in batches(points, range(61)):
        if batch.final_time == 39:
            watches.use(parse_rules(collection(old, added, feature(GATE, name="changed", count_s=60))))
        found += watches.add(batch)
    counts = {e.rule: (e.count, e.duration_s) for e in found if e.count}
    assert counts == {"old": (6, 60), "added": (2, 23), "changed": (2, 23)}


def test_one_frame_amid_an_outage_makes_none_of_it_watched():
    frames = [*range(22), 75, *range(225, 230)]
    events = live(path(1, BRAKING), rules_of(ZONE, stop_s=30, dwell_s=30, count_s=60), frames)
    assert [(e.kind, e.duration_s) for e in events] == [("enter", None), ("count", 21), ("count", 4)]


def test_the_state_of_the_first_release_goes_on_with_the_events_that_it_gave():
    """The samples were written by that release, after 25 batches. Never make them again."""
    samples, watches = Path(__file__).with_name("samples"), Watches(parse_rules(EVERYTHING))
    watches.resume("north", (samples / "state.v1.msgpack").read_bytes())
    later = [event for batch in list(batches(wandering(0), range(120)))[25:] for event in watches.add(batch)]
    # It gave no count of an interval that the feed's end cut short.
    found = [[e.id, e.kind, e.count, e.duration_s] for e in later if e.time < 120]
    assert found == json.loads((samples / "state.v1.later.json").read_text())
