"""How vehicles move: a Kalman filter along and across the direction of travel.

Each axis has a position and a velocity. At every step an axis is either calm or in a
manoeuvre (braking, a bend, a lane change, a badly placed detection); the two updates are merged by their
probabilities. That gives the heavy tails of real traffic at the price of one filter. A turn at a corner is
too sharp for any linear model, and restarts the filter.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Records, record
from spaam_core.motion.parameters import Agility, Dynamics, Noise
from spaam_core.runtime.parts import inlined

# The degrees of freedom of `bell`, for which its power needs only four squarings, and its peak.
_FREEDOM = 31.0
_PEAK = math.gamma((_FREEDOM + 1) / 2) / math.gamma(_FREEDOM / 2) / math.sqrt(_FREEDOM * math.pi)
# White acceleration of density q adds q t³/3 to the variance of a position.
_THIRD = 1.0 / 3.0


class Spread(NamedTuple):
    """The covariance of position and velocity on one axis."""

    pp: float  # m², the variance of the position
    pv: float  # m²/s, its covariance with the velocity
    vv: float  # m²/s², the variance of the velocity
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
    """The state at a track's first detection."""
    nothing = Spread(0.0, 0.0, 0.0, 0.0)
    return Motion(1.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, nothing, nothing, NO_FEATURES)


@inlined
def from_step(dynamics: Dynamics, seen: float, dx: float, dy: float, dt: float, doubt_mps: float) -> Motion:
    """The state from the last two detections alone, which lie `dx, dy` apart.

    `doubt_mps` is a further standard deviation of its velocity.
    """
    noise = dynamics.noise
    variance = 2.0 * noise / (dt * dt) + dynamics.first_variance * dt + doubt_mps * doubt_mps
    spread = Spread(noise, noise / dt, variance, dynamics.along.manoeuvre_rate)
    ux, uy = _unit(dx + 1e-9, dy)
    return Motion(seen, 0.0, 0.0, dx / dt, dy / dt, ux, uy, spread, spread, NO_FEATURES)


@inlined
def resumed(dynamics: Dynamics, seen: float, vx: float, vy: float, ux: float, uy: float) -> Motion:
    """The state of a track of which only velocity and heading are known."""
    ux, uy = _unit(ux + 1e-9, uy)
    sideways = dynamics.resumed_heading * (vx * vx + vy * vy + dynamics.inertia_mps**2)
    along = Spread(dynamics.noise, 0.0, dynamics.resumed_variance, 0.5)
    across = Spread(dynamics.noise, 0.0, sideways, dynamics.across.manoeuvre_rate)
    return Motion(min(seen, MAX_SEEN), 0.0, 0.0, vx, vy, ux, uy, along, across, NO_FEATURES)


@inlined
def follow(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> tuple[float, Motion]:
    """The density (per m²) of a detection at `dx, dy` from the last one, and the state after it."""
    squared_speed = m.vx * m.vx + m.vy * m.vy
    ex, ey = dx - m.x - m.vx * dt, dy - m.y - m.vy * dt
    error_along, error_across = ex * m.ux + ey * m.uy, ey * m.ux - ex * m.uy
    noise = dynamics.noise + dynamics.timing * squared_speed
    lengthwise, ahead, faster, along = _update(
        dynamics, dynamics.along, m.along, error_along, noise, squared_speed, dt
    )
    crosswise, aside, swerve, across = _update(
        dynamics, dynamics.across, m.across, error_across, dynamics.noise, squared_speed, dt
    )
    forward, sideways = m.vx * m.ux + m.vy * m.uy + faster, m.vy * m.ux - m.vx * m.uy + swerve
    if -dynamics.reverse_mps < forward < 0.0 and m.seen >= MAX_SEEN:  # Braking ends at a standstill.
        forward *= dynamics.reverse_share
    x, y = ahead * m.ux - aside * m.uy, ahead * m.uy + aside * m.ux
    vx, vy = forward * m.ux - sideways * m.uy, forward * m.uy + sideways * m.ux
    inertia = dynamics.inertia_mps / (1.0 + ((vx * vx + vy * vy) / dynamics.crawl_mps**2) ** 2) + 1e-6
    ux, uy = _unit(vx + inertia * m.ux, vy + inertia * m.uy)
    after = Motion(min(m.seen + 1.0, MAX_SEEN), x, y, vx, vy, ux, uy, along, across, NO_FEATURES)
    return lengthwise * crosswise, after


@inlined
def turn_density(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> float:
    """The density of the same detection if the vehicle has turned a corner and about kept its speed."""
    turning = dynamics.turning
    squared_speed, chord_m = m.vx * m.vx + m.vy * m.vy, math.sqrt(dx * dx + dy * dy)
    expected_m = turning.chord_share * math.sqrt(squared_speed) * dt
    variance = 2.0 * dynamics.noise + (m.along.vv + turning.speed_change) * dt * dt
    variance += (turning.chord_spread * expected_m) ** 2
    chance = turning.rate * dt * below(squared_speed, dynamics.corner_mps)
    around = forwards(m, dx, dy) / (2.0 * math.pi * (chord_m + 1.0))
    return chance * normal(chord_m - expected_m, variance) * around


@inlined
def anywhere_ahead(m: Motion, dx: float, dy: float, reach_m: float) -> float:
    """A density (per m²) that is about even within this distance, but for favouring the heading."""
    return below(dx * dx + dy * dy, reach_m) * forwards(m, dx, dy) / (math.pi * reach_m * reach_m)


@inlined
def forwards(m: Motion, dx: float, dy: float) -> float:
    """A cardioid: 2 for a move along the heading, 0 against it, and 1 on average."""
    return 1.0 + (dx * m.ux + dy * m.uy) / (math.sqrt(dx * dx + dy * dy) + 1e-6)


@inlined
def below(squared: float, limit: float) -> float:
    """A soft step, from the square of a value: 1 well below the limit, a half at it, and 0 well above."""
    return 1.0 / (1.0 + (squared / (limit * limit)) ** 3)


@inlined
def gate(dynamics: Dynamics, m: Motion, dt: float, share: float) -> Gate:
    """Where the vehicle can be after `dt`, even in a manoeuvre. `share` scales the usual gate."""
    squared_speed, sigmas = m.vx * m.vx + m.vy * m.vy, share * dynamics.gate_sigmas
    along = _widest(dynamics, dynamics.along, m.along, squared_speed, dt) + dynamics.timing * squared_speed
    across = _widest(dynamics, dynamics.across, m.across, squared_speed, dt)
    return Gate(m.x + m.vx * dt, m.y + m.vy * dt, sigmas * math.sqrt(along), sigmas * math.sqrt(across))


@inlined
def _widest(dynamics: Dynamics, agility: Agility, s: Spread, squared_speed: float, dt: float) -> float:
    """The variance of the next detection on one axis, in a manoeuvre."""
    drift = _velocity_noise(dynamics, agility.manoeuvre, squared_speed, dt) * _THIRD
    return s.pp + dt * (2.0 * s.pv + dt * (s.vv + drift)) + agility.jump + dynamics.outlier + dynamics.noise


@inlined
def _update(
    dynamics: Dynamics,
    agility: Agility,
    s: Spread,
    error: float,
    noise: float,
    squared_speed: float,
    dt: float,
) -> tuple[float, float, float, Spread]:
    """The Kalman update of one axis in both modes, given the innovation `error`, merged by moment matching.

    Returns the density, the position relative to the new detection, the change of velocity, and the spread.
    """
    q = _velocity_noise(dynamics, agility.calm, squared_speed, dt)
    r = _velocity_noise(dynamics, agility.manoeuvre, squared_speed, dt)
    # The predicted variance of the position and its covariance with the velocity: calm, and in a manoeuvre.
    cp, cv = s.pp + dt * (2.0 * s.pv + dt * (s.vv + q * _THIRD)), s.pv + dt * (s.vv + q / 2.0)
    mp, mv = cp + dt * dt * r * _THIRD + agility.jump, cv + dt * r / 2.0
    # The precision of the innovation in each mode.
    calm, wild = 1.0 / (cp + noise), 1.0 / (mp + noise + dynamics.outlier)

    prior = min((agility.manoeuvre_rate + agility.persistence * s.unrest) * dt, dynamics.most_manoeuvres)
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
def _velocity_noise(dynamics: Dynamics, noise: Noise, squared_speed: float, dt: float) -> float:
    """The variance that a step adds to the velocity."""
    steady, rolling = noise.steady_mps**2, noise.rolling_mps**2
    scale = (squared_speed + dynamics.standing_share * rolling) * steady
    return noise.acceleration * dt * scale / ((squared_speed + rolling) * (squared_speed + steady))


@inlined
def bell(squared_sigmas: float) -> float:
    """Close to the unit normal density, without the cost of `exp`: Student's t, 31 degrees of freedom."""
    root = 1.0 / (1.0 + squared_sigmas / _FREEDOM)
    root *= root
    root *= root
    root *= root
    return _PEAK * root * root


@inlined
def _unit(x: float, y: float) -> tuple[float, float]:
    scale = 1.0 / math.sqrt(x * x + y * y + 1e-30)
    return x * scale, y * scale


@inlined
def normal(error: float, variance: float) -> float:
    """About the density of a normal error of this variance."""
    return bell(error * error / variance) / math.sqrt(variance)
