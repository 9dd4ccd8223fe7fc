"""Simulated feeds that are sent live while their segments are read, and the same feeds tracked in calm."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from benchmarks.faults.check import violations
from benchmarks.rig import PATIENCE_S, wait_for
from spaam_core import Points, Tracker, TrackerSettings
from spaam_core.evaluation import evaluate
from spaam_core.simulation import simulate
from spaam_stream import Client
from spaam_stream.kafka.connection import discard
from spaam_stream.messages.frames import encode_end, encode_frame
from spaam_stream.messages.topics import home_partition

LAG_S = 10


class Feeds:
    """Frames are keyed by feed, so a feed's partition changes when partitions are added."""

    def __init__(self, connector, feeds, vehicles, seed, frames_a_second):
        self._connector, self._vehicles, self._gap_s = connector, vehicles, 1 / frames_a_second
        partitions = connector.settings.partitions
        # Spread at first, so that every instance has work.
        self._seeds = {_name_at_home_in(k % partitions, partitions, k): seed + k for k in range(feeds)}
        self.batches = {feed: [] for feed in self._seeds}
        self._heard_at = {}
        self.frames = 0
        self._calm = {feed: [] for feed in self._seeds}
        self._client, self._stop, self._pool = (
            Client(connector.settings),
            threading.Event(),
            ThreadPoolExecutor(2),
        )

    def __enter__(self):
        self._sending, self._reading = self._pool.submit(self._send), self._pool.submit(self._read)
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._client.close()
        self._pool.shutdown(wait=False)

    def _send(self):
        topic = self._connector.topics.frames
        scenes = [simulate(self._vehicles, 10**6, seed=seed).frames() for seed in self._seeds.values()]
        trackers = [Tracker(TrackerSettings(lag_s=LAG_S, workers=1), lonlat=True) for _ in scenes]
        producer = self._connector.producer(delivery_timeout_ms=PATIENCE_S * 1000)
        try:
            while not self._stop.wait(self._gap_s):
                sent = []
                for feed, scene, tracker in zip(self._seeds, scenes, trackers, strict=True):
                    frame = next(scene)
                    sent.append(producer.send(topic, encode_frame(feed, frame, True), feed.encode()))
                    self._calm[feed].append(tracker.push(frame).points)
                self._offsets = {
                    feed: each.get().offset for feed, each in zip(self._seeds, sent, strict=True)
                }
                self.frames += 1
            for feed, tracker in zip(self._seeds, trackers, strict=True):
                producer.send(topic, encode_end(feed), feed.encode()).get()
                self._calm[feed].append(tracker.finish().points)
        finally:
            discard(producer)

    def _read(self):
        for batch in self._client.batches():
            self.batches[batch.feed].append(batch)
            self._heard_at[batch.feed] = time.monotonic()

    def _wait_for(self, condition, what, timeout_s=PATIENCE_S):
        def check():
            for job in (self._sending, self._reading):
                if job.done():
                    job.result()
            return condition()

        wait_for(check, what, timeout_s)

    def wait_until_all_publish(self, since):
        self._wait_for(lambda: all(self._heard_at.get(feed, 0) > since for feed in self._seeds), "every feed")

    def wait_until_all_publish_anew(self):
        """Until each has published after reading a frame that is not yet sent. Not for relayed feeds."""
        under_way = {feed: offset + 1 for feed, offset in self._offsets.items()}
        self._wait_for(
            lambda: all(self.batches[feed][-1].input_offset > offset for feed, offset in under_way.items()),
            "news",
        )
        return time.monotonic()

    def end(self):
        self._stop.set()
        self._wait_for(lambda: all(own[-1].closed == "end" for own in self.batches.values()), "the ends")
        self._sending.result()

    def judge(self):
        """The broken promises, and each feed's IDF1 beside that of the calm run."""
        broken, idf1 = Counter(), {}
        for feed, batches in self.batches.items():
            found, calm = violations(batches), Points.concatenate(self._calm[feed])
            points = Points.concatenate(batch.segments.points for batch in batches)
            found["frame missing"] = len(set(calm.frame.tolist()) - set(points.frame.tolist()))
            broken += found
            if not found["detection twice"]:
                truth = simulate(self._vehicles, self.frames, seed=self._seeds[feed]).truth()
                idf1[feed] = (evaluate(truth, points).idf1, evaluate(truth, calm).idf1)
        return broken, idf1


def _name_at_home_in(partition, partitions, number):
    names = (f"feed-{number}-{k}" for k in count())
    return next(name for name in names if home_partition(name, partitions) == partition)
