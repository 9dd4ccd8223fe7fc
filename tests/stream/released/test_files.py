"""The archive and the tracks files that commit efa8eca wrote open whole. Never write them again."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from spaam_stream import History
from spaam_stream.archive.store import Archive
from tests.stream.released.record_files import CARS, FORMATS, PUBLISHED, SECOND_RUN
from tests.stream.tracks import batches, in_degrees, path

SAMPLES = Path(__file__).parent / "efa8eca"


@pytest.mark.parametrize("name", ["archive", *(f"tracks.{extension}" for extension in FORMATS)])
def test_every_point_is_there(name):
    history = History(SAMPLES / name, run=1)
    points = history.points().by_track()
    assert history.lonlat
    for column in ("track_id", "frame", "time", "position", "confidence"):
        np.testing.assert_allclose(getattr(points, column), getattr(CARS, column), atol=1e-7, rtol=0)
    if not name.endswith(("kw18", "txt")):
        assert history.track(1).origin.attributes == {"track_class": "bus", "hour": "late"}
    assert [answer.track_id for answer in history.follow(1, 0, 7)] == [1]


def test_the_archive_is_written_on_and_merged(tmp_path):
    archive = Archive(shutil.copytree(SAMPLES / "archive", tmp_path / "archive"))
    assert archive.offset("topic_0") == 5
    (batch,) = batches(in_degrees(path(30, [0, 9], times=[5, 6], hour="new")), [5, 6], lonlat=True)
    archive.add(list(archive.slices(batch, "topic_0", 5, PUBLISHED + 1001)))
    archive.tidy(PUBLISHED + 2000)
    history = History(archive.root)
    assert len(list(archive.root.rglob("*.parquet"))) == 2
    assert [len(run.between(0, 9)) for run in history.runs()] == [len(CARS), len(SECOND_RUN) + 2]
    assert [(each.end_reason, each.origin.attributes.get("hour")) for each in history.passed()] == [
        ("closed", "late"),
        ("left", "early"),
        ("closed", None),
        ("closed", "new"),
    ]
