"""The consumer group, which only decides who holds which partition.

Its consumer reads nothing and its thread does nothing else, so no solve, compile or restore can delay a poll.
"""

import logging
import time
from collections.abc import Collection
from contextlib import suppress

from kafka import ConsumerGroupMetadata, ConsumerRebalanceListener, TopicPartition
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor
from kafka.errors import FencedInstanceIdError, KafkaError

from spaam_core.data.errors import SettingsError
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.failures import explain
from spaam_stream.kafka.workarounds import Consumer
from spaam_stream.messages.topics import Role
from spaam_stream.monitoring.metrics import InstanceMetrics
from spaam_stream.settings.sections import ServiceSettings

# Shares of the session time-out.
_HEARTBEAT = 0.1
_POLL = 0.1
_FRESH = 0.85
_MAX_REBALANCE = 10
_MAX_POLL_S = 0.3
_LEAVE_MS = 2000

log = logging.getLogger(__name__)


class Membership(ConsumerRebalanceListener):
    """The library calls the `on_` methods on its own thread, so they only take notes."""

    def __init__(
        self, connector: Connector, role: Role, metrics: InstanceMetrics, settings: ServiceSettings
    ) -> None:
        self.assigned: frozenset[int] = frozenset()
        self.settled = False
        self.trouble = ""
        self._instance_id = settings.instance_id or None
        self._connector, self._role, self._metrics = connector, role, metrics
        self._session_s = settings.session_timeout_s
        self._consumer: Consumer | None = None
        self._polled_at = self._settled_at = -float("inf")

    @property
    def is_fresh(self) -> bool:
        """False once this process has stood still for so long that the group may have gone on without it."""
        return time.monotonic() - self._polled_at < _FRESH * self._session_s

    def generation(self) -> ConsumerGroupMetadata | None:
        """What a commit must show to the broker. None while the group is rebalancing."""
        consumer = self._consumer
        return consumer.group_metadata() if consumer and self.settled and self.is_fresh else None

    def join(self) -> None:
        self._consumer = self._connector.consumer(
            group_id=self._role.group,
            group_instance_id=self._instance_id,
            session_timeout_ms=int(self._session_s * 1000),
            heartbeat_interval_ms=int(min(_HEARTBEAT * self._session_s, 1) * 1000),
            partition_assignment_strategy=[StickyPartitionAssignor],
        )
        self._consumer.subscribe([self._role.input], listener=self)
        # A leader that does not know the partitions yet assigns none, and then rebalances again.
        self._consumer.count_partitions(self._role.input)
        self._polled_at = self._settled_at = time.monotonic()

    def poll(self) -> bool:
        """False if the membership can no longer be trusted: drop every partition, and join anew."""
        assert self._consumer is not None
        try:
            # Back to back, since the library discards a join that completes between polls.
            self._consumer.poll(min(_POLL * self._session_s, _MAX_POLL_S) * 1000)
        except FencedInstanceIdError:
            raise SettingsError(
                f"another instance has taken the instance_id {self._instance_id!r}; give each its own"
            ) from None
        except KafkaError as error:
            self.trouble = explain(error)
            log.error("the consumer group failed; joining again", extra={"cause": self.trouble})
            return False
        if not self.is_fresh:
            log.warning("this instance stood still; dropping its feeds and joining again")
            return False
        self._polled_at = time.monotonic()
        if self.settled:
            self._settled_at = self._polled_at
        elif self._polled_at - self._settled_at > _MAX_REBALANCE * self._session_s:
            self.trouble = "a rebalance that did not end"
            log.error("the consumer group failed; joining again", extra={"cause": self.trouble})
            return False
        return True

    def leave(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            with suppress(KafkaError):
                consumer.close(autocommit=False, timeout_ms=_LEAVE_MS)
        self.assigned, self.settled = frozenset(), False

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        if self._consumer is not None:
            self._consumer.pause(*assigned)
            self.assigned, self.settled = frozenset(each.partition for each in assigned), True
            self.trouble = ""
            self._metrics.rebalances.inc()

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        # Most come straight back, so their feeds go on. Only commits wait.
        self.settled = False

    def on_partitions_lost(self, lost: Collection[TopicPartition]) -> None:
        self.assigned, self.settled = frozenset(), False
