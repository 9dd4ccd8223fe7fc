from datetime import UTC, datetime, timedelta

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import spaam_core
from spaam_core import InputError, TrackerSettings

START = datetime(2026, 5, 1, 12, tzinfo=UTC)
ROWS = [
    {
        "Time": START + timedelta(seconds=k / 2),
        "id": 100 * k + car,
        "x": 6.0 * k,
        "y": 30.0 * car,
        "class": car,
        "load": car / 4,
    }
    for k in range(8)
    for car in (1, 2)
]
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.Table.from_pylist}


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_table_gives_a_table_of_its_library_with_its_own_types(library):
    table = LIBRARIES[library](ROWS)
    tracks = spaam_core.track(table, keep_columns=["load"])
    assert type(tracks) is type(table)
    rows = pa.table(tracks).to_pylist()
    assert list(rows[0])[4:] == ["x", "y", "speed", "heading", "confidence", "class", "track_class", "load"]
    expected = sorted(ROWS, key=lambda row: row["class"])
    assert [(r["time"], r["detection_id"], r["track_class"], r["load"]) for r in rows] == [
        (r["Time"], r["id"], r["class"], r["load"]) for r in expected
    ]
    assert len({row["track_id"] for row in rows}) == 2 and rows[3]["speed"] == pytest.approx(12, abs=0.1)


def test_an_index_boxes_and_gaps_in_pandas():
    boxes = [(k, 24 * k, 90, 24 * k + 18, 98, [k, "mixed"][k % 2]) for k in range(9)]
    boxes[4] = (4, None, None, None, None, None)
    table = pd.DataFrame(boxes, columns=["frame", "x1", "y1", "x2", "y2", "note"]).set_index("frame")
    tracks = spaam_core.track(table, fps=2, pixel_size_m=0.25, settings=TrackerSettings(fill_gaps=True))
    assert (
        tracks.frame.tolist() == list(range(9))
        and tracks.width.isna().tolist() == tracks.interpolated.tolist()
    )
    assert tracks.x[4] == pytest.approx(105, abs=0.5)


def test_mistakes_are_named():
    with pytest.raises(InputError, match="the table, row 1: x is empty"):
        spaam_core.track(pd.DataFrame({"time": [0, 1], "x": [1, None], "y": [1, 2]}))
    with pytest.raises(InputError, match="not a list alone"):
        spaam_core.track([1, 2])
    with pytest.raises(InputError, match="for a table"):
        spaam_core.track([0], [(1, 2)], fps=2)
