"""Serves the page, and the routes' answers to it, with nothing from other origins."""

import hmac
import ipaddress
import socket
import sys
import threading
from collections.abc import Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import msgspec

from spaam_core.data.errors import SettingsError, SpaamError
from spaam_core.formats.backgrounds import Background
from spaam_stream.viewer.routes import JSON, Routes, Source
from spaam_stream.viewer.rulebook import Rulebook

_TEXT = "text/plain; charset=utf-8"
_MAX_BODY_BYTES = 1_000_000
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


class _Refused(Exception):
    """With a status, and why."""


class ViewerServer(ThreadingHTTPServer):
    """Listens from its creation, and answers from a thread of its own inside a `with` block."""

    request_queue_size = 64  # a browser asks for all the page's modules at once

    def __init__(
        self,
        source: Source,
        host: str = "127.0.0.1",
        port: int = 0,
        allowed_hosts: Iterable[str] = (),
        *,
        token: str = "",
        rules: Rulebook | None = None,
        background: Background | None = None,
    ) -> None:
        self.routes = Routes(source, rules or Rulebook(), background)
        self._token = token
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

    def admits(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        matches = hmac.compare_digest(given.strip().encode(), self._token.encode())
        return not self._token or (matches and scheme.lower() == "bearer")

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
        try:
            kind, body = self._answer()
        except _Refused as refusal:
            return self._refuse(*refusal.args)
        except SpaamError as error:
            return self._refuse(HTTPStatus.UNPROCESSABLE_ENTITY, str(error))
        except KeyError:
            return self._refuse(HTTPStatus.NOT_FOUND, "No such page, feed or track.")
        except (ValueError, OverflowError, RecursionError, msgspec.DecodeError):
            return self._refuse(
                HTTPStatus.BAD_REQUEST, "A value in the request is not of the kind it must be."
            )
        return self._send(kind, body)

    do_HEAD = do_POST = do_GET

    def _answer(self) -> tuple[str, bytes]:
        body = self._read_body() if self.command == "POST" else None
        if not self.server.answers_to(self.headers.get("Host", "")):
            advice = "This viewer does not answer to that host name. Start it with --allow-host NAME."
            raise _Refused(HTTPStatus.MISDIRECTED_REQUEST, advice)
        url = urlsplit(self.path)
        if url.path == "/healthz":
            return _TEXT, b"ok\n"
        if not url.path.startswith("/data/"):  # The page holds no data, and is needed to ask for the token.
            return self.server.static[url.path]
        if not self.server.admits(self.headers.get("Authorization", "")):
            raise _Refused(HTTPStatus.UNAUTHORIZED, "This viewer needs its access token.")
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        return self.server.routes.answer(url.path.removeprefix("/data/"), query, body)

    def _read_body(self) -> bytes:
        self.close_connection = True  # since a body that is refused is not read
        length = int(self.headers.get("Content-Length", ""))
        if not 0 <= length <= _MAX_BODY_BYTES:
            raise _Refused(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"Send at most {_MAX_BODY_BYTES:,} bytes.")
        body = self.rfile.read(length)
        # A page of another origin cannot send this type without first asking leave, which is never given.
        if self.headers.get_content_type() != JSON:
            raise _Refused(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, f"Send {JSON}.")
        return body

    def _refuse(self, status: HTTPStatus, why: str) -> None:
        self._send(_TEXT, f"{why}\n".encode(errors="replace"), status)

    def _send(self, kind: str, body: bytes, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send_response(status)
        for name, value in {**_HEADERS, "Content-Type": kind, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """An open page polls several times a second, which would bury everything else."""
