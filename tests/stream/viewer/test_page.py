"""The page in Chromium, judged by its text and by the pixels on its canvases."""

import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.server import ViewerServer
from tests.stream.viewer.looking import INK, absent, drive, fact, height, ink


@pytest.fixture
def live(page, serve, toy):
    feeds = LiveFeeds(lambda name, lonlat: toy.road())
    drive(feeds, toy)
    page.goto(serve(feeds).url)
    expect(fact(page, "Vehicles")).to_have_text("3")
    return feeds


def test_a_live_feed_shows_roads_then_final_and_provisional_trails_up_to_the_vehicles(page, live):
    final, provisional = ink(page, "trails", "final"), ink(page, "trails", "provisional")
    vehicles, road = ink(page, "vehicles", "vehicle"), ink(page, "roads", "road")
    assert final["right"] == pytest.approx(provisional["left"], abs=3)
    assert final["right"] - final["left"] == pytest.approx(2 * (provisional["right"] - final["right"]), abs=8)
    assert vehicles["left"] < provisional["right"] < vehicles["right"]
    assert road["top"] < (vehicles["top"] + vehicles["bottom"]) / 2 < road["bottom"]
    assert page.evaluate(INK, ["trails", "doubtful"]) is None
    expect(fact(page, "Final after")).to_have_text("10 s")
    expect(fact(page, "Frame rate")).to_have_text("1.0 /s")

    metres = int(page.inner_text("#scale").removesuffix(" m"))
    bar_px = page.locator("#scale").bounding_box()["width"]
    assert bar_px / metres == pytest.approx(height(final) / 200, rel=0.03)


def test_vehicles_move_and_final_points_replace_provisional_ones(page, live, toy):
    fitted = ink(page, "vehicles", "vehicle")
    page.keyboard.press("-")
    before = ink(page, "vehicles", "vehicle", lambda box: box and height(box) < 0.8 * height(fitted))
    for second in range(31, 36):
        live.add_provisional("north", toy.eastbound([second]), False, effort=1)
    expect(fact(page, "Feed time")).to_have_text("35.0 s")
    expect(fact(page, "Effort")).to_have_text("reduced, 1 of 3")
    ink(page, "vehicles", "vehicle", lambda box: box and box["left"] > before["left"] + 20)

    live.add_final(
        "north", toy.segments(toy.eastbound(range(21, 36), confidence=0.3), ends=True), False, "end"
    )
    expect(page.locator("#state")).to_have_text("ended")
    ink(page, "trails", "doubtful")
    ink(page, "trails", "provisional", absent)
    page.get_by_label("Doubtful link").uncheck()
    ink(page, "trails", "doubtful", absent)


def test_an_unseen_vehicle_is_a_ring_until_its_track_ends(page, live, toy):
    for second in range(31, 34):
        live.add_provisional("north", toy.eastbound([second], ids=(1, 2)), False)
    expect(fact(page, "Vehicles")).to_have_text("2")
    ink(page, "vehicles", "unseen")
    live.add_final("north", toy.segments(toy.eastbound(range(21, 31)), ends=True), False)
    ink(page, "vehicles", "unseen", absent)


def test_a_provisional_id_that_moves_to_another_vehicle_draws_no_line_between_them(page, serve, toy):
    feeds = LiveFeeds()
    for second in range(10):
        feeds.add_provisional("north", toy.eastbound([second], ids=(1, 2) if second < 5 else (2, 1)), False)
    page.goto(serve(feeds).url)
    middle = height(box := ink(page, "trails", "provisional")) // 2 + box["top"]
    row = f"document.getElementById('trails').getContext('2d').getImageData(0, {middle}, 1400, 1).data"
    assert height(box) > 100
    assert not page.evaluate(f"{row}.some(Boolean)")


def test_mouse_keys_and_fingers_pan_and_zoom(page, live):
    def after(step, test):
        before = ink(page, "trails", "final")
        step()
        ink(page, "trails", "final", lambda box: box and test(before, box))

    def drag():
        page.mouse.move(500, 300), page.mouse.down(), page.mouse.move(440, 300, steps=3), page.mouse.up()

    def touch(*moves):
        session = page.context.new_cdp_session(page)
        for kind, xs in zip(("touchStart", "touchMove", "touchEnd"), (*moves, []), strict=True):
            points = [{"id": finger, "x": x, "y": 378} for finger, x in enumerate(xs)]
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    def moved(px):
        return lambda before, now: abs(now["right"] - before["right"] - px) <= 2

    def scaled(factor):
        return lambda before, now: abs(height(now) / height(before) - factor) < 0.05

    after(lambda: page.keyboard.press("-"), scaled(1 / 1.6))
    after(drag, moved(-60))
    after(lambda: page.keyboard.press("ArrowLeft"), moved(80))
    after(lambda: page.mouse.wheel(0, 200), scaled(0.61))
    after(lambda: touch([500], [560]), moved(60))
    after(lambda: touch([500, 600], [475, 625]), scaled(1.5))
    after(page.get_by_label("Zoom out").click, scaled(1 / 1.6))
    after(page.get_by_label("Fit the scene").click, lambda before, now: height(now) > 500)
    expect(page.locator("#details")).to_be_hidden()


def test_a_click_shows_the_track_and_names_and_ids_stay_text(page, serve, toy):
    feeds, name, large_id = LiveFeeds(), '<b>a & "b"</b>/#?ü', 2**63 - 1
    drive(feeds, toy, "007")
    drive(feeds, toy, name, ids=(5, large_id - 1, large_id), label="<i>0")
    drive(feeds, toy, "few", ids=(1, 2))
    page.goto(serve(feeds).url)
    expect(page.locator("#feed option")).to_have_text(["007", name, "few"])
    page.select_option("#feed", "few")
    expect(fact(page, "Vehicles")).to_have_text("2")
    page.select_option("#feed", name)
    page.reload()
    expect(page).to_have_title(f"{name} · spaam")

    expect(fact(page, "Vehicles")).to_have_text("3")
    box, top = ink(page, "vehicles", "vehicle"), page.locator("#map").bounding_box()["y"]
    page.mouse.click(box["left"] + 3, top + box["top"] + 3)
    expect(page.locator("#track-id")).to_have_text(str(large_id))
    expect(fact(page, "Detection", "#facts")).to_have_text("<i>030")
    expect(fact(page, "x, y (m)", "#facts")).to_have_text("300.0, 200.0")
    expect(fact(page, "Speed", "#facts")).to_have_text("10.0 m/s, 36 km/h")
    expect(fact(page, "Heading", "#facts")).to_have_text("90° E")
    ink(page, "vehicles", "selected")
    assert page.locator("header b, #facts i").count() == 0
    page.keyboard.press("Escape")
    expect(page.locator("#details")).to_be_hidden()


def test_a_file_plays_pauses_and_seeks_both_ways(page, serve, toy):
    points = toy.eastbound(range(201))
    points = replace(points, time=points.time + 1_800_000_000)[(points.track_id < 3) | (points.time < 50)]
    page.goto(serve(toy.recording(points, False, toy.road(lonlat=True))).url)
    expect(page.locator("#notice")).to_have_text("The map is in lon/lat and the tracks in metres.")
    expect(page.locator("#elapsed")).to_have_text(re.compile(r"0:(?!00)\d\d / 3:20"))
    page.get_by_label("Pause").click()
    expect(page.get_by_label("Play", exact=True)).to_be_visible()
    places = []
    for second, clock, vehicles in ((150, "08:02:30 UTC", "2"), (20, "08:00:20 UTC", "3")):
        page.get_by_label("Time", exact=True).fill(str(second))
        expect(fact(page, "Feed time")).to_have_text(clock)
        expect(fact(page, "Vehicles")).to_have_text(vehicles)
        places.append(ink(page, "vehicles", "vehicle")["left"])
    assert places[0] > places[1] + 500

    page.get_by_label("Time", exact=True).fill("175")
    page.get_by_label("Playback rate").select_option("10")
    page.get_by_label("Play", exact=True).click()
    expect(page.locator("#elapsed")).to_have_text("3:20 / 3:20")
    expect(page.get_by_label("Play", exact=True)).to_be_visible()


def test_the_page_waits_for_a_feed_and_outlives_its_server(page, serve, toy):
    feeds = LiveFeeds()
    with ViewerServer(feeds) as first:
        page.goto(first.url)
        expect(page.locator("#notice")).to_contain_text("No tracks yet")
        drive(feeds, toy)
        expect(fact(page, "Vehicles")).to_have_text("3")
    expect(page.locator("#state")).to_have_text("offline")
    expect(page.locator("#stale")).to_be_visible()
    expect(fact(page, "Frame rate")).to_have_css("text-decoration-line", "line-through")
    drive(feeds := LiveFeeds(), toy, ids=(8, 9))
    serve(feeds, port=first.server_address[1])
    expect(fact(page, "Vehicles")).to_have_text("2")
    expect(page.locator("#notice")).to_be_hidden()


def test_the_page_forgets_old_points_and_tracks(page, live):
    held = page.evaluate("""async () => {
      const { Tracks, STRIDE } = await import("./tracks.js"), tracks = new Tracks();
      for (let second = 0; second < 1000; second++) {
        const rows = new DataView(new ArrayBuffer(62));
        rows.setBigInt64(31, BigInt(second + 1), true); // one lasting track, and a new one each second
        for (const at of [8, 39]) rows.setFloat64(at, second, true);
        tracks.add(rows);
        tracks.forget(second, 60);
      }
      return [tracks.byId.size, tracks.byId.get(0n).points.length / STRIDE];
    }""")
    assert held == [62, 61]
