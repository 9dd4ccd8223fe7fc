"""`spaam serve` for the fault run, which can ask it to fail in the middle of a transaction.

After SIGUSR1 it is killed, and after SIGUSR2 it freezes, as soon as Kafka has its next segments but not
yet the state that goes with them. With `--no-transactions` first, it sends everything as plain messages.
"""

import os
import signal
import sys

from spaam_stream.cli import main
from spaam_stream.kafka.state.manifest import MANIFEST_KEY, encode_state
from spaam_stream.kafka.state.store import Store
from spaam_stream.service.partitions import partition

cues = []


class CuedStore(Store):
    def send(self, topic, key, value, partition=None):
        sent = super().send(topic, key, value, partition)
        if cues and topic.endswith(".segments"):
            sent.get(30)
            os.kill(os.getpid(), cues.pop())
        return sent


class PlainStore(CuedStore):
    def _open_producer(self):
        return self._connector.producer()

    def take_over(self):
        pass

    def begin(self):
        pass

    def commit(self, manifest, generation):
        self.send(self._state.topic, MANIFEST_KEY, encode_state(manifest), self._state.partition)
        self._await_sends()


if __name__ == "__main__":
    plain = sys.argv[1] == "--no-transactions"
    partition.Store = PlainStore if plain else CuedStore
    signal.signal(signal.SIGUSR1, lambda *_: cues.append(signal.SIGKILL))
    signal.signal(signal.SIGUSR2, lambda *_: cues.append(signal.SIGSTOP))
    main(["serve", *sys.argv[1 + plain :]])
