"""A road of steady traffic, and a service in this process."""

import json
import threading
from dataclasses import fields

import jsonschema
import numpy as np
import pyarrow as pa
from kafka import TopicPartition

from benchmarks.rig import Scrape, wait_for
from spaam_core import Frame, Points, Tracker, TrackerSettings
from spaam_core.tracker import warm_up
from spaam_stream import Client
from spaam_stream.kafka.connection import Connector
from spaam_stream.messages.frames import encode_end
from spaam_stream.messages.schema import FOLDER
from spaam_stream.messages.topics import home_partition
from spaam_stream.service.app import Service, tracking_role
from spaam_stream.settings.config import load_config

CARS = 6
LAG_S = 4.0
# For what must come. Only a failing test waits so long.
WAIT_S = 120


def cars(number, count=CARS):
    """Rows of cars 40 m apart, driving east at 10 m/s, a frame a second."""
    return [
        {"id": f"car{k}", "x": 1000 + 10.0 * number + 300 * (k // 100), "y": 1000 + 40.0 * (k % 100)}
        for k in range(count)
    ]


def message(number, feed="north", **others):
    return {"feed": feed, "frame": number, "time": float(number), "detections": cars(number)} | others


def arrow_frame(head, columns, rows=None, **options):
    """As a producer writes it, with up to `rows` in a batch."""
    table = pa.table(columns, metadata=head and {"spaam": json.dumps(head)})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue().to_pybytes()


def offline(numbers):
    tracker = Tracker(TrackerSettings(lag_s=LAG_S))
    frames = [Frame(n, n, [(c["x"], c["y"]) for c in cars(n)], [c["id"] for c in cars(n)]) for n in numbers]
    return Points.concatenate([*(tracker.push(frame).points for frame in frames), tracker.finish().points])


def points_of(batches):
    return Points.concatenate(batch.segments.points for batch in batches)


def assert_same_points(found, expected):
    assert len(expected)
    for column in (column for column in fields(Points) if column.name != "attributes"):
        np.testing.assert_array_equal(*(getattr(p.by_track(), column.name) for p in (found, expected)))


def assert_whole_tracks(points, numbers):
    """One track for each car, through exactly these frames."""
    tracks = [points[points.track_id == track].by_track() for track in np.unique(points.track_id)]
    assert sorted(tuple(set(track.detection_id.tolist())) for track in tracks) == [
        (f"car{k}",) for k in range(CARS)
    ]
    assert all(track.frame.tolist() == list(numbers) for track in tracks)


def validator(name):
    schema = json.loads((FOLDER / f"{name}.v1.json").read_text())
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


class Running:
    """A service, or another instance, on a thread."""

    def __init__(self, config, make=Service):
        self.service, self.error = make(config), None
        self._stop = threading.Event()
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def _run(self):
        try:
            self.service.run(self._stop)
        except Exception as error:
            self.error = error

    def wait_until_ready(self):
        wait_for(lambda: self.error or self.service.why_not_ready() is None, "the service to be ready")
        assert self.error is None
        return self

    def scrape(self):
        return Scrape(self.service.metrics_port)

    def wait_for_metric(self, name, value, **labels):
        wait_for(lambda: self.scrape()(name, **labels) >= value, f"{name} {labels} to reach {value}", WAIT_S)

    def stop(self):
        self._stop.set()
        self.thread.join(WAIT_S)
        assert not self.thread.is_alive()


class Site:
    """A set of topics on a broker, with the means to feed, serve and read them."""

    def __init__(self, broker, prefix, partitions=1):
        warm_up()  # A first compile could outlast WAIT_S.
        self.flags = {"bootstrap_servers": broker.bootstrap_servers, "topic_prefix": prefix}
        self.flags |= {"partitions": partitions, "lag_s": LAG_S, "metrics_port": 0, "workers": 1}
        self.settings = load_config(flags=self.flags).kafka
        self.connector = Connector(self.settings)
        self.topics, self.role = self.connector.topics, tracking_role(prefix)
        self.connector.create_topics(*self.topics)
        self.producer = self.connector.producer()
        self._running = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for running in self._running:
            running.stop()
        self.producer.close(timeout=5)

    def serve(self, path=None, **flags):
        self._running.append(Running(load_config(path, self.flags | flags)))
        return self._running[-1]

    def send(self, *messages, key=None, partition=None):
        sent = []
        for each in messages:
            own_key = key or (each["feed"].encode() if isinstance(each, dict) else b"north")
            value = json.dumps(each).encode() if isinstance(each, dict) else each
            sent.append(self.producer.send(self.topics.frames, value, own_key, partition=partition))
        return [each.get(WAIT_S).offset for each in sent]

    def drive(self, numbers, feed="north", end=False, **options):
        self.send(*(message(number, feed) for number in numbers), **options)
        if end:
            self.send(encode_end(feed), key=feed.encode(), **options)

    def batches(self, feed="north", closings=1):
        """From the beginning, until the feed has been closed so many times."""
        batches = []
        for batch in Client(self.settings).batches(feed, timeout_s=WAIT_S):
            batches.append(batch)
            if sum(bool(each.closed) for each in batches) == closings:
                return batches
        raise AssertionError(f"{feed} was not closed {closings} times")

    def values(self, topic, **options):
        """All that the topic holds now."""
        partitions = [TopicPartition(topic, number) for number in range(self.settings.partitions)]
        with self.connector.consumer(fetch_max_wait_ms=20, max_poll_records=500, **options) as consumer:
            consumer.assign(partitions)
            ends, values = consumer.end_offsets(partitions), []
            while any(consumer.position(partition) < ends[partition] for partition in partitions):
                values += [record.value for records in consumer.poll(50).values() for record in records]
        return values

    def dead_letters(self, count):
        wait_for(lambda: len(self.values(self.topics.dead_letters)) >= count, "dead letters", WAIT_S)
        return sorted(map(json.loads, self.values(self.topics.dead_letters)), key=lambda x: x["offset"])

    def grow(self, topic, partitions):
        with self.connector.admin() as admin:
            admin.create_partitions({topic: partitions})
        wait_for(lambda: len(self.producer.partitions_for(topic)) == partitions, "the partitions", WAIT_S)

    def feed_at_home_in(self, partition):
        names = (f"feed{k}" for k in range(100))
        return next(name for name in names if home_partition(name, self.settings.partitions) == partition)
