"""Where a vehicle is after several seconds unseen: some way along an arc from its last heading.

A filter in x and y spreads over a wide ellipse in that time. Here the distance driven and the angle off the
heading are judged apart, so a vehicle that follows a bend at its old speed still fits well.
"""

import math

from spaam_core.motion.filter import MAX_SEEN, NO_FEATURES, Dynamics, Gate, Motion, Spread, bell, normal
from spaam_core.runtime.parts import inlined

_REFERENCE_S = 5.0
_ROLLING_MPS = 1.5
# Few vehicles turn a corner faster than this.
_CORNER_MPS = 17.0


@inlined
def coasts(dynamics: Dynamics, dt: float, scans: int) -> bool:
    """Whether a step is judged here. After misses the cheaper filter serves a little longer."""
    return dt > dynamics.coast_s * (1.0 if scans == 1 else 1.5)


@inlined
def coast(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> tuple[float, Motion]:
    """The density (per m²) of a detection at `dx, dy` from the last one, and the state after it."""
    ex, ey, noise = dx - m.x, dy - m.y, dynamics.noise
    ahead, aside = ex * m.ux + ey * m.uy, ey * m.ux - ex * m.uy
    chord_m, angle = math.sqrt(ex * ex + ey * ey), 0.0
    if chord_m * chord_m > 16.0 * noise + 9.0:  # A shorter move has no direction to speak of.
        angle = math.atan2(aside, ahead)
        ahead, aside = chord_m * (1.0 + min(angle * angle, 2.5) / 6.0), chord_m * angle
    lengthwise, speed, along = _distance(dynamics, m, ahead, dt)
    crosswise, curved = _direction(dynamics, m, max(ahead, 0.0), aside, dt)
    turned = angle * (1.0 + dynamics.coasting.curl * curved)
    cos, sin = math.cos(turned), math.sin(turned)
    ux, uy = cos * m.ux - sin * m.uy, sin * m.ux + cos * m.uy
    unsure = (dynamics.coasting.curl_spread * angle) ** 2 * curved + dynamics.coasting.drift**2 * 4.0
    across = Spread(
        noise, noise / dt, 2.0 * noise / (dt * dt) + unsure * (speed * speed + along.vv), curved * 0.3
    )
    after = Motion(
        min(m.seen + 1.0, MAX_SEEN), 0.0, 0.0, speed * ux, speed * uy, ux, uy, along, across, NO_FEATURES
    )
    return lengthwise * crosswise, after


@inlined
def _distance(dynamics: Dynamics, m: Motion, driven_m: float, dt: float) -> tuple[float, float, Spread]:
    """The density of the distance, and the speed and its spread after it."""
    model, s, speed = dynamics.coasting, m.along, max(m.vx * m.ux + m.vy * m.uy, 0.0)
    rolling, age = speed * speed / (speed * speed + _ROLLING_MPS**2), math.log(dt / _REFERENCE_S)
    rough = (
        (1.0 + model.unrest * s.unrest)
        / (1.0 + (speed / model.steady_mps) ** 2)
        * math.sqrt(dt / _REFERENCE_S)
    )
    known = s.pp + dt * (2.0 * s.pv + dt * s.vv) + dynamics.noise + dynamics.timing * speed * speed
    weights = density = mean = square = calm = 1e-200
    for k in range(len(model.paces)):
        pace = model.paces[k]
        weight = pace.weight * (rough if k else 1.0)
        q = pace.variance * math.exp(pace.growth * age) * (rolling + (1.0 - rolling) * pace.standing_share)
        shift = model.reversion * (model.usual_mps - speed) * dt / (dt + _REFERENCE_S) * (k == 2)
        error, variance = driven_m - (speed + shift) * dt, known + q * dt * dt
        share = weight * bell(error * error / variance) / math.sqrt(variance)
        covariance = s.pv + dt * (s.vv + pace.carry * q)
        final = speed + shift * pace.carry + covariance / variance * error
        left = s.vv + (pace.carry**2 + model.leftover) * q - covariance * covariance / variance
        weights, density, calm = weights + weight, density + share, calm if k else share
        mean, square = mean + share * final, square + share * (left + final * final)
    mean /= density
    vv = max(square / density - mean * mean, 0.0) + 2.0 * dynamics.noise / (dt * dt)
    return (
        density / weights,
        max(mean, 0.0),
        Spread(dynamics.noise, dynamics.noise / dt, vv, 1.0 - calm / density),
    )


@inlined
def _direction(
    dynamics: Dynamics, m: Motion, driven_m: float, aside_m: float, dt: float
) -> tuple[float, float]:
    """The density of the distance off the heading, and the chance that the road has curved."""
    model, s = dynamics.coasting, m.across
    heading = s.vv / (m.vx * m.vx + m.vy * m.vy + s.vv + 1.0)
    known = s.pp + dynamics.noise + (heading + model.drift**2) * driven_m**2
    corner = driven_m / (driven_m + model.corner_m) / (1.0 + (driven_m / dt / _CORNER_MPS) ** 6)
    bend = (1.0 - corner) * min(driven_m / (driven_m + model.straight_m) + 0.3 * s.unrest + 0.03, 0.95)
    # A change of lane counts as a bend.
    bent = bend * normal(aside_m, known + 4.0 + model.bend**2 * driven_m**3 / 100.0)
    bent += corner * normal(aside_m, known + 4.0 + (model.turn * driven_m) ** 2)
    density = (1.0 - corner - bend) * normal(aside_m, known) + bent + 1e-200
    return density, bent / density


@inlined
def coast_gate(m: Motion, dt: float) -> Gate:
    """An ellipse that holds most of the places that `coast` allows."""
    speed = math.sqrt(m.vx * m.vx + m.vy * m.vy)
    change_m = min(1.0 + 1.5 * dt, 10.0) * dt + 3.0 * math.sqrt(m.along.vv) * min(dt, 3.0)
    near_m, far_m = max(speed * dt - change_m, -4.0), speed * dt + 0.8 * change_m
    middle_m, bends = 0.5 * (near_m + far_m), 0.3 + 0.6 / (1.0 + (speed / _CORNER_MPS) ** 4)
    return Gate(middle_m * m.ux, middle_m * m.uy, 0.55 * (far_m - near_m) + 3.0, bends * middle_m + 5.0)
