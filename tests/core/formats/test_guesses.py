"""What a reader guesses from a part of a file must hold for the rest of it."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from spaam_core import InputError
from spaam_core.formats import read_detections
from spaam_core.formats.files import text
from tests.core.formats.test_dialects import (
    BARE,
    COCO,
    FULL,
    KW18,
    SCALED,
    SCORED,
    VIAME,
    assert_the_boxes,
    centred,
    labels,
    rows,
)

IMAGE = {"image_size": (2000, 1000), **SCALED}
VIAME_ROW = "{id},a{f}.png,{f},{l},{t},{r},{b},0.75,-1,4,0.75"


@pytest.mark.parametrize(
    ("content", "last"),
    [(rows(VIAME_ROW, VIAME), "0.75"), (rows("{f},{l},{t},{r},{b},fine", "frame,x1,y1,x2,y2,note"), "fine")],
    ids=["viame", "csv"],
)
@pytest.mark.parametrize("strays", [[2], [2, 9], [15]])
def test_a_stray_quote_costs_only_its_row(frames, content, last, strays):
    lines = content.splitlines()
    for line in strays:
        lines[line] = lines[line].removesuffix(last) + '"' + last
    with pytest.raises(InputError, match=f"line {strays[0] + 1}: a quote is opened and never closed"):
        frames(lines, **SCALED)
    assert sum(map(len, frames(lines, skip_bad_rows=True, **SCALED))) == 15 - len(strays)


@pytest.mark.parametrize("quote", ["", '"'])
def test_a_large_outline_is_only_a_cell(frames, quote):
    outline = f",{quote}(poly){' 10 20' * 25_000}{quote}\n"
    assert_the_boxes(frames(rows(VIAME_ROW, VIAME).replace("0.75\n", "0.75" + outline, 2), **SCALED), FULL)


def clips(column, names, starts=(0, 0)):
    return [f"{column},frame,x,y"] + [
        f"{name.format(k)},{start + k},{10 * k},{lane}"
        for name, start in zip(names, starts, strict=True)
        for k in range(8)
        for lane in (0, 50)
    ]


@pytest.mark.parametrize(("column", "names"), [("video", "ab"), ("Clip Name", "ab")])
def test_clips_that_overlap_are_refused_and_the_advice_works(frames, monkeypatch, column, names):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 90)
    with pytest.raises(InputError, match=f"several recordings: its column '{column}' has 2 values") as caught:
        frames(clips(column, names), fps=2)
    role = str(caught.value).rpartition(" ")[2].removesuffix("=_")
    assert [len(frame) for frame in frames(clips(column, names), fps=2, columns={role: "_"})] == [4] * 8


@pytest.mark.parametrize(("column", "names"), [("sequence", "12"), ("filename", ["a_{}.jpg", "b_{}.jpg"])])
def test_blocks_that_may_be_clips_or_tiles_are_read_with_a_warning(frames, caplog, column, names):
    assert [len(frame) for frame in frames(clips(column, names), fps=2)] == [4] * 8
    assert f"may hold several recordings: its column '{column}' has 2 values" in caplog.text


def test_clips_in_a_column_of_another_name_get_a_warning(frames, caplog):
    frames(clips("take", "ab"), fps=2)
    assert "line 18: the frames start again" in caplog.text


@pytest.mark.parametrize(
    "content",
    [
        clips("filename", ["a_{}.jpg", "b_{}.jpg"], (0, 8)),
        ["seq,frame,x,y", *(f"{n},{k},{10 * k},{50 * n}" for k in range(8) for n in range(3))],
        ["source,frame,x,y", *(f"{n},{k},{10 * k},{ord(n)}" for k in range(8) for n in "az")],
        ["video,camera,frame,x,y", *(f"{n},{n},{k},{10 * k},{ord(n)}" for n in "az" for k in range(8))],
        ["frame,x,y", *(f"{k},{10 * k},{50 * car}" for car in range(3) for k in range(8))],
    ],
    ids=["parts of a recording", "row numbers", "detectors", "cameras", "sorted by vehicle"],
)
def test_one_recording_passes_without_a_word(frames, caplog, content):
    assert sum(map(len, frames(content, fps=2))) == len(content) - 1
    assert not caplog.text


def test_two_feeds_and_the_results_of_two_clips_are_refused(frames):
    feeds = [{"feed": name, "time": ord(name), "detections": [{"x": 1, "y": 2}]} for name in "ab"]
    with pytest.raises(InputError, match="column 'feed' has 2 values"):
        frames(map(json.dumps, feeds))
    results = [each | {"image_id": f"{clip}_{each['image_id']}"} for clip in "ab" for each in COCO]
    with pytest.raises(InputError, match="several recordings"):
        frames(json.dumps(results), **SCALED)


@pytest.mark.parametrize("name", ["frame_{}.jpg", "frame_{}_jpg.rf.{}a7c.jpg"])
def test_coco_goes_by_the_names_of_images_whose_ids_are_out_of_order_and_leaves_crowds_out(frames, name):
    ids = {frame: k for k, frame in enumerate(sorted(range(8, 13), key=str))}
    crowd = COCO[0] | {"bbox": [0, 0, 500, 300], "iscrowd": 1}
    document = {
        "images": [{"id": k, "file_name": name.format(frame, k)} for frame, k in ids.items()],
        "annotations": [{"iscrowd": 0} | r | {"image_id": ids[r["image_id"]]} for r in (*COCO, crowd)],
    }
    assert_the_boxes(frames(json.dumps(document), **SCALED), FULL)


@pytest.mark.parametrize("world", ["11.32{f}1 44.49{id}17", "684{l} 4929{t}"])
@pytest.mark.parametrize("nowhere", ["0 0", "444 444"])
def test_a_kw18_track_without_a_place_does_not_change_the_others(frames, caplog, world, nowhere):
    pattern = "{id} 5 {f} 0 0 0 0 {x} {y} {l} {t} {r} {b} 144 %s 0 {f}.25"
    placed, lost = (rows(pattern % place).splitlines() for place in (world, nowhere))
    found = frames([KW18, *(lost[k] if k % 3 == 0 else placed[k] for k in range(15))])
    expected = frames([KW18, *(placed[k] for k in range(15) if k % 3)])
    np.testing.assert_array_equal(*([frame.positions for frame in each] for each in (found, expected)))
    assert "line 2 has no place on the ground; 5 such rows" in caplog.text


def test_a_row_without_a_fix_does_not_hide_that_x_and_y_are_degrees(frames):
    with pytest.raises(InputError, match="seem to be degrees"):
        frames("time,x,y\n0,0,0\n0,11.3279,44.495\n1,11.3281,44.4951\n")


def keypoints(box, *visibility, count=2):
    left, top, right, bottom = box
    places = [(left + (right - left) * (k + 1) / 5, (top + bottom) / 2, *visibility) for k in range(count)]
    return *centred(*box), *(round(number, 6) for place in places for number in place)


def outline(left, top, right, bottom):
    return 4, left, top, (left + right) / 2, top, right, top, right, bottom, left, bottom


CLASS = {"class": "4"}
SHAPES = {
    "keypoints": (lambda *box: keypoints(box, 0.98), CLASS),
    "keypoints and confidence": (lambda *box: (*keypoints(box, 0.98), 0.75), FULL),
    "keypoints, confidence and id": (lambda *box: (*keypoints(box, 0.98, count=3), 0.75, 17), FULL),
    "labelled keypoints": (lambda *box: keypoints(box, 2, count=4), CLASS),
    "keypoints without visibility": (lambda *box: keypoints(box), CLASS),
    "those with confidence": (lambda *box: (*keypoints(box, count=4), 0.75), FULL),
    "an unseen keypoint first": (lambda *box: (*centred(*box), 0, 0, 0, *keypoints(box, 2)[5:]), CLASS),
    "outline": (outline, CLASS),
    "outline and confidence": (lambda *box: (*outline(*box), 0.75), FULL),
    "outline, confidence and id": (lambda *box: (*outline(*box), 0.75, 17), FULL),
    "outline and id": (lambda *box: (*outline(*box), 17), CLASS),
    "ids on some lines": (
        lambda *box: (*centred(*box), 0.75, *[box[1] * 1000 // 100] * int(box[1] < 0.35)),
        FULL,
    ),
    "a further number": (lambda *box: (*centred(*box), 0.75, 0.01), FULL),
    "triangle": (lambda a, b, c, d: (4, a, b, c, b, c, d), CLASS),
    "outlines among boxes": (lambda *box: (outline if box[1] < 0.25 else centred)(*box), CLASS),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_of_yolo_label_gives_its_box(save, shape):
    line, others = SHAPES[shape]
    assert_the_boxes(list(read_detections(labels(save, line), **IMAGE).frames()), others)


def test_yolo_labels_in_pixels_are_refused(save):
    folder = labels(save, lambda left, top, *_: (4, left * 2000, top * 1000, 18, 8))
    with pytest.raises(InputError, match=r"clip2_8.txt, line 1: x is '592.0'; it must be a share"):
        read_detections(folder, **IMAGE)


def test_a_table_that_changes_from_shares_to_pixels_is_refused(frames, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 30)
    with pytest.raises(InputError, match=r"line 3.*one kind throughout"):
        frames("frame,x1,y1,x2,y2\n1,0.25,0.5,0.75,1\n2,250,50,270,60\n", **IMAGE)


def test_photos_with_a_time_in_their_names_are_one_video_unless_it_goes_back(save):
    for frame in (1, 2, 3):
        folder = save(f"photos/DJI_2024050112000{2 * frame}_000{frame}_V.txt", "0 0.5 0.5 0.1 0.1\n").parent
    assert [frame.number for frame in read_detections(folder, **IMAGE).frames()] == [1, 2, 3]
    save("photos/DJI_20240430090000_0004_V.txt", "")
    with pytest.raises(InputError, match="a later number"):
        read_detections(folder, **IMAGE)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("bbox", "[{l}, {t}, {r}, {b}]"),
        ("Box", "({l}.0, {t}.0, {r}.0, {b}.0)"),
        ("xyxy", "[ {l}.  {t}.  {r}.  {b}.]"),
        ("xyxy", "tensor([[{l}., {t}., {r}., {b}.]], device='cuda:0')"),
        ("bbox", "[np.float32({l}), np.float32({t}), np.float32({r}), np.float32({b})]"),
        ("tlwh", "{l} {t} 18 8"),
        ("cxcywh", "[{x},{y},18,8]"),
    ],
)
def test_a_box_may_stand_in_one_cell(frames, header, cell):
    assert_the_boxes(frames(rows(f'{{f}},"{cell}"', f"frame,{header}"), **SCALED), BARE)


def test_a_box_may_be_a_list_in_json_and_parquet(frames, tmp_path):
    records = [
        json.loads(line) for line in rows('{{"frame": {f}, "bbox": [{l}, {t}, {r}, {b}]}}').splitlines()
    ]
    pyarrow.parquet.write_table(pa.Table.from_pylist(records), tmp_path / "boxes")
    for content in (json.dumps(records), (tmp_path / "boxes").read_bytes()):
        assert_the_boxes(frames(content, **SCALED), BARE)


def test_a_cell_that_holds_no_corners_is_not_taken_for_them(frames):
    content = rows('{f},"[{l}, {t}, 18, 8]"', "frame,bbox")
    with pytest.raises(InputError, match="--column ltwh=bbox"):
        frames(content, **SCALED)
    assert_the_boxes(frames(content, columns={"ltwh": "bbox"}, **SCALED), BARE)
    with pytest.raises(InputError, match=r"line 17: bbox is '\[1, 2\]'"):
        frames(content + '9,"[1, 2]"\n', columns={"ltwh": "bbox"}, **SCALED)


@pytest.mark.parametrize("more", ["3", ",".join(["0.25"] * 128)], ids=["a class", "features"])
def test_motchallenge_may_have_further_columns(frames, more):
    assert_the_boxes(frames(rows("{f},-1,{l},{t},18,8,0.75,-1,-1,-1," + more), **SCALED), SCORED)


def test_degrees_of_32_bits_get_a_warning(caplog):
    degrees = pa.array([44.4947], pa.float32())
    read_detections(pa.table({"time": [0], "lon": degrees, "lat": degrees}))
    assert "32 bits" in caplog.text


def test_an_empty_file_of_control_points_is_told_its_own_header(frames, save):
    with pytest.raises(InputError, match=r"points.csv is empty; it needs a header such as x,y,lon,lat"):
        frames("time,x,y\n0,1,2\n", control_points=save("points.csv", ""))
