"""docs/examples/alerts.py, and the client's examples in docs/consumers.md."""

import os
import re
import runpy
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import shapely

from spaam_core import Frame
from spaam_stream import Client, KafkaSettings
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.config import Config
from spaam_stream.settings.sections import ServiceSettings
from tests.stream.tracks import batches, path

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "docs" / "examples" / "alerts.py"
FENCE = shapely.box(1000, -50, 1100, 50)


def alerts_for(points, frames=range(100), waits_since=None, **options):
    def with_waiting(batch):
        if waits_since is not None and waits_since in batch.segments.points.time:
            batch.segments.waiting_since[:] = waits_since
        return batch

    alerts = runpy.run_path(str(EXAMPLE))["alerts"]
    own = map(with_waiting, batches(points, frames, **options))
    return [(kind, point.time) for kind, _, point in alerts(own, FENCE)]


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        pytest.param(path(1, [990, 1005, 1020]), [("entry", 1)], id="enters"),
        pytest.param(path(1, [999, 1001, 999, 1001]), [("entry", 1)], id="jitters on the fence"),
        pytest.param(path(1, [990, 1005, 1020], confidence=[1, 0.6, 1]), [], id="enters by a doubtful link"),
        pytest.param(path(1, [1010, 1020]), [], id="is first seen inside"),
    ],
)
def test_a_vehicle_that(points, expected):
    assert alerts_for(points) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        pytest.param({}, [("stop", 2)], id="alone"),
        pytest.param({"frames": range(60)}, [], id="until the feed ends"),
        pytest.param({"frames": [*range(10), *range(90, 100)]}, [], id="into an outage"),
        pytest.param({"ends": {1: (20, "left")}}, [], id="out of view"),
    ],
)
def test_a_vehicle_that_waits(options, expected):
    assert alerts_for(path(1, [0, 3, 4]), waits_since=2, **options) == expected


def frames():
    """One vehicle drives through the fence. One brakes, waits 90 s unseen and drives on. One passes by."""
    for t in range(125):
        braking = 10 * t if t <= 10 else 100 + 10 * (t - 10) - (t - 10) ** 2 if t <= 15 else None
        leaving = 125 + (t - 105) ** 2 if 105 < t <= 110 else 150 + 10 * (t - 110) if t > 110 else None
        places = [(505 + 10 * t, 0), (12 * t, 900), (leaving if braking is None else braking, 400)]
        yield Frame(t, t, [place for place in places if place[0] is not None])


@pytest.fixture(scope="module")
def variables(kafka):
    """Lead to Kafka, where the service is tracking the feed `north` to its end."""
    from spaam_stream.service.app import Service

    settings = KafkaSettings(bootstrap_servers=kafka.bootstrap_servers, topic_prefix="alerts", partitions=1)
    replay(Connector(settings), "north", frames(), lonlat=False, speed=0)
    service, stop = Service(Config(settings, ServiceSettings(metrics_port=0))), threading.Event()
    running = threading.Thread(target=service.run, args=[stop])
    running.start()
    try:
        assert any(batch.closed for batch in Client(settings).batches("north", timeout_s=600))
    finally:
        stop.set()
        running.join()
    own = {"SPAAM_BOOTSTRAP_SERVERS": kafka.bootstrap_servers, "SPAAM_TOPIC_PREFIX": "alerts"}
    return os.environ | own | {"PYTHONPATH": str(ROOT), "PYTHONUNBUFFERED": "1"}


def first_lines(count, arguments, variables):
    with subprocess.Popen([sys.executable, *arguments], env=variables, stdout=subprocess.PIPE) as process:
        deadline = threading.Timer(120, process.kill)
        deadline.start()
        lines = [process.stdout.readline().decode() for _ in range(count)]
        deadline.cancel()
        process.kill()
    return lines


def test_the_script_alerts_on_what_the_service_tracked(variables, tmp_path):
    (fence := tmp_path / "fence.geojson").write_text(shapely.to_geojson(FENCE))
    entry, stop = first_lines(2, [EXAMPLE, "north", fence], variables)
    assert re.fullmatch(r"entry: track \d at \(100[456]\.\d+, .*\), time 50\.0\n", entry)
    assert re.fullmatch(r"stop: track \d at \(1[012]\d\.\d+, .*\), time 1\d\.0\n", stop)


def test_the_manuals_examples_print_tracks(variables):
    page = (ROOT / "docs" / "consumers.md").read_text()
    examples = re.findall(r"```python live\n(.*?)```", page, re.DOTALL)
    assert len(examples) == 2
    for code in examples:
        assert re.search(r"\d", first_lines(1, ["-c", code], variables)[0]), code
