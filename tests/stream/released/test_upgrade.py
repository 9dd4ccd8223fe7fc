"""What the first release stored is opened, and the instances of each release are replaced in mid-feed."""

import base64
import json
import subprocess
import sys
import tarfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
import shapely

from benchmarks.faults.check import violations
from benchmarks.rig import ROOT, Instance, wait_for
from spaam_stream import Client, History
from spaam_stream.alerts import find_events, read_rules
from spaam_stream.kafka.state.manifest import ID_RANGE
from spaam_stream.messages.events import decode_event
from tests.conftest import unavailable
from tests.stream.support import CARS, LAG_S, WAIT_S, assert_whole_tracks, points_of
from tests.stream.tracks import feature, save

RELEASE = "81097649ae8aa1dcee2a1b0525e48a84de6f0bca"
SECOND_RELEASE = "efa8eca"
_COUNT_POINTS = """
import sys, spaam_stream
settings = spaam_stream.KafkaSettings(bootstrap_servers=sys.argv[1], topic_prefix=sys.argv[2])
points = 0
for batch in spaam_stream.Client(settings).batches(sys.argv[3], timeout_s=120):
    points += len(batch.segments.points)
    if batch.closed:
        break
print(spaam_stream.__file__, points, sep="\\n")
"""


def load_released_topics(site):
    """At their offsets, which manifests refer to. Tombstones stand where transaction markers stood."""
    ends, sent = Counter(), []
    for line in (Path(__file__).parent / "0.1.0/topics.jsonl").read_text().splitlines():
        name, partition, offset, *fields = json.loads(line)
        key, value = (None if each is None else base64.b64decode(each) for each in fields)
        topic, gap = f"{site.settings.topic_prefix}.{name}", offset - ends[name, partition]
        for record in [(None, b"marker")] * gap * (name == "state") + [(value, key)]:
            sent.append(site.producer.send(topic, *record, partition=partition))
        ends[name, partition] = offset + 1
    for each in sent:
        each.get(WAIT_S)


def test_its_topics_are_read_and_its_feeds_go_on(wide_site):
    site = wide_site
    load_released_topics(site)
    client = Client(site.settings)
    assert next(client.provisional("north", start="earliest", timeout_s=WAIT_S)).frame == 0
    assert next(client.dead_letters(timeout_s=WAIT_S)).value == "broken"
    site.drive([12, *range(14, 20)], "north", end=True, partition=0)
    site.drive(range(5), "ended", end=True, partition=1)
    for feed in ("south", "west"):
        site.drive(range(12, 20), feed, end=True, partition=1)
    site.serve()
    for feed in ("north", "south", "west"):
        batches = site.batches(feed)
        assert violations(batches) == {}
        assert_whole_tracks(points_of(batches), range(20))
    ids = set(points_of(site.batches("ended", closings=2)).track_id)
    assert len(ids) == 2 * CARS and min(ids) >= ID_RANGE
    assert len(site.dead_letters(1)) == 1


def checked_out(commit, git, folder):
    archive = [git, "archive", "-o", folder / "code.tar", commit, "spaam_core", "spaam_stream"]
    if subprocess.run(archive, cwd=ROOT).returncode:
        unavailable("the project's git history, back to its first release")
    with tarfile.open(folder / "code.tar") as code:
        code.extractall(folder, filter="data")
    return folder


@pytest.fixture
def release(require_tool, tmp_path):
    return checked_out(RELEASE, require_tool("git"), tmp_path)


def test_a_rolling_upgrade_loses_and_repeats_nothing(wide_site, release):
    site, settings, sent = wide_site, wide_site.settings, 0
    feeds = [site.feed_at_home_in(partition) for partition in (0, 1)]
    flags = [settings.bootstrap_servers, "--topic-prefix", settings.topic_prefix, "--lag-s", LAG_S]
    as_released = {"PYTHONPATH": str(release)}

    def drive(frames):
        nonlocal sent
        for feed in feeds:
            site.drive(range(sent, sent + frames), feed)
        sent += frames

    def keep_driving_until_all_publish(instances):
        before = [each.scrape()("spaam_segments_total") for each in instances]

        def publish():
            drive(1)
            time.sleep(0.2)
            now = [each.scrape()("spaam_segments_total") for each in instances]
            return all(a > b for a, b in zip(now, before, strict=True))

        wait_for(publish, "every instance to publish", WAIT_S)

    with ExitStack() as stack:
        # One after the other, so that the release's kernels are compiled once.
        instances = [
            stack.enter_context(Instance(*flags, env=as_released, cwd=release)).wait_until_ready()
            for _ in feeds
        ]
        for place in (0, 1, None):
            wait_for(lambda: all(each.is_ready() for each in instances), "every instance")
            keep_driving_until_all_publish(instances)
            if place is not None:
                assert "spaam_stream.service.app" in instances[place].events("starting")[0]["logger"]
                drive(3)
                assert instances[place].terminate() == 0
                instances[place] = stack.enter_context(Instance(*flags))
        for feed in feeds:
            site.drive([], feed, end=True)
            assert violations(site.batches(feed)) == {}
            assert_whole_tracks(points_of(site.batches(feed)), range(sent))
    assert site.values(site.topics.dead_letters) == []

    reader = [
        sys.executable,
        "-c",
        _COUNT_POINTS,
        settings.bootstrap_servers,
        settings.topic_prefix,
        feeds[0],
    ]
    home, points = subprocess.check_output(reader, cwd=release, text=True).splitlines()
    assert (Path(home).is_relative_to(release), int(points)) == (True, sent * CARS)


def test_the_second_releases_service_and_consumers_are_replaced_in_mid_feed(site, require_tool, tmp_path):
    old = checked_out(SECOND_RELEASE, require_tool("git"), tmp_path)
    # Every car is inside this zone when the instances are replaced, and has not yet dwelt there long enough.
    zone = feature(shapely.box(1025, 900, 1295, 1300), name="zone", dwell_s=22, count_s=10)
    rules, archive = save(tmp_path / "rules.geojson", zone), tmp_path / "archive"
    roles = {
        "serve": ["--lag-s", LAG_S],
        "alerts": ["--rules", rules],
        "archive": ["-o", archive, "--flush-s", 0.1],
    }

    def started(stack, home):
        common = site.settings.bootstrap_servers, "--topic-prefix", site.settings.topic_prefix
        options = {"cwd": home, "env": {"PYTHONPATH": str(home)}}
        own = [
            Instance(*common, *flags, command=("spaam_stream", k), **options) for k, flags in roles.items()
        ]
        return [each.wait_until_ready() for each in list(map(stack.enter_context, own))]

    def events():
        return [decode_event(value) for value in site.values(site.topics.events)]

    with ExitStack() as stack:
        instances = started(stack, old)
        site.drive(range(20))
        wait_for(lambda: len(events()) >= CARS and any(archive.rglob("*.parquet")), "output", WAIT_S)
        assert [each.terminate() for each in instances] == [0, 0, 0]
        site.drive(range(20, 45), end=True)
        started(stack, ROOT)
        batches = site.batches()
        assert violations(batches) == {}
        assert_whole_tracks(points := points_of(batches), range(45))
        expected = [event.id for event in find_events(points, read_rules(rules), feed="north")]
        wait_for(lambda: len(events()) >= len(expected), "all events", WAIT_S)
        wait_for(lambda: len(History(archive).points()) >= len(points), "all points", WAIT_S)
    assert sorted(event.id for event in events()) == sorted(expected)
    assert Counter(e.kind for e in events() if e.kind != "count") == dict.fromkeys(
        ("enter", "dwell", "leave"), CARS
    )
    assert_whole_tracks(History(archive).points(), range(45))
    assert len(History(archive).runs()) == 1
