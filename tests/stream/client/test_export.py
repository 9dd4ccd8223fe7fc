"""What `export` makes of a partition that holds other runs and other feeds."""

import json
import subprocess

import pytest

from spaam_core import InputError
from spaam_stream.client.export import LatestRun, collect
from spaam_stream.messages.frames import encode_end
from tests.stream.support import WAIT_S, assert_whole_tracks, message, points_of
from tests.stream.tracks import batches, in_degrees, path


def exported(site):
    with LatestRun() as run:
        collect(site.connector, "north", run, "end", WAIT_S)
        return points_of(run)


def test_another_feed_in_snappy_does_not_stop_an_export(site, require_tool):
    kcat = [require_tool("kcat"), "-P", "-b", site.settings.bootstrap_servers, "-t", site.topics.frames]
    site.drive(range(6), end=True)
    frame = json.dumps(message(0, "south"))
    subprocess.run([*kcat, "-k", "south", "-z", "snappy"], input=frame, text=True, check=True, timeout=WAIT_S)
    site.serve()
    assert_whole_tracks(exported(site), range(6))


def test_an_end_does_not_claim_the_frames_of_the_next_run(site, monkeypatch):
    """Or an export would take the run that ended for the latest."""
    monkeypatch.setattr("spaam_stream.service.partitions.lane._MIN_CHECKPOINT_GAP_S", WAIT_S)
    site.drive(range(12))
    end, *_ = site.send(encode_end("north"), message(50), message(51))
    site.serve()
    assert site.batches()[-1].input_offset == end


def test_a_run_that_was_never_ended_is_exported_with_the_next_and_a_warning(site, caplog):
    site.drive(range(50, 58))
    site.drive(range(6), end=True)
    site.serve()
    assert set(exported(site).frame) == {*range(6), *range(50, 58)}
    assert "restarted or went idle" in caplog.text


def test_a_run_in_other_coordinates_gives_way_to_the_later_one():
    points = path(1, range(0, 50, 10))
    earlier = batches(in_degrees(points), range(5), lonlat=True, closed="idle")
    with LatestRun() as run:
        for batch in (*earlier, *batches(points, range(5))):
            run.add(batch, b"")
        assert (run.lonlat, run.whole, "only the later tracks" in run.warning) == (False, True, True)


def test_a_feed_without_tracks_points_to_the_dead_letters(site, caplog):
    site.drive(range(1), end=True)
    site.serve()
    assert not len(exported(site))
    assert site.topics.dead_letters in caplog.text


def test_a_name_that_nothing_comes_for_gets_one_hint(site, caplog, monkeypatch):
    monkeypatch.setattr("spaam_stream.client.export._HINT_AFTER_S", 0)
    with LatestRun() as run, pytest.raises(InputError, match="has not ended"):
        collect(site.connector, "nort", run, "end", 1)
    assert caplog.text.count("Kafka has no feed 'nort'; there are none") == 1


@pytest.mark.parametrize("spoil", [lambda v: b"\xef\xbb\xbf" + v, lambda v: v[:-1] + b', "roll": NaN}'])
def test_a_later_run_is_seen_in_any_form_that_the_service_reads(site, spoil):
    site.drive(range(6), end=True)
    running = site.serve()
    site.batches()
    running.stop()
    site.send(*(spoil(json.dumps(message(number)).encode()) for number in range(50, 56)), encode_end("north"))
    with LatestRun() as run, pytest.raises(InputError, match="has not ended"):
        collect(site.connector, "north", run, "end", 1)
