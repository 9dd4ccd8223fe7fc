"""One process of a group: it connects, joins, holds what it is assigned, and answers probes."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from functools import partial

from kafka.errors import KafkaError

from spaam_stream.kafka import provisioning
from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.connection import Connector
from spaam_stream.kafka.failures import KafkaUnavailableError, explain, explained, is_denial
from spaam_stream.kafka.group.membership import Membership
from spaam_stream.kafka.group.owner import FINISH_S, Owner, Worker, back_off
from spaam_stream.kafka.group.watch import BrokerWatch
from spaam_stream.messages.topics import Role
from spaam_stream.monitoring.endpoints import Endpoints
from spaam_stream.monitoring.metrics import InstanceMetrics
from spaam_stream.settings.config import Config

# /healthz fails when the main loop has not turned for this long, plus the time that connecting may take.
_STUCK_S = 120.0

log = logging.getLogger(__name__)


class Instance(ABC):
    """Making one opens the metrics port. `run` does the rest."""

    def __init__(self, config: Config, role: Role, metrics: InstanceMetrics) -> None:
        self.config, self.role, self.metrics = config, role, metrics
        self.connector = Connector(config.kafka)
        self.membership = Membership(self.connector, role, metrics, config.service)
        self.watch = BrokerWatch(self.connector, role.input, metrics)
        self.partition_count = 0
        self._owners: dict[int, Owner] = {}
        self._obstacle: str | None = f"connecting to the Kafka broker at {config.kafka.bootstrap_servers}"
        self._turned_at, self._death = time.monotonic(), ""
        metrics.ready.set_function(lambda: self.why_not_ready() is None)
        self._endpoints = Endpoints(config.service, metrics, self.why_not_alive, self.why_not_ready)
        self.metrics_port = self._endpoints.port

    @abstractmethod
    def worker(self, partition: int) -> Worker:
        """A new one, at each assignment and after each failure. It must not touch Kafka until it is run."""

    def warm_up(self) -> None:  # noqa: B027
        """Slow work, done before joining, so that nothing is taken from another instance to wait here."""

    def open(self, stack: ExitStack) -> None:  # noqa: B027
        """Once the role's topics exist, open what all workers share. It is tried until it succeeds."""

    def note_death(self, death: threading.ExceptHookArgs) -> None:
        """For `threading.excepthook`. Threads recover from what they foresee, so only a restart helps now."""
        name = death.thread.name if death.thread else "?"
        self._death = f"the thread {name} has died of {death.exc_type.__name__}"
        log.error("a thread has died", extra={"cause": self._death}, exc_info=death.exc_value)

    def why_not_alive(self) -> str | None:
        if self._death:
            return self._death
        patience_s = _STUCK_S + 5 * self.config.kafka.connect_timeout_s
        return "the main loop is stuck" if time.monotonic() - self._turned_at > patience_s else None

    def why_not_ready(self) -> str | None:
        owners = dict(self._owners)
        if self._death or self._obstacle:
            return self._death or self._obstacle
        if self.watch.latest is None:
            silence = f"the Kafka broker at {self.config.kafka.bootstrap_servers} does not answer; retrying"
            return _after(silence, self.watch.trouble)
        if not self.membership.settled or owners.keys() != self.membership.assigned:
            return _after("joining the consumer group", self.membership.trouble)
        for number, owner in owners.items():
            if not owner.worker.restored:
                return _after(f"restoring partition {number}", owner.trouble)
        return None

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Only unusable settings or stored state raise; all else is retried."""
        address = f"http://{self.config.service.metrics_host}:{self.metrics_port}"
        log.info("starting", extra={"metrics": address})
        with ExitStack() as stack:
            stack.callback(self._endpoints.close)
            warm, waits, connected = in_background(self.warm_up), back_off(), False
            while not stop.is_set():
                self._turned_at = time.monotonic()
                try:
                    connected = connected or self._connect(stack)
                    if not warm.done():
                        self._obstacle = "compiling kernels"
                        stop.wait(0.05)
                        continue
                    warm.result()
                    if self._serve(stop):
                        waits = back_off()
                except (KafkaUnavailableError, KafkaError) as error:
                    state = "denies access" if is_denial(error) else "is not available"
                    self._obstacle = f"the Kafka broker {state}; retrying: {explain(error)}"
                    log.error(f"Kafka {state}; retrying", extra={"cause": explain(error)})
                stop.wait(next(waits))
        log.info("stopped")

    def _connect(self, stack: ExitStack) -> bool:
        self.connector.create_topics(*self.role.topics)
        with explained(), self.connector.admin() as admin:
            provisioning.check(admin, self.role)
        self._widen(self.connector.partition_count(self.role.input))
        with ExitStack() as opened:
            self.open(opened)
            self.watch.start(self.partition_count)
            opened.callback(self.watch.close)
            stack.push(opened.pop_all())
        return True

    def _widen(self, partitions: int) -> None:
        if partitions > self.partition_count:
            with explained(), self.connector.admin() as admin:
                provisioning.widen_state(admin, self.role, partitions)
            self.partition_count = partitions

    def _serve(self, stop: threading.Event) -> bool:
        """One membership of the group. Says whether it ever settled."""
        membership, settled = self.membership, False
        try:
            membership.join()
            self._obstacle = None
            while not stop.is_set() and membership.poll():
                self._turned_at, settled = time.monotonic(), settled or membership.settled
                if sample := self.watch.latest:
                    self._widen(len(sample.ends))
                self._hold(frozenset(n for n in membership.assigned if n < self.partition_count))
                self.metrics.sweep()
            if stop.is_set():
                self._finish()
        finally:
            self._hold(frozenset())
            membership.leave()
        return settled

    def _hold(self, assigned: frozenset[int]) -> None:
        if assigned != self._owners.keys():
            log.info("partitions assigned", extra={"partitions": sorted(assigned)})
        for number in self._owners.keys() - assigned:
            self._owners.pop(number).release(commit=False)
        for number in assigned - self._owners.keys():
            self._owners[number] = Owner(number, partial(self.worker, number), self.membership)
        self.metrics.partitions.set(len(assigned))
        for owner in self._owners.values():
            if owner.refusal:
                raise owner.refusal

    def _finish(self) -> None:
        self._obstacle = "stopping"
        for owner in self._owners.values():
            owner.release(commit=True)
        deadline = time.monotonic() + FINISH_S
        for owner in self._owners.values():
            owner.thread.join(0.3)
            while owner.thread.is_alive() and time.monotonic() < deadline and self.membership.poll():
                pass


def _after(state: str, trouble: str) -> str:
    return f"{state} after {trouble}" if trouble else state
