"""Optional columns, filters, and rows that are no detections."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from spaam_core import InputError
from spaam_core.evaluation import evaluate
from spaam_core.formats import read_tracks
from spaam_core.formats.files import text

RICH = [
    "frame,time,x,y,Score,label,Feature 1,feature_hue,plate,speed,height",
    "1,1,10,10,0.9,Car,0.5,7,007,31,120",
    "1,1,50,20,0.2,bus,,8,,32,120",
    "1,1,90,30,0.8,bus,1.5,9,=A1,33,120",
    "2,2,20,10,0.1,car,0.5,7,007,34,120",
]


def lists(frame):
    return {
        name: [None if value != value else value for value in column.tolist()]
        for name, column in frame.attributes.items()
    }


def test_optional_columns_become_attributes_and_kept_ones_stay_text(frames):
    assert lists(frames(RICH, keep_columns=["plate", "speed"])[0]) == {
        "score": [0.9, 0.2, 0.8],
        "class": ["Car", "bus", "bus"],
        "feature_1": [0.5, None, 1.5],
        "feature_hue": [7, 8, 9],
        "plate": ["007", "", "=A1"],
        "input_speed": ["31", "32", "33"],
    }
    assert "class" not in frames(RICH, columns={"class": "_"})[0].attributes
    with pytest.raises(InputError, match="no column 'colour'"):
        frames(RICH, keep_columns=["colour"])


def test_filters_leave_frames_and_default_ids_as_they_were(frames):
    assert [frame.ids.tolist() for frame in frames(RICH, min_score=0.8)] == [["0", "2"], []]
    assert [frame.ids.tolist() for frame in frames(RICH, classes=["CAR"])] == [["0"], ["0"]]
    with pytest.raises(InputError, match="no detection of class van; its classes are Car, bus, car"):
        frames(RICH, classes=["van"])
    with pytest.raises(InputError, match="no detection with a score of 2"):
        frames(RICH, min_score=2)
    with pytest.raises(InputError, match="no score column, which --min-score needs"):
        frames("time,x,y\n0,1,2\n", min_score=0.5)


def test_a_score_that_is_no_number_is_missing_unless_it_must_filter(frames, caplog):
    content = "time,x,y,score\n0,1,2,high\n0,9,2,0.5\n"
    assert lists(frames(content)[0]) == {"score": [None, 0.5]}
    assert "line 2: score is 'high'" in caplog.text
    with pytest.raises(InputError, match="line 2: score is 'high'"):
        frames(content, min_score=0.1)


def test_json_records_may_gain_a_field_halfway(frames, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 20)
    records = [
        {"time": 0, "x": 1, "y": 2},
        {"time": 1, "x": 1, "y": 2},
        {"time": 1, "x": 9, "y": 2, "class": "bus"},
    ]
    assert [lists(frame) for frame in frames(map(json.dumps, records))] == [
        {"class": [""]},
        {"class": ["", "bus"]},
    ]


def test_a_column_may_be_there_twice_if_it_says_the_same(frames, tmp_path):
    assert frames("frame,frame,time,x,y\n4,4.0,2,1,2\n")[0].number == 4
    pyarrow.parquet.write_table(
        pa.table([[4], [4], [2], [1], [2]], ["frame", "frame", "time", "x", "y"]), tmp_path / "p"
    )
    assert frames((tmp_path / "p").read_bytes())[0].number == 4
    with pytest.raises(
        InputError, match=r"line 3: the columns 'frame' and 'frame' could each be frame, and differ"
    ):
        frames("frame,frame,time,x,y\n4,4,2,1,2\n5,6,3,1,2\n")


@pytest.mark.parametrize("total", ["Total,3,3,30,4", "GRAND TOTAL,,,30,4", "Sum:,3", "7 Total,3,3,30,4"])
@pytest.mark.parametrize("first", ["id", "note"])
def test_a_total_is_no_detection_and_no_track(frames, save, caplog, first, total):
    content = [f"{first},frame,time,x,y", "7,1,1,10,2", "7,2,2,20,2", total]
    assert [len(frame) for frame in frames(content)] == [1, 1]
    assert "line 4 is a total" in caplog.text
    if first == "id":
        assert read_tracks(save("tracks.csv", content)).points.track_id.tolist() == [7, 7]


@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("", "{frame},{car},{x},9,4,2,{counts}"),
        ("", "{frame},{car},{x},9,4,2,{counts},1,0.5"),
        ("", "{frame},{car},{x},9,4,2,{counts},4,0,0"),
        ("", "{frame},{car},{x},9,4,2,{counts},-1,-1,-1"),
        ("frame,id,left,top,width,height,Ignore", "{frame},{car},{x},9,4,2,{ignored}"),
    ],
)
def test_ignored_truth_does_not_count_but_a_point_of_no_confidence_does(save, header, pattern):
    places = [(frame, car, 50 * car + frame) for frame in range(1, 5) for car in (1, 2, 3)]
    truth = [
        pattern.format(frame=f, car=car, x=x, counts=int(car < 3), ignored=car == 3) for f, car, x in places
    ]
    tracks = [f"{frame},{car},{x},9,4,2,0,-1,-1,-1" for frame, car, x in places if car < 3]
    scores = evaluate(save("truth.txt", [header, *truth]), save("tracks.txt", tracks))
    assert (scores.mota, scores.true_detections) == (1, 8)


GOOD = [f"{frame},2026-01-01T00:00:0{frame},{frame}.5,{lane}" for frame in range(4) for lane in (10, 20)]
BAD = {
    "1,2026-01-01T00:00:01,NaN,30": "x is 'NaN'",
    "1,2026-01-01T00:00:01,5,": "y is empty",
    '1,2026-01-01T00:00:01,"a,b",30': "x is 'a,b'",
    '1,2026-01-01T00:00:01,"1,5",30': "x is '1,5'",
    "1,noon,5,30": "time is 'noon'",
    "1.5,2026-01-01T00:00:01,5,30": "frame is '1.5'",
    "1,2026-01-01T00:00:01,5e20,30": "x is '5e20'",
    "2,2026-01": "'2,2026-01' has 2 cells",
}


@pytest.mark.parametrize("row", BAD)
def test_a_bad_row_is_refused_with_the_way_round(frames, row):
    with pytest.raises(InputError, match=f"line 10: {BAD[row]}.*--skip-bad-rows"):
        frames(["frame,time,x,y", *GOOD, row])


def test_skipped_rows_are_counted_and_named_and_cost_no_other(frames, caplog):
    found = frames(["frame,time,x,y", *GOOD[:4], *BAD, *GOOD[4:]], skip_bad_rows=True)
    np.testing.assert_array_equal(
        *([f.positions for f in each] for each in (found, frames(["frame,time,x,y", *GOOD])))
    )
    assert "skipped 8 bad rows" in caplog.text
    assert all(f"line {line}: {said}" in caplog.text for line, said in enumerate(BAD.values(), 6))


def test_many_skipped_rows_are_counted_and_all_of_them_is_an_error(frames, caplog):
    assert len(frames(["time,x,y", "0,1,2", *["1,nan,2"] * 500], skip_bad_rows=True)) == 1
    assert "skipped 500 bad rows" in caplog.text and "and 480 more" in caplog.text
    with pytest.raises(InputError, match="no detections that can be read"):
        frames(["time,x,y", "1,nan,2"], skip_bad_rows=True)


def test_skipping_in_json_loses_only_the_broken_line_or_detection(frames, caplog):
    content = ['{"time": 0, "detections": [{"x": 1, "y": 2}, {"x": NaN, "y": 2}]}', '{"time": 1, "x"', "[3]"]
    assert [len(frame) for frame in frames(content, skip_bad_rows=True)] == [1]
    assert "skipped 3 bad rows" in caplog.text
