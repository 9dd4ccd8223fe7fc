"""The constants of the default method that trade one error for another. One set serves every scene."""

from typing import NamedTuple

from spaam_core.models.motion import Agility, Noise, Turning


class Tuning(NamedTuple):
    # Motion, fitted to true tracks by maximum likelihood and then to the tracking scores.
    along: Agility = Agility(Noise(1.2, 0.01, 2.0, 5.2), Noise(38.0, 0.02, 2.2, 14.0), 0.05, 0.45, 2.5, 0.75)
    across: Agility = Agility(Noise(0.1, 0.01, 9.0, 5.0), Noise(22.0, 0.005, 2.7, 50.0), 0.04, 0.65, 1.5, 0.6)
    turning: Turning = Turning(0.005, 20.0, 0.88, 0.09, 4.0, 6.0, 0.2)
    noise_gain: float = 1.0
    gate_sigmas: float = 3.2

    # Gaps: besides independent misses, a share of vehicles goes under cover for some seconds.
    cover_share: float = 0.006
    cover_s: float = 2.5

    # Stops: the share of slow vehicles that go unseen, until the feed tells better.
    stop_share: float = 0.1
    stop_mps: float = 5.5  # the speed at which that share has halved
    stop_ahead_m: float = 2.7  # from the last detection before a stop to the first one after it
    stop_spread_m: float = 1.5
    stop_lane_change: float = 0.12
    stop_creep: float = 0.05  # the share that moves up the queue unseen

    # Places: the shares of detections that start and end a track, where nothing is known yet.
    birth_share: float = 0.004
    end_share: float = 0.004
    hope: float = 3.0
    place_prior: float = 10.0  # how many detections those shares are worth
    clutter_gain: float = 1.0
    twin_gain: float = 1.0
    shadow_density: float = 0.03
    shadow_width_m: float = 2.5
    shadow_length_s: float = 0.3

    # Flow: how many passing vehicles make it half trusted, and what is left of a link that defies it.
    flow_prior: float = 4.0
    flow_floor: float = 0.1
    flow_slack: float = 1.0

    # Roads: what is left of a link that leaves them, and of one that they cannot carry.
    road_floor: float = 0.1
    reach_floor: float = 0.05
    road_slack_m: float = 3.0

    # Confidence and dissolving.
    temperature: float = 1.3
    modesty: float = 0.7
    odds_gain: float = 1.0
    twin_doubt: float = 0.35
    settled_doubt: float = 0.001  # below this, a link's rivals are not sought again
    doubt_gain: float = 8.0  # a link is dissolved with this times its chance of being wrong
    doubt_floor: float = 0.02  # so that any link can be reopened

    # Hypotheses: how much worse than the incumbent one may be, and how many may start from one piece.
    birth_regret: float = 0.4
    max_regret: float = 9.0
    max_hypotheses: int = 24

    registration: bool = True
    jitter_m: float = 0.5
    skew_share: float = 0.05
