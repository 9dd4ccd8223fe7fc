"""One instance of the service."""

import logging
import math
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from kafka.errors import KafkaError

from spaam_core import SettingsError, read_roads
from spaam_core.runtime.kernels import explaining_the_wait
from spaam_core.tracker import warm_up
from spaam_stream.kafka.background import in_background
from spaam_stream.kafka.connection import Connector, KafkaUnavailableError, discard
from spaam_stream.kafka.membership import Membership
from spaam_stream.kafka.watch import BrokerWatch
from spaam_stream.monitoring.endpoints import Endpoints
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.feed import Maps
from spaam_stream.service.partitions.context import Context, FeedCount
from spaam_stream.service.partitions.owner import Owner, back_off
from spaam_stream.service.partitions.partition import FINISH_S
from spaam_stream.settings.config import Config, FeedConfig

# /healthz fails when the main loop has not turned for this long, plus the time that connecting may take.
_STUCK_S = 120.0
# A provisional position that is older than this is of no use.
_PROVISIONAL_TIMEOUT_MS = 5000

log = logging.getLogger(__name__)


class Service:
    """Making one checks the settings, reads the maps and opens the metrics port. `run` does the rest."""

    def __init__(self, config: Config) -> None:
        self._config, self._connector = config, Connector(config.kafka)
        self._feed_configs = [FeedConfig(config.tracker, config.roads), *config.feeds.values()]
        if any(math.isinf(each.tracker.lag_s) for each in self._feed_configs):
            raise SettingsError("lag_s is inf; a live feed needs a finite lag")
        paths = {each.roads for each in self._feed_configs if each.roads}
        self._maps = {path: _read_maps(path) for path in paths}
        self.metrics = Metrics(config.service.max_feeds)
        self._context: Context | None = None
        self._owners: dict[int, Owner] = {}
        self._partition_count = 0
        self._obstacle: str | None = "starting"
        self._turned_at = time.monotonic()
        self.metrics.ready.set_function(lambda: self.why_not_ready() is None)
        self._endpoints = Endpoints(config.service, self.metrics, self.why_not_alive, self.why_not_ready)
        self.metrics_port = self._endpoints.port

    def why_not_alive(self) -> str | None:
        patience_s = _STUCK_S + 5 * self._config.kafka.connect_timeout_s
        return "the main loop is stuck" if time.monotonic() - self._turned_at > patience_s else None

    def why_not_ready(self) -> str | None:
        context, owners = self._context, dict(self._owners)
        if self._obstacle or context is None:
            return self._obstacle
        if context.watch.latest is None:
            return f"the Kafka broker at {self._config.kafka.bootstrap_servers} does not answer; retrying"
        if not context.membership.settled or owners.keys() != context.membership.assigned:
            return "joining the consumer group"
        for number, owner in owners.items():
            if not owner.is_reading:
                return f"restoring partition {number}" + (f" after {owner.trouble}" if owner.trouble else "")
        return None

    def run(self, stop: threading.Event) -> None:
        """Until `stop` is set. Only unusable settings or stored state raise; all else is retried."""
        log.info(
            "starting", extra={"metrics": f"http://{self._config.service.metrics_host}:{self.metrics_port}"}
        )
        with ExitStack() as stack:
            stack.callback(self._endpoints.close)
            kernels, waits = in_background(self._warm_up), back_off()
            while not stop.is_set():
                self._turned_at = time.monotonic()
                try:
                    self._context = self._context or self._connect(stack)
                    if kernels.done():
                        kernels.result()
                        if self._serve(self._context, stop):
                            waits = back_off()
                    else:
                        self._obstacle = "compiling kernels"
                        stop.wait(0.05)
                        continue
                except (KafkaUnavailableError, KafkaError) as error:
                    self._obstacle = f"the Kafka broker is not available; retrying: {error}"
                    log.error("Kafka is not available; retrying", extra={"cause": str(error)})
                stop.wait(next(waits))
        log.info("stopped")

    def _warm_up(self) -> None:
        """Before joining the group, so that no feed is taken from another instance only to wait here."""
        with explaining_the_wait(log.info):
            for settings in {each.tracker for each in self._feed_configs}:
                warm_up(settings)

    def _connect(self, stack: ExitStack) -> Context:
        connector, settings, topics = self._connector, self._config.service, self._connector.topics
        if self._obstacle == "starting":
            self._obstacle = f"connecting to the Kafka broker at {self._config.kafka.bootstrap_servers}"
        connector.create_topics(*topics)
        self._partition_count = connector.partition_count(topics.frames)
        self._check_partitions(self._partition_count, connector.partition_count(topics.state))
        with ExitStack() as opened:
            provisional = connector.producer(
                acks=1,
                enable_idempotence=False,
                retries=0,
                max_block_ms=_PROVISIONAL_TIMEOUT_MS,
                request_timeout_ms=_PROVISIONAL_TIMEOUT_MS,
                delivery_timeout_ms=_PROVISIONAL_TIMEOUT_MS,
            )
            opened.callback(discard, provisional)
            provisional.partitions_for(topics.provisional)
            watch = BrokerWatch(connector, self.metrics, self._partition_count)
            opened.callback(watch.close)
            stack.push(opened.pop_all())
        membership = Membership(connector, self.metrics, settings.session_timeout_s)
        feeds = FeedCount(settings.max_feeds)
        return Context(
            self._config, connector, self.metrics, self._maps, membership, watch, feeds, provisional
        )

    def _check_partitions(self, frames: int, state: int) -> None:
        if frames != state:
            topics = self._connector.topics
            raise SettingsError(
                f"{topics.frames} has {frames} partitions, but {topics.state} has {state}. Feeds would be "
                "parted from their state; to change the number of partitions, use a new topic_prefix"
            )

    def _serve(self, context: Context, stop: threading.Event) -> bool:
        """One membership of the group. Says whether it ever settled."""
        membership, settled = context.membership, False
        try:
            membership.join()
            self._obstacle = None
            while not stop.is_set() and membership.poll():
                self._turned_at, settled = time.monotonic(), settled or membership.settled
                self._hold(membership.assigned, context)
                self.metrics.sweep()
            if stop.is_set():
                self._finish(membership)
        finally:
            self._hold(frozenset(), context)
            membership.leave()
        return settled

    def _hold(self, assigned: frozenset[int], context: Context) -> None:
        if assigned != self._owners.keys():
            log.info("partitions assigned", extra={"partitions": sorted(assigned)})
        for number in self._owners.keys() - assigned:
            self._owners.pop(number).release(commit=False)
        for number in assigned - self._owners.keys():
            self._check_partitions(max(number + 1, self._partition_count), self._partition_count)
            self._owners[number] = Owner(number, self._partition_count, context)
        self.metrics.partitions.set(len(assigned))
        for owner in self._owners.values():
            if owner.refusal:
                raise owner.refusal

    def _finish(self, membership: Membership) -> None:
        self._obstacle = "stopping"
        for owner in self._owners.values():
            owner.release(commit=True)
        deadline = time.monotonic() + FINISH_S
        for owner in self._owners.values():
            owner.thread.join(0.3)
            while owner.thread.is_alive() and time.monotonic() < deadline and membership.poll():
                pass


def _read_maps(path: Path) -> Maps:
    roads = read_roads(path)
    return Maps(roads, read_roads(path, to_lonlat=True) if roads.lonlat is False else roads)
