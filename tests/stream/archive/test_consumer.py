"""`spaam archive` on a real broker."""

import pytest

from benchmarks.rig import wait_for
from spaam_stream import History
from spaam_stream.archive.consumer import Archiver
from spaam_stream.archive.store import Archive
from tests.stream.support import WAIT_S
from tests.stream.tracks import batches, path, publish, running, together

TRACKS = together(*(path(k, range(0, 300, 10), 10 * k) for k in range(5)))


def test_points_are_stored_once_though_the_offset_is_lost_and_the_topic_is_made_anew(site, tmp_path):
    all_batches, archive = list(batches(TRACKS, range(30))), Archive(tmp_path)
    publish(site, all_batches[:5])
    with running(site, Archiver, archive, 0.1) as archiver:
        archiver.wait_for_metric("spaam_archive_points_total", 50)
    (offset,) = tmp_path.glob("_*_0.json")
    offset.unlink()  # As after a crash between writing the points and the offset.
    publish(site, all_batches[5:])
    with running(site, Archiver, archive, 3600) as archiver:  # A feed's end is written at once.
        archiver.wait_for_metric("spaam_archive_points_total", 100)
    assert History(tmp_path).points().by_track().position == pytest.approx(TRACKS.position)

    with site.connector.admin() as admin:
        admin.delete_topics([site.topics.segments])
        wait_for(lambda: site.topics.segments not in admin.list_topics(), "the deletion", WAIT_S)
    with running(site, Archiver, archive, 0.1) as archiver, site.connector.producer() as site.producer:
        publish(site, all_batches[:1])
        archiver.wait_for_metric("spaam_archive_points_total", 10)


def test_old_points_go_while_nothing_is_published(site, tmp_path):
    publish(site, batches(TRACKS, range(30)))
    with running(site, Archiver, Archive(tmp_path, keep_s=1), 0.1) as archiver:
        archiver.wait_for_metric("spaam_archive_points_total", 150)
        wait_for(lambda: not list(tmp_path.glob("feed=*")), "the points to expire", WAIT_S)
