"""Follows the vehicles that rules name, from track to track, as the points come.

It is the chain of `spaam_core.tracks.following`, run forwards a frame at a time. That one also knows each
link's successor, so its chances differ a little.
"""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct, field

from spaam_core.data.arrays import Records
from spaam_core.data.tracks import Alternatives
from spaam_core.tracks.following import losses

# A track gives events from when it is at least half as likely to be the vehicle as any other.
_ADOPTED_SHARE = 0.5
# Below this chance, a track that no rule names is dropped.
_MIN_CHANCE = 0.01
# An alternative leaves a track at one of its last few points.
_KEPT_POINTS = 32
_MAX_TRACKS = 50
_SAME_TIME_S = 1e-3


class Candidate(Struct):
    """A track that may be the vehicle. `history` has the time and the chance of its latest points."""

    history: list[tuple[float, float]]
    chance: float  # that the vehicle is on it now
    adopted: bool = False
    doubt: float = 0.0  # of its latest link, as far as no alternative accounts for it

    def go_on(self, time: float, link: float) -> float:
        """The chance that the vehicle stays on this track over a link of this confidence to `time`."""
        last_time, last_chance = self.history[-1]
        doubt = max(0.0, self.chance / last_chance - link) if last_chance else 0.0
        loss = losses(np.array([self.doubt, doubt]), np.array([0.0, time - last_time]))[1]
        self.doubt = doubt
        return max(0.0, self.chance - last_chance * float(loss))


class Watched(Struct):
    """For each id that rules name, the tracks that may be that vehicle."""

    candidates: dict[int, dict[int, Candidate]] = field(default_factory=dict)

    def use(self, track_ids: Iterable[int], vehicles: Records) -> None:
        """Watch these from now on. `vehicles` has the latest point of each live track."""
        self.candidates = {each: self.candidates.get(each, {}) for each in track_ids}
        for track_id, tracks in self.candidates.items():
            for time in vehicles["time"][vehicles["track_id"] == track_id].tolist():
                tracks.setdefault(track_id, Candidate([(time, 1.0)], 1.0, adopted=True))

    def step(self, time: float, sightings: Records, alternatives: Alternatives) -> None:
        """Take one frame's points, in order of id, and the alternatives that lead to them."""
        rivals = list(zip(*(column.tolist() for column in vars(alternatives).values()), strict=True))
        for watched_id, tracks in self.candidates.items():
            chances: dict[int, float] = {}
            for track_id, _, from_id, from_time, probability in rivals:
                if from_id == watched_id:  # It may have parked before the rule was made.
                    tracks.setdefault(from_id, Candidate([(from_time, 1.0)], 1.0, adopted=True))
                if source := tracks.get(from_id):
                    then = next((p for t, p in source.history if abs(t - from_time) < _SAME_TIME_S), 0.0)
                    chances[track_id] = chances.get(track_id, 0.0) + then * probability
                    source.chance = max(0.0, source.chance - then * probability)
            for track_id in {watched_id, *tracks}:
                row = sightings["track_id"].searchsorted(track_id)
                if row < len(sightings) and sightings["track_id"][row] == track_id:
                    link = float(sightings["confidence"][row])
                    own = tracks[track_id].go_on(time, link) if track_id in tracks else 1.0
                    chances[track_id] = min(1.0, chances.get(track_id, 0.0) + own)
            for track_id, chance in chances.items():
                track = tracks.setdefault(track_id, Candidate([], 0.0, adopted=track_id == watched_id))
                track.history, track.chance = [*track.history[1 - _KEPT_POINTS :], (time, chance)], chance
            ranked = sorted(tracks.items(), key=lambda each: (-each[1].chance, each[0]))
            for rank, (track_id, track) in enumerate(ranked):
                track.adopted |= track_id in chances and track.chance >= _ADOPTED_SHARE * ranked[0][1].chance
                is_unlikely = max(chance for _, chance in track.history) < _MIN_CHANCE
                if track_id != watched_id and (is_unlikely or rank >= _MAX_TRACKS):
                    del tracks[track_id]

    def who(self, track_id: int, among: Iterable[int]) -> tuple[int, float] | None:
        """Which of these watched vehicles a track most likely is, and the chance of it. None if none."""
        found = []
        for watched_id in among:
            track = self.candidates.get(watched_id, {}).get(track_id)
            if track and track.adopted:
                found.append((round(track.history[-1][1], 3), watched_id))
            elif watched_id == track_id:  # Provisional positions may show it before any final point does.
                found.append((1.0, watched_id))
        return max(found)[::-1] if found else None
