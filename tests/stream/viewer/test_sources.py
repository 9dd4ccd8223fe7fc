from dataclasses import replace

import numpy as np
import pytest

from spaam_core import InputError
from spaam_stream.viewer import live
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.marks import END, FINAL
from spaam_stream.viewer.recording import Recording, read_recording


def play(feeds, toy, seconds, name="north", lag=20):
    for second in seconds:
        feeds.add_provisional(name, toy.eastbound([second]), False)
        if second - lag >= seconds[0]:
            feeds.add_final(name, toy.segments(toy.eastbound([second - lag])), False)


def held(feeds, toy, name="north", after=0):
    return toy.unpack(feeds.marks(name, after, np.inf))


def health(feeds):
    return feeds.overview()["feeds"][0]


def test_a_long_feed_keeps_a_minute_and_each_point_once(toy):
    play(feeds := LiveFeeds(), toy, range(500))
    header, rows = held(feeds, toy)
    own = rows[rows["track_id"] == 1]
    assert sorted(own["time"]) == list(range(440, 500))
    assert ((own["flags"] & FINAL > 0) == (own["time"] < 480)).all()
    play(feeds, toy, [500])
    assert held(feeds, toy, after=header["cursor"])[1]["time"].tolist() == [500] * 3


def test_marks_and_feeds_are_limited_in_number(toy, monkeypatch):
    for name, limit in (("MAX_MARKS_PER_FEED", 30), ("MAX_MARKS", 45), ("MAX_FEEDS", 2)):
        monkeypatch.setattr(live, name, limit)
    play(feeds := LiveFeeds(), toy, range(15), "a")
    assert held(feeds, toy, "a")[1]["time"].min() == 5
    play(feeds, toy, range(15), "b")
    play(feeds, toy, range(15), "c")
    assert [feed["name"] for feed in feeds.overview()["feeds"]] == ["b", "c"]
    assert len(held(feeds, toy, "b")[1]) + len(held(feeds, toy, "c")[1]) == 45


def test_frames_that_a_restarted_service_repeats_change_nothing(toy):
    play(feeds := LiveFeeds(), toy, range(40))
    before = feeds.marks("north", 0, np.inf)
    play(feeds, toy, range(20, 40))
    assert feeds.marks("north", 0, np.inf) == before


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
        patch.setattr(live, "SILENT_AFTER_S", -1)
        assert health(feeds)["state"] == "silent"
    feeds.add_final("north", toy.segments(toy.eastbound(range(10), confidence=0.2), ends=True), False, "end")
    assert (health(feeds)["state"], health(feeds)["doubtful_share"]) == ("ended", 1)
    play(feeds, toy, range(2))
    assert (health(feeds)["state"], held(feeds, toy)[0]["newest"]) == ("live", 1)


def test_a_recording_gives_each_mark_once_and_marks_the_ends(toy):
    recording = Recording("file", toy.eastbound(range(10)), False)
    first, rest = (toy.unpack(recording.marks("file", *span))[1] for span in ((-1, 4), (4, 100)))
    assert (len(first), len(rest)) == (15, 18)
    assert rest[rest["flags"] & END > 0][["track_id", "time"]].tolist() == [(1, 9), (2, 9), (3, 9)]


def test_a_bare_track_across_the_antimeridian_gets_its_length_and_speed(toy):
    points = replace(
        toy.eastbound(range(3), ids=[7], confidence=np.nan),
        position=np.array([[179.9999, 0], [-180, 0], [-179.9999, 0]]),
        velocity=np.full((3, 2), np.nan),
    )
    details = Recording("file", points, True).track("file", 7, np.inf)
    assert details["distance_m"] == pytest.approx(22.26, abs=0.01)
    assert details["position"] == pytest.approx([-179.9999, 0], abs=1e-7)
    assert [details[key] for key in ("speed_mps", "heading_deg", "confidence")] == [11.1, 90, None]


def test_a_file_that_cannot_be_shown_says_why(tmp_path):
    for rows, cause in (("", "holds no track points"), ("4,1,a\n", "track 1 has no position in frame 4")):
        (path := tmp_path / "truth.csv").write_text(f"frame,track_id,detection_id\n{rows}")
        with pytest.raises(InputError, match=f"truth.csv.*{cause}"):
            read_recording(str(path), None, None, None)


@pytest.mark.parametrize(
    ("crs", "pixel_size_m", "position", "heading"),
    [("EPSG:32632", None, [9, 0.0009], 0), (None, 0.5, [250_000, -50], 180)],
)
def test_projected_and_pixel_coordinates(tmp_path, crs, pixel_size_m, position, heading):
    (path := tmp_path / "tracks.csv").write_text("frame,track_id,x,y\n0,1,500000,90\n1,1,500000,100\n")
    details = read_recording(str(path), None, crs, pixel_size_m).track("", 1, np.inf)
    assert (details["position"], details["heading_deg"]) == (pytest.approx(position, abs=1e-5), heading)
