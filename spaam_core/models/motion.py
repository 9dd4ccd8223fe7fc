"""How vehicles move: a Kalman filter along and across the direction of travel.

Each axis has position, velocity and a fading acceleration. At every step an axis is either calm or in a
manoeuvre (braking, a turn, a lane change, a badly placed detection); the two updates are merged by their
probabilities. That gives the heavy tails of real traffic at the price of one filter.
"""

import math
from typing import NamedTuple

from spaam_core.arrays import Floats
from spaam_core.kernels import inlined


class Agility(NamedTuple):
    """The process noise of one axis."""

    acceleration: float  # m²/s³, white
    jerk: float  # m²/s⁵, white
    memory_s: float  # how long an acceleration lasts
    manoeuvre_share: float
    manoeuvre_gain: float  # on both noises
    manoeuvre_jump: float  # m², a sudden move that changes no velocity
    steady_mps: float  # the noises halve at this speed
    standing_share: float  # of the noises, left at a standstill
    rolling_mps: float  # the speed at which half of the rest is back


class Dynamics(NamedTuple):
    along: Agility
    across: Agility
    noise: float  # m², of a detection on each axis
    timing: float  # s², of a detection's time


class Spread(NamedTuple):
    """The covariance of position, velocity and acceleration on one axis."""

    pp: float
    pv: float
    pa: float
    vv: float
    va: float
    aa: float


class Motion(NamedTuple):
    """A vehicle's state at a detection. Its position is relative to that detection."""

    seen: float  # detections so far; after the first there is no velocity yet
    x: float
    y: float
    vx: float
    vy: float
    ux: float  # the heading, which outlasts a stop
    uy: float
    push: float  # acceleration along the heading
    swerve: float  # and to its left
    along: Spread
    across: Spread


class Gate(NamedTuple):
    """An ellipse along the heading, relative to the last detection."""

    x: float
    y: float
    along_m: float
    across_m: float


MOTION_SIZE = 21
# Detections are counted this far, by when a filter has settled.
MAX_SEEN = 8.0
# Below this speed, velocity noise cannot turn the heading round.
_HEADING_INERTIA_MPS = 1.0
_START_ACCELERATION = 1.0  # m²/s⁴


@inlined
def load(store: Floats, row: int) -> Motion:
    s = store[row]
    along = Spread(s[9] + 0.0, s[10] + 0.0, s[11] + 0.0, s[12] + 0.0, s[13] + 0.0, s[14] + 0.0)
    across = Spread(s[15] + 0.0, s[16] + 0.0, s[17] + 0.0, s[18] + 0.0, s[19] + 0.0, s[20] + 0.0)
    x, y, vx, vy = s[1] + 0.0, s[2] + 0.0, s[3] + 0.0, s[4] + 0.0
    return Motion(s[0] + 0.0, x, y, vx, vy, s[5] + 0.0, s[6] + 0.0, s[7] + 0.0, s[8] + 0.0, along, across)


@inlined
def save(store: Floats, row: int, m: Motion) -> None:
    s = store[row]
    s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8] = m[:9]
    s[9], s[10], s[11], s[12], s[13], s[14] = m.along
    s[15], s[16], s[17], s[18], s[19], s[20] = m.across


@inlined
def first_sight() -> Motion:
    nothing = Spread(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return Motion(1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, nothing, nothing)


@inlined
def second_sight(dynamics: Dynamics, dx: float, dy: float, dt: float) -> Motion:
    """The state after two detections, `dx, dy` apart."""
    noise, push = dynamics.noise, _START_ACCELERATION
    vv = 2.0 * noise / (dt * dt) + 0.25 * push * dt * dt + dynamics.along.acceleration * dt
    spread = Spread(noise, noise / dt, 0.0, vv, 0.5 * push * dt, push)
    ux, uy = _unit(dx + 1e-9, dy)
    return Motion(2.0, 0.0, 0.0, dx / dt, dy / dt, ux, uy, 0.0, 0.0, spread, spread)


@inlined
def resumed(dynamics: Dynamics, seen: float, vx: float, vy: float, ux: float, uy: float) -> Motion:
    """The state of a track of which only velocity and heading are known."""
    spread = Spread(dynamics.noise, 0.5 * dynamics.noise, 0.0, 1.0, 0.0, 0.5 * _START_ACCELERATION)
    ux, uy = _unit(ux + 1e-9, uy)
    return Motion(min(seen, MAX_SEEN), 0.0, 0.0, vx, vy, ux, uy, 0.0, 0.0, spread, spread)


@inlined
def follow(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> tuple[float, Motion]:
    """The density (per m²) of a detection at `dx, dy` from the last one, and the state after it."""
    squared_speed = m.vx * m.vx + m.vy * m.vy
    ex, ey = dx - m.x, dy - m.y
    lengthwise, miss, forward, push, along = _update(
        dynamics.along,
        m.along,
        (ex * m.ux + ey * m.uy, m.vx * m.ux + m.vy * m.uy, m.push),
        dynamics.noise + dynamics.timing * squared_speed,
        squared_speed,
        dt,
    )
    crosswise, drift, sideways, swerve, across = _update(
        dynamics.across,
        m.across,
        (ey * m.ux - ex * m.uy, m.vy * m.ux - m.vx * m.uy, m.swerve),
        dynamics.noise,
        squared_speed,
        dt,
    )
    x, y = miss * m.ux - drift * m.uy, miss * m.uy + drift * m.ux
    vx, vy = forward * m.ux - sideways * m.uy, forward * m.uy + sideways * m.ux
    inertia = _HEADING_INERTIA_MPS * 4.0 / (4.0 + squared_speed) + 1e-6
    ux, uy = _unit(vx + inertia * m.ux, vy + inertia * m.uy)
    return lengthwise * crosswise, Motion(
        min(m.seen + 1.0, MAX_SEEN), x, y, vx, vy, ux, uy, push, swerve, along, across
    )


@inlined
def gate(dynamics: Dynamics, m: Motion, dt: float, sigmas: float) -> Gate:
    """Where the vehicle can be after `dt`, even in a manoeuvre."""
    squared_speed = m.vx * m.vx + m.vy * m.vy
    noise = dynamics.noise + dynamics.timing * squared_speed
    ahead, along = _reach(dynamics.along, m.along, m.push, squared_speed, dt)
    left, across = _reach(dynamics.across, m.across, m.swerve, squared_speed, dt)
    x = m.x + m.vx * dt + ahead * m.ux - left * m.uy
    y = m.y + m.vy * dt + ahead * m.uy + left * m.ux
    return Gate(x, y, sigmas * math.sqrt(along + noise), sigmas * math.sqrt(across + dynamics.noise))


@inlined
def _reach(agility: Agility, s: Spread, push: float, squared_speed: float, dt: float) -> tuple[float, float]:
    fade, k1, k2 = _fading(agility, dt)
    noise = _process_noise(agility, squared_speed, dt, fade, k1, k2)
    spread = _propagate(s, dt, fade, k1, k2).pp + agility.manoeuvre_gain * noise.pp
    return push * k2, spread + agility.manoeuvre_jump


@inlined
def _update(
    agility: Agility,
    s: Spread,
    axis: tuple[float, float, float],
    noise: float,
    squared_speed: float,
    dt: float,
) -> tuple[float, float, float, float, Spread]:
    """One axis, given the distance covered, the velocity and the acceleration.

    Returns the density, the position relative to the new detection, velocity, acceleration and spread.
    """
    covered, velocity, push = axis
    fade, k1, k2 = _fading(agility, dt)
    p = _propagate(s, dt, fade, k1, k2)
    q = _process_noise(agility, squared_speed, dt, fade, k1, k2)
    error = covered - velocity * dt - push * k2
    gain, jump = agility.manoeuvre_gain, agility.manoeuvre_jump

    # Each mode's covariance of the state with the detection, and its precision of the detection.
    cp, cv, ca = p.pp + q.pp, p.pv + q.pv, p.pa + q.pa
    mp, mv, ma = p.pp + gain * q.pp + 0.5 * jump, p.pv + gain * q.pv, p.pa + gain * q.pa
    calm, wild = 1.0 / (cp + noise), 1.0 / (mp + noise + 0.5 * jump)
    calm_density = (1.0 - agility.manoeuvre_share) * math.sqrt(calm) * _bell(error * error * calm)
    tail = 1.0 / (1.0 + error * error * wild / 7.0)  # Student's t, 7 degrees of freedom
    wild_density = agility.manoeuvre_share * 0.385 * math.sqrt(wild) * (tail * tail) * (tail * tail)
    density = calm_density + wild_density
    share = wild_density / density

    c, w = (1.0 - share) * calm * error, share * wild * error
    dp, dv, da = c * cp + w * mp, c * cv + w * mv, c * ca + w * ma
    c = (1.0 - share) * calm * (error * error * calm - 1.0)
    w = share * wild * (error * error * wild - 1.0)
    mixed = 1.0 + share * (gain - 1.0)
    spread = Spread(
        p.pp + mixed * q.pp + share * 0.5 * jump + c * cp * cp + w * mp * mp - dp * dp,
        p.pv + mixed * q.pv + c * cp * cv + w * mp * mv - dp * dv,
        p.pa + mixed * q.pa + c * cp * ca + w * mp * ma - dp * da,
        p.vv + mixed * q.vv + c * cv * cv + w * mv * mv - dv * dv,
        p.va + mixed * q.va + c * cv * ca + w * mv * ma - dv * da,
        p.aa + mixed * q.aa + c * ca * ca + w * ma * ma - da * da,
    )
    return density, dp - error, velocity + push * k1 + dv, push * fade + da, spread


@inlined
def _fading(agility: Agility, dt: float) -> tuple[float, float, float]:
    """What is left of a unit acceleration after `dt`, and the velocity and distance that it gave."""
    x = dt / agility.memory_s
    fade = 1.0 / (1.0 + x + 0.5 * x * x)
    k1 = agility.memory_s * (1.0 - fade)
    return fade, k1, agility.memory_s * (dt - k1)


@inlined
def _propagate(s: Spread, dt: float, fade: float, k1: float, k2: float) -> Spread:
    pa = s.pa + dt * s.va + k2 * s.aa
    pv = s.pv + dt * s.vv + k2 * s.va
    va = s.va + k1 * s.aa
    pp = s.pp + dt * (s.pv + pv) + k2 * (s.pa + pa)
    return Spread(pp, pv + k1 * pa, fade * pa, s.vv + k1 * (s.va + va), fade * va, fade * fade * s.aa)


@inlined
def _process_noise(
    agility: Agility, squared_speed: float, dt: float, fade: float, k1: float, k2: float
) -> Spread:
    steady, rolling = agility.steady_mps**2, agility.rolling_mps**2
    scale = (squared_speed + agility.standing_share * rolling) * steady
    scale /= (squared_speed + rolling) * (squared_speed + steady)
    a, j = scale * agility.acceleration * dt, scale * agility.jerk
    return Spread(
        a * dt * dt / 3.0 + j * k2 * k2 * dt / 5.0,
        a * dt / 2.0 + j * k2 * k1 * dt / 4.0,
        j * k2 * k1 / 3.0,
        a + j * k1 * k1 * dt / 3.0,
        j * k1 * k1 / 2.0,
        j * k1 * (1.0 + fade) / 2.0,
    )


@inlined
def _bell(squared_sigmas: float) -> float:
    """Close to the unit normal density, without the cost of `exp`: Student's t, 31 degrees of freedom."""
    root = 1.0 / (1.0 + squared_sigmas / 31.0)
    root *= root
    root *= root
    root *= root
    return 0.3957 * root * root


@inlined
def _unit(x: float, y: float) -> tuple[float, float]:
    scale = 1.0 / math.sqrt(x * x + y * y + 1e-30)
    return x * scale, y * scale
