"""Trips: a vehicle reaches a rule from one of those that the rule's `from` names."""

from collections.abc import Iterator, Sequence

import numpy as np

from spaam_core.data.arrays import Ints, Records
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.visits import Findings

# For each track and rule: when it was last there, and the confidence of its weakest link since.
Passages = dict[int, dict[str, tuple[float, float]]]


class Trips:
    """Remembers passages only of the `rules` at which a trip may begin or end."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        self.passages: Passages = {}
        self._rules = rules
        origins = {name for rule in rules for name in rule.origins}
        self._matters = np.array([bool(rule.origins) or rule.name in origins for rule in rules], np.bool_)

    def step(self, findings: Sequence[Findings], after: Records) -> Iterator[Findings]:
        """The trips that these arrivals end. `after` are the vehicles that have just moved."""
        if not self._matters.any():
            return
        doubtful = after[(after["confidence"] < 1) & np.isin(after["track_id"], list(self.passages))]
        for track_id, link in zip(
            doubtful["track_id"].tolist(), doubtful["confidence"].tolist(), strict=True
        ):
            passed = self.passages[track_id]
            passed |= {name: (time, min(weakest, link)) for name, (time, weakest) in passed.items()}
        rows = [
            (found, row)
            for found in findings
            if found.kind in ("enter", "leave", "cross")
            for row in np.flatnonzero(self._matters[found.rule]).tolist()
        ]
        for found, row in sorted(rows, key=lambda each: each[0].time[each[1]]):
            rule, time = self._rules[found.rule[row]], float(found.time[row])
            passed = self.passages.setdefault(int(found.vehicles["track_id"][row]), {})
            # Each departure gives one trip, so it must be later than the last time that it was here.
            since = passed.get(rule.name, (-np.inf,))[0]
            departures = [(passed[name], name) for name in rule.origins if name in passed]
            if departures and found.kind != "leave" and max(departures)[0][0] >= since:
                (left_at, confidence), origin = max(departures)
                yield found.rows([row])._replace(
                    kind="trip",
                    confidence=np.array([confidence]),
                    duration_s=np.array([time - left_at]),
                    origin=origin,
                )
            passed[rule.name] = time, float(found.confidence[row])

    def forget(self, track_ids: Ints) -> None:
        """These tracks are over."""
        for track_id in track_ids.tolist() if self.passages else ():
            self.passages.pop(track_id, None)
