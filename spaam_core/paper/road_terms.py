"""How far a link departs from the roads: the paper's Rd and Rθ.

The paper's map is registered to the pixel. A real one is some metres off, and with σθ = 100 a small error
in Rθ outweighs all that motion tells. So the cost takes Rθ at its most lenient, from `against_road`.
Confidence and the online tracker, to which the map is only a hint, take it as measured, from `road_terms`.
"""

import math

from spaam_core.paper.evidence import Evidence
from spaam_core.roads.snapping import NO_EDGE
from spaam_core.runtime.parts import inlined


@inlined
def road_terms(evidence: Evidence, row: int, heading: tuple[float, float]) -> tuple[float, float]:
    """Rd and Rθ, against the near road that best fits a unit heading, or (0, 0) for none."""
    if evidence.edge[row, 0] == NO_EDGE:
        return 0.0, 0.0
    if heading[0] == 0.0 and heading[1] == 0.0:
        return evidence.lane_distance_m[row, 0], 0.0
    best, best_cosine = 0, -2.0
    for k in range(evidence.edge.shape[1]):
        if not evidence.near[row, k]:
            break
        cosine = _cosine(evidence, row, k, heading)
        if cosine > best_cosine:
            best, best_cosine = k, cosine
    return evidence.lane_distance_m[row, best], max(1.0 - best_cosine, 0.0)


@inlined
def against_road(evidence: Evidence, tail: int, head: int, slack_m: float) -> float:
    """The least Rθ of a link, by any road at either end, if its head may be moved by up to `slack_m`."""
    east = evidence.position[head, 0] - evidence.position[tail, 0]
    north = evidence.position[head, 1] - evidence.position[tail, 1]
    step_m = math.sqrt(east * east + north * north)
    if step_m <= slack_m:
        return 0.0
    heading = (east / step_m, north / step_m)
    cosine = max(_best_cosine(evidence, tail, heading), _best_cosine(evidence, head, heading))
    slack_sine = slack_m / step_m
    slack_cosine = math.sqrt(1.0 - slack_sine**2)
    if cosine >= slack_cosine:
        return 0.0
    # The cosine of the difference of the two angles.
    return 1.0 - cosine * slack_cosine - math.sqrt(1.0 - cosine**2) * slack_sine


@inlined
def _best_cosine(evidence: Evidence, row: int, heading: tuple[float, float]) -> float:
    """Off the map, every heading fits."""
    best = 1.0 if evidence.edge[row, 0] == NO_EDGE else -1.0
    for k in range(evidence.edge.shape[1]):
        if evidence.edge[row, k] != NO_EDGE:
            best = max(best, _cosine(evidence, row, k, heading))
    return best


@inlined
def _cosine(evidence: Evidence, row: int, road: int, heading: tuple[float, float]) -> float:
    cosine = heading[0] * evidence.direction[row, road, 0] + heading[1] * evidence.direction[row, road, 1]
    return cosine if evidence.oneway[row, road] else abs(cosine)
