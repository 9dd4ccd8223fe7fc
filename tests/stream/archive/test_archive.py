"""The archive's files, and the questions that they answer. No broker is needed."""

import errno
import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
import shapely
from click.testing import CliRunner

from spaam_core import InputError
from spaam_core.formats import TrackWriter, read_tracks, write_tracks
from spaam_core.formats.geometry.coordinates import Coordinates
from spaam_stream import History
from spaam_stream.archive import store
from spaam_stream.archive.store import Archive
from spaam_stream.cli import main
from tests.stream.tracks import FORKED, FORKS, HOSTILE, batches, feature, in_degrees, path, save, together

START = 1_800_000_000 - 20  # The hour turns after 20 s.
PUBLISHED = 1_900_000_000
TIMES = START + np.arange(60)
# One drives east, and one beside it. One is never seen near x = 300, and one waits there unseen.
TRACKS = together(
    path(1, 10 * np.arange(60), times=TIMES, confidence=np.where(np.arange(60) == 7, 0.4, 1), score=0.5),
    path(2, 10 * np.arange(40), 200, times=TIMES[:40], track_class="bus"),
    path(3, [100, 200, 400, 500], 5, times=TIMES[[0, 4, 12, 16]]),
    path(4, [280, 295, 300, 305, 320], -5, times=TIMES[[0, 1, 2, 55, 56]]),
)
ENDS = {2: (START + 45, "left"), 3: (START + 26, "lost")}


def slices(archive, points=TRACKS, topic="t_0", **options):
    own = batches(points, TIMES, ends=ENDS, **options)
    return [
        list(archive.slices(batch, topic, offset, PUBLISHED + offset)) for offset, batch in enumerate(own)
    ]


def filled(root, points=TRACKS, keep_s=np.inf, **options):
    archive = Archive(root, keep_s)
    for some in slices(archive, points, **options):
        archive.add(some)
    return archive


def files(root):
    return sorted(root.rglob("*.parquet"))


def rows(root):
    """As another program would read them."""
    sql = "SELECT track_id, time FROM read_parquet(?, union_by_name = true) ORDER BY ALL"
    return duckdb.connect().execute(sql, [f"{root}/**/*.parquet"]).fetchall()


EXPECTED = sorted(zip(TRACKS.track_id.tolist(), TRACKS.time.tolist(), strict=True))


def test_points_lie_by_feed_and_hour_and_small_files_are_merged(tmp_path):
    archive = filled(tmp_path)
    assert len(files(tmp_path)) == 30
    archive.tidy(PUBLISHED + 1000)
    folders = [str(file.parent.relative_to(tmp_path)) for file in files(tmp_path)]
    assert folders == ["feed=north/hour=2027-01-15T07", "feed=north/hour=2027-01-15T08"]
    assert rows(tmp_path) == EXPECTED


def test_files_are_merged_only_up_to_a_size(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FULL_ROWS", 20)
    filled(tmp_path).tidy(PUBLISHED + 1000)
    sizes = [len(read_tracks(file).points) for file in files(tmp_path)]
    assert (sum(sizes), len(sizes)) == (len(TRACKS), 7)
    assert max(sizes) < 2 * 20


def test_segments_that_are_read_again_are_stored_once(tmp_path):
    archive = Archive(tmp_path)
    every = slices(archive)
    for first, end in ((0, 7), (0, 3), (4, 20), (2, 30), (25, 30)):
        archive.add([each for some in every[first:end] for each in some])
        archive.tidy(PUBLISHED + 1000)
    assert rows(tmp_path) == EXPECTED


def test_a_crash_amid_a_merge_doubles_nothing(tmp_path, monkeypatch):
    archive, unlink = filled(tmp_path), Path.unlink
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "unlink", lambda p, **k: sys.exit() if p.suffix == ".parquet" else unlink(p, **k))
        archive.tidy(PUBLISHED + 1000)
    (files(tmp_path)[0].parent / ".half.partial").write_text("PAR1")
    assert len(rows(tmp_path)) > len(History(tmp_path).points()) == len(TRACKS)
    Archive(tmp_path).tidy(PUBLISHED)
    assert (rows(tmp_path), list(tmp_path.rglob("*.partial"))) == (EXPECTED, [])


def test_old_points_are_deleted_and_merging_does_not_prolong_their_life(tmp_path):
    archive = filled(tmp_path, keep_s=50)
    archive.tidy(PUBLISHED + 30)
    assert len(files(tmp_path)) < 30 and rows(tmp_path) == EXPECTED
    archive.tidy(PUBLISHED + 70)  # Batch 20, of second 40, is now 50 s old.
    assert START + 30 <= min(time for _, time in rows(tmp_path)) <= START + 40
    hours = list(tmp_path.glob("feed=*/hour=*"))
    archive.tidy(PUBLISHED + 80)
    assert list(tmp_path.glob("feed=*")) == []
    archive.tidy(PUBLISHED + 80, hours)  # as one that had waited for the lock
    assert list(tmp_path.glob("feed=*")) == []


def test_a_folder_of_other_files_or_of_a_newer_version_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="holds other files"):
        Archive(tmp_path)
    (tmp_path / "_spaam.json").write_text('{"version": 2}')
    for opener in (Archive, History):
        with pytest.raises(InputError, match=r"version 2.*upgrade"):
            opener(tmp_path)


@pytest.mark.parametrize("feed", [HOSTILE, "..", "\N{OUTBOX TRAY}" * 128])
def test_names_stay_text(tmp_path, feed):
    root = tmp_path / "it's [a]*"
    ids = np.full(len(TRACKS), HOSTILE, TRACKS.detection_id.dtype)
    filled(root, replace(TRACKS, detection_id=ids, attributes={HOSTILE: ids, "Time": TRACKS.time}), feed=feed)
    history = History(root, feed)
    assert {file.parents[2] for file in files(tmp_path)} == {root}
    assert history.feeds() == [feed]
    origin = history.track(1).origin
    assert (origin.detection_id, origin.attributes) == (HOSTILE, {HOSTILE: HOSTILE, "input_Time": START})


@pytest.mark.slow
@pytest.mark.parametrize("lonlat", [True, False])
def test_geopandas_opens_it_as_it_is(tmp_path, lonlat):
    import geopandas

    points = in_degrees(TRACKS) if lonlat else TRACKS
    filled(tmp_path, points, lonlat=lonlat).tidy(PUBLISHED + 1000)
    frame = geopandas.read_parquet(tmp_path).sort_values(["track_id", "time"])
    assert frame.crs == "OGC:CRS84" if lonlat else frame.crs is None
    assert set(frame["feed"]) == {"north"}
    np.testing.assert_allclose(frame.get_coordinates(), points.by_track().position, atol=1e-7, rtol=0)


@pytest.fixture(scope="module", params=["archive", "tracks.csv"])
def source(request, tmp_path_factory):
    source = tmp_path_factory.mktemp("history") / request.param
    filled(source) if request.param == "archive" else write_tracks(source, TRACKS)
    return source


def test_a_track_is_found_whole_with_its_weakest_link(source):
    history = History(source)
    journey = history.track(1)
    assert (len(journey.points), journey.origin.position, journey.destination.position) == (
        60,
        (0, 0),
        (590, 0),
    )
    assert (journey.weakest_link.time, journey.weakest_link.confidence) == (START + 7, 0.4)
    assert history.track(5) is history.track(10**30) is None
    assert history.span() == (START, START + 59)
    assert history.points(START + 12, START + 12).track_id.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("place", "span", "expected"),
    [
        pytest.param((300, 0), (0, 59), {1: 28.5, 3: 7.4, 4: 0.4}, id="a place"),
        pytest.param((300, 0), (25, 35), {1: 28.5, 4: 25}, id="a place, while one waits unseen"),
        pytest.param((300, 0), (57, 99), {}, id="too late"),
        pytest.param(shapely.box(95, 100, 99, 300), (0, 59), {2: 9.5}, id="an area between two points"),
        pytest.param("95,100,99,300", (0, 9), {}, id="a box, too early"),
        pytest.param(shapely.LineString([(455, -9), (455, 9)]), (0, 59), {1: 45.5, 3: 14.2}, id="a line"),
        pytest.param(None, (50, 52), {1: 50, 4: 50}, id="anywhere"),
    ],
)
def test_the_tracks_that_passed(source, place, span, expected):
    found = list(History(source).passed(place, START + span[0], START + span[1]))
    assert {each.track_id: round(each.passed_at - START, 1) for each in found} == expected
    assert all(len(each.points) == (TRACKS.track_id == each.track_id).sum() for each in found)


def test_the_archive_knows_why_tracks_ended_and_what_the_detector_said(tmp_path):
    archive = filled(tmp_path)
    for _ in range(2):
        journeys = list(History(tmp_path).passed())
        assert [each.end_reason for each in journeys] == ["closed", "left", "lost", "closed"]
        assert [dict(each.origin.attributes) for each in journeys] == [
            {"score": 0.5},
            {"track_class": "bus"},
            {},
            {},
        ]
        archive.tidy(PUBLISHED + 1000)


def test_a_query_goes_on_while_its_files_are_merged(tmp_path):
    archive = filled(tmp_path)
    journeys = History(tmp_path).passed((300, 0))
    archive.tidy(PUBLISHED + 1000)
    assert [each.track_id for each in journeys] == [1, 3, 4]


def test_a_place_on_the_antimeridian(tmp_path):
    filled(tmp_path, in_degrees(path(1, 10 * np.arange(-30, 30), times=TIMES), (180, 45)), lonlat=True)
    for place in ((-180, 45), "179.9999,44,-179.9999,46"):
        assert [each.passed_at for each in History(tmp_path).passed(place)] == [
            pytest.approx(START + 29, abs=0.6)
        ]


def test_a_topic_that_is_made_anew_is_kept_apart(tmp_path):
    filled(tmp_path)
    filled(tmp_path, path(1, [300, 310], times=TIMES[:2]), topic="u_0")
    assert sorted(len(j.points) for j in History(tmp_path).passed((300, 0)) if j.track_id == 1) == [2, 60]


def find(*arguments):
    return CliRunner().invoke(main, ["find", *map(str, arguments)])


def test_find_writes_the_tracks_as_the_tracker_would(tmp_path):
    points = in_degrees(replace(TRACKS, attributes={}))
    filled(tmp_path / "archive", points, lonlat=True)
    area = save(tmp_path / "area.geojson", feature(shapely.box(11, 45.001, 11.01, 45.01)))
    write_tracks(tmp_path / "expected.csv", points[points.track_id == 2], lonlat=True)
    result = find(
        tmp_path / "archive",
        "--area",
        area,
        "--from",
        "2027-01-15T08:00:00Z",
        "-o",
        tmp_path / "found.csv",
        "--json",
    )
    assert (tmp_path / "found.csv").read_text() == (tmp_path / "expected.csv").read_text()
    row = json.loads(result.stdout)
    assert (row["track_id"], row["passed_at"], row["origin"]["time"], row["end_reason"]) == (
        2,
        START + 20,
        START,
        "left",
    )
    assert "0.40 at 2027-01-15T07:59:47Z" in find(tmp_path / "archive", "--track", 1).stdout


def test_find_says_what_there_is_instead(tmp_path, monkeypatch):
    filled(tmp_path)
    assert "no feed 'nort'; there is 'north'" in find(tmp_path, "--feed", "nort", "--track", 1).stderr
    assert "last from 2027-01-15T07:59:40Z" in find(tmp_path, "--near", "300,0", "--to", 100).stderr
    shutil.copytree(tmp_path / "feed=north", tmp_path / "feed=south")
    assert "the feeds 'north', 'south'; name one" in find(tmp_path, "--track", 1).stderr
    assert "is no archive" in find(tmp_path / "feed=north", "--track", 1).stderr
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert "pip install 'spaam[find]'" in find(tmp_path, "--track", 1).stderr


def archived(root, every, flush=1):
    """These batches, one after another in one topic, and then merged."""
    archive = Archive(root)
    own = [each for k, batch in enumerate(every) for each in archive.slices(batch, "t_0", k, PUBLISHED + k)]
    for first in range(0, len(own), flush):
        archive.add(own[first : first + flush])
    archive.tidy(PUBLISHED + 1000)
    return History(root)


@pytest.mark.parametrize("flush", [1, 99])
def test_two_runs_whose_clocks_start_at_zero_are_no_one_scene(tmp_path, caplog, flush):
    runs = [batches(path(k, 10 * np.arange(length)), range(length)) for k, length in ((1, 20), (50, 12))]
    history = archived(tmp_path, [batch for run in runs for batch in run], flush)
    assert [run.span() for run in history.runs()] == [(0, 19), (0, 11)]
    assert set(history.points(0, 5).track_id) == {50} and "2 runs" in caplog.text
    assert set(History(tmp_path, run=1).points(0, 5).track_id) == {1}
    assert [(each.track_id, each.run) for each in history.passed((50, 0))] == [(1, 1), (50, 2)]
    assert history.follow(1, 0, 19)[0].track_id == 1


def test_points_that_fill_a_gap_begin_no_run(tmp_path):
    every = list(batches(path(1, 10 * np.arange(30)), range(30)))
    late = replace(every[-1].segments, points=replace(every[-1].segments.points, time=np.array([3.5, 29])))
    assert len(archived(tmp_path, [*every[:-1], replace(every[-1], segments=late)]).runs()) == 1


def test_every_part_of_a_feed_that_changed_its_coordinates_is_searched(tmp_path, caplog):
    every = []
    for k, lonlat in enumerate((True, False, True)):
        points = path(k, 10 * np.arange(10), times=20 * k + np.arange(10))
        every += batches(in_degrees(points) if lonlat else points, points.time, lonlat=lonlat)
    history = archived(tmp_path, every)
    assert {each.track_id: each.lonlat for each in history.passed()} == {0: True, 1: False, 2: True}
    result = find(tmp_path, "--near", "400,0", "--radius", 400)
    assert result.stdout.splitlines()[1].startswith("1 ") and "run 2 is not searched" in caplog.text
    assert "--run chooses one" in find(tmp_path, "--from", 0, "-o", tmp_path / "found.csv").stderr


def test_old_points_are_deleted_on_a_full_disk(tmp_path, monkeypatch):
    archive = filled(tmp_path, feed="active", keep_s=50)
    for some in slices(archive, feed="old"):
        archive.add([each._replace(piece=each.piece._replace(last_published_s=0)) for each in some])

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store.geoparquet, "write", no_space)
    with pytest.raises(OSError, match="No space"):
        archive.tidy(PUBLISHED + 30)
    assert History(tmp_path).feeds() == ["active"] and rows(tmp_path) == EXPECTED


@pytest.mark.slow
def test_a_feed_named_as_a_number_stays_text_in_other_programs(tmp_path):
    import geopandas
    import polars

    archive = filled(tmp_path, feed="007", keep_s=50)
    in_polars = polars.read_parquet(tmp_path / "**/*.parquet", hive_partitioning=True)
    for names in (geopandas.read_parquet(tmp_path)["feed"], in_polars["feed"]):
        assert list(names) == ["007"] * len(TRACKS)
    assert History(tmp_path).feeds() == ["007"]
    archive.tidy(PUBLISHED + 1000)
    assert not files(tmp_path)


def test_ever_new_attributes_come_back_but_do_not_widen_the_files(tmp_path):
    cars = [path(k, [0, 1], times=[2 * k, 2 * k + 1], **{f"n{k}": k, "hour": "late"}) for k in range(100)]
    history = archived(tmp_path, [b for car in cars for b in batches(car, car.time)], flush=70)
    assert [len(pq.read_schema(file)) < 70 for file in files(tmp_path)] == [True]
    expected = [{f"n{k}": k, "hour": "late"} for k in range(100)]
    assert [dict(journey.origin.attributes) for journey in history.passed()] == expected


@pytest.mark.parametrize("name", ["archive", "tracks.parquet"])
def test_find_lists_origins_and_destinations(tmp_path, name):
    every = list(batches(FORKED, range(60), rivals=FORKS))
    if name == "archive":
        archived(tmp_path / name, every)
    else:
        with TrackWriter(tmp_path / name) as writer:
            for batch in every:
                writer.write(batch.segments)
    lines = find(tmp_path / name, "--track", 1, "--at", 15, "--json", "-o", tmp_path / "found.csv").stdout
    found = [json.loads(line) for line in lines.splitlines()]
    assert [(row["side"], row["track_id"], row["probability"], row["x"]) for row in found] == [
        ("origin", 1, 0.7, 0),
        ("origin", 2, 0.3, 0),
        ("destination", 3, 0.8, 380),
        ("destination", 1, 0.2, 190),
    ]
    assert set(read_tracks(tmp_path / "found.csv").points.track_id) == {1, 2, 3}
    assert "2 > 1" in find(tmp_path / name, "--track", 1, "--at", 15, "--to", 45).stdout
    assert "lasts from 0 to 19" in find(tmp_path / name, "--track", 1, "--at", 50).stderr


def test_a_file_in_pixels_is_asked_in_pixels_and_metres(tmp_path):
    with TrackWriter(tmp_path / "t.parquet", coordinates=Coordinates(pixel_size_m=0.1)) as writer:
        writer.write(FORKED)
    found = list(History(tmp_path / "t.parquet").passed((1000, -100), radius_m=12))
    assert [(each.track_id, each.destination.position) for each in found] == [(1, (1900, 0))]


@pytest.mark.parametrize("restarted", [False, True])
def test_ends_that_come_without_any_time_are_kept(tmp_path, restarted):
    first, last = batches(path(1, [0, 10]), range(4))
    archive = Archive(tmp_path)
    archive.add(list(archive.slices(first, "t_0", 0, PUBLISHED)))
    archive = Archive(tmp_path) if restarted else archive
    archive.add(list(archive.slices(replace(last, final_time=None, frame_times=()), "t_0", 1, PUBLISHED)))
    assert History(tmp_path).track(1).end_reason == "closed"
