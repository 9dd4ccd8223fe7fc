"""Joins the parts of a frame, one from each camera."""

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.attributes import concatenated
from spaam_core.data.frames import Frame
from spaam_core.data.places import Complexes, as_complex, as_pairs
from spaam_core.data.projection import Projection
from spaam_core.georeference.alignment import Alignment, Link

if TYPE_CHECKING:  # They import scipy, which is slow to load, and most feeds have one camera.
    from spaam_core.georeference.overlaps import Shifts, Sightings
    from spaam_core.georeference.velocities import Velocities

MAX_CAMERAS = 512
# A camera that gives no footprint is taken to see this far beyond its outermost detections.
_MARGIN_M = 30.0
# The plane on which cameras are compared is moved once the feed is this far from its origin.
_FAR_M = 50e3


class Parts(NamedTuple):
    """One frame, as its cameras saw it. `expected` also counts the cameras that were silent."""

    frames: dict[str, Frame]
    expected: int = 1


def split(frame: Frame) -> dict[str, Frame]:
    """By the attribute `camera`. The parts have no footprints, since the frame's is that of them all."""
    rows: dict[str, list[int]] = {}
    for row, name in enumerate(frame.attributes["camera"].tolist()):
        rows.setdefault(name, []).append(row)
    whole = frame.placed(frame.positions, None)
    return {name: whole.take(np.array(rows[name])) for name in sorted(rows)}


def seeing(frame: Frame, footprint: Floats | None, time: float | None = None) -> Frame:
    """The same detections with this footprint, and at this time if one is given."""
    time = frame.time if time is None else time
    return Frame(
        frame.number, time, frame.positions, frame.ids, attributes=frame.attributes, footprint=footprint
    )


def join(parts: Parts, lonlat: bool) -> Frame:
    """One frame on its own, as `CameraArray.join` gives it."""
    return CameraArray().join(parts, lonlat)


class _Exposure(NamedTuple):
    """A camera's last part, in metres."""

    time: float
    places: Complexes
    velocity: Complexes
    follower: "Velocities"


class CameraArray:
    """The cameras of one feed, which may be on several aircraft. It resumes from the `links` of another."""

    def __init__(self, links: list[Link] | None = None) -> None:
        self._alignment = Alignment(links or [])
        self._plane: Projection | None = None
        self._last: dict[str, _Exposure] = {}  # the senior cameras first

    @property
    def links(self) -> list[Link]:
        """What is known of the shifts between the cameras."""
        return list(self._alignment.links.values())

    def join(self, parts: Parts, lonlat: bool) -> Frame:
        """The feed's next frame, at the time of its earliest part.

        In it a vehicle is detected once, the cameras agree on where it is, and the ground of silent cameras
        is unseen.
        """
        names = sorted(parts.frames)
        frames = [parts.frames[name] for name in names]
        if names == [""]:
            return frames[0]
        from spaam_core.georeference.overlaps import duplicates

        first, plane = min(frames, key=lambda frame: frame.time), self._plane_of(frames, lonlat)
        given = np.concatenate([frame.positions for frame in frames])
        starts = np.cumsum([len(frame) for frame in frames])[:-1]
        places = as_complex(plane.to_metres(given))
        self._expose(names, frames, np.split(places, starts))
        if len(self._last) == 1 and parts.expected <= 1 and not self.links:
            return first
        # Cameras that take turns are compared with one another's last parts.
        seen, shifts, offsets = self._align([*names, *sorted(self._last.keys() - set(names))], first.time)
        seen = seen.first(len(given))
        outlines = [
            None if frame.footprint is None else _in_metres(frame.footprint, plane, offset)
            for frame, offset in zip(frames, offsets, strict=False)
        ]
        kept, retimed = ~duplicates(seen, shifts, outlines), seen.retimed()
        moved = np.flatnonzero(retimed != places)
        given[moved] = plane.from_metres(as_pairs(retimed[moved]))
        footprint = None
        if len(frames) < parts.expected or all(outline is not None for outline in outlines):
            own = np.split(as_pairs(seen.place), starts)
            corners = [_around(p) if each is None else each for each, p in zip(outlines, own, strict=True)]
            footprint = plane.from_metres(np.concatenate(corners).reshape(-1, 2)).reshape(-1, 4, 2)
        attributes = concatenated([frame.attributes for frame in frames], [len(frame) for frame in frames])
        ids = np.concatenate([frame.ids for frame in frames])
        return Frame(first.number, first.time, given, ids, attributes=attributes, footprint=footprint).take(
            kept
        )

    def _plane_of(self, frames: list[Frame], lonlat: bool) -> Projection:
        here = max(frames, key=len).positions
        middle = Projection.around(here, lonlat) if len(here) else self._plane or Projection((0, 0), lonlat)
        plane = self._plane
        if (
            not plane
            or plane.lonlat != lonlat
            or not np.abs(plane.to_metres(np.array([middle.origin]))).max() < _FAR_M
        ):
            plane = self._plane = middle
            self._last.clear()
        return plane

    def _expose(self, names: list[str], frames: list[Frame], places: list[Complexes]) -> None:
        """Remember these parts. Velocities are found only for cameras that expose at different moments."""
        from spaam_core.georeference.overlaps import SAME_MOMENT_S
        from spaam_core.georeference.velocities import REMEMBERED_S, Velocities

        times = [frame.time for frame in frames]
        self._last = {
            name: last for name, last in self._last.items() if abs(times[0] - last.time) <= REMEMBERED_S
        }
        staggered = np.ptp(times) >= SAME_MOMENT_S or self._last.keys() - set(names)
        for name, time, own in zip(names, times, places, strict=True):
            follower = self._last[name].follower if name in self._last else Velocities()
            followed = staggered or name not in self._last
            velocity = follower.of(own, time) if followed else np.full(len(own), np.nan, complex)
            self._last[name] = _Exposure(time, own, velocity, follower)

    def _align(self, names: list[str], time: float) -> tuple["Sightings", "Shifts", Complexes]:
        """These cameras' last detections, aligned; the shifts that are left; and each camera's offset."""
        from spaam_core.georeference.overlaps import Sightings, find_shifts

        def offsets() -> Complexes:
            known = self._alignment.offsets()
            return np.array([known.get(name, 0j) for name in names])

        parts, before = [self._last[name] for name in names], offsets()
        camera = np.repeat(np.arange(len(names)), [len(part.places) for part in parts])
        places = np.concatenate([part.places for part in parts])
        velocity = np.concatenate([part.velocity for part in parts])
        lag_s = np.array([part.time - time for part in parts])[camera]
        shifts = find_shifts(seen := Sightings(camera, places + before[camera], velocity, lag_s))
        first, second = shifts.cameras
        as_given = (shifts.shift - before[second] + before[first]).tolist()
        seniority = {name: rank for rank, name in enumerate(self._last)}
        for k in np.flatnonzero(shifts.may_last | shifts.refutes):
            one, other, shift = names[first[k]], names[second[k]], as_given[k]
            if not shifts.may_last[k]:
                self._alignment.doubt(one, other)
            elif seniority[one] < seniority[other]:
                self._alignment.measure(one, other, shift)
            else:
                self._alignment.measure(other, one, -shift)
        change = (after := offsets()) - before
        left = shifts._replace(shift=shifts.shift + change[second] - change[first])
        return seen._replace(place=places + after[camera]), left, after


def _in_metres(footprint: Floats, plane: Projection, offset: complex) -> Floats:
    return as_pairs(as_complex(plane.to_metres(footprint.reshape(-1, 2))) + offset).reshape(footprint.shape)


def _around(points_m: Floats) -> Floats:
    """The smallest rectangle that holds the detections, with a margin."""
    import shapely

    if not len(points_m):
        return np.empty((0, 4, 2))
    hull = shapely.convex_hull(shapely.multipoints(points_m))
    rectangle = shapely.oriented_envelope(shapely.buffer(hull, _MARGIN_M, quad_segs=2))
    return cast(Floats, shapely.get_coordinates(rectangle)[None, :4])
