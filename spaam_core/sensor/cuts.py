"""Completes a box that the image's edge, a tile's seam or a bridge cuts, from the size of its vehicle.

The middle of a cut box moves at half the vehicle's speed. The side that is not cut still moves with it.
"""

from typing import NamedTuple

from spaam_core.buffer.graph import NONE
from spaam_core.data.arrays import Ints, Records
from spaam_core.motion.tracks import Tracks
from spaam_core.runtime.kernels import lean
from spaam_core.runtime.parts import inlined
from spaam_core.sensor.outlines import AT_EDGE, Sides, extent, forecast, middle, sides_of

# Away from the edge, a box is cut if it is this much too short, and by so many times the detector's
# scatter. A turn would make it as much wider.
_SHORT, _SCATTERS = 0.12, 8.0
# It is cut only along an axis that has this share of the pace along the other.
_ALONG = 0.25
# What cuts a box stands still, so the cut is over when that side has moved by this share of the length.
_STANDS = 0.1
# A track's pace follows its boxes with this time constant. Its size does so with another, and besides over
# so many lengths of travel, since the size changes as it turns or recedes.
_PACE_S, _SIZE_S, _SIZE_LENGTHS = 0.3, 5.0, 1.5


class Camera(NamedTuple):
    """How boxes change size without being cut."""

    flat: bool = False  # if not, a box shrinks as its vehicle recedes
    scatter: float = 0.02  # the usual change of a box's steadier side from frame to frame, as a share


@lean
def learn_sizes(tracks: Tracks, boxes: Records, first: int, end: int) -> None:
    """Follow size and pace into these rows of one scan."""
    for row in range(first, end):
        box, before = boxes[row], tracks.predecessor[row]
        if before == NONE or not 0 < box.camera == boxes[before].camera:
            continue
        last, whole = boxes[before], sides_of(box.whole)
        dt = tracks.detections[row].t - tracks.detections[before].t
        for axis in range(2):
            step = middle(whole, axis) - middle(sides_of(last.whole), axis)
            gain = 1.0 if tracks.predecessor[before] == NONE else dt / (dt + _PACE_S)
            box.pace[axis] = last.pace[axis] + gain * (step / dt - last.pace[axis])
            change = dt / _SIZE_S + abs(step) / (_SIZE_LENGTHS * last.size[axis])
            gain = 1.0 if box.cut[axis] or last.cut[axis] else min(change, 1.0)
            box.size[axis] = last.size[axis] + gain * (extent(whole, axis) - last.size[axis])


@inlined
def _complete_earlier(
    tracks: Tracks, boxes: Records, first_open: int, row: int, axis: int, size: float
) -> int:
    """Give the cut boxes up to this row the size that has now been seen. Returns a row before them."""
    cut, cut_at = boxes[row].cut[axis], boxes[row].cut_at[axis]
    while row >= first_open:
        box = boxes[row]
        if box.cut[axis] != cut and abs(box.whole[axis + 1 + cut] - cut_at) > AT_EDGE * size:
            break
        _stretch(box, axis, cut, max(size, abs(box.given[axis + 2] - box.given[axis])))
        if tracks.predecessor[row] == NONE:
            break
        row = tracks.predecessor[row]
    return max(row, first_open)


@lean
def complete(
    tracks: Tracks, boxes: Records, first_open: int, first: int, owners: Ints, camera: Camera
) -> int:
    """Complete the boxes from row `first` on, whose `cut` says which lie on the image's edge.

    Returns a row before which nothing has changed.
    """
    changed = first
    for row in range(first, len(boxes)):
        box, owner = boxes[row], owners[row - first]
        seen = sides_of(box.whole)
        for axis in range(2):
            box.size[axis], box.cut_at[axis] = extent(seen, axis), seen[axis + 1 + box.cut[axis]]
            if owner == NONE or tracks.detections[row].parked:
                continue
            last, dt = boxes[owner], tracks.detections[row].t - tracks.detections[owner].t
            cut, way = box.cut[axis] or _cut_short(seen, last, axis, dt, camera), last.cut[axis]
            length = max(last.size[0], last.size[1], box.size[axis])
            # A side also stands while its vehicle turns away, to travel along the other axis.
            across = abs(last.pace[1 - axis]) > max(abs(last.pace[axis]), _STANDS * length)
            turns = across and not (last.cut[1 - axis] or box.cut[axis])
            if way and not turns and abs(seen[axis + 1 + way] - last.cut_at[axis]) < _STANDS * length:
                cut, box.cut_at[axis] = way, last.cut_at[axis]
            else:
                cut, box.cut_at[axis] = 0 if cut == way else cut, seen[axis + 1 + cut]
            box.cut[axis] = cut = 0 if turns else cut
            size = _size_now(seen, last, axis, camera)
            if cut and size > box.size[axis]:
                _stretch(box, axis, cut, size)
            elif way and not cut:
                changed = min(
                    changed, _complete_earlier(tracks, boxes, first_open, owner, axis, box.size[axis])
                )
    return changed


@inlined
def _size_now(seen: Sides, last: Records, axis: int, camera: Camera) -> float:
    """A track's size along one axis, less what its box has shrunk along the other as it recedes."""
    return last.size[axis] * (1.0 if camera.flat else min(extent(seen, 1 - axis) / last.size[1 - axis], 1.0))


@inlined
def _cut_short(seen: Sides, last: Records, axis: int, dt: float, camera: Camera) -> int:
    """Which side is missing of a box that has shrunk in its direction of travel, or 0."""
    pace, scale = last.pace[axis], extent(seen, 1 - axis) / last.size[1 - axis]
    missing = _size_now(seen, last, axis, camera) - extent(seen, axis)
    travels = abs(pace) > max(_ALONG * abs(last.pace[1 - axis]), _STANDS * last.size[axis])
    short = max(_SHORT, _SCATTERS * camera.scatter)
    if not (travels and missing > short * last.size[axis] and scale < 1.0 + _SHORT):
        return 0
    # The front goes under cover little by little. Only the rear can be lost at once, which makes the middle
    # leap forward by half of what is missing.
    front = 1 if pace > 0.0 else -1
    leap = front * (middle(seen, axis) - middle(forecast(last, dt), axis))
    return -front if leap > 0.25 * missing else front


@inlined
def _stretch(box: Records, axis: int, cut: int, size: float) -> None:
    box.whole[axis + 1 + cut], box.size[axis] = box.whole[axis + 1 - cut] + cut * size, size
