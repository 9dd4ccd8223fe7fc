"""Nothing that happens later removes what was well tracked."""

import numpy as np

from benchmarks.faults.check import violations
from spaam_stream import Client
from spaam_stream.messages.frames import encode_end
from tests.stream.support import WAIT_S, assert_whole_tracks, cars, message, points_of

FEEDS = 24


def disturbance(rng, feed, number, time):
    """Gaps of any length, jumps of the clock, empty frames and bursts, with whatever traffic after them."""
    for _ in range(rng.integers(1, 4)):
        kind = rng.choice(["gap", "back", "empty", "burst"])
        time += {"gap": 1, "back": -1}.get(kind, 0) * 10 ** rng.uniform(0, 7)
        step_s = 10 ** rng.uniform(-4, -1) if kind == "burst" else 1.0
        for _ in range(rng.integers(1, 30 if kind in ("empty", "burst") else 8)):
            number, time = number + 1, time + step_s
            detections = [] if kind == "empty" else cars(number + rng.integers(2) * 500)
            yield message(number, feed, time=time, detections=detections)


def test_whatever_comes_later_and_through_a_restart(site):
    rng, steady, messages = np.random.default_rng(9), {}, []
    for feed in (f"feed{k}" for k in range(FEEDS)):
        steady[feed] = frames = int(rng.integers(6, 25))
        messages.append(
            [*(message(n, feed) for n in range(frames)), *disturbance(rng, feed, frames - 1, frames - 1.0)]
        )
    halves = [int(rng.integers(1, len(own))) for own in messages]
    first = site.serve(lag_s=10.0)
    site.send(*(each for own, half in zip(messages, halves, strict=True) for each in own[:half]))
    first.wait_for_metric("spaam_open_feeds", FEEDS)
    first.wait_for_metric("spaam_segments_total", 1)
    first.stop()
    site.send(*(each for own, half in zip(messages, halves, strict=True) for each in own[half:]))
    for feed in steady:
        site.send(encode_end(feed), key=feed.encode())
    site.serve(lag_s=10.0)

    batches, waiting = {feed: [] for feed in steady}, set(steady)
    for batch in Client(site.settings).batches(timeout_s=WAIT_S):
        batches[batch.feed].append(batch)
        waiting -= {batch.feed} if batch.closed == "end" else set()
        if not waiting:
            break
    for feed, frames in steady.items():
        points = points_of(batches[feed])
        assert violations(batches[feed]).keys() <= {"feed not closed once, by its end"}, feed
        assert_whole_tracks(points[points.frame < frames], range(frames))
