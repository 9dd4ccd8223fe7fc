"""A file past a stated limit is refused before it fills the memory."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from spaam_core import InputError, read_roads
from spaam_core.formats import read_detections
from spaam_core.formats.detections import read
from spaam_core.formats.files import jsontext, source, text
from spaam_core.formats.files.limits import MIB


@pytest.fixture
def small_allowance(monkeypatch):
    monkeypatch.setattr(source, "FREE_EXPANSION_BYTES", MIB)


def refused(reader, path, message):
    """How many bytes it took at most."""
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            reader(path)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_an_endless_line_is_refused(save):
    path = save("line.csv.gz", gzip.compress(b"time,x,y\n0,1,2\n") + gzip.compress(b"1," * MIB) * 1000)
    assert refused(read_detections, path, "line 3 is over 4 MiB long") < 40 * MIB


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
@pytest.mark.parametrize(
    ("reader", "start"), [(read_roads, b"<osm>"), (read_roads, b"{"), (read_detections, b"[")]
)
def test_a_decompression_bomb_is_refused(save, small_allowance, library, reader, start):
    path = save("bomb", library.compress(start) + library.compress(b" " * MIB) * 6000)
    assert refused(reader, path, r"^\S+ expands to over 200 times its size") < 100 * MIB


def test_a_large_map_is_refused_by_its_size(tmp_path):
    with open(tmp_path / "country.osm", "wb") as file:
        file.truncate(1025 * MIB)
    assert refused(read_roads, tmp_path / "country.osm", "over 1,024 MiB") < 10 * MIB


@pytest.mark.parametrize(
    ("module", "limit", "content", "message"),
    [
        (text, "MAX_DOCUMENT_CHARACTERS", "[\n" + '{"time": 0, "x": 1, "y": 2},\n' * 9 + "]", "in one piece"),
        (jsontext, "MAX_JSON_VALUES", "[" + "{}," * 60 + "{}]", "over 100 values"),
        (read, "MAX_FRAME_ROWS", "time,x,y\n" + "7,1,2\n" * 101, "time 7 has 101 rows"),
    ],
    ids=["document", "values", "frame"],
)
def test_what_is_held_whole_is_bounded(frames, monkeypatch, module, limit, content, message):
    monkeypatch.setattr(module, limit, 100)
    with pytest.raises(InputError, match=message):
        frames(content)


@pytest.mark.parametrize("column", ["rows", "text"])
def test_parquet_that_repeats_itself_beyond_belief_is_refused(tmp_path, small_allowance, column):
    count, name = (2_000_000, "car") if column == "rows" else (2000, "x" * 100_000)
    names = pa.DictionaryArray.from_arrays(np.zeros(count, np.int8), [name])
    table = pa.table({"time": np.zeros(count), "x": np.zeros(count), "y": np.zeros(count), "class": names})
    pyarrow.parquet.write_table(table, tmp_path / "bomb", store_schema=False)
    refused(read_detections, tmp_path / "bomb", "expands to over 200 times")


def test_too_many_columns_are_refused(frames):
    with pytest.raises(InputError, match="over 10,000 columns"):
        frames("time,x,y" + ",c" * 10_000 + "\n0,1,2\n")


def test_a_frame_too_dense_to_be_vehicles_is_refused_but_a_full_car_park_is_not(frames):
    bays = [(2.4 * k, 5 * row) for k in range(60) for row in range(20)]
    content = ["frame,x,y", *(f"3,{x + twin:.1f},{y}" for x, y in bays for twin in (0, 0.2, 0.4))]
    assert len(frames(content, fps=1)[0]) == 3600
    with pytest.raises(InputError, match="frame 3 has over 200 detections in 20 by 20 m"):
        frames(content, fps=1, pixel_size_m=0.3)
