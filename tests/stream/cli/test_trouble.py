"""The estimate of wrong links, where users meet it."""

import json

from spaam_core.simulation import simulate
from spaam_stream.messages.frames import encode_frame
from tests.stream.cli.test_file_commands import spaam
from tests.stream.service.feeds.bench import Bench


def test_track_ends_with_the_share_of_wrong_links_and_warns_of_a_high_one(tmp_path, caplog):
    said = []
    for noise_m in (0.3, 1.8):
        simulate(100, 30, noise_m=noise_m).write(tmp_path)
        said.append(spaam("track", tmp_path / "detections.csv", "-o", tmp_path / "tracks.csv").stderr)
    assert "About 0." in said[0] and caplog.text.count("Likely cause") == 1
    assert "likely to be wrong. Likely cause: detections scatter" in caplog.text


def test_a_feed_has_it_as_a_metric():
    bench = Bench()
    frames = simulate(100, 30, fps=1, noise_m=1.8, lonlat=False).frames()
    bench.send(*(json.loads(encode_frame("north", frame, False)) for frame in frames))
    assert 0.025 < bench.metrics.registry.get_sample_value("spaam_wrong_link_ratio", {"feed": "north"}) < 0.5
