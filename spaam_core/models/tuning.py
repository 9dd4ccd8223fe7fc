"""The constants of the default method that trade one error for another. One set serves every scene.

They were chosen by the scores on the benchmark scenes and on simulated ones; see docs/accuracy.md.
"""

from typing import NamedTuple

from spaam_core.models.motion import Agility, Noise, Turning


class Tuning(NamedTuple):
    # Motion, fitted to true tracks by maximum likelihood and then to the tracking scores.
    along: Agility = Agility(Noise(1.4, 0.01, 2.0, 5.2), Noise(55.0, 0.02, 2.2, 13.0), 0.12, 0.57, 2.4, 0.64)
    across: Agility = Agility(
        Noise(0.11, 0.01, 9.0, 5.0), Noise(37.0, 0.005, 2.7, 75.0), 0.099, 0.75, 1.4, 0.63
    )
    turning: Turning = Turning(0.0044, 22.0, 0.88, 0.11, 3.6, 6.2, 0.4)
    noise_gain: float = 0.77  # the measured noise includes some manoeuvring, which the filter has already
    gate_sigmas: float = 3.3
    crowding: float = 3.5  # the weight of `headway.crowding` against a link

    # Gaps: besides independent misses, a share of vehicles goes under cover for some seconds.
    cover_share: float = 0.012
    cover_s: float = 3.4

    # Stops.
    stop_share: float = 0.1  # of slow vehicles that go unseen, until the feed tells better
    stop_mps: float = 5.4  # the speed at which that share has halved
    stop_ahead_m: float = 2.7  # from the last detection before a stop to the first one after it
    stop_spread_m: float = 1.5  # of that distance
    stop_lane_change: float = 0.08  # the share that pulls away in another lane
    stop_creep: float = 0.069  # the share that moves up the queue unseen

    # Births, ends and clutter.
    birth_share: float = 0.003  # of detections, that start a track
    end_share: float = 0.002  # and that end one
    hope: float = 2.4  # taken off a birth's cost in the newest frames, before a track can have won it back
    place_prior: float = 60.0  # how many detections the feed's clutter share is worth in one place
    clutter_gain: float = 0.86  # some untracked detections are vehicles
    twin_gain: float = 1.7  # and some second detections are tracked
    burst_slack: float = 2.0  # so many untracked neighbours are no burst of clutter
    burst_gain: float = 2.0  # for those beyond the strip, and for a burst being denser in its middle

    # Shadows: the clutter per m² that one stands for, and how near it keeps to its vehicle.
    shadow_density: float = 0.041
    shadow_width_m: float = 2.5
    shadow_length_s: float = 0.26

    # Flow.
    flow_prior: float = 7.0  # how many passing vehicles make it half trusted
    flow_floor: float = 0.2  # what is left of a link that defies it
    blind_floor: float = 0.05  # the same for a track's first link, which has no other guide
    flow_slack: float = 1.1  # times the noise of a velocity from two detections

    # Roads.
    road_floor: float = 0.06  # what is left of a link that leaves them
    reach_floor: float = 0.044  # and of one that they cannot carry
    road_slack_m: float = 1.8  # how far beyond its lanes a road is half believed

    # Confidence.
    temperature: float = 1.7  # costs are divided by it, since successive errors are not independent
    modesty: float = 0.7  # the power of the published odds, for the rivals that were not weighed
    twin_doubt: float = 0.35  # the chance that the other of two close twins is the vehicle

    # Dissolving.
    settled_doubt: float = 0.02  # below this, a link's rivals are not sought again
    doubt_gain: float = 10.0  # a link is dissolved with this times its chance of being wrong
    doubt_floor: float = 0.005  # so that any link can be reopened

    # Hypotheses.
    max_regret: float = 5.0  # how much worse than the incumbent one may be
    birth_regret: float = 0.41  # the share of a birth's cost that counts towards that
    max_hypotheses: int = 32  # from one piece

    # Registration, and the errors of a frame that it expects before the feed tells better.
    registration: bool = True
    jitter_m: float = 0.5
    skew_share: float = 0.05  # of the frame interval
