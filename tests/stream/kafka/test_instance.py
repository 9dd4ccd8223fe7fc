"""What keeps an instance alive, and its place in the group."""

import os
import signal
import sys

import pytest

from benchmarks.faults.check import violations
from benchmarks.rig import Instance, http_get, wait_for
from spaam_stream.broker.process import free_port
from spaam_stream.kafka.group.membership import Membership
from spaam_stream.kafka.workarounds import Consumer
from tests.stream.support import WAIT_S, assert_whole_tracks, points_of

_WITH_A_DOOMED_THREAD = """
import signal, sys, threading
from spaam_stream.cli import main
signal.signal(signal.SIGUSR1, lambda *_: threading.Thread(target=lambda: 1 / 0, name="doomed").start())
main(["serve", *sys.argv[1:]])
"""


def test_the_watch_recovers_from_any_error_and_idle_feeds_are_still_closed(site, monkeypatch):
    running, troubles = site.serve(idle_timeout_s=0.5).wait_until_ready(), [KeyError("no leader")] * 2
    end_offsets = Consumer.end_offsets

    def fail_at_first(*arguments):
        if troubles:
            raise troubles.pop()
        return end_offsets(*arguments)

    monkeypatch.setattr(Consumer, "end_offsets", fail_at_first)
    wait_for(lambda: not troubles, "the watch to fail", WAIT_S)
    site.drive(range(6))
    assert site.batches()[-1].closed == "idle"
    running.wait_until_ready()


def test_a_rebalance_that_never_ends_is_begun_anew(site, monkeypatch, caplog):
    assigned, missed = Membership.on_partitions_assigned, []
    monkeypatch.setattr("spaam_stream.kafka.group.membership._MAX_REBALANCE", 1)
    monkeypatch.setattr(
        Membership, "on_partitions_assigned", lambda *given: assigned(*given) if missed else missed.append(1)
    )
    site.serve(session_timeout_s=3).wait_until_ready()
    assert missed and "joining again" in caplog.text


@pytest.mark.slow
def test_a_thread_that_dies_fails_the_health_check(tmp_path):
    (tmp_path / "doomed.py").write_text(_WITH_A_DOOMED_THREAD)
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    with Instance(f"127.0.0.1:{free_port()}", command=["doomed"], env=env) as instance:
        wait_for(lambda: "Kafka" in http_get(instance.port, "/readyz")[1], "the port", WAIT_S)
        assert http_get(instance.port, "/healthz")[0] == 200
        instance.process.send_signal(signal.SIGUSR1)
        wait_for(lambda: instance.events("a thread has died"), "its death", WAIT_S)
        assert http_get(instance.port, "/healthz") == (
            503,
            "the thread doomed has died of ZeroDivisionError\n",
        )


def test_an_instance_with_an_id_comes_back_without_a_rebalance_and_has_no_double(wide_site):
    feeds = [wide_site.feed_at_home_in(partition) for partition in (0, 1)]
    options = {"session_timeout_s": 120.0, "client_id": "wami"}
    one, two = (wide_site.serve(instance_id=name, **options) for name in ("one", "two"))
    for each in (one, two):
        wait_for(lambda each=each: len(each.service.membership.assigned) == 1, "a partition each", WAIT_S)
    for feed in feeds:
        wide_site.drive(range(10), feed)
    two.wait_for_metric("spaam_frames_total", 10)
    rebalances = one.wait_until_ready().scrape()("spaam_rebalances_total")
    two.stop()
    again = wide_site.serve(instance_id="two", **options).wait_until_ready()
    wide_site.serve(instance_id="two", **options)
    again.thread.join(WAIT_S)
    assert "instance_id 'two'" in str(again.error)
    for feed in feeds:
        wide_site.drive(range(10, 20), feed, end=True)
        assert violations(wide_site.batches(feed)) == {}
        assert_whole_tracks(points_of(wide_site.batches(feed)), range(20))
    assert one.scrape()("spaam_rebalances_total") == rebalances
    with wide_site.connector.admin() as admin:
        assert "'client_id': 'wami'" in str(admin.describe_groups([wide_site.role.group]))
