"""Receives a sensor's UDP stream."""

import ipaddress
import logging
import queue
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from spaam_core.data.errors import InputError

_POLL_S = 0.2
_MAX_DATAGRAM_BYTES = 1 << 16
_SOCKET_BUFFER_BYTES = 1 << 23
# While Kafka is slow, so many wait: a minute of video at 8 Mbit/s.
_MAX_WAITING = 50_000

log = logging.getLogger(__name__)


@contextmanager
def listening(address: str, stop: threading.Event, idle_s: float | None) -> Iterator[Iterator[bytes]]:
    """What comes to `udp://HOST:PORT`, until `stop`, or until a stream has been silent for `idle_s`."""
    waiting: queue.Queue[bytes] = queue.Queue(_MAX_WAITING)
    done = threading.Event()

    def receive() -> None:
        """On a thread of its own, since the kernel keeps only a fraction of a second."""
        full = False
        while not done.is_set() and not stop.is_set():
            try:
                waiting.put_nowait(listener.recv(_MAX_DATAGRAM_BYTES))
                full = full and not waiting.empty()
            except TimeoutError:
                continue
            except queue.Full:
                if not full:
                    log.warning("the stream comes faster than Kafka takes it, and datagrams are dropped")
                full = True

    def datagrams() -> Iterator[bytes]:
        silent_s = None
        while waiting.qsize() or not (stop.is_set() or (idle_s and silent_s and silent_s >= idle_s)):
            silent_s = None if silent_s is None else silent_s + _POLL_S
            with suppress(queue.Empty):
                if data := waiting.get(timeout=_POLL_S):
                    silent_s = 0.0
                    yield data

    with _bound(address) as listener:
        log.warning("listening at %s, port %d", *listener.getsockname())
        thread = threading.Thread(target=receive, daemon=True)
        thread.start()
        try:
            yield datagrams()
        finally:
            done.set()
            thread.join()


def _bound(address: str) -> socket.socket:
    try:
        parts = urlsplit(address)
        host, port = ipaddress.IPv4Address(parts.hostname), parts.port
        if port is None or parts.scheme != "udp" or parts.query:
            raise ValueError(address)
    except ValueError:
        raise InputError(
            f"the address is {address!r}; it must be udp://HOST:PORT, where HOST is an IPv4 address of this "
            "machine, 0.0.0.0 for all of them, or a multicast group"
        ) from None
    listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER_BYTES)
        if host.is_multicast:  # A video player on this machine may listen to the group too.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, host.packed + bytes(4))
        listener.bind((str(host), port))
    except OSError as error:
        listener.close()
        raise InputError(f"cannot listen at {address}: {error.strerror}") from None
    listener.settimeout(_POLL_S)
    return listener
