"""Where in its box a vehicle stands, through a file and through a frame message."""

import json

import numpy as np
import pytest

from spaam_core import InputError
from spaam_core.formats import read_detections
from spaam_core.georeference import homography
from spaam_stream.messages import detections, frames

BOXES = np.array([(200.0, 800, 420, 1000), (900, 600, 1000, 700)])


def matrix_of(height_m, tilt_deg):
    """From the pixels of a 1920x1080 camera to level ground."""
    sin, cos = np.sin(np.radians(tilt_deg)), np.cos(np.radians(tilt_deg))
    rays = np.array([[1, 0, -960], [0, 1, -540], [0, 0, 1400]])
    return np.array([[height_m, 0, 0], [0, -height_m * cos, height_m * sin], [0, sin, cos]]) @ rays


def from_file(tmp_path, matrix, **options):
    np.savetxt(tmp_path / "h.txt", matrix)
    rows = "".join("0,{},{},{},{}\n".format(*box) for box in BOXES)
    (tmp_path / "d.csv").write_text("time,x1,y1,x2,y2\n" + rows)
    found = read_detections(tmp_path / "d.csv", homographies=[tmp_path / "h.txt"], **options)
    return next(found.frames()).positions


def from_message(**fields):
    boxes = [dict(zip(("x1", "y1", "x2", "y2"), box, strict=True)) for box in BOXES.tolist()]
    text = json.dumps({"feed": "a", "frame": 0, "time": 0, "detections": boxes, **fields})
    return detections.read_detections(frames.open_envelope(text.encode(), 10**6, 10), 10).positions


@pytest.mark.parametrize(
    ("height_m", "tilt_deg", "options", "share"),
    [
        (8, 75, {}, 1.0),
        (60, 45, {"image_size": (1920, 1080)}, 1.0),
        (900, 70, {"image_size": (1920, 1080)}, 1.0),
        (30, 15, {"image_size": (1920, 1080)}, 0.5),
        (80, 3, {}, 0.5),
        (3000, 45, {"image_size": (1920, 1080)}, 0.5),
        (8, 75, {"box_anchor": "centre"}, 0.5),
        (80, 0, {"box_anchor": "foot"}, 1.0),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_foot_is_taken_where_the_view_is_oblique(tmp_path, height_m, tilt_deg, options, share, sign):
    matrix = sign * matrix_of(height_m, tilt_deg)
    expected = homography.apply(matrix, BOXES[:, :2] + (0.5, share) * (BOXES[:, 2:] - BOXES[:, :2]))
    assert from_file(tmp_path, matrix, **options) == pytest.approx(expected)
    assert from_message(homography=matrix.tolist(), **options) == pytest.approx(expected)


@pytest.mark.parametrize(("pitch_deg", "anchor"), [(-88, "centre"), (-40, "foot")])
def test_a_pose_tells_too(pitch_deg, anchor):
    pose = {
        "lon": 9,
        "lat": 50,
        "height_above_ground_m": 70,
        "hfov_deg": 60,
        "heading_deg": 20,
        "sensor_elevation_deg": pitch_deg,
    }
    told = from_message(pose=pose, image_size=[1920, 1080])
    assert (told == from_message(pose=pose, image_size=[1920, 1080], box_anchor=anchor)).all()


def test_an_unknown_anchor_is_refused(tmp_path):
    with pytest.raises(InputError, match="'feet'; it must be one of auto, centre, foot"):
        from_file(tmp_path, np.eye(3), box_anchor="feet")
    with pytest.raises(frames.Refusal, match="'feet'; it must be one of auto, centre, foot"):
        from_message(homography=np.eye(3).tolist(), box_anchor="feet")
