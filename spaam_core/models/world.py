"""Everything that the default cost knows and learns, kept in step with the buffer."""

from functools import partial
from itertools import pairwise

import numpy as np

from spaam_core.buffer.rows import Buffer
from spaam_core.data.settings import TrackerSettings
from spaam_core.models import bursts, flow, places, twins
from spaam_core.models.calibration import calibrate
from spaam_core.models.cells import keeping, make_cells, with_room
from spaam_core.models.likelihood import Scene, refilter
from spaam_core.models.motion import MOTION_SIZE, Dynamics
from spaam_core.models.registrar import Registrar
from spaam_core.models.roadside import note_roads
from spaam_core.models.sensor import Sensor
from spaam_core.models.sites import ROADSIDE, SITE, Links
from spaam_core.models.tuning import Tuning
from spaam_core.roads.network import RoadNetwork
from spaam_core.roads.snapping import snap
from spaam_core.runtime.threads import MIN_ROWS, Workers

_TIMING_NOISE = 0.01**2  # s², that registration cannot remove
# Every so many frames, what was learnt of places and flow loses half its weight.
_HALF_LIFE_LOOKS = 300
# More clutter makes fewer tracks, which makes for more clutter; these bounds break that circle.
_MIN_CLUTTER_SHARE = 0.002
_MAX_TWIN_SHARE = 0.1


class World:
    """A look is a frame that has detections. Methods take a range of the buffer's rows."""

    def __init__(
        self, buffer: Buffer, network: RoadNetwork, settings: TrackerSettings, tuning: Tuning
    ) -> None:
        self.buffer, self.network, self.settings, self.tuning = buffer, network, settings, tuning
        self.workers = Workers(settings.workers)
        buffer.add_column("site", SITE)
        buffer.add_column("roadside", ROADSIDE)
        buffer.add_column("motion", np.float32, MOTION_SIZE)
        buffer.add_column("stale", np.int32)
        self.sensor = Sensor(tuning)
        self.registrar = Registrar(buffer, self.sensor, tuning)
        self.flow = make_cells(flow.SIDE_M, flow.FLOW)
        self.places = make_cells(places.SIDE_M, places.PLACE)
        self.newest_look = -1
        self.newest_t = -np.inf
        self.fresh_look = 0  # the first of the feed, or after an outage
        self.looks_learnt = 0.0
        self._gaps = self.sensor.gaps(tuning)

    @property
    def links(self) -> Links:
        return Links(*(self.buffer[name] for name in Links._fields))

    @property
    def scene(self) -> Scene:
        buffer, settings, tuning = self.buffer, self.settings, self.tuning
        noise = self.sensor.noise.value * tuning.noise_gain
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
            dynamics=Dynamics(tuning.along, tuning.across, tuning.turning, noise, _TIMING_NOISE),
            tuning=tuning,
            stop_share=self.sensor.stop_share.value,
            max_speed_mps=float(settings.max_speed_mps),
            max_gap_s=float(settings.max_gap_s),
            max_stop_s=float(settings.max_stop_s),
            interval_s=self.sensor.interval_s.value,
            newest_look=self.newest_look,
            newest_t=self.newest_t,
        )

    @property
    def _rates(self) -> places.Rates:
        clutter_share = max(self.sensor.clutter_share.value, _MIN_CLUTTER_SHARE)
        twin_share = min(max(self.sensor.twin_share.value, 0.0), _MAX_TWIN_SHARE)
        return places.Rates(self.looks_learnt, clutter_share, twin_share, self.fresh_look)

    def admit(self, first: int) -> None:
        """Describe a new frame, the rows from `first` on."""
        time = float(self.buffer["time"][first])
        self.newest_look += 1
        if time - self.newest_t > self.settings.max_gap_s:
            self.fresh_look = self.newest_look
        else:
            self.sensor.learn_interval(time - self.newest_t)
            self._gaps = self.sensor.gaps(self.tuning)
        self.newest_t = time
        new = self.buffer["site"][first:]
        new["t"], new["look"], new["restless"], new["strays"] = time, self.newest_look, 1.0, 0.0
        self.registrar.admit(first)
        twins.find_twins(new)
        self.snap(first)
        self.appraise(first, len(self.buffer), self.tuning.hope)
        self.buffer["stale"][first:] = 1
        self.refilter(first)

    def snap(self, first: int) -> None:
        snaps = snap(self.network, self.buffer["position"][first:])
        sites, roadside = self.buffer["site"][first:], self.buffer["roadside"][first:]
        note_roads(self.network.edges, snaps, sites, roadside, self.tuning.road_slack_m)

    def appraise(self, first: int, end: int, hope: float) -> None:
        flow.locate(self.flow, self.buffer["site"], first, end)
        places.appraise(self.places, self.buffer["site"], first, end, self._rates, self.tuning, hope)

    def renew(self, first: int, end: int, hope: float) -> None:
        """Price these rows and their links by what is known now, with births cheaper by `hope`."""
        spans = self._spans(first, end)
        self.workers.each(lambda k: self._reprice(*spans[k], hope), len(spans))
        self.buffer["stale"][first:end] = 2
        refilter_rows = partial(refilter, self.scene, self.buffer["horizon"], self.buffer["stale"])
        for start, stop in spans:
            if self.buffer["frame"][start] == self.buffer["frame"][stop - 1]:  # No row depends on another.
                self.workers.over_range(refilter_rows, stop, start, MIN_ROWS)
            else:
                refilter_rows(start, stop)
        refilter_rows(end, len(self.buffer))

    def refilter(self, first: int) -> None:
        refilter(self.scene, self.buffer["horizon"], self.buffer["stale"], first, len(self.buffer))

    def learn(self, first: int, end: int, looks: int) -> None:
        """Learn the flow, the clutter and the sensor from these rows, which span so many frames."""
        sites, links, old_flow = self.buffer["site"], self.links, self.flow
        self.sensor.learn(sites, links, first, end)
        self.flow = with_room(self.flow, flow.SQUARES_PER_LINK * (end - first))
        flow.learn_flow(self.flow, sites, links, first, end)
        self.places = with_room(self.places, end - first)
        places.learn_clutter(self.places, sites, links, first, end, self._rates)
        self.looks_learnt += looks
        if self.looks_learnt > 2 * _HALF_LIFE_LOOKS:
            self._forget()
        if self.flow is not old_flow:
            flow.locate(self.flow, sites, 0, len(sites))

    def conclude(self, first: int, end: int) -> None:
        """Ready these rows for publishing, and learn from them how often stopped vehicles go unseen."""
        sites, links, rates = self.buffer["site"], self.links, self._rates
        calibrate(sites, links, first, end, self.tuning, self.tuning.twin_doubt * places.splitting(rates))
        self.sensor.learn_stops(sites, links, first, end, self.tuning.stop_mps)

    def _spans(self, first: int, end: int) -> list[tuple[int, int]]:
        """These rows, cut between frames into parts that are each worth a thread."""
        cuts = [first]
        for start in self.buffer.frame_starts().tolist():
            if cuts[-1] + MIN_ROWS <= start <= end - MIN_ROWS:
                cuts.append(start)
        return list(pairwise([*cuts, end])) if first < end else []

    def _reprice(self, first: int, end: int, hope: float) -> None:
        sites, links = self.buffer["site"], self.links
        twins.find_shadows(sites, links, first, end, self.tuning.shadow_width_m, self.tuning.shadow_length_s)
        twins.find_queues(sites, links, first, end, self.buffer["may_stand"])
        bursts.count_strays(sites, links, first, end)
        self.appraise(first, end, hope)

    def _forget(self) -> None:
        self.looks_learnt /= 2
        self.flow.records["weight"] /= 2
        self.flow = keeping(self.flow, self.flow.records["weight"].max(axis=1) > 0.5)
        self.places.records.view(np.float32)[:] /= 2
        self.places = keeping(self.places, self.places.records["detections"] > 0.5)
