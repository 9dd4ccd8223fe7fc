"""An unbroken run of frames: its clock, its plane, its buffer and its method."""

import math
from dataclasses import replace

import numpy as np

from spaam_core.association.engine import Engine, make_engine
from spaam_core.buffer import publishing
from spaam_core.buffer.interpolation import GapFiller
from spaam_core.buffer.rows import Buffer
from spaam_core.data.effort import Work
from spaam_core.data.frames import MAX_COORDINATE_M, Frame
from spaam_core.data.projection import Projection
from spaam_core.data.roadmap import RoadMap
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points, Segments
from spaam_core.roads.network import build_network
from spaam_core.runtime.threads import MIN_ROWS, Workers


class Run:
    """Times are in seconds since `epoch`. The first detections fix the plane, and with it the method."""

    def __init__(
        self, settings: TrackerSettings, roads: RoadMap | None, lonlat: bool, first_serial: int, epoch: float
    ) -> None:
        self.settings, self.roads, self.lonlat, self.epoch = settings, roads, lonlat, epoch
        self.buffer = Buffer(first_serial)
        self.gaps = GapFiller()
        self.now = self.final_until = -math.inf
        self.interval_s = 0.0
        self.projection: Projection | None = None
        self.engine: Engine | None = None
        self._workers = Workers(settings.workers)

    def start(self, projection: Projection) -> Engine:
        self.engine = make_engine(self.buffer, build_network(self.roads, projection), self.settings)
        self.projection = projection
        return self.engine

    def take(self, frame: Frame, work: Work) -> int:
        """Buffer and link a frame, and return the first of its rows."""
        with work.stage("project"):
            if self.projection is None and len(frame):
                self.start(Projection.around(frame.positions, self.lonlat))
            metres = self.projection.to_metres(frame.positions) if self.projection else frame.positions
            # Only the point opposite the origin is off the plane.
            metres = np.clip(metres, -2 * MAX_COORDINATE_M, 2 * MAX_COORDINATE_M)
            time = frame.time - self.epoch
            first_new = self.buffer.append(frame, metres, time, self.settings.max_gap_s)
            self.interval_s, self.now = time - self.now if self.now > -math.inf else 0.0, time
        if self.engine:
            self.engine.link(first_new, work)
        return first_new

    def refine(self, effort: int, work: Work) -> None:
        if self.engine:
            self.engine.refine(effort, work)

    def conclude(self, frame_count: int, effort: int, work: Work) -> None:
        if self.engine:
            self.engine.conclude(int(self.buffer.frame_starts()[frame_count]), effort, work)

    def close(self, frame_count: int, give_up_before: float) -> Segments:
        """Make the oldest frames final. The segments are in the plane's metres."""
        buffer, settings = self.buffer, self.settings
        segments, rows, keep = publishing.finalize(
            buffer, frame_count, give_up_before, settings.min_detections
        )
        self.gaps.remember(buffer.frames[:frame_count], max(settings.max_gap_s, settings.max_stop_s))
        if settings.fill_gaps:
            segments = self.gaps.fill(segments, rows, buffer)
        if frame_count:
            self.final_until = buffer.frames[frame_count - 1].time
        buffer.close_frames(frame_count, keep)
        return segments

    def unproject(self, points: Points) -> Points:
        if self.projection is None:
            return points
        from_metres = self.projection.from_metres
        parts = self._workers.over_range(
            lambda first, end: from_metres(points.position[first:end]), len(points), least=MIN_ROWS
        )
        return replace(points, position=np.concatenate(parts))
