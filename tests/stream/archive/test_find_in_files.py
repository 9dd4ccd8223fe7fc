"""`spaam find` on another tracker's file, which has no detection ids, speeds or confidence."""

import numpy as np
import pytest
from click.testing import CliRunner

from spaam_core.formats import read_tracks
from spaam_stream.cli import main


def find(tmp_path, count, *flags):
    rows = "".join(f"{t},{t},1,{11 + t / 1e4},45\n" for t in range(count))
    (tmp_path / "theirs.csv").write_text("frame,time,id,lon,lat\n" + rows)
    result = CliRunner().invoke(main, ["find", str(tmp_path / "theirs.csv"), *map(str, flags)])
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.parametrize("extension", ["csv", "jsonl", "geojson", "parquet", "kw18", "txt"])
def test_what_it_writes_can_be_read_again(tmp_path, extension):
    find(tmp_path, 5, "--track", 1, "-o", found := tmp_path / f"found.{extension}")
    points = read_tracks(found).points
    np.testing.assert_allclose(points.position[:, 0], 11 + np.arange(5) / 1e4, rtol=0, atol=1e-6)
    assert np.isnan(points.confidence).all()
    assert b"interpolated" not in found.read_bytes()


def test_an_empty_answer_says_what_there_is(tmp_path):
    assert "One begins at 11.0,45.0" in find(tmp_path, 5, "--near", "45,11")
    assert "no tracks at all" in find(tmp_path, 0, "--near", "11,45")
