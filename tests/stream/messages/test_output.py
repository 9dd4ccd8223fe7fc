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
)
from spaam_stream.messages.schema import FOLDER, SENT, schema_of
from tests.stream.support import assert_same_points, points_of, validator


def documented(field):
    """The docs' examples are the samples of version 1."""
    blocks = (ROOT / "docs/messages.md").read_text().split("```")[1::2]
    return next(b for b in blocks if b.startswith("json") and f'"{field}"' in b).removeprefix("json").encode()


def test_a_large_batch_is_split_between_segments_and_comes_back_exactly():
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
    points = Points(np.repeat(tracks, counts), *columns)
    segments = Segments(tracks, tracks % 3, tracks % 2 == 0, np.concatenate([[0], counts.cumsum()]), points)
    values = encode_segments(SegmentBatch("north", True, segments, "end", 0, 9))
    batches = list(map(decode_segments, values))
    assert len(values) > 3 and max(map(len, values)) <= MAX_MESSAGE_BYTES
    assert [batch.closed for batch in batches] == [None] * (len(values) - 1) + ["end"]
    assert [len(segment.points) for batch in batches for segment in batch] == counts.tolist()
    assert_same_points(points_of(batches), points)


@pytest.mark.parametrize("name", SENT)
def test_the_published_schemas_are_those_of_the_types(name):
    assert json.loads((FOLDER / f"{name}.v1.json").read_text()) == schema_of(SENT[name])


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("frame", "score"),
        ("frame", "columns"),
        ("segments", "segments"),
        ("provisional", "parts"),
        ("dead-letter", "reason"),
    ],
)
def test_the_documented_messages_fit_their_schemas(name, field):
    validator(name).validate(json.loads(documented(field)))


def test_messages_of_version_1_are_read():
    first, second = decode_segments(documented("segments"))
    assert (first.track_id, first.starts, second.continues) == (5120, True, True)
    assert (first.points[1].position, second.points[0].interpolated) == ((11.32736, 44.4947), True)
    assert decode_provisional(documented("parts"))[0].points.track_id.tolist() == [5120]


def test_a_newer_message_is_not_misread():
    with pytest.raises(InputError, match="upgrade spaam"):
        decode_segments(documented("segments").replace(b'"version": 1', b'"version": 2'))
