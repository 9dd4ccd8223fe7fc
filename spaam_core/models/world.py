"""Everything that the default cost knows and learns, kept in step with the buffer."""

import math

import numpy as np

from spaam_core.arrays import Floats, Ints
from spaam_core.buffer import Buffer
from spaam_core.models import flow, places, registration, twins
from spaam_core.models.cells import EMPTY, keeping, make_cells, with_room
from spaam_core.models.calibration import calibrate
from spaam_core.models.likelihood import Scene, refilter
from spaam_core.models.motion import MOTION_SIZE, Dynamics
from spaam_core.models.roadside import note_roads
from spaam_core.models.sensor import Sensor
from spaam_core.models.sites import ROADSIDE, SITE, Links
from spaam_core.models.tuning import Tuning
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.snapping import snap
from spaam_core.settings import TrackerSettings

_TIMING_NOISE = 0.01**2  # s², that registration cannot remove
# A jump is let go by this share each frame, so that positions return to the feed's own coordinates.
_JUMP_RELEASE = 0.06
# A smaller jump counts as jitter, which the next frame does not inherit.
_LASTING_JUMP_M = 6.0
# Every so many frames, what was learnt of places and flow loses half its weight.
_HALF_LIFE_LOOKS = 300


class World:
    def __init__(
        self, buffer: Buffer, network: RoadNetwork, settings: TrackerSettings, tuning: Tuning
    ) -> None:
        self.buffer, self.network, self.settings, self.tuning = buffer, network, settings, tuning
        buffer.add_column("site", SITE)
        buffer.add_column("roadside", ROADSIDE)
        buffer.add_column("motion", np.float32, MOTION_SIZE)
        buffer.add_column("stale", np.int32)
        self.sensor = Sensor(tuning)
        self.flow = make_cells(flow.SIDE_M, flow.FLOW)
        self.places = make_cells(places.SIDE_M, places.PLACE)
        self.newest_look = -1
        self.newest_t = -np.inf
        self.fresh_look = self.last_jump_look = 0
        self.looks_learnt = 0.0
        self.jump = np.zeros(2)
        self.jitter: dict[int, Floats] = {}
        self._gaps = self.sensor.gaps(tuning)

    @property
    def links(self) -> Links:
        return Links(*(self.buffer[name] for name in Links._fields))

    @property
    def noise(self) -> float:
        return self.sensor.noise.value * self.tuning.noise_gain

    @property
    def scene(self) -> Scene:
        buffer, settings, tuning = self.buffer, self.settings, self.tuning
        return Scene(
            sites=buffer["site"],
            motion=buffer["motion"],
            predecessor=buffer["predecessor"],
            successor=buffer["successor"],
            confidence=buffer["confidence"],
            roadside=buffer["roadside"],
            network=self.network,
            flow=self.flow.records,
            gaps=self._gaps,
            dynamics=Dynamics(tuning.along, tuning.across, tuning.turning, self.noise, _TIMING_NOISE),
            tuning=tuning,
            stop_share=self.sensor.stop_share.value,
            road_floor=tuning.road_floor,
            max_speed_mps=float(settings.max_speed_mps),
            max_gap_s=float(settings.max_gap_s),
            max_stop_s=float(settings.max_stop_s),
            interval_s=self.sensor.interval_s.value,
            newest_look=self.newest_look,
            newest_t=self.newest_t,
        )

    @property
    def _rates(self) -> places.Rates:
        clutter_share = max(self.sensor.clutter_share.value, 0.002)
        return places.Rates(
            self.looks_learnt,
            clutter_share,
            min(max(self.sensor.twin_share.value, 0.0), 0.1),
            self.fresh_look,
        )

    def admit(self, first: int) -> None:
        """Describe a new frame, the rows from `first` on."""
        buffer, sites = self.buffer, self.buffer["site"]
        time = float(buffer["time"][first])
        self.newest_look += 1
        if time - self.newest_t > self.settings.max_gap_s:
            self.fresh_look = self.newest_look
        else:
            self.sensor.interval_s.add(time - self.newest_t, 1, memory=20)
            self._gaps = self.sensor.gaps(self.tuning)
        new = sites[first:]
        new["x"], new["y"] = buffer["position"][first:].T
        new["t"], new["look"], new["restless"] = time, self.newest_look, 1.0
        self.newest_t = time
        self.jump *= 1.0 - _JUMP_RELEASE
        self._correct(first, len(sites), (*self.jump, 0.0))
        previous = int(np.searchsorted(buffer["frame"], buffer["frame"][first - 1])) if first else 0
        if first and sites[previous]["t"] >= time:  # after a frame that was moved later
            self._correct(first, len(sites), (0.0, 0.0, sites[previous]["t"] + 1e-3 - time))
        if self.tuning.registration and self.fresh_look < self.newest_look and previous < first:
            error = registration.find_jump(
                sites,
                buffer["motion"],
                previous,
                first,
                self.noise,
                self.sensor.jitter.value > 0.7 * self.noise,
            )
            size_m = math.hypot(*error[:2])
            undoes = np.hypot(*(self.jump + error[:2])) < 0.5 * np.hypot(*self.jump)
            alone = self.newest_look - self.last_jump_look > 4
            if size_m > max(_LASTING_JUMP_M, 5.0 * math.sqrt(self.sensor.jitter.value)) and (alone or undoes):
                self.jump += error[:2]
                self.jitter[self.newest_look] = np.array([0.0, 0.0, error[2]])
            else:
                error = self.jitter[self.newest_look] = 0.85 * np.array(error)
            if size_m > 0.5 * _LASTING_JUMP_M:
                self.last_jump_look = self.newest_look
            self._correct(first, len(sites), error)
        twins.find_twins(new)
        self.snap(first)
        self.renew(first, len(sites), self.tuning.hope)

    def snap(self, first: int) -> None:
        snaps = snap(self.network, self.buffer["position"][first:])
        sites, roadside = self.buffer["site"][first:], self.buffer["roadside"][first:]
        note_roads(self.network.edges, snaps, sites, roadside, self.tuning.road_slack_m)

    def appraise(self, first: int, end: int, hope: float = 0.0) -> None:
        flow.locate(self.flow, self.buffer["site"], first, end)
        places.appraise(self.places, self.buffer["site"], first, end, self._rates, self.tuning)
        self.buffer["site"]["birth"][first:end] -= hope

    def renew(self, first: int, end: int, hope: float = 0.0) -> None:
        """Price these rows and their links by what is known now."""
        width_m, length_s = self.tuning.shadow_width_m, self.tuning.shadow_length_s
        twins.find_shadows(self.buffer["site"], self.links, first, end, width_m, length_s)
        twins.find_queues(self.buffer["site"], self.links, first, end, self.buffer["may_stand"])
        self.appraise(first, end, hope)
        self.buffer["stale"][first:end] = 2
        self.refilter(first)

    def refilter(self, first: int) -> None:
        refilter(self.scene, self.buffer["horizon"], self.buffer["stale"], first)

    def register(self, starts: Ints, fixed: int) -> None:
        """Fit the jitter of the frames whose rows begin at `starts`, but for the first `fixed`, and the noise."""
        sites = self.buffer["site"]
        stretches = registration.find_stretches(sites, self.links, starts)
        if not len(stretches.frame):
            return
        looks = sites["look"][starts[:-1]].tolist()
        so_far = np.array([self.jitter.get(look, (0.0, 0.0, 0.0)) for look in looks])
        change = np.zeros_like(so_far)
        if self.tuning.registration:
            jitter_m = self.tuning.jitter_m + math.sqrt(self.sensor.jitter.value)
            times = sites["t"][starts[:-1]]
            prior = np.array(
                [
                    jitter_m,
                    jitter_m,
                    self.tuning.skew_share * self.sensor.interval_s.value,
                ]
            )
            change = registration.fit_jitter(stretches, so_far, prior, self.noise, fixed)
            room_s = 0.3 * np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf))
            change[:, 2] = np.clip(change[:, 2], -room_s, room_s)
            for k in range(fixed, len(looks)):
                self._correct(starts[k], starts[k + 1], change[k])
        steps = np.diff((so_far + change)[:, :2], axis=0)
        self.sensor.jitter.add(float(np.median(steps**2)) / 0.91, 1, memory=10)
        self.jitter = dict(zip(looks, so_far + change, strict=True))
        self.sensor.learn_noise(registration.measure_noise(stretches, change), len(stretches.frame) // 2)

    def learn(self, first: int, end: int, looks: int) -> None:
        """Learn the flow, the clutter and the sensor from these rows, which span so many frames."""
        sites, links = self.buffer["site"], self.links
        self.sensor.learn(sites, links, first, end)
        old_flow = self.flow
        self.flow = with_room(self.flow, flow.SQUARES_PER_LINK * (end - first))
        flow.learn_flow(self.flow, sites, links, first, end)
        self.places = with_room(self.places, end - first)
        places.learn_clutter(self.places, sites, links, first, end, self._rates)
        self.looks_learnt += looks
        if self.looks_learnt > 2 * _HALF_LIFE_LOOKS:
            self._forget()
        if self.flow is not old_flow:
            flow.locate(self.flow, sites, 0, len(sites))

    def calibrate(self, first: int, end: int) -> None:
        """Turn the confidence of these rows into what is published."""
        twin_doubt = self.tuning.twin_doubt * places.splitting(self._rates)
        calibrate(self.buffer["site"], self.links, first, end, self.tuning, twin_doubt)

    def learn_ends(self, first: int, end: int) -> None:
        self.places = with_room(self.places, end - first)
        places.learn_ends(self.places, self.buffer["site"], self.links, first, end, self._rates)
        self.sensor.learn_stops(self.buffer["site"], self.links, first, end, self.tuning.stop_mps)

    def _forget(self) -> None:
        self.looks_learnt /= 2
        self.flow.records["weight"] /= 2
        self.flow = keeping(
            self.flow, (self.flow.keys != EMPTY) & (self.flow.records["weight"].max(axis=1) > 0.5)
        )
        self.places.records.view(np.float32)[:] /= 2
        self.places = keeping(self.places, self.places.records["detections"] > 0.5)

    def _correct(self, first: int, end: int, error: Floats | tuple[float, ...]) -> None:
        """Take a frame's error out of its positions and its time."""
        sites = self.buffer["site"][first:end]
        sites["x"] -= error[0]
        sites["y"] -= error[1]
        sites["t"] += error[2]
        self.buffer["position"][first:end] -= (error[0], error[1])
        self.buffer["time"][first:end] += error[2]
