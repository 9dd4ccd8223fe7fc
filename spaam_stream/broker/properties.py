"""The broker's configuration files."""

import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from spaam_stream.broker.artifacts import BrokerError

HOST = "127.0.0.1"
USERNAME = "spaam"

LOG4J = """\
rootLogger.level=WARN
rootLogger.appenderRef.out.ref=out
appender.out.type=Console
appender.out.name=out
appender.out.layout.type=PatternLayout
appender.out.layout.pattern=%d %p %c{1}: %m%n
"""


class SecureListener(NamedTuple):
    port: int
    password: str


def server_properties(
    folder: Path, node: int, port: int, controller_ports: list[int], secure: SecureListener | None
) -> dict[str, object]:
    nodes = len(controller_ports)
    replicas = min(nodes, 3)
    in_sync = max(replicas - 1, 1)
    listeners = f"PLAINTEXT://{HOST}:{port}" + (f",SASL_SSL://{HOST}:{secure.port}" if secure else "")
    properties: dict[str, object] = {
        "process.roles": "broker,controller",
        "node.id": node,
        # A static quorum is not stored with the data, so the controller's port may differ at each start.
        "controller.quorum.voters": ",".join(
            f"{n}@{HOST}:{own}" for n, own in enumerate(controller_ports, 1)
        ),
        "controller.listener.names": "CONTROLLER",
        "listeners": f"{listeners},CONTROLLER://{HOST}:{controller_ports[node - 1]}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
        "log.dirs": folder / "data",
        "default.replication.factor": replicas,
        "min.insync.replicas": in_sync,
        "offsets.topic.replication.factor": replicas,
        "offsets.topic.num.partitions": nodes,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": in_sync,
        "transaction.state.log.num.partitions": nodes,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        # After a crash, the node is refused until its former self has timed out.
        "broker.session.timeout.ms": 4000,
        "broker.heartbeat.interval.ms": 500,
        "log.cleaner.dedupe.buffer.size": 16 * 2**20,
        "message.max.bytes": 2**26,
    }
    if secure:
        login = "org.apache.kafka.common.security.{}LoginModule required{};"
        scram = login.format("scram.Scram", "")
        properties |= {
            "sasl.enabled.mechanisms": "SCRAM-SHA-512,SCRAM-SHA-256,PLAIN",
            "listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config": scram,
            "listener.name.sasl_ssl.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.sasl_ssl.plain.sasl.jaas.config": login.format(
                "plain.Plain", f' user_{USERNAME}="{secure.password}"'
            ),
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": folder / "broker.p12",
            "ssl.keystore.password": secure.password,
        }
    return properties


def properties_text(properties: Mapping[str, object]) -> str:
    return "".join(f"{key}={_escaped(str(value))}\n" for key, value in properties.items())


def make_certificate(folder: Path, password: str) -> None:
    """A self-signed key in broker.p12, and its certificate in broker.pem."""
    keytool = Path(shutil.which("java") or "java").resolve().with_name("keytool")
    store = ["-alias", "broker", "-keystore", "broker.p12", "-storepass", password]
    names = ["-dname", "CN=localhost", "-ext", f"SAN=dns:localhost,ip:{HOST}", "-ext", "BC=ca:true"]
    usage = ["-ext", "KU=digitalSignature,keyCertSign"]
    (folder / "broker.p12").unlink(missing_ok=True)
    for step in (
        ["-genkeypair", "-keyalg", "EC", *names, *usage],
        ["-exportcert", "-rfc", "-file", "broker.pem"],
    ):
        done = subprocess.run([str(keytool), *step, *store], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise BrokerError(f"keytool could not make a certificate: {done.stdout}")


def _escaped(value: str) -> str:
    """Java reads a properties file as Latin-1, with escapes for all else."""
    units = value.encode("utf-16-be")
    codes = (int.from_bytes(units[k : k + 2]) for k in range(0, len(units), 2))
    return "".join(chr(code) if 32 <= code < 127 and code != 92 else f"\\u{code:04x}" for code in codes)
