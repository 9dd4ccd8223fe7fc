"""Java, and Kafka's jars, which Maven fetches once for each user."""

import fcntl
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from spaam_core.data.errors import SpaamError

KAFKA_VERSION = "4.1.1"
_LOG4J_VERSION = "2.24.3"
_MIN_JAVA = 17
_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_ARTIFACTS = [("org.apache.kafka", "kafka_2.13", KAFKA_VERSION)] + [
    ("org.apache.logging.log4j", name, _LOG4J_VERSION)
    for name in ("log4j-slf4j-impl", "log4j-core", "log4j-1.2-api")
]


class BrokerError(SpaamError):
    """The local broker cannot start."""


def missing_tool() -> str | None:
    """What must be installed before a broker can start, if anything."""
    java = shutil.which("java")
    if java is None:
        return f"Java {_MIN_JAVA} or later (on Debian: apt install default-jre-headless)"
    banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', banner)
    if not version or int(version[1]) < _MIN_JAVA:
        return f"Java {_MIN_JAVA} or later ({java} says: {banner.strip().splitlines()[:1]})"
    if not _cache().is_dir() and shutil.which("mvn") is None:
        return "Maven, to fetch it once (on Debian: apt install maven)"
    return None


def kafka_jars() -> Path:
    """The folder of jars. It appears whole or not at all, however many processes ask at once."""
    if missing := missing_tool():
        raise BrokerError(f"Kafka needs {missing}")
    jars = _cache()
    if not jars.is_dir():
        try:
            jars.parent.mkdir(parents=True, exist_ok=True)
            with open(jars.parent / "kafka.lock", "w") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                if not jars.is_dir():
                    _fetch(jars)
        except OSError as error:
            raise BrokerError(f"cannot keep Kafka in {jars}: {error.strerror}; set XDG_CACHE_HOME") from error
    return jars


def _cache() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root, "spaam", f"kafka-{KAFKA_VERSION}").absolute()


def _fetch(jars: Path) -> None:
    dependencies = "".join(
        f"<dependency><groupId>{group}</groupId><artifactId>{name}</artifactId>"
        f"<version>{version}</version></dependency>"
        for group, name, version in _ARTIFACTS
    )
    with tempfile.TemporaryDirectory(dir=jars.parent) as scratch:
        Path(scratch, "pom.xml").write_text(
            "<project><modelVersion>4.0.0</modelVersion><groupId>spaam</groupId><artifactId>broker</artifactId>"
            f"<version>1</version><packaging>pom</packaging><dependencies>{dependencies}</dependencies></project>"
        )
        command = ["mvn", "-B", "-q", _COPY_GOAL, "-DincludeScope=runtime", "-DoutputDirectory=jars"]
        done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        if done.returncode:
            raise BrokerError(f"Maven could not fetch Kafka {KAFKA_VERSION}:\n{done.stdout[:2000]}")
        Path(scratch, "jars").rename(jars)
