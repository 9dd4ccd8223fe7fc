"""A graph that is being re-estimated."""

import numpy as np

from spaam_core.buffer.graph import NONE, LinkGraph
from spaam_core.data.arrays import Flags, Ints
from spaam_core.data.settings import TrackerSettings
from spaam_core.paper.adjacency import HeadIndex, Pairs, reachable
from spaam_core.paper.cost import Weights
from spaam_core.paper.evidence import Links, gather_evidence, recent_velocity
from spaam_core.roads.network import RoadNetwork

# How many followers a detection may have in the next frame, after one miss, and after each longer gap.
_FOLLOWERS = (10, 2, 1)
# After several misses nearly everything is in reach, so the follower must lie near the predicted place.
_STRAY_MPS = 4.0


class Block:
    """`links` are the graph's own arrays. `frame` counts from the oldest frame.

    The link into a `pinned` row stays: a published track needs it to reach `min_detections`.
    """

    def __init__(
        self, graph: LinkGraph, network: RoadNetwork, settings: TrackerSettings, pinned: Flags | None = None
    ) -> None:
        self.network, self.settings, self.first_open = network, settings, graph.first_open
        self.weights = Weights.of(settings)
        self.links = Links(graph.predecessor, graph.successor)
        self.evidence = gather_evidence(network, graph.position, graph.time)
        self.frame = graph.frame - graph.frame[0]
        self.frame_count = int(self.frame[-1]) + 1
        self.may_change = np.arange(len(self.frame)) >= self.first_open  # of the link into each row
        if pinned is not None:
            self.may_change &= ~pinned

    def open_links(self) -> Pairs:
        """The links that may still change."""
        tails = np.flatnonzero(self.links.successor >= self.first_open)
        links = Pairs(tails, self.links.successor[tails].astype(np.int64))
        return links.where(self.may_change[links.heads])

    def loose_ends(self) -> tuple[Flags, Flags]:
        """The rows that may gain a successor, and those that may gain a predecessor."""
        heads = self.links.predecessor == NONE
        heads[: self.first_open] = False
        return self.links.successor == NONE, heads

    def followers(self, tails: Ints, heads: Ints, frames: tuple[Ints, Ints], guide: Links) -> Pairs:
        """Reachable links from tails to heads, which for each tail lie from one frame up to another.

        Where there are too many, those are taken that lie nearest to where the `guide` links lead.
        """
        position, time = self.evidence.position, self.evidence.time
        frame_time = np.full(self.frame_count + 1, np.nan)
        frame_time[self.frame[heads]] = time[heads]
        index = HeadIndex(position, self.frame, heads)
        motion = recent_velocity(position, time, guide.predecessor, tails)[0]
        found = [np.empty((2, 0), np.int64)]
        for step in range(1, int((frames[1] - self.frame[tails]).max(initial=0))):
            target = np.minimum(self.frame[tails] + step, self.frame_count)
            elapsed_s = frame_time[target] - time[tails]
            in_time = elapsed_s <= (self.settings.max_gap_s if step > 1 else np.inf)
            ask = in_time & (frames[0] <= target) & (target < frames[1])
            place = position[tails[ask]] + motion[ask] * elapsed_s[ask, None]
            count = _FOLLOWERS[min(step, len(_FOLLOWERS)) - 1]
            within_m = np.inf if step < 3 else _STRAY_MPS * elapsed_s[ask].max(initial=0.0)
            found.append(np.array(index.nearest(tails[ask], place, target[ask], count, within_m)))
        pairs = Pairs(*np.concatenate(found, axis=1))
        return pairs.where(reachable(self.network, self.evidence, pairs, self.settings.max_speed_mps))
