"""The broker's process."""

import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

from spaam_stream.broker import guard
from spaam_stream.broker.artifacts import BrokerError, kafka_jars
from spaam_stream.broker.properties import (
    HOST,
    LOG4J,
    USERNAME,
    SecureListener,
    make_certificate,
    server_properties,
)
from spaam_stream.kafka.connection import Connector, KafkaUnavailableError
from spaam_stream.settings.sections import KafkaSettings

_START_TIMEOUT_S = 180
# The quick compiler and the plain collector start sooner, and leave the cores to the tracker.
_JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]


class Broker:
    """Runs while its `with` block lasts, and never outlives this process.

    Port 0 takes a free one. Without `data_dir`, the data is deleted at the end. `secure` adds a second
    port with SASL over TLS, for `secure_settings`.
    """

    def __init__(self, port: int = 0, data_dir: str | Path | None = None, *, secure: bool = False) -> None:
        self.port = port or free_port()
        self._temporary = data_dir is None
        self.data_dir = Path(data_dir or tempfile.mkdtemp(prefix="spaam-kafka-")).absolute()
        self._secure = SecureListener(free_port(), secrets.token_hex(16)) if secure else None
        self._guard: subprocess.Popen[bytes] | None = None

    @property
    def bootstrap_servers(self) -> str:
        return f"{HOST}:{self.port}"

    @property
    def secure_settings(self) -> KafkaSettings:
        if self._secure is None:
            raise BrokerError("this broker has no secure port; start it with secure=True")
        return KafkaSettings(
            bootstrap_servers=f"{HOST}:{self._secure.port}",
            security_protocol="SASL_SSL",
            sasl_username=USERNAME,
            sasl_password=self._secure.password,
            ssl_ca_file=str(self.data_dir / "broker.pem"),
        )

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop(abruptly=self._temporary)
        if self._temporary:
            shutil.rmtree(self.data_dir, ignore_errors=True)

    def start(self) -> None:
        """Return when the broker takes requests. After `stop`, it starts again with its data."""
        java = [*_JAVA, "-Dlog4j2.configurationFile=log4j2.properties", "-cp", f"{kafka_jars()}/*"]
        try:
            free_port(self.port)
        except OSError as error:
            raise BrokerError(
                f"cannot listen on port {self.port}: {error.strerror}; choose another"
            ) from None
        try:
            self._prepare(java)
            with open(self.data_dir / "broker.log", "wb") as log:
                self._guard = subprocess.Popen(
                    [sys.executable, "-I", guard.__file__, *java, "kafka.Kafka", "server.properties"],
                    cwd=self.data_dir,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,  # Ctrl-C is for the owner, whose clients must leave first.
                )
        except OSError as error:
            raise BrokerError(f"cannot keep Kafka's data in {self.data_dir}: {error.strerror}") from None
        self._wait_until_ready()

    def stop(self, *, abruptly: bool = False) -> None:
        if self._guard is not None:
            self._guard.communicate(b"!" if abruptly else b"")
            self._guard = None

    def check(self) -> None:
        """Raise, with the end of its log, if the broker has ended by itself."""
        if self._guard is not None and self._guard.poll() is not None:
            log = self.data_dir / "broker.log"
            lines = [line for line in log.read_text(errors="replace").splitlines() if line[:1] != "\t"]
            raise BrokerError(f"Kafka has stopped. The end of {log}:\n" + "\n".join(lines[-8:]))

    def _prepare(self, java: list[str]) -> None:
        folder = self.data_dir
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "log4j2.properties").write_text(LOG4J)
        (folder / "server.properties").write_text(
            server_properties(folder, self.port, free_port(), self._secure)
        )
        if (folder / "data" / "meta.properties").exists():
            return
        command = [*java, "kafka.tools.StorageTool", "format", "-c", "server.properties"]
        command += ["-t", secrets.token_hex(11)]
        if self._secure:
            make_certificate(folder, self._secure.password)
            for bits in (256, 512):
                user = f"SCRAM-SHA-{bits}=[name={USERNAME},password={self._secure.password}]"
                command += ["--add-scram", user]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise BrokerError(f"Kafka could not format {folder}:\n{(done.stdout + done.stderr)[:2000]}")

    def _wait_until_ready(self) -> None:
        connector = Connector(KafkaSettings(bootstrap_servers=self.bootstrap_servers, connect_timeout_s=2))
        deadline = time.monotonic() + _START_TIMEOUT_S
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError, KafkaUnavailableError):
                socket.create_connection((HOST, self.port), timeout=1).close()
                connector.admin().close()
                return
            time.sleep(0.1)
        raise BrokerError(f"Kafka did not start in {_START_TIMEOUT_S} s; see {self.data_dir / 'broker.log'}")


def free_port(port: int = 0) -> int:
    """This port if it is free, or any free one."""
    with socket.create_server((HOST, port)) as server:
        return server.getsockname()[1]
