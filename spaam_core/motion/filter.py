"""How vehicles move: a Kalman filter along and across the direction of travel.

Each axis has a position and a velocity. At every step an axis is either calm or in a
manoeuvre (braking, a bend, a lane change, a badly placed detection); the two updates are merged by their
probabilities. That gives the heavy tails of real traffic at the price of one filter. A turn at a corner is
too sharp for any linear model, and restarts the filter.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Records, record
from spaam_core.runtime.parts import inlined

_MANOEUVRE_S = 1.25


class Noise(NamedTuple):
    """The process noise of one axis in one mode."""

    acceleration: float  # m²/s³, white
    standing_share: float  # of it, left at a standstill
    rolling_mps: float  # the speed at which half of the rest is back
    steady_mps: float  # the speed at which it has halved again


class Agility(NamedTuple):
    calm: Noise
    manoeuvre: Noise
    manoeuvre_share: float
    persistence: float  # what a manoeuvre adds to that share for the next step
    jump: float  # m², of a move in a manoeuvre that changes no velocity
    outlier: float  # m², of a detection's further error in a manoeuvre


class Turning(NamedTuple):
    rate: float  # turns a second, at low speed
    top_mps: float  # the speed at which that has halved
    chord_share: float  # of the distance driven, that lies between the two detections
    chord_spread: float  # as a share of that distance
    restart_mps: float  # the uncertainty of the velocity after it
    heading_inertia_mps: float  # below this speed, noise cannot turn the heading round
    reverse_share: float  # of a slow backward velocity that is believed


class Pace(NamedTuple):
    """One way in which a vehicle's mean speed over a long gap differs from its last."""

    weight: float
    variance: float  # m²/s², after 5 s
    growth: float  # the power of time by which that grows
    standing_share: float  # of it, left at a standstill
    carry: float  # how much of the difference is still there at the gap's end


class Coasting(NamedTuple):
    """Motion over gaps of several seconds. The constants are fitted by `benchmarks.fit_motion`."""

    paces: tuple[Pace, Pace, Pace] = (
        Pace(3.1, 0.38, 1.0, 0.0052, 2.0),
        Pace(0.043, 2.4, 1.1, 0.18, 1.4),
        Pace(0.23, 11.0, 0.78, 0.27, 1.2),
    )
    unrest: float = 5.7  # how much likelier the rougher paces are after a manoeuvre
    steady_mps: float = 25.0  # the speed at which they are half as likely
    usual_mps: float = 9.2  # the roughest tends towards this speed
    reversion: float = 0.81  # by this share
    leftover: float = 0.57  # of a pace's variance, in the final speed once the distance is known
    drift: float = 0.015  # radians off the heading, on a straight road
    bend: float = 0.064  # and in a bend, after 100 m
    turn: float = 0.66  # and round a corner
    straight_m: float = 330.0  # half of the vehicles meet a bend within this
    corner_m: float = 110.0  # and half of the slow ones a corner
    curl: float = 0.41  # the further change of heading, as a share of the chord's
    curl_spread: float = 0.69  # and its uncertainty


class Dynamics(NamedTuple):
    """The constants were fitted to true tracks by maximum likelihood, and then to the tracking scores."""

    noise: float  # m², of a detection on each axis
    timing: float = 0.01**2  # s², of a detection's time: what registration cannot remove
    along: Agility = Agility(Noise(1.4, 0.01, 2.0, 5.2), Noise(55.0, 0.02, 2.2, 13.0), 0.12, 0.57, 2.4, 0.64)
    across: Agility = Agility(
        Noise(0.11, 0.01, 9.0, 5.0), Noise(37.0, 0.005, 2.7, 75.0), 0.099, 0.75, 1.4, 0.63
    )
    turning: Turning = Turning(0.0044, 22.0, 0.88, 0.11, 3.6, 6.2, 0.4)
    coasting: Coasting = Coasting()
    coast_s: float = 2.2  # longer steps are judged by `coasting.py`
    gate_sigmas: float = 3.3
    stop_mps: float = 5.8  # the speed at which a vehicle is half as likely to stop as a crawling one


@lru_cache(64)
def dynamics_at(noise: float, interval_s: float) -> Dynamics:
    """White noise suits short steps. No vehicle keeps up its sharpest manoeuvre through a long one."""
    usual, share = Dynamics(noise), max(1.0 / (1.0 + (interval_s / _MANOEUVRE_S) ** 4), 0.25)

    def calmer(axis: Agility, by: float) -> Agility:
        return axis._replace(manoeuvre=axis.manoeuvre._replace(acceleration=by * axis.manoeuvre.acceleration))

    return usual._replace(along=calmer(usual.along, share), across=calmer(usual.across, 0.4 + 0.6 * share))


class Spread(NamedTuple):
    """The covariance of position and velocity on one axis."""

    pp: float
    pv: float
    vv: float
    unrest: float  # the chance that the last step was a manoeuvre


Features = tuple[float, float, float, float, float, float, float, float]
NO_FEATURES: Features = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


class Motion(NamedTuple):
    """A vehicle's state at a detection. Its position is relative to that detection."""

    seen: float  # detections so far; after the first there is no velocity yet
    x: float
    y: float
    vx: float
    vy: float
    ux: float  # the heading, which outlasts a stop
    uy: float
    along: Spread
    across: Spread
    # The mean and variance of each of four features, for `cost/appearance.py`. A variance of 0 says nothing.
    features: Features


class Gate(NamedTuple):
    """An ellipse along the heading, relative to the last detection."""

    x: float
    y: float
    along_m: float
    across_m: float


# A `Motion` as it is stored for each row of the buffer.
_SPREAD = record(**dict.fromkeys(Spread._fields, np.float32))
MOTION = record(
    **dict.fromkeys(("seen", "x", "y", "vx", "vy", "ux", "uy"), np.float32),
    along=_SPREAD,
    across=_SPREAD,
    features=(np.float32, len(NO_FEATURES)),
)
# Detections are counted this far, by when a filter has settled.
MAX_SEEN = 8.0


@inlined
def load(store: Records, row: int) -> Motion:
    """The state stored for this row, in double precision."""
    s, f, wide = store[row], store[row].features, np.float64
    along = Spread(wide(s.along.pp), wide(s.along.pv), wide(s.along.vv), wide(s.along.unrest))
    across = Spread(wide(s.across.pp), wide(s.across.pv), wide(s.across.vv), wide(s.across.unrest))
    features = wide(f[0]), wide(f[1]), wide(f[2]), wide(f[3]), wide(f[4]), wide(f[5]), wide(f[6]), wide(f[7])
    x, y, vx, vy = wide(s.x), wide(s.y), wide(s.vx), wide(s.vy)
    return Motion(wide(s.seen), x, y, vx, vy, wide(s.ux), wide(s.uy), along, across, features)


@inlined
def save(store: Records, row: int, m: Motion) -> None:
    """Store the state of this row."""
    s, f = store[row], store[row].features
    s.seen, s.x, s.y, s.vx, s.vy, s.ux, s.uy = m.seen, m.x, m.y, m.vx, m.vy, m.ux, m.uy
    s.along.pp, s.along.pv, s.along.vv, s.along.unrest = m.along
    s.across.pp, s.across.pv, s.across.vv, s.across.unrest = m.across
    f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7] = m.features


@inlined
def first_sight() -> Motion:
    nothing = Spread(0.0, 0.0, 0.0, 0.0)
    return Motion(1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, nothing, nothing, NO_FEATURES)


@inlined
def from_step(dynamics: Dynamics, seen: float, dx: float, dy: float, dt: float, doubt_mps: float) -> Motion:
    """The state from the last two detections alone, which lie `dx, dy` apart."""
    noise = dynamics.noise
    spread = Spread(noise, noise / dt, 2.0 * noise / (dt * dt) + 0.4 * dt + doubt_mps * doubt_mps, 0.1)
    ux, uy = _unit(dx + 1e-9, dy)
    return Motion(seen, 0.0, 0.0, dx / dt, dy / dt, ux, uy, spread, spread, NO_FEATURES)


@inlined
def resumed(dynamics: Dynamics, seen: float, vx: float, vy: float, ux: float, uy: float) -> Motion:
    """The state of a track of which only velocity and heading are known."""
    noise = dynamics.noise
    ux, uy = _unit(ux + 1e-9, uy)
    along, across = Spread(noise, 0.0, 1.0, 0.4), Spread(noise, 0.0, 0.15 + 0.005 * (vx * vx + vy * vy), 0.1)
    return Motion(min(seen, MAX_SEEN), 0.0, 0.0, vx, vy, ux, uy, along, across, NO_FEATURES)


@inlined
def follow(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> tuple[float, Motion]:
    """The density (per m²) of a detection at `dx, dy` from the last one, and the state after it."""
    squared_speed = m.vx * m.vx + m.vy * m.vy
    ex, ey = dx - m.x - m.vx * dt, dy - m.y - m.vy * dt
    noise, sharp = dynamics.noise + dynamics.timing * squared_speed, dynamics.noise
    long, lateral = ex * m.ux + ey * m.uy, ey * m.ux - ex * m.uy
    lengthwise, ahead, faster, along = _update(dynamics.along, m.along, long, noise, squared_speed, dt)
    crosswise, aside, swerve, across = _update(dynamics.across, m.across, lateral, sharp, squared_speed, dt)
    forward, sideways = m.vx * m.ux + m.vy * m.uy + faster, m.vy * m.ux - m.vx * m.uy + swerve
    if -3.0 < forward < 0.0 and m.seen >= MAX_SEEN:  # Braking ends at a standstill.
        forward *= dynamics.turning.reverse_share
    x, y = ahead * m.ux - aside * m.uy, ahead * m.uy + aside * m.ux
    vx, vy = forward * m.ux - sideways * m.uy, forward * m.uy + sideways * m.ux
    inertia = dynamics.turning.heading_inertia_mps / (1.0 + (vx * vx + vy * vy) ** 2 / 4.0) + 1e-6
    ux, uy = _unit(vx + inertia * m.ux, vy + inertia * m.uy)
    return lengthwise * crosswise, Motion(
        min(m.seen + 1.0, MAX_SEEN), x, y, vx, vy, ux, uy, along, across, NO_FEATURES
    )


@inlined
def turn_density(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> float:
    """The density of the same detection if the vehicle has turned a corner and about kept its speed."""
    turning = dynamics.turning
    squared_speed, chord_m = m.vx * m.vx + m.vy * m.vy, math.sqrt(dx * dx + dy * dy)
    expected_m = turning.chord_share * math.sqrt(squared_speed) * dt
    variance = 2.0 * dynamics.noise + (m.along.vv + 2.0) * dt * dt + (turning.chord_spread * expected_m) ** 2
    ahead = 0.5 + 0.5 * (dx * m.ux + dy * m.uy) / (chord_m + 1e-9)
    chance = turning.rate * dt / (1.0 + (squared_speed / turning.top_mps**2) ** 3)
    lengthwise = bell((chord_m - expected_m) ** 2 / variance) / math.sqrt(variance)
    return chance * lengthwise * (0.1 + 1.8 * ahead) / (2.0 * math.pi * (chord_m + 1.0))


@inlined
def gate(dynamics: Dynamics, m: Motion, dt: float, share: float) -> Gate:
    """Where the vehicle can be after `dt`, even in a manoeuvre. `share` scales the usual gate."""
    squared_speed, sigmas = m.vx * m.vx + m.vy * m.vy, share * dynamics.gate_sigmas
    noise = dynamics.noise + dynamics.timing * squared_speed
    along = _widest(dynamics.along, m.along, squared_speed, dt) + noise
    across = _widest(dynamics.across, m.across, squared_speed, dt) + dynamics.noise
    return Gate(m.x + m.vx * dt, m.y + m.vy * dt, sigmas * math.sqrt(along), sigmas * math.sqrt(across))


@inlined
def _widest(agility: Agility, s: Spread, squared_speed: float, dt: float) -> float:
    drift = _velocity_noise(agility.manoeuvre, squared_speed, dt) / 3.0
    return s.pp + dt * (2.0 * s.pv + dt * (s.vv + drift)) + agility.jump + agility.outlier


@inlined
def _update(
    agility: Agility, s: Spread, error: float, noise: float, squared_speed: float, dt: float
) -> tuple[float, float, float, Spread]:
    """One axis, given the forecast's error.

    Returns the density, the position relative to the new detection, the change of velocity, and the spread.
    """
    q = _velocity_noise(agility.calm, squared_speed, dt)
    r = _velocity_noise(agility.manoeuvre, squared_speed, dt)
    # For each mode: the covariance of position and velocity with the detection, and its precision.
    cp, cv = s.pp + dt * (2.0 * s.pv + dt * (s.vv + q / 3.0)), s.pv + dt * (s.vv + q / 2.0)
    mp, mv = cp + dt * dt * r / 3.0 + agility.jump, cv + dt * r / 2.0
    calm, wild = 1.0 / (cp + noise), 1.0 / (mp + noise + agility.outlier)

    prior = min((agility.manoeuvre_share + agility.persistence * s.unrest) * dt, 0.6)
    wild_density = prior * bell(error * error * wild) * math.sqrt(wild)
    density = wild_density + (1.0 - prior) * bell(error * error * calm) * math.sqrt(calm) + 1e-200
    share = wild_density / density

    c, w = (1.0 - share) * calm * error, share * wild * error
    dp, dv = c * cp + w * mp, c * cv + w * mv
    c, w = (1.0 - share) * calm * (error * error * calm - 1.0), share * wild * (error * error * wild - 1.0)
    spread = Spread(
        cp + share * (mp - cp) + c * cp * cp + w * mp * mp - dp * dp,
        cv + share * (mv - cv) + c * cp * cv + w * mp * mv - dp * dv,
        s.vv + q + share * r + c * cv * cv + w * mv * mv - dv * dv,
        share,
    )
    return density, dp - error, dv, spread


@inlined
def _velocity_noise(noise: Noise, squared_speed: float, dt: float) -> float:
    steady, rolling = noise.steady_mps**2, noise.rolling_mps**2
    scale = (squared_speed + noise.standing_share * rolling) * steady
    return noise.acceleration * dt * scale / ((squared_speed + rolling) * (squared_speed + steady))


@inlined
def bell(squared_sigmas: float) -> float:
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


@inlined
def normal(error: float, variance: float) -> float:
    return bell(error * error / variance) / math.sqrt(variance)
