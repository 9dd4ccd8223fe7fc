"""The links that were not made, but may be right: the `alternatives` of published segments.

Most are the rivals that belief propagation has weighed. To those are added, at a low probability, all tracks
that were unseen nearby when a vehicle appeared. A rival comes with a counterpart, which the search may never
see: if this point may be the other track's vehicle, then that track's next point, however much later, may be
this track's. A new track may also be a car that stood unseen until its own track was given up.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spaam_core.association.confidence import LINKS, Rivals
from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import STOPPED, Buffer
from spaam_core.data.arrays import Arrays, Flags, Floats, Ints, Records
from spaam_core.data.tracks import Alternatives, Segments
from spaam_core.motion.filter import below

# A car that parks unseen is remembered for this long. The number of them bounds a snapshot's size.
MAX_PARKED_S, _MAX_PARKED = 3600.0, 20_000

# A rival link between two rows, until one of its ends is published.
_RIVAL = np.dtype([("tail", np.int64), ("head", np.int64), ("probability", np.float64)])
# A published point that `row` may follow, or that the successor of `row` may, if the offer is `onward`.
_OFFER = np.dtype(
    [
        ("row", np.int64),
        ("onward", np.bool_),
        ("track_id", np.int64),
        ("time", np.float64),
        ("probability", np.float64),
    ]
)
# The last point of a track that ended in a stop, and the chance that its car is still there.
_PARKED = np.dtype(
    [
        ("track_id", np.int64),
        ("time", np.float64),
        ("x", np.float32),
        ("y", np.float32),
        ("there", np.float32),
    ]
)


class AlternativeParameters(NamedTuple):
    least: float = 0.005  # a less likely alternative is not worth its bytes
    new: float = 0.2  # the chance that a new track is one of the vehicles that are unseen around it
    resumed: float = 0.03  # the same for a track that is back from a gap
    gap_s: float = 3.0  # a shorter gap is not doubted in this way
    braking: float = (
        2.5  # m/s²: an unseen vehicle is sought as far as it drives in the time that it could stop
    )
    nobody: float = 0.3  # the weight of its being none of them, where one that fits fully has 1
    spot_m: float = 5.0  # the standard deviation, on each axis, from a car's last point to its next first
    pull_out_mps: float = 4.0  # a track that starts faster has hardly just pulled out
    overrun: float = 0.006  # the chance that a car is still there after others were twice seen on its spot
    unknown: float = 3e-4  # per m²: the density of standing cars that no track has led to


class OtherLinks:
    """Collects the alternatives of one feed's links, and adds them to its segments."""

    parameters = AlternativeParameters()

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        buffer.add_column("published", np.float64)  # the time of a final row's point; NaN if it is none
        self._rivals, self._offers, self._parked = (
            np.empty(0, _RIVAL),
            np.empty(0, _OFFER),
            np.empty(0, _PARKED),
        )

    def note(self, rivals: Rivals, end: int) -> None:
        """Keep the likely rivals of the links into the rows before `end`, which will not be judged again."""
        which, slot = np.nonzero(rivals.odds[:, 1:] >= self.parameters.least)
        if not len(which):
            return
        new = np.empty(len(which), _RIVAL)
        new["tail"], new["head"] = rivals.tails[which], rivals.heads[which, slot + 1]
        new["probability"] = rivals.odds[which, slot + 1]
        self._rivals = _joined(self._rivals, new[self._is_decided(new, end)])

    def publish(self, segments: Segments, rows: Ints, keep: Flags) -> Segments:
        """These segments with their alternatives. Their points are `rows`; the rows to `keep` will stay."""
        buffer, end = self._buffer, len(keep)
        buffer["published"][buffer.first_open : end] = np.nan
        buffer["published"][rows] = segments.points.time
        self._rivals = _joined(self._rivals, self._unseen_nearby(rows, end))
        if not (len(self._rivals) or len(self._offers) or len(self._parked)):  # Most batches of a quiet feed.
            self._park(keep)
            return segments
        decided = self._is_decided(self._rivals, end)
        offers = _joined(self._offers, self._offers_of(self._rivals[decided], end))
        heads = np.where(offers["onward"], buffer["successor"][offers["row"]], offers["row"])
        due = (heads != NONE) & (heads < end)
        ready = offers[due]
        ready["row"] = heads[due]
        firsts = segments.offsets[:-1][segments.starts]
        unparked = self._unparked(rows[firsts], segments.points.velocity[firsts], ready)
        alternatives = self._table(_joined(ready, unparked))
        self._park(keep)

        moved = np.append(
            np.where(keep, np.cumsum(keep) - 1, NONE), keep.sum() + np.arange(len(buffer) - end)
        )
        rivals, offers = self._rivals[~decided], offers[~due]
        rivals["tail"], rivals["head"], offers["row"] = (
            moved[rivals["tail"]],
            moved[rivals["head"]],
            moved[offers["row"]],
        )
        self._rivals, self._offers = rivals[rivals["tail"] != NONE], offers[offers["row"] != NONE]
        return replace(segments, alternatives=alternatives)

    def remember(self, memory: Arrays) -> None:
        """Add to a snapshot's memory what later segments need of the final rows and of the ended tracks."""
        memory["published"] = self._buffer["published"][: self._buffer.first_open]
        offers = self._offers[self._offers["row"] < self._buffer.first_open]
        memory |= {f"offer_{name}": offers[name] for name in _OFFER.names or ()}
        # The suffix marks what belongs to the feed's plane, and is dropped if that moves.
        memory |= {f"unseen_{name}_squares": self._parked[name] for name in _PARKED.names or ()}

    def recall(self, memory: Arrays) -> None:
        """Resume from a memory. An older one has no alternatives, and its points' times are worked out."""
        buffer = self._buffer
        worked_out = np.where(buffer["sequence"] > 0, buffer.epoch + buffer["time"], np.nan)
        buffer["published"][:] = memory.get("published", worked_out)
        self._offers, self._parked = (
            _read(memory, "offer_{}", _OFFER),
            _read(memory, "unseen_{}_squares", _PARKED),
        )

    def _is_decided(self, rivals: Records, end: int) -> Flags:
        after = self._buffer["successor"][rivals["tail"]]
        return (rivals["head"] < end) | ((after != NONE) & (after < end))

    def _unseen_nearby(self, rows: Ints, end: int) -> Records:
        """Rivals that need no model: from each unseen vehicle to those of `rows` that appear nearby."""
        buffer, given = self._buffer, self.parameters
        time, place, before = buffer["time"], buffer["position"], buffer["predecessor"]
        heads = rows[(before[rows] == NONE) | (time[rows] - time[before[rows]] > given.gap_s)]
        if not len(heads):
            return np.empty(0, _RIVAL)
        heads, after = heads[np.argsort(place[heads, 0])], buffer["successor"][:end]
        back_s = np.where(after == NONE, np.inf, time[after])
        tails = np.flatnonzero((back_s - time[:end] > given.gap_s) & ~np.isnan(buffer["published"][:end]))
        velocity = np.column_stack([buffer["motion"][axis][tails] for axis in ("vx", "vy")])
        speed = np.hypot(*velocity.T)
        k, head = _within(place[heads, 0], place[tails, 0], 2.0 * given.spot_m + speed**2 / given.braking)
        tail, head = tails[k], heads[head]
        driven_s = np.clip(time[head] - time[tail], 0.0, speed[k] / given.braking)
        # The circle from the vehicle's last place to where it would be by then.
        off = place[head] - place[tail] - 0.5 * driven_s[:, None] * velocity[k]
        fit = below((off**2).sum(axis=1), given.spot_m + 0.5 * driven_s * speed[k])
        fit *= (time[tail] < time[head]) & (time[head] < back_s[tail] + given.gap_s) & (tail != before[head])
        rivals = np.empty(len(fit), _RIVAL)
        rivals["tail"], rivals["head"] = tail, head
        chance = np.where(before[head] == NONE, given.new, given.resumed)
        rivals["probability"] = chance * fit / (np.bincount(head, fit)[head] + given.nobody)
        return rivals[rivals["probability"] >= given.least]

    def _offers_of(self, rivals: Records, end: int) -> Records:
        """Each rival as an offer to its head, and its counterpart as one to whatever follows its tail."""
        buffer, tail, head = self._buffer, rivals["tail"], rivals["head"]
        before, after = buffer["predecessor"][head], buffer["successor"][tail]
        source = np.append(tail, before)
        offers = np.empty(len(source), _OFFER)
        offers["row"], offers["onward"] = np.append(head, tail), np.arange(len(source)) >= len(tail)
        offers["track_id"], offers["time"] = buffer["track_id"][source], buffer["published"][source]
        offers["probability"] = np.tile(rivals["probability"], 2)
        still_open = (after == NONE) | (after >= buffer.first_open)
        valid = np.append(head >= buffer.first_open, still_open) & (source != NONE) & (source < end)
        return offers[valid & np.tile(before != tail, 2)]

    def _unparked(self, firsts: Ints, velocity: Floats, others: Records) -> Records:
        """Offers of the parked cars near these first rows of tracks, for the chance that `others` leave."""
        buffer, given, parked = self._buffer, self.parameters, self._parked
        if not len(parked) or not len(firsts):
            return np.empty(0, _OFFER)
        x, y = buffer["position"][firsts].T
        start, car = _within(parked["x"], x, LINKS * given.spot_m)
        squared_m = (parked["x"][car] - x[start]) ** 2 + (parked["y"][car] - y[start]) ** 2
        density = (
            parked["there"][car] * np.exp(-0.5 * squared_m / given.spot_m**2) / (2 * np.pi * given.spot_m**2)
        )
        density *= below((velocity[start] ** 2).sum(axis=1), given.pull_out_mps)
        # A start that the search has found a likely past for keeps it.
        left = 1.0 - np.bincount(others["row"], others["probability"], len(buffer))[firsts].clip(0, 1)
        offers = np.zeros(len(car), _OFFER)
        offers["row"], offers["track_id"], offers["time"] = (
            firsts[start],
            parked["track_id"][car],
            parked["time"][car],
        )
        offers["probability"] = (
            density * (left / (np.bincount(start, density, len(firsts)) + given.unknown))[start]
        )
        np.multiply.at(parked["there"], car, 1.0 - offers["probability"])
        return offers

    def _park(self, keep: Flags) -> None:
        """Remember the tracks that have just ended in a stop, and forget the cars that have gone."""
        buffer, end = self._buffer, len(keep)
        last = (buffer["successor"][:end] == NONE) & ~keep & (buffer["fate"][:end] == STOPPED)
        rows = np.flatnonzero(last & ~np.isnan(buffer["published"][:end]))
        if not len(rows):
            return
        new = np.empty(len(rows), _PARKED)
        new["there"] = np.where(np.isfinite(buffer["passed"][rows, 1]), self.parameters.overrun, 1.0)
        new["track_id"], new["time"] = buffer["track_id"][rows], buffer["published"][rows]
        new["x"], new["y"] = buffer["position"][rows].T
        parked = _joined(self._parked, new)
        parked = parked[
            (parked["there"] >= self.parameters.least)
            & (parked["time"] >= buffer.epoch + buffer.final_until - MAX_PARKED_S)
        ]
        if len(parked) > _MAX_PARKED:
            parked = parked[np.argsort(parked["time"], kind="stable")[-_MAX_PARKED:]]
        self._parked = parked[np.argsort(parked["x"], kind="stable")]

    def _table(self, offers: Records) -> Alternatives:
        """The likeliest offers to each published row, each once, and together no more than certain."""
        buffer = self._buffer
        waited_s = buffer["published"][offers["row"]] - offers["time"]
        own = buffer["track_id"][offers["row"]] == offers["track_id"]
        offers = offers[
            (waited_s > 0)
            & (waited_s <= MAX_PARKED_S)
            & ~own
            & (offers["probability"] >= self.parameters.least)
        ]
        offers = offers[np.lexsort((-offers["probability"], offers["track_id"], offers["row"]))]
        offers = offers[
            (np.diff(offers["row"], prepend=NONE) != 0) | (np.diff(offers["track_id"], prepend=NONE) != 0)
        ]
        offers = offers[np.lexsort((-offers["probability"], offers["row"]))]
        offers = offers[np.arange(len(offers)) - np.searchsorted(offers["row"], offers["row"]) < LINKS]
        rows, group = offers["row"], np.unique(offers["row"], return_inverse=True)[1]
        total = np.bincount(group, offers["probability"]).astype(np.float64)[group]
        probability = offers["probability"] / np.maximum(total, 1.0)
        return Alternatives(
            buffer["track_id"][rows],
            buffer["published"][rows],
            offers["track_id"],
            offers["time"],
            probability,
        )


def _joined(first: Records, second: Records) -> Records:
    """As bytes, since numpy takes long to compare the fields of two tables."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


def _within(ordered: Floats, values: Floats, reach: Floats | float) -> tuple[Ints, Ints]:
    """Every pair of a value and an element of `ordered` that lie within `reach`, as their two indices."""
    low, high = np.searchsorted(ordered, values - reach), np.searchsorted(ordered, values + reach)
    which = np.repeat(np.arange(len(values)), high - low)
    return which, np.arange(len(which)) - (np.cumsum(high - low) - high)[which]


def _read(memory: Arrays, pattern: str, dtype: np.dtype) -> Records:
    names = dtype.names or ()
    table = np.empty(len(memory.get(pattern.format(names[0]), ())), dtype)
    for name in names if len(table) else ():
        table[name] = memory[pattern.format(name)]
    return table
