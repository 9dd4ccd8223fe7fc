"""Rules are drawn, opened and changed in Chromium, and no save overwrites what its author has not seen."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely
from playwright.sync_api import expect

from spaam_stream.alerts import read_rules
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.rulebook import Changes, Edit, Rulebook
from tests.stream.tracks import feature, path, save
from tests.stream.viewer.looking import click_at, drive, fact, ink, on_screen

YARD = shapely.box(100, 50, 200, 150).difference(shapely.box(140, 90, 160, 110))
LARGE_ID = 2**63 - 1


@pytest.fixture
def file(page, serve, toy, tmp_path):
    """The page shows a feed in metres, with its Zones open on this rules file."""
    depot = feature(YARD, name="Depot", **{"Stop S": 30, "owner": "Works", "asset": LARGE_ID})
    gate = feature(shapely.LineString([(250, -20), (250, 20)]), name="Gate")
    file = save(tmp_path / "rules.geojson", depot, gate)
    drive(feeds := LiveFeeds(), toy)
    page.goto(serve(feeds, rules=Rulebook(file, editable=True)).url)
    page.get_by_role("tab", name="Zones").click()
    expect(page.locator("#rules b")).to_have_text(["Depot", "Gate"])
    return file


def features(file):
    return json.loads(file.read_text())["features"]


def saved(page):
    page.get_by_role("button", name="Save rule").click()
    expect(page.locator("#rule-form")).to_be_hidden()


def drag(page, start, end):
    page.mouse.move(*on_screen(page, start))
    page.mouse.down()
    page.mouse.move(*on_screen(page, end), steps=3)
    page.mouse.up()


def test_a_rule_is_opened_and_changed_in_its_properties_and_its_shape(page, file):
    before = features(file)
    page.locator("#rules .row").first.click()
    expect(page.get_by_label("Stops longer than")).to_have_value("30")
    page.get_by_label("Stops longer than").fill("45")
    page.get_by_text("More", exact=True).click()
    for label, text in (
        ("Name", "Yard"),
        ("Classes", "bus, van"),
        ("Feeds", "north"),
        ("Kinds", "enter, stop"),
    ):
        page.get_by_label(label, exact=True).fill(text)
    others = page.get_by_label("Further properties")
    others.fill(others.input_value().replace("Works", "Parks"))
    saved(page)
    changed = {"name": "Yard", "Stop S": 45, "owner": "Parks", "asset": LARGE_ID, "classes": ["bus", "van"]}
    changed |= {"feeds": ["north"], "events": ["enter", "stop"]}
    assert features(file) == [before[0] | {"properties": changed}, before[1]]

    page.locator("#rules .row").first.click()
    drag(page, (200, 150), (220, 150))
    drag(page, (150, 50), (150, 40))
    saved(page)
    shape = read_rules(file)[0].shape.geometry
    assert (len(shape.interiors), len(shape.exterior.coords)) == (1, 6)
    assert shape.bounds == pytest.approx((100, 40, 220, 150), abs=0.5)

    page.locator("#rules .row").last.click()
    page.get_by_role("button", name="Redraw").click()
    click_at(page, (230, 0), (270, 0))
    page.keyboard.press("f")
    saved(page)
    assert read_rules(file)[1].shape.geometry.bounds == pytest.approx((230, 0, 270, 0), abs=0.5)


def test_a_removal_or_a_change_is_refused_if_a_colleague_has_saved_that_rule_meanwhile(page, file):
    def colleague_saves(stop_s):
        return save(file, feature(YARD, name="Depot", stop_s=stop_s)).read_text()

    def confirm_later(dialog):
        theirs.append(colleague_saves(99))
        dialog.accept()

    theirs = []
    page.once("dialog", confirm_later)
    page.get_by_label("Remove Depot").click()
    expect(page.locator("#toast")).to_contain_text("Somebody else has changed “Depot”")
    assert [file.read_text()] == theirs

    expect(page.locator("#rules b")).to_have_text(["Depot"])
    page.locator("#rules .row").click()
    page.get_by_label("Count every").fill("60")
    theirs = colleague_saves(77)
    page.get_by_role("button", name="Save rule").click()
    expect(page.locator("#rule-problem")).to_contain_text("Somebody else has changed")
    assert file.read_text() == theirs


def test_saves_through_two_viewers_at_once_are_all_kept(page, file, toy):
    def add_rules(viewer):
        book, scene = Rulebook(file, editable=True), toy.recording(toy.eastbound(range(3)))
        for number in range(10):
            book.change(
                Changes([Edit(properties={"name": f"{viewer}{number}", "stop_s": 5})], save=True), scene
            )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(add_rules, "ab"))
    expect(page.locator("#rules b")).to_have_count(22)


def test_a_zone_on_a_feed_in_metres_belongs_to_it_and_may_be_drawn_under_the_banner(page, file):
    page.get_by_role("button", name="Draw a zone").click()
    hint = page.locator("#sketch-hint").bounding_box()
    page.mouse.click(hint["x"] + 20, hint["y"] + 5)
    click_at(page, (50, 50), (80, 50))
    page.get_by_role("button", name="Finish").click()
    page.get_by_label("Name", exact=True).fill("Corner")
    expect(page.get_by_label("Feeds")).to_have_value("north")
    saved(page)
    assert read_rules(file)[2].feeds == {"north"}


def test_a_line_drawn_on_a_file_gives_events_unsaved_and_shows_its_sides(page, serve, toy):
    page.goto(f"{serve(toy.recording(toy.eastbound(range(30)))).url}#time=29")
    page.get_by_role("tab", name="Zones").click()
    page.get_by_role("button", name="Draw a line").click()
    click_at(page, (155, 20), (155, -10))
    page.keyboard.press("f")
    page.get_by_label("Name", exact=True).fill("Gate")
    page.keyboard.press("Enter")
    # The letters and the name are written on the trails' canvas, after the trails.
    assert ink(page, "trails", "rule")["left"] < ink(page, "roads", "rule")["left"] - 5
    page.get_by_role("tab", name="Events").click()
    expect(page.locator("#events small")).to_have_text(["Gate · 36 km/h · R to L, towards E"])


def test_an_area_marks_the_tracks_whose_ids_are_provisional(page, serve, toy):
    drive(feeds := LiveFeeds(), toy, ids=[1])
    for second in range(31, 34):
        feeds.add_provisional("north", path(77, 10 * np.arange(34))[second : second + 1], False)
    page.goto(serve(feeds).url)
    expect(fact(page, "Feed time")).to_have_text("33.0 s")
    page.get_by_role("tab", name="Zones").click()
    page.get_by_role("button", name="Draw an area").click()
    click_at(page, (100, -20), (320, -20), (320, 20), (100, 20), (100, -20))
    expect(page.locator("#passages b")).to_have_text(["Track 1", "Track 77"])
    expect(page.locator("#passages small")).to_have_text(["", "provisional: its id may change"])


def test_a_bad_rule_is_listed_and_mended_and_no_edit_may_spoil_one(page, file):
    def refused(label, text, why):
        page.locator("#rules .row").first.click()
        page.get_by_label(label, exact=True).fill(text)
        page.get_by_role("button", name="Save rule").click()
        expect(page.locator("#rule-problem")).to_contain_text(why)

    gate = feature(shapely.LineString([(250, -20), (250, 20)]), name="Gate", **{"from": ["Depot"]})
    save(file, feature(YARD, name="Depot", events=["enter"]), gate, feature(YARD, name="Bad", stop_s=-1))
    expect(page.locator("#rules small").last).to_contain_text("It is not used")
    refused("Kinds", "cross", "gives no cross events")
    refused("Name", "Gate", "Another rule has that name")
    refused("Name", "Yard", "“Gate” counts trips from “Depot”")
    page.locator("#rules .row").last.click()
    page.get_by_label("Stops longer than").fill("10")
    saved(page)
    assert [rule.name for rule in read_rules(file)] == ["Depot", "Gate", "Bad"]
