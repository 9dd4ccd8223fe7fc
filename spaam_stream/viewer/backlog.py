"""The frames that have reached Kafka, and that the service has not dealt with yet.

Without this, a stopped service and a silent sensor look the same: no positions come.
"""

import threading
import time
from collections import deque
from typing import NamedTuple

from spaam_stream.viewer.journal import MAX_FEEDS

# Beyond so many, the oldest are forgotten, and the wait that is shown stops growing.
_MAX_FRAMES = 4096
# The topics are read apart, so an answer may be read a little before its frame.
_MAX_ANSWERS = 64
_ANSWER_LEAD_S = 10.0


class Message(NamedTuple):
    """A message of the frames topic, or an answer that names one by its frame's number or by its place."""

    number: int | None = None
    partition: int | None = None
    offset: int = 0

    def answers(self, frame: "Message") -> bool:
        if self.partition is None:
            return self.number == frame.number
        return self.partition == frame.partition and self.offset >= frame.offset


# With the time at which the viewer read it. The clocks of other machines are not trusted.
_Heard = deque[tuple[float, Message]]


class Backlog:
    """Several threads may use it."""

    def __init__(self) -> None:
        self._feeds: dict[str, tuple[_Heard, _Heard]] = {}
        self._lock = threading.Lock()

    def add_frame(self, feed: str, frame: Message) -> None:
        now = time.monotonic()
        with self._lock:
            frames, answers = self._of(feed)
            if not any(now - at < _ANSWER_LEAD_S and answer.answers(frame) for at, answer in answers):
                frames.append((now, frame))

    def add_answer(self, feed: str, answer: Message) -> None:
        """The service takes a feed's frames in turn, so it has dealt with all earlier ones too."""
        with self._lock:
            frames, answers = self._of(feed)
            answers.append((time.monotonic(), answer))
            done = [count for count, (_, frame) in enumerate(frames, 1) if answer.answers(frame)]
            for _ in range(max(done, default=0)):
                frames.popleft()

    def waits_s(self) -> dict[str, float]:
        """For each feed that has frames waiting, how long the oldest has."""
        with self._lock:
            return {name: time.monotonic() - own[0][0] for name, (own, _) in self._feeds.items() if own}

    def _of(self, feed: str) -> tuple[_Heard, _Heard]:
        # It is put in again, so that the first is always the one that has been quiet longest.
        known = self._feeds.pop(feed, None)
        self._feeds[feed] = known or (deque(maxlen=_MAX_FRAMES), deque(maxlen=_MAX_ANSWERS))
        if len(self._feeds) > MAX_FEEDS:
            del self._feeds[next(iter(self._feeds))]
        return self._feeds[feed]
