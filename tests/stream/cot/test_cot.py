"""Cursor-on-Target: its XML, and its way through real sockets and a real TAK server on loopback."""

import socket
import ssl
import subprocess
import sys
import threading
from contextlib import closing, contextmanager, suppress
from datetime import datetime

import msgspec
import numpy as np
import pytest
import shapely
import trustme
from cryptography.hazmat.primitives import serialization
from lxml import etree

from benchmarks.rig import ROOT, wait_for
from spaam_core import InputError, SettingsError, SpaamError
from spaam_stream import Event, Positions
from spaam_stream.broker.process import free_port
from spaam_stream.cot import relay
from spaam_stream.cot.link import Link
from spaam_stream.cot.marks import Mark, event_xml, track_xml
from spaam_stream.cot.outbox import Outbox
from tests.stream.support import WAIT_S
from tests.stream.tracks import HOSTILE, batches, in_degrees, path, publish, together

NOW = 1_800_000_000.0
MARK = Mark("north", 7, NOW - 10, [11.0, 45.0], 12.5, 359.99, 0.9, "bus")
EVENT = Event(
    id="ab12", feed="north", kind="enter", rule=HOSTILE, track_id=1, time=3, lon=11, lat=45, confidence=1
)
TRACKS = in_degrees(together(*(path(k, range(0, 100, 10), 100 * k, track_class="bus") for k in range(3))))


def lifetime_s(event):
    return (
        datetime.fromisoformat(event.get("stale")) - datetime.fromisoformat(event.get("time"))
    ).total_seconds()


def test_a_track_is_an_unknown_ground_vehicle_with_its_course_and_speed():
    event = etree.fromstring(track_xml(MARK, NOW, 30))
    assert dict(event.attrib) == {
        "version": "2.0",
        "uid": "spaam.north.7",
        "type": "a-u-G-E-V",
        "how": "m-f",
        "time": "2027-01-15T08:00:00.000Z",
        "start": "2027-01-15T07:59:50.000Z",
        "stale": "2027-01-15T08:00:30.000Z",
    }
    assert [child.tag for child in event] == ["point", "detail"]
    assert [float(event[0].get(name)) for name in ("lon", "lat", "hae", "ce", "le")] == [
        11,
        45,
        *[9999999] * 3,
    ]
    assert dict(event.find("detail/track").attrib) == {"course": "0.0", "speed": "12.50"}
    recorded = etree.fromstring(track_xml(MARK._replace(time=5, position=[190, 45]), NOW, 30))
    assert (recorded.get("start"), recorded[0].get("lon")) == (event.get("time"), "-170.0000000")


def test_names_stay_text():
    event = etree.fromstring(event_xml(msgspec.structs.replace(EVENT, feed="\0]]>"), NOW, 30))
    assert [each.tag for each in event.iter()] == ["event", "point", "detail", "contact", "remarks", "link"]
    assert event.find("detail/contact").get("callsign") == f"{HOSTILE}: enter"
    assert event.find("detail/link").get("uid") == "spaam.\N{REPLACEMENT CHARACTER}]]>.1"


def drained(outbox):
    return [(m.track_id, m.time, m.gone) for m in iter(lambda: outbox.take(0), None)]


def test_tracks_take_turns_with_their_latest_points_and_expire_when_they_leave_the_area():
    outbox = Outbox(shapely.box(10, 44, 11.0007, 45.0015))  # Track 2 is north of it, and x = 60 east.
    first, second, third, fourth, _ = batches(TRACKS, range(10), lonlat=True)
    outbox.add_segments(first)
    assert outbox.take(0).track_id == 0
    outbox.add_segments(second)
    assert drained(outbox) == [(1, 3, False), (0, 3, False)]
    outbox.add_segments(third)
    outbox.add_segments(fourth)
    outbox.add_event(msgspec.structs.replace(EVENT, lat=46))
    assert drained(outbox) == [(0, 5, True), (1, 5, True)]


def test_provisional_positions_lead_and_a_track_that_no_segment_bears_out_is_removed():
    outbox, ghost = Outbox(), in_degrees(path(9, [0, 5]))
    for frame in (1, 5):
        points = together(TRACKS[(TRACKS.time == frame) & (TRACKS.track_id == 0)], ghost[ghost.time == frame])
        outbox.add_positions(Positions("north", True, frame, frame, points, len(points), 3))
    assert drained(outbox) == [(0, 5, False), (9, 1, False)]
    outbox.add_segments(next(batches(TRACKS, range(10), lonlat=True)))
    assert drained(outbox) == [(9, 1, True)]


def test_a_feed_in_metres_is_refused_if_it_was_asked_for():
    batch = next(batches(path(1, [0, 10]), range(2), closed=None))
    (outbox := Outbox()).add_segments(batch)
    assert len(outbox) == 0
    with pytest.raises(InputError, match="needs lon and lat"):
        Outbox(strict=True).add_segments(batch)


def send(link, events, rate=1e5, stop=None):
    own = relay.Relay(link, Outbox(), rate=rate, stale_s=30, max_stop_s=120)
    own.run((), events, stop or threading.Event())


def test_udp_has_a_datagram_for_each_message_at_no_more_than_the_rate(monkeypatch):
    class Simulated:
        """The relay's clock, which only its own waiting moves."""

        now = 0.0
        monotonic = time = classmethod(lambda cls: cls.now)

        @classmethod
        def wait(cls, seconds):
            cls.now += seconds

    monkeypatch.setattr(relay, "time", Simulated)
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(WAIT_S)
        send(Link(f"udp://127.0.0.1:{receiver.getsockname()[1]}"), [EVENT] * 20, rate=4, stop=Simulated)
        times = [datetime.fromisoformat(etree.fromstring(receiver.recv(9999)).get("time")) for _ in range(20)]
    assert {step.total_seconds() for step in np.diff(times)} == {0.25}


def test_a_connection_that_is_dropped_is_opened_again():
    dropped, stop = threading.Event(), threading.Event()

    def events():
        dropped.wait(WAIT_S)
        yield EVENT

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(WAIT_S)
        link = Link(f"tcp://127.0.0.1:{server.getsockname()[1]}")
        threading.Thread(target=send, args=[link, events(), 1e5, stop], daemon=True).start()
        server.accept()[0].close()
        dropped.set()
        with server.accept()[0] as connection, connection.makefile("rb") as stream:
            assert etree.fromstring(stream.read()).get("uid") == "spaam.event.ab12"


@pytest.mark.parametrize("url", ["127.0.0.1:8087", "tcp://127.0.0.1", "http://127.0.0.1:80", "tcp://:80"])
def test_an_address_must_be_whole(url):
    with pytest.raises(SettingsError, match="HOST:PORT"):
        Link(url)


def test_certificates_are_never_silently_unused():
    with pytest.raises(SettingsError, match="not encrypted"):
        Link("tcp://127.0.0.1:8087", ca_file="ca.pem")


@contextmanager
def taky(folder, tls):
    """Yields its port, and a viewer that is connected to it."""
    port, authority = free_port(), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    authority.private_key_pem.write_to_path(folder / "ca.key")
    for name in ("server", "client"):
        issued = authority.issue_cert("takserver", common_name=name)
        issued.private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "client.key").write_bytes(
        key.private_bytes(*form, serialization.BestAvailableEncryption(b"atak"))
    )
    (folder / "password").write_text("atak\n")
    (folder / "taky.conf").write_text(
        f"[taky]\nhostname=localhost\nbind_ip=127.0.0.1\nroot_dir={folder}\n[cot_server]\nport={port}\n"
        f"[dp_server]\nupload_path={folder}\n[ssl]\nenabled={tls}\nclient_cert_required=true\nca=ca.pem\n"
        "ca_key=ca.key\ncert=server.pem\nkey=server.pem\ncert_db=certs.txt\n"
    )
    (folder / "certs.txt").touch()
    # taky asks it for its own version, and setuptools no longer has it.
    (folder / "pkg_resources.py").write_text(
        "from importlib.metadata import PackageNotFoundError as DistributionNotFound\n"
        "from importlib.metadata import distribution as get_distribution\n"
    )

    def connect():
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port), WAIT_S)
        assert server.poll() is None

    with subprocess.Popen([sys.executable, "-m", "taky.cot", "-c", "taky.conf"], cwd=folder) as server:
        try:
            viewer = wait_for(connect, "taky", WAIT_S)
            if tls:
                context = ssl.create_default_context(cafile=folder / "ca.pem")
                context.load_cert_chain(folder / "client.pem")
                viewer = context.wrap_socket(viewer, server_hostname="takserver")
            with closing(viewer):
                yield port, viewer
        finally:
            server.kill()


def received(viewer):
    text = b""
    while True:
        while b"</event>" not in text:
            text += viewer.recv(9999) or pytest.fail("the server hung up")
        message, _, text = text.partition(b"</event>")
        event = etree.fromstring(message[message.index(b"<event") :] + b"</event>")
        yield {event.get("uid"): event}


@pytest.mark.parametrize("tls", [False, True], ids=["tcp", "tls"])
def test_a_viewer_of_a_tak_server_sees_tracks_come_and_go_and_events(site, tmp_path, tls):
    *live, last = batches(TRACKS, range(10), lonlat=True)
    publish(site, live)
    site.producer.send(site.topics.segments, b"{half", b"north")
    site.producer.send(site.topics.provisional, b'{"feed": "north", "sensor": {"noise_m": 2}}', b"north")
    site.producer.send(site.topics.events, msgspec.json.encode(EVENT), b"north").get(WAIT_S)
    with taky(tmp_path, tls) as (port, viewer):
        url = f"{'tls' if tls else 'tcp'}://127.0.0.1:{port}"
        command = [sys.executable, "-m", "spaam_stream", "cot", "--to", url, "--start=earliest"]
        command += [f"--bootstrap-servers={site.settings.bootstrap_servers}", "--area=10,44,12,45.0015"]
        command += [f"--topic-prefix={site.settings.topic_prefix}"]
        command += [f"--ca={tmp_path / 'ca.pem'}", f"--cert={tmp_path / 'client.pem'}"] * tls
        command += [f"--key={tmp_path / 'client.key'}", f"--key-password-file={tmp_path / 'password'}"] * tls
        command += ["--server-name=takserver"] * tls
        with subprocess.Popen(command, cwd=ROOT) as sender:
            try:
                seen, messages = {}, received(viewer)
                while len(seen) < 3:
                    seen |= next(messages)
                assert seen.keys() == {"spaam.north.0", "spaam.north.1", "spaam.event.ab12"}
                assert seen["spaam.event.ab12"].find("detail/contact").get("callsign") == f"{HOSTILE}: enter"
                assert (float(seen["spaam.north.0"][0].get("lat")), lifetime_s(seen["spaam.north.0"])) == (
                    45,
                    30,
                )
                publish(site, [last])
                while not all(f"spaam.north.{k}.delete" in seen for k in (0, 1)):
                    seen |= next(messages)
                gone, delete = seen["spaam.north.0"], seen["spaam.north.0.delete"]
                assert (lifetime_s(gone), gone[0].get("ce")) == (0, "2.8")
                assert "bus" in gone.find("detail/remarks").text
                assert (delete.get("type"), delete.find("detail/link").get("uid")) == (
                    "t-x-d-d",
                    "spaam.north.0",
                )
                assert delete.find("detail/__forcedelete") is not None
                assert not seen["spaam.event.ab12"].get("type").startswith("b-m-p-s-m")
            finally:
                sender.terminate()
        assert sender.returncode == 0
        if tls:
            with pytest.raises(SpaamError, match="certificate verify failed"):
                send(Link(url), [EVENT])
            with pytest.raises(SpaamError, match="with --server-name"):
                send(Link(url, str(tmp_path / "ca.pem")), [EVENT])
