"""One vehicle's other origins and destinations, watching it, and early events, in Chromium."""

import numpy as np
from playwright.sync_api import expect

from spaam_stream.alerts import read_rules
from spaam_stream.messages.events import EarlyEvent, Event
from spaam_stream.messages.results import Sighting
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Rulebook
from tests.stream.tracks import alternatives, batches, path, together
from tests.stream.viewer.looking import click_at, drive, fact, ink


def test_a_track_shows_its_chance_and_its_branches_and_a_click_follows_one(page, serve):
    """Tracks 1 and 2 meet at 10 s, where they may have been swapped."""
    times, doubt = np.arange(30), np.where(np.arange(30) == 10, 0.7, 1)
    points = together(
        path(1, 10 * times, confidence=doubt), path(2, 10 * times, 8 * abs(times - 9.5), confidence=doubt)
    )
    feeds = LiveFeeds()
    for batch in batches(
        points, times, closed=None, rivals=alternatives((1, 10, 2, 9, 0.3), (2, 10, 1, 9, 0.3))
    ):
        feeds.add_final("north", batch.segments, False)
    page.goto(f"{serve(feeds).url}#track=1")
    expect(fact(page, "Same vehicle as at origin", "#facts")).to_have_text("70%")
    expect(page.locator("#branches .row")).to_have_text(["↗Came as track 230%"])
    assert ink(page, "vehicles", "branch")["left"] < ink(page, "vehicles", "selected")["left"] + 20

    click_at(page, (40, 44))
    expect(page.locator("#track-id")).to_have_text("2")
    expect(fact(page, "Feed time")).to_have_text("9.0 s")
    expect(fact(page, "Same vehicle as at origin", "#facts")).to_have_text("100%")
    page.get_by_role("button", name="Went on as track 1").click()
    expect(page.locator("#track-id")).to_have_text("1")
    expect(fact(page, "Feed time")).to_have_text("10.0 s")


def test_one_click_watches_a_track_and_lists_its_stop_and_start(page, serve, toy, tmp_path):
    xs = [*range(0, 100, 10), *[100] * 30, *range(110, 200, 10)]
    book = Rulebook(file := tmp_path / "rules.geojson", editable=True)
    page.goto(
        f"{serve(toy.recording(together(path(1, xs), path(2, xs, 50))), rules=book).url}#track=2&time=48"
    )
    page.get_by_role("button", name="Watch", exact=True).click()
    expect(page.locator("#watch")).to_have_text("Unwatch")
    assert [rule.tracks for rule in read_rules(file)] == [{2}]
    page.get_by_role("tab", name="Events").click()
    expect(page.locator("#events b")).to_have_text(["Track 2 drove off", "Track 2 stopped"])
    expect(page.locator("#events small").first).to_contain_text("100% the watched vehicle")
    page.get_by_role("tab", name="Track").click()
    page.get_by_role("button", name="Unwatch").click()
    expect(page.locator("#watch")).to_have_text("Watch")
    assert read_rules(file) == []


def test_an_early_event_is_shown_and_then_confirmed_or_withdrawn(page, serve, toy):
    def fields(track_id):
        return {
            "feed": "north",
            "kind": "enter",
            "rule": "Depot",
            "track_id": track_id,
            "time": 20 + track_id,
            "confidence": 1,
        }

    drive(feeds := LiveFeeds(), toy)
    for track_id in (1, 2):
        feeds.journal.add_event(EarlyEvent(id=f"e{track_id}", **fields(track_id)))
    page.goto(serve(feeds).url)
    expect(page.locator("#events small")).to_have_text(["Depot · early, not confirmed yet"] * 2)
    feeds.journal.add_event(Event(id="final", early_id="e1", **fields(1)))
    feeds.journal.add_event(EarlyEvent(id="e2", status="withdrawn", **fields(2)))
    expect(page.locator("#events small")).to_have_text(
        ["Depot · early, withdrawn", "Depot · early, confirmed"]
    )
    expect(page.locator("#events b").first).to_have_css("text-decoration-line", "line-through")


def test_diagnose_gives_the_maps_correction_and_the_share_of_wrong_links(page, serve, toy):
    sensor = {"map_trust": 1, "map_share": 0.9, "map_east_m": 3, "map_north_m": -4, "map_uncertainty_m": 0.25}
    sensor |= {"wrong_link_share": 0.08, "noise_m": 1.5, "recent_knock": 1}
    points, feeds = toy.eastbound([0]), LiveFeeds()
    feeds.add_provisional(
        "north",
        points,
        False,
        seen=Sighting(0, points.position, np.ones(3, bool), np.empty((0, 4, 2)), sensor),
    )
    page.goto(serve(feeds).url)
    page.get_by_role("tab", name="Diagnose").click()
    expect(fact(page, "Correction", "#registration")).to_have_text("5.00 m SE")
    expect(fact(page, "Uncertainty", "#registration")).to_have_text("± 0.25 m")
    expect(fact(page, "Wrong links, estimated", "#sensor")).to_have_text("8.0%")
    expect(page.locator("#advice")).to_contain_text("Likely cause: detections scatter by 1.5 m")
    expect(page.locator("#sensor-note")).to_contain_text("last minute: knock")
