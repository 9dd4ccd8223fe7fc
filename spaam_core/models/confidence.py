"""The chance that each link is right, given the rest of the tracks.

A link competes with the other links that its two ends could make. Belief propagation over those rivals
(Williams and Lau, "Approximate evaluation of marginal association probabilities with belief propagation",
2014) gives its marginal probability. To that is added the doubt that one detection alone is the wrong one.
"""

import math
from typing import NamedTuple

import numpy as np

from spaam_core.association.gating import Heads, candidates, is_loose, make_found, may_resume
from spaam_core.association.pieces import Window
from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Floats, Ints
from spaam_core.models.likelihood import LOOKAHEAD, NEAR_LOOKS, Scene, end_cost, link_cost, stored_end_cost
from spaam_core.models.motion import load
from spaam_core.runtime.kernels import inlined, kernel, scan

# The incumbent and its best rivals.
_LINKS = 4
_ROUNDS = 6
# A rival that costs this much more than the incumbent is not followed further.
_HOPELESS = 8.0
# What a track's second and third detection cost more than they would in a settled track.
_UNSETTLED = 3.0


class Rivals(NamedTuple):
    """For each tail, links to heads, with their odds against no link. The incumbent comes first."""

    tails: Ints
    heads: Ints
    odds: Floats
    swap_odds: Floats  # that another detection, or none, should take the place of the incumbent's head


@kernel
def contenders(scene: Scene, horizon: Floats, window: Window) -> tuple[Rivals, Ints]:
    """Room for the rivals of the window's links, and the heads in play.

    Lone detections are many and hardly compete as tails, so they are left out.
    """
    first, end, reach = window.first, window.end, window.reach
    tails, heads = np.empty(end, np.int32), np.empty(len(horizon) - first, np.int32)
    count, first_t = 0, scene.sites[first].t
    for row in range(end):
        after = scene.successor[row]
        loose = (after == NONE) & (horizon[row] >= first_t) & (scene.predecessor[row] != NONE)
        tails[count] = row
        count += (after >= first) | loose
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
        after, site = scene.successor[tail], scene.sites[tail]
        for slot in range(_LINKS):
            rivals.heads[k, slot], rivals.odds[k, slot] = NONE, 0.0
        rivals.heads[k, 0], rivals.swap_odds[k] = after, 0.0
        ending = stored_end_cost(scene, tail)
        if after != NONE:
            rivals.odds[k, 0] = _odds(scene, _stored_cost(scene, after) - _alone_cost(scene, after) - ending)
        if site.restless < scene.tuning.settled_doubt and (after != NONE or scene.motion[tail, 0] < 3):
            continue
        m, far = load(scene.motion, tail), is_loose(scene, tail)
        looks = NEAR_LOOKS if m.seen > 1 else 2
        if not far:
            looks = min(looks, scene.sites[after].look - site.look + 1)
        for choice in range(candidates(scene, heads, m, tail, looks, far, found)):
            if found.rows[choice] != after:
                _try_rival(scene, rivals, k, found.rows[choice], ending)


@inlined
def _try_rival(scene: Scene, rivals: Rivals, k: int, head: int, ending: float) -> None:
    """Weigh `head` as the start of its own piece, and as a stand-in for the incumbent's head alone."""
    tail, after = rivals.tails[k], rivals.heads[k, 0]
    then = NONE if after == NONE else scene.successor[after]
    own = ending if after == NONE else _stored_cost(scene, after)
    for role in range(2):
        if role == 1:
            if then == NONE or scene.sites[head].look >= scene.sites[then].look:
                return
            par = own - _release_cost(scene, head, after)
        elif head == then:
            par = _stored_cost(scene, head) + scene.sites[after].step
        else:
            par = min(_stored_cost(scene, head), _alone_cost(scene, head))
            par += ending if after == NONE else max(scene.sites[after].step + 3.0, 0.0)
        cost = _chain_cost(scene, tail, head, then if role else scene.successor[head], par + _HOPELESS)
        if cost > par + _HOPELESS:
            continue
        if role == 1 or head == then:
            rivals.swap_odds[k] += _odds(scene, cost - par)
        else:
            _keep_best(rivals, k, head, _odds(scene, cost - _alone_cost(scene, head) - ending))


@inlined
def _chain_cost(scene: Scene, tail: int, head: int, then: int, limit: float) -> float:
    """The cost of going from `tail` to `head`, then to `then` and on along the incumbent links."""
    m, cost = load(scene.motion, tail), 0.0
    for step in range(LOOKAHEAD):
        if cost + _least_cost(scene, head, then, LOOKAHEAD - step) > limit:
            return np.inf
        paid, m = link_cost(scene, m, tail, head)
        cost += paid
        if then == NONE:
            return cost + end_cost(scene, m.seen, m.vx * m.vx + m.vy * m.vy, head)
        tail, head, then = head, then, scene.successor[then]
    return cost


@inlined
def _least_cost(scene: Scene, head: int, then: int, steps: int) -> float:
    """What the rest of a chain would cost if it fitted perfectly."""
    perfect = math.log(2.0 * math.pi * 1.5 * scene.dynamics.noise)
    cost = scene.sites[head].clutter + perfect
    return cost if then == NONE else cost + (steps - 1) * min(scene.sites[then].clutter + perfect, 0.0)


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
    """About what `head`'s track pays if it loses `head`: it misses a frame, or takes the incumbent."""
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
def marginals(rivals: Rivals, first: int, end: int) -> Floats:
    """For each tail, the chance of its incumbent link, or of any link if it has none.

    The heads are rows `first` to `end`.
    """
    claims = np.zeros_like(rivals.odds)  # each tail's message to each of its heads
    demand = np.ones(end - first)  # 1 and the sum of the messages to each head
    offer, chance = np.empty(_LINKS), np.empty(len(rivals.tails))
    for _ in range(_ROUNDS):
        for k in range(len(rivals.tails)):
            total = 1.0
            for slot in range(_LINKS):
                head, offer[slot] = rivals.heads[k, slot], 0.0
                if head != NONE:
                    offer[slot] = rivals.odds[k, slot] / max(demand[head - first] - claims[k, slot], 1.0)
                    total += offer[slot]
            for slot in range(_LINKS):
                if rivals.heads[k, slot] != NONE:
                    claim = rivals.odds[k, slot] / max(total - offer[slot], 1.0)
                    demand[rivals.heads[k, slot] - first] += claim - claims[k, slot]
                    claims[k, slot] = claim
            chance[k] = 1.0 - 1.0 / total if rivals.heads[k, 0] == NONE else offer[0] / total
    return chance


@scan
def record(scene: Scene, rivals: Rivals, chance: Floats) -> None:
    """Set the confidence of the tails' links, and how restless each tail is."""
    for k in range(len(chance)):
        if rivals.heads[k, 0] != NONE:
            scene.confidence[rivals.heads[k, 0]] = chance[k]
    for k in range(len(chance)):
        site, head = scene.sites[rivals.tails[k]], rivals.heads[k, 0]
        if head == NONE:
            awaits_frames = site.look >= scene.newest_look - NEAR_LOOKS
            site.restless = max(chance[k], 2.0 * scene.tuning.settled_doubt * awaits_frames)
            continue
        scene.confidence[head] /= 1.0 + rivals.swap_odds[k]
        if scene.sites[head].look < scene.newest_look:
            site.restless = 1.0 - scene.confidence[head]
        if scene.successor[head] != NONE and head <= rivals.tails[-1]:
            scene.confidence[scene.successor[head]] /= 1.0 + rivals.swap_odds[k]
