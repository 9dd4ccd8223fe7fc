"""`spaam ingest`, from files and from UDP on loopback, and the service's terrain."""

import json
import sys
import threading

import numpy as np
import pytest
from click.testing import CliRunner

from benchmarks.flights.orbit import MAX_IDF1_LOSS, MAX_OFF_M, Orbit, share_found
from benchmarks.rig import wait_for
from spaam_core import SettingsError
from spaam_core.formats.klv.packets import ST_0601
from spaam_core.formats.klv.writing import packet_bytes
from spaam_stream.alerts.consumer import Alerts
from spaam_stream.cli import main
from spaam_stream.messages.events import decode_event
from spaam_stream.settings.config import load_config
from tests.stream.service.feeds.bench import Bench
from tests.stream.support import CARS, WAIT_S, message, validator
from tests.stream.tracks import running


@pytest.fixture(scope="module")
def orbit(tmp_path_factory):
    return Orbit(tmp_path_factory.mktemp("orbit"), vehicles=60, frames=40)


@pytest.fixture
def ingest(monkeypatch, tmp_path):
    """Gives the result, and the messages that were written."""
    monkeypatch.setattr("spaam_stream.cli.ingest.stop_on_signals", threading.Event)

    def ingest(source, *flags):
        output = tmp_path / "frames.jsonl"
        output.unlink(missing_ok=True)
        result = CliRunner().invoke(main, ["ingest", str(source), "--feed", "a", "-o", str(output), *flags])
        return result, output.exists() and list(map(json.loads, output.read_text().splitlines()))

    return ingest


def test_an_orbit_over_hills_goes_through_udp_and_kafka_to_the_events_of_the_ground(site, orbit):
    def events(feed):
        return [each for each in map(decode_event, site.values(site.topics.events)) if each.feed == feed]

    service = site.serve(terrain=str(orbit.folder / "terrain.tif"), reduce_effort="never").wait_until_ready()
    with running(site, Alerts, orbit.folder / "rules.geojson"):
        orbit.replay(site.settings, "ground")
        assert "Sent 40 frames as turret." in orbit.ingest(site.settings, "turret")
        idf1, off_m = orbit.score(site.settings, "turret")
        assert np.percentile(off_m, 99) < MAX_OFF_M
        assert idf1 > orbit.score(site.settings, "ground")[0] - MAX_IDF1_LOSS
        wait_for(lambda: share_found(events("ground"), events("turret")) > 0.95, "the same events", WAIT_S)
        assert len(events("ground")) > 30

    edge = json.loads(site.values(site.topics.frames)[-2]) | {"feed": "edge"}
    edge["detections"][0] |= {"y": -1e6}
    site.send(edge, {"feed": "edge", "end": True})
    service.wait_for_metric("spaam_rejected_detections_total", 1, reason="impossible")
    assert [letter["reason"] for letter in site.dead_letters(1)] == ["bad_detections"]


def test_raw_klv_and_its_transport_stream_give_the_same_valid_messages(ingest, orbit):
    _, messages = ingest(orbit.folder / "flight.klv", "--pose", "ground_ellipsoid_height_m=7")
    assert ingest(orbit.folder / "flight.ts", "--pose", "ground_ellipsoid_height_m=7")[1] == messages
    assert [each["time"] for each in messages] == [k / 2 for k in range(40)]
    assert [name for name in messages[0]["pose"] if "ground" in name] == ["ground_ellipsoid_height_m"]
    validator("frame").validate(messages[0])
    assert not validator("frame").is_valid(messages[0] | {"pose": messages[0]["pose"] | {"pitch": 1}})


def test_what_is_left_out_or_cannot_work_is_told(ingest, orbit, tmp_path, monkeypatch):
    data = (orbit.folder / "flight.klv").read_bytes()
    (tmp_path / "cut.klv").write_bytes(data[:3000] + data[3001:])
    result, messages = ingest(tmp_path / "cut.klv")
    assert len(messages) == 39 and "left out: damaged packets: 1" in result.output
    (tmp_path / "poses.klv").write_bytes(packet_bytes(ST_0601, {2: bytes(8), 13: bytes(4)}))
    monkeypatch.setitem(sys.modules, "av", None)
    for arguments, cause in (
        ([tmp_path / "poses.klv"], "no ST 0903 targets"),
        ([tmp_path / "none.klv"], "cannot read"),
        ([orbit.folder / "flight.ts"], "needs PyAV"),
        ([tmp_path / "cut.klv", "--pose", "hfov=3"], "a pose has no 'hfov'"),
        (["udp://127.0.0.1"], "must be udp://HOST:PORT"),
        (["udp://:5000"], "must be udp://HOST:PORT"),
    ):
        result, messages = ingest(*arguments)
        assert (result.exit_code, messages) == (1, False) and cause in result.output


def test_a_feed_may_have_its_own_terrain(tmp_path):
    path = tmp_path / "spaam.toml"
    path.write_text(
        '[service]\nterrain = "a.tif"\n[feeds.b]\nterrain_heights = "ellipsoid"\n[feeds.c]\nterrain = ""'
    )
    feeds = map(load_config(path).feed, "abc")
    shared = str(tmp_path / "a.tif")
    assert [(f.terrain, f.terrain_heights) for f in feeds] == [
        (shared, "auto"),
        (shared, "ellipsoid"),
        ("", "auto"),
    ]
    path.write_text('[feeds.b]\nterrain_heights = "geoid"')
    with pytest.raises(SettingsError, match=r"feeds.b.*terrain_heights is 'geoid'"):
        load_config(path)


def test_tracks_go_on_when_a_restarted_ingest_numbers_its_frames_anew():
    bench = Bench().send(*range(10), *(message(k) | {"frame": k - 12} for k in range(12, 24)))
    assert (bench.reasons, len(set(bench.points.track_id)), len(bench.points)) == ([], CARS, 22 * CARS)
