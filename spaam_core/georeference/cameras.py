"""Joins the parts of a frame, one from each camera."""

from typing import NamedTuple, cast

import numpy as np

from spaam_core.data.arrays import Floats
from spaam_core.data.attributes import concatenated
from spaam_core.data.frames import Frame
from spaam_core.georeference.planes import Tangent

MAX_CAMERAS = 512
# A camera that gives no footprint is taken to see this far beyond its outermost detections.
_MARGIN_M = 30.0


class Parts(NamedTuple):
    """One frame, as its cameras saw it. `expected` also counts the cameras that were silent."""

    frames: dict[str, Frame]
    expected: int = 1


def split(frame: Frame) -> dict[str, Frame]:
    """By the attribute `camera`. The parts have no footprints, since the frame's is that of them all."""
    cameras = frame.attributes["camera"]
    parts = {name: frame.take(cameras == name) for name in sorted(set(cameras.tolist()))}
    return {name: seeing(part, None) for name, part in parts.items()}


def seeing(frame: Frame, footprint: Floats | None) -> Frame:
    return Frame(
        frame.number, frame.time, frame.positions, frame.ids, attributes=frame.attributes, footprint=footprint
    )


def join(parts: Parts, lonlat: bool) -> Frame:
    """One frame, in which a vehicle is detected once, and the ground of silent cameras is unseen."""
    frames = [parts.frames[name] for name in sorted(parts.frames)]
    if len(frames) == 1 and (parts.expected <= 1 or frames[0].footprint is not None):
        return frames[0]
    from spaam_core.georeference.overlaps import Sight, duplicates  # scipy is slow to load

    anchor = next((frame.positions[len(frame) // 2] for frame in frames if len(frame)), np.zeros(2))
    plane = Tangent(*anchor) if lonlat else None

    def metres(places: Floats) -> Floats:
        return plane.from_lonlat(places.reshape(-1, 2)).reshape(places.shape) if plane else places

    sights = [
        Sight(metres(f.positions), None if f.footprint is None else metres(f.footprint)) for f in frames
    ]
    footprint = None
    if len(frames) < parts.expected or all(frame.footprint is not None for frame in frames):
        footprint = np.concatenate(
            [
                _around(sight.points, plane) if frame.footprint is None else frame.footprint
                for frame, sight in zip(frames, sights, strict=True)
            ]
        )
    frames = [frame.take(~surplus) for frame, surplus in zip(frames, duplicates(sights), strict=True)]
    first = min(frames, key=lambda frame: frame.time)
    return Frame(
        first.number,
        first.time,
        np.concatenate([frame.positions for frame in frames]),
        np.concatenate([frame.ids for frame in frames]),
        attributes=concatenated([frame.attributes for frame in frames], [len(frame) for frame in frames]),
        footprint=footprint,
    )


def _around(points_m: Floats, plane: Tangent | None) -> Floats:
    """The smallest rectangle that holds the detections, with a margin."""
    import shapely

    if not len(points_m):
        return np.empty((0, 4, 2))
    hull = shapely.convex_hull(shapely.multipoints(points_m))
    rectangle = shapely.oriented_envelope(shapely.buffer(hull, _MARGIN_M, quad_segs=2))
    corners = cast(Floats, shapely.get_coordinates(rectangle)[:4])
    return (plane.to_lonlat(corners) if plane else corners)[None]
