"""Rules files, and `spaam alerts` on a tracks file."""

import csv
import json

import pyproj
import pytest
import shapely
from click.testing import CliRunner

from spaam_core import InputError
from spaam_core.formats import write_tracks
from spaam_stream.alerts import find_events, parse_rules, read_rules
from spaam_stream.cli import main
from tests.stream.support import validator
from tests.stream.tracks import HOSTILE, collection, feature, in_degrees, path, save

ZONE, LINE = shapely.box(100, -50, 200, 50), shapely.LineString([(100, -50), (100, 50)])
AROUND = shapely.box(11.001, 44.999, 11.002, 45.001)
THROUGH = path(7, range(5, 300, 10))


def run(*arguments):
    return CliRunner().invoke(main, ["alerts", *map(str, arguments)])


def test_a_projected_layer_is_read_as_qgis_saves_it(tmp_path):
    to_utm = pyproj.Transformer.from_crs("OGC:CRS84", "EPSG:32632").transform
    drawn = shapely.force_3d(shapely.MultiPolygon([shapely.transform(AROUND, to_utm, interleaved=False)]))
    layer = collection(feature(drawn, fid=1, Name=" depot ", stop_s=None, classes="", DWELL_S="5"))
    layer["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    (file := tmp_path / "rules.geojson").write_text(json.dumps(layer), "utf-16")
    events = find_events(in_degrees(THROUGH), read_rules(file), lonlat=True)
    assert [(e.rule, e.kind) for e in events] == [("depot", "enter"), ("depot", "dwell"), ("depot", "leave")]
    assert events[0].lon == pytest.approx(11.001, abs=1e-6)


def test_an_outline_that_crosses_itself_keeps_both_halves():
    (rule,) = parse_rules(feature(shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)]), name="bow"))
    assert rule.shape.geometry.area == 50


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (feature(ZONE), "it has no name"),
        (feature(ZONE, name="good"), "an earlier rule is named 'good'"),
        (feature(ZONE, name="a", stop_s="1 min"), "stop_s is '1 min'; it must be a number from 1"),
        (feature(ZONE, name="a", count_s=0), "count_s is 0"),
        (feature(ZONE, name="a", events="entry"), "events holds 'entry'; it may hold enter, leave"),
        (feature(ZONE, name="a", events="stop"), "needs the property stop_s"),
        (feature(ZONE, name="a", classes={"a": 1}), "classes is .*a list of names"),
        (feature(LINE, name="a", stop_s=60), "a line gives no stop events"),
        (feature(shapely.Point(1, 2), name="a"), "it is a point"),
        (feature(None, name="a"), "it has no geometry"),
        (feature(shapely.LineString([(1, 1), (1, 1)]), name="a"), "has no extent"),
        (
            feature(None, name="a") | {"geometry": {"type": "Polygon", "coordinates": [[1, 2]]}},
            "do not make a Polygon",
        ),
        (feature(shapely.box(0, 0, 1e300, 1), name="a"), "no place on Earth"),
        (feature(ZONE, name="a", events="trip"), "needs the property from"),
        (feature(LINE, name="a", events="start"), "a line gives no start events"),
        (5, "is not a GeoJSON feature"),
    ],
)
def test_a_rule_that_cannot_be_used_is_named_with_its_fault(bad, message):
    with pytest.raises(InputError, match=f"^the rules, feature 2.*{message}"):
        parse_rules(collection(feature(ZONE, name="good"), bad))


def test_a_mistyped_property_gets_a_warning(caplog):
    parse_rules(feature(ZONE, name="a", dwel_s=60, owner="me"))
    assert [record.getMessage().rpartition("; ")[2] for record in caplog.records] == ["did you mean dwell_s?"]


@pytest.mark.parametrize(
    "own",
    [
        {"early": "morning"},
        {"tracks": 2},
        {"tracks": "2"},
        {"tracks": ["a"]},
        {"from": "2021"},
        {"from": {"a": 1}},
        {"by_class": 7},
        {"min_speed": 3},
        {"direction": "north"},
    ],
    ids=str,
)
def test_a_property_that_only_looks_like_ours_is_passed_on_with_a_warning(own, caplog):
    events = find_events(THROUGH, parse_rules(feature(ZONE, name="a", **own)))
    assert [(e.kind, e.properties) for e in events] == [("enter", own), ("leave", own)]
    assert f"the property {next(iter(own))!r} is only passed on" in caplog.text


@pytest.mark.parametrize(
    ("asked", "warning"),
    [
        ({"classes": "truck"}, "asks for the classes truck, but the tracks have the classes 7"),
        ({"stop_s": 150}, "cannot fire for a vehicle that stands unseen"),
        ({"tracks": [8]}, "watch the track 8, which is not among"),
    ],
)
def test_a_rule_that_cannot_fire_gets_a_warning(asked, warning, caplog):
    find_events(path(7, range(5, 300, 10), track_class=7), parse_rules(feature(ZONE, name="a", **asked)))
    assert warning in caplog.text


def test_the_parts_of_a_zone_may_overlap():
    zone = shapely.MultiPolygon([ZONE, shapely.box(150, -40, 250, 40)])
    assert [e.x for e in find_events(THROUGH, parse_rules(feature(zone, name="a")))] == [100, 250]


def test_rules_and_events_are_in_the_pixels_of_their_file_and_stops_in_metres(tmp_path):
    xs = [1000, 1100, 1200, 1300, 1400] + [1500 + 8 * (t % 2) for t in range(30)]
    (tracks := tmp_path / "theirs.csv").write_text(
        "frame,id,x,y\n" + "".join(f"{t},1,{x},70\n" for t, x in enumerate(xs))
    )
    rules = save(tmp_path / "rules.geojson", feature(shapely.box(1250, 0, 2000, 100), name="a", stop_s=10))
    rows = csv.DictReader(run(tracks, "--rules", rules, "--pixel-size", 0.1).stdout.splitlines())
    assert [(row["kind"], float(row["x"]), float(row["y"])) for row in rows] == [
        ("enter", 1250, 70),
        ("stop", 1500, 70),
    ]


@pytest.mark.parametrize(
    ("top", "bottom", "entered_at", "warning"),
    [(-15, -30, [1250], "read as metres"), (80, -200, [], "If it is in metres"), (200, -80, [], "")],
)
def test_a_rule_in_metres_for_a_file_in_pixels_works_or_warns(
    tmp_path, caplog, top, bottom, entered_at, warning
):
    rows = "".join(f"{t},1,{1000 + 100 * t},200\n{t},2,{100 * t},0\n" for t in range(6))
    (tracks := tmp_path / "theirs.csv").write_text("frame,id,x,y\n" + rows)
    rules = save(tmp_path / "rules.geojson", feature(shapely.box(125, bottom, 170, top), name="a"))
    events = csv.DictReader(run(tracks, "--rules", rules, "--pixel-size", 0.1).stdout.splitlines())
    assert [float(row["x"]) for row in events if row["track_id"] == "1"] == entered_at
    assert warning in caplog.text if warning else "the rule 'a'" not in caplog.text


@pytest.mark.parametrize(("lonlat", "zone"), [(False, AROUND), (True, shapely.box(5e5, 5e6, 6e5, 6e6))])
def test_rules_in_other_coordinates_are_refused(lonlat, zone):
    with pytest.raises(InputError, match="the rule 'a' does not fit the tracks"):
        find_events(
            in_degrees(THROUGH) if lonlat else THROUGH, parse_rules(feature(zone, name="a")), lonlat=lonlat
        )


def test_swapped_coordinates_get_a_warning(caplog):
    swapped = parse_rules(feature(shapely.box(44.999, 11.001, 45.001, 11.002), name="a"))
    assert find_events(in_degrees(THROUGH), swapped, lonlat=True) == []
    assert "swapped" in caplog.text


@pytest.fixture
def files(tmp_path):
    write_tracks(tmp_path / "tracks.csv", in_degrees(THROUGH), lonlat=True)
    return (
        tmp_path / "tracks.csv",
        "--rules",
        save(tmp_path / "rules.geojson", feature(AROUND, name=HOSTILE, count_s=20, **{HOSTILE: HOSTILE})),
    )


def test_each_format_holds_the_same_events_and_names_stay_text(files, tmp_path):
    for extension in ("csv", "jsonl", "geojson"):
        result = run(*files, "-o", tmp_path / f"events.{extension}", "--feed", "north")
        assert result.stderr == "4 events from 1 rules: 2 count, 1 enter, 1 leave\n"
    rows = list(csv.DictReader((tmp_path / "events.csv").read_text("utf-8").splitlines()))
    messages = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text("utf-8").splitlines()]
    features = json.loads((tmp_path / "events.geojson").read_text("utf-8"))["features"]
    assert [each["properties"] for each in features] == messages
    assert [(row["id"], row["rule"], row["track_id"]) for row in rows] == [
        (message["id"], f"'{HOSTILE}", str(message["track_id"] or "")) for message in messages
    ]
    assert {row[f"properties.{HOSTILE}"] for row in rows} == {f"'{HOSTILE}"}
    for message in messages:
        assert message["properties"] == {HOSTILE: HOSTILE}
        validator("event").validate(message)
        assert message["rule"] == HOSTILE


def test_another_trackers_file_needs_only_ids_frames_and_positions(tmp_path):
    rows = "".join(f"{t},car,{min(60 + 15 * t, 150)},0\n" for t in range(30))
    (tracks := tmp_path / "theirs.csv").write_text("frame,id,x,y\n" + rows)
    result = run(tracks, "--rules", save(tmp_path / "rules.geojson", feature(ZONE, name="a", stop_s=10)))
    assert [row["kind"] for row in csv.DictReader(result.stdout.splitlines())] == ["enter", "stop"]


def test_tracks_without_events_give_only_the_header(tmp_path):
    write_tracks(tmp_path / "tracks.csv", THROUGH[:0])
    result = run(
        tmp_path / "tracks.csv", "--rules", save(tmp_path / "rules.geojson", feature(ZONE, name="a"))
    )
    assert (result.exit_code, result.stdout.count("\n")) == (0, 1)


def test_an_input_is_never_overwritten(files):
    for output in (files[0], files[2]):
        assert "would be lost" in run(*files, "-o", output).stderr
