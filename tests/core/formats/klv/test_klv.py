"""MISB KLV as jMISB writes it: whole, damaged, and in a transport stream with video."""

import io
import json
import random
import re
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.formats.klv import st0601
from spaam_core.formats.klv.frames import Stream
from spaam_core.formats.klv.packets import ST_0601, ST_0903
from spaam_core.formats.klv.transport import Packets
from spaam_core.formats.klv.writing import frame_packet, packet_bytes

FILE = Path(__file__).with_name("jmisb.klv")  # WritePackets.java has its values.
DATA = FILE.read_bytes()
STARTS = [k for k in range(len(DATA)) if DATA.startswith((ST_0601, ST_0903), k)]
PACKETS = [DATA[start:end] for start, end in zip(STARTS, [*STARTS[1:], None], strict=True)]
START_S = 1_800_000_000
POSE = {
    **{"lon": 151.2, "lat": -33.9, "heading_deg": 350, "pitch_deg": -4.5, "roll_deg": 21},
    **{"sensor_azimuth_deg": 95, "sensor_elevation_deg": -30, "sensor_roll_deg": 358},
    **{"hfov_deg": 12, "vfov_deg": 6.75, "altitude_m": 1500, "ground_altitude_m": 40},
}


def stream(*chunks, fixed=None, image_size=None):
    return Stream(Packets(chunks), fixed or {}, image_size)


def pieces(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def assert_pose(found, expected):
    """To half a step of each item."""
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        step = 0.16 if name.endswith("_m") else 0.003 if name.endswith("_deg") else 5e-8
        assert found[name] == pytest.approx(value, abs=step), name


def test_poses_are_read_and_carried_and_the_two_kinds_of_height_are_never_mixed():
    read = stream(DATA)
    times, geometries = zip(*read.geometries(), strict=True)
    assert np.subtract(times, START_S) == pytest.approx([0, 0.2, 0.3, 0.4, 0.5], abs=1e-6)
    assert_pose(geometries[0]["pose"], POSE)
    assert_pose(geometries[1]["pose"], POSE | {"lat": -33.8998})
    later = {name: value for name, value in POSE.items() if "altitude" not in name}
    later |= {"lat": -33.8998, "pitch_deg": 25, "roll_deg": -60, "ground_ellipsoid_height_m": 62}
    assert_pose(geometries[2]["pose"], later | {"ellipsoid_height_m": 1522})
    assert geometries[3]["pose"]["ellipsoid_height_m"] == 21000.5
    # A roll that is out of range is not taken for 0, and the corners stand in.
    assert geometries[4].keys() == {"corners"}
    corners = [(151.2, -33.88), (151.22, -33.88), (151.22, -33.9), (151.2, -33.9)]
    np.testing.assert_allclose(geometries[4]["corners"], corners, rtol=0, atol=1e-7)
    assert "corners stand in: 1; the pose's roll_deg is nan" in read.report()


def test_offset_corners_count_from_the_frame_centre():
    items = next(iter(Packets([DATA]))).items
    _, geometry = next(stream(packet_bytes(ST_0601, items | {16: b""})).geometries())
    offsets = [(-0.003, 0.002), (0.004, 0.001), (0.003, -0.002), (-0.004, -0.001)]
    np.testing.assert_allclose(geometry["corners"], np.add(offsets, (151.21, -33.89)), rtol=0, atol=2e-6)


def test_targets_become_frames_with_the_pose_of_their_own_time():
    first, second, third = stream(DATA).frames()
    assert (first["frame"], first["time"], first["image_size"]) == (0, START_S, (1920, 1080))
    box = {"x1": 190, "y1": 94, "x2": 210, "y2": 105}
    assert first["detections"] == [
        {"id": 1, "x": 199.5, "y": 99.5, **box, "score": 0.87, "class": "car"},
        {"id": 300, "x": 0.5, "y": 1079.5},
    ]
    assert second["detections"] == [{"id": 2, "x": 1919.5, "y": 0.5, "class": "truck"}]
    assert second["pose"]["lat"] == pytest.approx(-33.8999, abs=5e-8)
    assert second["pose"]["hfov_deg"] == 3.5 and "vfov_deg" not in second["pose"]
    places = [(each["lon"], each["lat"]) for each in third["detections"]]
    np.testing.assert_allclose(places, [(151.212, -33.891), (151.213, -33.892)], rtol=0, atol=8e-6)
    assert len(third["footprint"]) == 4 and "pose" not in third


def test_a_targets_own_place_comes_before_a_pose_that_lacks_the_grounds_height():
    target = bytes([9, 1, 1, 5, 17, 10]) + (45 * 2**23).to_bytes(4) + (270 * 2**22).to_bytes(4) + bytes(2)
    packet = packet_bytes(ST_0903, {2: bytes(8), 101: bytes([len(target)]) + target})
    groundless = {name: value for name, value in POSE.items() if name != "ground_altitude_m"}
    found = [next(stream(packet, fixed=pose, image_size=(9, 9)).frames()) for pose in (POSE, groundless)]
    assert found[0]["detections"] == [{"id": 9, "x": 4.5, "y": 0.5}]
    assert found[1]["detections"] == [{"id": 9, "lon": 90, "lat": -45}]


def test_an_older_version_of_st_0903_has_linear_numbers():
    location = (2**30).to_bytes(4) + (3 * 2**30).to_bytes(4) + bytes(2)
    items = {2: bytes(8), 4: b"\x03", 101: bytes([13, 9, 17, 10]) + location}
    (target,) = next(stream(packet_bytes(ST_0903, items)).frames())["detections"]
    assert (target["id"], target["lon"], target["lat"]) == pytest.approx((9, 90, -45))


def test_a_value_is_carried_for_30_s_and_targets_without_a_pose_are_counted():
    targets = next(iter(Packets([DATA]))).items[st0601.TARGETS]
    later = [{2: ((START_S + s) * 10**6).to_bytes(8), st0601.TARGETS: targets} for s in (29, 31)]
    read = stream(PACKETS[0], *(packet_bytes(ST_0601, items) for items in later))
    assert [frame["time"] - START_S for frame in read.frames()] == [0, 29]
    assert "frames without a pose or corners: 1" in read.report()
    alone = stream(PACKETS[1], image_size=(1920, 1080))
    assert list(alone.frames()) == [] and "no ST 0601 pose" in alone.report()
    assert len(list(stream(PACKETS[1], fixed=POSE, image_size=(1920, 1080)).frames())) == 1


def test_the_simulators_packets_hold_the_bytes_that_jmisb_writes():
    theirs = next(iter(Packets([DATA])))
    ours = next(iter(Packets([frame_packet(START_S, POSE, (1920, 1080), np.empty((0, 2)))])))
    shared = (theirs.items.keys() & ours.items.keys()) - {1, st0601.TARGETS}
    assert len(shared) == 11 and all(ours.items[tag] == theirs.items[tag] for tag in shared)


@pytest.mark.parametrize("size", [1, 7, 1316])
def test_any_damaged_byte_costs_its_own_packet_alone(size):
    whole = list(Packets([DATA]))
    for place in range(STARTS[1], STARTS[2], 1 if size > 1 else 8):
        damaged = DATA[:place] + bytes([DATA[place] ^ 0x84]) + DATA[place + 1 :]
        packets = Packets(pieces(damaged, size))
        assert list(packets) == [whole[0], *whole[2:]]
        assert packets.damaged == 1 or place < STARTS[1] + 16  # Another key may be another standard's.


def test_a_length_that_is_too_long_does_not_hold_up_a_live_stream():
    def live():
        yield PACKETS[0] + ST_0601 + b"\x83\x10\x00\x00"
        yield PACKETS[2]
        raise AssertionError("it waited for more")

    packets = iter(Packets(live()))
    assert [next(packets).items[2] for _ in range(2)] == [
        (START_S * 10**6 + us).to_bytes(8) for us in (0, 200_000)
    ]


def transport(packets, timed=True):
    """With a frame of video for each packet."""
    with av.open(file := io.BytesIO(), "w", "mpegts") as container:
        video = container.add_stream("mpeg2video", rate=25, width=64, height=64)
        data = container.add_data_stream("klv")
        noise = np.random.default_rng(0)
        for number, each in enumerate(packets):
            picture = av.VideoFrame.from_ndarray(noise.integers(0, 255, (64, 64, 3), np.uint8))
            container.mux(video.encode(picture))
            packet = av.Packet(each)
            packet.stream, packet.time_base = data, Fraction(1, 25)
            packet.pts = packet.dts = number
            container.mux(packet)
    # FFmpeg always writes a time stamp. Asynchronous metadata has none, and is a private stream.
    untimed = re.sub(rb"(?s)\0\0\x01\xfc(..)\x84\x80\x05.{5}", asynchronous, file.getvalue())
    assert untimed != file.getvalue()
    return file.getvalue() if timed else untimed


def asynchronous(header):
    return b"\0\0\x01\xbd" + header[1] + b"\x84\0\x05" + b"\xff" * 5


@pytest.mark.parametrize("timed", [True, False])
def test_a_transport_stream_gives_each_packet_without_reading_far_ahead(timed):
    datagrams = iter(pieces(transport(PACKETS * 20, timed), 1316))
    total = datagrams.__length_hint__()
    packets = iter(Packets(datagrams))
    first = next(packets)
    assert datagrams.__length_hint__() > 0.9 * total
    assert [first, *packets] == list(Packets([DATA * 20]))


def test_a_transport_stream_may_be_joined_late_and_lose_datagrams():
    numbered = [frame_packet(k, POSE, (999, 999), np.full((150, 2), k)) for k in range(100)]
    datagrams = pieces(transport(numbered)[5000:], 1316)
    del datagrams[60:70]
    datagrams[100:100] = [random.Random(0).randbytes(200_000)]
    times = [frame["time"] for frame in stream(*datagrams).frames()]
    assert times == sorted(set(times)) and times[-1] == 99 and 85 <= len(times) < 100


def test_fuzzed_bytes_give_frames_that_can_be_sent_or_nothing():
    """Items are also damaged under a right checksum, since only so does damage reach their readers."""
    rng, whole, wrapped, frames = random.Random(19), list(Packets([DATA])), transport(PACKETS * 2), 0

    def mutated(data):
        data = bytearray(data)
        for _ in range(rng.randint(1, 4)):
            start = rng.randint(0, len(data))
            filling = rng.choice([rng.randbytes, bytes, lambda n: b"\xff" * n, lambda n: b"\x80" * n])
            data[start : start + rng.choice([0, 1, 1, 1, 9])] = filling(rng.choice([0, 1, 1, 1, 9]))
        return bytes(data)

    for turn in range(600):
        if turn % 10 < 2:
            data = mutated(wrapped if turn % 10 else DATA)
        else:
            changed = [
                (key, {tag: mutated(v) if rng.random() < 0.15 else v for tag, v in items.items() if tag != 1})
                for key, items in whole
            ]
            data = b"".join(packet_bytes(*each) for each in changed)
        for frame in stream(*pieces(data, rng.choice([50, 1316]))).frames():
            json.dumps(frame, allow_nan=False)
            frames += 1
    assert frames > 1000


def test_detections_take_their_poses_from_klv_by_time(frames, save, caplog):
    rows = ["time,x,y", f"{START_S + 0.1},960,540"]
    options = {"klv": FILE, "image_size": (1920, 1080)}
    table = save("poses.csv", [POSE, (POSE | {"lat": -33.8999}).values()])
    expected = frames(rows, poses=table, image_size=(1920, 1080))[0].positions
    np.testing.assert_allclose(frames(rows, **options)[0].positions, expected, rtol=0, atol=5e-6)
    with pytest.raises(InputError, match=rf"no pose for time 0.1; it has times {START_S} .*--time-offset"):
        frames(["frame,x,y", "1,960,540"], fps=10, **options)
    offset = frames(["frame,x,y", "1,960,540"], fps=10, time_offset_s=START_S, **options)
    np.testing.assert_allclose(offset[0].positions, expected, rtol=0, atol=5e-6)
    frames(rows, **options | {"klv": save("cut.klv", DATA[:-3])})
    assert "damaged packets: 1" in caplog.text
    with pytest.raises(InputError, match=r"gives no pose: .*no ST 0601 packet"):
        frames(rows, **options | {"klv": save("empty.klv", b"")})
