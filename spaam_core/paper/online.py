"""The online tracker: an optimal assignment of each new frame to the tracks so far, guided by roads.

The paper only cites its online tracker, so the score of a link is ours: the log-likelihood ratio of the
detection under constant velocity, against its being new.
"""

import numpy as np

from spaam_core.association.program import Program, solve
from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.effort import Work
from spaam_core.data.settings import TrackerSettings
from spaam_core.paper.adjacency import HeadIndex, Pairs, reachable
from spaam_core.paper.cost import velocity
from spaam_core.paper.evidence import Evidence, Links, gather_evidence, recent_velocity
from spaam_core.paper.road_terms import road_terms
from spaam_core.roads.network import RoadNetwork
from spaam_core.runtime.kernels import lean

_CANDIDATES = 8
# The spread of a prediction: position noise, and the error of a velocity from 0, 1 and 2 links.
_NOISE_M = 1.2
_VELOCITY_ERROR_MPS = np.array([15.0, 2.2, 1.3])
# Student's t, since vehicles brake and turn and whole frames jump.
_DEGREES_OF_FREEDOM = 4.0
# Log of the area that holds one new detection, in square metres, by the same count of links: a track
# that has only just begun may well be clutter.
_LOG_AREA = np.array([10.5, 9.5, 10.0])
_PER_MISS = np.array([2.5, 1.5, 0.8])
# Crossing or opposing the road costs this much at most, since maps are rough.
_AGAINST_ROAD = 2.0
_FULLY_AGAINST = 0.3


def link_frame(
    graph: LinkGraph, first_new: int, network: RoadNetwork, settings: TrackerSettings, work: Work
) -> None:
    tails = _waiting_tails(graph, first_new, settings.max_gap_s)
    if not len(tails):
        return
    # From here on, tails and then new detections are numbered from 0.
    rows = np.concatenate([tails, np.arange(first_new, len(graph.time))])
    pairs, gain = _score(graph, rows, len(tails), network, settings.max_speed_mps)
    if not len(gain):
        return
    chosen = solve(_assignment(pairs, gain, len(rows)), work, settings.solver_time_limit_s)[: len(gain)]
    heads = rows[pairs.heads[chosen]]
    Links(graph.predecessor, graph.successor).join(rows[pairs.tails[chosen]], heads)
    graph.confidence[heads] = _share(pairs, gain)[chosen]


def _waiting_tails(graph: LinkGraph, first_new: int, max_gap_s: float) -> Ints:
    if first_new in (0, len(graph.time)):
        return np.empty(0, np.int64)
    in_time = np.searchsorted(graph.time, graph.time[first_new] - max_gap_s)
    oldest = min(in_time, np.searchsorted(graph.frame, graph.frame[first_new] - 1))
    return oldest + np.flatnonzero(graph.successor[oldest:first_new] == NONE)


def _score(
    graph: LinkGraph, rows: Ints, tail_count: int, network: RoadNetwork, max_speed_mps: float
) -> tuple[Pairs, Floats]:
    """The links that are better than none, and by how much."""
    evidence = gather_evidence(network, graph.position[rows], graph.time[rows])
    tails, heads = np.split(np.arange(len(rows)), [tail_count])
    motion, known = recent_velocity(graph.position, graph.time, graph.predecessor, rows[tails])
    elapsed_s = evidence.time[-1] - evidence.time[tails]
    predicted = evidence.position[tails] + motion * elapsed_s[:, None]
    variance = _NOISE_M**2 + (_VELOCITY_ERROR_MPS[known] * elapsed_s) ** 2
    misses = graph.frame[-1] - graph.frame[rows[tails]] - 1
    best_gain = _LOG_AREA[known] - _PER_MISS[known] * misses - np.log(2 * np.pi * variance)

    hopeful, one_frame = tails[best_gain > 0], np.zeros(len(rows), np.int64)
    index = HeadIndex(evidence.position, one_frame, heads)
    pairs = index.nearest(hopeful, predicted[hopeful], one_frame[hopeful], _CANDIDATES)
    squared = ((evidence.position[pairs.heads] - predicted[pairs.tails]) ** 2).sum(axis=1)
    misfit = (_DEGREES_OF_FREEDOM / 2 + 1) * np.log1p(squared / variance[pairs.tails] / _DEGREES_OF_FREEDOM)
    gain = best_gain[pairs.tails] - misfit
    if len(network.edges):
        _charge_for_heading(evidence, pairs, gain)
    pairs, gain = pairs.where(gain > 0), gain[gain > 0]
    possible = reachable(network, evidence, pairs, max_speed_mps)
    return pairs.where(possible), gain[possible]


@lean
def _charge_for_heading(evidence: Evidence, pairs: Pairs, gain: Floats) -> None:
    for k in range(len(gain)):
        heading = velocity(evidence, pairs.tails[k], pairs.heads[k])[1:]
        against = road_terms(evidence, pairs.heads[k], heading)[1]
        gain[k] -= _AGAINST_ROAD * min(against / _FULLY_AGAINST, 1.0)


def _assignment(pairs: Pairs, gain: Floats, count: int) -> Program:
    """A column for each link, then one for each row that stays alone."""
    start = np.concatenate([2 * np.arange(len(gain)), 2 * len(gain) + np.arange(count + 1)])
    rows = np.concatenate([np.column_stack(pairs).ravel(), np.arange(count)])
    cost = np.concatenate([-gain, np.zeros(count)])
    return Program(count, start.astype(np.int32), rows.astype(np.int32), cost, cost == 0)


def _share(pairs: Pairs, gain: Floats) -> Floats:
    """Each link's odds against no link and against the rivals for either of its ends."""
    odds = np.exp(gain)
    at_ends = np.bincount(pairs.tails, odds)[pairs.tails] + np.bincount(pairs.heads, odds)[pairs.heads]
    return odds / (1.0 + at_ends - odds)
