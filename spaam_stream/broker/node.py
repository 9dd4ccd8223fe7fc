"""One Kafka process."""

import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from spaam_stream.broker import guard
from spaam_stream.broker.artifacts import BrokerError, kafka_jars
from spaam_stream.broker.properties import (
    HOST,
    LOG4J,
    USERNAME,
    SecureListener,
    make_certificate,
    properties_text,
)
from spaam_stream.kafka.connection import Connector, KafkaUnavailableError, explained
from spaam_stream.settings.sections import KafkaSettings

_START_TIMEOUT_S = 180
# The quick compiler and the plain collector start sooner, and leave the cores to the tracker.
_JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_QUIET_PORTS = range(12_000, 32_000)


class Node:
    """Broker and controller in one. It can be stopped, killed or frozen by itself, to try a failure."""

    def __init__(self, number: int, port: int, folder: Path, properties: Mapping[str, object]) -> None:
        self.number, self.port, self.folder = number, port, folder
        self.address = f"{HOST}:{port}"
        self._properties = properties
        self._guard: subprocess.Popen[bytes] | None = None

    def prepare(self, cluster_id: str, secure: SecureListener | None) -> None:
        self._java = [*_JAVA, "-Dlog4j2.configurationFile=log4j2.properties", "-cp", f"{kafka_jars()}/*"]
        try:
            free_port(self.port)
        except OSError as error:
            raise BrokerError(
                f"cannot listen on port {self.port}: {error.strerror}; choose another"
            ) from None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            (self.folder / "log4j2.properties").write_text(LOG4J)
            (self.folder / "server.properties").write_text(properties_text(self._properties))
        except OSError as error:
            raise BrokerError(f"cannot keep Kafka's data in {self.folder}: {error.strerror}") from None
        if not (self.folder / "data" / "meta.properties").exists():
            self._format(cluster_id, secure)

    def launch(self) -> None:
        with open(self.folder / "broker.log", "wb") as log:
            self._guard = subprocess.Popen(
                [sys.executable, "-I", guard.__file__, *self._java, "kafka.Kafka", "server.properties"],
                bufsize=0,
                cwd=self.folder,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for the owner, whose clients must leave first.
            )

    def start(self) -> None:
        """Again, with its data, after `stop`."""
        self.launch()
        self.wait_until_ready(self.check)

    def stop(self, *, abruptly: bool = False) -> None:
        if self._guard is not None:
            self._guard.communicate(guard.KILL if abruptly else b"")
            self._guard = None

    def freeze(self) -> None:
        self._tell(guard.FREEZE)

    def thaw(self) -> None:
        self._tell(guard.THAW)

    def check(self) -> None:
        if self._guard is not None and self._guard.poll() is not None:
            log = self.folder / "broker.log"
            lines = [line for line in log.read_text(errors="replace").splitlines() if line[:1] != "\t"]
            raise BrokerError(f"Kafka has stopped. The end of {log}:\n" + "\n".join(lines[-8:]))

    def wait_until_ready(self, check: Callable[[], None], brokers: int = 1) -> None:
        """Until it takes requests, and knows so many brokers."""
        connector = Connector(KafkaSettings(bootstrap_servers=self.address, connect_timeout_s=2))
        deadline = time.monotonic() + _START_TIMEOUT_S
        while time.monotonic() < deadline:
            check()
            with suppress(OSError, KafkaUnavailableError):
                socket.create_connection((HOST, self.port), timeout=1).close()
                with explained(), connector.admin() as admin:
                    if len(admin.describe_cluster()["brokers"]) >= brokers:
                        return
            time.sleep(0.1)
        raise BrokerError(f"Kafka did not start in {_START_TIMEOUT_S} s; see {self.folder / 'broker.log'}")

    def _tell(self, order: bytes) -> None:
        assert self._guard is not None and self._guard.stdin is not None
        self._guard.stdin.write(order)

    def _format(self, cluster_id: str, secure: SecureListener | None) -> None:
        command = [
            *self._java,
            "kafka.tools.StorageTool",
            "format",
            "-c",
            "server.properties",
            "-t",
            cluster_id,
        ]
        if secure:
            make_certificate(self.folder, secure.password)
            for bits in (256, 512):
                command += ["--add-scram", f"SCRAM-SHA-{bits}=[name={USERNAME},password={secure.password}]"]
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        if done.returncode:
            raise BrokerError(f"Kafka could not format {self.folder}:\n{(done.stdout + done.stderr)[:2000]}")


def free_port(port: int = 0) -> int:
    """This port if it is free, or any free one.

    That is one below the range from which the system numbers connections, since a connection could take such
    a port in the seconds before the broker listens on it.
    """
    for chosen in [] if port else random.SystemRandom().sample(_QUIET_PORTS, 50):
        with suppress(OSError), socket.create_server((HOST, chosen)):
            return chosen
    with socket.create_server((HOST, port)) as server:
        return server.getsockname()[1]
