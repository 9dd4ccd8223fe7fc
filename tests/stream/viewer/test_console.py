"""Finding, rewinding, drawing and diagnosing, in Chromium."""

import re
from dataclasses import replace

import numpy as np
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect

from spaam_core import Frame, Points
from spaam_core.data.projection import Projection
from spaam_core.formats import read_tracks
from spaam_core.formats.backgrounds import read_background
from spaam_stream.alerts import read_rules
from spaam_stream.messages.output import decode_provisional, encode_provisional
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Rulebook
from tests.stream.tracks import HOSTILE, batches, feature, path, save, together
from tests.stream.viewer.looking import absent, address, click_at, drive, fact, ink, search, until

TOWN_XS = [*range(0, 100, 10), *range(94, 294, 10)]
PIXEL = """([x, y]) => [...document.getElementById("roads").getContext("2d").getImageData(x, y, 1, 1).data]"""


@pytest.fixture
def town(page, serve, toy, tmp_path):
    """Track 1 stands for 20 s, has one doubtful link, and leaves. Track 2 drives on."""
    times = [*range(10), *range(30, 50)]
    first = path(1, TOWN_XS, 100, times=times, confidence=1 - 0.8 * (np.arange(30) == 20))
    first = replace(first, detection_id=np.array([f"<i>{k}" for k in range(30)], first.detection_id.dtype))
    points = together(first, path(2, 2 * np.arange(150), 0, track_class=HOSTILE))
    feeds = LiveFeeds(lambda name, lonlat: toy.road(name=f"Rue {HOSTILE}"))
    for batch in batches(points, range(150), closed=None, ends={1: (49, "left")}):
        feeds.add_final("north", batch.segments, False)
    rules = save(tmp_path / "rules.geojson", feature(shapely.box(200, -20, 250, 20), name=HOSTILE))
    page.goto(serve(feeds, rules=Rulebook(rules)).url)
    expect(fact(page, "Feed time")).to_have_text("149.0 s")
    return feeds


def test_an_ended_track_is_found_and_shows_its_whole_life(page, town, tmp_path):
    search(page, "track 1")
    expect(page.locator("#state")).to_have_text("rewound")
    expect(fact(page, "Status", "#facts")).to_have_text("Ended: left the view")
    moments = ["First seen", "Stopped for 0:21", "Doubtful link, 0.20", "Left the view"]
    expect(page.locator("#moments b")).to_have_text(moments)
    whole = ink(page, "vehicles", "selected")
    assert whole["left"] < ink(page, "vehicles", "doubtful")["left"] < whole["right"]
    assert page.locator("#speed-chart .curve").get_attribute("d").count("L") == 29
    page.get_by_role("button", name="Doubtful link").click()
    expect(fact(page, "Feed time")).to_have_text("40.0 s")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    download.value.save_as(tmp_path / download.value.suggested_filename)
    saved = read_tracks(tmp_path / "track-1.csv").points
    assert (saved.position[:, 0].tolist(), saved.frame[-1]) == (TOWN_XS, 49)
    page.keyboard.press("l")
    expect(fact(page, "Feed time")).to_have_text("149.0 s")
    until(page, lambda: address(page), lambda held: "time" not in held and held.get("track") == "1")


def test_detections_streets_and_places_are_found_and_all_names_stay_text(page, town):
    search(page, "<i>12")
    expect(fact(page, "Detection", "#facts")).to_have_text("<i>12")
    expect(fact(page, "Feed time")).to_have_text("32.0 s")
    expect(fact(page, "Street", "#facts")).to_have_text(f"Rue {HOSTILE}")
    ink(page, "roads", "street")
    page.get_by_label("Search", exact=True).fill("%41\\ E")
    expect(page.locator("#results b")).to_have_text([f"Rue {HOSTILE}"])
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("#cursor")).to_have_text("150.0, 100.0")
    search(page, "-20.5 40")
    page.keyboard.press("c")
    expect(page.locator("#toast")).to_have_text("Copied -20.5, 40.0")
    assert page.evaluate("navigator.clipboard.readText()") == "-20.5, 40.0"
    search(page, "2")
    expect(fact(page, "Class", "#facts")).to_have_text(HOSTILE)
    page.get_by_label("Colour").select_option("class")
    expect(page.locator("#key li")).to_have_text(["No class", HOSTILE])
    page.get_by_label("Search", exact=True).fill("<b>nothing")
    expect(page.locator("#results")).to_have_text("No track, detection or street is called “<b>nothing”.")
    assert page.locator("#results b, #facts b, #facts i, #key b, #rules b b").count() == 0


def test_an_area_lists_what_passed_and_a_line_is_drawn_and_saved_by_keyboard_alone(page, town, tmp_path):
    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    def tab_to(name):
        for _ in range(40):
            if page.evaluate("document.activeElement.id") == name:
                return
            press("Tab")
        raise AssertionError(f"Tab never reaches {name}")

    tab_to("tab-events")
    press("ArrowRight")
    expect(page.locator("#rules b")).to_have_text([HOSTILE])
    ink(page, "roads", "rule")
    tab_to("draw-line")
    press("Enter", "Enter", "ArrowLeft", "Enter", "Backspace", "ArrowRight", "ArrowUp", "Enter", "f")
    page.keyboard.type("Gate 0-1")
    press("Enter")
    expect(page.locator("#rules b")).to_have_text([HOSTILE, "Gate 0-1"])
    expect(page.locator("#draw-zone")).to_be_focused()
    tab_to("download-rules")
    with page.expect_download() as download:
        press("Enter")
    west, south, east, north = read_rules(download.value.path())[1].shape.geometry.bounds
    assert (west, south) == pytest.approx((east, 50), abs=0.1) and north > 60
    assert len(read_rules(tmp_path / "rules.geojson")) == 1

    page.get_by_role("button", name="Draw an area").click()
    click_at(page, (152, -10), (158, -10), (158, 110), (152, 110), (152, -10))
    expect(page.locator("#passages b")).to_have_text(["Track 1", "Track 2"])
    page.get_by_label("Period").select_option("60")
    expect(page.locator("#passed-count")).to_have_text("0 tracks passed")


def test_colours_follow_the_legend_and_a_standing_vehicle_is_marked(page, serve, toy):
    feeds = LiveFeeds()
    points = together(path(1, 20 * np.arange(20), confidence=0.3), path(2, [200] * 20, 100))
    feeds.add_final("north", toy.segments(points), False)
    page.goto(f"{serve(feeds).url}#colour=speed")
    expect(page.locator("#key li").nth(3)).to_have_text("50\N{EN DASH}80 km/h")
    colour = page.locator("#key i").nth(3).evaluate("(swatch) => swatch.style.background")
    written = "#" + bytes(map(int, re.findall(r"\d+", colour))).hex()
    page.evaluate("(hex) => document.documentElement.style.setProperty('--asked', hex)", written)
    assert ink(page, "trails", "asked")["top"] > ink(page, "vehicles", "stopped")["bottom"]
    page.get_by_label("Colour").select_option("confidence")
    ink(page, "trails", "asked", absent)
    ink(page, "vehicles", "doubtful")


def test_a_feed_without_tracks_shows_its_detections_footprint_and_sensor(page, serve, toy):
    def send(second, points):
        footprint = [[(-50, -50), (350, -50), (350, 250), (-50, 250)]]
        frame = Frame(second, second, [(10, 0), (300, 200)], ["d1", "x"], footprint=footprint)
        (message,) = encode_provisional("north", frame, points, False, 3, {"noise_m": 0.5, "warp_m": np.nan})
        sent = decode_provisional(message)[0]
        feeds.add_provisional("north", sent.points, False, seen=sent.sighting)

    feeds = LiveFeeds()
    send(0, Points.empty())
    page.goto(serve(feeds).url)
    page.get_by_role("tab", name="Diagnose").click()
    expect(page.locator("#detections dd")).to_have_text(["0", "2"])
    expect(page.locator("#sensor div")).to_have_text(["Position noise0.50 m"])
    send(1, toy.eastbound([1], ids=[1]))
    expect(page.locator("#detections dd")).to_have_text(["1", "1"])
    page.get_by_label("Show raw detections").check()
    assert ink(page, "vehicles", "tracked")["right"] < ink(page, "vehicles", "untracked")["left"]
    page.get_by_label("Zoom out").click()
    ink(page, "trails", "footprint")


def test_the_background_lies_under_its_place_and_fitting_shows_all_roads(page, serve, toy, tmp_path):
    pixels = np.zeros((200, 300, 3), np.uint8)
    pixels[:100, :150, 0] = pixels[100:, 150:, 2] = 255
    Image.fromarray(pixels).save(tmp_path / "ground.png")
    (tmp_path / "ground.pgw").write_text("1\n0\n0\n-1\n0.5\n199.5\n")
    road = replace(toy.road(), vertices=np.array([[-600.0, 100], [900, 100]]))
    drive(feeds := LiveFeeds(lambda name, lonlat: road), toy)
    page.goto(serve(feeds, background=read_background(tmp_path / "ground.png")).url)
    expect(fact(page, "Vehicles")).to_have_text("3")
    box = page.locator("#map").bounding_box()
    x, y = box["width"] / 2, box["height"] / 2
    until(page, lambda: page.evaluate(PIXEL, [x - 30, y - 40]), lambda rgb: rgb[0] > 140 > 40 > rgb[2])
    until(page, lambda: page.evaluate(PIXEL, [x + 30, y + 40]), lambda rgb: rgb[2] > 140 > 40 > rgb[0])
    page.get_by_text("Layers").click()
    page.get_by_label("Background").uncheck()
    roads = ink(page, "roads", "road", lambda own: own and own["right"] - own["left"] > x)
    assert 20 < roads["left"] < roads["right"] < box["width"] - 20


def test_a_file_lists_the_events_of_its_rules(page, serve, toy, tmp_path):
    rules = save(tmp_path / "rules.geojson", feature(shapely.LineString([(155, -9), (155, 9)]), name="Gate"))
    page.goto(serve(toy.recording(toy.eastbound(range(30))), rules=Rulebook(rules)).url)
    page.get_by_role("button", name="Track 1 crossed").click()
    expect(fact(page, "Feed time")).to_have_text("15.5 s")


def test_the_pages_plane_is_the_servers(page, serve):
    page.goto(serve(LiveFeeds()).url)
    both_ways = """async ([origin, metres, position]) => {
      const plane = new (await import("./plane.js")).Plane(origin, true);
      return [plane.fromMetres(metres), plane.toMetres(position)];
    }"""
    for origin in ((11.3, 44.5), (179.99, -17.0), (-70.0, 0.0), (15.6, 78.2)):
        (position,) = Projection(origin, True).from_metres(np.array([metres := [30_000.0, -45_000.0]]))
        there, back = page.evaluate(both_ways, [list(origin), metres, position.tolist()])
        assert (there, back) == (pytest.approx(position, abs=2e-7), pytest.approx(metres, abs=0.01))


def test_a_street_name_keeps_clear_of_crossing_roads_and_of_other_text(page, serve):
    page.goto(serve(LiveFeeds()).url)
    written_at = """async (texts) => {
      const along = Array.from({ length: 21 }, (_, k) => [50 * k, -300]).flat();
      const xy = new Float32Array([...along, 525, 0, 525, -600]), offsets = [0, 21, 23];
      const roads = { xy, offsets, lanes: [2, 2], names: ["Long Street", "Cross Street"] };
      const context = document.createElement("canvas").getContext("2d"), places = {};
      context.fillText = (name) => (places[name] = context.getTransform().e);
      const view = { scale: 1, left: 0, top: 0, width: 1000, height: 600 };
      new (await import("./streets.js")).Streets(roads).paintNames(context, view, {}, texts);
      return places["Long Street"];
    }"""
    first = page.evaluate(written_at, [])
    second = page.evaluate(written_at, [[first - 20, 300, first + 20, 330]])
    assert min(abs(first - 525), abs(second - 525), abs(second - first)) > 60
