"""The chance that each link is right, given the rest of the tracks.

A link competes with the other links that its two ends could make. Belief propagation over those rivals
(Williams and Lau, "Approximate evaluation of marginal association probabilities with belief propagation",
2014) gives its marginal probability. To that is added the doubt that one detection alone is the wrong one.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.arrays import Floats, Ints
from spaam_core.association.gating import Heads, candidates, make_found, may_resume
from spaam_core.association.trellis import NONE
from spaam_core.kernels import inlined, kernel
from spaam_core.models.likelihood import LOOKAHEAD, NEAR_LOOKS, Scene, end_cost, link_cost, stored_end_cost
from spaam_core.models.motion import load

# The incumbent and its best rivals.
_LINKS = 4
_ROUNDS = 6
# A rival that costs this much more than the incumbent is not followed further.
_HOPELESS = 12.0
# What a track's second and third detection cost more than they would in a settled track.
_UNSETTLED = 3.0


class Rivals(NamedTuple):
    """For each tail, links to heads, with their odds against no link. The incumbent comes first."""

    tails: Ints
    heads: Ints
    odds: Floats
    swap_odds: Floats  # that another detection, or none, should take the place of the incumbent's head


@kernel
def contenders(scene: Scene, horizon: Floats, first: int, end: int, reach: int) -> tuple[Rivals, Ints]:
    """Room for the rivals of the links from before row `end` to row `first` or later, and the heads in play."""
    tails, heads = np.empty(end, np.int32), np.empty(len(horizon) - first, np.int32)
    count, first_t = 0, scene.sites[first].t
    for row in range(end):
        if scene.successor[row] >= first or (scene.successor[row] == NONE and horizon[row] >= first_t):
            tails[count] = row
            count += 1
    rivals = Rivals(
        tails[:count], np.empty((count, _LINKS), np.int32), np.empty((count, _LINKS)), np.empty(count)
    )
    count = 0
    for row in range(first, len(horizon)):
        if scene.predecessor[row] < end and (row < reach or may_resume(scene, row)):
            heads[count] = row
            count += 1
    return rivals, heads[:count]


@kernel
def find_rivals(scene: Scene, heads: Heads, rivals: Rivals, first: int, end: int) -> None:
    found = make_found()
    for k in range(first, end):
        tail = rivals.tails[k]
        m, after, site = load(scene.motion, tail), scene.successor[tail], scene.sites[tail]
        ending = stored_end_cost(scene, tail)
        rivals.heads[k], rivals.odds[k], rivals.swap_odds[k] = NONE, 0.0, 0.0
        looks, far, own = NEAR_LOOKS if m.seen > 1 else 2, True, 0.0
        if after != NONE:
            own = _stored_cost(scene, after)
            rivals.heads[k, 0] = after
            rivals.odds[k, 0] = _odds(scene, own - _alone_cost(scene, after) - ending)
            far = scene.sites[after].look - site.look > NEAR_LOOKS or scene.sites[after].step > 0.0
            if not far:
                looks = min(looks, scene.sites[after].look - site.look + 1)
        for choice in range(candidates(scene, heads, m, tail, looks, far, found)):
            head = found.rows[choice]
            if head == after:
                continue
            # First as the start of the head's own piece, then as a stand-in for the incumbent's head.
            limit = min(_stored_cost(scene, head), _alone_cost(scene, head)) + _HOPELESS
            limit += ending if after == NONE else max(scene.sites[after].step + 3.0, 0.0)
            skips = after != NONE and scene.successor[after] == head
            stands_in = (
                after != NONE
                and scene.successor[after] != NONE
                and scene.sites[head].look < scene.sites[scene.successor[after]].look
            )
            for role in range(1 + stands_in):
                cost = _chain_cost(scene, tail, head, scene.successor[after if role else head], limit)
                if role:
                    rivals.swap_odds[k] += _odds(scene, cost - own + _release_cost(scene, head, after))
                elif skips:
                    rivals.swap_odds[k] += _odds(
                        scene, cost - _stored_cost(scene, head) - scene.sites[after].step
                    )
                elif cost < limit:
                    _keep_best(rivals, k, head, _odds(scene, cost - _alone_cost(scene, head) - ending))


@inlined
def _chain_cost(scene: Scene, tail: int, head: int, then: int, limit: float) -> float:
    """The cost of going from `tail` to `head`, then to `then` and on along the incumbent links."""
    m, cost = load(scene.motion, tail), 0.0
    for step in range(LOOKAHEAD):
        paid, m = link_cost(scene, m, tail, head)
        cost += paid
        if then == NONE:
            return cost + end_cost(scene, m.seen, m.vx * m.vx + m.vy * m.vy, head)
        if step < LOOKAHEAD - 1 and cost + (LOOKAHEAD - 1 - step) * (scene.sites[then].clutter + 2.0) > limit:
            return np.inf
        tail, head, then = head, then, scene.successor[then]
    return cost


@inlined
def _stored_cost(scene: Scene, row: int) -> float:
    """What `_chain_cost` gives for the incumbent link into this row."""
    cost = 0.0
    for _ in range(LOOKAHEAD):
        cost += scene.sites[row].step
        if scene.successor[row] == NONE:
            return cost + stored_end_cost(scene, row)
        row = scene.successor[row]
    return cost


@inlined
def _alone_cost(scene: Scene, row: int) -> float:
    """The same if the row had no predecessor."""
    if scene.successor[row] == NONE:
        return 0.0
    cost = _stored_cost(scene, row)
    if scene.predecessor[row] == NONE:
        return cost
    unsettled = _UNSETTLED if scene.motion[row, 0] > 2 else 0.5 * _UNSETTLED
    alone = cost - scene.sites[row].step + scene.sites[row].birth + unsettled
    return min(alone, 0.0) if scene.successor[scene.successor[row]] == NONE else alone


@inlined
def _release_cost(scene: Scene, head: int, incumbent: int) -> float:
    """About what the rest pays if `head` leaves its place: its track misses a frame, or takes the incumbent."""
    if scene.predecessor[head] == NONE and scene.successor[head] == NONE:
        return 0.0
    a, b = scene.sites[head], scene.sites[incumbent]
    missed = -a.step - math.log(scene.gaps[2, 0])
    if a.look != b.look:
        return missed
    return min(missed, ((a.x - b.x) ** 2 + (a.y - b.y) ** 2) / (4.0 * scene.dynamics.noise + 0.5))


@inlined
def _odds(scene: Scene, cost: float) -> float:
    return math.exp(min(max(-cost / scene.tuning.temperature, -60.0), 25.0))


@inlined
def _keep_best(rivals: Rivals, k: int, head: int, odds: float) -> None:
    worst = 1
    for slot in range(2, _LINKS):
        if rivals.odds[k, slot] < rivals.odds[k, worst]:
            worst = slot
    if odds > rivals.odds[k, worst]:
        rivals.heads[k, worst], rivals.odds[k, worst] = head, odds


@kernel
def weigh(scene: Scene, rivals: Rivals, first: int) -> None:
    """Set the confidence of the tails' links, and the restlessness of the tails that have none."""
    claims = np.zeros_like(rivals.odds)  # each tail's message to each of its heads
    demand = np.ones(len(scene.sites) - first)  # 1 and the sum of the messages to each head
    offer = np.empty(_LINKS)
    for turn in range(_ROUNDS + 1):
        for k in range(len(rivals.tails)):
            total = 1.0
            for slot in range(_LINKS):
                head = rivals.heads[k, slot]
                offer[slot] = (
                    0.0
                    if head == NONE
                    else rivals.odds[k, slot] / max(demand[head - first] - claims[k, slot], 1.0)
                )
                total += offer[slot]
            if turn == _ROUNDS:
                _conclude(scene, rivals, k, offer[0] / total, 1.0 - 1.0 / total)
                continue
            for slot in range(_LINKS):
                if rivals.heads[k, slot] != NONE:
                    claim = rivals.odds[k, slot] / max(total - offer[slot], 1.0)
                    demand[rivals.heads[k, slot] - first] += claim - claims[k, slot]
                    claims[k, slot] = claim
    for k in range(len(rivals.tails)):
        head = rivals.heads[k, 0]
        if head != NONE:
            scene.confidence[head] /= 1.0 + rivals.swap_odds[k]
            if scene.successor[head] != NONE and head <= rivals.tails[-1]:
                scene.confidence[scene.successor[head]] /= 1.0 + rivals.swap_odds[k]


@inlined
def _conclude(scene: Scene, rivals: Rivals, k: int, incumbent: float, linked: float) -> None:
    if rivals.heads[k, 0] == NONE:
        scene.sites[rivals.tails[k]].restless = linked
    else:
        scene.confidence[rivals.heads[k, 0]] = incumbent
