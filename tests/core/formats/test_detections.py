import gzip
import json
import random
import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from spaam_core import InputError
from spaam_core.formats import read_detections
from spaam_core.formats.files import text

CLEAN = "frame,time,detection_id,x,y\n1,0.5,9,1200.5,-2.25\n1,0.5,10,30.5,4\n3,1.5,é,1210.5,-3\n"
EXPECTED = [(1, 0.5, ["9", "10"], [[1200.5, -2.25], [30.5, 4]]), (3, 1.5, ["é"], [[1210.5, -3]])]
HEADER, *ROWS = CLEAN.splitlines()
RECORDS = [
    {"frame": frame, "time": time, "id": name, "x": x, "y": y}
    for frame, time, names, places in EXPECTED
    for name, (x, y) in zip(names, places, strict=True)
]


@pytest.fixture
def read(tmp_path):
    def read(content, name="input", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return [
            (f.number, f.time, f.ids.tolist(), f.positions.tolist())
            for f in read_detections(path, **options).frames()
        ]

    return read


def parquet(table):
    sink = pa.BufferOutputStream()
    pyarrow.parquet.write_table(table, sink)
    return sink.getvalue().to_pybytes()


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decomposed accent": CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "spaces": CLEAN.replace(",", "  "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "other names": CLEAN.replace(HEADER, "Frame No.,TIMESTAMP,ID,X (m),pos_y"),
    "title and units": "Flight 7: frame time x y\n\n" + CLEAN.replace("\n", "\n-,s,,m,m\n", 1),
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "index column": "\n".join([f",{HEADER}", *(f"{k},{row}" for k, row in enumerate(ROWS))]),
    "unsorted": "\n".join([HEADER, *reversed(ROWS)]),
    "joined files": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "milliseconds": CLEAN.replace("time", "time_ms").replace(",0.5,", ",500,").replace(",1.5,", ",1500,"),
    "iso times": CLEAN.replace(",0.5,", ",1970-01-01 00:00:00.5,").replace(
        ",1.5,", ",1970-01-01T01:00:01.5+01:00,"
    ),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json array": json.dumps(RECORDS, indent=1),
    "frame messages": "\n".join(
        json.dumps({"feed": "a", "frame": r["frame"], "time": r["time"], "detections": [r]}) for r in RECORDS
    )
    + '\n{"feed": "a", "end": true}',
    "columnar frame messages": "\n".join(
        json.dumps(
            {"frame": r["frame"], "time": r["time"], "columns": {key: [r[key]] for key in ("id", "x", "y")}}
        )
        for r in RECORDS
    ),
    "parquet": parquet(pa.Table.from_pylist(RECORDS)),
    "parquet timestamps": parquet(
        pa.Table.from_pylist(RECORDS).set_column(1, "time", pa.array([500, 500, 1500], pa.timestamp("ms")))
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert read(SAVED[form]) == EXPECTED


def test_motchallenge_boxes_become_their_centres(read):
    rows = "1,-1,10,20,4,6,0.9,-1,-1,-1\n2,-1,20,20,4,6,0.9,-1,-1,-1\n"
    expected = [(1, 0.5, ["0"], [[6, 11.5]]), (2, 1.0, ["0"], [[11, 11.5]])]
    assert read(rows, "det.txt", fps=2, pixel_size_m=0.5) == expected
    assert read(rows, "det.csv", fps=2, pixel_size_m=0.5, format="mot") == expected
    with pytest.raises(InputError, match="--input-format mot"):
        read(rows, "det.csv")


def test_without_frames_or_ids_times_make_frames_and_ids_count_their_rows(read):
    assert read("t,x,y\n7,50,9\n5,0,0\n7,10,1\n") == [
        (0, 5, ["0"], [[0, 0]]),
        (1, 7, ["1", "0"], [[10, 1], [50, 9]]),
    ]


def test_a_row_without_a_position_is_an_empty_frame(read):
    assert read(CLEAN + "2,1,,,\n") == [EXPECTED[0], (2, 1, [], []), EXPECTED[1]]


def test_options_name_columns_units_and_code_pages(read):
    content = "frame,clock,id,x,y\n1,500,Ж,1,2\n".encode("cp1251")
    assert read(content, columns={"time": "Clock"}, time_unit="ms", encoding="cp1251") == [
        (1, 0.5, ["Ж"], [[1, 2]])
    ]


def test_date_and_time_of_day_may_be_two_columns(read):
    frames = read("date;time;x;y\n01.01.1970;23:59:59,5;1;2\n02.01.1970;00:00:00;9;2\n")
    assert [frame[1] for frame in frames] == [86_399.5, 86_400]


def test_projected_positions_and_eastern_longitudes_become_lonlat(read):
    assert read("time,easting,northing\n0,500000,0\n", crs="EPSG:32632")[0][3][0] == pytest.approx([9, 0])
    assert read("time,Longitude,LAT\n0,180.5,1\n")[0][3] == [[-179.5, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no detections"),
        (CLEAN.replace("30.5", "n/a"), "line 3: x is 'n/a'"),
        (CLEAN.replace("\n", "\n\n").replace("30.5", "NaN"), "line 5: x is 'NaN'"),
        (CLEAN.replace("30.5", "30,5"), "line 3.*6 cells, not 5"),
        (CLEAN.replace(",10,", ',"10,'), "line 3"),
        (CLEAN.replace(",10,", ",9,"), "frame 1 has the detection id '9' more than once"),
        (CLEAN.replace("3,1.5", "3.5,1.5"), "line 4: frame.*whole number"),
        (CLEAN.replace("3,1.5", "3,0.5"), "time must rise"),
        (CLEAN.replace("time", "when"), "no time column.*--fps"),
        (CLEAN.replace(",y", ",v"), "no columns x and y.*frame, time, detection_id, x, v"),
        (CLEAN.replace(",x,", ",x_px,"), "--pixel-size"),
        ("time,x,x,y\n0,1,2,3\n", "could each be x"),
        ("time\tx\ty\n0\t1,234\t5\n", "decimals or thousands"),
        ("time;x;y\n0;1,5;5\n1;2.5;5\n", "line 3.*decimal comma"),
        ("time,x,y\n01/02/2024 10:00,1,2\n", "day and month"),
        ("time,x,y\n0,1,2\n500,9,2\n", "milliseconds"),
        ("time,x,y\n1700000000000,1,2\n", "milliseconds"),
        ("time,x,y\n0,11.3279,44.495\n1,11.3281,44.4951\n", "seem to be degrees"),
        ("time,lon,lat\n0,37.7,-122.4\n", "line 2.*swapped"),
        ("time,lon,lat\n0,500000,4900000\n", "not degrees"),
        ('{"time":0,"x":1,"y":2}\n{"time":1,"x":', "line 2.*not valid JSON"),
        ('{"time":0,"x":1,"y":2}\n[1,2]', "line 2"),
        (b"PK\x03\x04", "workbook"),
        (SAVED["parquet"][:-9], "not a whole Parquet"),
        (SAVED["gzip"][:-9], "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_an_unusable_or_ambiguous_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_frames_and_line_numbers_carry_across_blocks(read, monkeypatch):
    rows = [f'{frame},{frame},{k},{k * 9},{frame},"a\nnote"' for frame in range(20) for k in range(12)]
    expected = read("\n".join([HEADER + ",note", *rows]))
    random.Random(0).shuffle(rows)
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 300)
    assert read("\n".join([HEADER + ",note", *rows])) == expected
    with pytest.raises(InputError, match="line 482: y is 'far'"):
        read("\n".join([HEADER + ",note", *rows, "30,30,0,1,far,"]))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(frames):
        path = tmp_path / f"{frames}.parquet"
        frame = np.arange(frames * 1000) // 1000
        pyarrow.parquet.write_table(
            pa.table({"time": frame, "x": frame * 5.0, "y": np.arange(len(frame))}), path
        )
        tracemalloc.start()
        try:
            most = max(pa.total_allocated_bytes() for _ in read_detections(path).frames())
            return most + tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(20)  # What is imported on the way must not count.
    assert peak(600) < 1.5 * peak(150)


@pytest.mark.parametrize(
    ("second_row", "x", "warns"),
    [("1;990;5,5", 1.002, True), ("1;990;5.5", 1.002, False), ("1;990,5;5", 1002, False)],
)
def test_a_point_that_may_mark_thousands_is_named(tmp_path, caplog, second_row, x, warns):
    (path := tmp_path / "cars.csv").write_text(f"time;x;y\n0;1.002;5\n{second_row}\n")
    assert next(read_detections(path).frames()).positions[0, 0] == x
    assert ("line 2: x is '1.002'; the point" in caplog.text) == warns
