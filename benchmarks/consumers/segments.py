"""Segments and rules for the consumers' benchmarks, made without the tracker. Linux only."""

import json
import os
from itertools import islice
from pathlib import Path

import numpy as np
import shapely

from spaam_core import Points, Segments
from spaam_core.data.arrays import TEXT
from spaam_core.data.plane import Plane
from spaam_stream import SegmentBatch
from spaam_stream.messages.output import encode_segments

BATCH_FRAMES = 4


def true_batches(scene, feed, start_s=0.0):
    """What a tracker without fault would publish: each moving vehicle, with noise, as a track of its own."""
    rng, plane, observations = (
        np.random.default_rng(0),
        Plane(True, scene.settings.origin),
        scene.observations(),
    )
    before, live = {}, {}
    while group := list(islice(observations, BATCH_FRAMES)):
        parts = []
        for frame, _, ids, position, speed in group:
            metres = plane.to_metres(position)
            earlier = np.array([before.get(k, (np.nan, np.nan)) for k in ids.tolist()])
            before = dict(zip(ids.tolist(), metres.tolist(), strict=True))
            velocity = np.nan_to_num(metres - earlier) * scene.settings.fps + rng.normal(0, 0.1, metres.shape)
            ones, noisy = (
                np.ones(len(ids), np.int64),
                position + rng.normal(0, 0.3, metres.shape) / plane.scale,
            )
            columns = (
                ids,
                ones * frame.number,
                ones * (start_s + frame.time),
                np.arange(len(ids)).astype(TEXT),
            )
            parts.append(Points(*columns, noisy, velocity, rng.uniform(0.9, 1, len(ids)))[speed > 0.5])
        points, closed = (
            Points.concatenate(parts).by_track(),
            "end" if frame.number == len(scene) - 1 else None,
        )
        ended = [k for k in {*live, *points.track_id.tolist()} if closed or k not in before]
        ids = np.union1d(points.track_id, ended).astype(np.int64)
        live |= {k: live.get(k, -1) + 1 for k in ids.tolist()}
        ends, sequence = np.isin(ids, ended), np.array([live[k] for k in ids.tolist()], np.int64)
        offsets = np.append(np.searchsorted(points.track_id, ids), len(points))
        reasons = np.where(ends, "closed" if closed else "left", "").astype(TEXT)
        for k in ended:
            del live[k]
        times = tuple(start_s + each.frame.time for each in group)
        segments = Segments(ids, sequence, ends, offsets, points, reasons)
        yield SegmentBatch(feed, True, segments, closed, 0, frame.number, times[-1], times)


def write_rules(path, scene, zones, early=False):
    """Round zones of 40 to 120 m across, centred on traffic. Each asks for every kind of event."""
    rng, plane = np.random.default_rng(0), Plane(True, scene.settings.origin)
    places = plane.to_metres(next(scene.observations()).position)
    asks = {"stop_s": 20, "dwell_s": 30, "max_speed_kmh": 70, "count_s": 60, "early": early}
    features = []
    for number, centre in enumerate(rng.choice(places, zones)):
        zone = shapely.transform(shapely.Point(centre).buffer(rng.uniform(20, 60), 4), plane.from_metres)
        properties = {"name": f"zone {number}"} | asks
        features.append({"type": "Feature", "properties": properties, "geometry": zone.__geo_interface__})
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def publish(producer, topic, batch, partition=None):
    for sent in [
        producer.send(topic, value, batch.feed.encode(), partition=partition)
        for value in encode_segments(batch)
    ]:
        sent.get()


def cpu_seconds_of(instance):
    fields = Path(f"/proc/{instance.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
