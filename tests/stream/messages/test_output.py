import json

import numpy as np
import pytest

from benchmarks.rig import ROOT
from spaam_core import InputError, Points, Segments
from spaam_core.data.arrays import TEXT
from spaam_stream import SegmentBatch
from spaam_stream.messages.output import (
    MAX_MESSAGE_BYTES,
    decode_provisional,
    decode_segments,
    encode_segments,
    joined,
)
from spaam_stream.messages.schema import FOLDER, SENT, schema_of
from tests.stream.support import assert_same_points, points_of, validator
from tests.stream.tracks import FORKED, FORKS, batches


def documented(field):
    """The docs' examples are the samples of version 1."""
    blocks = (ROOT / "docs/messages.md").read_text().split("```")[1::2]
    return next(b for b in blocks if b.startswith("json") and f'"{field}"' in b).removeprefix("json").encode()


@pytest.mark.parametrize("form", ["json", "arrow"])
def test_a_large_batch_is_split_between_segments_and_comes_back_exactly(form):
    random, tracks = np.random.default_rng(0), np.arange(6000)
    counts = random.integers(0, 5, len(tracks))
    size = int(counts.sum())
    ids = np.array(["" if k % 9 == 0 else "é" * 120 + str(k) for k in range(size)], TEXT)
    columns = (
        np.arange(size),
        np.arange(size) / 3,
        ids,
        *random.normal(size=(2, size, 2)),
        random.random(size),
    )
    points = Points(
        np.repeat(tracks, counts), *columns, {"score": np.where(ids == "", np.nan, 0.5), "plate": ids}
    )
    segments = Segments(tracks, tracks % 3, tracks % 2 == 0, np.concatenate([[0], counts.cumsum()]), points)
    segments.end_reason[segments.ends], segments.waiting_since[1] = "left", 7.5
    values = encode_segments(SegmentBatch("north", True, segments, "end", 0, 9, 2.0, (1.0, 2.0)), form)
    batches = list(map(decode_segments, values))
    assert len(values) > 3 and max(map(len, values)) <= MAX_MESSAGE_BYTES
    assert [batch.closed for batch in batches] == [None] * (len(values) - 1) + ["end"]
    assert [len(segment.points) for batch in batches for segment in batch] == counts.tolist()
    assert_same_points(points_of(batches), points)
    assert [batch.final_time for batch in batches] == [None] * (len(values) - 1) + [2.0]
    whole = joined(batches)
    assert (whole.closed, whole.frame_times) == ("end", (1.0, 2.0))
    for name in ("track_id", "offsets", "end_reason", "waiting_since"):
        np.testing.assert_array_equal(getattr(whole.segments, name), getattr(segments, name))
    np.testing.assert_equal(whole.segments.points.attributes, points.attributes)


@pytest.mark.parametrize("name", SENT)
def test_the_published_schemas_are_those_of_the_types(name):
    assert json.loads((FOLDER / f"{name}.v1.json").read_text()) == schema_of(SENT[name])


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("frame", "score"),
        ("frame", "columns"),
        ("segments", "segments"),
        ("provisional", "effort"),
        ("event", "rule"),
        ("dead-letter", "reason"),
    ],
)
def test_the_documented_messages_fit_their_schemas(name, field):
    validator(name).validate(json.loads(documented(field)))


def test_messages_of_version_1_are_read():
    first, second = decode_segments(documented("segments"))
    assert (first.track_id, first.starts, second.continues) == (5120, True, True)
    assert (first.points[1].position, second.points[0].interpolated) == ((11.32736, 44.4947), True)
    assert decode_provisional(documented("effort"))[0].points.track_id.tolist() == [5120]


def test_a_message_without_the_fields_that_were_added_is_read_and_a_point_still_unpacks():
    message = json.loads(documented("segments"))
    for owner, names in (
        (message, ("part", "parts", "final_time", "frame_times")),
        (message["segments"], ("end_reason", "waiting_since")),
        (message["points"], ("attributes",)),
    ):
        for name in names:
            del owner[name]
    validator("segments").validate(message)
    first, _ = decode_segments(json.dumps(message).encode())
    assert (first.end_reason, first.waiting_since, first.points[0].attributes) == ("", None, {})
    assert len(next(iter(decode_segments(documented("segments")))).points[0]) == 7


def test_columns_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="does not have 3 entries"):
        decode_segments(documented("segments").replace(b"[9.5, 9.6, 0.0]", b"[9.5]"))


def test_a_newer_message_is_not_misread():
    with pytest.raises(InputError, match="upgrade spaam"):
        decode_segments(documented("segments").replace(b'"version": 1', b'"version": 2'))


@pytest.mark.parametrize("form", ["json", "arrow"])
def test_alternatives_travel_with_their_tracks(form, monkeypatch):
    monkeypatch.setattr("spaam_stream.messages.output._FINAL_POINTS", 10)
    (batch,) = batches(FORKED, range(60), per_batch=60, rivals=FORKS)
    values = encode_segments(batch, form)
    assert [{s.track_id: s.alternatives for s in decode_segments(value)} for value in values] == [
        {1: [(10, 2, 9, 0.3)]},
        {2: [(10, 1, 9, 0.3)]},
        {3: [(40, 1, 19, 0.8)]},
    ]
    for value in values if form == "json" else ():
        validator("segments").validate(json.loads(value))
