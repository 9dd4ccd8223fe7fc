"""A broker, or a cluster of them."""

import secrets
import shutil
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar, Self

from spaam_stream.broker.artifacts import BrokerError
from spaam_stream.broker.node import Node, free_port
from spaam_stream.broker.properties import HOST, USERNAME, SecureListener, server_properties
from spaam_stream.settings.sections import KafkaSettings

__all__ = ["Broker", "free_port"]

MAX_NODES = 9


class Broker:
    """Runs while its `with` block lasts, and never outlives this process.

    Port 0 takes a free one. Without `data_dir`, the data is deleted at the end. `secure` adds a second
    port with SASL over TLS, for `secure_settings`. Several `nodes` form a cluster, on the ports from `port`.
    """

    _overrides: ClassVar[Mapping[str, object]] = {}

    def __init__(
        self, port: int = 0, data_dir: str | Path | None = None, *, secure: bool = False, nodes: int = 1
    ) -> None:
        if not 1 <= nodes <= MAX_NODES or (secure and nodes > 1):
            raise BrokerError(
                f"nodes is {nodes}; it must be from 1 to {MAX_NODES}, and 1 for a secure broker"
            )
        if port + nodes > 2**16:
            raise BrokerError(
                f"{nodes} nodes need the ports from {port} to {port + nodes - 1}; choose a lower one"
            )
        spare = iter(_free_ports(2 * nodes + 1))
        ports = [port + k if port else next(spare) for k in range(nodes)]
        controller_ports = [next(spare) for _ in range(nodes)]
        self.port = ports[0]
        self._temporary = data_dir is None
        self.data_dir = Path(data_dir or tempfile.mkdtemp(prefix="spaam-kafka-")).absolute()
        self._secure = SecureListener(next(spare), secrets.token_hex(16)) if secure else None
        self.nodes: list[Node] = []
        for number, own_port in enumerate(ports, 1):
            folder = self.data_dir if nodes == 1 else self.data_dir / f"node-{number}"
            properties = server_properties(folder, number, own_port, controller_ports, self._secure)
            self.nodes.append(Node(number, own_port, folder, properties | dict(self._overrides)))

    @property
    def bootstrap_servers(self) -> str:
        return ",".join(node.address for node in self.nodes)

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
        """Return when every node takes requests. After `stop`, they start again with their data."""
        cluster_id = self._cluster_id()
        with ThreadPoolExecutor(len(self.nodes)) as pool:
            list(pool.map(lambda node: node.prepare(cluster_id, self._secure), self.nodes))
        for node in self.nodes:
            node.launch()
        for node in self.nodes:
            node.wait_until_ready(self.check, len(self.nodes))

    def stop(self, *, abruptly: bool = False) -> None:
        # Together, since the last would wait in vain for a quorum to hand its partitions to.
        with ThreadPoolExecutor(len(self.nodes)) as pool:
            list(pool.map(lambda node: node.stop(abruptly=abruptly), self.nodes))

    def check(self) -> None:
        """Raise, with the end of its log, if a node has ended by itself."""
        for node in self.nodes:
            node.check()

    def _cluster_id(self) -> str:
        """That of the data, which must be of as many nodes."""
        found = [
            *self.data_dir.glob("data/meta.properties"),
            *self.data_dir.glob("node-*/data/meta.properties"),
        ]
        if not found:
            return secrets.token_hex(11)
        if {path.parents[1] for path in found} != {node.folder for node in self.nodes}:
            raise BrokerError(
                f"{self.data_dir} holds the data of {len(found)} node(s), not {len(self.nodes)}; "
                f"give --nodes {len(found)}, or another folder"
            )
        return found[0].read_text().partition("cluster.id=")[2].partition("\n")[0]


def _free_ports(count: int) -> list[int]:
    """So many that differ."""
    ports: set[int] = set()
    while len(ports) < count:
        ports.add(free_port())
    return list(ports)
