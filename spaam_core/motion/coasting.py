"""Where a vehicle is after several seconds unseen: some way along an arc from its last heading.

A filter in x and y spreads over a wide ellipse in that time. Here the distance driven and the angle off the
heading are judged apart, so a vehicle that follows a bend at its old speed still fits well.
"""

import math

from spaam_core.motion.filter import MAX_SEEN, NO_FEATURES, Gate, Motion, Spread, below, normal
from spaam_core.motion.parameters import Dynamics
from spaam_core.runtime.parts import inlined

# A move of fewer standard deviations of a detection has no direction to speak of.
_DIRECTED_SIGMAS = 6.0
# The gate allows the mean speed to change at this rate, up to this much.
_GATE_MPS2, _GATE_MPS = 1.7, 10.0
# Its half width is this share of its distance at any speed, and twice that more where corners are taken.
_GATE_BEND = 0.3
_GATE_MARGIN_M = 4.0


@inlined
def coasts(dynamics: Dynamics, dt: float, scans: int) -> bool:
    """Whether a step of this time and so many scans is judged here, and not by the filter."""
    return dt > (dynamics.coast_s if scans == 1 else dynamics.coast_missed_s)


@inlined
def coast(dynamics: Dynamics, m: Motion, dx: float, dy: float, dt: float) -> tuple[float, Motion]:
    """The density (per m²) of a detection at `dx, dy` from the last one, and the state after it."""
    model, noise = dynamics.coasting, dynamics.noise
    ex, ey = dx - m.x, dy - m.y
    ahead, aside = ex * m.ux + ey * m.uy, ey * m.ux - ex * m.uy
    chord_m, angle = math.sqrt(ex * ex + ey * ey), 0.0
    if chord_m * chord_m > _DIRECTED_SIGMAS**2 * noise + model.lane_change:
        angle = math.atan2(aside, ahead)
        bent = min(abs(angle), math.pi / 2) + 1e-6
        ahead, aside = chord_m * bent / math.sin(bent), chord_m * angle  # The arc is longer than its chord.
    lengthwise, speed, along = distance_driven(dynamics, m, ahead, 0.0, dt)
    crosswise, curved = _direction(dynamics, m, max(ahead, 0.0), aside, dt)
    turned = angle * (1.0 + model.curl * curved)
    cos, sin = math.cos(turned), math.sin(turned)
    ux, uy = cos * m.ux - sin * m.uy, sin * m.ux + cos * m.uy
    heading = (model.curl_spread * angle) ** 2 * curved + (2.0 * model.drift) ** 2
    sideways = 2.0 * noise / (dt * dt) + heading * (speed * speed + along.vv)
    across = Spread(noise, noise / dt, sideways, model.curving * curved)
    seen = min(m.seen + 1.0, MAX_SEEN)
    after = Motion(seen, 0.0, 0.0, speed * ux, speed * uy, ux, uy, along, across, NO_FEATURES)
    return lengthwise * crosswise, after


@inlined
def distance_driven(
    dynamics: Dynamics, m: Motion, driven_m: float, doubt: float, dt: float
) -> tuple[float, float, Spread]:
    """The density (per m) of a distance with the further variance `doubt`; the speed and spread after it."""
    model, s = dynamics.coasting, m.along
    speed = max(m.vx * m.ux + m.vy * m.uy, 0.0)
    rolling, age = speed * speed / (speed * speed + model.rolling_mps**2), dt / model.reference_s
    roughness = (1.0 + model.unrest * s.unrest) / (1.0 + (speed / model.steady_mps) ** 2) * math.sqrt(age)
    known = s.pp + dt * (2.0 * s.pv + dt * s.vv) + dynamics.noise + dynamics.timing * speed * speed + doubt
    weights = density = mean = square = calm = 1e-200
    for rough in range(2):
        pace = model.rough if rough else model.steady
        weight = pace.weight * (roughness if rough else 1.0)
        q = pace.variance * age * (rolling + (1.0 - rolling) * pace.standing_share)
        shift = rough * (model.usual_mps - speed) * age / (age + 1.0)
        error, variance = driven_m - (speed + shift) * dt, known + q * dt * dt
        share = weight * normal(error, variance)
        covariance = s.pv + dt * (s.vv + pace.carry * q)
        final = speed + shift * pace.carry + covariance / variance * error
        left = s.vv + (pace.carry**2 + model.leftover) * q - covariance * covariance / variance
        weights += weight
        density += share
        calm += share * (1 - rough)
        mean += share * final
        square += share * (left + final * final)
    mean /= density
    vv = max(square / density - mean * mean, 0.0) + 2.0 * dynamics.noise / (dt * dt)
    spread = Spread(dynamics.noise, dynamics.noise / dt, vv, 1.0 - calm / density)
    return density / weights, max(mean, 0.0), spread


@inlined
def _direction(
    dynamics: Dynamics, m: Motion, driven_m: float, aside_m: float, dt: float
) -> tuple[float, float]:
    """The density of the distance off the heading, and the chance that the road has curved."""
    model, s = dynamics.coasting, m.across
    heading = s.vv / (m.vx * m.vx + m.vy * m.vy + s.vv + 1.0)
    known = s.pp + dynamics.noise + (heading + model.drift**2) * driven_m**2
    corner = driven_m / (driven_m + model.corner_m) * below((driven_m / dt) ** 2, dynamics.corner_mps)
    straight = (1.0 - corner) * model.straight_m / (driven_m + model.straight_m)
    straight *= 1.0 - model.curving * s.unrest
    bent = (1.0 - corner - straight) * normal(
        aside_m, known + model.lane_change + model.bend**2 * driven_m**3
    )
    bent += corner * normal(aside_m, known + model.lane_change + (model.turn * driven_m) ** 2)
    density = straight * normal(aside_m, known) + bent + 1e-200
    return density, bent / density


@inlined
def coast_gate(dynamics: Dynamics, m: Motion, dt: float) -> Gate:
    """An ellipse that holds most of the places that `coast` allows."""
    squared_speed = m.vx * m.vx + m.vy * m.vy
    change_mps = min(_GATE_MPS2 * dt + dynamics.gate_sigmas * math.sqrt(m.along.vv), _GATE_MPS)
    near_m = max(math.sqrt(squared_speed) - change_mps, 0.0) * dt
    far_m = (math.sqrt(squared_speed) + change_mps) * dt
    middle_m = 0.5 * (near_m + far_m)
    aside_m = middle_m * _GATE_BEND * (1.0 + 2.0 * below(squared_speed, dynamics.corner_mps))
    return Gate(middle_m * m.ux, middle_m * m.uy, far_m - middle_m + _GATE_MARGIN_M, aside_m + _GATE_MARGIN_M)
