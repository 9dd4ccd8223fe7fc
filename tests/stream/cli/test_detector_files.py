"""From a detector's file to tracks that other tools read."""

import csv
import json
import shlex

import numpy as np
import pyarrow.parquet
import pytest
from click.testing import CliRunner

from spaam_core.formats import read_tracks
from spaam_stream.cli import main

# The second car is missed in frame 6, and once taken for a bus.
BOXES = [
    (
        k,
        100.25 + 24 * k + k % 2,
        96 + 100 * car,
        18 + k % 3,
        8,
        0.9,
        "bus" if (k, car) == (9, 1) else "car",
        "=A1",
    )
    for k in range(1, 31)
    for car in (0, 1)
    if (k, car) != (6, 1)
]
READ = ("boxes.csv", "--fps", 2, "--pixel-size", 0.25)
PLAIN = "track_id,frame,time,detection_id,x,y,speed,heading,confidence"


def spaam(*arguments, fails=False):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result


def rows(name):
    with open(name) as file:
        return list(csv.DictReader(file))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = ["frame,left,top,width,height,score,class,@note", *(",".join(map(str, box)) for box in BOXES)]
    (tmp_path / "boxes.csv").write_text("\n".join(lines))
    return tmp_path


def test_attributes_come_last_with_a_settled_class_and_kept_text_stays_text():
    spaam("track", *READ, "--keep-column", "@note", "-o", "t.csv")
    found = rows("t.csv")
    assert ",".join(found[0]) == f"{PLAIN},score,width,height,class,track_class,left,top,'@note"
    assert {(row["class"], row["track_class"], row["'@note"]) for row in found} == {
        ("car", "car", "'=A1"),
        ("bus", "car", "'=A1"),
    }
    assert len({row["track_id"] for row in found}) == 2


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet", "t.kw18", "t.txt"])
def test_every_format_reads_back_with_the_detectors_own_boxes(name):
    spaam("track", *READ, "-o", name)
    points = read_tracks(name).points
    boxes = np.column_stack(
        [points.frame, *(points.attributes[side] for side in ("left", "top", "width", "height"))]
    )
    assert sorted(map(tuple, boxes.tolist())) == sorted(box[:5] for box in BOXES)


def test_motchallenge_output_has_no_class_that_trackeval_would_refuse_and_boxes_in_gaps():
    spaam("track", *READ, "--fill-gaps", "-o", "t.txt")
    table = np.loadtxt("t.txt", delimiter=",")
    assert table.shape == (60, 10) and (table[:, 7:] == -1).all()
    filled = table[(table[:, 0] == 6) & (table[:, 3] > 150)]
    np.testing.assert_allclose(filled[0, 2:6], (244, 196, 20, 8), atol=1.5)


def test_kw18_has_whole_tracks_with_their_lengths_and_is_tracked_again():
    spaam("track", *READ, "-o", "t.kw18")
    table = np.loadtxt("t.kw18")
    assert table.shape == (59, 19) and table[:, 1].tolist() == [30] * 30 + [29] * 29
    np.testing.assert_allclose(np.median(table[:, 5:7], axis=0), (48, 0), atol=1)
    assert "2 tracks from 59" in spaam("track", "t.kw18", "--pixel-size", 0.25, "-o", "again.csv").stderr


def test_iso_times(folder):
    (folder / "d.csv").write_text(
        "time,x,y\n" + "".join(f"{1777636800 + k / 2},{5 * k},0\n" for k in range(6))
    )
    for name in ("t.csv", "t.jsonl", "t.parquet"):
        spaam("track", "d.csv", "--iso-time", "-o", name)
        assert read_tracks(name).points.time[1] == 1777636800.5
    assert ",".join(rows("t.csv")[0]) == PLAIN
    assert rows("t.csv")[1]["time"] == "2026-05-01T12:00:00.500000Z"
    assert str(pyarrow.parquet.read_schema("t.parquet").field("time").type) == "timestamp[us, tz=UTC]"
    assert "--iso-time" in spaam("track", "d.csv", "--iso-time", "-o", "t.kw18", fails=True).stderr


@pytest.mark.parametrize("size", [0.1, 0.25, 1])
def test_a_wrong_scale_gets_a_better_guess(caplog, size):
    spaam("track", "boxes.csv", "--fps", 0.5 / size, "--pixel-size", size, "-o", "t.csv")
    assert ("A better guess is --pixel-size 0.24" in caplog.text) == (size != 0.25)


@pytest.mark.parametrize(("size", "cause"), [(1, None), (0.5, "side by side")])
def test_without_boxes_the_traffic_tells_the_scale(caplog, size, cause):
    spaam("simulate", "--vehicles", 100, "--frames", 30, "--planar")
    spaam("track", "scene/detections.csv", "--pixel-size", size, "-o", "t.csv")
    assert cause in caplog.text if cause else not caplog.text


def facts(*arguments):
    return {line[:12].strip(): line[12:] for line in spaam("inspect", *arguments).stdout.splitlines()}


def test_inspect_describes_a_file_that_cannot_be_tracked_yet():
    found = facts("boxes.csv", "--classes", "car,bus")
    assert "about 0.24 m if the boxes are cars" in found["Positions"]
    assert (found["Frame rate"], found["Not used"]) == ("not given", "@note")
    assert found["Detections"] == "59; 2 a frame, from 1 to 2"
    assert (
        found["Track it"]
        == "spaam track boxes.csv --classes car,bus --fps RATE --pixel-size METRES -o tracks.csv"
    )


@pytest.mark.slow
def test_inspect_gives_the_command_that_tracks_a_flight_of_six_cameras(folder):
    spaam("simulate", "-o", "a flight", "--vehicles", 60, "--frames", 30, "--cameras", 6)
    scene = folder / "a flight"
    lines = (scene / "detections.csv").read_text().splitlines(keepends=True)
    (scene / "gap.csv").write_text("".join(line for line in lines if not line.startswith(("7,", "8,"))))
    found = facts(
        "a flight/gap.csv", "--corners", "a flight/corners.csv", "--roads", "a flight/roads.geojson"
    )
    assert (found["Frame rate"], found["Gaps"]) == ("2 a second", "1; the longest is 1.5 s, after frame 6")
    assert found["Cameras"].startswith("6:") and "100% within 100 m" in found["Map"]
    spaam(*shlex.split(found["Track it"].replace("gap.csv", "detections.csv"))[1:])
    assert json.loads(spaam("evaluate", "a flight/truth.csv", "tracks.csv", "--json").stdout)["idf1"] > 0.93


def test_no_input_is_overwritten(folder):
    (folder / "h.txt").write_text("1 0 0 0 1 0 0 0 1")
    assert "also an input" in spaam("track", *READ, "--homography", "h.txt", "-o", "h.txt", fails=True).stderr


def test_replay_and_export_give_the_table_of_track_for_cameras_and_attributes(site, folder):
    spaam("simulate", "--vehicles", 40, "--frames", 24, "--cameras", 4, "--silence-s", 2)
    header, *lines = (folder / "scene/detections.csv").read_text().splitlines()
    rich = [f"{line},0.{k % 9 + 1},{k % 2},18,8,p{k}" for k, line in enumerate(lines)]
    (folder / "rich.csv").write_text("\n".join([f"{header},score,class,width,height,plate", *rich]))
    reading = ("rich.csv", "--corners", "scene/corners.csv", "--keep-column", "plate")
    kafka = (
        "--feed",
        "north",
        "--bootstrap-servers",
        site.flags["bootstrap_servers"],
        "--topic-prefix",
        site.flags["topic_prefix"],
    )
    spaam("track", *reading, "--lag-s", site.flags["lag_s"], "--iso-time", "-o", "file.csv")
    spaam("replay", *reading, *kafka, "--speed", 0)
    site.serve(reorder_wait_s=600)
    spaam("export", *kafka, "--iso-time", "--timeout", 120, "-o", "feed.csv")
    assert len(rows("file.csv")) > 400 and rows("feed.csv") == rows("file.csv")
