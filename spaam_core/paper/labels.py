"""Joins labelled tracks to their detections, for `spaam fit`."""

from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.formats import Detections, TrackTable
from spaam_core.paper.evidence import Links


class Labelled(NamedTuple):
    """The detections of the frames that have labels, in order of time."""

    position: Floats
    time: Floats
    vehicle: Ints  # from 0, or NONE for a detection without a label

    def take(self, rows: Ints) -> "Labelled":
        return Labelled(self.position[rows], self.time[rows], self.vehicle[rows])

    def unlinked(self) -> LinkGraph:
        frame, nothing = np.unique(self.time, return_inverse=True)[1], np.full(len(self.time), NONE, np.int32)
        return LinkGraph(self.position, self.time, frame, nothing, nothing.copy(), np.ones(len(frame)), 0)

    def true_links(self, max_gap_s: float) -> Links:
        order = np.lexsort((self.time, self.vehicle))
        order = order[self.vehicle[order] != NONE]
        step_s = np.diff(self.time[order])
        linked = (np.diff(self.vehicle[order]) == 0) & (step_s > 0) & (step_s <= max_gap_s)
        links = Links(*np.full((2, len(self.time)), NONE, np.int32))
        links.join(order[:-1][linked], order[1:][linked])
        return links


def labelled_detections(detections: Detections, truth: TrackTable) -> Labelled:
    """A label names a detection, or has its own position."""
    if truth.points.interpolated.all():
        return _by_position(detections, truth)
    labels = truth.points[~truth.points.interpolated]
    numbers = set(labels.frame.tolist())
    frames = [frame for frame in detections.frames() if frame.number in numbers]
    keys = [(frame.number, name) for frame in frames for name in frame.ids.tolist()]
    row_of, rows = {key: row for row, key in enumerate(keys)}, []
    for number, name in zip(labels.frame.tolist(), labels.detection_id.tolist(), strict=True):
        if (number, name) not in row_of:
            raise InputError(
                f"{truth.name} labels detection {name!r} of frame {number}, which the detections do not "
                "hold; give the file that was labelled"
            )
        rows.append(row_of[number, name])
    vehicle = np.full(len(keys), NONE)
    vehicle[rows] = np.unique(labels.track_id, return_inverse=True)[1]
    time = np.repeat([frame.time for frame in frames], [len(frame) for frame in frames])
    return Labelled(np.concatenate([frame.positions for frame in frames]), time, vehicle)


def _by_position(detections: Detections, truth: TrackTable) -> Labelled:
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
    vehicle = np.unique(labels.track_id, return_inverse=True)[1]
    labelled = Labelled(detections.coordinates.to_tracker(labels.position), time, vehicle)
    return labelled.take(np.argsort(time, kind="stable"))
