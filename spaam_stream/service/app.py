"""One instance of the service."""

import logging
from contextlib import ExitStack

from spaam_core.formats.geometry.elevation import read_terrain
from spaam_core.formats.maps.read import in_lonlat, read_roads
from spaam_core.runtime.kernels import explaining_the_wait
from spaam_core.tracker import warm_up
from spaam_stream.kafka.connection import discard
from spaam_stream.kafka.group.instance import Instance
from spaam_stream.messages.topics import Role, Topics
from spaam_stream.monitoring.metrics import Metrics
from spaam_stream.service.feeds.place import Maps
from spaam_stream.service.partitions.context import Context
from spaam_stream.service.partitions.partition import Partition
from spaam_stream.settings.config import Config

# A provisional position that is older than this is of no use.
_PROVISIONAL_TIMEOUT_MS = 5000

log = logging.getLogger(__name__)


class Service(Instance):
    """Making one checks the settings and reads the maps and the terrain."""

    metrics: Metrics

    def __init__(self, config: Config) -> None:
        self._feed_configs = config.live_feeds()
        maps = {path: read_roads(path) for path in {each.roads for each in self._feed_configs} if path}
        self._maps = {path: Maps(roads, in_lonlat(roads, str(path))) for path, roads in maps.items()}
        files = {(each.terrain, each.terrain_heights) for each in self._feed_configs if each.terrain}
        self._terrains = {file: read_terrain(*file) for file in files}
        super().__init__(config, tracking_role(config.kafka.topic_prefix), Metrics(config.service.max_feeds))

    def warm_up(self) -> None:
        with explaining_the_wait(log.info):
            for settings in {each.tracker for each in self._feed_configs}:
                warm_up(settings)

    def open(self, stack: ExitStack) -> None:
        provisional = self.connector.producer(
            acks=1,
            enable_idempotence=False,
            retries=0,
            max_block_ms=_PROVISIONAL_TIMEOUT_MS,
            request_timeout_ms=_PROVISIONAL_TIMEOUT_MS,
            delivery_timeout_ms=_PROVISIONAL_TIMEOUT_MS,
        )
        stack.callback(discard, provisional)
        provisional.partitions_for(self.connector.topics.provisional)
        self._context = Context(self, self.metrics, self._maps, self._terrains, provisional)

    def worker(self, partition: int) -> Partition:
        return Partition(partition, self._context)


def tracking_role(prefix: str) -> Role:
    topics = Topics.named(prefix)
    return Role(
        prefix, topics.frames, topics.state, (topics.segments, topics.provisional, topics.dead_letters)
    )
