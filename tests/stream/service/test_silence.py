"""A feed that falls silent."""

from itertools import takewhile

from spaam_stream import Client
from tests.stream.support import WAIT_S, assert_whole_tracks, points_of


def test_the_last_frames_become_final_and_the_tracks_go_on_after_a_restart(site):
    site.drive(range(8))
    first = site.serve(idle_timeout_s=WAIT_S)
    before = list(takewhile(lambda batch: not batch.silent, Client(site.settings).batches(timeout_s=WAIT_S)))
    first.stop()
    site.drive(range(8, 16), end=True)
    site.serve()
    batches = site.batches()
    silent = batches[len(before)]
    assert (silent.silent, silent.closed, silent.final_time) == (True, None, 7)
    assert not silent.segments.ends.any()
    assert_whole_tracks(points_of(batches), range(16))
