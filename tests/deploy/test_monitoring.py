"""Real Prometheus scrapes the running service, and answers the dashboard's and the alerts' queries."""

import json
import math
import re
import subprocess
import threading
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace
from urllib.error import URLError
from urllib.parse import urlencode

import pytest
import shapely
import yaml

from spaam_core.simulation import simulate
from spaam_stream import KafkaSettings
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.archive.consumer import Archiver
from spaam_stream.archive.store import Archive
from spaam_stream.broker.process import free_port
from spaam_stream.client.replay import replay
from spaam_stream.kafka.connection import Connector
from spaam_stream.settings.config import Config
from spaam_stream.settings.sections import ServiceSettings
from tests.stream.tracks import HOSTILE, feature, save

ROOT = Path(__file__).parents[2]
RULES_FILE = ROOT / "deploy" / "prometheus" / "alerts.yml"
RULES = yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
DASHBOARD = json.loads((ROOT / "deploy" / "grafana" / "dashboard.json").read_text())


def get(url):
    with urllib.request.urlopen(url, timeout=60) as response:
        return response.read()


def eventually(find, what):
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        with suppress(URLError, ConnectionError):
            if found := find():
                return found
        time.sleep(0.2)
    pytest.fail(f"no {what}")


@pytest.fixture(scope="module")
def watched(kafka, require_tool, tmp_path_factory):
    """The service has tracked a feed that is still open, and has rejected a message and a detection."""
    from spaam_stream.service.app import Service

    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    command = [require_tool("prometheus"), f"--web.listen-address={address}", "--storage.tsdb.path=data"]
    settings = KafkaSettings(bootstrap_servers=kafka.bootstrap_servers, topic_prefix="watched", partitions=1)
    own = Config(settings, ServiceSettings(metrics_port=0, idle_timeout_s=3600))
    rules = save(folder / "rules.geojson", feature(shapely.box(9, 49, 10, 51), name=HOSTILE))
    instances = [Service(own), Alerts(own, rules), Archiver(own, Archive(folder / "archive"), 0.5)]
    addresses = [f"127.0.0.1:{instance.metrics_port}" for instance in instances]
    job = {"job_name": "spaam", "static_configs": [{"targets": addresses}]}
    quick = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    config = {"global": quick, "rule_files": [str(RULES_FILE)], "scrape_configs": [job]}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))

    def query(expression):
        url = f"http://{address}/api/v1/query?{urlencode({'query': expression})}"
        return [float(series["value"][1]) for series in json.loads(get(url))["data"]["result"]]

    with ExitStack() as stack:
        prometheus = stack.enter_context(
            subprocess.Popen([*command, "--config.file=prometheus.yml"], cwd=folder)
        )
        stack.callback(prometheus.kill)
        stop = threading.Event()
        for instance in instances:
            (running := threading.Thread(target=instance.run, args=[stop])).start()
            stack.callback(running.join)
        stack.callback(stop.set)

        # A rate needs a sample from before the work, and the feed's series begin with its first frame.
        connector, frames = Connector(settings), list(simulate(100, 60).frames())
        eventually(lambda: query("spaam_ready == 1"), "ready service")
        replay(connector, "north", frames[:1], lonlat=True, speed=0, end=False)
        eventually(lambda: query("spaam_frames_total"), "first frame")
        replay(connector, "north", frames[1:], lonlat=True, speed=0, end=False)
        flawed = {
            "feed": "north",
            "frame": 60,
            "time": 30,
            "detections": [{"lon": 10, "lat": 50}, {"lon": 10}],
        }
        with connector.producer() as producer:
            for value in (b"{broken", json.dumps(flawed).encode()):
                producer.send(connector.topics.frames, value, b"north").get(60)
        eventually(lambda: query("spaam_frames_total == 61"), "last frame")
        eventually(
            lambda: query('feed:spaam_link_confidence:mean5m and on () ALERTS{alertstate="firing"}'), "rule"
        )
        eventually(
            lambda: query("rate(spaam_events_total[1h]) and on () spaam_archive_points_total > 0"), "event"
        )
        yield SimpleNamespace(query=query, metrics_urls=[f"http://{each}/metrics" for each in addresses])


def test_promtool_finds_no_fault_in_the_metrics(watched, require_tool):
    assert b'spaam_frames_total{feed="north"} 61' in get(watched.metrics_urls[0])
    for url in watched.metrics_urls:
        subprocess.run([require_tool("promtool"), "check", "metrics"], input=get(url), check=True)


def test_a_rules_name_reaches_prometheus_as_it_is(watched):
    assert watched.query(f"spaam_zone_vehicles{{rule={json.dumps(HOSTILE)}}}")[0] > 0


def test_every_dashboard_query_gives_numbers(watched):
    (chooser,) = (entry for entry in DASHBOARD["templating"]["list"] if entry["name"] == "feed")
    queries = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
    queries.append(re.sub(r"label_values\((\w+), feed\)", r'\1{feed="north"}', chooser["query"]))
    assert len(queries) > 30
    for feed in (chooser["allValue"], "north"):
        answers = {
            q: watched.query(q.replace("$feed", feed).replace("$__rate_interval", "1h")) for q in queries
        }
        assert [q for q, values in answers.items() if not values or not all(map(math.isfinite, values))] == []


@pytest.mark.parametrize("name", ALERTS)
def test_an_alert_sees_the_services_series(watched, name):
    """With `bool`, a comparison keeps the series that fail it, so an empty answer means a wrong name."""
    expression = ALERTS[name]["expr"]
    watched.query(expression)
    assert watched.query(re.sub(r" (<|>|==) ", r" \1 bool ", expression.removeprefix("absent")))


def test_only_the_dead_letters_alert_fires(watched):
    assert watched.query('ALERTS{alertname="SpaamDeadLetters", reason="bad_json", alertstate="firing"}')
    assert not watched.query('ALERTS{alertname!~"SpaamDeadLetters|SpaamFeedSilent", alertstate="firing"}')


def test_promtool_passes_the_configuration_and_the_rules_unit_tests(require_tool):
    for arguments in (["check", "config", "prometheus.yml"], ["test", "rules", "alerts_test.yml"]):
        subprocess.run([require_tool("promtool"), *arguments], cwd=RULES_FILE.parent, check=True)


def test_every_alert_has_a_unit_test_that_fires_it_and_a_runbook_entry():
    cases = yaml.safe_load(RULES_FILE.with_name("alerts_test.yml").read_text())["tests"]
    fired = {check["alertname"] for case in cases for check in case["alert_rule_test"] if check["exp_alerts"]}
    entries = re.findall(r"^## (Spaam\w+)$", (ROOT / "docs" / "runbook.md").read_text(), re.MULTILINE)
    assert fired == set(ALERTS) == set(entries)
    for name, rule in ALERTS.items():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"
