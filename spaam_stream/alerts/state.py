"""A feed's watch as bytes, from which it goes on after a crash, with the same rules or with others."""

from collections.abc import Iterable

import msgspec
import numpy as np

from spaam_core.data.plane import Plane
from spaam_stream.alerts.clock import Clock
from spaam_stream.alerts.counts import Tally
from spaam_stream.alerts.engine import Watch
from spaam_stream.alerts.rules import Rule
from spaam_stream.alerts.sight import Sight
from spaam_stream.alerts.vehicles import VEHICLE
from spaam_stream.alerts.visits import VISIT
from spaam_stream.kafka.state.manifest import STATE_VERSION, decode_state, encode_state


class _Saved(msgspec.Struct):
    """The tables are stored as they lie in memory, so a change to VEHICLE or VISIT needs a new version."""

    version: int
    plane: Plane
    clock: Clock
    sight: Sight
    run: int
    rules: list[tuple[str, int]]
    vehicles: bytes
    visits: bytes
    classes: list[str]
    tallies: list[Tally]


def save(watch: Watch) -> bytes:
    vehicles, names = watch.vehicles.copy(), list(watch.labels)
    used, labels = np.unique(np.append(vehicles["label"], 0), return_inverse=True)
    vehicles["label"] = labels[:-1]
    return encode_state(
        _Saved(
            STATE_VERSION,
            watch.plane,
            watch.clock,
            watch.sight,
            watch.run,
            [rule.identity for rule in watch.rules],
            vehicles.tobytes(),
            watch.visits.table.tobytes(),
            [names[label] for label in used],
            list(watch.tallies.values()),
        )
    )


def resume(data: bytes, feed: str, rules: Iterable[Rule], max_stop_s: float) -> Watch:
    """A rule that is new, or has been redrawn, finds the vehicles where they are: none has entered it."""
    saved = decode_state(data, _Saved)
    watch = Watch(feed, rules, saved.plane, saved.clock, saved.run, max_stop_s)
    watch.vehicles = np.frombuffer(saved.vehicles, VEHICLE).copy()
    watch.sight = saved.sight
    watch.labels = {name: label for label, name in enumerate(saved.classes)}
    watch.tallies |= {each.length_s: each for each in saved.tallies if each.length_s in watch.tallies}
    numbers = {rule.identity: number for number, rule in enumerate(watch.rules)}
    renumbered = np.array([numbers.get(identity, -1) for identity in saved.rules], np.int64)
    visits = np.frombuffer(saved.visits, VISIT).copy()
    visits["rule"] = renumbered[visits["rule"]]
    watch.visits.table = visits[visits["rule"] >= 0]
    watch.visits.begin_inside(watch.vehicles, among=~np.isin(np.arange(len(watch.rules)), renumbered))
    return watch
