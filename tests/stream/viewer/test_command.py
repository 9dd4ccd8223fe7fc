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

from playwright.sync_api import expect

from spaam_core import Frame
from spaam_core.formats import write_tracks
from spaam_stream.broker.process import free_port
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.output import encode_provisional, encode_segments
from spaam_stream.messages.results import SegmentBatch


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


def write_road(path):
    line = {"type": "LineString", "coordinates": [[-500, 100], [1500, 100]]}
    path.write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": line}))
    return path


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
        overview_when(url, toy, lambda now: not now["notice"], send_frame)


def test_a_broker_that_is_down_is_named_on_the_page(toy):
    address = f"127.0.0.1:{free_port()}"
    with view("--bootstrap-servers", address, "--connect-timeout-s=0.2") as url:
        notice = overview_when(url, toy, lambda now: now["notice"])["notice"]
    assert f"cannot connect to Kafka at {address}" in notice
