"""Finds the boxes that are parts of one vehicle: cab and trailer, rider and bicycle, two classes, two tiles.

The largest box stands for the vehicle, and grows to hold the others, which are set aside. That boxes overlap
proves little, since those of neighbours do so on a diagonal road or in an oblique view.
"""

import math

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Ints, Records
from spaam_core.motion.filter import first_sight, save
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.neighbours import PART
from spaam_core.sensor.outlines import Sides, area, extent, forecast, middle, overlap, sides_of

# Two boxes are one and the same from this intersection over union.
_SAME = 0.7
# A box lies within another, or within a forecast, if this share of it does. It is astride from the second.
_WITHIN, _ASTRIDE = 0.7, 0.25
# A box with this share of its forecast's area is the whole vehicle.
_FILLS = 0.92
# Sides coincide within this share of the larger box's width.
_FLUSH = 0.15
# No two vehicles come so close.
_TOO_CLOSE_M = 1.0
# A rider stays this near the bicycle, and neither is as long as this.
_RIDER_M, _BICYCLE_M = 2.0, 3.0
# Parts lie in one line of travel, to within less than half a lane.
_IN_LINE_M = 1.3
# Boxes are coupled if they have kept together all along, for at least so long and so many frames, and have
# looked like one vehicle in this share of them.
_COUPLED_S, _COUPLED_FRAMES, _MOSTLY = 0.55, 3, 0.7
# No driver keeps as close as a cab does to its trailer at the first speed. A rider needs only to be moving.
_TOWING_MPS, _RIDING_MPS = 4.0, 1.5
# A cab is at most this far from its trailer, by the gap and by their middles. Noise may add to the gap.
_HITCH_M, _REACH_M, _NOISE_M = 1.2, 10.5, 0.5
# It has at most this share of the trailer's length, and at least this of its width, which a car has not.
_CAB_LENGTH, _AS_WIDE = 0.45, 0.8
# One that is as long as a car reaches under its trailer.
_CAR_M = 3.9
_LORRY_WIDTH_M = 2.4


@lean
def find_owners(tracks: Tracks, boxes: Records, first: int, tails: Ints, owners: Ints) -> None:
    """For each row from `first` on, choose among its `tails` the track whose forecast holds its box best."""
    for k in range(len(owners)):
        seen, best, owners[k] = sides_of(boxes[first + k].whole), 0.0, NONE
        for tail in tails[k]:
            if 0 < boxes[first + k].camera == boxes[tail].camera:
                ahead = forecast(boxes[tail], tracks.detections[first + k].t - tracks.detections[tail].t)
                shared = overlap(seen, ahead)
                fit = shared / (area(seen) + area(ahead) - shared)
                if fit > best and shared > 2.0 * _ASTRIDE * min(area(seen), area(ahead)):
                    best, owners[k] = fit, tail


@lean
def join_parts(tracks: Tracks, boxes: Records, first_open: int, first: int, pairs: Ints, owners: Ints) -> int:
    """Join the `pairs` of rows, larger and smaller, that are one vehicle. Returns the first row changed."""
    changed = first
    for large, small in pairs:
        if tracks.detections[large].parked or tracks.detections[small].parked:
            continue
        owner, other = owners[large - first], owners[small - first]
        two_tracks = owner != other and NONE not in (owner, other)
        if two_tracks and _coupled(tracks, boxes, owner, other):
            changed = min(changed, _fuse(tracks, boxes, first_open, owner, other))
        elif not _alike(tracks, boxes, large, small) and not (
            owner == other != NONE and _both_within(tracks, boxes, owner, large, small)
        ):
            continue
        tracks.detections[small].parked = PART
        whole, part = boxes[large].whole, boxes[small].whole
        for axis in range(2):
            boxes[large].cut[axis] = boxes[large].cut[axis] or boxes[small].cut[axis]
            whole[axis], whole[axis + 2] = min(whole[axis], part[axis]), max(whole[axis + 2], part[axis + 2])
    return changed


@inlined
def _apart_m(tracks: Tracks, row: int, other: int, heading_row: int) -> tuple[float, float]:
    """The distance of two rows on the ground, and its part across the heading of a third."""
    a, b, m = tracks.detections[row], tracks.detections[other], tracks.motion[heading_row]
    return math.hypot(b.x - a.x, b.y - a.y), abs((b.y - a.y) * m.ux - (b.x - a.x) * m.uy)


@inlined
def _alike(tracks: Tracks, boxes: Records, large: int, small: int) -> bool:
    """Whether one frame alone shows two boxes to be of one vehicle."""
    a, b = sides_of(boxes[large].given), sides_of(boxes[small].given)
    shared = overlap(a, b)
    if shared > _SAME * (area(a) + area(b) - shared):
        return True
    if _is_sliver(boxes, large, small):
        return False
    if shared > _WITHIN * area(b) and _flush_sides(a, b) >= 3:
        return True
    return shared > _ASTRIDE * area(b) and _apart_m(tracks, large, small, large)[0] < _TOO_CLOSE_M


@inlined
def _is_sliver(boxes: Records, large: int, small: int) -> bool:
    """Whether the image's edge has left so little of a box that it fits into any box beside it."""
    a, b, cut = sides_of(boxes[large].given), sides_of(boxes[small].given), boxes[small].cut
    return (cut[0] != 0 and extent(b, 0) < _AS_WIDE * extent(a, 0)) or (
        cut[1] != 0 and extent(b, 1) < _AS_WIDE * extent(a, 1)
    )


@inlined
def _flush_sides(a: Sides, b: Sides) -> int:
    count = 0
    for side in range(4):
        count += abs(a[side] - b[side]) < _FLUSH * min(extent(a, 0), extent(a, 1))
    return count


@inlined
def _both_within(tracks: Tracks, boxes: Records, owner: int, large: int, small: int) -> bool:
    """Whether two boxes lie within one track's forecast as its parts would."""
    ahead = forecast(boxes[owner], tracks.detections[large].t - tracks.detections[owner].t)
    a, b, m = sides_of(boxes[large].given), sides_of(boxes[small].given), tracks.motion[owner]
    apart_m, aside_m = _apart_m(tracks, large, small, owner)
    if overlap(a, ahead) < _WITHIN * area(a) or aside_m > _IN_LINE_M:
        return False
    if overlap(a, b) < _WITHIN * area(b):
        _, (_, width_m), (_, small_width_m) = _lengthwise(boxes, large, small, apart_m)
        alike = apart_m < _RIDER_M or min(width_m, small_width_m) > _WITHIN * max(width_m, small_width_m)
        return alike and area(a) < _FILLS * area(ahead)
    # On a slanting road, the box of a cab shares only a corner with that of its lorry.
    return (
        math.hypot(m.vx, m.vy) > _TOWING_MPS
        and _flush_sides(a, b) >= 2
        and not _is_sliver(boxes, large, small)
    )


@inlined
def _coupled(tracks: Tracks, boxes: Records, large: int, small: int) -> bool:
    """Whether the tracks that end in these rows have always been closer than two vehicles keep."""
    m, now = tracks.motion[large], tracks.detections[large]
    speed, (apart_m, aside_m) = math.hypot(m.vx, m.vy), _apart_m(tracks, large, small, large)
    rides = apart_m < _RIDER_M and speed > _RIDING_MPS
    tows = apart_m < _REACH_M and speed > _TOWING_MPS and aside_m < _IN_LINE_M
    frames, shaped, since_t = 0, 0, now.t
    while (rides or tows) and large != NONE and small != NONE:
        lead = tracks.detections[large].scan - tracks.detections[small].scan
        if lead == 0 and not _is_sliver(boxes, large, small):
            apart_m = _apart_m(tracks, large, small, large)[0]
            gap_m, (length_m, width_m), (part_m, part_width_m) = _lengthwise(boxes, large, small, apart_m)
            if gap_m > _HITCH_M + _NOISE_M:
                return False
            cab = part_m < _CAB_LENGTH * length_m and _AS_WIDE * width_m < part_width_m < width_m / _WITHIN
            hitched = cab and gap_m < (_HITCH_M if part_m < _CAR_M else 0.0)
            astride = apart_m < _RIDER_M and gap_m < 0.0 and max(length_m, width_m) < _BICYCLE_M
            shaped += (tows and hitched) or (rides and astride)
            frames, since_t = frames + 1, tracks.detections[large].t
        large = tracks.predecessor[large] if lead >= 0 else large
        small = tracks.predecessor[small] if lead <= 0 else small
    return shaped >= max(_COUPLED_FRAMES, _MOSTLY * frames) and now.t - since_t >= _COUPLED_S


@inlined
def _lengthwise(
    boxes: Records, large: int, small: int, apart_m: float
) -> tuple[float, tuple[float, float], tuple[float, float]]:
    """Of two bodies in line: the gap between them, and the length and width of each, in metres."""
    a, b = sides_of(boxes[large].placed), sides_of(boxes[small].placed)
    dx, dy = abs(middle(a, 0) - middle(b, 0)), abs(middle(a, 1) - middle(b, 1))
    along, scale, slope = int(dy > dx), apart_m / (max(dx, dy) + 1e-6), min(dx, dy) / (max(dx, dy) + 1e-6)
    # A box around a slanting body is longer by a share of the body's width, and wider by one of its length.
    one, other = (
        extent(a, along) * scale - slope * _LORRY_WIDTH_M,
        extent(b, along) * scale - slope * _LORRY_WIDTH_M,
    )
    widths = extent(a, 1 - along) * scale - slope * one, extent(b, 1 - along) * scale - slope * other
    return apart_m - 0.5 * (one + other), (one, widths[0]), (other, widths[1])


@inlined
def _fuse(tracks: Tracks, boxes: Records, first_open: int, large: int, small: int) -> int:
    """Set the smaller track's open rows aside, and grow the larger's boxes. Returns its first open row."""
    a, b = sides_of(boxes[large].whole), sides_of(boxes[small].whole)
    growth = min(b[0] - a[0], 0.0), min(b[1] - a[1], 0.0), max(b[2] - a[2], 0.0), max(b[3] - a[3], 0.0)
    first = large
    while small >= first_open and not tracks.pinned[small]:
        first = min(first, small)
        here, before = tracks.detections[small], tracks.predecessor[small]
        here.parked, here.step, tracks.horizon[small], tracks.predecessor[small] = (
            PART,
            here.birth,
            here.t,
            NONE,
        )
        save(tracks.motion, small, first_sight())
        if before != NONE:
            tracks.successor[before] = NONE
        small = before
    while large >= first_open:
        box = boxes[large]
        for side in range(4):
            box.whole[side] += growth[side]
        box.size[0], box.size[1] = box.size[0] + extent(growth, 0), box.size[1] + extent(growth, 1)
        first, large = min(first, large), tracks.predecessor[large]
    return max(first, first_open)
