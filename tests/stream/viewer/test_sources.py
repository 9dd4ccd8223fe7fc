from dataclasses import replace

import numpy as np
import pytest
import shapely

from spaam_core import InputError, Points
from spaam_core.formats import read_tracks
from spaam_stream.alerts import read_rules
from spaam_stream.messages.events import Event
from spaam_stream.messages.results import Sighting
from spaam_stream.viewer import live, run
from spaam_stream.viewer.archived import ArchiveReader
from spaam_stream.viewer.backlog import Backlog, Message
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.marks import END, FINAL, WAITING
from spaam_stream.viewer.recording import read_recording
from spaam_stream.viewer.rulebook import Changes, Edit, Rulebook, described
from tests.stream.tracks import alternatives, batches, feature, in_degrees, path, save, together
from tests.stream.viewer.looking import store


def play(feeds, toy, seconds, name="north", lag=20):
    for second in seconds:
        feeds.add_provisional(name, toy.eastbound([second]), False)
        if second - lag >= seconds[0]:
            feeds.add_final(name, toy.segments(toy.eastbound([second - lag])), False)


def held(feeds, toy, name="north", after=0):
    return toy.unpack(feeds.scene(name).marks(after, np.inf))


def health(feeds):
    return feeds.overview()["feeds"][0]


def test_a_long_feed_sends_its_last_minute_and_each_point_once(toy):
    play(feeds := LiveFeeds(), toy, range(500))
    header, rows = held(feeds, toy)
    own = rows[rows["track_id"] == 1]
    assert sorted(own["time"]) == list(range(440, 500))
    assert ((own["flags"] & FINAL > 0) == (own["time"] < 480)).all()
    play(feeds, toy, [500])
    assert held(feeds, toy, after=header["cursor"])[1]["time"].tolist() == [500] * 3


def test_marks_and_feeds_are_limited_in_number(toy, monkeypatch):
    monkeypatch.setattr(run, "MAX_POINTS_PER_FEED", 30)
    for name, limit in (("MAX_POINTS", 45), ("MAX_FEEDS", 2)):
        monkeypatch.setattr(live, name, limit)
    play(feeds := LiveFeeds(), toy, range(15), "a")
    assert held(feeds, toy, "a")[1]["time"].min() == 5
    play(feeds, toy, range(15), "b")
    play(feeds, toy, range(15), "c")
    assert [feed["name"] for feed in feeds.overview()["feeds"]] == ["b", "c"]
    assert len(held(feeds, toy, "b")[1]) + len(held(feeds, toy, "c")[1]) == 45


def test_frames_that_a_restarted_service_repeats_change_nothing(toy):
    play(feeds := LiveFeeds(), toy, range(40))
    before = feeds.scene("north").marks(0, np.inf)
    play(feeds, toy, range(20, 40))
    assert feeds.scene("north").marks(0, np.inf) == before


def test_a_new_clock_starts_afresh_even_if_the_old_tail_comes_late(toy):
    play(feeds := LiveFeeds(), toy, range(1000, 1040))
    generation = health(feeds)["generation"]
    play(feeds, toy, range(3))
    feeds.add_final("north", toy.segments(toy.eastbound(range(1020, 1040)), ends=True), False, "restart")
    play(feeds, toy, range(3, 5))
    assert health(feeds)["generation"] != generation
    assert set(held(feeds, toy)[1]["time"]) == set(range(5))


def test_a_feed_is_live_then_silent_then_ended_and_can_be_sent_again(toy, monkeypatch):
    play(feeds := LiveFeeds(), toy, range(10))
    with monkeypatch.context() as patch:
        patch.setattr(run, "SILENT_AFTER_S", -1)
        assert health(feeds)["state"] == "silent"
    feeds.add_final("north", toy.segments(toy.eastbound(range(10), confidence=0.2), ends=True), False, "end")
    assert (health(feeds)["state"], health(feeds)["doubtful_share"]) == ("ended", 1)
    play(feeds, toy, range(2))
    assert (health(feeds)["state"], held(feeds, toy)[0]["newest"]) == ("live", 1)


def test_a_recording_gives_each_mark_once_and_marks_the_ends(toy):
    recording = toy.recording(toy.eastbound(range(10)))
    first, rest = (toy.unpack(recording.marks(*span))[1] for span in ((-1, 4), (4, 100)))
    assert (len(first), len(rest)) == (15, 18)
    assert rest[rest["flags"] & END > 0][["track_id", "time"]].tolist() == [(1, 9), (2, 9), (3, 9)]


def test_a_bare_track_across_the_antimeridian_gets_its_length_and_speed(toy):
    points = replace(
        toy.eastbound(range(3), ids=[7], confidence=np.nan),
        position=np.array([[179.9999, 0], [-180, 0], [-179.9999, 0]]),
        velocity=np.full((3, 2), np.nan),
    )
    details = toy.recording(points, True).life(7)
    assert details["distance_m"] == pytest.approx(22.26, abs=0.01)
    assert (details["speed_mps"], details["heading_deg"]) == ([11.1] * 3, [90] * 3)


def test_a_file_that_cannot_be_shown_says_why(tmp_path):
    for rows, cause in (("", "holds no track points"), ("4,1,a\n", "track 1 has no position in frame 4")):
        (path := tmp_path / "truth.csv").write_text(f"frame,track_id,detection_id\n{rows}")
        with pytest.raises(InputError, match=f"truth.csv.*{cause}"):
            read_recording(str(path), None, {})


@pytest.mark.parametrize(
    ("crs", "pixel_size_m", "position", "heading"),
    [("EPSG:32632", None, [9, 0.0009], 0), (None, 0.5, [250_000, -50], 180)],
)
def test_projected_and_pixel_coordinates(tmp_path, crs, pixel_size_m, position, heading):
    (path := tmp_path / "tracks.csv").write_text("frame,track_id,x,y\n0,1,500000,90\n1,1,500000,100\n")
    points = read_recording(str(path), None, {"crs": crs, "pixel_size_m": pixel_size_m}).journey(1).points
    assert points.position[-1] == pytest.approx(position, abs=1e-5)
    assert round(points.heading[-1]) % 360 == heading


def test_the_past_of_a_feed_is_held_for_a_quarter_of_an_hour(toy):
    play(feeds := LiveFeeds(), toy, range(1000))
    assert health(feeds)["start"] == 100
    header, rows = toy.unpack(feeds.scene("north").past(200, 210))
    assert (header["until"], rows[rows["track_id"] == 1]["time"].tolist()) == (210, list(range(201, 211)))
    assert toy.unpack(feeds.scene("north").past(990, 2000))[0]["until"] == 999


def test_a_vehicle_that_has_stood_unseen_for_minutes_reaches_a_new_page(toy):
    feeds = LiveFeeds()
    waiting = replace(toy.segments(toy.eastbound(range(5), ids=[9])), waiting_since=np.array([4.0]))
    feeds.add_final("north", waiting, False)
    play(feeds, toy, range(5, 150))
    rows = held(feeds, toy)[1]
    assert rows[rows["track_id"] == 9][["time", "flags"]].tolist() == [(4, FINAL | WAITING)]
    assert feeds.scene("north").life(9)["waiting"]


def test_a_vehicle_that_drove_off_or_ended_long_ago_does_not_stand_on_a_new_page(toy):
    feeds = LiveFeeds()
    waiting = replace(toy.segments(toy.eastbound(range(5), ids=[7, 8, 9])), waiting_since=np.full(3, 4.0))
    feeds.add_final("north", waiting, False)
    feeds.add_final("north", toy.segments(toy.eastbound(range(30, 35), ids=[7])), False)
    feeds.add_final("north", toy.segments(toy.eastbound([35], ids=[8]), ends=True), False)
    play(feeds, toy, range(36, 150))
    assert set(held(feeds, toy)[1]["track_id"]) == {1, 2, 3, 9}
    assert set(toy.unpack(feeds.scene("north").past(20, 100))[1]["track_id"]) == {1, 2, 3, 7, 8, 9}
    assert set(toy.unpack(feeds.scene("north").past(40, 120))[1]["track_id"]) == {1, 2, 3, 9}


@pytest.fixture
def archived(toy, tmp_path):
    """Memory begins at 150 s, and the archive ends at 170 s."""
    points = together(path(1, 10 * np.arange(200)), path(2, 10 * np.arange(30), 100))
    store(tmp_path, batches(points, range(171), closed=None, per_batch=50, ends={2: (29, "left")}))
    feeds = LiveFeeds(archive=ArchiveReader(tmp_path))
    assert (health(feeds)["state"], health(feeds)["end"]) == ("archived", 170)
    for batch in list(batches(points, range(200), closed=None, per_batch=10))[15:]:
        feeds.add_final("north", batch.segments, False)
    return feeds


def test_the_archive_and_memory_make_one_past(archived, toy):
    assert [health(archived)[key] for key in ("state", "start", "end")] == ["live", 0, 199]
    scene = archived.scene("north")
    assert toy.unpack(scene.past(140, 180))[1]["time"].tolist() == list(range(141, 181))
    whole, gone = scene.life(1), scene.life(2)
    assert (whole["time"], whole["final"], whole["end_reason"]) == (list(range(200)), 200, None)
    assert (len(gone["time"]), gone["end_reason"], scene.life(3)) == (30, "left", None)
    assert scene.detected("d2", 10).time[0] == 10


def test_two_runs_in_an_archive_are_never_one_scene(toy, tmp_path):
    first, second = (path(track_id, 10 * np.arange(count)) for track_id, count in ((1, 50), (2, 30)))
    store(tmp_path, [*batches(first, range(50), per_batch=25), *batches(second, range(30), per_batch=15)])
    feeds = LiveFeeds(archive=ArchiveReader(tmp_path))
    assert health(feeds)["end"] == 29
    assert set(toy.unpack(feeds.scene("north").past(-1, 100))[1]["track_id"]) == {2}
    play(feeds, toy, range(5, 9))
    assert (health(feeds)["start"], feeds.scene("north").archived) == (5, None)


def test_an_area_lists_the_tracks_that_crossed_it_between_two_points(archived):
    def passed(west, start=-np.inf):
        area = shapely.box(west, -5, west + 2, 105)
        health(archived)
        found = archived.scene("north").passed(area, start, np.inf)
        return [(journey.track_id, journey.passed_at) for journey, _ in found]

    assert passed(104) == [(1, 10.4), (2, 10.4)]
    assert passed(1904) == [(1, 190.4)]
    assert passed(104, start=160) == passed(5000) == []


def test_stops_are_found_whether_the_vehicle_is_seen_or_not_and_creeping_is_none(toy):
    times = [*range(20), 50, 51, 61]
    points = together(
        path(1, [0, 10, *[20] * 16, 30, 40, 43, 55, 155], times=times), path(2, 0.85 * np.arange(60))
    )
    recording = toy.recording(points)
    assert [[times[first], times[last]] for first, last in recording.life(1)["stops"]] == [[2, 17], [19, 50]]
    assert recording.life(2)["stops"] == []


def test_the_detections_of_a_file_are_told_apart(tmp_path):
    (tmp_path / "t.csv").write_text("frame,time,track_id,detection_id,x,y\n0,0,1,a,500,0\n1,1,1,b,510,0\n")
    (tmp_path / "d.csv").write_text("frame,time,id,x,y\n0,0,a,500,0\n1,1,a,900,9\n1,1,b,510,0\n")
    recording = read_recording(str(tmp_path / "t.csv"), None, {}, str(tmp_path / "d.csv"))
    assert [recording.sighting(time).linked.tolist() for time in (0.5, 1)] == [[True], [False, True]]


def test_a_file_in_pixels_takes_and_gives_rules_and_tracks_in_its_pixels(toy, tmp_path):
    recording = toy.recording(path(1, 20 * np.arange(30), 100), pixel_size_m=0.5)
    book = Rulebook(file := tmp_path / "rules.geojson", editable=True)
    drawn = {"type": "LineString", "coordinates": [[105, -40], [105, -60]]}
    book.change(Changes([Edit(properties={"name": "Gate"}, geometry=drawn)], save=True), recording)
    assert read_rules(file)[0].shape.geometry.bounds == (210, 80, 210, 120)
    assert described(book.edition().entries[0], recording)["outlines"] == [drawn["coordinates"]]
    (event,) = recording.events("", book.rules(), np.inf)[0]
    assert (event.time, event.position) == (10.5, (105, -50))
    (tmp_path / "one.csv").write_bytes(recording.download(1, "csv"))
    assert read_tracks(tmp_path / "one.csv").points.position[1].tolist() == [20, 100]


def test_a_rule_in_metres_keeps_its_place_on_a_file_in_pixels_and_says_so(toy, tmp_path):
    recording = toy.recording(path(1, 20 * np.arange(30), 100), pixel_size_m=0.5)
    gate = [[105, -40], [105, -60]]
    book = Rulebook(save(tmp_path / "rules.geojson", feature(shapely.LineString(gate), name="Gate")))
    told = described(book.edition().entries[0], recording)
    assert (told["outlines"], "read as metres" in told["problem"]) == ([gate], True)
    assert [(e.time, e.position) for e in recording.events("", book.rules(), np.inf)[0]] == [
        (10.5, (105, -50))
    ]


def test_the_archive_tells_a_late_viewer_which_events_are_of_the_run_before(tmp_path):
    runs = (batches(path(track_id, 10 * np.arange(20)), range(20), per_batch=20) for track_id in (1, 2))
    store(tmp_path, [batch for each in runs for batch in each])
    health(feeds := LiveFeeds(archive=ArchiveReader(tmp_path)))
    for k in (1, 2):
        event = Event(id=str(k), feed="north", kind="enter", rule="A", track_id=k, time=5, confidence=1)
        feeds.journal.add_event(event)
    assert [event.track_id for event in feeds.events("north", [], np.inf)[0]] == [2]


def test_the_events_of_an_earlier_run_are_not_listed(toy):
    def add(track_id, time):
        event = Event(
            id=str(track_id), feed="north", kind="enter", rule="A", track_id=track_id, time=time, confidence=1
        )
        feeds.journal.add_event(event)

    def listed():
        return [event.track_id for event in feeds.events("north", [], np.inf)[0]]

    play(feeds := LiveFeeds(), toy, range(200))
    for track_id, time in ((1, 10), (2, 190), (5, 12), (4, 11)):
        add(track_id, time)
    assert listed() == [5, 4]
    feeds.add_provisional("north", toy.eastbound([200], ids=[4, 5, 6]), False)
    feeds.add_provisional("north", toy.eastbound([9], ids=[7]), False)
    assert listed() == []
    for track_id, time in ((6, 30), (None, 40), (7, 8), (None, 40)):  # Alerts is late with the former run.
        add(track_id, time)
    assert listed() == [7, None]


def test_a_frame_waits_until_any_answer_covers_it_even_one_that_is_read_first():
    backlog = Backlog()
    backlog.add_answer("north", Message(0))
    backlog.add_frame("north", Message(0, 2, 100))
    assert backlog.waits_s() == {}
    for number in (1, 2, 3):
        backlog.add_frame("north", Message(number, 2, 100 + number))
    backlog.add_answer("north", Message(2))
    backlog.add_answer("north", Message(None, 1, 500))
    assert list(backlog.waits_s()) == ["north"]
    backlog.add_answer("north", Message(None, 2, 103))
    assert backlog.waits_s() == {}


def test_empty_frames_after_a_restart_leave_the_archives_past_in_reach(toy, tmp_path):
    store(tmp_path, batches(in_degrees(path(1, 10 * np.arange(30))), range(30), lonlat=True, closed=None))
    feeds = LiveFeeds(archive=ArchiveReader(tmp_path))
    for second in (40, 41):
        nothing = Sighting(second, np.empty((0, 2)), np.empty(0, bool), np.empty((0, 4, 2)), {})
        feeds.add_provisional("north", Points.empty(), False, seen=nothing)
        now = health(feeds)
    assert [now[key] for key in ("state", "lonlat", "start", "end", "empty_frames")] == [
        "live",
        True,
        0,
        41,
        True,
    ]
    assert feeds.scene("north").life(1)["final"] == 30


def test_the_chance_of_the_same_vehicle_leaves_room_for_the_other_origins(toy):
    points = together(
        path(1, 10 * np.arange(20), confidence=[*[1] * 19, 0.7]), path(2, 10 * np.arange(19), 4)
    )
    recording = toy.recording(points, alternatives=alternatives((1, 19, 2, 18, 0.25)))
    (branch,) = recording.branches(1, 19)
    assert (branch["side"], branch["track_id"], branch["probability"]) == ("origin", "2", pytest.approx(0.25))
    assert 0.7 <= recording.life(1)["same_vehicle"][-1] <= 0.75
