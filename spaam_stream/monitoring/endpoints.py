"""/metrics, /healthz and /readyz."""

import socket
import threading
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from prometheus_client.exposition import choose_encoder

from spaam_core import SettingsError
from spaam_stream.monitoring.metrics import InstanceMetrics
from spaam_stream.settings.sections import ServiceSettings

Probe = Callable[[], str | None]

_TEXT = "text/plain; charset=utf-8"


class Endpoints:
    """A probe returns what is wrong, or None."""

    def __init__(
        self, settings: ServiceSettings, metrics: InstanceMetrics, alive: Probe, ready: Probe
    ) -> None:
        probes = {"/healthz": alive, "/readyz": ready}

        class Handler(BaseHTTPRequestHandler):
            timeout = 10

            def do_GET(self) -> None:
                path = self.path.partition("?")[0]
                if path == "/metrics":
                    encode, kind = choose_encoder(self.headers.get("Accept", ""))
                    self._reply(200, encode(metrics.registry), kind)
                elif path in probes:
                    trouble = probes[path]()
                    self._reply(503 if trouble else 200, f"{trouble or 'ok'}\n".encode(), _TEXT)
                else:
                    self._reply(404, b"try /metrics, /healthz or /readyz\n", _TEXT)

            def _reply(self, status: int, body: bytes, kind: str) -> None:
                self.send_response(status)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, format: str, *args: Any) -> None:
                """Scrapes and probes would drown the log."""

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if ":" in settings.metrics_host else socket.AF_INET

            def handle_error(self, *request: Any) -> None:
                """A scraper that hangs up is no news."""

        try:
            self._server = Server((settings.metrics_host, settings.metrics_port), Handler)
        except OSError as error:
            raise SettingsError(
                f"cannot listen on {settings.metrics_host}:{settings.metrics_port}: {error.strerror}; "
                "choose another metrics_port or metrics_host"
            ) from None
        self.port: int = self._server.server_port
        threading.Thread(target=self._server.serve_forever, args=[0.2], name="http", daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
