"""The parameters of the motion model. `python -m benchmarks.accuracy.fit` refits most of `Coasting`.

Kernels take them as arguments, so a benchmark can change them without compiling anything.
"""

import math
from functools import lru_cache
from typing import NamedTuple


class Noise(NamedTuple):
    """The process noise of one axis in one mode. It is greatest at town speeds."""

    acceleration: float  # m²/s³, the spectral density of white acceleration
    rolling_mps: float  # below this speed it fades, since a standing vehicle keeps still
    steady_mps: float  # above this speed it fades too, since fast traffic is steady


class Agility(NamedTuple):
    """How one axis moves: calmly, or in a manoeuvre such as braking or a change of lane."""

    calm: Noise
    manoeuvre: Noise
    manoeuvre_rate: float  # manoeuvres a second, after a calm step
    persistence: float  # what a manoeuvre adds to that rate for the next step
    jump: float  # m², of a move in a manoeuvre that changes no velocity


class Turning(NamedTuple):
    """A corner, which is too sharp for the filter."""

    rate: float = 0.0044  # corners a second, at low speed
    chord_share: float = 0.88  # of the distance driven round a corner, that lies between the two detections
    chord_spread: float = 0.11  # the standard deviation of that share
    speed_change: float = 2.0  # m²/s², the variance of the change of speed in a corner
    restart_mps: float = 3.6  # the standard deviation of the velocity after it


class Pace(NamedTuple):
    """One way in which a vehicle's mean speed over a long gap differs from its last."""

    weight: float  # relative to the steady pace, which has 1
    variance: float  # m²/s², after `Coasting.reference_s`
    standing_share: float  # of that variance, left at a standstill
    carry: float  # the final change of speed, as a multiple of the mean change


class Coasting(NamedTuple):
    """Motion over gaps of several seconds, fitted to true tracks by maximum likelihood."""

    steady: Pace = Pace(1.0, 0.42, 0.003, 1.9)
    rough: Pace = Pace(0.086, 11.0, 0.28, 1.2)
    reference_s: float = 5.0  # the gap at which the paces have their variance
    rolling_mps: float = 2.0  # at this speed a vehicle counts as half standing
    unrest: float = 5.3  # how much likelier the rough pace is after a manoeuvre
    steady_mps: float = 20.0  # the speed at which it is half as likely
    usual_mps: float = 8.9  # the rough pace tends towards this speed
    leftover: float = 0.9  # the share of a pace's variance in the final speed, once the distance is known
    drift: float = 0.015  # radians off the heading, on a straight road
    bend: float = 0.0065  # the same in a bend, for each square root of a metre driven
    turn: float = 0.52  # and round a corner
    lane_change: float = 4.2  # m², sideways in a bend or a corner
    straight_m: float = 320.0  # half of the vehicles meet a bend within this
    corner_m: float = 160.0  # and half of the slow ones a corner
    curving: float = 0.3  # how much a sideways manoeuvre raises the chance of a bend, and the reverse
    curl: float = 0.44  # the further change of heading, as a share of the chord's angle
    curl_spread: float = 0.69  # the standard deviation of that share


class Dynamics(NamedTuple):
    """How vehicles move. Chosen by the likelihood of true tracks, and then by the tracking scores."""

    noise: float = 0.0  # m², of a detection on each axis; learnt from the feed
    timing: float = 1e-4  # s², of a detection's time: what registration cannot remove
    along: Agility = Agility(Noise(1.4, 2.0, 5.2), Noise(55.0, 2.2, 13.0), 0.12, 0.57, 2.4)
    across: Agility = Agility(Noise(0.11, 9.0, 5.0), Noise(37.0, 2.7, 75.0), 0.099, 0.75, 1.4)
    standing_share: float = 0.012  # of the process noise, left at a standstill
    outlier: float = 0.63  # m², of a detection's further error in a manoeuvre
    most_manoeuvres: float = 0.6  # the largest prior chance of a manoeuvre in one step
    manoeuvre_s: float = 1.25  # no vehicle keeps up its sharpest manoeuvre through a longer step
    least_sharpness: float = 0.25  # the share of it that is left in the longest
    first_variance: float = 0.4  # m²/s³: a step's mean velocity differs this much from its last
    resumed_variance: float = 1.0  # m²/s², of the speed after a stop or a restart
    resumed_heading: float = 0.005  # the variance of the heading then, in squared radians
    inertia_mps: float = 6.2  # a slow vehicle's old heading counts as this speed, so noise cannot turn it
    crawl_mps: float = 2.4  # the speed at which that has halved
    reverse_mps: float = 3.0  # a slower backward velocity is the filter overshooting a stop
    reverse_share: float = 0.4  # the share of it that is believed
    corner_mps: float = 18.0  # the speed at which corners are half as likely
    stop_mps: float = 5.8  # the speed at which a vehicle is half as likely to stop as a crawling one
    coast_s: float = 2.2  # a longer step is judged by `coasting.py`
    coast_missed_s: float = 3.3  # the same after misses, where the cheaper filter serves a little longer
    unknown_mps: float = 6.0  # how far a speed may change unseen, when nothing else tells of it
    gate_sigmas: float = 3.3  # the gate's half axes, in standard deviations of a manoeuvre
    turning: Turning = Turning()
    coasting: Coasting = Coasting()


DYNAMICS = Dynamics()


def dynamics_at(noise: float, interval_s: float) -> Dynamics:
    """The parameters for a feed whose detections have this variance (m²), and come this far apart."""
    return _scaled(DYNAMICS, noise, interval_s)


@lru_cache
def _scaled(usual: Dynamics, noise: float, interval_s: float) -> Dynamics:
    share = max(1.0 / (1.0 + (interval_s**2 / usual.manoeuvre_s**2) ** 2), usual.least_sharpness)

    def calmer(axis: Agility, by: float) -> Agility:
        return axis._replace(manoeuvre=axis.manoeuvre._replace(acceleration=by * axis.manoeuvre.acceleration))

    # A bend lasts longer than braking does.
    along, across = calmer(usual.along, share), calmer(usual.across, math.sqrt(share))
    return usual._replace(noise=noise, along=along, across=across)
