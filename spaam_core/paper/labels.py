"""Joins labelled tracks to their detections, for `spaam fit`."""

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.formats import Detections, TrackTable


def labelled_detections(detections: Detections, truth: TrackTable) -> tuple[Floats, Floats, Ints]:
    """The position, time and vehicle of each label. A label names a detection, or has its own position."""
    if truth.points.interpolated.all():
        return _by_position(detections, truth)
    labels = truth.points[~truth.points.interpolated]
    keys = list(zip(labels.frame.tolist(), labels.detection_id.tolist(), strict=True))
    wanted = set(keys)
    found = {
        (frame.number, name): (*position, frame.time)
        for frame in detections.frames()
        for name, position in zip(frame.ids.tolist(), frame.positions.tolist(), strict=True)
        if (frame.number, name) in wanted
    }
    for number, name in keys:
        if (number, name) not in found:
            raise InputError(
                f"{truth.name} labels detection {name!r} of frame {number}, which the detections do not "
                "hold; give the file that was labelled"
            )
    table = np.array([found[key] for key in keys])
    return table[:, :2], table[:, 2], labels.track_id


def _by_position(detections: Detections, truth: TrackTable) -> tuple[Floats, Floats, Ints]:
    labels = truth.points
    if not len(labels) or np.isnan(labels.position).any():
        raise InputError(f"{truth.name} needs rows that each have a detection_id, or else each a position")
    if truth.lonlat != detections.coordinates.file_lonlat:
        raise InputError(f"only one of {truth.name} and the detections is in lon/lat; convert one of them")
    time_of = {frame.number: frame.time for frame in detections.frames()}
    labels = labels[np.isin(labels.frame, list(time_of))]
    if not len(labels):
        raise InputError(f"{truth.name} has no frame in common with the detections, which give the times")
    time = np.array([time_of[number] for number in labels.frame.tolist()])
    return detections.coordinates.to_tracker(labels.position), time, labels.track_id
