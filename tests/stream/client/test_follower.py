"""The follower of topics, on a real broker."""

import threading

import msgspec
import pytest
from kafka.errors import KafkaTimeoutError

from benchmarks.rig import wait_for
from spaam_core import InputError
from spaam_stream import Client, Event
from spaam_stream.client.follower import Follower
from spaam_stream.kafka.workarounds import Consumer
from spaam_stream.messages.events import decode_event
from tests.stream.support import WAIT_S


def send(site, *values, partition=0):
    for value in values:
        if isinstance(value, str):
            event = Event(id=value, feed="north", kind="enter", rule="a", time=0, confidence=1, properties={})
            value = msgspec.json.encode(event)
        site.producer.send(site.topics.events, value, b"north", partition=partition).get(WAIT_S)


def test_a_client_skips_and_reports_a_bad_message_but_stops_at_a_newer_version(site, caplog):
    send(site, "a", b"{half", "b", b'{"version": 2}')
    events = Client(site.settings).events(timeout_s=WAIT_S)
    assert {event.id for event in {next(events), next(events)}} == {"a", "b"}
    assert f"skipping a message of {site.topics.events} at offset 1" in caplog.text
    with pytest.raises(InputError, match="upgrade spaam"):
        next(events)


def test_a_follower_outlives_its_handler_and_an_outage_and_finds_added_partitions(site, monkeypatch):
    send(site, "old")
    stop, seen = threading.Event(), []
    follower = Follower(site.connector, site.topics.events, decode_event, start="latest", stop=stop)
    follower.open()
    reading = threading.Thread(target=follower.run, args=[lambda event: seen.append(int(event.id))])
    reading.start()
    try:
        send(site, "1", "no number", "2")
        wait_for(lambda: seen == [1, 2], "the events", WAIT_S)
        assert (follower.skipped, follower.away) == (1, False)

        def no_answer(*_):
            raise KafkaTimeoutError

        with monkeypatch.context() as outage:
            outage.setattr(Consumer, "count_partitions", no_answer)
            wait_for(lambda: follower.away, "the outage to show", WAIT_S)
        site.grow(site.topics.events, 2)
        send(site, "3", partition=1)
        wait_for(lambda: seen == [1, 2, 3] and not follower.away, "the new partition", WAIT_S)
    finally:
        stop.set()
        reading.join(WAIT_S)
