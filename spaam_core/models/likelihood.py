"""The default track cost: minus the log of how much likelier its detections are as a vehicle than as clutter.

A track's cost is its first detection's `birth`, a `link_cost` for each further one, and an `end_cost`.
A detection on its own is clutter, and costs nothing.
"""

import math
from typing import NamedTuple

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints, Records
from spaam_core.models.flow import consult
from spaam_core.models.headway import crowding
from spaam_core.models.motion import (
    Dynamics,
    Motion,
    bell,
    first_sight,
    follow,
    from_step,
    load,
    resumed,
    save,
    turn_density,
)
from spaam_core.models.roadside import agreement, within_reach
from spaam_core.models.sensor import slowness
from spaam_core.models.tuning import Tuning
from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import inlined, scan

# After this many detections a filter has all but forgotten where it came from, so a change of link is
# judged by them alone.
LOOKAHEAD = 3
# Links across up to this many frames are sought for every detection; longer ones for settled tracks only.
NEAR_LOOKS = 3

_USUAL_TOP_SPEED_MPS = 28.0
_WAIT_SCALE_S = 8.0
_CREEP_M = 18.0
_IMPOSSIBLE = 1e-30
# No turn competes with a link of this density.
_UNTURNED = 1e-3
_PULL_AWAY_MPS = 2.2


class Scene(NamedTuple):
    """The buffered detections and the models that price links between them."""

    sites: Records
    motion: Floats  # the filtered state at each row, given the incumbent links
    predecessor: Ints
    successor: Ints
    confidence: Floats
    roadside: Records
    network: RoadNetwork
    flow: Records
    gaps: Floats  # by frames since a detection: the chance that the next comes then, and that it comes later
    dynamics: Dynamics
    tuning: Tuning
    stop_share: float
    max_speed_mps: float
    max_gap_s: float
    max_stop_s: float
    interval_s: float
    newest_look: int
    newest_t: float


@inlined
def link_cost(scene: Scene, m: Motion, tail: int, head: int) -> tuple[float, Motion]:
    """The cost of linking `head` to a track that is in state `m` at `tail`, and the state after it."""
    a, b = scene.sites[tail], scene.sites[head]
    dx, dy, dt, looks = b.x - a.x, b.y - a.y, b.t - a.t, b.look - a.look
    squared_m = dx * dx + dy * dy
    density, after = _IMPOSSIBLE, m
    if dt <= scene.max_gap_s:
        velocity_noise = 2.0 * scene.dynamics.noise / (dt * dt) * scene.tuning.flow_slack
        weight, usual, likeness = consult(scene.flow[b.flow], dx / dt, dy / dt, velocity_noise)
        trust = weight / (weight + scene.tuning.flow_prior)
        on_road = _road_factor(scene, tail, head, dx, dy)
        if m.seen < 2.0:
            blind = _any_velocity(math.sqrt(squared_m) / dt) * (1.0 + 2.0 * b.on_road)
            blind *= on_road * (1.0 - (1.0 - scene.tuning.blind_floor) * trust)
            density = (blind + trust * usual) / (dt * dt)
            after = from_step(scene.dynamics, 2.0, dx, dy, dt, 0.0)
        else:
            density, after = follow(scene.dynamics, m, dx, dy, dt)
            if squared_m > 6.0 * dt * dt:
                turned = turn_density(scene.dynamics, m, dx, dy, dt) if density < _UNTURNED else 0.0
                if turned > density:
                    after = from_step(
                        scene.dynamics, after.seen, dx, dy, dt, scene.dynamics.turning.restart_mps
                    )
                density += turned
                density *= on_road * (1.0 - trust * (1.0 - scene.tuning.flow_floor) * (1.0 - likeness))
        density /= 1.0 + (scene.tuning.crowding * max(crowding(a, b, dt) - 1.0, 0.0)) ** 2
        density = density * scene.gaps[min(looks, len(scene.gaps) - 1), 0] + _IMPOSSIBLE
    if looks > 1 and m.seen >= 3.0 and dt <= scene.max_stop_s:
        waiting = _stop_density(scene, m, dx, dy, dt)
        if waiting > density:
            after = resumed(scene.dynamics, m.seen, _PULL_AWAY_MPS * m.ux, _PULL_AWAY_MPS * m.uy, m.ux, m.uy)
        density += waiting
    return b.clutter - math.log(density), after


@inlined
def end_cost(scene: Scene, seen: float, squared_speed: float, row: int) -> float:
    """The cost of no detection after this one so far: the vehicle has left, is missed, or waits."""
    site = scene.sites[row]
    if seen < 2.0:
        return -site.birth
    unseen = scene.gaps[min(scene.newest_look - site.look, len(scene.gaps) - 1), 1]
    waited_s = min(scene.newest_t - site.t, scene.max_stop_s)
    root = math.sqrt(_WAIT_SCALE_S / (_WAIT_SCALE_S + waited_s))
    still_waiting = root * root * root
    return -math.log(
        min(1.0, scene.tuning.end_share + unseen + stop_chance(scene, squared_speed) * still_waiting)
    )


@inlined
def stored_end_cost(scene: Scene, row: int) -> float:
    state = scene.motion[row]
    return end_cost(scene, state[0], state[3] ** 2 + state[4] ** 2, row)


@inlined
def stop_chance(scene: Scene, squared_speed: float) -> float:
    return scene.stop_share * slowness(squared_speed, scene.tuning.stop_mps)


@inlined
def may_stop(scene: Scene, m: Motion) -> bool:
    return m.seen >= 3.0 and m.vx * m.vx + m.vy * m.vy < (1.7 * scene.tuning.stop_mps) ** 2


@inlined
def _any_velocity(speed: float) -> float:
    """The density of a velocity where nothing is known: any direction, any usual speed."""
    return 1.0 / (
        2.0 * math.pi * _USUAL_TOP_SPEED_MPS * (speed + 1.0) * (1.0 + (speed / _USUAL_TOP_SPEED_MPS) ** 6)
    )


@inlined
def _road_factor(scene: Scene, tail: int, head: int, dx: float, dy: float) -> float:
    if len(scene.network.edges) == 0:
        return 1.0
    a, b, noise = scene.roadside[tail], scene.roadside[head], scene.dynamics.noise
    fit = agreement(scene.network.edges, b, dx, dy, noise)
    if fit < 0.9:
        fit = max(fit, 0.5 * agreement(scene.network.edges, a, dx, dy, noise))
    # A vehicle that is off the map already pays little for staying there.
    floor = max(scene.tuning.road_floor, 0.5 * (1.0 - scene.sites[tail].on_road))
    factor = floor + (1.0 - floor) * fit
    if not within_reach(scene.network, a, b, dx * dx + dy * dy):
        factor *= scene.tuning.reach_floor
    return factor


@inlined
def _stop_density(scene: Scene, m: Motion, dx: float, dy: float, dt: float) -> float:
    """The density of a first detection after an unseen wait."""
    tuning, noise = scene.tuning, scene.dynamics.noise
    ex, ey = dx - m.x, dy - m.y
    ahead, aside = ex * m.ux + ey * m.uy - tuning.stop_ahead_m, ey * m.ux - ex * m.uy
    lengthwise = (1.0 - tuning.stop_creep) * _normal(ahead, tuning.stop_spread_m**2 + 2.0 * noise)
    if ahead > 0.0:
        lengthwise += tuning.stop_creep * 2.0 * _normal(ahead, _CREEP_M**2)
    lane = 2.0 * noise + 0.1 + 0.01 * ahead * ahead
    crosswise = (1.0 - tuning.stop_lane_change) * _normal(aside, lane)
    crosswise += tuning.stop_lane_change * _normal(aside, lane + 8.0)
    wait = scene.interval_s / (2.7 * (dt + _WAIT_SCALE_S) * (1.0 + (dt / 60.0) ** 2)) * 1.5
    return stop_chance(scene, m.vx * m.vx + m.vy * m.vy) * wait * lengthwise * crosswise


@inlined
def _normal(error: float, variance: float) -> float:
    return bell(error * error / variance) / math.sqrt(variance)


@scan
def refilter(scene: Scene, horizon: Floats, stale: Ints, first: int, end: int) -> None:
    """Filter again along the links. A row that is `stale` by k is renewed with the k - 1 rows after it."""
    for row in range(first, end):
        if stale[row] == 0:
            continue
        site, before, after = scene.sites[row], scene.predecessor[row], scene.successor[row]
        if before == NONE:
            site.step, m = site.birth, first_sight()
        else:
            site.step, m = link_cost(scene, load(scene.motion, before), before, row)
        save(scene.motion, row, m)
        horizon[row] = site.t + patience_s(scene, m)
        if stale[row] > 2:
            site.restless = 1.0
        if after != NONE:
            stale[after] = max(stale[after], stale[row] - 1)
        stale[row] = 0


@inlined
def patience_s(scene: Scene, m: Motion) -> float:
    """How long a track in this state can go unseen."""
    if m.seen < 3.0:
        return min(scene.max_gap_s, (NEAR_LOOKS + 0.5) * scene.interval_s)
    return max(scene.max_gap_s, scene.max_stop_s) if may_stop(scene, m) else scene.max_gap_s
