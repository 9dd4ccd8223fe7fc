"""Which tracks, among marks in memory, passed through an area or hold a detection."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from spaam_core.data.arrays import Flags
from spaam_core.data.plane import Plane
from spaam_core.data.tracks import Points
from spaam_core.tracks.journeys import first_time_in
from spaam_stream.viewer.marks import END, Marks, Sheet, classes_of, metres_of

MAX_FOUND = 6


class Passage(NamedTuple):
    track_id: int
    time: float
    track_class: str

    @staticmethod
    def of(points: Points, time: float) -> "Passage":
        return Passage(int(points.track_id[0]), time, "".join(classes_of(points[-1:])))


def passages(
    marks: Marks, sheet: Sheet, area: shapely.Geometry, start: float, end: float
) -> Iterator[Passage]:
    """`area` is in the feed's coordinates. It is judged as the archive judges it."""
    west, south, east, north = shapely.transform(area, sheet.projection.to_metres).buffer(1).bounds
    order = np.flatnonzero(~marks.flagged(END))
    order = order[np.lexsort((marks.rows["time"][order], marks.rows["track_id"][order]))]
    rows = marks.rows[order]
    ids, times, places = rows["track_id"], rows["time"], metres_of(rows)
    following = np.arange(len(rows)) + np.append(ids[1:] == ids[:-1], False)[: len(rows)]
    near: Flags = (
        (np.minimum(places, places[following]) <= (east, north)).all(axis=1)
        & (np.maximum(places, places[following]) >= (west, south)).all(axis=1)
        & (times <= end)
        & (times[following] >= start)
    )
    chosen = order[np.isin(ids, ids[near])]
    plane = Plane.around(shapely.get_coordinates(area)[0], sheet.projection.lonlat)
    shapely.prepare(placed := plane.place(area))
    starts = np.unique(marks.rows["track_id"][chosen], return_index=True)[1]
    for first, last in pairwise([*starts, len(chosen)]):
        points = sheet.points(marks[chosen[first:last]])
        if (time := first_time_in(placed, plane, points, start, end)) is not None:
            yield Passage.of(points, time)


def detections(parts: Sequence[Marks], sheet: Sheet, detection_id: str, near: float) -> Points:
    found = Marks.concatenate([marks[marks.label == detection_id] for marks in parts])
    found = found[~found.flagged(END)]
    return sheet.points(found[np.argsort(np.abs(found.rows["time"] - near), kind="stable")[:MAX_FOUND]])
