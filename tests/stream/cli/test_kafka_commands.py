"""broker, serve, replay and export, as a user runs them."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from click.testing import CliRunner

from benchmarks.rig import ROOT, Instance, http_get, wait_for
from spaam_core import SettingsError
from spaam_core.formats import read_tracks
from spaam_core.simulation import simulate
from spaam_stream import Broker, BrokerError, KafkaUnavailableError
from spaam_stream.broker import artifacts
from spaam_stream.broker.process import free_port
from spaam_stream.cli import main
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.frames import encode_end
from spaam_stream.service.app import Service
from spaam_stream.settings.config import load_config
from tests.stream.support import WAIT_S, Site


def spaam(*arguments, env=None, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), env=env, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def process(*arguments, env=None, **options):
    command = [sys.executable, "-m", "spaam_stream", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | (env or {}), text=True, **options)


def test_replay_serve_export_over_tls_and_scram_give_the_table_of_track(kafka, topic_prefix, tmp_path):
    simulate(60, 70).write(tmp_path)
    detections, roads = tmp_path / "detections.csv", tmp_path / "roads.geojson"
    spaam("track", detections, "--roads", roads, "-o", tmp_path / "file.csv")
    secure = kafka.secure_settings
    names = ("bootstrap_servers", "security_protocol", "sasl_username", "sasl_password", "ssl_ca_file")
    env = {f"SPAAM_{name.upper()}": getattr(secure, name) for name in names} | {
        "SPAAM_TOPIC_PREFIX": topic_prefix
    }
    early = process("export", "--feed", "north", "-o", tmp_path / "early.csv", "--timeout", 600, env=env)
    try:
        with Instance(secure.bootstrap_servers, "--roads", roads, "--log-level", "debug", env=env) as service:
            spaam("replay", detections, "--feed", "north", "--speed", 0, env=env)
            assert early.wait(600) == 0
            spaam("export", "--feed", "north", "-o", tmp_path / "late.csv", env=env)
            assert service.scrape()("spaam_frames_total", feed="north") == 70
            metrics = http_get(service.port, "/metrics")[1]
            assert service.terminate() == 0
            assert secure.sasl_password not in service.log + metrics
            assert "stopped" in [json.loads(line)["message"] for line in service.log.splitlines()]
    finally:
        early.kill()
    expected = (tmp_path / "file.csv").read_text()
    assert expected.count("\n") > 1000
    assert (tmp_path / "early.csv").read_text() == expected == (tmp_path / "late.csv").read_text()


def test_export_writes_the_latest_run_even_before_the_service_has_begun_it(kafka, topic_prefix, tmp_path):
    output = tmp_path / "tracks.csv"
    export = ["export", "--bootstrap-servers", kafka.bootstrap_servers, "--topic-prefix", topic_prefix]
    export += ["--feed", "north", "-o", output]
    assert "holds nothing" in spaam(*export, "--until", "now", status=1)
    with Site(kafka, topic_prefix) as site:
        site.drive(range(6), end=True)
        running = site.serve()
        site.batches()
        running.stop()
        site.drive(range(50, 58))
        assert "has not ended" in spaam(*export, "--timeout", 0.5, status=1)
        assert not output.exists()
        site.serve(idle_timeout_s=0.5)
        spaam(*export, "--until", "idle", "--timeout", WAIT_S)
        assert set(read_tracks(output).points.frame) == set(range(50, 58))
        site.send(encode_end("north"), encode_end("north"))
        site.batches(closings=4)
        output.unlink()
        spaam(*export, "--pixel-size", 0.5)
        assert set(read_tracks(output).points.frame) == set(range(50, 58))
        assert read_tracks(output).points.position[:, 1].min() == pytest.approx(2000, abs=2)
        assert "--crs is for" in spaam(*export, "--crs", "EPSG:32632", status=1)


def test_replay_keeps_the_pace_it_is_given(kafka, topic_prefix, tmp_path, monkeypatch):
    (tmp_path / "d.csv").write_text("frame,time,x,y\n" + "".join(f"{n},{10 * n},{n}00,5\n" for n in range(3)))
    waits = []
    monkeypatch.setattr(
        "spaam_stream.client.replay.time",
        type("Clock", (), {"monotonic": lambda: 7.0, "sleep": waits.append}),
    )
    with Site(kafka, topic_prefix) as site:
        where = ["--bootstrap-servers", kafka.bootstrap_servers, "--topic-prefix", topic_prefix]
        spaam("replay", tmp_path / "d.csv", "--feed", "north", "--speed", 4, "--no-end", *where)
        assert [json.loads(value)["frame"] for value in site.values(site.topics.frames)] == [0, 1, 2]
    assert waits == [0, 2.5, 5]


@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-256", "PLAIN"])
def test_other_mechanisms_with_the_password_in_a_file(kafka, tmp_path, mechanism):
    (tmp_path / "password").write_text(kafka.secure_settings.sasl_password + "\n")
    secrets = {"sasl_password": "", "sasl_password_file": str(tmp_path / "password")}
    with Connector(replace(kafka.secure_settings, sasl_mechanism=mechanism, **secrets)).admin() as admin:
        assert admin.describe_cluster()["brokers"]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [({"sasl_password": "hunter2"}, "(?i)authentication"), ({"ssl_ca_file": ""}, "(?i)certificate")],
)
def test_a_refused_connection_names_the_cause_and_not_the_password(kafka, wrong, cause):
    settings = replace(kafka.secure_settings, connect_timeout_s=2.0, **wrong)
    with pytest.raises(KafkaUnavailableError, match=cause) as caught:
        Connector(settings).consumer()
    assert settings.sasl_password not in f"{caught.value} {settings!r}"


def test_a_broker_that_is_down_is_named(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        flags = ["--bootstrap-servers", address, "--connect-timeout-s", 0.2]
        said = spaam("export", "--feed", "north", "-o", tmp_path / "t.csv", *flags, status=1)
    assert f"cannot connect to Kafka at {address}" in said


def test_serve_refuses_what_it_cannot_do(kafka):
    with pytest.raises(SettingsError, match="finite lag"):
        Service(load_config(flags={"lag_s": float("inf")}))
    service = process(
        "serve",
        "--bootstrap-servers",
        kafka.bootstrap_servers,
        "--metrics-port",
        kafka.port,
        stderr=subprocess.PIPE,
    )
    assert "choose another metrics_port" in service.communicate(timeout=WAIT_S)[1]
    assert service.returncode == 1


def test_the_broker_command_leaves_no_jvm_even_when_killed(broker_tools, tmp_path):
    port = free_port()

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with process(
        "broker", "--port", port, "--data-dir", tmp_path / "dätä dir", stdout=subprocess.PIPE
    ) as broker:
        try:
            assert broker.stdout.readline() == f"Kafka is ready at 127.0.0.1:{port}\n"
            assert (tmp_path / "dätä dir/data/meta.properties").exists()
            with pytest.raises(BrokerError, match=f"port {port}"), Broker(port):
                pass
        finally:
            broker.kill()
    wait_for(lambda: not listens(), "the JVM to end", WAIT_S)


def test_missing_java_or_maven_is_named(broker_tools, require_tool, tmp_path, monkeypatch):
    java = require_tool("java")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BrokerError, match="needs Java 17"):
        artifacts.kafka_jars()
    (tmp_path / "java").symlink_to(java)
    with pytest.raises(BrokerError, match="needs Maven"):
        artifacts.kafka_jars()


def test_concurrent_first_starts_fetch_once(broker_tools, require_tool, tmp_path, monkeypatch):
    maven = tmp_path / "mvn"
    maven.write_text(f"#!/bin/sh\necho run >> {tmp_path}/runs; mkdir jars; sleep 0.5; touch jars/kafka.jar\n")
    maven.chmod(0o755)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda _: os.listdir(artifacts.kafka_jars()), range(3)))
    assert (found, (tmp_path / "runs").read_text()) == ([["kafka.jar"]] * 3, "run\n")
