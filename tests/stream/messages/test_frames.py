import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spaam_core import Frame
from spaam_stream.messages.detections import read_detections
from spaam_stream.messages.frames import Refusal, encode_end, encode_frame, open_envelope
from spaam_stream.service.feeds.screening import screen
from tests.stream.support import message, validator

ROWS = [{"id": "a1", "lon": 11.3273, "lat": 44.4947, "score": 0.93}, {"id": 7, "lon": 11.33, "lat": 44.5}]


def read(value, max_detections=100):
    value = json.dumps(value).encode() if isinstance(value, dict) else value
    envelope = open_envelope(value, 2**25, max_detections)
    return envelope, None if envelope.body is None else screen(read_detections(envelope, max_detections))


def test_rows_and_columns_say_the_same_and_fit_the_schema():
    rows = {"feed": "north", "frame": 812, "time": 1797747600.5, "detections": ROWS}
    frame = Frame(812, 1797747600.5, [(row["lon"], row["lat"]) for row in ROWS], ["a1", "7"])
    for form in (rows, json.loads(encode_frame("north", frame, lonlat=True))):
        validator("frame").validate(form)
        envelope, found = read(form)
        assert envelope[:4] == ("north", False, 812, 1797747600.5)
        assert (found.positions.tolist(), found.ids.tolist()) == (frame.positions.tolist(), ["a1", "7"])
    validator("frame").validate(json.loads(encode_end("north")))


@pytest.mark.parametrize(
    "time", ["2026-12-20T06:20:00.5Z", "2026-12-20T08:20:00.5+02:00", "2026-12-20 06:20:00.5", "1797747600.5"]
)
def test_times_as_text(time):
    assert read(message(0, time=time))[0].time == 1797747600.5


def test_a_detection_without_an_id_keeps_its_place_when_others_are_left_out():
    columns = {"x": [1000, None, 3000, "far"], "y": [1, 2, 3, 4]}
    found = read({"feed": "north", "frame": 0, "time": 0, "columns": columns})[1]
    assert (found.ids.tolist(), found.flaws["malformed"].tolist()) == (["0", "2"], [1, 3])


def test_brackets_in_text_and_a_byte_order_mark_do_no_harm():
    value = json.dumps(message(0, detections=[{"id": '\\"' + "[" * 99, "x": 1, "y": 2}]))
    assert len(read(value.encode("utf-8-sig"))[1].ids) == 1


def test_a_scene_across_the_antimeridian_is_one_scene():
    rows = [{"lon": lon, "lat": -17.0} for lon in (179.998, 179.999, -179.999, -179.998)]
    assert read(message(0, detections=rows))[1].flaws == {}


@pytest.mark.parametrize(
    ("value", "reason", "said"),
    [
        (b"", "bad_json", "JSON"),
        (b"[1]", "bad_message", "object"),
        ({"frame": 1, "time": 1, "detections": []}, "bad_message", "feed is missing"),
        (message(1, feed="n" * 129), "bad_message", "1 to 128"),
        (message(1, feed="a\nb"), "bad_message", "printable"),
        (message(1, frame=1.5), "bad_message", "frame is 1.5"),
        (message(1, frame=2**63), "bad_message", "frame is"),
        (message(1, time=float("nan")), "bad_message", "time is missing"),
        (message(1, time=1.79e12), "wild_time", "milliseconds"),
        (message(1, end="yes"), "bad_message", "true or false"),
        (message(1, version=2, feed=None), "newer_version", "version is 2"),
        (message(1, detections=None), "bad_message", "either detections or columns"),
        (message(1, detections={"x": [1]}), "bad_message", "must be a list"),
        (
            {"feed": "n", "frame": 1, "time": 1, "columns": {"x": [1]}},
            "bad_message",
            "lon and lat, or x and y",
        ),
        (
            {"feed": "n", "frame": 1, "time": 1, "columns": {"x": [1], "y": []}},
            "bad_message",
            "x has 1, y has 0",
        ),
        (message(1, extra=json.loads("[" * 32 + "]" * 32)), "too_deep", "32"),
        (b'{"a":"' + b"]" * 4000 + b'","b":' + b"[" * 4000, "too_deep", "32"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause(value, reason, said):
    with pytest.raises(Refusal, match=said) as caught:
        read(value)
    assert caught.value.reason == reason


@pytest.mark.parametrize(
    "bad", [{"feed": "n"}, message(1, version=2), message(1, detections=[{"x": 1}]), message(1, time=2e12)]
)
def test_the_schema_refuses_bad_frames_too(bad):
    assert not validator("frame").is_valid(bad)


@pytest.mark.parametrize("entry", [b"{},", b"1,", b"[],"])
def test_millions_of_entries_are_refused_before_they_are_built(entry):
    value = b'{"feed":"n","frame":1,"time":1,"detections":[' + entry * 3_000_000 + b"1]}"
    tracemalloc.start()
    with pytest.raises(Refusal, match="max_detections"):
        read(value, max_detections=10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * len(value)


ATOMS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=5)
KEYS = st.sampled_from(["id", "x", "y", "lon", "lat"])
VALUES = (
    ATOMS
    | st.lists(ATOMS | st.dictionaries(KEYS, ATOMS), max_size=5)
    | st.dictionaries(KEYS, st.lists(ATOMS, max_size=2))
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.dictionaries(
        st.sampled_from(["detections", "columns", "time", "frame", "end", "version"]), VALUES, max_size=2
    )
)
def test_any_message_is_read_or_refused(changes):
    try:
        envelope, found = read(message(1, detections=None if "columns" in changes else []) | changes)
    except Refusal:
        return
    assert np.isfinite(envelope.time)
    assert found is None or len(Frame(envelope.number, envelope.time, found.positions, found.ids)) == len(
        set(found.ids)
    )


def test_a_frame_too_dense_to_be_vehicles_is_refused_and_a_dense_patch_costs_only_its_surplus():
    patch = np.random.default_rng(0).uniform(0, 60, (20_000, 2))
    with pytest.raises(Refusal, match="over 200 detections in 20 by 20 m"):
        read(encode_frame("north", Frame(0, 0, patch), False), 10**5)
    scene = np.r_[patch[:1000] / 5, patch[:2000] * 100 + 500]
    found = read(encode_frame("north", Frame(0, 0, scene), False), 10**5)[1]
    assert 2200 <= len(found.ids) <= 2800 and found.flaws["crowded"].max() < 1000
