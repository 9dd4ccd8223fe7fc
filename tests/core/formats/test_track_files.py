import csv
import json
from dataclasses import replace

import numpy as np
import pytest

from spaam_core import InputError, Points, Segments
from spaam_core.data.arrays import TEXT
from spaam_core.data.tracks import Alternatives
from spaam_core.formats import TrackWriter, read_tracks, write_tracks
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_core.formats.tracks import write as track_writer
from spaam_core.formats.tracks.read import on_ground

POINTS = Points(
    track_id=np.array([7, 7, 7, 2**40]),
    frame=np.array([1, 2, 3, 2]),
    time=1797747600 + np.array([0.5, 1.0, 1.5, 1.0]),
    detection_id=np.array(["a", "", "=1+1", "007"], TEXT),
    position=np.array(
        [[179.9999, -17.0], [-179.9999, -17.0002], [-179.9997, -17.0004], [179.9991234, -17.0]]
    ),
    velocity=np.array([[10.0, 0.0], [0.0, -5.0], [-3.0, 0.0], [-0.0, -0.0]]),
    confidence=np.array([1.0, 0.25, 0.875, 1.0]),
)


@pytest.mark.parametrize("name", ["t.csv", "t.CSV.gz", "t.jsonl", "t.geojson", "t.parquet", "t.txt"])
def test_tracks_come_back_as_they_were_written(tmp_path, name):
    write_tracks(tmp_path / name, POINTS, lonlat=True)
    table = read_tracks(tmp_path / name)
    back = table.points.by_track()
    assert table.lonlat
    everywhere = ["track_id", "frame", "position", "confidence"]
    for column in everywhere + ([] if name == "t.txt" else ["time", "detection_id"]):
        assert getattr(back, column).tolist() == getattr(POINTS, column).tolist()
    assert name == "t.txt" or np.allclose(back.velocity, POINTS.velocity)


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.geojson", "t.parquet", "t.txt"])
def test_no_tracks_make_a_readable_file(tmp_path, name):
    write_tracks(tmp_path / name, Points.empty(), lonlat=True)
    assert len(read_tracks(tmp_path / name).points) == 0


def test_the_csv_and_motchallenge_layouts(tmp_path):
    points = replace(POINTS[:1], position=np.array([[-12.344, 5.0]]))
    write_tracks(tmp_path / "t.csv", points)
    write_tracks(tmp_path / "t", points, format="mot")
    assert (tmp_path / "t.csv").read_text().splitlines() == [
        "track_id,frame,time,detection_id,x,y,speed,heading,confidence",
        "7,1,1797747600.5,a,-12.34,5,10,90,1",
    ]
    assert (tmp_path / "t").read_text() == "1,7,-14.34,3,4,4,1,-1,-1,-1\n"


def test_geojson_lines_are_cut_at_the_antimeridian(tmp_path):
    write_tracks(tmp_path / "t.geojson", POINTS, lonlat=True)
    crossing, lone = json.loads((tmp_path / "t.geojson").read_text())["features"]
    west, east = crossing["geometry"]["coordinates"]
    assert (west[-1], east[0]) == ([180, -17.0001], [-180, -17.0001])
    assert crossing["properties"]["interpolated"] == [False, True, False]
    assert lone["geometry"]["type"] == "Point"


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        *(
            (name, "'" + name)
            for name in ("=A1", "+A1", "-1+2", "@SUM(1)", "\t=1", " =1", "'=1", '=B("a,b")')
        ),
        *((name, name) for name in ("-5", "-1.5", "a-1", "it's", "a,b", "a\nb", "a;=1", "é")),
    ],
)
def test_ids_cannot_become_formulas_and_ordinary_ones_are_untouched(tmp_path, name, cell):
    write_tracks(tmp_path / "t.csv", replace(POINTS[:1], detection_id=np.array([name], TEXT)))
    with open(tmp_path / "t.csv", newline="", encoding="utf-8") as file:
        assert next(csv.DictReader(file))["detection_id"] == cell
    assert read_tracks(tmp_path / "t.csv").points.detection_id[0].strip() == name.strip()


@pytest.mark.parametrize("name", ["t.csv", "t.geojson"])
def test_the_file_does_not_depend_on_how_points_arrive(tmp_path, monkeypatch, name):
    write_tracks(tmp_path / name, POINTS, lonlat=True)
    whole = (tmp_path / name).read_bytes()
    monkeypatch.setattr(track_writer, "_BATCH_ROWS", 1)
    with TrackWriter(tmp_path / name, lonlat=True, interpolated=True) as writer:
        for row in (2, 3, 0, 1):
            writer.write(POINTS[row : row + 1])
    assert (tmp_path / name).read_bytes() == whole


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_a_failed_run_keeps_the_old_file_and_leaves_nothing_else(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(KeyboardInterrupt), TrackWriter(tmp_path / name) as writer:
        writer.write(POINTS)
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "precious")]


def test_replacing_a_file_keeps_its_link_and_permissions(tmp_path):
    (tmp_path / "real.csv").touch(mode=0o600)
    (tmp_path / "link.csv").symlink_to("real.csv")
    write_tracks(tmp_path / "link.csv", POINTS)
    assert len(read_tracks(tmp_path / "real.csv").points) == 4
    assert (tmp_path / "real.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "message"),
    [("t.xlsx", "--format"), ("t.geojson", "--crs"), ("no/t.csv", "folder does not exist")],
)
def test_an_impossible_output_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_tracks(tmp_path / name, POINTS)
    assert not list(tmp_path.iterdir())


def test_truth_may_name_its_vehicles_or_be_motchallenge(tmp_path):
    (tmp_path / "truth.csv").write_text("frame,detection_id,vehicle_id\n0,0,7\n0,1,007\n1,0,bus\n")
    assert read_tracks(tmp_path / "truth.csv").points.track_id.tolist() == [1, 0, 2]
    (tmp_path / "gt.txt").write_text("1,5,0,0,4,4,1,3,1\n1,6,9,9,4,4,0,3,1\n")
    assert read_tracks(tmp_path / "gt.txt").points.track_id.tolist() == [5]


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.geojson", "t.parquet", "t.txt"])
def test_points_that_come_in_order_make_the_same_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(track_writer, "_BATCH_ROWS", 3)
    write_tracks(tmp_path / name, POINTS, lonlat=True, interpolated=False)
    with TrackWriter(tmp_path / f"ordered.{name}", lonlat=True, in_order=True) as writer:
        for time in np.unique(POINTS.time):
            writer.write(POINTS[np.equal(POINTS.time, time)])
    assert (tmp_path / f"ordered.{name}").read_bytes() == (tmp_path / name).read_bytes()


def test_a_failure_on_the_writing_thread_is_raised_and_leaves_no_file(tmp_path):
    writer = TrackWriter(tmp_path / "t.csv", in_order=True, iso_time=True)
    with pytest.raises(InputError, match="no date"), writer:
        writer.write(replace(POINTS, time=POINTS.time * 1000))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.geojson", "t.parquet"])
def test_carried_columns_come_back(tmp_path, name):
    plates = np.array(["007", "", "=A1", "1.0"], TEXT)
    write_tracks(
        tmp_path / name, replace(POINTS, attributes={"plate": plates, "input_x": plates}), lonlat=True
    )
    back = read_tracks(tmp_path / name).points.by_track().attributes
    assert {k: v.tolist() for k, v in back.items()} == dict.fromkeys(("plate", "input_x"), plates.tolist())


def driving(metres_per_frame=10.0, frames=20):
    """One car, at a frame a second."""
    frame, position = (
        np.arange(frames),
        np.outer(np.arange(frames), [metres_per_frame, 0]) + np.array([5e5, 5e6]),
    )
    velocity = np.tile([metres_per_frame, 0], (frames, 1))
    return Points(frame * 0 + 1, frame, frame * 1.0, frame.astype(TEXT), position, velocity, np.ones(frames))


@pytest.mark.parametrize("name", ["t.parquet", "t.kw18", "t.kw18.gz", "t.csv", "t.jsonl"])
def test_a_file_in_pixels_knows_it_or_gives_reason_to_doubt(tmp_path, caplog, name):
    with TrackWriter(tmp_path / name, coordinates=Coordinates(pixel_size_m=0.1)) as writer:
        writer.write(driving())
    table = on_ground(read_tracks(tmp_path / name))
    if name.endswith(("csv", "jsonl")):
        assert "give --pixel-size 0.1," in caplog.text
        caplog.clear()
        table = on_ground(read_tracks(tmp_path / name, pixel_size_m=0.1))
    assert caplog.text == ""
    np.testing.assert_allclose(table.points.position, driving().position, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["t.parquet", "t.geojson", "t.geojson.gz"])
def test_a_file_keeps_its_system_its_frames_and_why_tracks_ended(tmp_path, name):
    utm, one = Coordinates(crs="EPSG:32632"), np.ones(1, np.int64)
    points = replace(driving(), position=utm.to_tracker(driving().position))
    rivals = Alternatives(one, one * 5.0, one * 9, one * 2.0, one * 0.25)
    segments = Segments(one, one * 0, one > 0, np.array([0, 20]), points, np.array(["left"], TEXT))
    with TrackWriter(tmp_path / name, coordinates=utm, frame_times=range(25)) as writer:
        writer.write(replace(segments, alternatives=rivals))
    table = on_ground(read_tracks(tmp_path / name))
    assert (table.lonlat, table.frame_times, table.ends) == (True, tuple(range(25)), {1: "left"})
    np.testing.assert_allclose(table.points.position, points.position, atol=1e-6, rtol=0)
    assert table.alternatives.probability.tolist() == [0.25] * (name == "t.parquet")


def test_rows_of_no_track_are_left_out(tmp_path, caplog):
    (tmp_path / "t.csv").write_text("frame,track_id,x,y\n1,-1,0,0\n1,-1,50,0\n2,4,9,9\n")
    assert read_tracks(tmp_path / "t.csv").points.track_id.tolist() == [4]
    assert "2 rows have the id -1" in caplog.text
    (tmp_path / "t.csv").write_text("frame,track_id,x,y\n1,-1,0,0\n")
    with pytest.raises(InputError, match="track them first"):
        read_tracks(tmp_path / "t.csv")


def test_times_are_seconds_or_doubted(tmp_path, caplog):
    points = replace(driving(), time=driving().time * 1e6)
    for name in ("t.kw18", "t.csv"):
        write_tracks(tmp_path / name, points)
    for table in (read_tracks(tmp_path / "t.kw18"), read_tracks(tmp_path / "t.csv", time_unit="us")):
        assert on_ground(table).points.time.tolist() == list(range(20))
    assert caplog.text == ""
    on_ground(read_tracks(tmp_path / "t.csv"))
    assert "give --time-unit us" in caplog.text
    write_tracks(tmp_path / "t.txt", driving())
    on_ground(read_tracks(tmp_path / "t.txt"))
    assert "give --fps" in caplog.text
    assert np.ptp(read_tracks(tmp_path / "t.txt", fps=2).points.time) == 9.5
