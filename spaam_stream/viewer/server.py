"""Serves the page, and a source's marks to it. Read-only, and with nothing from other origins."""

import ipaddress
import math
import socket
import sys
import threading
from collections.abc import Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from socketserver import TCPServer
from typing import Any, Protocol
from urllib.parse import parse_qsl, urlsplit

import msgspec

from spaam_core.data.errors import SettingsError

_JSON, _BINARY, _TEXT = "application/json", "application/octet-stream", "text/plain; charset=utf-8"
_STATIC_TYPES = {
    "html": "text/html; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Source(Protocol):
    """What the page shows. A method that takes a feed raises KeyError for an unknown one."""

    def overview(self) -> dict[str, Any]: ...

    def roads(self, feed: str) -> bytes: ...

    def marks(self, feed: str, after: float, until: float) -> bytes: ...

    def track(self, feed: str, track_id: int, time: float) -> dict[str, Any] | None: ...


class ViewerServer(ThreadingHTTPServer):
    """Listens from its creation, and answers from a thread of its own inside a `with` block."""

    request_queue_size = 64  # a browser asks for all the page's modules at once

    def __init__(
        self, source: Source, host: str = "127.0.0.1", port: int = 0, allowed_hosts: Iterable[str] = ()
    ) -> None:
        self.source = source
        self.closed = False
        self.names = {"localhost", host.lower(), *(_host_name(name) for name in allowed_hosts)}
        self.static = {
            f"/{file.name}": (_STATIC_TYPES[suffix], file.read_bytes())
            for file in (resources.files("spaam_stream.viewer") / "static").iterdir()
            if (suffix := file.name.rpartition(".")[2]) in _STATIC_TYPES
        }
        self.static["/"] = self.static["/index.html"]
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise SettingsError(
                f"the viewer cannot listen on {host}, port {port}: {error.strerror}. "
                "Choose another --port or --host; port 0 takes any free one"
            ) from error

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        host = "localhost" if ipaddress.ip_address(host).is_unspecified else host
        return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"

    def __enter__(self) -> "ViewerServer":
        threading.Thread(target=self.serve_forever, args=(0.1,), name="viewer", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.closed = True
        self.shutdown()
        self.server_close()

    def server_bind(self) -> None:
        # HTTPServer's own version looks up the host's name, which stalls on a network without DNS.
        TCPServer.server_bind(self)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a closed tab
            super().handle_error(request, client_address)

    def answers_to(self, host_header: str) -> bool:
        """Another site can point a name of its own at this address to read the tracks; a number it cannot."""
        try:
            name = _host_name(host_header)
            return name in self.names or ipaddress.ip_address(name) is not None
        except ValueError:
            return False


def _host_name(host_and_port: str) -> str:
    return urlsplit(f"//{host_and_port}").hostname or ""


class _Handler(BaseHTTPRequestHandler):
    server: ViewerServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    timeout = 30  # frees the thread of a connection that has gone quiet

    def do_GET(self) -> None:
        if self.server.closed:  # a browser's open connections outlast the listening socket
            self.close_connection = True
            return None
        if not self.server.answers_to(self.headers.get("Host", "")):
            advice = b"This viewer does not answer to that host name. Start it with --allow-host NAME.\n"
            return self._send(_TEXT, advice, HTTPStatus.MISDIRECTED_REQUEST)
        try:
            url = urlsplit(self.path)
            kind, body = self._route(url.path, dict(parse_qsl(url.query, keep_blank_values=True)))
        except KeyError:
            return self._send(_TEXT, b"No such page or feed.\n", HTTPStatus.NOT_FOUND)
        except ValueError:
            return self._send(_TEXT, b"A value in the address is not a number.\n", HTTPStatus.BAD_REQUEST)
        return self._send(kind, body)

    do_HEAD = do_GET

    def _route(self, path: str, query: dict[str, str]) -> tuple[str, bytes]:
        source = self.server.source
        until = float(query.get("until", math.inf))
        match path:
            case "/healthz":
                return _TEXT, b"ok\n"
            case "/data/overview":
                return _JSON, msgspec.json.encode(source.overview())
            case "/data/roads":
                return _BINARY, source.roads(query["feed"])
            case "/data/marks":
                return _BINARY, source.marks(query["feed"], float(query.get("after", 0)), until)
            case "/data/track":
                return _JSON, msgspec.json.encode(source.track(query["feed"], int(query["id"]), until))
        return self.server.static[path]

    def _send(self, kind: str, body: bytes, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """An open page polls several times a second, which would bury everything else."""
