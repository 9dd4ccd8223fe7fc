"""Feeds of every kind go through the service and all its consumers, and agree with the same data as files."""

import csv
import io
import json
import socket
from contextlib import ExitStack
from functools import partial
from urllib.parse import urlencode

import numpy as np
import pytest
import shapely
from click.testing import CliRunner
from lxml import etree

from benchmarks.rig import http_get, wait_for
from spaam_core.data.plane import Plane
from spaam_core.formats import read_tracks, write_tracks
from spaam_core.formats.tracks.read import on_ground
from spaam_stream import History
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.archive.consumer import Archiver
from spaam_stream.archive.store import Archive
from spaam_stream.cli import main
from spaam_stream.viewer.archived import ArchiveReader
from spaam_stream.viewer.live import LiveFeeds
from spaam_stream.viewer.recording import read_recording
from spaam_stream.viewer.rulebook import Rulebook
from spaam_stream.viewer.server import ViewerServer
from spaam_stream.viewer.topics import following
from tests.stream.support import LAG_S, WAIT_S, message
from tests.stream.tracks import feature, running, save

PLANE = Plane(True, (11.0, 45.0))
ZONE, GATE = shapely.box(45, -20, 255, 200), shapely.LineString([(305, -20), (305, 200)])
FRAMES, CARS, STOP_S = 50, 4, 12
# For each feed: how metres become its file's coordinates, and the flags that read that file.
FEEDS = {
    "described": (PLANE.from_metres, ["--keep-column", "plate"]),
    "cameras": (PLANE.from_metres, []),
    "outage": (np.copy, []),
    "pixels": (lambda metres: metres * 10, ["--pixel-size", 0.1]),
    "twice": (np.copy, []),
}
# Frames come, and segments go, in this form. One feed has a run in each.
FORMS = {"json": ("cameras", "outage", "twice"), "arrow": ("described", "pixels", "twice")}
IN_DEGREES = ("described", "cameras")


def detections(feed):
    """Cars drive east at 10 m/s. The first brakes, and stands in the zone for 20 s."""
    for frame in (each for each in range(FRAMES) if feed != "outage" or not 40 <= each < 47):
        for car in range(CARS):
            x = np.interp(frame, [0, 10, 11, 12, 32, 33, 34, 50], [0, 100, 106, 108, 108, 110, 116, 276])
            place = FEEDS[feed][0](np.array([[10.0 * frame if car else x, 40.0 * car]]))[0]
            row = {"frame": frame, "time": frame, "id": f"car{car}"}
            row |= dict(zip(("lon", "lat") if feed in IN_DEGREES else "xy", place.tolist(), strict=True))
            if feed == "described":
                row |= {"score": 0.9, "class": "bus" if car else "car", "plate": f"00{car}"}
            yield row | ({"camera": "ab"[car % 2]} if feed == "cameras" else {})


def rules_in(feed, convert):
    zone, gate = (shapely.transform(shape, convert) for shape in (ZONE, GATE))
    return (
        feature(zone, name=f"{feed} zone", feeds=feed, stop_s=STOP_S, dwell_s=15, count_s=20),
        feature(gate, name=f"{feed} gate", feeds=feed, count_s=20),
    )


def spaam(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def ask(server, route, **query):
    status, text = http_get(server.server_address[1], f"/data/{route}?{urlencode(query)}")
    assert status == 200, text
    return text if route == "download" else json.loads(text)


def told(events, first_id=0):
    """What a feed's events and its file's have in common, whatever their units and first track id."""
    fields = ("kind", "rule", "time", "count", "duration_s", "track_class")
    return sorted(
        (*(str(each[name]) for name in fields), (each["track_id"] and int(each["track_id"]) - first_id) or 0)
        for each in events
    )


def assert_same_tracks(found, expected):
    found, expected = found.by_track(), expected.by_track()
    assert (found.track_id - found.track_id[0]).tolist() == expected.track_id.tolist()
    assert (found.time.tolist(), found.detection_id.tolist()) == (
        expected.time.tolist(),
        expected.detection_id.tolist(),
    )
    np.testing.assert_allclose(
        found.position, expected.position, atol=1e-7 if found.position.max() < 90 else 0.011, rtol=0
    )
    np.testing.assert_allclose(found.confidence, expected.confidence, atol=0.0011)
    assert {k: v.tolist() for k, v in found.attributes.items()} == {
        k: v.tolist() for k, v in expected.attributes.items()
    }


def as_files(folder):
    """Each feed's tracks and events, from the commands for files."""
    tracks, events = {}, {}
    for feed, (convert, flags) in FEEDS.items():
        rows, output = list(detections(feed)), folder / f"{feed}.parquet"
        with open(folder / f"{feed}.csv", "w", newline="") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
        spaam("track", folder / f"{feed}.csv", *flags, "--lag-s", LAG_S, "--workers", 1, "-o", output)
        rules = save(folder / f"{feed}.geojson", *rules_in(feed, convert))
        spaam("alerts", output, "--rules", rules, "--feed", feed, "-o", folder / "events.jsonl")
        tracks[feed] = on_ground(read_tracks(output))
        events[feed] = [json.loads(line) for line in (folder / "events.jsonl").read_text().splitlines()]
    return tracks, events


def markers(kafka):
    """What `spaam cot` shows of the topics as they are, by uid."""
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        url = f"udp://127.0.0.1:{receiver.getsockname()[1]}"
        spaam("cot", *kafka, "--to", url, "--feed", "described", "--start", "earliest", "--timeout", 3)
        receiver.setblocking(False)
        shown = {}
        with pytest.raises(BlockingIOError):
            while True:
                marker = etree.fromstring(receiver.recv(65536))
                shown[marker.get("uid")] = float(marker[0].get("lon")), float(marker[0].get("lat"))
    return shown


def test_every_consumer_agrees_with_the_files(site, tmp_path):
    tracks, events = as_files(tmp_path)
    for own in events.values():
        assert {each["kind"] for each in own} == {"enter", "leave", "cross", "stop", "dwell", "count"}
    on_the_ground = {feed: PLANE.from_metres if feed in IN_DEGREES else np.copy for feed in FEEDS}
    rules = save(tmp_path / "rules.geojson", *(r for each in on_the_ground.items() for r in rules_in(*each)))
    kafka = [
        "--bootstrap-servers",
        site.settings.bootstrap_servers,
        "--topic-prefix",
        site.settings.topic_prefix,
    ]
    archive = Archive(tmp_path / "archive")

    def live_events(feed):
        return [each for each in map(json.loads, site.values(site.topics.events)) if each["feed"] == feed]

    with ExitStack() as stack:
        stack.enter_context(running(site, Alerts, rules))
        stack.enter_context(running(site, Archiver, archive, 0.1))
        console = LiveFeeds(archive=ArchiveReader(archive.root))
        stack.enter_context(following(site.settings, console, "earliest"))
        server = stack.enter_context(ViewerServer(console, port=0))
        site.send(*(message(k, "empty", detections=[], end=k == 9) for k in range(10)))
        for form, feeds in FORMS.items():
            service = site.serve(message_format=form)
            for feed in feeds:
                end = "--no-end" if feed == "described" else "--end"
                flags = *FEEDS[feed][1], "--feed", feed, "--speed", 0, "--message-format", form, end
                spaam("replay", tmp_path / f"{feed}.csv", *kafka, *flags)
            if form == "json":
                site.batches("twice")
                service.stop()
        wait_for(lambda: len(live_events("twice")) >= 2 * len(events["twice"]), "the second run", WAIT_S)
        wait_for(lambda: "cross" in str(live_events("described")), "the open feed's events", WAIT_S)
        shown = markers(kafka)
        site.drive([], "described", end=True)

        points = tracks["described"].points
        assert f"spaam.event.{next(e['id'] for e in events['described'] if e['kind'] == 'stop')}" in shown
        for track_id in set(points.track_id.tolist()):
            own = points.position[points.track_id == track_id]
            assert np.abs(own - shown[f"spaam.described.{track_id}"]).max(axis=1).min() < 2e-7

        def compare(feed, table):
            runs, expected = 2 if feed == "twice" else 1, told(events[feed])
            exported = tmp_path / "exported.parquet"
            spaam("export", *kafka, "--feed", feed, "-o", exported)
            latest = read_tracks(exported)
            first_id = int(latest.points.track_id.min())
            assert_same_tracks(latest.points, table.points)
            assert latest.frame_times == table.frame_times
            assert {k - first_id: why for k, why in latest.ends.items()} == table.ends

            wait_for(lambda: len(live_events(feed)) >= runs * len(expected), "events", WAIT_S)
            assert told(live_events(feed)[(runs - 1) * len(expected) :], first_id) == expected

            history = History(archive.root, feed)
            wait_for(lambda: (found := history.track(first_id)) and found.ended, "the archive", WAIT_S)
            assert len(history.runs()) == runs
            assert_same_tracks(history.points(), table.points)
            assert {
                j.track_id - first_id: j.end_reason for j in History(archive.root, feed, runs).passed()
            } == table.ends

            wait_for(
                lambda: (ask(server, "track", feed=feed, id=first_id) or {}).get("end_reason"),
                "the console",
                WAIT_S,
            )
            write_tracks(tmp_path / "one.csv", history.track(first_id).points, lonlat=table.lonlat)
            downloaded = ask(server, "download", feed=feed, id=first_id)
            assert [row[:9] for row in csv.reader(io.StringIO(downloaded))] == [
                row[:9] for row in csv.reader(io.StringIO((tmp_path / "one.csv").read_text()))
            ]
            recording = read_recording(str(tmp_path / f"{feed}.parquet"), None, {})
            with ViewerServer(recording, port=0, rules=Rulebook(tmp_path / f"{feed}.geojson")) as player:
                lives = ask(server, "track", feed=feed, id=first_id), ask(player, "track", feed=feed, id=0)
                assert told(ask(player, "events", feed=feed)["latest"]) == expected
            listed = partial(ask, server, "events", feed=feed)
            wait_for(lambda: told(listed()["latest"], first_id) == expected, "listed events", WAIT_S)
            (stop,) = (each for each in events[feed] if each["kind"] == "stop")
            for life in lives:
                assert [life["time"][first] + STOP_S for first, _ in life["stops"]] == [stop["time"]]
                assert life["end_reason"] == table.ends[0] == "closed"

        for feed, table in tracks.items():
            compare(feed, table)
        assert {each["name"] for each in ask(server, "overview")["feeds"]} >= set(FEEDS)
    assert [time for batch in site.batches("empty") for time in batch.frame_times] == list(range(10))
    assert (live_events("empty"), History(archive.root).feeds()) == ([], sorted(FEEDS))
    assert site.values(site.topics.dead_letters) == []
