"""`spaam view` as a user starts it."""

import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from playwright.sync_api import expect

from spaam_core import Frame
from spaam_core.formats import write_tracks
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.broker.process import free_port
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.output import encode_provisional, encode_segments
from spaam_stream.messages.results import SegmentBatch
from tests.stream.tracks import HOSTILE, batches, in_degrees, path, publish, running, together
from tests.stream.viewer.looking import click_at, fact, ink, search, store, until


@contextmanager
def view(*arguments, **variables):
    command = [sys.executable, "-m", "spaam_stream", "view", "--port=0", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | variables) as process:
        try:
            yield re.search(r"http://\S+", process.stdout.readline())[0]
        finally:
            process.send_signal(signal.SIGINT)
    assert process.returncode == 0


def overview_when(url, toy, test, meanwhile=lambda: None):
    deadline = time.monotonic() + 60
    while not test(overview := json.loads(toy.ask(url, "overview"))):
        assert time.monotonic() < deadline, overview
        meanwhile()
        time.sleep(0.2)
    return overview


def write_road(file):
    line = {"type": "LineString", "coordinates": [[-500, 100], [1500, 100]]}
    file.write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": line}))
    return file


def test_a_tracks_file_with_its_map(tmp_path, toy):
    write_tracks(tmp_path / "tracks.csv", toy.eastbound(range(30)), lonlat=False)
    with view(tmp_path / "tracks.csv", "--roads", write_road(tmp_path / "roads.geojson")) as url:
        (feed,) = json.loads(toy.ask(url, "overview"))["feeds"]
        assert (feed["name"], feed["tracks"], feed["end"]) == ("tracks.csv", 3, 29)
        assert b'"roads":1' in toy.ask(url, "roads", feed="tracks.csv")


def test_both_topics_reach_the_page_over_tls_and_sasl(kafka, topic_prefix, tmp_path, toy, page):
    secure = replace(kafka.secure_settings, topic_prefix=topic_prefix)
    names = ("bootstrap_servers", "topic_prefix", "security_protocol", "sasl_username", "ssl_ca_file")
    flags = [f"--{name.replace('_', '-')}={getattr(secure, name)}" for name in names]
    write_road(tmp_path / "north.geojson")
    (tmp_path / "spaam.toml").write_text('[feeds.north]\nroads = "north.geojson"')
    flags += ["--from-start", "--config", tmp_path / "spaam.toml"]
    connector, seconds = Connector(secure), itertools.count(10)
    topics = connector.topics
    connector.create_topics(topics.segments, topics.provisional)

    def send_frame():
        points = toy.eastbound([second := next(seconds)])
        (value,) = encode_provisional("north", Frame(second, second, points.position), points, False, 2)
        producer.send(topics.provisional, value, b"north").get(30)

    with connector.producer() as producer, view(*flags, SPAAM_SASL_PASSWORD=secure.sasl_password) as url:
        batch = SegmentBatch("earlier", False, toy.segments(toy.eastbound(range(10)), ends=True), "end", 0, 0)
        producer.send(topics.segments, encode_segments(batch)[0], b"earlier").get(30)
        feeds = overview_when(url, toy, lambda now: len(now["feeds"]) == 2, send_frame)["feeds"]
        assert [(feed["name"], feed["effort"]) for feed in feeds] == [("earlier", 3), ("north", 2)]
        assert b'"roads":1' in toy.ask(url, "roads", feed="north")
        assert b'"roads":0' in toy.ask(url, "roads", feed="earlier")
        page.goto(url)
        expect(page.locator("#state")).to_have_text("ended")

        producer.send(topics.segments, b'{"version": 2}', b"north").get(30)
        expect(page.locator("#notice")).to_contain_text("upgrade spaam")
        send_frame()
        last = next(seconds) - 1
        overview_when(url, toy, lambda now: now["feeds"][1]["end"] == last)


def test_a_broker_that_is_down_is_named_on_the_page(toy):
    address = f"127.0.0.1:{free_port()}"
    with view("--bootstrap-servers", address, "--connect-timeout-s=0.2") as url:
        problem = overview_when(url, toy, lambda now: now["kafka_away"])["notice"]
    assert f"cannot connect to Kafka at {address}" in problem


def test_an_operator_traces_a_track_shares_it_and_is_alerted_at_a_new_zone(site, tmp_path, page):
    """The viewer joins a feed late, so only the archive has where track 5120 came from."""
    points = in_degrees(together(path(5120, 5 * np.arange(400)), path(7, 5 * np.arange(400), 300)))
    sent = list(batches(points, range(400), lonlat=True, per_batch=10, closed=None))
    store(tmp_path / "archive", sent[:25])
    publish(site, sent[20:30])
    (tmp_path / "token").write_text("open-sesame")
    rules = tmp_path / "rules.geojson"
    flags = [
        f"--{name.replace('_', '-')}={site.flags[name]}" for name in ("bootstrap_servers", "topic_prefix")
    ]
    flags += ["--from-start", "--archive", tmp_path / "archive", "--token-file", tmp_path / "token"]
    with view(*flags, "--rules", rules, "--edit-rules") as url, running(site, Alerts, rules) as alerts:
        page.goto(url)
        page.get_by_label("Access token", exact=True).fill("guess")
        page.keyboard.press("Enter")
        expect(page.locator("#token-problem")).to_have_text("That is not the token.")
        page.get_by_label("Access token", exact=True).fill("open-sesame")
        page.keyboard.press("Enter")
        expect(fact(page, "Feed time")).to_have_text("299.0 s")

        search(page, "5120")
        expect(fact(page, "In all", "#facts")).to_contain_text("300 points")
        page.get_by_role("button", name="Go to origin").click()
        expect(page.locator("#state")).to_have_text("rewound")
        expect(fact(page, "Lon, lat", "#facts")).to_have_text("11.000000, 45.000000")
        expect(fact(page, "Vehicles")).to_have_text("2")
        page.get_by_label("Copy a link").click()
        expect(page.locator("#toast")).to_contain_text("Copied")
        link = page.evaluate("navigator.clipboard.readText()")

        second = page.context.new_page()
        second.goto(link)
        expect(second.locator("#track-id")).to_have_text("5120")
        expect(fact(second, "Feed time")).to_have_text("0.0 s")
        expect(second.locator("#cursor")).to_have_text("11.000000, 45.000000")
        expect(second.locator("#scale")).to_have_text(page.inner_text("#scale"))
        ink(second, "vehicles", "selected")
        second.close()

        page.get_by_role("button", name="Return to live").click()
        expect(fact(page, "Feed time")).to_have_text("299.0 s")
        search(page, "45, 11.0216")
        page.get_by_role("tab", name="Zones").click()
        page.get_by_role("button", name="Draw a zone").click()
        click_at(page, (11.021, 44.9995), (11.022, 44.9995), (11.022, 45.0005), (11.021, 45.0005))
        page.get_by_role("button", name="Finish").click()
        page.get_by_label("Name", exact=True).fill(HOSTILE)
        page.get_by_role("button", name="Save rule").click()
        expect(page.locator("#rules b")).to_have_text([HOSTILE])
        until(page, alerts.service.rules)
        publish(site, sent[30:])

        page.get_by_role("tab", name="Events").click()
        expect(page.locator("#events b")).to_have_text(["Track 5120 left", "Track 5120 entered"])
        expect(page.locator("#events small").first).to_have_text(HOSTILE)
        page.get_by_role("button", name="Track 5120 entered").click()
        expect(fact(page, "Feed time")).to_have_text(re.compile(r"33[01]\.\d s"))
        page.mouse.move(0, 0)
        expect(page.locator("#cursor")).to_have_text(re.compile(r"11\.02[01]\d+, 45\.000000"))

        letter = {"reason": "late", "detail": "<b>too</b> late", "feed": "north", "topic": "t", "value": "{"}
        letter |= {"partition": 0, "offset": 4, "truncated": False}
        site.producer.send(site.topics.dead_letters, json.dumps(letter).encode(), b"north").get(60)
        page.get_by_role("tab", name="Diagnose").click()
        expect(page.locator("#letters p")).to_have_text(["<b>too</b> late"])
