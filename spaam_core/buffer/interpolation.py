"""Interpolated points for the frames in which a tracked vehicle went unseen."""

from dataclasses import replace

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer, OpenFrame
from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import TEXT, Floats, Ints
from spaam_core.data.attributes import missing as missing_values
from spaam_core.data.tracks import Points, Segments


class GapFiller:
    """A gap is filled when the detection after it becomes final, so recent final frames are remembered."""

    def __init__(self) -> None:
        self.numbers: Ints = np.empty(0, np.int64)
        self.times: Floats = np.empty(0)
        self.end_index = 0  # of the frame after the last one remembered

    def remember(self, frames: list[OpenFrame], longest_gap_s: float, most: int) -> None:
        if frames:
            first = max(
                int(np.searchsorted(self.times, frames[0].frame.time - longest_gap_s)) - 1,
                len(self.times) - most,
                0,
            )
            self.numbers = np.append(self.numbers[first:], [held.frame.number for held in frames])
            self.times = np.append(self.times[first:], [held.frame.time for held in frames])
            self.end_index = frames[-1].ordinal + 1

    def fill(self, segments: Segments, rows: Ints, buffer: Buffer) -> Segments:
        """The same segments, with a point in each frame between two detections. `rows` are their points'."""
        graph, first_index = buffer.graph, self.end_index - len(self.times)
        before = graph.predecessor[rows]
        bridged = (before != NONE) & (graph.frame[before] >= first_index)
        bridged[segments.offsets[:-1][segments.starts]] = False
        missing = np.where(bridged, graph.frame[rows] - graph.frame[before] - 1, 0)
        if not missing.any():
            return segments

        # Each point is repeated for the frames missing before it, and the copies are then moved back.
        source = np.repeat(np.arange(len(rows)), missing + 1)
        ends = np.cumsum(missing + 1)
        frames_back = ends[source] - 1 - np.arange(len(source))
        points, new = segments.points[source], np.flatnonzero(frames_back)
        tails = before[source[new]].astype(np.int64)
        frame = graph.frame[rows[source[new]]] - frames_back[new] - first_index
        start_s = self.times[graph.frame[tails] - first_index]
        start = smooth(graph, tails)
        # A gap begins where its tail was published, which the registration to the map may have moved.
        start[0][:] += buffer["moved"][tails] - buffer["steadied"][tails]
        points.position[new], points.velocity[new] = _between(*start, points[new], start_s, self.times[frame])
        points.frame[new], points.time[new] = self.numbers[frame], self.times[frame]
        points.detection_id[new] = np.array("", TEXT)
        for name, column in points.attributes.items():
            if name != "track_class":
                column[new] = missing_values(column, len(new))
        return replace(segments, offsets=np.append(0, ends)[segments.offsets], points=points)


def _between(
    position: Floats, velocity: Floats, end: Points, start_s: Floats, time: Floats
) -> tuple[Floats, Floats]:
    """A cubic through both ends. Its end speeds are capped, or it would loop where a vehicle waited."""
    span_s = (end.time - start_s)[:, None]
    share, chord = (time - start_s)[:, None] / span_s, end.position - position
    length_m = np.linalg.norm(chord, axis=1, keepdims=True)
    out, into = (
        step * np.minimum(1.0, 1.5 * length_m / (np.linalg.norm(step, axis=1, keepdims=True) + 1e-9))
        for step in (velocity * span_s, end.velocity * span_s)
    )
    square, cube = 3.0 * chord - 2.0 * out - into, out + into - 2.0 * chord
    place = position + share * (out + share * (square + share * cube))
    return place, (out + share * (2.0 * square + 3.0 * share * cube)) / span_s
