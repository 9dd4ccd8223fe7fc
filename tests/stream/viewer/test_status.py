"""The page says which part has failed, and never moves by itself. In Chromium, most with a real broker."""

import json
import re
import threading
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import expect

from benchmarks.rig import wait_for
from spaam_stream.broker import Broker
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.output import encode_segments
from spaam_stream.settings.sections import KafkaSettings
from spaam_stream.viewer import journal, live, run
from spaam_stream.viewer.archived import ArchiveReader
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.scene import Scene
from spaam_stream.viewer.server import ViewerServer
from spaam_stream.viewer.topics import following
from tests.stream.support import cars, message
from tests.stream.tracks import batches, path, publish, together
from tests.stream.viewer.looking import absent, address, drive, fact, ink, search, store, until


@contextmanager
def viewer(settings, port=0, start="latest", archive=None):
    """What `spaam view` runs. It has found its place in each topic before the block begins."""
    feeds = LiveFeeds(archive=archive and ArchiveReader(archive))
    with following(settings, feeds, start) as followers, ViewerServer(feeds, port=port) as server:
        wait_for(lambda: all(follower.heard_at > 0 for follower in followers), "the viewer to connect")
        yield server


def track_batches(feed, first=0, last=30, ids=(1,)):
    points = together(*(path(track_id, 10 * np.arange(last), 100 * track_id) for track_id in ids))
    return list(batches(points, range(last), feed=feed, per_batch=10, closed=None))[first // 10 :]


def test_a_restarted_viewer_empties_the_map_and_waits_for_the_same_feed(page, site):
    with viewer(site.settings) as first:
        publish(site, track_batches("a"))
        page.goto(first.url)
        expect(page).to_have_title("a · spaam")
        publish(site, track_batches("b", ids=(1, 2)))
        ink(page, "vehicles", "vehicle")
    expect(page.locator("#notice")).to_contain_text("The viewer has stopped")
    page.get_by_label("Search", exact=True).fill("1")
    expect(page.locator("#results")).to_have_text("The search failed: The viewer cannot be reached.")

    with viewer(site.settings, first.server_address[1]):
        expect(page.locator("#notice")).to_have_text("Waiting for feed “a”.")
        ink(page, "vehicles", "vehicle", absent)
        ink(page, "trails", "final", absent)
        publish(site, track_batches("b", 30, 40, ids=(1, 2)))
        expect(page.locator("#feed option")).to_have_text(["b", "a"])
        expect(page.locator("#state")).to_have_text("waiting")
        expect(page.locator("#feed")).to_have_value("a")
        publish(site, track_batches("a", 30, 50))
        expect(fact(page, "Feed time")).to_have_text("49.0 s")
        expect(fact(page, "Vehicles")).to_have_text("1")


def test_a_restarted_viewer_keeps_the_time_the_place_and_the_track(page, site, tmp_path):
    def seen():
        expect(fact(page, "x, y (m)", "#facts")).to_have_text("200.0, 100.0")
        expect(fact(page, "Vehicles")).to_have_text("1")
        return [page.inner_text(each) for each in ("#cursor", "#scale", "#state")], address(page)

    store(tmp_path, track_batches("north", last=200))
    with viewer(site.settings, archive=tmp_path) as first:
        publish(site, track_batches("north", 190, 210))
        page.goto(f"{first.url}#feed=north&at=210,90&span=300.0&time=20&track=1")
        expect(page.locator("#cursor")).to_have_text("210.0, 90.0")
        before = seen()
    expect(page.locator("#state")).to_have_text("offline")
    with viewer(site.settings, first.server_address[1], archive=tmp_path):
        expect(page.locator("#state")).to_have_text("rewound")
        assert seen() == before
        publish(site, track_batches("north", 210, 220))
        expect(page.locator("#elapsed")).to_have_text("3:19 behind")
        assert seen() == before


def test_a_stopped_broker_is_not_taken_for_a_silent_sensor(page, broker_tools, monkeypatch):
    with Broker() as broker:
        connector = Connector(KafkaSettings(bootstrap_servers=broker.bootstrap_servers, partitions=1))
        connector.create_topics(connector.topics.segments)
        with viewer(connector.settings, start="earliest") as server:
            with connector.producer() as producer:
                (value,) = encode_segments(track_batches("north")[0])
                producer.send(connector.topics.segments, value, b"north").get(60)
            page.goto(server.url)
            expect(page.locator("#state")).to_have_text("live")
            broker.stop(abruptly=True)
            expect(page.locator("#notice")).to_contain_text("Cannot reach Kafka")
            monkeypatch.setattr(run, "SILENT_AFTER_S", 0)
            with page.expect_response("**/overview*"):
                expect(page.locator("#stale")).to_be_visible()
            expect(page.locator("#state")).to_have_text("no Kafka")


def test_a_service_that_is_behind_empty_frames_and_a_silent_sensor_are_told_apart(page, site, monkeypatch):
    monkeypatch.setattr(live, "BEHIND_AFTER_S", 0)
    with viewer(site.settings) as server:
        site.send(*(message(number, detections=[]) for number in range(3)))
        page.goto(server.url)
        expect(page.locator("#state")).to_have_text("behind")
        expect(page.locator("#notice")).to_contain_text("The service is behind")

        site.serve().wait_for_metric("spaam_frames_total", 3, feed="north")
        expect(page.locator("#notice")).to_have_text("Frames are coming, without detections.")
        expect(fact(page, "Frame rate")).to_have_text("1.0 /s")
        site.drive(range(3, 12))
        expect(fact(page, "Vehicles")).to_have_text("6")
        expect(page.locator("#state")).to_have_text("live")

        monkeypatch.setattr(run, "SILENT_AFTER_S", 0)
        expect(page.locator("#notice")).to_contain_text("The sensor is silent")
        site.send(message(12, time="noon"))
        expect(page.locator("#state")).to_have_text("refused")


def test_diagnose_names_a_wrong_clock_or_scale_and_groups_dead_letters(page, site):
    def scaled(number, factor):
        return [car | {"x": car["x"] * factor, "y": car["y"] * factor} for car in cars(number)]

    site.serve().wait_until_ready()
    with viewer(site.settings) as server:
        site.send(*(message(number, "ms", time=500.0 * number) for number in range(12)))
        site.send(*(message(number, "small", detections=scaled(number, 0.15)) for number in range(30)))
        site.send(*(message(number, "large", detections=scaled(number, 30)) for number in range(12)))
        site.drive(range(12), "well")
        site.send(*(message(0, "few", frame="first") for _ in range(3)))
        site.send(*(message(0, "small", frame="first") for _ in range(60)))
        page.goto(f"{server.url}#feed=ms")
        page.get_by_role("tab", name="Diagnose").click()
        expect(page.locator("#advice")).to_contain_text("seem to be milliseconds")
        expect(page.locator("#notice")).to_contain_text("Diagnose says why")
        expect(page.locator("#sensor")).not_to_contain_text("Frame interval")
        page.select_option("#feed", "large")
        expect(page.locator("#advice")).to_contain_text("Check the scale")
        page.select_option("#feed", "small")
        expect(page.locator("#advice")).to_contain_text("The scale or the clock seems wrong")
        groups = [re.compile("Feed small · 60 messages"), re.compile("Feed few · 3 messages")]
        expect(page.locator("#letters small")).to_have_text(groups)
        expect(page.locator("#refused")).to_have_text("60")
        page.select_option("#feed", "well")
        expect(page.locator("#letters-note")).to_have_text("The service has refused nothing of this feed.")
        expect(fact(page, "Frame interval", "#sensor")).to_have_text("1.00 s")
        expect(page.locator("#refused")).to_be_hidden()
        expect(page.locator("#advice")).to_be_hidden()


def test_rewinding_past_the_events_in_memory_reads_those_of_that_time_again(page, site):
    for number in range(2 * journal.MAX_EVENTS):
        event = {"id": str(number), "feed": "north", "kind": "enter", "rule": "Depot", "track_id": number}
        event |= {"time": number / 20, "x": 0, "y": 0, "confidence": 1}
        site.producer.send(site.topics.events, json.dumps(event).encode(), b"north")
    publish(site, track_batches("north", last=200))
    with viewer(site.settings, start="earliest") as server:
        page.goto(server.url)
        expect(page.locator("#events b").first).to_have_text("Track 3999 entered")
        page.get_by_label("Time", exact=True).fill("60")
        page.get_by_label("Pause").click()
        expect(page.locator("#events b").first).to_have_text(re.compile(r"Track 12\d\d entered"))
        expect(page.locator("#events li")).to_have_count(200)


def test_nothing_of_a_feed_stays_after_a_switch(page, serve, toy):
    feeds = LiveFeeds(lambda name, lonlat: toy.road(name=f"{name} Road"))
    drive(feeds, toy, "Ash")
    drive(feeds, toy, "Elm", ids=(1, 2))
    page.goto(f"{serve(feeds).url}#feed=Ash&track=2")
    expect(page.locator("#moments small").first).to_have_text("Ash Road")
    page.get_by_label("Search", exact=True).fill("Road")
    expect(page.locator("#results b")).to_have_text(["Ash Road"])

    held = []
    page.route("**/data/roads*", lambda route: held.append(route))
    page.select_option("#feed", "Elm")
    until(page, lambda: held)
    expect(page.locator("#health")).to_be_empty()
    expect(page.locator("#notice")).to_be_hidden()
    assert "Ash Road" not in page.content()
    held[0].continue_()
    expect(fact(page, "Vehicles")).to_have_text("2")
    search(page, "2")
    expect(page.locator("#moments small").first).to_have_text("Elm Road")


def test_the_page_shows_that_it_is_loading_the_past_or_searching(page, serve, toy, tmp_path, monkeypatch):
    def held_up(method):
        return lambda *arguments: go_on.wait(60) and method(*arguments)

    go_on = threading.Event()
    for name in ("past", "detected"):
        monkeypatch.setattr(Scene, name, held_up(getattr(Scene, name)))
    store(tmp_path, track_batches("north", last=200))
    page.goto(serve(LiveFeeds(archive=ArchiveReader(tmp_path))).url)
    expect(page.locator("#state")).to_have_text("archived")
    expect(fact(page, "Vehicles")).to_have_text("1")
    page.get_by_label("Time", exact=True).fill("20")
    page.get_by_label("Search", exact=True).fill("d1")
    expect(fact(page, "Vehicles")).to_have_text("loading…")
    expect(page.locator("#results")).to_have_text("Searching…")
    go_on.set()
    expect(fact(page, "Vehicles")).to_have_text("1")
    expect(page.locator("#results b").first).to_have_text("Detection d1")


def test_a_link_past_the_end_stays_there_and_says_so_and_the_slider_leaves_keys_to_the_map(page, serve, toy):
    drive(feeds := LiveFeeds(), toy)
    page.goto(f"{serve(feeds).url}#time=500")
    expect(page.locator("#notice")).to_have_text(
        "Nothing is held for 500.0 s. The tracks reach from 0.0 s to 30.0 s."
    )
    expect(fact(page, "Feed time")).to_have_text("500.0 s")
    page.get_by_label("Time", exact=True).fill("10")
    expect(fact(page, "Vehicles")).to_have_text("3")
    expect(page.locator("#time")).to_be_focused()
    page.keyboard.press("+")
    until(page, lambda: "span" in address(page))
    page.keyboard.press("Enter")
    expect(page.locator("#track-id")).to_have_text("2")
