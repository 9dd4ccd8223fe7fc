"""Names what spoils a live feed's tracks although the service accepts its frames."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spaam_core.data import mistakes
from spaam_core.data.errors import InputError
from spaam_core.data.scale import ScaleCheck
from spaam_core.data.tracks import Points
from spaam_core.data.trouble import trouble
from spaam_stream.messages.results import Sighting

# A vehicle's first detections are never linked, so the share is judged only after so many frames.
_MIN_FRAMES = 8
_MIN_DETECTIONS = 30
_MIN_LINKED_SHARE = 0.2


class Advisor:
    """For one run of a feed, whose coordinates are lon and lat or else metres."""

    def __init__(self, lonlat: bool) -> None:
        self._lonlat, self._scale = lonlat, ScaleCheck()
        self._scale_advice, self._is_judged = "", True

    def add(self, points: Points) -> None:
        """Take final points, by which the scale is judged."""
        if not self._scale.has_enough:
            self._scale.add(points)
            self._is_judged = False

    def advice(self, frames: Sequence[Sighting], sensor: Mapping[str, float]) -> Iterator[str]:
        """Whole sentences, from the latest frames and from what the tracker has learnt."""
        try:
            mistakes.check_times(np.array([frame.time for frame in frames]))
        except InputError as error:  # Its later sentences advise on files.
            yield f"The frames' {str(error).partition('. ')[0]}. The producer must send seconds."
            return
        if not self._is_judged:
            self._is_judged, doubt = True, self._scale.doubt(self._lonlat, False)
            self._scale_advice = f"The scale or the clock seems wrong: {doubt.cause}." if doubt else ""
        yield from filter(None, [self._scale_advice, trouble(sensor)])
        linked = np.concatenate([np.zeros(0, np.bool_), *(frame.linked for frame in frames)])
        if (
            len(frames) >= _MIN_FRAMES
            and len(linked) >= _MIN_DETECTIONS
            and linked.mean() < _MIN_LINKED_SHARE
        ):
            yield (
                f"Only {linked.mean():.0%} of the detections are linked, so little moves as a vehicle does. "
                "Check the scale: positions must be metres or degrees, not pixels, and times seconds."
            )
