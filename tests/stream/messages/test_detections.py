"""What a frame message may say of its detections, besides ground positions."""

import json

import numpy as np
import pyproj
import pytest

from spaam_core import Frame, formats
from spaam_stream.messages.detections import read_detections
from spaam_stream.messages.frames import Refusal, encode_frame, open_envelope
from tests.stream.support import message, validator

BOXES = [
    {
        "x1": 91,
        "y1": 196,
        "x2": 109,
        "y2": 204,
        "score": 0.9,
        "class": 2,
        "feature_0": 1,
        "plate": "007",
        "other": 1,
    },
    {
        "x1": 891,
        "y1": 296,
        "x2": 909,
        "y2": 304,
        "score": None,
        "class": "bus",
        "feature_0": 0.5,
        "plate": None,
        "other": 2,
    },
]
TO_DEGREES = pyproj.Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True)
IMAGE = [(0, 0), (1000, 0), (1000, 800), (0, 800)]


def degrees(pixels):
    return [list(TO_DEGREES.transform(684000 + x / 4, 4929000 - y / 4)) for x, y in pixels]


def read(content):
    value = content if isinstance(content, bytes) else json.dumps(content).encode()
    return read_detections(open_envelope(value, 2**25, 100), 100)


def lists(attributes):
    return {
        name: [None if value != value else value for value in column.tolist()]
        for name, column in attributes.items()
    }


def test_boxes_and_attributes_read_the_same_from_rows_columns_and_a_replay():
    rows = message(0, detections=BOXES, keep=["plate"])
    columns = rows | {"columns": {name: [box[name] for box in BOXES] for name in BOXES[0]}}
    del columns["detections"]
    found = read(rows)
    replayed = json.loads(
        encode_frame("north", Frame(0, 0, found.positions, attributes=found.attributes), False)
    )
    for form in (rows, columns, replayed):
        validator("frame").validate(form)
        assert read(form).positions.tolist() == [[100, 200], [900, 300]]
        assert lists(read(form).attributes) == {
            **{"score": [0.9, None], "class": ["2", "bus"], "feature_0": [1, 0.5], "plate": ["007", ""]},
            **{"width": [18, 18], "height": [8, 8], "left": [91, 891], "top": [196, 296]},
        }


def test_an_optional_value_of_no_use_costs_no_detection():
    found = read(
        message(0, detections=[{"x": 1, "y": 2, "score": "high", "class": {"car": 0.9}, "height": 80}])
    )
    assert (found.positions.tolist(), found.unread) == ([[1, 2]], ["score", "class"])
    assert lists(found.attributes) == {"score": [None], "class": [""]}


@pytest.mark.parametrize(
    "geometry",
    [
        {"homography": [0.25, 0, 684000, 0, -0.25, 4929000, 0, 0, 1], "crs": "EPSG:32632"},
        {"homography": [np.diag([2, 2, 1]).tolist(), [[1, 0, 8], [0, 1, 0], [0, 0, 1]]]}
        | {"world_file": [0.125, 0, 0, -0.125, 683999, 4929000], "crs": "EPSG:32632"},
        {"control_points": [[*pixel, *place] for pixel, place in zip(IMAGE, degrees(IMAGE), strict=True)]},
        {"corners": degrees(IMAGE)},
    ],
    ids=["homography", "steps and world file", "control points", "corners"],
)
def test_every_way_to_the_ground_gives_the_same_places_and_footprint(geometry):
    content = message(0, detections=BOXES, image_size=[1000, 800], **geometry)
    validator("frame").validate(content)
    found = read(content)
    assert found.lonlat
    np.testing.assert_allclose(found.positions, degrees([(100, 200), (900, 300)]), rtol=0, atol=2e-8)
    np.testing.assert_allclose(found.view.footprint, [degrees(IMAGE)], rtol=0, atol=2e-8)


@pytest.mark.parametrize("detections", [[], [{"lon": 11.3, "lat": 44.4}]])
@pytest.mark.parametrize("field", ["footprint", "corners"])
def test_a_footprint_may_come_alone(field, detections):
    found = read(message(0, detections=detections, **{field: degrees(IMAGE)}))
    assert found.view.footprint.tolist() == [degrees(IMAGE)]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"keep": "plate"}, "keep is 'plate'"),
        ({"camera": "a", "cameras": 0}, "cameras is 0"),
        ({"world_file": [1, 0, 0, -1, 0, 0]}, "needs crs"),
        ({"corners": degrees(IMAGE)}, "need image_size"),
        ({"corners": degrees(IMAGE), "homography": np.eye(3).tolist()}, "give one"),
        ({"homography": [np.eye(3).tolist()] * 65}, "65 steps"),
        ({"homography": [1, 0, 0, 0, 1, 0, 0, 0, None]}, "3x3 numbers"),
        ({"detections": [{f"feature_{k}": 1 for k in range(257)}]}, "257 features"),
    ],
)
def test_fields_that_cannot_work_are_refused_with_the_cause(fields, said):
    with pytest.raises(Refusal, match=said):
        read(message(0, **fields))


ALIKE = {
    "other names": [{"det_id": "a", "cx": 5, "cy": 6, "conf": 0.5, "label": "car", "w": 4, "h": 2}],
    "corners": [{"xmin": 3, "ymin": 5, "xmax": 7, "ymax": 7, "Confidence": "0.5", "cls": 2.0}],
    "a box in one field": [{"bbox": [3, 5, 7, 7], "class": True}],
    "a nested box": [{"box": {"x1": 3, "y1": 5, "x2": 7, "y2": 7}, "class": ["car"]}],
    "kept": [{"x": 5, "y": 6, "label": "A7", "latitude": 44.5, "plate": 7}],
}


@pytest.mark.parametrize("columnar", [False, True])
@pytest.mark.parametrize("kind", ALIKE)
def test_a_file_and_the_service_read_a_message_alike(tmp_path, kind, columnar):
    rows = ALIKE[kind]
    # These are the sensor's own.
    content = message(
        0, detections=rows, lon=11.3, lat=44.5, width=4000, height=3000, camera={"focal_mm": 85}
    )
    content["keep"] = ["label", "latitude", "plate"] * (kind == "kept")
    if columnar and kind != "a nested box":
        content["columns"] = {name: [value] for name, value in content.pop("detections")[0].items()}
    (tmp_path / "frames.jsonl").write_text(json.dumps(content))
    (in_file,), in_service = formats.read_detections(tmp_path / "frames.jsonl").frames(), read(content)
    assert in_file.positions.tolist() == in_service.positions.tolist() == [[5, 6]]
    assert lists(in_file.attributes) == lists(in_service.attributes)
    if kind == "other names":
        assert (in_service.ids, in_service.attributes["class"].tolist()) == (["a"], ["car"])
    if kind == "kept":
        assert lists(in_file.attributes) == {"label": ["A7"], "latitude": ["44.5"], "plate": ["7"]}


def test_pixels_are_not_taken_for_metres():
    with pytest.raises(Refusal, match="x_px is not in metres"):
        read(message(0, detections=[{"x_px": 1, "y_px": 2}]))


def test_a_number_that_json_cannot_hold_costs_only_its_detection():
    value = json.dumps(message(0, detections=[{"x": 777, "y": 2}, {"x": 3, "y": 4}, 5])).replace(
        "777", "1e999"
    )
    np.testing.assert_equal(read(value.encode()).positions, [[np.nan, 2], [3, 4], [np.nan, np.nan]])
