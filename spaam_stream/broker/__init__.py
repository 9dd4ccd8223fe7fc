"""Real Apache Kafka on loopback, for tests, the demo and development."""

from spaam_stream.broker.artifacts import BrokerError, missing_tool
from spaam_stream.broker.process import Broker

__all__ = ["Broker", "BrokerError", "missing_tool"]
