"""A broker of their own, which may be stopped. test_cluster.py has three."""

import threading
import time

import pytest

from benchmarks.faults import service as faults
from benchmarks.faults.check import violations
from benchmarks.rig import http_get, wait_for
from spaam_stream import Broker
from spaam_stream.kafka.connection import discard
from spaam_stream.kafka.state.store import Store
from tests.stream.support import WAIT_S, Site, assert_whole_tracks, points_of


@pytest.fixture(scope="module")
def broker(broker_tools):
    with Broker() as broker:
        yield broker


def test_without_transactions_the_checker_fails(broker):
    result = faults.run(broker, ["kill_in_commit"], transactions=False)
    assert result.violations["segment repeated"] and not result.passed


def test_an_outage_at_the_start_or_in_a_commit_is_waited_out(broker, topic_prefix, monkeypatch):
    """Also the library's trap: with the broker down, a commit outlasts all of its time-outs."""
    armed, stopped, await_sends = threading.Event(), threading.Event(), Store._await_sends

    def stop_the_broker_before_the_commit(store):
        await_sends(store)
        if armed.is_set() and not stopped.is_set():
            broker.stop(abruptly=True)
            stopped.set()

    monkeypatch.setattr(Store, "_await_sends", stop_the_broker_before_the_commit)
    with Site(broker, topic_prefix) as site:
        limits = {"request_timeout_ms": 1000, "delivery_timeout_ms": 1000, "max_block_ms": 1000}
        bare = site.connector.producer(transactional_id=topic_prefix, **limits)
        early = site.serve(commit_timeout_s=3.0, connect_timeout_s=1.0).wait_until_ready()
        bare.init_transactions()
        bare.begin_transaction()
        bare.send(site.topics.provisional, b"{}").get()
        armed.set()
        site.drive(range(10))
        assert stopped.wait(WAIT_S)
        commit = threading.Thread(target=bare.commit_transaction, daemon=True)
        commit.start()
        committing_since = time.monotonic()
        late = site.serve(connect_timeout_s=1.0)
        for running in (early, late):
            port = running.service.metrics_port
            wait_for(
                lambda port=port: "retrying" in http_get(port, "/readyz")[1], "/readyz to say so", WAIT_S
            )
            assert (http_get(port, "/readyz")[0], http_get(port, "/healthz")[0]) == (503, 200)
            assert running.scrape()("spaam_broker_up") == 0
        early.wait_for_metric("spaam_transactions_total", 1, outcome="failed")
        commit.join(max(0, committing_since + 4 - time.monotonic()))
        assert commit.is_alive()
        discard(bare)
        broker.start()
        site.drive(range(10, 20), end=True)
        assert violations(site.batches()) == {}
        assert_whole_tracks(points_of(site.batches()), range(20))
        early.wait_until_ready(), late.wait_until_ready()
