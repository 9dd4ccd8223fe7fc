import csv
import io
import json
import math
import re
from dataclasses import fields

import numpy as np
import pyproj
import pytest
from click.testing import CliRunner

import spaam_core
from spaam_core.formats import read_tracks
from spaam_core.simulation import SceneSettings
from spaam_stream.cli import main, simulate

TWO_CARS = [(k, k / 2, car, 1000 + 5 * k, 2000 + 40 * car) for k in range(12) for car in (0, 1) if k != 6]


def spaam(*arguments, fails=False, **options):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
    assert (result.exit_code != 0) == fails, result.output
    return result


def table(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cars.csv").write_text(table("frame,time,id,x,y", TWO_CARS))
    return tmp_path


@pytest.mark.parametrize("place", [["--planar"], ["--origin", 180, -17]])
def test_simulate_track_evaluate_and_plot(folder, place):
    spaam("simulate", "--vehicles", 60, "--frames", 40, *place)
    tracked = spaam(
        "track", "scene/detections.csv", "--roads", "scene/roads.geojson", "-o", "t.csv", "--progress"
    )
    assert "40/40" in tracked.stderr
    scores = json.loads(spaam("evaluate", "scene/truth.csv", "t.csv", "--json").stdout)
    assert scores["mota"] > 0.9 and scores["idf1"] > 0.85
    assert "within 5 m" in spaam("evaluate", "scene/positions.csv", "t.csv").stdout
    spaam("plot", "t.csv", "--roads", "scene/roads.geojson", "--end", 10, "--width", 400)
    assert (folder / "tracks.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_has_a_flag_with_the_default_of_every_setting():
    parsed = simulate.command.make_context("simulate", []).params
    of_files = {"output": "scene", "transport_stream": False}
    assert parsed == of_files | {field.name: field.default for field in fields(SceneSettings)}


def test_simulate_replaces_only_its_own_files(folder):
    for seed in (1, 2):
        spaam("simulate", "--vehicles", 5, "--frames", 3, "--seed", seed)
    (folder / "roads.geojson").write_text("mine")
    assert "roads.geojson is not from" in spaam("simulate", "-o", ".", fails=True).stderr
    assert (folder / "roads.geojson").read_text() == "mine"


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([(k, 5 * k, 0) for k in range(2)], "min_detections"),
        ([(25 * k, 250 * k, 0) for k in range(9)], "max_gap_s"),
        ([(k / 100, 97 * k, 0) for k in range(9)], "frame column"),
        ([(k, 400 * k, 0) for k in range(9)], "pixels"),
        ([(k, 9 * k, 0) for k in range(9)], None),
    ],
)
def test_track_says_why_it_found_next_to_nothing(folder, caplog, rows, cause):
    (folder / "cars.csv").write_text(table("time,x,y", rows))
    spaam("track", "cars.csv", "-o", "t.csv")
    assert [cause in message for message in caplog.messages] == ([True] if cause else [])


def test_plot_takes_its_span_as_dates(folder):
    spaam("track", "cars.csv", "-o", "t.csv")
    spaam("plot", "t.csv", "--start", "1970-01-01T00:00:02Z", "--width", 400)
    assert "no points in that span" in spaam("plot", "t.csv", "--start", "1970-01-02", fails=True).stderr
    assert "a time like" in spaam("plot", "t.csv", "--end", "noon", fails=True).stderr


def test_track_works_in_a_pipe_and_carries_on_over_a_dropped_frame(folder):
    result = spaam("track", "-", "-o", "-", input=(folder / "cars.csv").read_bytes())
    rows = list(csv.DictReader(io.StringIO(result.stdout)))
    assert ",".join(rows[0]) == "track_id,frame,time,detection_id,x,y,speed,heading,confidence"
    assert len(rows) == 22 and len({(row["track_id"], row["detection_id"]) for row in rows}) == 2


def test_gaps_are_filled_and_marked_on_request(folder):
    (folder / "cars.csv").write_text(table("frame,time,id,x,y", TWO_CARS[:8] + TWO_CARS[9:]))
    spaam("track", "cars.csv", "-o", "t.jsonl", "--fill-gaps")
    rows = map(json.loads, (folder / "t.jsonl").read_text().splitlines())
    assert [(row["frame"], row["detection_id"]) for row in rows if row["interpolated"]] == [(4, None)]


@pytest.mark.parametrize(
    ("options", "convert"),
    [
        (["--pixel-size", 0.25], lambda x, y: (4 * x, 4 * y)),
        (["--crs", "EPSG:3857"], lambda x, y: (2 * x, 2 * y + 8_395_738)),  # at 60 degrees north
    ],
)
def test_positions_stay_in_the_files_coordinates_and_speeds_are_metres(folder, options, convert):
    rows = [(frame, *convert(x, y)) for frame, _, _, x, y in TWO_CARS]
    (folder / "cars.csv").write_text(table("frame,x,y", rows))
    road = {"type": "LineString", "coordinates": [convert(900, 2000), convert(1200, 2000)]}
    (folder / "road.json").write_text(json.dumps(road))
    spaam("track", "cars.csv", "--fps", 2, "--roads", "road.json", "-o", "t.parquet", *options)
    points = read_tracks("t.parquet").points
    assert points.position == pytest.approx(np.array(rows)[:, 1:], abs=1)
    assert np.median(points.speed) == pytest.approx(10, rel=0.05)
    spaam("plot", "t.parquet", "--roads", "road.json", "-o", "t.svg", *options)


def test_geojson_from_projected_detections_is_in_lonlat():
    spaam("track", "cars.csv", "--crs", "EPSG:32632", "-o", "t.geojson")
    expected = pyproj.Proj("EPSG:32632")(1000, 2000, inverse=True)
    assert read_tracks("t.geojson").points.position[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "variables", "lag_s"),
    [
        ([], {}, spaam_core.TrackerSettings.lag_s),
        (["--method", "online"], {}, math.inf),
        (["--method", "online", "--lag-s", 20], {}, 20),
        (["--method", "online", "--config", "lag.toml"], {}, 20),
        (["--method", "online"], {"SPAAM_LAG_S": "20"}, 20),
    ],
)
def test_the_papers_methods_are_offline_unless_a_lag_is_given(folder, monkeypatch, options, variables, lag_s):
    def report(settings, *_, **__):
        raise spaam_core.SpaamError(f"lag {float(settings.lag_s)}")

    monkeypatch.setattr(spaam_core, "Tracker", report)
    (folder / "lag.toml").write_text("[tracker]\nlag_s = 20\n")
    result = spaam("track", "cars.csv", "-o", "t.csv", *options, env=variables, fails=True)
    assert f"lag {float(lag_s)}" in result.stderr
    assert sorted(path.name for path in folder.iterdir()) == ["cars.csv", "lag.toml"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["-o", "cars.csv"], "also an input"),
        (["-o", "t.csv", "--roads", "far.json"], "far.json does not fit cars.csv: the map does not cover"),
        (["-o", "t.csv", "--roads", "absent.osm"], "cannot read absent.osm"),
        (["-o", "t.csv", "--crs", "EPSG:0"], "is unknown"),
        (["-o", "t.csv", "--column", "x=east"], "no column 'east'"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(folder, options, message):
    (folder / "far.json").write_text('{"type": "LineString", "coordinates": [[9000, 9000], [9100, 9000]]}')
    assert message in spaam("track", "cars.csv", *options, fails=True).stderr
    assert not (folder / "t.csv").exists()


def test_track_and_inspect_say_how_far_the_file_lies_off_its_map(tmp_path):
    spaam("simulate", "-o", tmp_path, "--vehicles", 150, "--frames", 20)
    detections, roads = tmp_path / "detections.csv", tmp_path / "roads.geojson"
    streets = json.loads(roads.read_text())
    for feature in streets["features"]:
        line = feature["geometry"]
        line["coordinates"] = np.add(line["coordinates"], (0, 30 / 111_200)).tolist()
    roads.write_text(json.dumps(streets))
    tracked = spaam("track", detections, "--roads", roads, "-o", tmp_path / "tracks.csv")
    for result in tracked, spaam("inspect", detections, "--roads", roads):
        north_m = re.search(r"([\d.]+) m north.*points are moved", result.output)[1]
        assert float(north_m) == pytest.approx(30, abs=1)
