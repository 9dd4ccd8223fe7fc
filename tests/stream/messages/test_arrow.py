"""Messages as Arrow, written and read by other libraries, and damaged."""

import io
import json
from datetime import UTC, datetime

import numpy as np
import polars
import pyarrow as pa
import pytest

from spaam_core import Frame, InputError, Points
from spaam_stream.messages.forms import is_newer
from spaam_stream.messages.frames import Refusal, encode_frame
from spaam_stream.messages.output import (
    decode_provisional,
    decode_segments,
    encode_provisional,
    encode_segments,
)
from tests.stream.messages.test_frames import read
from tests.stream.messages.test_output import documented
from tests.stream.support import arrow_frame, assert_same_points

HEAD = {"feed": "north", "frame": 1, "time": 0.5}
PLACES = {"x": [1000.0, 2000.0], "y": [1000.0, 3000.0]}


def found_in(value):
    found = read(value)[1]
    return [found.positions, found.ids, found.attributes, found.flaws]


def test_a_frame_with_flaws_is_read_as_its_json_is():
    columns = {
        "id": ["a", None, "", "é\0", "a", "x" * 129, "g", "h"],
        "x": [1000, 2000, 3000, 4000, 5000, 6000, None, 8000],
        "y": [1000.0, 1000.0, 1000.0, 1000.0, 1000.0, 1000.0, 1000.0, float("nan")],
        "score": [0.5, None, float("inf"), 1, 1, 1, 1, 1],
        "class": ["car", None, "b" * 129, "bus", "", "", "", ""],
        "plate": [7, None, 2**60, 1, 1, 1, 1, 1],
        "width": [[1]] * 8,
        "unknown": [{"a": 1}] * 8,
    }
    head = HEAD | {"keep": ["plate"]}
    found = found_in(arrow_frame(head, columns))
    np.testing.assert_equal(found, found_in(head | {"columns": columns}))
    assert (found[1].tolist(), sorted(found[3])) == (["a", "1", "2", "é\0"], ["malformed", "repeated_id"])


def test_a_replayed_frame_is_read_as_its_json_is():
    attributes = {"score": [0.5, np.nan], "class": ["car", ""], "plate": ["007", "8"]}
    frame = Frame(1, 0.5, [(11.0, 44.0), (11.001, 44.0)], ["a", "b"], attributes=attributes)
    as_json, as_arrow = (encode_frame("north", frame, True, "left", 2, form) for form in ("json", "arrow"))
    assert read(as_arrow)[0][:4] + read(as_arrow)[0][6:8] == ("north", False, 1, 0.5, "left", 2)
    np.testing.assert_equal(found_in(as_arrow), found_in(as_json))


@pytest.mark.parametrize(
    "kind", [pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string()), pa.uint16()], ids=str
)
def test_ids_and_classes_of_each_usual_type(kind):
    labels = pa.array(["7", "8"]).cast(kind)
    columns = {"id": labels, "class": labels, "x": pa.array([1000, 2000], pa.float32()), "y": [1000, 3000]}
    positions, ids, attributes, _ = found_in(arrow_frame(HEAD, columns))
    assert ids.tolist() == attributes["class"].tolist() == ["7", "8"]
    assert positions.tolist() == [[1000, 1000], [2000, 3000]]


def test_a_frame_may_be_empty_and_a_message_without_columns_may_end_its_feed():
    assert len(found_in(arrow_frame(HEAD, {"id": [], "x": [], "y": []}))[0]) == 0
    envelope, found = read(arrow_frame({"feed": "north", "end": True}, {}))
    assert envelope.end and found is None


def shared_text(count):
    """Each cell is the same 100 kB."""
    views = np.tile(np.array([100_000, 0x78787878, 0, 0], np.int32), count)
    return pa.Array.from_buffers(
        pa.string_view(), count, [None, pa.py_buffer(views), pa.py_buffer(b"x" * 100_000)]
    )


BAD = [
    (arrow_frame(HEAD, PLACES)[:-8], "bad_message", "cut short"),
    (arrow_frame(HEAD, PLACES)[:-30] + b"\xff" * 4 + bytes(4), "bad_message", "Arrow stream"),
    (arrow_frame(None, PLACES), "bad_message", "must have the key spaam"),
    (arrow_frame([1], PLACES), "bad_message", "object"),
    (arrow_frame(HEAD | {"version": 2}, PLACES), "newer_version", "version is 2"),
    (arrow_frame(HEAD | {"detections": []}, PLACES), "bad_message", "either detections or columns"),
    (arrow_frame(HEAD, PLACES, compression="zstd"), "bad_message", "leave compression to Kafka"),
    (arrow_frame(HEAD, PLACES, rows=1), "bad_message", "several record batches"),
    (arrow_frame(HEAD, {"x": [1.0]}), "bad_message", "lon and lat, or x and y"),
    (
        arrow_frame(HEAD, PLACES | {"x": ["1", "2"]}),
        "bad_message",
        "x cannot be read: it has the type string",
    ),
    (arrow_frame(HEAD, PLACES | {"id": [b"1", b"2"]}), "bad_message", "id must hold text or whole numbers"),
    (arrow_frame(HEAD, PLACES | {"id": [1.5, 2.5]}), "bad_message", "id must hold text or whole numbers"),
    (arrow_frame(HEAD, PLACES | {"id": ["né", "b"]}).replace(b"n\xc3", b"n\xff"), "bad_message", "UTF8"),
    (arrow_frame(HEAD, {"x": [1] * 99, "y": [1] * 99, "id": shared_text(99)}), "bad_message", "too long"),
    (arrow_frame(HEAD, {"x": range(101), "y": range(101)}), "too_many_detections", "the frame has 101"),
    (arrow_frame(HEAD, dict.fromkeys("xy", pa.nulls(10**8))), "too_many_detections", "too many values"),
]


@pytest.mark.parametrize(("value", "reason", "said"), BAD, ids=[said for *_, said in BAD])
def test_a_refusal_names_the_cause(value, reason, said):
    with pytest.raises(Refusal, match=said) as caught:
        read(value)
    assert caught.value.reason == reason


def damaged(value):
    for place in range(4, len(value)):
        for byte in (b"\0", b"\x7f", b"\xff"):
            yield value[:place] + byte + value[place + 1 :]


def test_a_frame_with_any_byte_damaged_is_read_or_refused():
    labels = {
        "id": pa.array(["a", "b" * 20], pa.string_view()),
        "class": pa.array(["c", None]).dictionary_encode(),
    }
    refused = 0
    for value in damaged(arrow_frame(HEAD, PLACES | labels)):
        try:
            assert np.isfinite(found_in(value)[0]).all()
        except Refusal:
            refused += 1
    assert refused > 1000


def example_segments():
    return encode_segments(decode_segments(documented("segments")), "arrow")[0]


def test_segments_with_any_byte_damaged_are_read_or_refused():
    refused = 0
    for value in damaged(example_segments()):
        try:
            decode_segments(value)
        except InputError:
            refused += 1
    assert refused > 1000


def test_another_library_finds_the_fields_of_the_json_in_segments():
    value, expected = example_segments(), json.loads(documented("segments"))
    head = json.loads(pa.ipc.open_stream(value).schema.metadata[b"spaam"])
    cells = polars.read_ipc_stream(io.BytesIO(value))
    tables = {name: cells[name][0].struct.unnest().to_dict(as_series=False) for name in cells.columns}
    tables["points"]["attributes"] = {"score": [each["score"] for each in tables["points"]["attributes"]]}
    assert head | tables == expected


def test_newer_segments_are_not_misread():
    newer = example_segments().replace(b'"version":1', b'"version":2')
    assert is_newer(newer) and not is_newer(example_segments())
    with pytest.raises(InputError, match="upgrade spaam"):
        decode_segments(newer)


@pytest.mark.parametrize("linked", [2, 0])
def test_provisional_positions_are_the_same_in_both_forms(linked):
    frame = Frame(813, 5.0, [(11.0, 44.0), (11.1, 44.0), (11.2, 44.0)], ["a", "é", "c"])
    same = np.ones(2)
    points = Points(np.arange(2), same, same, frame.ids[1:], frame.positions[1:], np.eye(2) / 3, same / 3)
    as_json, as_arrow = (
        decode_provisional(
            *encode_provisional("north", frame, points[:linked], True, 3, {"noise_m": 1}, form)
        )[0]
        for form in ("json", "arrow")
    )
    np.testing.assert_equal(as_arrow.sighting, as_json.sighting)
    assert as_arrow.sighting.linked.tolist() == [False, bool(linked), bool(linked)]
    assert len(as_arrow.points) == linked
    if linked:
        assert_same_points(as_arrow.points, as_json.points)


def from_polars(columns, **head):
    table = polars.DataFrame(columns).with_columns(**{name: polars.lit(each) for name, each in head.items()})
    return table.write_ipc_stream(None).getvalue()


@pytest.mark.parametrize(
    "head",
    [HEAD, HEAD | {"time": datetime.fromtimestamp(0.5, UTC)}, {"spaam": json.dumps(HEAD)}],
    ids=["plain", "timestamp", "json"],
)
def test_polars_sends_the_head_as_columns(head):
    boxes = {"id": ["a", "b"], "bbox": [[0, 0, 4, 2], [100, 0, 104, 2]], "label": ["car", "bus"]}
    assert read(from_polars(boxes, **head))[0][:4] == ("north", False, 1, 0.5)
    np.testing.assert_equal(found_in(from_polars(boxes, **head)), found_in(HEAD | {"columns": boxes}))
    assert found_in(from_polars(boxes, **head))[0].tolist() == [[2, 1], [102, 1]]
    empty = read(from_polars({"x": [None], "y": [None]}, **head))[1]
    assert (len(empty.ids), empty.flaws) == (0, {})


def test_rows_of_two_frames_are_refused():
    with pytest.raises(Refusal, match="its rows differ in frame"):
        read(from_polars(PLACES | {"frame": [1, 2]}, feed="north", time=0.5))
