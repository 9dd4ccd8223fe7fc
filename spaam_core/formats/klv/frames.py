"""Turns KLV packets into the geometry of frames, and into frame messages."""

import math
from collections import Counter, deque
from collections.abc import Iterator
from typing import Any

from spaam_core.data.errors import InputError
from spaam_core.formats.geometry.keyed import Timeline
from spaam_core.formats.klv import st0601
from spaam_core.formats.klv.packets import ST_0601, Damaged, Packet, items_of
from spaam_core.formats.klv.st0903 import Detector, Targets, whole
from spaam_core.formats.klv.transport import Packets
from spaam_core.georeference.fields import Geometry, geometry_between
from spaam_core.georeference.pinhole import level_heights
from spaam_core.georeference.pose import Pose
from spaam_core.georeference.views import ImageSize

# Targets that are newer than the last pose wait so long, in the stream's time, for the next one.
_WAIT_S = 1.0
_MAX_WAITING = 256
# Enough for a detector that is 10 s behind poses that come 60 times a second.
_KEPT_POSES = 600
_UNPLACED = "a pose or corners"
_DEGREES: tuple[str, ...] = ("lon", "lat")
_PIXELS = ("x", "y", "x1", "y1", "x2", "y2")


class Stream:
    """A sensor's packets. `fixed` and `image_size` are a user's, and replace what the packets say."""

    def __init__(self, packets: Packets, fixed: Pose, image_size: ImageSize | None = None) -> None:
        self.platform = st0601.Platform(fixed)
        self._packets = packets
        self._fixed = fixed
        self._detector = Detector(image_size)
        self._losses = Counter[str]()
        self._time: float | None = None  # of the last ST 0601 packet

    def report(self) -> str:
        """What has been left out so far, in words. It is empty if nothing."""
        losses = self._losses + Counter({"damaged packets": self._packets.damaged})
        words = [f"{what}: {count:,}" for what, count in losses.items()]
        if any("pose" in what for what in losses):
            words.append(self.platform.flaw)
        return "; ".join(words)

    def geometries(self) -> Iterator[tuple[float, Geometry]]:
        """Each time at which there is a pose or corners, with those."""
        for packet in self._packets:
            try:
                if (found := self._moved(packet)) and found[1]:
                    yield found[0], self._best_of(found[1])
                elif found:
                    self._losses[f"packets without {_UNPLACED}"] += 1
            except Damaged:
                self._losses["damaged packets"] += 1

    def frames(self) -> Iterator[dict[str, Any]]:
        """A frame message for each set of targets, but for its `feed`. They are numbered from 0."""
        messages = filter(None, (self._message(*each) for each in self._located()))
        return ({"frame": number} | message for number, message in enumerate(messages))

    def _moved(self, packet: Packet) -> tuple[float, Geometry] | None:
        """Takes in an ST 0601 packet. One that only wraps targets is no news of the platform."""
        if packet.key != ST_0601:
            return None
        self._time = whole(packet.items.get(st0601.TIME, b"")) / 1e6
        values = st0601.values_of(packet.items)
        if not values and st0601.TARGETS in packet.items:
            return None
        self.platform.update(self._time, values)
        return self._time, self.platform.geometry(self._time)

    def _located(self) -> Iterator[tuple[Targets, Geometry]]:
        """Each set of targets, with the geometry at its own time."""
        known = Timeline(geometry_between)
        waiting = deque[tuple[Targets, Geometry]]()  # with what stands in if no later pose comes
        latest = -math.inf

        def release() -> tuple[Targets, Geometry]:
            targets, carried = waiting.popleft()
            return targets, known.at(targets.time) or carried

        for packet in self._packets:
            try:
                if moved := self._moved(packet):
                    known.add(*moved, keep=_KEPT_POSES)
                if targets := self._targets(packet):
                    # Within ST 0601, what a packet leaves out is unchanged. Outside it, that is not known.
                    unchanged = self._time is None or (
                        packet.key == ST_0601 and abs(targets.time - self._time) <= _WAIT_S
                    )
                    waiting.append((targets, self.platform.geometry(targets.time) if unchanged else {}))
                latest = moved[0] if moved else targets.time if targets else latest
            except Damaged:
                self._losses["damaged packets"] += 1
            while waiting and (
                known.reaches(waiting[0][0].time)
                or abs(latest - waiting[0][0].time) > _WAIT_S
                or len(waiting) > _MAX_WAITING
            ):
                yield release()
        while waiting:
            yield release()

    def _targets(self, packet: Packet) -> Targets | None:
        items = packet.items
        if packet.key == ST_0601:
            if not items.get(st0601.TARGETS):
                return None
            items = items_of(items[st0601.TARGETS])
        values = self.platform.values(self._time or 0.0)
        centre = values.get("centre_lon", math.nan), values.get("centre_lat", math.nan)
        return self._detector.read(items, self._time, centre)

    def _message(self, targets: Targets, geometry: Geometry) -> dict[str, Any] | None:
        """Pixels come before the sensor's own places, since the service may know the terrain better."""
        detections = targets.detections
        fields: Geometry
        in_pixels, in_degrees = (sum(axis in each for each in detections) for axis in ("x", "lon"))
        # A pose without the ground's height is of no use to a service that has no terrain.
        by_sensor = in_degrees >= in_pixels > 0 and "corners" not in geometry and not _is_level(geometry)
        if geometry and targets.image_size and in_pixels >= in_degrees and not by_sensor:
            fields, unused = self._best_of(geometry) | {"image_size": targets.image_size}, _DEGREES
            if "pose" in fields and targets.field_of_view and "hfov_deg" not in self._fixed:
                pose = {name: value for name, value in fields["pose"].items() if name != "vfov_deg"}
                fields["pose"] = pose | targets.field_of_view
        elif in_degrees or not detections:
            fields, unused = {"footprint": geometry["corners"]} if "corners" in geometry else {}, _PIXELS
        else:
            lack = _UNPLACED if targets.image_size else "an image size (give --image-size)"
            self._losses[f"frames without {lack}"] += 1
            return None
        rows = [{name: value for name, value in each.items() if name not in unused} for each in detections]
        rows = [row for row in rows if "x" in row or "lon" in row]
        self._losses["targets without a position"] += len(detections) - len(rows)
        return {"time": targets.time, **fields, "detections": rows}

    def _best_of(self, geometry: Geometry) -> Geometry:
        """The pose alone, if it needs no terrain. Corners are coarser, and so stay only as a fallback."""
        self._losses["poses, where corners stand in"] += "pose" not in geometry
        return {"pose": geometry["pose"]} if _is_level(geometry) else geometry


def _is_level(geometry: Geometry) -> bool:
    """Whether it has a pose that says how high the ground is."""
    try:
        return bool(level_heights(geometry.get("pose", {})))
    except InputError:
        return False
