"""Tracks whose paths are known, as a file holds them and as the service publishes them."""

import json
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import shapely

from spaam_core import Points, Segments
from spaam_core.data.arrays import TEXT
from spaam_core.data.tracks import Alternatives
from spaam_stream import SegmentBatch
from spaam_stream.messages.output import encode_segments
from spaam_stream.settings.config import load_config
from tests.stream.support import Running

# Would do harm if it were taken for markup, SQL, a path or a formula.
HOSTILE = '=1+1, "<b>&amp;</b>" \'); DROP TABLE x; -- ../../*[a]%41\\ é'


def path(track_id, xs, y=0.0, *, times=None, confidence=1.0, **attributes):
    """A point a second unless `times` says otherwise. Each velocity is that of the step before, or after."""
    xs = np.asarray(xs, float)
    times = np.arange(len(xs), dtype=float) if times is None else np.asarray(times, float)
    position = np.column_stack([xs, np.broadcast_to(y, len(xs))])
    steps = np.diff(position, axis=0) / np.diff(times)[:, None]
    return Points(
        np.full(len(xs), track_id),
        times.astype(np.int64),
        times,
        np.full(len(xs), f"d{track_id}", TEXT),
        position,
        np.concatenate([steps[:1], steps]),
        np.broadcast_to(confidence, len(xs)).astype(float),
        {
            name: np.full(len(xs), value, TEXT if isinstance(value, str) else float)
            for name, value in attributes.items()
        },
    )


def together(*paths):
    return Points.concatenate(paths)


def alternatives(*rows):
    """Each row is a track, a time, the track and the time that it may follow, and the probability."""
    kinds = vars(Alternatives.empty()).values()
    return Alternatives(*(np.array([row[k] for row in rows], like.dtype) for k, like in enumerate(kinds)))


# The first two may have been swapped at 10 s. Then the first parks, and the third may be the same car.
FORKED = together(
    path(1, 10 * np.arange(20), confidence=np.where(np.arange(20) == 10, 0.7, 1)),
    path(2, 10 * np.arange(60), 4, confidence=np.where(np.arange(60) == 10, 0.7, 1)),
    path(3, 190 + 10 * np.arange(20), times=np.arange(40, 60)),
)
FORKS = alternatives((1, 10, 2, 9, 0.3), (2, 10, 1, 9, 0.3), (3, 40, 1, 19, 0.8))


def in_degrees(points, origin=(11.0, 45.0)):
    position = points.position / (111_195 * np.array([np.cos(np.radians(origin[1])), 1])) + origin
    position[:, 0] = (position[:, 0] + 180) % 360 - 180
    return replace(points, position=position)


def batches(points, frames, *, feed="north", lonlat=False, per_batch=2, closed="end", ends=None, rivals=None):
    """`frames` are the times of all frames. `ends` has the (time, reason) of tracks that end early."""
    frames, ends, sequence, ended = np.asarray(frames, float), ends or {}, {}, set()
    for first in range(0, len(frames), per_batch):
        own = frames[first : first + per_batch]
        closing = closed if own[-1] == frames[-1] else None
        some = points[(own[0] <= points.time) & (points.time <= own[-1])].by_track()
        known = {*sequence, *some.track_id.tolist()} - ended
        reasons = dict.fromkeys(known, "closed") if closing else {}
        reasons |= {k: reason for k, (time, reason) in ends.items() if time <= own[-1] and k in known}
        ids = np.array(sorted({*some.track_id.tolist(), *reasons}), np.int64)
        sequence |= {k: sequence.get(k, -1) + 1 for k in ids.tolist()}
        ended |= reasons.keys()
        segments = Segments(
            ids,
            np.array([sequence[k] for k in ids.tolist()], np.int64),
            np.isin(ids, list(reasons)),
            np.append(np.searchsorted(some.track_id, ids), len(some)),
            some,
            np.array([reasons.get(k, "") for k in ids.tolist()], TEXT),
        )
        if rivals is not None:
            segments = replace(segments, alternatives=rivals[np.isin(rivals.time, own)])
        yield SegmentBatch(feed, lonlat, segments, closing, 0, first, float(own[-1]), tuple(own.tolist()))


def publish(site, batches):
    """Into the segments topic, in place of the service."""
    topic = site.topics.segments
    sent = [
        site.producer.send(topic, value, b.feed.encode()) for b in batches for value in encode_segments(b)
    ]
    for each in sent:
        each.get(120)


@contextmanager
def running(site, kind, *arguments):
    """A consumer on a thread."""
    own = Running(load_config(flags=site.flags), lambda config: kind(config, *arguments))
    try:
        yield own.wait_until_ready()
    finally:
        own.stop()
    assert own.error is None


def feature(geometry, **properties):
    return {
        "type": "Feature",
        "properties": properties,
        "geometry": geometry and shapely.geometry.mapping(geometry),
    }


def collection(*features):
    return json.loads(json.dumps({"type": "FeatureCollection", "features": features}))


def save(file, *features):
    file.write_text(json.dumps(collection(*features)))
    return file
