"""Keeps one tracker's buffer registered to the map."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spaam_core.buffer.graph import MAX_CONTEXT, NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import Arrays, Flags, Floats, Ints, Records, pairs, record
from spaam_core.data.frames import Frame
from spaam_core.data.places import Complexes, as_complex, as_pairs
from spaam_core.data.settings import TrackerSettings
from spaam_core.data.tracks import Points
from spaam_core.mapfit import stored
from spaam_core.mapfit.correction import Correction
from spaam_core.mapfit.fit import Fit, refit
from spaam_core.mapfit.matching import SAMPLE, lie_on_roads, match
from spaam_core.mapfit.search import APART_M, SEARCH_M
from spaam_core.mapfit.solving import solve
from spaam_core.mapfit.steadying import Steadying
from spaam_core.roads.network import RoadNetwork

# For the road terms: a row's shift onto the map, the trust in the map there, and 1 if those have changed.
_ON_MAP = record(shift=(np.float32, 2), trust=np.float32, changed=np.int32)
_STORED_COLUMNS = "steadied", "moved"
# The time between fits: when it has just become unsure, while it follows a drift, and otherwise.
_UNSURE_S, _MOVING_S, _RIGHT_S = 1.0, 4.0, 8.0
# Slower things are left out: parked cars, and roofs, which seem to move at 3 m/s under an orbit.
_ROAD_SPEED_MPS = 4.0
# A sample's track has kept that speed for this long, so that noise at video rates does not pass for it.
_DRIVEN_S = 0.8
_MAX_NEW_SAMPLES = 4000
# Rows that are not final are placed anew if a fit changes their mean shift or trust by this much.
_NOTICED_M, _NOTICED_TRUST = 1.5, 0.2
# A feed is steadied once it has been this far across the roads. Less is within the fit's own noise.
_ADRIFT_M = 3.0
# A fit that is less certain than this, as along one straight road, would add more drift than it takes out.
_VAGUE_M = 10.0
# Until its samples span this long, a field changes more by learning than by the feed's drift.
_SETTLING_S = 8.0
# A final point is moved by the first fit that has seen this far beyond it, or else by the newest.
_HINDSIGHT_S = 8.0
# A track catches up with a changed correction at this speed, and so never jumps.
_GLIDE_MPS = 1.5


class Stage(NamedTuple):
    """The registration from the time `made` on."""

    made: float = -math.inf
    fit: Fit = Fit()
    steadying: Steadying = Steadying()


class MapRegistration:
    """Fits the buffer's traffic to `network`, tells the road terms, and moves the points that are published.

    It owns three columns: `on_map`; `steadied`, which was added to a row's position to take out the drift;
    and `moved`, how far from its place in the feed the row was last published, or NaN if it never was.
    """

    def __init__(self, buffer: Buffer, network: RoadNetwork | None, settings: TrackerSettings) -> None:
        buffer.add_column("on_map", _ON_MAP)
        buffer.add_column("steadied", np.float64, 2)
        buffer.add_column("moved", np.float32, 2)
        self._buffer, self._may_move = buffer, not settings.keep_feed_coordinates
        has_map = network is not None and len(network.segments) > 0
        self._network = network if has_map and settings.register_to_map else None
        self._taken_as_it_is = has_map and not settings.register_to_map
        self._stages = [Stage()]  # from the last that is older than the open rows
        self._tried = -math.inf
        self._summary: tuple[Fit | None, dict[str, float]] = None, {}
        self._idle = self._network is None  # It is not, if a snapshot's points were steadied or moved.
        if self._network:
            # This compiles the kernels, for which a live feed must not wait when its first vehicle drives.
            nothing = np.zeros(1, SAMPLE)
            solve(nothing, match(self._network, nothing, Correction()), Correction())
            segments = self._network.segments
            starts = pairs(segments, "x", "y")
            ends = np.concatenate(
                [starts, starts + pairs(segments, "dx", "dy") * segments["length_m"][:, None]]
            )
            self._bounds = ends.min(axis=0) - SEARCH_M, ends.max(axis=0) + SEARCH_M

    @property
    def fit(self) -> Fit:
        """The newest."""
        return self._stages[-1].fit

    def admit(self, first_new: int) -> None:
        """Fit again if it is due; then steady the new rows, from `first_new` on, and put them on the map."""
        buffer, before = self._buffer, self.fit
        if self._idle:
            if self._taken_as_it_is:
                self._place(first_new)
            return
        position = buffer["position"][first_new:]
        buffer["moved"][first_new:], buffer["steadied"][first_new:] = np.nan, 0.0
        wait_s = _MOVING_S if self._stages[-1].steadying.drift.any() else _RIGHT_S
        if not before.sure:
            wait_s = float(np.clip(buffer.now - before.searching_since, _UNSURE_S, _MOVING_S))
        if self._network and buffer.now - self._tried >= wait_s - 1e-3:
            self._tried = buffer.now
            unfitted = not (before.sure or len(before.samples))
            if len(samples := self._new_samples()):
                self._begin_stage(refit(before, self._network, samples))
            elif unfitted and lie_on_roads(self._network, as_complex(position)):
                # In clutter the first tracks need the map, so it is believed before they can confirm it.
                self._stages[-1] = self._stages[-1]._replace(made=buffer.now, fit=Fit(trust=np.ones(9)))
        while len(self._stages) > 1 and self._stages[1].made <= buffer.final_until:
            del self._stages[0]
        steadying = self._stages[-1].steadying
        if steadying.applied.any() or steadying.drift.any():
            buffer["steadied"][first_new:] = as_pairs(steadying.at(as_complex(position), buffer.now))
            position += buffer["steadied"][first_new:]
        self._place(first_new)

    def _begin_stage(self, fit: Fit) -> None:
        now, (_, before, steadying) = self._buffer.now, self._stages[-1]
        places, times = fit.samples["place"][::8], fit.samples["time"][::8]
        change_m = np.abs(fit.shift_at(places, times) - before.shift_at(places, times)).mean()
        change = np.abs(fit.trust_at(places) - before.trust_at(places)).mean()
        settled = steadying.drift.any() and (not fit.hilly or np.ptp(before.samples["time"]) > _SETTLING_S)
        adrift = steadying.drift.any() or fit.across_m > _ADRIFT_M
        follows = adrift and fit.sure and fit.uncertainty_m < _VAGUE_M
        followed = fit.correction._replace(field=fit.correction.field * fit.hilly) if follows else None
        anew = not settled or change_m > APART_M / 2
        self._stages.append(Stage(now, fit, steadying.following(followed, now, anew)))
        if change_m > _NOTICED_M or change > _NOTICED_TRUST:
            self._place(self._buffer.first_open)

    def publish(self, points: Points, rows: Ints, final: bool) -> Points:
        """The points of these rows, which are in the buffer's metres, where they are to be published."""
        if self._idle:
            return points
        buffer = self._buffer
        moved, before = buffer["moved"].view(np.complex64)[:, 0], buffer["predecessor"][rows]
        if buffer["steadied"].any():  # Smoothing is linear, so this gives the feed's own points.
            shift, drift = smooth(buffer.graph._replace(position=buffer["steadied"]), rows)
            points = _shifted(points, -shift, -drift)
        moves = self._may_move and any(stage.fit.moves for stage in self._stages)
        if not moves and not np.nan_to_num(moved[before[before != NONE]]).any():
            moved[rows] = 0
            return points
        times = buffer["time"][rows]
        wanted, rate = self._wanted(points, times, _HINDSIGHT_S if final else math.inf) * moves
        order = np.argsort(rows)
        for frame in np.split(order, np.flatnonzero(np.diff(buffer["frame"][rows[order]])) + 1):
            step_s = times[frame] - buffer["time"][before[frame]]
            behind = moved[before[frame]] + rate[frame] * np.minimum(step_s, _MOVING_S) - wanted[frame]
            size_m = np.abs(behind)
            behind *= np.maximum(size_m - _GLIDE_MPS * np.abs(step_s), 0.0) / np.maximum(size_m, 1e-9)
            # A new track lags as the others do, since a link may yet join it to one of them.
            new = (before[frame] == NONE) | np.isnan(behind)
            behind[new] = 0 if new.all() else behind[~new].mean()
            moved[rows[frame]] = wanted[frame] + behind
        return _shifted(points, as_pairs(moved[rows]), as_pairs(rate))

    def moved_frame(self, frame: Frame) -> Frame:
        """The newest frame with its positions and footprint on the map, if the points are moved at all."""
        plane, fit = self._buffer.projection, self.fit
        if plane is None or not (self._may_move and fit.moves):
            return frame

        def moved(given: Floats) -> Floats:
            places = as_complex(plane.to_metres(given.reshape(-1, 2)))
            places += fit.published_at(places, self._buffer.now)
            return plane.from_metres(as_pairs(places)).reshape(given.shape)

        return frame.placed(
            moved(frame.positions), None if frame.footprint is None else moved(frame.footprint)
        )

    def summary(self) -> dict[str, float]:
        """The figures that `docs/registration.md` lists. There are none without a map."""
        if not self._network or not len(self.fit.samples):
            return {}
        if self._summary[0] is not self.fit:
            moved = {"map_moved": float(self._may_move and self.fit.moves > 0)}
            self._summary = self.fit, self.fit.summary() | moved
        return self._summary[1]

    def memory(self) -> Arrays:
        """For a snapshot: the stage before the open frames, which are tracked again after it."""
        final = {f"map_{name}": self._buffer[name][: self._buffer.first_open] for name in _STORED_COLUMNS}
        memory = {
            name: column.astype(np.float32) for name, column in final.items() if np.nan_to_num(column).any()
        }
        return memory | (stored.as_arrays(*self._stages[0]) if self._stages[0].made > -math.inf else {})

    def recall(self, memory: Arrays, same_plane: bool) -> None:
        """Resume from the buffer's final rows and a memory, whose fit holds only on its own plane."""
        for name in _STORED_COLUMNS:
            self._buffer[name][:] = memory.get(f"map_{name}", 0.0)
        self._idle &= not any(f"map_{name}" in memory for name in _STORED_COLUMNS)
        if same_plane and (found := stored.from_arrays(memory)):
            # Without a map the steadying stands still, and the tracks glide back to the feed's coordinates.
            stage = Stage(*found)
            self._stages, self._tried = [stage if self._network else stage._replace(fit=Fit())], stage.made
        self._place(0)

    def _place(self, first: int) -> None:
        on_map, steadied = self._buffer["on_map"][first:], self._buffer["steadied"][first:]
        on_map[:] = (0.0, 0.0), self._taken_as_it_is, 1
        if self.fit.sure:
            places = as_complex(position := self._buffer["position"][first:] - steadied)
            on_map["shift"] = as_pairs(self.fit.shift_at(places, self._buffer["time"][first:])) - steadied
            on_map["trust"] = self.fit.trust_at(places) * self._covered(position)

    def _covered(self, position: Floats) -> Flags:
        inside = (position > self._bounds[0]) & (position < self._bounds[1])
        return inside[:, 0] & inside[:, 1]

    def _new_samples(self) -> Records:
        """Detections since the last fit's, from within tracks that drive inside the map's extent."""
        graph = self._buffer.graph
        since = self.fit.samples["time"].max(initial=-math.inf)
        first = graph.first_open + int(np.searchsorted(graph.time[graph.first_open :], since, "right"))
        rows: Ints = first + np.flatnonzero(
            (graph.successor[first:] != NONE) & (graph.confidence[first:] > 0.5)
        )
        back = rows
        for _ in range(int(np.clip(_DRIVEN_S / max(self._buffer.interval_s, 1e-3), 2, MAX_CONTEXT))):
            back = graph.predecessor[back]
            rows, back = rows[back != NONE], back[back != NONE]
        driven_m = np.abs(as_complex(graph.position[rows] - graph.position[back]))
        rows = rows[driven_m > _ROAD_SPEED_MPS * (graph.time[rows] - graph.time[back])]
        rows = rows[:: len(rows) // _MAX_NEW_SAMPLES + 1]
        position, velocity = smooth(graph, rows)
        position -= self._buffer["steadied"][rows]
        samples = np.zeros(len(rows), SAMPLE)
        samples["place"], samples["time"] = as_complex(position), graph.time[rows]
        samples["heading"] = np.exp(1j * np.angle(as_complex(velocity)))
        return samples[self._covered(position)]

    def _wanted(self, points: Points, times: Floats, hindsight_s: float) -> Complexes:
        """The shift of each point, and how much it changes in a second of the vehicle's drive."""
        places, velocity = as_complex(points.position), as_complex(points.velocity)
        which = np.searchsorted([stage.made for stage in self._stages[:-1]], times + hindsight_s)
        wanted = np.zeros((2, len(points)), complex)
        for index in np.unique(which):
            own, fit = which == index, self._stages[index].fit
            wanted[0, own] = fit.published_at(places[own], times[own])
            wanted[1, own] = fit.published_at(places[own] + velocity[own], times[own] + 1.0) - wanted[0, own]
        return wanted


def _shifted(points: Points, shift: Floats, rate: Floats) -> Points:
    """A parked car has a velocity of exactly 0, and keeps it."""
    moving = points.velocity.any(axis=1, keepdims=True)
    return replace(points, position=points.position + shift, velocity=points.velocity + rate * moving)
