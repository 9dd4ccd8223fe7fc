"""Follows a vehicle through doubtful links, forwards or backwards in time.

The vehicle is a Markov chain over track points. From a point it goes on along its track, or takes one of the
alternatives, or is lost. Going backwards is going forwards with time negated, which is how it is computed.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Ints
from spaam_core.data.tracks import Alternatives, Points

# Doubt that no alternative accounts for is mostly about one detection, which may be a split or clutter, and
# not about the vehicle. So this share of a neighbouring link's doubt is taken to be that same doubt.
_SHARED_DOUBT = 0.98
# Across a gap longer than this, at least this share of the remaining doubt loses the vehicle.
_GAP_S, _GAP_LOSS = 2.0, 0.5
# Less likely ways are not followed, and no more tracks than these are read, which bounds a query's work.
_MIN_PROBABILITY = 0.001
_MAX_TRACKS = 200
# Times that were written as text still name their points within this.
_SAME_TIME_S = 1e-3
_NEVER = 1e-12


class Leg(NamedTuple):
    """The vehicle is the track `track_id` from the time `start` to the later time `end`."""

    track_id: int
    start: float
    end: float


class Answer(NamedTuple):
    """The vehicle is the track `track_id` with this `probability`, by all ways together.

    `path` is the likeliest way. Its first leg is on the track that was asked about, and its last on this one.
    """

    track_id: int
    probability: float
    path: tuple[Leg, ...]


class Jumps:
    """Alternatives in the direction of travel: `sign` is 1 forwards and -1 backwards, and multiplies times.

    Only those are kept that land by `goal`, which is such a time.
    """

    def __init__(self, alternatives: Alternatives, sign: int, goal: float) -> None:
        self.sign, self.goal = sign, goal
        rows = alternatives
        earlier, later = (rows.from_track_id, rows.from_time), (rows.track_id, rows.time)
        (track, time), (to_track, to_time) = (earlier, later) if sign > 0 else (later, earlier)
        kept = np.flatnonzero((sign * to_time <= goal + _SAME_TIME_S) & (rows.from_time < rows.time))
        kept = kept[np.argsort(track[kept], kind="stable")]
        self._track = track[kept]
        self._rest = sign * time[kept], to_track[kept], sign * to_time[kept], rows.probability[kept]

    def out_of(self, track_id: int) -> list[tuple[float, int, float, float]]:
        """The time of each, the track and the time at which it lands, and its probability."""
        rows = slice(self._track.searchsorted(track_id), self._track.searchsorted(track_id, "right"))
        return list(zip(*(column[rows].tolist() for column in self._rest), strict=True))

    def reachable(self, track_id: int, time: float) -> Ints:
        """The sorted ids of the tracks that a vehicle on this one at this time is likeliest to get to."""
        joined_at: dict[int, float] = {}
        queue = [(-1.0, self.sign * time, track_id)]
        while queue and len(joined_at) < _MAX_TRACKS:
            minus_chance, time, track_id = heapq.heappop(queue)
            known_from = joined_at.get(track_id, np.inf)
            joined_at[track_id] = min(time, known_from)
            for at, to_track, to_time, chance in self.out_of(track_id):
                if time <= at + _SAME_TIME_S < known_from and -minus_chance * chance >= _MIN_PROBABILITY:
                    heapq.heappush(queue, (minus_chance * chance, to_time, to_track))
        return np.array(sorted(joined_at), np.int64)


class _Chain:
    """One track in the direction of travel, with the chance of going on along it from each point."""

    def __init__(self, points: Points, jumps: Jumps) -> None:
        self.time = jumps.sign * points.time[:: jumps.sign]
        # Other trackers' files have no confidence.
        link = np.append(np.nan_to_num(points.confidence[1:], nan=1.0).clip(0, 1)[:: jumps.sign], 0.0)
        self.jumps: dict[int, list[tuple[int, float, float]]] = defaultdict(list)
        away = np.zeros(len(link))
        for at, to_track, to_time, chance in jumps.out_of(int(points.track_id[0])):
            if (row := self.row_at(at)) is not None:
                self.jumps[row].append((to_track, to_time, chance))
                away[row] += chance
        self.total = np.maximum(link + away, 1.0)  # Rivals are weighed one by one, and may add up to more.
        unexplained = self.total - link - away
        # Staying at the last point is the chance that the journey ends there.
        self.stay = 1 - (away + np.append(losses(unexplained[:-1], np.diff(self.time)), 0.0)) / self.total
        self.log_stay = np.append(0.0, np.log(np.maximum(self.stay, _NEVER)).cumsum())
        self.last = int(self.time.searchsorted(jumps.goal + _SAME_TIME_S)) - 1
        self._halts = np.array(sorted({*self.jumps, self.last}))

    def row_at(self, time: float) -> int | None:
        row = int(self.time.searchsorted(time - _SAME_TIME_S))
        return row if row < len(self.time) and self.time[row] <= time + _SAME_TIME_S else None

    def onward(self, row: int) -> tuple[int, float]:
        """The next row at which the vehicle has a choice or has arrived, and the chance of getting there."""
        halt = int(self._halts[self._halts.searchsorted(row)])
        return halt, float(np.exp(self.log_stay[halt] - self.log_stay[row]))


def losses(doubt: Floats, gap_s: Floats) -> Floats:
    """For each link, the chance that the vehicle goes a way that is not listed. Fitted to labelled scenes."""
    padded = np.concatenate([[0.0], doubt, [0.0]])
    own = np.maximum(doubt - _SHARED_DOUBT * np.maximum(padded[:-2], padded[2:]), 0.0)
    return own * np.maximum(own, _GAP_LOSS * (gap_s > _GAP_S))


class _Ways(NamedTuple):
    """All the ways to one point: their chance, and the chance and the legs of the likeliest."""

    chance: float
    best: float
    legs: tuple[Leg, ...]

    def times(self, factor: float) -> "_Ways":
        return _Ways(self.chance * factor, self.best * factor, self.legs)


def follow(tracks: Mapping[int, Points], jumps: Jumps, track_id: int, time: float) -> list[Answer]:
    """The tracks that the vehicle of this track's point at `time` may be at the jumps' goal, likeliest first.

    `tracks` has the detected points of all that are `reachable`, in order of time.
    """
    chains = {each: _Chain(points, jumps) for each, points in tracks.items()}
    arrived: dict[tuple[float, int, int], _Ways] = {}
    queue: list[tuple[float, int, int]] = []

    def go(ways: _Ways, track_id: int, row: int) -> None:
        chain = chains[track_id]
        halt, chance = chain.onward(row)
        key = float(chain.time[halt]), track_id, halt
        ways = ways.times(chance)._replace(legs=(*ways.legs[:-1], ways.legs[-1]._replace(end=key[0])))
        if (other := arrived.get(key)) is None:
            heapq.heappush(queue, key)
        else:
            ways = (ways if ways.best > other.best else other)._replace(chance=ways.chance + other.chance)
        arrived[key] = ways

    def join(ways: _Ways, track_id: int, time: float) -> None:
        if track_id in chains and (row := chains[track_id].row_at(time)) is not None:
            go(ways._replace(legs=(*ways.legs, Leg(track_id, time, time))), track_id, row)

    answers = []
    join(_Ways(1.0, 1.0, ()), track_id, jumps.sign * time)
    while queue:  # In order of time, so that all ways to a point are known before it is left.
        time, track_id, row = key = heapq.heappop(queue)
        ways, chain = arrived.pop(key), chains[track_id]
        for to_track, to_time, chance in chain.jumps.get(row, ()):
            join(ways.times(chance / chain.total[row]), to_track, to_time)
        if row < chain.last:
            go(ways.times(chain.stay[row]), track_id, row + 1)
        elif time >= jumps.goal - _SAME_TIME_S:
            answers.append(_answer(ways, jumps.sign))
        elif row + 1 < len(chain.time) or jumps.goal == np.inf:
            answers.append(_answer(ways.times(chain.stay[row]), jumps.sign))
    likely = [answer for answer in answers if answer.probability >= _MIN_PROBABILITY]
    return sorted(likely, key=lambda answer: (-answer.probability, answer.track_id))


def _answer(ways: _Ways, sign: int) -> Answer:
    legs = tuple(Leg(leg.track_id, *sorted((sign * leg.start, sign * leg.end))) for leg in ways.legs)
    return Answer(legs[-1].track_id, min(float(ways.chance), 1.0), legs)


def same_vehicle(points: Points, alternatives: Alternatives, time: float) -> Floats:
    """For each point of one track, the chance that the vehicle at `time` has kept to the track up to it."""
    detected = without_interpolated(points)
    row = int(np.abs(detected.time - time).argmin())
    later, earlier = (_Chain(detected, Jumps(alternatives, sign, np.inf)).log_stay[:-1] for sign in (1, -1))
    earlier = earlier[::-1]
    logs = np.append(earlier[:row] - earlier[row], later[row:] - later[row])
    return np.exp(np.interp(points.time, detected.time, logs))


def without_interpolated(points: Points) -> Points:
    """All of them, if none names a detection, as in other trackers' files."""
    interpolated = points.interpolated
    return points[~interpolated] if interpolated.any() and not interpolated.all() else points
