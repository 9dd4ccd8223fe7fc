"""A feature does not stop working at some count."""

import numpy as np

from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.buffer.rows import Buffer
from spaam_core.runtime.threads import Workers
from spaam_core.sensor.footprints import Footprints

SQUARE = np.array([(0, 0), (9, 0), (9, 9), (0, 9)], float)


def test_a_class_that_comes_after_thousands_of_others_is_settled():
    tracker, parts = Tracker(TrackerSettings(workers=1)), []
    crowd = np.c_[np.arange(1500) * 60.0, np.full(1500, 900)]
    tracker.push(Frame(0, 0, crowd, attributes={"class": [f"kind {k}" for k in range(1500)]}))
    for k in range(1, 12):
        parts.append(tracker.push(Frame(k, k, [(10.0 * k, 0)], attributes={"class": ["tram"]})).points)
    points = Points.concatenate([*parts, tracker.finish().points])
    assert points.attributes["track_class"].tolist() == ["tram"] * 11


def test_classes_that_no_row_has_give_their_numbers_back():
    buffer = Buffer(0)
    for k in range(20):
        names = [f"{k} {n}" for n in range(400)]
        first = buffer.append(
            Frame(k, k, np.c_[np.arange(400), np.zeros(400)], attributes={"class": names}), 1
        )
        assert np.array(list(buffer.classes))[buffer["class"][first:]].tolist() == names
        if k:
            buffer.close_frames(1, np.zeros(400, bool), Workers())
    assert len(buffer.classes) <= 1000 + 2 * 400


def test_the_footprint_of_every_camera_counts():
    footprints = Footprints()
    footprints.admit(0, 0.0, SQUARE + 10 * np.arange(512)[:, None, None])
    assert footprints.sight.areas[0] == 512
