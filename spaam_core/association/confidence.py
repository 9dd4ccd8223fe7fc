"""The chance that each link is right, given the rest of the tracks.

A link competes with the other links that its two ends could make. Belief propagation over those rivals
(Williams and Lau, "Approximate evaluation of marginal association probabilities with belief propagation",
2014) gives its marginal probability. To that is added the doubt that one detection alone is the wrong one.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.gating import Heads, gather, is_loose, make_found, may_resume
from spaam_core.association.interface import Cost, end_cost, link_cost
from spaam_core.association.pieces import Window
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints
from spaam_core.motion.filter import load
from spaam_core.motion.tracks import CONFIRMED, ESTABLISHED, LOOKAHEAD, SETTLED_DOUBT, Tracks, scans_ahead
from spaam_core.runtime.kernels import kernel, lean
from spaam_core.runtime.parts import inlined

# The incumbent and its best rivals.
LINKS = 4
# Belief propagation has all but converged after so many rounds.
_ROUNDS = 6
# A rival that costs this much more than the incumbent is not followed further.
_FAR_WORSE = 8.0
# What a track's second and third detection cost more than they would in a settled track.
_UNSETTLED = 3.0
# Costs are divided by it, since successive errors are not independent.
_TEMPERATURE = 1.7
# A link that fits its track this well (minus the log of its density per m²) is snug.
_SNUG = 4.5
# A link that was this sure when it was made had no rival in its own frame.
_UNRIVALLED = 0.97
# What a track's end costs in an unknown place, and a forecast over two steps more than over one.
_USUAL_END, _LONGER_STEP = 4.0, 1.0
# Odds are kept within this power of e either way, so that sums of them lose no precision.
_MOST_LOG_ODDS = 25.0


class Calibration(NamedTuple):
    """From the model's odds to the published ones, which allow for the rivals that were not weighed."""

    power: float = 0.7  # the odds are raised to it
    # While a vehicle is unseen, it may leave and another enter. That divides the odds by 1 and this many
    # times the feed's turnover for each second unseen, up to `longest_s`.
    replaced: float = 10.0
    longest_s: float = 10.0


CALIBRATION = Calibration()


class Rivals(NamedTuple):
    """For each tail, links to heads, with their odds against no link. The incumbent comes first."""

    tails: Ints
    heads: Ints
    odds: Floats  # which `marginals` turns into probabilities
    swap_odds: Floats  # that another detection, or none, should take the place of the incumbent's head


@kernel
def contenders(tracks: Tracks, window: Window) -> tuple[Rivals, Ints]:
    """Room for the rivals of the window's links, and the heads in play.

    Lone detections are many and hardly compete as tails, so they are left out.
    """
    first, end, reach = window.first, window.end, window.reach
    tails, heads = np.empty(end, np.int32), np.empty(len(tracks.horizon) - first, np.int32)
    count, first_t = 0, tracks.detections[first].t
    for row in range(end):
        after = tracks.successor[row]
        loose = (after == NONE) & (tracks.horizon[row] >= first_t) & (tracks.predecessor[row] != NONE)
        tails[count] = row
        count += ((after >= first) | loose) & (tracks.detections[row].parked <= 0)
    rivals = Rivals(
        tails[:count], np.empty((count, LINKS), np.int32), np.empty((count, LINKS)), np.empty(count)
    )
    count = 0
    for row in range(first, len(tracks.horizon)):
        before = tracks.predecessor[row]
        if tracks.detections[row].parked > 0 and (before != NONE or tracks.successor[row] == NONE):
            continue
        if before < end and (row < reach or may_resume(tracks, row)):
            heads[count] = row
            count += 1
    return rivals, heads[:count]


@kernel
def find_rivals(tracks: Tracks, cost: Cost, heads: Heads, rivals: Rivals, first: int, end: int) -> None:
    """Fill in the links, and their odds, of the tails from `first` to `end`."""
    found = make_found()
    for k in range(first, end):
        tail = rivals.tails[k]
        after, here = tracks.successor[tail], tracks.detections[tail]
        for slot in range(LINKS):
            rivals.heads[k, slot], rivals.odds[k, slot] = NONE, 0.0
        rivals.heads[k, 0], rivals.swap_odds[k] = after, 0.0
        settled, snug = here.doubt < SETTLED_DOUBT, _is_snug(tracks, after)
        steady = snug and _is_snug(tracks, tracks.successor[after])
        if steady and not settled:
            # The next frame's best rival is the track's own detection there, and what that costs is known.
            skipping = _LONGER_STEP - tracks.detections[after].step - math.log(tracks.miss_rate)
            rivals.swap_odds[k] = odds_of(skipping)
        # Most links. Their odds matter only to a rival for the head.
        if (settled and snug) or (steady and tracks.confidence[after] > _UNRIVALLED):
            head = tracks.detections[after]
            rivals.odds[k, 0] = odds_of(head.step - head.birth - _UNSETTLED - _USUAL_END)
            continue
        m = load(tracks.motion, tail)
        if settled and after == NONE and m.seen < CONFIRMED:
            continue
        ending = end_cost(cost, tracks, m, tail)
        if after != NONE:
            kept = _stored_cost(tracks, cost, after)
            rivals.odds[k, 0] = odds_of(kept - _alone_cost(tracks, after, kept) - ending)
            if settled:
                continue
        far, scans = is_loose(tracks, tail), scans_ahead(tracks, m)
        if not far:
            scans = min(scans, tracks.detections[after].scan - here.scan + 1)
        if steady:
            scans = min(scans, tracks.detections[after].scan - here.scan)
        for choice in range(gather(tracks, heads, m, tail, scans, far, found)):
            if found.rows[choice] != after:
                _try_rival(tracks, cost, rivals, k, found.rows[choice], ending)


@inlined
def _is_snug(tracks: Tracks, head: int) -> bool:
    """Whether a settled track leads to this row with a good fit, and goes on if it can."""
    if head == NONE or tracks.motion[head].seen < ESTABLISHED:
        return False
    here = tracks.detections[head]
    return here.step - here.clutter < _SNUG and (
        tracks.successor[head] != NONE or here.scan == tracks.newest_scan
    )


@inlined
def _try_rival(tracks: Tracks, cost: Cost, rivals: Rivals, k: int, head: int, ending: float) -> None:
    """Weigh `head` as the start of its own piece, and as a stand-in for the incumbent's head alone."""
    tail, after = rivals.tails[k], rivals.heads[k, 0]
    then = NONE if after == NONE else tracks.successor[after]
    own = ending if after == NONE else _stored_cost(tracks, cost, after)
    stored = _stored_cost(tracks, cost, head)
    alone = _alone_cost(tracks, head, stored)
    for role in range(2):
        if role == 1:
            if then == NONE or tracks.detections[head].scan >= tracks.detections[then].scan:
                return
            par = own - _release_cost(tracks, head, after)
        elif head == then:
            par = stored + tracks.detections[after].step
        else:
            par = min(stored, alone)
            par += ending if after == NONE else max(tracks.detections[after].step + _UNSETTLED, 0.0)
        onward = then if role else tracks.successor[head]
        limit = par + _FAR_WORSE * tracks.vehicle_share
        total = _chain_cost(tracks, cost, tail, head, onward, limit)
        if not total <= limit:
            continue
        if role == 1 or head == then:
            rivals.swap_odds[k] += odds_of(total - par)
        else:
            keep_best(rivals, k, head, odds_of(total - alone - ending))


@inlined
def _chain_cost(tracks: Tracks, cost: Cost, tail: int, head: int, then: int, limit: float) -> float:
    """The cost of going from `tail` to `head`, then to `then` and on along the incumbent links."""
    m, total = load(tracks.motion, tail), 0.0
    for step in range(LOOKAHEAD):
        if total + _least_cost(tracks, head, then, LOOKAHEAD - step) > limit:
            return np.inf
        paid, m = link_cost(cost, tracks, m, tail, head)
        total += paid
        if then == NONE:
            return total + end_cost(cost, tracks, m, head)
        tail, head, then = head, then, tracks.successor[then]
    return total


@inlined
def _least_cost(tracks: Tracks, head: int, then: int, steps: int) -> float:
    """What the rest of a chain would cost if it fitted perfectly."""
    perfect = math.log(2.0 * math.pi * tracks.dynamics.noise) + 0.5
    further = 0.0 if then == NONE else (steps - 1) * min(tracks.detections[then].clutter + perfect, 0.0)
    return tracks.detections[head].clutter + perfect + further


@inlined
def _stored_cost(tracks: Tracks, cost: Cost, row: int) -> float:
    """What `_chain_cost` gives for the incumbent link into this row."""
    total = 0.0
    for _ in range(LOOKAHEAD):
        total += tracks.detections[row].step
        if tracks.successor[row] == NONE:
            return total + end_cost(cost, tracks, load(tracks.motion, row), row)
        row = tracks.successor[row]
    return total


@inlined
def _alone_cost(tracks: Tracks, row: int, total: float) -> float:
    """The same, `total`, if the row had no predecessor."""
    if tracks.successor[row] == NONE:
        return 0.0
    if tracks.predecessor[row] == NONE:
        return total
    unsettled = _UNSETTLED if tracks.motion[row].seen > 2 else 0.5 * _UNSETTLED
    alone = total - tracks.detections[row].step + tracks.detections[row].birth + unsettled
    return min(alone, 0.0) if tracks.successor[tracks.successor[row]] == NONE else alone


@inlined
def _release_cost(tracks: Tracks, head: int, incumbent: int) -> float:
    """About what `head`'s track pays if it loses `head`: it misses a frame, or takes the incumbent."""
    if tracks.predecessor[head] == NONE and tracks.successor[head] == NONE:
        return 0.0
    a, b = tracks.detections[head], tracks.detections[incumbent]
    missed = -a.step - math.log(tracks.miss_rate)
    if a.scan != b.scan:
        return missed
    variance = 2.0 * tracks.dynamics.noise + 0.5 * tracks.dynamics.outlier
    return min(missed, 0.5 * ((a.x - b.x) ** 2 + (a.y - b.y) ** 2) / variance)


@inlined
def odds_of(total: float) -> float:
    """The odds of an option that costs this much more than the other."""
    return math.exp(min(max(-total / _TEMPERATURE, -_MOST_LOG_ODDS), _MOST_LOG_ODDS))


@inlined
def keep_best(rivals: Rivals, k: int, head: int, odds: float) -> None:
    """List a rival of tail `k` in place of its worst, if it is better."""
    worst = 1
    for slot in range(2, LINKS):
        if rivals.odds[k, slot] < rivals.odds[k, worst]:
            worst = slot
    if odds > rivals.odds[k, worst]:
        rivals.heads[k, worst], rivals.odds[k, worst] = head, odds


@kernel
def marginals(rivals: Rivals, first: int, end: int) -> Floats:
    """For each tail, the chance of its incumbent link, or of any link if it has none.

    The heads are rows `first` to `end`. Each link's odds are replaced by its probability.
    """
    claims = np.zeros_like(rivals.odds)  # each tail's message to each of its heads
    demand = np.ones(end - first)  # 1 and the sum of the messages to each head
    offer, chance, shares = np.empty(LINKS), np.empty(len(rivals.tails)), np.empty_like(rivals.odds)
    claimants, going, count = np.zeros(end - first, np.int32), np.empty(len(chance), np.int32), len(chance)
    for k in range(count):
        going[k] = k
        for slot in range(LINKS):
            if rivals.heads[k, slot] != NONE:
                claimants[rivals.heads[k, slot] - first] += 1
    for _ in range(_ROUNDS):
        tails, count = going[:count], 0
        for k in tails:
            total, contested = 1.0, False
            for slot in range(LINKS):
                head, offer[slot] = rivals.heads[k, slot], 0.0
                if head != NONE:
                    offer[slot] = rivals.odds[k, slot] / max(demand[head - first] - claims[k, slot], 1.0)
                    total, contested = total + offer[slot], contested | (claimants[head - first] > 1)
            for slot in range(LINKS):
                shares[k, slot] = offer[slot] / total
                if rivals.heads[k, slot] != NONE:
                    claim = rivals.odds[k, slot] / max(total - offer[slot], 1.0)
                    demand[rivals.heads[k, slot] - first] += claim - claims[k, slot]
                    claims[k, slot] = claim
            chance[k] = 1.0 - 1.0 / total if rivals.heads[k, 0] == NONE else offer[0] / total
            going[count], count = k, count + contested  # For any other tail, one round is exact.
    for k in range(len(chance)):
        for slot in range(LINKS):
            rivals.odds[k, slot] = shares[k, slot]
    return chance


@lean
def record(tracks: Tracks, rivals: Rivals, chance: Floats) -> None:
    """Set the confidence of the tails' links, and the doubt about each tail."""
    for k in range(len(chance)):
        if rivals.heads[k, 0] != NONE:
            tracks.confidence[rivals.heads[k, 0]] = chance[k]
    for k in range(len(chance)):
        here, head = tracks.detections[rivals.tails[k]], rivals.heads[k, 0]
        if head == NONE:
            awaits_frames = here.scan >= tracks.newest_scan - tracks.near_scans
            here.doubt = max(chance[k], 2.0 * SETTLED_DOUBT * awaits_frames)
            continue
        tracks.confidence[head] /= 1.0 + rivals.swap_odds[k]
        if tracks.detections[head].scan < tracks.newest_scan:
            here.doubt = 1.0 - tracks.confidence[head]
        if tracks.successor[head] != NONE and head <= rivals.tails[-1]:
            tracks.confidence[tracks.successor[head]] /= 1.0 + rivals.swap_odds[k]


@lean
def calibrate(tracks: Tracks, model: Calibration, turnover: float, first: int, end: int) -> None:
    """From a link's probability under the model to the confidence that is published."""
    for row in range(first, end):
        before = tracks.predecessor[row]
        if before != NONE and tracks.detections[row].parked <= 0:
            believed = min(max(tracks.confidence[row], 1e-6), 1.0 - 1e-9)
            odds = (believed / (1.0 - believed)) ** model.power
            unseen_s = tracks.detections[row].t - tracks.detections[before].t - tracks.interval_s
            odds /= 1.0 + model.replaced * turnover * min(max(unseen_s, 0.0), model.longest_s)
            tracks.confidence[row] = odds / (1.0 + odds)
