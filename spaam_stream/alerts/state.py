"""A feed's watch as bytes, from which it goes on after a crash, with the same rules or with others."""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct, field
from numpy.lib.recfunctions import repack_fields

from spaam_core.data.plane import Plane
from spaam_core.tracks.watched import Clock
from spaam_stream.alerts.counts import Tally
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.standing import StandingEvidence
from spaam_stream.alerts.trips import Passages
from spaam_stream.alerts.vehicles import VEHICLE
from spaam_stream.alerts.visits import VISIT
from spaam_stream.alerts.watched import Watched
from spaam_stream.kafka.state.manifest import STATE_VERSION, decode_state, encode_state

# Columns that were added within the state's version are stored apart, and are zero where they are missing.
_ADDED = ("untold", "stood_s")
_FIRST_VISIT = np.dtype([column for column in VISIT.descr if column[0] not in _ADDED])


class Waiting(Struct):
    """A feed whose run has no point yet: the times of its frames, and when its last run was lost."""

    version: int = STATE_VERSION
    frame_times: list[float] = field(default_factory=list)
    lost_at: float | None = None
    run: int | None = None  # It is set only in the state of a watch.


class _Saved(Struct):
    """The tables are stored as they lie in memory, so any other change to them needs a new version."""

    version: int
    plane: Plane
    clock: Clock
    sight: StandingEvidence
    run: int
    rules: list[tuple[str, int]]
    vehicles: bytes
    visits: bytes
    classes: list[str]
    tallies: list[Tally]
    added: dict[str, bytes] = field(default_factory=dict)
    passages: Passages = field(default_factory=dict)
    watched: Watched = field(default_factory=Watched)
    kept: dict[int, dict[str, float | str]] = field(default_factory=dict)
    lost_at: float | None = None


def save(watch: Watch | Waiting) -> bytes:
    """All that `resume` needs but the rules."""
    if isinstance(watch, Waiting):
        return encode_state(watch)
    reporter, visits = watch.reporter, watch.visits.table
    vehicles, names = watch.vehicles.copy(), list(reporter.labels)
    used, labels = np.unique(np.append(vehicles["label"], 0), return_inverse=True)
    vehicles["label"] = labels[:-1]
    return encode_state(
        _Saved(
            STATE_VERSION,
            watch.plane,
            watch.clock,
            watch.standing,
            watch.run,
            [rule.identity for rule in watch.rules],
            vehicles.tobytes(),
            repack_fields(visits[list(_FIRST_VISIT.names or ())]).tobytes(),
            [names[label] for label in used],
            list(reporter.tallies.values()),
            {name: visits[name].tobytes() for name in _ADDED},
            watch.trips.passages,
            reporter.watched,
            reporter.kept,
            watch.lost_at,
        )
    )


def resume(data: bytes, feed: str, rules: Iterable[Rule], max_stop_s: float) -> Watch | Waiting:
    """A rule that is new, or has been redrawn, finds the vehicles where they are: none has entered it."""
    if (waiting := decode_state(data, Waiting)).run is None:
        return waiting
    saved = decode_state(data, _Saved)
    watch = Watch(feed, rules, saved.plane, saved.clock, saved.run, max_stop_s)
    watch.vehicles = np.frombuffer(saved.vehicles, VEHICLE).copy()
    watch.standing, watch.lost_at = saved.sight, saved.lost_at
    reporter = watch.reporter
    reporter.labels = {name: label for label, name in enumerate(saved.classes)}
    reporter.watched, reporter.kept = saved.watched, saved.kept
    reporter.tallies |= {each.length_s: each for each in saved.tallies if each.length_s in reporter.tallies}
    numbers = {rule.identity: number for number, rule in enumerate(watch.rules)}
    renumbered = np.array([numbers.get(identity, -1) for identity in saved.rules], np.int64)
    is_new = ~np.isin(np.arange(len(watch.rules)), renumbered)
    for number in np.flatnonzero(is_new):
        name = watch.rules[number].name
        for tally in reporter.tallies.values():
            tally.begin(name)
        for passed in saved.passages.values():
            passed.pop(name, None)
    watch.trips.passages = saved.passages
    first = np.frombuffer(saved.visits, _FIRST_VISIT)
    visits = np.zeros(len(first), VISIT)
    visits[list(_FIRST_VISIT.names or ())] = first
    for name, column in saved.added.items():
        visits[name] = np.frombuffer(column, VISIT[name])
    visits["rule"] = renumbered[visits["rule"]]
    watch.visits.table = visits[visits["rule"] >= 0]
    watch.visits.begin_inside(watch.vehicles, among=is_new)
    watch.adopt_rules()
    return watch
