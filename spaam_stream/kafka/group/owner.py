"""Holds a partition for as long as the group assigns it, restoring it after every failure."""

import logging
import threading
from collections.abc import Callable, Iterator
from typing import Protocol

from kafka.errors import KafkaError

from spaam_core.data.errors import SettingsError, SnapshotError
from spaam_stream.kafka.background import Stopped
from spaam_stream.kafka.failures import KafkaUnavailableError, explain
from spaam_stream.kafka.group.membership import Membership

# At shutdown, work that takes longer is left to the next owner.
FINISH_S = 5.0
_FIRST_WAIT_S = 0.2
_MAX_WAIT_S = 5.0

log = logging.getLogger(__name__)


def back_off() -> Iterator[float]:
    wait_s = _FIRST_WAIT_S
    while True:
        yield wait_s
        wait_s = min(2 * wait_s, _MAX_WAIT_S)


class Worker(Protocol):
    """One partition, from restoring its state until it is given up or fails. It is never run twice."""

    @property
    def restored(self) -> bool: ...

    @property
    def has_committed(self) -> bool: ...

    def run(self) -> None:
        """A `SnapshotError` or `SettingsError` ends the instance. After any other, a new worker restores."""

    def stop(self) -> None:
        """From another thread: make `run` return, with nothing more committed or sent."""

    def finish(self) -> None:
        """From another thread: make `run` commit what is done, and return."""


class Owner:
    def __init__(self, number: int, new_worker: Callable[[], Worker], membership: Membership) -> None:
        self.refusal: SnapshotError | SettingsError | None = None
        self.trouble = ""
        self._number, self._new_worker, self._membership = number, new_worker, membership
        self.worker = new_worker()
        self._released, self._lock = threading.Event(), threading.Lock()
        self.thread = threading.Thread(target=self._run, name=f"partition-{number}", daemon=True)
        self.thread.start()

    def release(self, *, commit: bool) -> None:
        with self._lock:
            self._released.set()
            if commit:
                self.worker.finish()
            else:
                self.worker.stop()

    def _run(self) -> None:
        waits, membership = back_off(), self._membership
        while not self._released.is_set():
            # Taking over fences whoever holds the partition, so only a settled member may do it.
            if not membership.generation() or self._number not in membership.assigned:
                self._released.wait(_FIRST_WAIT_S)
                continue
            try:
                self.worker.run()
            except Stopped:
                pass
            except (SnapshotError, SettingsError) as error:
                self.refusal = error
                return
            except Exception as error:
                self.trouble = explain(error)
                if not self._released.is_set():
                    log.error(
                        "restoring the partition after a failure",
                        extra={"partition": self._number, "cause": self.trouble},
                        exc_info=not isinstance(error, KafkaError | KafkaUnavailableError),
                    )
            if self.worker.has_committed:
                waits = back_off()
            with self._lock:
                self.worker = self._new_worker()
            self._released.wait(next(waits))
