"""The rules' zones and lines in a feed's plane, and where vehicles' steps cross them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from spaam_core.data.arrays import Flags, Floats, Ints
from spaam_core.data.errors import InputError
from spaam_core.data.plane import Plane
from spaam_core.tracks.stops import SHORTEST_S
from spaam_stream.alerts.rules import Rule

_EVERYWHERE = shapely.box(-1e12, -1e12, 1e12, 1e12)


class Crossings(NamedTuple):
    """A row for each step and rule that meet. The two columns are of its first and of its last crossing."""

    step: Ints
    rule: Ints
    share: Floats  # of the step that lies before the crossing
    rightward: Flags


class Boundaries:
    """Each array has an entry for each rule. `shapes` are what `place` gave for them."""

    def __init__(self, rules: Sequence[Rule], shapes: Sequence[shapely.Geometry]) -> None:
        self.rules = rules
        self.shapes = np.array(shapes, object)
        self.is_line = np.array([rule.is_line for rule in rules], np.bool_)
        self.stop_s, self.dwell_s, self.max_speed_mps, self.margin_m = (
            np.array([getattr(rule, name) for rule in rules], np.float64)
            for name in ("stop_s", "dwell_s", "max_speed_mps", "margin_m")
        )
        # How long a vehicle must have stood to give a start.
        asks = np.array(["start" in rule.events for rule in rules], np.bool_)
        self.start_s = np.where(asks & np.isinf(self.stop_s), SHORTEST_S, np.where(asks, self.stop_s, np.inf))
        shapely.prepare(self.shapes)
        self._zones = shapely.STRtree(np.where(self.is_line, None, self.shapes))  # type: ignore[call-overload]
        outlines = np.where(self.is_line, self.shapes, shapely.boundary(self.shapes))
        lines, rule = shapely.get_parts(outlines, return_index=True)
        vertices, line = shapely.get_coordinates(lines, return_index=True)
        edge = np.flatnonzero((line[1:] == line[:-1]) & (vertices[1:] != vertices[:-1]).any(axis=1))
        edge = edge[np.array([bool(each.shape) for each in rules], np.bool_)[rule[line[edge]]]]
        self._from, self._to, self._rule = vertices[edge], vertices[edge + 1], rule[line[edge]]
        self._edges = shapely.STRtree(_lines(self._from, self._to))

    @staticmethod
    def place(rule: Rule, plane: Plane) -> shapely.Geometry:
        """The rule's shape in a feed's metres. Raises `InputError` if it cannot be used there."""
        try:
            shape = plane.place(rule.shape.for_feed(plane.lonlat)) if rule.shape else _EVERYWHERE
        except shapely.errors.ShapelyError as error:
            raise InputError(f"its shape cannot be placed on the feed ({error})") from None
        if shape.is_empty or not np.isfinite(shape.bounds).all():
            raise InputError("it lies outside the area that its coordinate system covers")
        return shape

    def zones_at(self, places: Floats) -> tuple[Ints, Ints]:
        """Each place's row, once for each zone that holds it, and those zones."""
        row, rule = self._zones.query(shapely.points(places))
        inside = self.holds(rule, places[row])
        return row[inside], rule[inside]

    def holds(self, rule: Ints, places: Floats) -> Flags:
        """Whether each place is in its rule's zone, outline included."""
        return shapely.intersects_xy(self.shapes[rule], places[:, 0], places[:, 1])

    def is_clear(self, rule: Ints, places: Floats) -> Flags:
        """Whether each place is too far from its rule for jitter to have put it there."""
        return shapely.distance(self.shapes[rule], shapely.points(places)) > self.margin_m[rule]

    def crossings(self, start: Floats, end: Floats) -> Crossings:
        """Where the steps from `start` to `end` meet the rules' lines and outlines."""
        step, edge = self._edges.query(_lines(start, end))
        a, b, p, q = start[step], end[step], self._from[edge], self._to[edge]
        before, after = _leftness(p, q, a), _leftness(p, q, b)
        # A point on a line is on its right, so that it is crossed once. A zone's outline belongs to the zone.
        changes = np.where(
            self.is_line[self._rule[edge]],
            (before > 0) != (after > 0),
            (before * after <= 0) & (before != after),
        )
        met = np.flatnonzero(changes & (_leftness(a, b, p) * _leftness(a, b, q) <= 0))
        step, rule, share = step[met], self._rule[edge[met]], before[met] / (before[met] - after[met])
        order = np.lexsort((share, rule, step))
        pair = (step * len(self.rules) + rule)[order]
        ends = order[
            np.column_stack([np.flatnonzero(np.diff(pair, **{k: -1})) for k in ("prepend", "append")])
        ]
        return Crossings(step[ends[:, 0]], rule[ends[:, 0]], share[ends], before[met][ends] > 0)


def _lines(start: Floats, end: Floats) -> np.ndarray:
    return shapely.linestrings(np.stack([start, end], axis=1))


def _leftness(start: Floats, end: Floats, place: Floats) -> Floats:
    """Positive to the left of the line from `start` to `end`."""
    along, to = end - start, place - start
    return along[:, 0] * to[:, 1] - along[:, 1] * to[:, 0]
