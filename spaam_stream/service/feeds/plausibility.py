"""Warns of a feed whose clock or scale spoils its tracks, although no single frame is wrong."""

import logging

import numpy as np

from spaam_core import Points
from spaam_core.data import clocks
from spaam_core.data.scale import ScaleCheck
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.ordering import Entry

_FRAMES_PER_CHECK = 25

log = logging.getLogger(__name__)


class Plausibility:
    """For one run of a feed. It says each thing once."""

    def __init__(self, feed: str, metrics: Metrics) -> None:
        self._feed, self._metrics = feed, metrics
        self._frames: list[Entry] | None = []
        self._from_pixels = False
        self._scale: ScaleCheck | None = ScaleCheck()

    def note_frame(self, entry: Entry) -> None:
        if self._frames is not None:
            self._frames.append(entry)
            if len(self._frames) >= _FRAMES_PER_CHECK:
                self._check_times()

    def note_points(self, points: Points, lonlat: bool, from_pixels: bool) -> None:
        """Lon and lat that come as such have no scale that anybody had to choose."""
        if self._scale is not None and (from_pixels or not lonlat):
            self._from_pixels = from_pixels
            self._scale.add(points)
            if self._scale.has_enough:
                self._check_scale(lonlat)

    def finish(self, lonlat: bool) -> None:
        self._check_times()
        self._check_scale(lonlat)

    def _check_times(self) -> None:
        if frames := self._frames:
            self._frames = []
            numbers, times = np.array([f.number for f in frames], float), np.array([f.time for f in frames])
            if complaint := clocks.uneven_times(numbers, times):
                self._frames = None
                self._metrics.events.labels("uneven_times").inc()
                cause = f"{complaint.cause}; send the time of exposure, or frame / {complaint.fps}"
                log.warning("times are uneven", extra={"feed": self._feed, "cause": cause})

    def _check_scale(self, lonlat: bool) -> None:
        check, self._scale = self._scale, None
        if check and (doubt := check.doubt(lonlat, self._from_pixels)):
            self._metrics.events.labels("odd_scale").inc()
            guess = f"; distances may be {doubt.factor:.2g} times as long" if doubt.factor else ""
            cause = doubt.cause + guess
            log.warning("the scale or the frame rate seems wrong", extra={"feed": self._feed, "cause": cause})
