"""Each junction's driving distance to its nearest junctions, from a bounded Dijkstra search."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints, Records, record
from spaam_core.runtime.kernels import kernel

# Five seconds at the highest default speed. Over longer gaps the roads rule out little.
SEARCH_M = 250.0
# Keeps memory linear in a dense old town, where the search then ends short of SEARCH_M.
MAX_ROUTES = 64

JUNCTION = record(first=np.int32, count=np.int32, searched_m=np.float32)
ROUTE = record(to=np.int32, length_m=np.float32)


class _Arcs(NamedTuple):
    """The ways out of junction `k` are those from `start[k]` up to `start[k + 1]`."""

    start: Ints
    to: Ints
    length_m: Floats


def build_routes(edges: Records, junction_count: int) -> tuple[Records, Records]:
    """The junctions, and their routes: `count` of them from `first` on, ordered by where they lead.

    Every junction nearer than `searched_m` is listed. That is infinite where no other can be reached.
    """
    junctions = np.zeros(junction_count, JUNCTION)
    routes = np.empty(junction_count * MAX_ROUTES, ROUTE)
    used = _search_all(_arcs(edges, junction_count), junctions, routes) if junction_count else 0
    return junctions, routes[:used].copy()


def _arcs(edges: Records, junction_count: int) -> _Arcs:
    both = edges[~edges["oneway"]]
    tail = np.concatenate([edges["start"], both["end"]])
    order = np.argsort(tail, kind="stable")
    to, length_m = np.append(edges["end"], both["start"]), np.append(edges["length_m"], both["length_m"])
    return _Arcs(np.searchsorted(tail[order], np.arange(junction_count + 1)), to[order], length_m[order])


@kernel
def _search_all(arcs: _Arcs, junctions: Records, routes: Records) -> int:
    # The frontier stays so small that scanning it beats a heap.
    frontier = np.empty(len(junctions), np.int32)
    seen_from = np.full(len(junctions), -1, np.int32)
    best_m = np.empty(len(junctions))
    used = 0
    for source in range(len(junctions)):
        first, waiting, searched_m = used, 1, np.inf
        frontier[0], seen_from[source], best_m[source] = source, source, 0.0
        while waiting:
            nearest = 0
            for k in range(1, waiting):
                if best_m[frontier[k]] < best_m[frontier[nearest]]:
                    nearest = k
            here = frontier[nearest]
            if best_m[here] > SEARCH_M or used - first == MAX_ROUTES:
                searched_m = best_m[here]
                break
            waiting -= 1
            frontier[nearest] = frontier[waiting]
            _insert(routes, first, used, here, best_m[here])
            used += 1
            for arc in range(arcs.start[here], arcs.start[here + 1]):
                there = arcs.to[arc]
                if seen_from[there] != source:
                    frontier[waiting], seen_from[there], best_m[there] = there, source, np.inf
                    waiting += 1
                best_m[there] = min(best_m[there], best_m[here] + arcs.length_m[arc])
        junction = junctions[source]
        junction["first"], junction["count"], junction["searched_m"] = first, used - first, searched_m
    return used


@kernel
def _insert(routes: Records, first: int, end: int, to: int, length_m: float) -> None:
    while end > first and routes[end - 1]["to"] > to:
        routes[end] = routes[end - 1]
        end -= 1
    routes[end]["to"], routes[end]["length_m"] = to, length_m
