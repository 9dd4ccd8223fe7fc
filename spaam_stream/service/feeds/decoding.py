"""Turns the messages of a frame, one or one for each camera, into the frame that is tracked."""

import logging
import sys
from itertools import compress
from typing import NamedTuple

import numpy as np

from spaam_core import Frame
from spaam_core.data.plane import Plane
from spaam_core.georeference.cameras import MAX_CAMERAS, CameraArray, Parts, seeing, split
from spaam_core.georeference.terrain import Terrain
from spaam_stream.messages.detections import read_detections
from spaam_stream.messages.frames import Envelope, Refusal, refusing_the_unforeseen
from spaam_stream.service.feeds.ordering import Entry
from spaam_stream.service.feeds.screening import MAX_SCENE_RADIUS_M, Screened, centre_of, screen

_MAX_REMARKS = 100
_WAYS = ("pose", "homography", "world_file", "control_points")

log = logging.getLogger(__name__)


class Part(NamedTuple):
    frame: Frame
    lonlat: bool | None
    screened: Screened


class Decoded(NamedTuple):
    """`parts` and `refusals` are by their messages' offsets. `frame` is None if every message is refused."""

    frame: Frame | None
    lonlat: bool | None
    parts: dict[int, Part]
    refusals: dict[int, Refusal]


class Decoder:
    """Decodes the frames of `feed`. `terrain` is the ground on which the rays from a pose end."""

    def __init__(self, feed: str, max_detections: int, terrain: Terrain | None = None) -> None:
        # The cameras, or "", whose x and y have come with a way to the ground.
        self.in_pixels: set[str] = set()
        self.cameras = CameraArray()
        self._feed, self._max_detections, self._terrain = feed, max_detections, terrain
        self._remarked: set[tuple[str, str]] = set()

    def decode(self, entry: Entry, envelopes: dict[int, Envelope], again: bool) -> Decoded:
        """A part that cannot be used costs the frame only that camera."""
        parts: dict[int, Part] = {}
        refusals, room = {}, self._max_detections
        for offset, envelope in envelopes.items():
            try:
                with refusing_the_unforeseen():
                    parts[offset] = self._part(entry, envelope, room, again)
                    room -= len(parts[offset].frame)
            except Refusal as refusal:
                refusals[offset] = refusal
        for offset in _strays(parts):
            del parts[offset]
            refusals[offset] = Refusal(
                "wrong_coordinates", "this part lies elsewhere than the rest of its frame"
            )
        if not parts:
            return Decoded(None, None, parts, refusals)
        telling = [part for part in parts.values() if part.lonlat is not None]
        lonlat = max(reversed(telling), key=lambda part: len(part.frame)).lonlat if telling else None
        frames = {envelopes[offset].camera or "": part.frame for offset, part in parts.items()}
        with refusing_the_unforeseen():
            if entry.parts:
                frame = self.cameras.join(Parts(frames, entry.cameras), bool(lonlat))
            else:
                frame = _merged(self.cameras, frames[""], bool(lonlat))
        return Decoded(frame, lonlat, parts, refusals)

    def _part(self, entry: Entry, envelope: Envelope, room: int, again: bool) -> Part:
        # A frame that was tracked before must be tracked again, though the limit has been lowered since.
        most, camera = sys.maxsize if again else self._max_detections, envelope.camera or ""
        try:
            found = read_detections(envelope, most, self._terrain)
        except Refusal as refusal:
            if refusal.reason == "wrong_coordinates" and not envelope.others.keys().isdisjoint(_WAYS):
                self._note_pixels(camera)
            raise
        if len(found.ids) > room and not again:
            raise Refusal("too_many_detections", f"with this part, the frame is over max_detections, {most}")
        view, misses_m = found.view, found.misses_m
        in_metres = view.matrix is None and found.lonlat is False and found.ids
        if in_metres and camera in self.in_pixels and not again:
            raise Refusal(
                "wrong_coordinates",
                "the frame has no homography, world_file, control_points, corners or pose, but those before "
                "it had; its x and y would be pixels",
            )
        screened = screen(found)
        if view.matrix is not None:
            self._note_pixels(camera)
        for name in found.unread:
            self._remark(logging.WARNING, "values of a field are of no use, and are taken as missing", name)
        for doubt in found.doubts:
            self._remark(logging.WARNING, doubt, camera)
        if misses_m is not None and len(misses_m) > 4:
            residual_m = round(float(np.sqrt(np.mean(misses_m**2))), 2)
            self._remark(logging.INFO, "control points are fitted", camera, residual_m=residual_m)
        given = entry.number, envelope.time, screened.positions, screened.ids
        frame = Frame(*given, attributes=screened.attributes, footprint=view.footprint)
        return Part(frame, found.lonlat, screened)

    def _note_pixels(self, camera: str) -> None:
        if len(self.in_pixels) < MAX_CAMERAS:
            self.in_pixels.add(camera)

    def _remark(self, level: int, text: str, subject: str, **facts: float) -> None:
        """Once, and not for every frame."""
        if (text, subject) not in self._remarked and len(self._remarked) < _MAX_REMARKS:
            self._remarked.add((text, subject))
            log.log(level, text, extra={"feed": self._feed, "of": subject, **facts})


def _merged(cameras: CameraArray, frame: Frame, lonlat: bool) -> Frame:
    """Of one message, whose detections may each name their camera."""
    if "camera" not in frame.attributes or not len(frame):
        return frame
    if len(set(frame.attributes["camera"].tolist())) > MAX_CAMERAS:
        raise Refusal("bad_message", f"the detections name over {MAX_CAMERAS} cameras")
    return seeing(cameras.join(Parts(split(frame)), lonlat), frame.footprint)


def _strays(parts: dict[int, Part]) -> list[int]:
    """Those that have other coordinates than the most, or lie far from them."""
    placed = {offset: part for offset, part in parts.items() if len(part.frame)}
    if len(placed) < 2:
        return []
    lonlat = 2 * sum(bool(part.lonlat) for part in placed.values()) >= len(placed)
    alike = [offset for offset, part in placed.items() if part.lonlat == lonlat]
    places = np.array([centre_of(placed[offset].frame.positions) for offset in alike])
    near = np.abs(Plane(lonlat, centre_of(places)).to_metres(places)).max(axis=1) <= MAX_SCENE_RADIUS_M
    return sorted(placed.keys() - set(compress(alike, near)))
