"""Holds a partition for as long as the group assigns it, restoring it after every failure."""

import logging
import threading
from collections.abc import Iterator

from kafka.errors import KafkaError

from spaam_core import SnapshotError
from spaam_stream.kafka.connection import KafkaUnavailableError
from spaam_stream.service.partitions.context import Context
from spaam_stream.service.partitions.partition import Partition

_FIRST_WAIT_S = 0.2
_MAX_WAIT_S = 5.0

log = logging.getLogger(__name__)


def back_off() -> Iterator[float]:
    wait_s = _FIRST_WAIT_S
    while True:
        yield wait_s
        wait_s = min(2 * wait_s, _MAX_WAIT_S)


class Owner:
    def __init__(self, number: int, count: int, context: Context) -> None:
        self.refusal: SnapshotError | None = None
        self.trouble = ""
        self._number, self._count, self._context = number, count, context
        self._partition = Partition(number, count, context)
        self._released, self._lock = threading.Event(), threading.Lock()
        self.thread = threading.Thread(target=self._run, name=f"partition-{number}", daemon=True)
        self.thread.start()

    @property
    def is_reading(self) -> bool:
        return self._partition.restored

    def release(self, *, commit: bool) -> None:
        with self._lock:
            self._released.set()
            if commit:
                self._partition.finish()
            else:
                self._partition.stop()

    def _run(self) -> None:
        waits, membership = back_off(), self._context.membership
        while not self._released.is_set():
            # Taking over fences whoever holds the partition, so only a settled member may do it.
            if not membership.generation() or self._number not in membership.assigned:
                self._released.wait(_FIRST_WAIT_S)
                continue
            try:
                self._partition.run()
            except SnapshotError as error:
                self.refusal = error
                return
            except Exception as error:
                self.trouble = f"{type(error).__name__}: {error}"
                if not self._released.is_set():
                    log.error(
                        "restoring the partition after a failure",
                        extra={"partition": self._number, "cause": self.trouble},
                        exc_info=not isinstance(error, KafkaError | KafkaUnavailableError),
                    )
            if self._partition.has_committed:
                waits = back_off()
            with self._lock:
                self._partition = Partition(self._number, self._count, self._context)
            self._released.wait(next(waits))
