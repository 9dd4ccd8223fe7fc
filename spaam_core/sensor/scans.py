"""The buffered frames as scans: numbered, registered, and measured for what they say of the sensor."""

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.buffer.smoothing import smooth
from spaam_core.data.arrays import Arrays, Floats, Ints, Records, pairs
from spaam_core.data.settings import TrackerSettings
from spaam_core.motion.filter import MOTION, first_sight, resumed, save
from spaam_core.motion.parameters import Dynamics, dynamics_at
from spaam_core.motion.tracks import DETECTION, Tracks
from spaam_core.runtime.kernels import SameType, lean

# No kernel uses these. Imported in this form, an edit of theirs leaves the compiled kernels valid.
from spaam_core.sensor import boxes, faults, registrar, roofs
from spaam_core.sensor.estimates import SensorEstimates
from spaam_core.sensor.footprints import Footprints
from spaam_core.sensor.neighbours import NEIGHBOUR, find_neighbours
from spaam_core.sensor.parking import layer

# The measured noise includes some manoeuvring, which the filter has already.
_NOISE_GAIN = 0.77
# Identities are carried across outages of up to this long.
MAX_OUTAGE_S = 30.0
# Every so many scans, what was learnt of the ground loses half its weight.
_HALF_LIFE_SCANS = 300
# A step of more than so many intervals, and so many seconds besides, is an outage.
_OUTAGE_INTERVALS, _OUTAGE_S = 2.5, 1.0
# The cost takes the miss rate, and the share of the detections that are vehicles, within these bounds.
_MISS_RATES, _VEHICLE_SHARES = (0.003, 0.6), (0.5, 0.999)
# Version 1 of the snapshot knows these by other names.
_SAVED_AS = {"split_share": "twin_share"}


class Scans:
    """A scan is a frame that has detections. Methods take a range of the buffer's rows."""

    def __init__(self, buffer: Buffer, settings: TrackerSettings) -> None:
        self.buffer, self.settings = buffer, settings
        buffer.add_column("detection", DETECTION)
        buffer.add_column("neighbour", NEIGHBOUR)
        buffer.add_column("motion", MOTION)
        self.sensor = SensorEstimates()
        self.faults = faults.Faults()
        self.boxes = boxes.Boxes(buffer)
        self.registrar = registrar.Registrar(buffer, self.sensor, self.faults)
        self.footprints = Footprints()
        self.parked, self.roofs = layer.ParkedCars(buffer), roofs.Roofs(buffer)
        self._typed = SameType()
        self.newest, self.newest_t = -1, -np.inf
        self.cover_s = np.inf  # how long vehicles stay under cover, if the cost learns that
        self.turning = False  # whether the camera turned between the last two scans
        self.blind_s = 0.0  # the outages so far, added up
        self.fresh = 0  # the first scan of the feed, or after an outage that no track outlasts
        self.resumed = -99  # the first scan after the last shorter one
        self.learnt = 0.0  # how many scans lie behind what is known of the ground

    @property
    def tracks(self) -> Tracks:
        columns = ("detection", "motion", "predecessor", "successor", "confidence", "horizon", "pinned")
        limits = self.settings.max_speed_mps, self.settings.max_gap_s, self.settings.max_stop_s
        miss_rate = min(max(self.sensor.miss_rate.value, _MISS_RATES[0]), _MISS_RATES[1])
        dynamics = dynamics_at(self.sensor.noise.value * _NOISE_GAIN, self.sensor.interval_s.value)
        vehicle_share = min(
            max(1.0 - self.sensor.clutter_share.value, _VEHICLE_SHARES[0]), _VEHICLE_SHARES[1]
        )
        models = miss_rate, vehicle_share, int(self.sensor.near_scans), float(self.cover_s), dynamics
        now = self.sensor.interval_s.value, self.newest, self.newest_t, self.newest_t - self.blind_s
        arrays = (self.buffer[name] for name in columns)
        return self._typed(Tracks._make((*arrays, *models, *map(float, limits), *now)))

    def admit(self, first: int) -> bool:
        """Describe a new frame, the rows from `first` on. A frozen one is emptied, and gives False."""
        time, thaws = float(self.buffer["time"][first]), self.registrar.frozen
        self.faults.at_frame(self.buffer.frames[-1].frame.number, time)
        self.boxes.read(first)
        if self.registrar.is_frozen(first, self.boxes.corners):
            self.buffer.empty_newest()
            return False
        self.newest += 1
        step_s, interval = time - self.newest_t, self.sensor.interval_s
        if step_s > max(MAX_OUTAGE_S, self.settings.max_gap_s):
            self.fresh = self.newest
        elif interval.weight > 1 and step_s > (longest_s := _OUTAGE_INTERVALS * interval.value + _OUTAGE_S):
            self._pass_outage(first, step_s - interval.value)
            step_s = longest_s  # The rate may have fallen for good.
        if self.fresh != self.newest and not thaws:
            self.sensor.learn_interval(step_s)
        self.newest_t = time
        new = self.buffer["detection"][first:]
        new["t"], new["scan"], new["doubt"] = time, self.newest, 1.0
        new["watched"], new["parked"] = time - self.blind_s, 0
        given_m = self.buffer["position"][first:].mean(axis=0)
        self.footprints.sight.times[:] -= self.registrar.admit(first)
        self.footprints.admit(self.newest, time, self._footprint_m())
        correction = self.buffer["position"][first:].mean(axis=0) - given_m
        self.boxes.admit(self.tracks, first)
        self.parked.admit(self.tracks, first, correction)
        self.buffer["neighbour"][first:].view(np.int32)[:] = 0
        find_neighbours(new, self.buffer["neighbour"][first:])
        return True

    def _footprint_m(self) -> Floats | None:
        corners, plane = self.buffer.frames[-1].frame.footprint, self.buffer.projection
        if corners is None or plane is None:
            return None
        metres = plane.to_metres(corners.reshape(-1, 2)) - self.registrar.shift
        metres += self.buffer["steadied"][-len(self.buffer.frames[-1].frame) :].mean(axis=0)
        return np.nan_to_num(metres, posinf=0, neginf=0).reshape(-1, 4, 2)

    def _pass_outage(self, first: int, length_s: float) -> None:
        """Time in which the sensor saw nothing does not count against a settled track."""
        self.blind_s, self.resumed = self.blind_s + length_s, self.newest
        self.buffer["horizon"][:first] += length_s * (self.buffer["motion"]["seen"][:first] >= 3)

    def learn(self, first: int, end: int, scans: int) -> bool:
        """Learn from these rows, which span so many scans. True when the ground's half-life has passed."""
        self.parked.screen(self.tracks, first, end)
        self.sensor.learn(self.tracks, self.buffer["neighbour"], first, end, self.turning)
        self.learnt += scans
        fades = self.learnt > 2 * _HALF_LIFE_SCANS
        self.learnt /= 1 + fades
        return fades

    def conclude(self, end: int) -> None:
        """Tell parked cars and roofs among the rows before `end`, which are about to become final."""
        self.parked.conclude(end)
        self.roofs.judge(end, self.sensor.noise.value)

    def memory(self) -> Arrays:
        motion = self.buffer["motion"][: self.buffer.first_open]
        open_scans = len(np.unique(self.buffer.frame_starts())) - 1
        return {
            "look": self.buffer["detection"]["scan"][: len(motion)],
            "seen": motion["seen"].astype(np.uint8),
            "velocity": pairs(motion, "vx", "vy").astype(np.float16),
            "heading": pairs(motion, "ux", "uy").astype(np.float16),
            "looks": np.array([self.newest - open_scans, self.fresh, self.learnt]),
            "blind_s": (self.buffer["time"] - self.buffer["detection"]["watched"])[: len(motion)].astype(
                np.float32
            ),
            **self.registrar.memory(),
            **self.boxes.memory(),
            "roof_headings": self.roofs.history,
            **{
                f"sensor_{_SAVED_AS.get(name, name)}": mean.saved()
                for name, mean in vars(self.sensor).items()
            },
        }

    def recall(self, memory: Arrays) -> None:
        buffer, detections = self.buffer, self.buffer["detection"]
        if "look" in memory:
            newest, fresh, self.learnt = memory["looks"].tolist()
            self.newest, self.fresh = int(newest), int(min(fresh, newest + 1))
            scan, seen, velocity, heading = (memory[name] for name in ("look", "seen", "velocity", "heading"))
        else:  # Another method wrote the snapshot.
            scan, seen, self.newest = buffer["frame"], buffer["length"], buffer.frames_received - 1
            heading = velocity = smooth(buffer.graph, np.arange(len(buffer)))[1]
        for name, mean in vars(self.sensor).items():
            mean.recall(memory.get(f"sensor_{_SAVED_AS.get(name, name)}"))
        detections["x"], detections["y"] = buffer["position"].T
        detections["t"], detections["scan"], detections["doubt"] = buffer["time"], scan, 1.0
        blind_s = memory.get("blind_s", np.zeros(len(buffer))).astype(np.float64)
        detections["watched"], self.blind_s = buffer["time"] - blind_s, float(blind_s.max(initial=0.0))
        self.registrar.recall(memory)
        self.boxes.recall(memory)
        self.newest_t = float(buffer["time"].max(initial=-np.inf))
        kinematics = np.hstack([velocity, heading]).astype(np.float64)
        _resume_filters(self.tracks.dynamics, seen.astype(np.int64), kinematics, buffer["motion"])
        self.parked.recall()
        self.roofs.history = memory.get("roof_headings", self.roofs.history)


@lean
def _resume_filters(dynamics: Dynamics, seen: Ints, kinematics: Floats, motion: Records) -> None:
    for row in range(len(seen)):
        vx, vy, ux, uy = kinematics[row, 0], kinematics[row, 1], kinematics[row, 2], kinematics[row, 3]
        save(motion, row, first_sight() if seen[row] < 2 else resumed(dynamics, seen[row], vx, vy, ux, uy))
