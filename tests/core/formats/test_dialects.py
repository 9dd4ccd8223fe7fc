"""The same boxes, as each tool writes them."""

import json
import re

import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.formats import read_detections

# Frame, vehicle, left and top. Every box is 18 by 8, of class 4 and score 0.75.
BOXES = [
    (frame, car, 100 + 24 * frame + 300 * car, 96 + 100 * car) for frame in range(8, 13) for car in (1, 2, 3)
]
SCALED = {"fps": 2, "pixel_size_m": 0.25}
VIAME = (
    "# 1: Detection or Track-id,  2: Video or Image Identifier,  3: Unique Frame Identifier,  4-7: Img-bbox"
)
KW18 = "# 1:Track-id  2:Track-length  3:Frame-number  4-5:Tracking-plane-loc(x,y)"


def rows(pattern, *above):
    cells = (
        {"f": f, "id": car, "l": left, "t": top, "r": left + 18, "b": top + 8, "x": left + 9, "y": top + 4}
        for f, car, left, top in BOXES
    )
    return "\n".join([*above, *(pattern.format(**each) for each in cells)]) + "\n"


COCO = [
    {"image_id": f, "category_id": 4, "bbox": [left, top, 18, 8], "score": 0.75} for f, _, left, top in BOXES
]
DATA_SET = {
    "images": [{"id": frame + 50, "frame_id": frame} for frame in range(8, 13)],
    "annotations": [record | {"image_id": record["image_id"] + 50} for record in COCO],
}
FULL, SCORED, BARE = {"score": 0.75, "class": "4"}, {"score": 0.75}, {}
TABLES = {
    "corners": (rows("{f},{l},{t},{r},{b},0.75,4", "frame,x1,y1,x2,y2,conf,cls"), FULL),
    "minima and maxima": (
        rows("{f},{l},{t},{r},{b},0.75,4.0", "Frame,x_min,y_min,X_MAX,ymax,Confidence,class"),
        FULL,
    ),
    "corner and size": (rows("{f},{l},{t},18,8", "frame,left,top,width,height"), BARE),
    "centre and size": (rows("{f},{x},{y},18,8", "frame,x_center,y_center,w,h"), BARE),
    "mot with a header": (
        rows("{f},{id},{l},{t},18,8,0.75,-1,-1", "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y"),
        SCORED,
    ),
    "mot of six": (rows("{f},{id},{l},{t},18,8"), BARE),
    "mot17 detections": (rows("{f},-1,{l},{t},18,8,0.75"), SCORED),
    "mot15 detections": (rows("{f},-1,{l},{t},18,8,0.75,-1,-1,-1"), SCORED),
    "mot15 with world positions": (rows("{f},{id},{l},{t},18,8,0.75,4.5,7.25,0"), SCORED),
    "mot16 truth": (rows("{f},{id},{l},{t},18,8,1,4,0.5"), {"score": 1, "class": "4"}),
    "uavdt codes": (rows("{f},{id},{l},{t},18,8,1,1,3"), BARE),
    "visdrone truth": (
        rows("{f},{id},{l},{t},18,8,1,4,0,1") + "8,0,5,5,300,200,0,0,0,0\n",
        {"score": 1, "class": "4"},
    ),
    "visdrone results": (rows("{f},-1,{l},{t},18,8,0.75,4,-1,-1"), FULL),
    "viame": (rows("{id},a{f}.png,{f},{l},{t},{r},{b},0.75,-1,van,0.1,4,0.75,(poly) 1 2 3 4,9", VIAME), FULL),
    "viame without a header": (
        rows("{id},a{f}.png,{f},{l},{t},{r},{b},0.75,0,van,0.7"),
        FULL | {"class": "van"},
    ),
    "kw18": (rows("{id} 5 {f} 0 0 0 0 {x} {b} {l} {t} {r} {b} 144 0 0 0 -1 0.75", KW18), SCORED),
    "kw18 of twenty": (rows("{id} 5 {f} 3.5 2.5 0 0 {x} {y} {l} {t} {r} {b} 144 444 444 0 -1 2 7"), BARE),
    "coco": (json.dumps(COCO), FULL),
    "coco with image names": (
        json.dumps([r | {"image_id": f"clip2_{r['image_id']:04}"} for r in COCO]),
        FULL,
    ),
    "coco data set": (json.dumps(DATA_SET), FULL),
}
SAVED = {
    "as it is": lambda text: text,
    "utf-16 with windows line ends": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: text if text[0] in "[{" else text.replace("," if "," in text[-40:] else " ", "\t"),
    "decimal commas": lambda text: (
        text if text[0] in "[{" else re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))
    ),
    "capitals": lambda text: text if text[0] in "[{" else text.upper().replace("VAN", "van"),
}


def assert_the_boxes(frames, others):
    assert [(frame.number, frame.time) for frame in frames] == [(k, k / 2) for k in range(8, 13)]
    corners = np.array([box[2:] for box in BOXES])
    np.testing.assert_allclose(
        np.concatenate([f.positions for f in frames]), (corners + np.array([9, 4])) / 4
    )
    found = {name: np.concatenate([f.attributes[name] for f in frames]) for name in frames[0].attributes}
    np.testing.assert_allclose(np.c_[found.pop("left"), found.pop("top")], corners)
    assert {name: set(values.tolist()) for name, values in found.items()} == {
        name: {value} for name, value in ({"width": 18, "height": 8} | others).items()
    }


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("format", TABLES)
def test_each_format_is_recognised_and_gives_the_same_boxes(frames, format, way):
    content, others = TABLES[format]
    assert_the_boxes(frames(SAVED[way](content), **SCALED), others)


@pytest.mark.parametrize(
    ("pattern", "columns"),
    [
        ("{f} {l} {t} {r} {b} 0.75 4", "frame,x1,y1,x2,y2,score,class"),
        ("{f},{l}.0,{t},{r},{b},0.75", "frame,x1,y1,x2,y2,score"),
        ("{f},{id},{l},{t},{r},{b},0.75,4", "frame,_,x1,y1,x2,y2,score,class"),
        ("{f},{id},{x},{y},18,8,0,0,0,0,0,0", "frame,_,x,y,width,height"),
    ],
)
def test_other_columns_are_not_taken_for_motchallenge_and_the_advice_reads_them(frames, pattern, columns):
    with pytest.raises(InputError, match=f"has no header.*--columns {columns}(, or|$)"):
        frames(rows(pattern), **SCALED)
    names = columns.split(",")
    assert_the_boxes(
        frames(rows(pattern), names=names, **SCALED), {k: v for k, v in FULL.items() if k in names}
    )


@pytest.mark.parametrize(
    "pattern", ["{f},{l},{t},18,8,0.75", "{f},4,{l},{t},18,8", "{f},{id},{x},{y},12.5,-3,0"]
)
def test_numbers_that_make_no_ids_and_boxes_are_refused(frames, pattern):
    with pytest.raises(InputError, match=r"--columns.*--input-format mot"):
        frames(rows(pattern), **SCALED)


def test_named_columns_replace_a_header_and_must_be_there(frames):
    content = rows("{f},{l},{t},{r},{b}", "n,a,b,c,d")
    assert_the_boxes(frames(content, names=["frame", "x1", "y1", "x2", "y2"], **SCALED), BARE)
    with pytest.raises(InputError, match=r"5 cells.*names 6"):
        frames(content, names=["frame", "x1", "y1", "x2", "y2", "score"], **SCALED)


@pytest.mark.parametrize(
    ("plane", "world", "position"),
    [
        ("0 0", "11.32{f}1 44.49{id}17", [11.3281, 44.49117]),
        ("3.5 2.5", "684{l} 4929{t}", [684592, 4929196]),
        ("{f}.5 {id}.5", "444 444", [8.5, 1.5]),
    ],
)
def test_kw18_gives_the_world_or_else_the_tracking_plane(frames, plane, world, position):
    first = frames(
        rows(f"{{id}} 5 {{f}} {plane} 0 0 {{x}} {{y}} {{l}} {{t}} {{r}} {{b}} 144 {world} 0 {{f}}.25")
    )[0]
    assert (first.time, first.positions[0].tolist()) == (8.25, position)


def test_pixels_are_not_taken_for_metres_where_the_format_says_what_they_are(frames):
    filtered = "{id} 5 {f} {l} {y} 0 0 {x} {y} {l} {t} {r} {b} 144 {l} {y} 0 {f}.5".replace(
        "{l} {y}", "{x}.9 {b}"
    )
    for content in (rows(filtered), TABLES["viame"][0], TABLES["coco"][0]):
        with pytest.raises(InputError, match="in pixels; give their scale with --pixel-size"):
            frames(content, fps=2)


@pytest.mark.parametrize(
    ("second", "above"),
    [("a.png", "# metadata,fps: 0.5,exported_by: dive"), ("00:00:{twice:02}.000000", "#")],
)
def test_viame_gives_times_for_a_video(frames, second, above):
    lines = [f"1,{second.format(twice=2 * k)},{k},{k},0,{k + 9},9,1,-1" for k in range(3)]
    assert [frame.time for frame in frames([VIAME, above, *lines], pixel_size_m=1)] == [0, 2, 4]


def test_a_bbox_of_an_unknown_tool_needs_its_format_named(frames):
    content = json.dumps([{"frame": record["image_id"], "bbox": record["bbox"]} for record in COCO])
    with pytest.raises(InputError, match="--input-format coco"):
        frames(content, **SCALED)
    assert_the_boxes(frames(content, format="coco", **SCALED), BARE)


def labels(save, line):
    for frame in range(8, 13):
        shares = [
            np.array([left, top, left + 18, top + 8]) / (2000, 1000, 2000, 1000)
            for f, _, left, top in BOXES
            if f == frame
        ]
        path = save(f"labels/clip2_{frame}.txt", [line(*box) for box in shares], " ")
    save("labels/classes.txt", "car\n")
    return path.parent


def centred(left, top, right, bottom):
    return 4, (left + right) / 2, (top + bottom) / 2, round(right - left, 6), round(bottom - top, 6)


@pytest.mark.parametrize(
    ("line", "others"),
    [
        (centred, {"class": "4"}),
        (lambda *box: (*centred(*box), 0.75), FULL),
        (lambda *box: (*centred(*box), 17), {"class": "4"}),
        (lambda *box: (*centred(*box), 0.75, 17), FULL),
        (lambda a, b, c, d: (4, a, b, c, b, c, d, a, d, 0.75), FULL),
    ],
    ids=["plain", "confidence", "track id", "both", "oriented"],
)
def test_yolo_labels_go_by_the_number_in_their_names(save, line, others):
    folder = labels(save, line)
    assert_the_boxes(list(read_detections(folder, image_size=(2000, 1000), **SCALED).frames()), others)


def test_a_yolo_folder_names_the_file_and_line_that_is_wrong(save):
    folder, options = labels(save, centred), {"image_size": (2000, 1000), **SCALED}
    with pytest.raises(InputError, match="--image-size"):
        read_detections(folder, **SCALED)
    save("labels/clip2_13.txt", "")
    assert [len(frame) for frame in read_detections(folder, **options).frames()] == [3] * 5 + [0]
    save("labels/clip2_13.txt", "4 0.5 0.5 0.1 0.1\n4 0.5 nan 0.1 0.1\n")
    with pytest.raises(InputError, match=r"clip2_13.txt, line 2: y is 'nan'"):
        read_detections(folder, **options)
    save("labels/other_1.txt", "")
    with pytest.raises(InputError, match="not frames of one video"):
        read_detections(folder, **options)


def test_a_table_of_shares_needs_the_image_size(frames):
    content = "frame,x1,y1,x2,y2\n1,0.25,0.5,0.75,1\n"
    with pytest.raises(InputError, match="--image-size"):
        frames(content, **SCALED)
    assert frames(content, image_size=(800, 400), **SCALED)[0].positions.tolist() == [[100, 75]]


def test_a_spreadsheet_error_in_the_first_row_is_no_remark(frames):
    with pytest.raises(InputError, match="line 1: frame is '#REF!'"):
        frames("#REF!" + TABLES["mot of six"][0][1:], **SCALED)
