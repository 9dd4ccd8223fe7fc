"""Instances of the service as real processes, for the Kafka benchmarks and the tests. Linux only."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import suppress
from pathlib import Path

import msgspec
from prometheus_client.parser import text_string_to_metric_families

from spaam_stream.broker.process import free_port

ROOT = Path(__file__).parent.parent
SERVE = ("spaam_stream", "serve")
# Long enough for a first compile on a busy machine.
PATIENCE_S = 600


def wait_for(condition, what="a condition", timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.05)
    return result


def http_get(port, path):
    """The status and the body; status 0 if nothing listens."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


class Scrape:
    def __init__(self, port):
        families = text_string_to_metric_families(http_get(port, "/metrics")[1])
        self.samples = [sample for family in families for sample in family.samples]

    def __call__(self, name, **labels):
        """The sum of the series that have these labels."""
        return sum(s.value for s in self.samples if s.name == name and labels.items() <= s.labels.items())

    def by(self, name, label):
        return {s.labels[label]: s.value for s in self.samples if s.name == name}


class Instance:
    def __init__(self, bootstrap_servers, *flags, command=SERVE, env=None, cwd=ROOT):
        self.port = free_port()
        self._log = tempfile.NamedTemporaryFile(prefix="spaam-serve-", suffix=".log")  # noqa: SIM115
        arguments = ["--bootstrap-servers", bootstrap_servers, "--metrics-port", self.port, *flags]
        self.process = subprocess.Popen(
            [sys.executable, "-m", *command, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | (env or {}),
            stdout=self._log,
            stderr=self._log,
        )

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        if kind is not None:
            print(self.log[-4000:], file=sys.stderr)
        self._log.close()

    @property
    def log(self):
        return Path(self._log.name).read_text()

    def events(self, message):
        lines = [json.loads(line) for line in self.log.splitlines() if line.endswith("}")]
        return [line for line in lines if line["message"] == message]

    def is_ready(self):
        if self.process.poll() is not None:
            raise RuntimeError(f"the service has ended with status {self.process.returncode}:\n{self.log}")
        return http_get(self.port, "/readyz")[0] == 200

    def wait_until_ready(self):
        wait_for(self.is_ready, "the service to be ready")
        return self

    def scrape(self):
        return Scrape(self.port)

    def terminate(self):
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(60)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def memory_mb(self, kind="VmRSS"):
        """`VmHWM` is the peak."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(kind))


def cpu_seconds():
    """Of this process and of all below it, by program: "benchmark", "java" and "service"."""
    processes = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            head, _, tail = (folder / "stat").read_text().rpartition(")")
            fields = tail.split()
            seconds = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
            processes[int(folder.name)] = (int(fields[1]), head.partition("(")[2], seconds)
    used = {"service": 0.0, "java": 0.0, "benchmark": processes[os.getpid()][2]}
    for parent, program, seconds in processes.values():
        if os.getpid() in (parent, processes.get(parent, [0])[0]):
            used["java" if program == "java" else "service"] += seconds
    return used


def write_map(scene, folder):
    path = Path(folder, "roads.geojson")
    path.write_text(json.dumps(scene.roads_geojson()))
    return path


def row_form(feed, frame, lonlat=True):
    first, second = ("lon", "lat") if lonlat else ("x", "y")
    rows = zip(frame.ids.tolist(), *frame.positions.T.tolist(), strict=True)
    detections = [{"id": name, first: a, second: b, "score": 0.9} for name, a, b in rows]
    return msgspec.json.encode(
        {"feed": feed, "frame": frame.number, "time": frame.time, "detections": detections}
    )
