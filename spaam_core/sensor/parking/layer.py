"""Keeps the spots in step with the feed."""

import numpy as np

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Floats
from spaam_core.ground.nearby import index_rows
from spaam_core.motion.tracks import ESTABLISHED, Tracks
from spaam_core.sensor.estimates import Average
from spaam_core.sensor.parking.finding import add_car_parks, add_spots, mark_unmoved
from spaam_core.sensor.parking.following import LEAST_LANDMARKS, common_shift, follow_spots, spot_tails
from spaam_core.sensor.parking.spots import (
    IDLE,
    LEAST_DETECTIONS,
    LOCKED,
    MOVING_MPS,
    PATIENCE_SCANS,
    SPOT,
    Layer,
)

# Tracks are tested this often, since a test reads all of a track's rows.
_TEST_EVERY_S = 0.45
# At shorter intervals, rows are learnt from before any track has had the time to move.
_VIDEO_S = 0.25
# m². Not even a perfect detector's spots get a narrower gate, since the picture drifts.
_LEAST_NOISE = 0.15**2
# Spots are at most this many times as noisy as the traffic. Cars that creep would else widen their own gate.
_MOST_NOISE = 3.0
# All spots may drift together at up to this speed, as a mean over so many seconds.
_MOST_DRIFT_MPS, _DRIFT_S = 0.22, 6.0


class ParkedCars:
    """Keeps the buffer's column "spot_offset", by which publishing makes parked cars stand still."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        buffer.add_column("spot", SPOT)
        buffer.add_column("company", np.int32)
        self.noise = Average(0.0, 0.0)
        self._shift: Floats = np.zeros(2)
        self._correction: Floats = np.zeros(2)
        self._usual = np.zeros((2, 2))  # the shift's mean over `_DRIFT_S`, with registration and without
        self._tested_t = -np.inf

    def admit(self, tracks: Tracks, first: int, correction: Floats) -> None:
        """Find the spots among the rows from `first` on, which registration has moved by `correction`."""
        buffer = self._buffer
        buffer["company"][first:] = 0
        if first > buffer.first_open and tracks.newest_t - self._tested_t >= _TEST_EVERY_S:
            self._tested_t, layer = tracks.newest_t, self._layer(tracks, self._shift)
            layer = layer._replace(noise=max(layer.noise, tracks.dynamics.noise))
            add_spots(
                tracks,
                layer,
                buffer["neighbour"],
                buffer["origin"],
                buffer["still_since"],
                buffer.first_open,
                first,
            )
            add_car_parks(tracks, layer, buffer["neighbour"], buffer.first_open, first)
        change, self._correction = correction - self._correction, correction
        if not len(tails := spot_tails(tracks, first)):
            return
        index = index_rows(tracks.detections, first)
        # Registration follows the traffic. Its correction may suit the parked cars too, or displace them.
        guesses = [self._shift, self._shift + change][: 1 + bool(change.any())]
        share, *shift = max(common_shift(tracks, self._layer(tracks, each), index, tails) for each in guesses)
        # A shift that goes on growing, with registration and without, is a jam that creeps.
        both = np.array([shift, shift - correction])
        if np.hypot(*(both - self._usual).T).min() < _MOST_DRIFT_MPS * _DRIFT_S:
            self._shift = np.array(shift)
        followed = np.array([self._shift, self._shift - correction])
        self._usual += (followed - self._usual) * min(tracks.interval_s / _DRIFT_S, 1.0)
        # If most spots are empty at once, it is the picture that has moved, and the search must follow it.
        patience = PATIENCE_SCANS if share > 0.5 else 0
        self.noise.add(*follow_spots(tracks, self._layer(tracks, self._shift), index, tails, patience))

    def screen(self, tracks: Tracks, first: int, end: int) -> None:
        """Before these rows are learnt from, mark those of parked cars that are not spots, or not yet."""
        if tracks.interval_s > _VIDEO_S:
            mark_unmoved(tracks, self._buffer["origin"], self._buffer.first_open, first, end)
        # A car that was not known to be parked when its frame came is nobody's second detection.
        neighbours = self._buffer["neighbour"][first:end]
        close = np.flatnonzero(neighbours["offset"])
        close = close[tracks.detections["parked"][first + close + neighbours["offset"][close]] != 0]
        for name in ("offset", "split", "duplicate"):
            neighbours[name][close] = 0

    def conclude(self, end: int) -> None:
        """A marked row before `end` is published as any other if the search has found its car to move."""
        buffer, motion = self._buffer, self._buffer["motion"]
        # What has never moved is published only in company, and parked cars are nobody's neighbours.
        held = slice(buffer.first_open, None)
        buffer["may_stand"][held] &= np.abs(buffer["detection"]["parked"][held]) != 1
        buffer["may_stand"][held] |= buffer["company"][held]
        closing = slice(buffer.first_open, end)
        searched = buffer["detection"]["parked"][closing] != LOCKED
        rows = later = closing.start + np.flatnonzero(searched & ~np.isnan(buffer["spot_offset"][closing, 0]))
        for _ in range(PATIENCE_SCANS if len(rows) else 0):
            state = motion[later]  # A young track's speed is mostly noise.
            moves = (np.hypot(state["vx"], state["vy"]) > MOVING_MPS) & (state["seen"] >= ESTABLISHED)
            buffer["spot_offset"][rows[moves]] = np.nan
            later = np.where(buffer["successor"][later] == NONE, later, buffer["successor"][later])

    def recall(self) -> None:
        """Resume from the final rows."""
        buffer = self._buffer
        parked = ~np.isnan(buffer["spot_offset"][:, 0])
        buffer["detection"]["parked"] = IDLE * parked
        buffer["spot"]["x"], buffer["spot"]["y"] = (buffer["position"] + buffer["spot_offset"]).T
        buffer["spot"]["count"], buffer["spot"]["calm"] = LEAST_DETECTIONS, PATIENCE_SCANS
        buffer["company"][:] = buffer["may_stand"][:] = ~parked | (buffer["sequence"] > 0)

    def _layer(self, tracks: Tracks, shift: Floats) -> Layer:
        noise = self.noise.value if self.noise.weight > LEAST_LANDMARKS else tracks.dynamics.noise
        noise = min(noise, _MOST_NOISE * tracks.dynamics.noise)
        columns = (self._buffer[name] for name in ("spot", "spot_offset", "company", "stale"))
        return Layer._make((*columns, float(shift[0]), float(shift[1]), max(float(noise), _LEAST_NOISE)))
