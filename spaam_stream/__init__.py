"""The spaam service, its client and its command line. The names in `__all__` are its public surface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spaam_core.tracks.journeys import Journey
    from spaam_stream.archive.history import History
    from spaam_stream.broker import Broker, BrokerError
    from spaam_stream.client.reader import Client
    from spaam_stream.kafka.connection import KafkaUnavailableError
    from spaam_stream.messages.events import EarlyEvent, Event
    from spaam_stream.messages.results import Point, Positions, Segment, SegmentBatch, Track
    from spaam_stream.messages.types import DeadLetter
    from spaam_stream.settings.sections import KafkaSettings

__all__ = [
    "Broker",
    "BrokerError",
    "Client",
    "DeadLetter",
    "EarlyEvent",
    "Event",
    "History",
    "Journey",
    "KafkaSettings",
    "KafkaUnavailableError",
    "Point",
    "Positions",
    "Segment",
    "SegmentBatch",
    "Track",
]

# Loaded on first use, so that `spaam --help` does not pay for Kafka and numpy.
_HOMES = {
    "Broker": "broker",
    "BrokerError": "broker",
    "Client": "client.reader",
    "DeadLetter": "messages.types",
    "EarlyEvent": "messages.events",
    "Event": "messages.events",
    "History": "archive.history",
    "Journey": "archive.history",
    "KafkaSettings": "settings.sections",
    "KafkaUnavailableError": "kafka.connection",
} | dict.fromkeys(("Point", "Positions", "Segment", "SegmentBatch", "Track"), "messages.results")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
