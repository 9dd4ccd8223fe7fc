import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import pytest
from click.testing import CliRunner

from spaam_stream.cli import main


@contextmanager
def demo(tmp_path, *flags, **variables):
    (tmp_path / "tmp").mkdir()
    command = [sys.executable, "-m", "spaam_stream", "demo", "-o", tmp_path / "out", "--vehicles=40", *flags]
    variables = os.environ | {"TMPDIR": str(tmp_path / "tmp")} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=variables, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def read_until(process, words):
    text = ""
    while words not in text:
        line = process.stdout.readline()
        assert line, text
        text += line
    return text


def wait_for(text, route, field):
    url = re.search(r"Watch it at (\S+)", text)[1]
    while True:  # if none comes, the demo ends and the request fails
        with urllib.request.urlopen(f"{url}data/{route}", timeout=60) as response:
            if found := json.load(response)[field]:
                return found
        time.sleep(0.1)


def assert_tracks_zones_and_events(text):
    assert wait_for(text, "overview", "feeds")[0]["name"] == "demo"
    names = {rule["name"] for rule in wait_for(text, "rules?feed=demo", "rules") if rule["outlines"]}
    assert wait_for(text, "events?feed=demo", "latest")[0]["rule"] in names
    assert wait_for(text, "overview", "feeds")[0]["sensor"]["interval_s"] == pytest.approx(0.5)


def assert_scores_and_files(text, tmp_path):
    assert float(re.search(r"MOTA ([\d.]+)", text)[1]) > 0.9
    assert (tmp_path / "out" / "tracks.png").read_bytes().startswith(b"\x89PNG")
    assert {"detections.csv", "roads.geojson", "tracks.csv"} <= set(os.listdir(tmp_path / "out"))
    assert re.search(r"Old town: enter, track \d+", text)
    assert re.search(
        r"Old town: \w+, track \d+ \(early\)\n(.*\n)*.*Old town: \w+, track \d+ \(confirmed\)", text
    )
    tracks, rules, events = (
        tmp_path / "out" / name for name in ("tracks.csv", "rules.geojson", "events.csv")
    )
    again = CliRunner().invoke(main, ["alerts", str(tracks), "--rules", str(rules), "--feed=demo"])
    assert sorted(again.stdout.splitlines()) == sorted(events.read_text().splitlines())


def assert_nothing_is_left(text, tmp_path):
    ports = set(re.findall(r"127\.0\.0\.1:(\d+)", text))
    assert len(ports) >= 2
    for port in ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", int(port)), timeout=5)
    assert os.listdir(tmp_path / "tmp") == []


def test_through_kafka_it_ends_by_itself_and_ignores_the_users_settings(broker_tools, tmp_path):
    with demo(tmp_path, "--frames=50", "--speed=0", SPAAM_TOPIC_PREFIX="theirs") as process:
        text = process.communicate(timeout=900)[0]
    assert process.returncode == 0, text
    assert "Kafka is at" in text
    assert_scores_and_files(text, tmp_path)
    assert_nothing_is_left(text, tmp_path)


def test_ctrl_c_ends_the_broker_the_service_and_the_map(broker_tools, tmp_path):
    with demo(tmp_path, "--view", "--port=0", "--speed=5", "--frames=1000", BROWSER="true") as process:
        text = read_until(process, "Tracking")
        assert_tracks_zones_and_events(text)
        os.killpg(process.pid, signal.SIGINT)
        rest = process.communicate(timeout=120)[0]
    unforeseen = [line for line in rest.splitlines() if line.strip() and not re.match(r" +[\d.]+ s  ", line)]
    assert (process.returncode, unforeseen) == (1, ["Aborted!"])
    assert_nothing_is_left(text, tmp_path)


@pytest.mark.slow
def test_without_java_it_runs_in_process_and_says_so(tmp_path):
    flags = ("--frames=50", "--speed=20", "--view", "--port=0")
    with demo(tmp_path, *flags, PATH=str(tmp_path), BROWSER="/bin/true") as process:
        text = read_until(process, "Tracking")
        while "noise_m" not in wait_for(text, "overview", "feeds")[0]["sensor"]:  # It is learnt first.
            time.sleep(0.1)
        text += process.communicate(timeout=900)[0]
    assert process.returncode == 0, text
    assert "Kafka needs Java" in text
    assert "in-process" in text
    assert_scores_and_files(text, tmp_path)


def test_it_does_not_replace_a_users_files(tmp_path):
    (tmp_path / "detections.csv").write_text("mine")
    result = CliRunner().invoke(main, ["demo", "-o", str(tmp_path)])
    assert "detections.csv is not from `spaam demo`" in result.output
    assert (result.exit_code, (tmp_path / "detections.csv").read_text()) == (1, "mine")
