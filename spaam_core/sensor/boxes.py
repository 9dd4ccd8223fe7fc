"""Makes one detection of each vehicle's boxes, and moves it to where the whole vehicle is.

Boxes are compared in the detector's pixels, in which they are upright. The way from there to the ground is
read off the recent detections, so files, messages and the Python API need not carry it.
"""

from contextlib import suppress

import numpy as np
from scipy.spatial import cKDTree

from spaam_core.buffer.graph import NONE
from spaam_core.buffer.rows import Buffer
from spaam_core.data.arrays import Arrays, Flags, Floats, Ints, Records
from spaam_core.data.errors import InputError
from spaam_core.georeference import homography
from spaam_core.motion.tracks import Tracks
from spaam_core.sensor.cuts import Camera, complete, learn_sizes
from spaam_core.sensor.neighbours import PART
from spaam_core.sensor.outlines import AT_EDGE, BOX
from spaam_core.sensor.parts import find_owners, join_parts

# A size without a corner is taken as metres around the position, if the usual box is then as long as a car's.
_CAR_BOX_M = (3.0, 6.5)
# Larger numbers are no pixels. Cameras are set this far apart in the search for neighbours.
_MAX_PIXELS = 1e7
# A box is compared with so many of the nearest, and with the tracks that were seen within this time.
_NEIGHBOURS, _RECENT_S = 8, 3.0
# The way to the ground is fitted to so many boxes of the last scans. It holds still if it fits this well.
_FIT_BOXES, _FIT_SCANS, _STILL_M = 48, 24, 0.03
# Differences across a line of boxes that are less than this share of those along it are only rounding.
_ON_ONE_LINE = 1e-3
# No vehicle is longer than this, so a longer step is one towards the horizon.
_MAX_STEP_M = 30.0
# Of two like boxes the surer stands for the vehicle: a full score counts as this much more area.
_SCORE_WEIGHT = 0.4
# The edge of a small box is as unsure as that of one this many times as long as the usual,
# and no edge is less sure than so many pixels.
_SLIVER_SLACK, _MAX_SLACK_PX = 1.5, 4.0
# A box shows all of its vehicle from the first share of its size.
# Below the second, at the edge, it is leaving.
_WHOLE, _LEAVING = 0.95, 0.85
# A box that changes by less than this share of its size is left where it is.
_NEGLIGIBLE = 0.02
# A view is flat if one scale fits it to within this share.
_FLAT = 0.02
# That and the scatter of the sizes are learnt once in so many scans. So many boxes outweigh what was known.
_LEARN_EVERY, _SCATTER_BOXES = 4, 10
# What takes a box's sides to its middle, and to its foot.
_ANCHORS = np.array([[[1, 0], [0, 1], [1, 0], [0, 1]], [[1, 0], [0, 0], [1, 0], [0, 2]]]) / 2


class Boxes:
    """Keeps the buffer's column "box", from the first frame that has boxes."""

    def __init__(self, buffer: Buffer) -> None:
        self._buffer = buffer
        self._cameras: dict[str, int] = {}
        self._edges = np.zeros((1, 4))  # the outermost sides so far, by camera; they are the image's
        self._in_metres, self._camera = False, Camera()
        buffer.add_column("leaving", np.int32)  # 1 if the image's edge has cut off much of the box

    @property
    def corners(self) -> Floats | None:
        """The upper left pixel of each row's box, if the feed has pixels."""
        return self._buffer["box"]["given"][:, :2] if self._cameras and not self._in_metres else None

    def read(self, first: int) -> None:
        """Take in the boxes of a new frame, the rows from `first` on."""
        buffer = self._buffer
        buffer["leaving"][first:] = 0
        if self._cameras:
            buffer["box"][first:] = np.zeros((), BOX)
        if (sides := self._sides(first)) is None:
            return
        good = (np.abs(sides) < _MAX_PIXELS).all(axis=1) & (sides[:, 2:] > sides[:, :2]).all(axis=1)
        named = buffer.frames[-1].frame.attributes.get("camera")
        names, which = ([""], 0) if named is None else np.unique(named, return_inverse=True)
        cameras = np.array([self._camera_number(str(name)) for name in names])[which]
        new = buffer["box"][first:]
        new["camera"] = cameras * good
        new["given"] = new["whole"] = new["placed"] = np.where(np.expand_dims(good, 1), sides, 0.0)

    def _sides(self, first: int) -> Floats | None:
        numbers = {k: v for k, v in self._buffer.frames[-1].frame.attributes.items() if v.dtype.kind == "f"}
        if not numbers.keys() >= {"width", "height"}:
            return None
        size = np.column_stack([numbers["width"], numbers["height"]]).clip(-_MAX_PIXELS, _MAX_PIXELS)
        if numbers.keys() >= {"left", "top"}:
            corner = np.column_stack([numbers["left"], numbers["top"]])
        elif self._in_metres or _CAR_BOX_M[0] < np.median(size.max(axis=1)) < _CAR_BOX_M[1]:
            corner, self._in_metres = self._buffer["position"][first:] - size / 2, True
        else:
            return None
        return np.hstack([corner, corner + size])

    def _camera_number(self, name: str) -> int:
        if not self._cameras:
            self._buffer.add_column("box", BOX)
        if name not in self._cameras:
            self._cameras[name] = len(self._edges)
            self._edges = np.vstack([self._edges, (np.inf, np.inf, -np.inf, -np.inf)])
        return self._cameras[name]

    def admit(self, tracks: Tracks, first: int) -> None:
        """Join and complete the boxes of a new frame, and of earlier ones as far as hindsight allows."""
        if not self._cameras:
            return
        buffer = self._buffer
        boxes, first_open = buffer["box"], buffer.first_open
        previous = int(np.searchsorted(buffer["frame"], buffer["frame"][first - 1])) if first else 0
        learn_sizes(tracks, boxes, max(previous, first_open), first)
        owners = self._owners(tracks, first)
        self._mark_edges(boxes[first:], owners == NONE)
        changed = first
        # Without pixels, what the sizes mean is a guess, and too weak a ground for leaving a detection out.
        if not self._in_metres:
            changed = join_parts(tracks, boxes, first_open, first, self._pairs(first), owners)
        if tracks.newest_scan % _LEARN_EVERY == 0:
            followed = (owners != NONE) & (tracks.detections["parked"][first:] != PART)
            self._learn(boxes[first:][followed], boxes[owners[followed]])
        changed = min(changed, complete(tracks, boxes, first_open, first, owners, self._camera))
        boxes["cut"][changed:][tracks.detections["parked"][changed:] == PART] = 0
        buffer["leaving"][first:] = self._is_leaving(boxes[first:])
        recent = boxes[changed:]
        moved = np.abs(recent["whole"] - recent["placed"]).max(axis=1) > _NEGLIGIBLE * recent["size"].max(
            axis=1
        )
        rows = changed + np.flatnonzero(moved & (tracks.detections["parked"][changed:] <= 0))
        buffer["neighbour"]["repeat"][changed:first] |= tracks.detections["parked"][changed:first] == PART
        for camera in np.unique(boxes["camera"][rows]):
            self._move(rows[boxes["camera"][rows] == camera], camera)

    def _mark_edges(self, new: Records, unknown: Flags) -> None:
        """The image's edge is as far as any box has reached. Only a newcomer can show it anew."""
        before = self._on_edge(new)
        np.minimum.at(self._edges[:, :2], new["camera"], new["given"][:, :2])
        np.maximum.at(self._edges[:, 2:], new["camera"], new["given"][:, 2:])
        new["cut"] = np.where(unknown[:, None], self._on_edge(new), before)

    def _on_edge(self, boxes: Records) -> Ints:
        length = _sizes(boxes).max(axis=1, keepdims=True)
        length = np.maximum(length, _SLIVER_SLACK * np.median(length)) if len(length) else length
        slack = np.minimum(AT_EDGE * length, _MAX_SLACK_PX)
        near = np.abs(boxes["given"] - self._edges[boxes["camera"]]) < slack
        return near[:, 2:] * 1 - near[:, :2]

    def _is_leaving(self, boxes: Records) -> Flags:
        return ((_sizes(boxes) < _LEAVING * boxes["size"]) & (self._on_edge(boxes) != 0)).any(axis=1)

    def _learn(self, new: Records, before: Records) -> None:
        if len(new):
            change = np.median(np.abs(_sizes(new) / _sizes(before) - 1.0).min(axis=1))
            scatter = self._camera.scatter + len(new) / (len(new) + _SCATTER_BOXES) * (
                change - self._camera.scatter
            )
            self._camera = Camera(bool(_is_flat(*self._recent(new["camera"][0]))), float(scatter))

    def hide_cut(self, sizes: Floats, first: int) -> Floats:
        """The widths or heights of the rows from `first` on, with NaN where they are not the vehicle's."""
        if not self._cameras:
            return sizes
        boxes = self._buffer["box"][first:]
        return np.where((_sizes(boxes) < _WHOLE * boxes["size"]).any(axis=1), np.nan, sizes)

    def _recent(self, camera: int) -> tuple[Floats, Floats, Ints]:
        """A sample of a camera's latest boxes, with their places and frames."""
        buffer = self._buffer
        since = int(np.searchsorted(buffer["frame"], buffer["frame"][-1] - _FIT_SCANS))
        rows = since + np.flatnonzero(buffer["box"]["camera"][since:] == camera)
        # Rows in turn are taken in twos, since most are then of one frame.
        rows = rows[np.arange(len(rows)) // 2 % (1 + len(rows) // _FIT_BOXES) == 0]
        return buffer["box"]["given"][rows], buffer["given"][rows], buffer["frame"][rows]

    def _middles(self, rows: Ints | slice, after_s: Floats | float = 0.0) -> Floats:
        boxes = self._buffer["box"][rows]
        middles = boxes["whole"] @ _ANCHORS[0] + boxes["pace"] * after_s
        return np.column_stack([middles, _MAX_PIXELS * boxes["camera"]])

    def _owners(self, tracks: Tracks, first: int) -> Ints:
        time, owners = self._buffer["time"], np.full(len(self._buffer) - first, NONE)
        since = int(np.searchsorted(time, time[first] - max(_RECENT_S, 1.5 * tracks.interval_s)))
        # A first sighting has no pace to forecast by, but one on the edge must learn its size from the next.
        entering = self._buffer["box"]["cut"][since:first].any(axis=1) & (
            time[since:first] == time[first - 1]
        )
        loose = (tracks.successor[since:first] == NONE) & (
            (tracks.predecessor[since:first] != NONE) | entering
        )
        if len(tails := since + np.flatnonzero(loose)):
            tree = cKDTree(self._middles(tails, time[first] - time[tails, None]))
            near = tree.query(self._middles(slice(first, None)), range(1, min(_NEIGHBOURS, len(tails)) + 1))[
                1
            ]
            find_owners(tracks, self._buffer["box"], first, tails[near], owners)
        return owners

    def _pairs(self, first: int) -> Ints:
        """Neighbours in the new frame, the largest first."""
        boxes, middles = self._buffer["box"][first:], self._middles(slice(first, None))
        score = np.nan_to_num(self._buffer.frames[-1].frame.attributes.get("score", 0.0)).clip(0.0, 1.0)
        size = _sizes(boxes).prod(axis=1) * (1.0 + _SCORE_WEIGHT * score)
        order = np.argsort(-size, kind="stable")
        near = cKDTree(middles[order]).query(middles[order], range(1, min(_NEIGHBOURS, len(order)) + 1))[1]
        camera = boxes["camera"][order]
        large, k = np.nonzero((near > np.arange(len(near))[:, None]) & (camera[near] == camera[:, None]))
        return first + order[np.column_stack([large, near[large, k]])[camera[large] > 0]]

    def _move(self, rows: Ints, camera: int) -> None:
        """Move these rows of one camera from their placed boxes to their whole ones."""
        buffer, boxes = self._buffer, self._buffer["box"]
        buffer["position"][rows] += _ground_steps(
            *self._recent(camera), boxes["placed"][rows], boxes["whole"][rows]
        )
        buffer["detection"]["x"][rows], buffer["detection"]["y"][rows] = buffer["position"][rows].T
        boxes["placed"][rows] = boxes["whole"][rows]

    def memory(self) -> Arrays:
        """The boxes of the final rows, and each camera's edges."""
        if not self._cameras:
            return {}
        boxes = self._buffer["box"][: self._buffer.first_open]
        edges = {f"image_edges:{name}": self._edges[number] for name, number in self._cameras.items()}
        return edges | {f"box_{name}": boxes[name] for name in BOX.names or ()}

    def recall(self, memory: Arrays) -> None:
        """Resume from a `memory`, which may have no boxes."""
        for key in (key for key in memory if key.startswith("image_edges:")):
            number = self._camera_number(key.partition(":")[2])
            self._edges[number] = memory[key]
        for name in (BOX.names or ()) if self._cameras else ():
            self._buffer["box"][name] = memory[f"box_{name}"]
        self._buffer["leaving"][:] = self._is_leaving(self._buffer["box"]) if self._cameras else 0


def _sizes(boxes: Records) -> Floats:
    return boxes["given"][:, 2:] - boxes["given"][:, :2]


def _ground_steps(sides: Floats, places: Floats, frames: Ints, old: Floats, new: Floats) -> Floats:
    """How far a change from `old` to `new` boxes moves them, given the `places` that other `sides` have."""
    places, still, moving = places - places[:1], [], []
    for anchor in _ANCHORS:
        pixels = sides @ anchor
        with suppress(InputError):
            if len(pixels) > 2 * len(_ANCHORS[0]):  # Any four would fit.
                matrix = homography.fit(pixels, places)
                steps = homography.apply(matrix, new @ anchor) - homography.apply(matrix, old @ anchor)
                if (misfit := np.abs(homography.apply(matrix, pixels) - places).mean()) < _STILL_M:
                    still.append((misfit, np.where(np.abs(steps) < _MAX_STEP_M, steps, 0.0)))
        # If the camera moves, or all lies on one line, only the differences within each frame tell.
        misfit, slopes = _slopes(pixels, places, frames[1:] == frames[:-1])
        moving.append((misfit, (new - old) @ anchor @ slopes))
    return min(still or moving, key=lambda fit: fit[0])[1]


def _is_flat(sides: Floats, places: Floats, frames: Ints) -> bool:
    """Whether the view has one scale throughout. A lone vehicle is compared with itself in other frames."""
    one_frame = frames[1:] == frames[:-1]
    used = one_frame if one_frame.sum() > len(_ANCHORS[0]) else np.ones_like(one_frame)
    return used.sum() > len(_ANCHORS[0]) and _slopes(sides @ _ANCHORS[0], places, used)[0] < _FLAT


def _slopes(pixels: Floats, places: Floats, used: Flags) -> tuple[float, Floats]:
    """The share of misfit, and the metres for each pixel, in the `used` differences of rows in turn."""
    across, apart = np.diff(pixels, axis=0)[used], np.diff(places, axis=0)[used]
    slopes = np.linalg.lstsq(across, apart, rcond=_ON_ONE_LINE)[0]
    return float(np.abs(across @ slopes - apart).sum() / (np.abs(apart).sum() + 1e-9)), slopes
