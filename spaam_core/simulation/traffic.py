"""Drives vehicles along lanes, all at once.

Each keeps a speed from which it could stop behind its leader, as in Krauss's car-following model.
"""

import math

import numpy as np

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.simulation.city import LANE_WIDTH_M, MOTORWAY_LANES
from spaam_core.simulation.junctions import Junctions
from spaam_core.simulation.lanes import NONE, STRAIGHT, Lanes

SPACING_M = 7.0  # from centre to centre in a standing queue
_MAX_STEP_S = 0.5
_REACTION_S = 1.1
_BRAKING_MPS2, _HARD_BRAKING_MPS2 = 2.5, 4.5
_ACCELERATION_MPS2 = (1.4, 2.4)
_STOP_SHORT_M = 1.0
_TURN_SHARES = np.array([0.7, 0.19, 0.11])  # straight, right, left
_PACE = (0.85, 1.12)  # a driver's share of the speed limit
_DRIFT, _DRIFT_S = 0.04, 8.0  # how far and how slowly that share wanders
_LANE_CHANGE_EVERY_S, _LANE_CHANGE_S = 20.0, 4.0
_REROUTE_EVERY_S = 10.0  # for a driver whose way on is full
_ROW_M = 1e6  # longer than any lane, so that one number sorts by lane and then by place


class Traffic:
    def __init__(
        self, lanes: Lanes, vehicles: int, top_speed_mps: float, random: np.random.Generator
    ) -> None:
        self._lanes, self._random = lanes, random
        self._junctions = Junctions(lanes, random)
        self._limit_mps = np.minimum(lanes.speed_mps, top_speed_mps)
        self._time_s = 0.0
        self._lane, self._along_m = self._scatter(vehicles)
        self._next = self._choose(self._lane)
        self._admitted = np.zeros(vehicles, bool)  # to the junction ahead
        self._waited_s = np.zeros(vehicles)
        self._pace = random.uniform(*_PACE, vehicles)
        self._drift = np.zeros(vehicles)
        self._acceleration_mps2 = random.uniform(*_ACCELERATION_MPS2, vehicles)
        self._changing = np.zeros(vehicles)  # what is left of a lane change, from 1 or -1 to 0
        self.speed_mps = np.zeros(vehicles)
        self.renumber()

    def renumber(self) -> None:
        self.vehicle_id = np.arange(1, len(self._lane) + 1)

    @property
    def on_motorway(self) -> Flags:
        return self._lanes.motorway_lane[self._lane] != NONE

    def positions(self) -> Floats:
        """On the plan, before it is bent."""
        curve = self._lanes.curve[self._lane]
        aside_m = LANE_WIDTH_M * np.sign(self._changing) * np.sin(self._changing * np.pi / 2) ** 2
        points = self._lanes.positions(self._lane, self._along_m)
        return np.column_stack(
            (points.real, points.imag + aside_m * np.sign((curve[:, 3] - curve[:, 0]).real))
        )

    def drive(self, duration_s: float) -> None:
        steps = math.ceil(duration_s / _MAX_STEP_S)
        for _ in range(steps):
            self._step(duration_s / steps)

    def _step(self, step_s: float) -> None:
        self._change_lanes(step_s)
        leader, tail = self._line_up()
        self._ask_to_enter(leader, step_s)
        self.speed_mps = np.clip(self._free_speed(step_s), 0, self._safe_speed(leader, tail, step_s))
        self._along_m += self.speed_mps * step_s
        self._time_s += step_s
        while len(over := np.flatnonzero(self._along_m >= self._lanes.length_m[self._lane])):
            self._move_on(over)

    def _scatter(self, vehicles: int) -> tuple[Ints, Floats]:
        slots = np.where(self._lanes.junction == NONE, self._lanes.length_m // SPACING_M, 0).astype(int)
        slot = self._random.choice(slots.sum(), vehicles, replace=False)
        lane = np.searchsorted(slots.cumsum(), slot, side="right")
        return lane, (slot - (slots.cumsum() - slots)[lane]) * SPACING_M

    def _choose(self, lane: Ints) -> Ints:
        onward = self._lanes.onward[lane]
        shares = np.cumsum(_TURN_SHARES * (onward != NONE), axis=1)
        draw = self._random.random(len(lane)) * shares[:, -1]
        return onward[np.arange(len(lane)), (draw[:, None] >= shares).sum(axis=1)]

    def _line_up(self) -> tuple[Ints, Ints]:
        """Each vehicle's leader in its queue, and each queue's last vehicle."""
        queue = self._lanes.queue[self._lane]
        order = np.argsort(queue * _ROW_M + self._along_m)
        last = np.diff(queue[order], prepend=NONE) != 0
        leader, tail = np.full(len(order), NONE), np.full(len(self._lanes.queue), NONE)
        leader[order[:-1]] = np.where(last[1:], NONE, order[1:])
        tail[queue[order[last]]] = order[last]
        return leader, tail

    def _ask_to_enter(self, leader: Ints, step_s: float) -> None:
        """The first in a lane asks just before it would have to brake, if there is room beyond."""
        lanes, speed = self._lanes, self.speed_mps
        horizon_m = speed**2 / (2 * _BRAKING_MPS2) + speed * (_REACTION_S + step_s) + SPACING_M
        near = (lanes.junction[self._next] != NONE) & (lanes.length_m[self._lane] - self._along_m < horizon_m)
        asking = np.flatnonzero(near & ~self._admitted & ((leader == NONE) | self._admitted[leader]))
        asking = asking[self._junctions.is_green(self._next[asking], self._time_s)]

        taken = np.r_[self._next[self._admitted], self._lane[lanes.junction[self._lane] != NONE]]
        load = np.bincount(np.r_[self._lane, lanes.onward[taken, STRAIGHT]], minlength=len(lanes.queue))
        beyond = lanes.onward[self._next[asking], STRAIGHT]
        has_room = (load[beyond] + 2) * SPACING_M < lanes.length_m[beyond]
        rerouted = asking[~has_room & (self._random.random(len(asking)) < step_s / _REROUTE_EVERY_S)]
        self._next[rerouted] = self._choose(self._lane[rerouted])

        asking = asking[has_room]
        self._admitted[asking] = self._junctions.admit(self._next[asking], self._waited_s[asking], taken)
        self._waited_s[asking] += step_s

    def _free_speed(self, step_s: float) -> Floats:
        kept = math.exp(-step_s / _DRIFT_S)
        self._drift = kept * self._drift + self._random.normal(
            0, _DRIFT * math.sqrt(1 - kept**2), len(self._drift)
        )
        limit = self._limit_mps[self._lane]
        left_m = self._lanes.length_m[self._lane] - self._along_m
        slowing = np.sqrt(self._limit_mps[self._next] ** 2 + _BRAKING_MPS2 * left_m)
        wanted = np.minimum(limit, slowing) * (self._pace + self._drift)
        change = self._acceleration_mps2 * (1 - (self.speed_mps / wanted) ** 4)
        return self.speed_mps + np.maximum(change, -_BRAKING_MPS2) * step_s

    def _safe_speed(self, leader: Ints, tail: Ints, step_s: float) -> Floats:
        lanes = self._lanes
        left_m = lanes.length_m[self._lane] - self._along_m
        held = (lanes.junction[self._next] != NONE) & ~self._admitted
        safe = np.where(held, self._following_speed(left_m - _STOP_SHORT_M, 0.0, step_s), np.inf)
        beyond = np.where(self._admitted, tail[lanes.onward[self._next, STRAIGHT]], NONE)
        for ahead, start_m in (
            (leader, -self._along_m),
            (tail[lanes.queue[self._next]], left_m),
            (beyond, left_m + lanes.length_m[self._next]),
        ):
            gap_m = np.where(ahead == NONE, np.inf, start_m + self._along_m[ahead] - SPACING_M)
            safe = np.minimum(safe, self._following_speed(gap_m, self.speed_mps[ahead], step_s))
        return safe

    def _move_on(self, rows: Ints) -> None:
        replaced = rows[self._lanes.leaves_view[self._lane[rows]]]
        self.vehicle_id[replaced] = self.vehicle_id.max() + 1 + np.arange(len(replaced))
        self._pace[replaced] = self._random.uniform(*_PACE, len(replaced))
        self._along_m[rows] -= self._lanes.length_m[self._lane[rows]]
        self._lane[rows] = self._next[rows]
        self._next[rows] = self._choose(self._lane[rows])
        self._admitted[rows], self._waited_s[rows] = False, 0.0

    def _change_lanes(self, step_s: float) -> None:
        """On motorways, into a safe gap. All changes of one step go the same way, so none meet."""
        self._changing -= np.clip(self._changing, -step_s / _LANE_CHANGE_S, step_s / _LANE_CHANGE_S)
        rows = np.flatnonzero(self.on_motorway)
        side = 1 if self._random.random() < 0.5 else -1
        place = self._lanes.motorway_lane[self._lane[rows]] + side
        eager = self._random.random(len(rows)) < 2 * step_s / _LANE_CHANGE_EVERY_S
        movers = rows[eager & (place >= 0) & (place < MOTORWAY_LANES) & (self._changing[rows] == 0)]
        keys = np.sort(np.r_[-np.inf, self._lane[rows] * _ROW_M + self._along_m[rows], np.inf])
        room_m = SPACING_M + self.speed_mps[movers] * _REACTION_S
        along_m = self._along_m[movers]
        fits = (along_m > room_m) & (along_m + room_m < self._lanes.length_m[self._lane[movers]])
        for shift, own in ((side, 0), (0, 1)):
            key = (self._lane[movers] + shift) * _ROW_M + along_m
            fits &= np.searchsorted(keys, key + room_m) - np.searchsorted(keys, key - room_m) == own
        movers = movers[fits & (room_m > 3 * SPACING_M)]  # not in a jam, where there is no room to swing out
        self._lane[movers] += side
        self._next[movers], self._changing[movers] = self._lane[movers], side

    def _following_speed(self, gap_m: Floats, leader_mps: Floats | float, step_s: float) -> Floats:
        """Whatever the braking, no step is longer than the gap."""
        gap_m, lost_mps = np.maximum(gap_m, 0), _BRAKING_MPS2 * _REACTION_S
        at_ease = np.sqrt(lost_mps**2 + leader_mps**2 + 2 * _BRAKING_MPS2 * gap_m) - lost_mps
        return np.minimum(np.maximum(at_ease, self.speed_mps - _HARD_BRAKING_MPS2 * step_s), gap_m / step_s)
