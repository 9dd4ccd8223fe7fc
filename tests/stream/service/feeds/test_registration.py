"""A live feed that is off the map, or comes from two aircraft."""

import json

import numpy as np
import pytest

from spaam_core import Frame
from spaam_core.simulation import simulate
from spaam_stream.kafka.state.manifest import decode_state, encode_state
from spaam_stream.messages.frames import encode_frame
from spaam_stream.messages.output import decode_provisional, decode_segments, encode_segments
from spaam_stream.messages.results import SegmentBatch
from spaam_stream.service.feeds.feed import FeedSnapshot
from tests.core.georeference.test_cameras import two_aircraft
from tests.core.traffic import members
from tests.stream.service.feeds.bench import Bench
from tests.stream.support import validator


def test_the_correction_is_in_the_messages_and_the_metrics():
    town = simulate(150, 14, fps=1, seed=5, lonlat=False)
    bench, sent, frames = Bench(town.roads), [], list(town.frames())
    bench.send_provisional = lambda values, entry: sent.extend(values)
    off = (Frame(f.number, f.time, np.add(f.positions, (24, -18)), f.ids) for f in frames)
    bench.send(*(json.loads(encode_frame("north", frame, False)) for frame in off))
    seen, last = decode_provisional(sent[-1])[0].sighting, bench.feed.output.finals[-1]
    assert seen.positions == pytest.approx(frames[-1].positions, abs=1.5)
    batch = SegmentBatch("north", False, last.segments, "end", 0, 0, registration=last.registration)
    (value,) = encode_segments(batch)
    validator("segments").validate(json.loads(value))
    for figures in seen.sensor, decode_segments(value).registration:
        assert [figures[f"map_{name}"] for name in ("east_m", "north_m")] == pytest.approx([-24, 18], abs=1)
        assert figures["map_moved"] == 1 and 0 < figures["map_uncertainty_m"] < 2
    metric = bench.metrics.registry.get_sample_value("spaam_map_correction_meters", {"feed": "north"})
    assert metric == pytest.approx(30, abs=1)


def test_two_aircraft_stay_aligned_through_a_restart():
    bench = Bench()
    for number, parts in enumerate(two_aircraft((18, -9), 0.3, b_from_m=250, a_to_m=650)):
        if number == 12:
            state, output = encode_state(bench.feed.snapshot()), bench.feed.output
            bench.feed = bench.new_feed(bench.feed.next_track_id)
            bench.feed.resume(decode_state(state, FeedSnapshot))
            bench.feed.output = output
        values = (encode_frame("north", frame, False, name, 2) for name, frame in parts.frames.items())
        bench.send(*map(json.loads, values), end=number == 19)
    assert members(bench.points) == sorted(map(str, range(30)))
