"""One HTTP request to a webhook. `courier.py` decides what is posted, and when again."""

import base64
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import NamedTuple
from urllib.parse import SplitResult, quote, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

from spaam_core.data.errors import SettingsError

_TIMEOUT_S = 10.0
_MAX_REPLY_BYTES = 65_536
# A wrong clock at the receiver must not silence the alerts for days.
_MAX_RETRY_AFTER_S = 3600.0
_CONNECTIONS: dict[str, type[HTTPConnection]] = {"http": HTTPConnection, "https": HTTPSConnection}


class Answer(NamedTuple):
    """`status` is 0 if there was none. `cause` is the status or the failure, for the log."""

    status: int
    cause: int | str
    retry_after_s: float = 0.0


class Webhook:
    """A `url`, reached through the proxy that `http_proxy`, `https_proxy` and `no_proxy` name for it.

    `token` is sent as a bearer token. With a `batch` above 1, each post is a JSON array of up to so many
    events. The URL's path may be a secret, so messages name only its host.
    """

    def __init__(self, url: str, token: str = "", batch: int = 1) -> None:
        parts = _split(url, "the webhook")
        if parts.username is not None:
            raise SettingsError("the webhook's URL must hold no password; give --webhook-token-file")
        if not (token.isascii() and token.isprintable()):
            raise SettingsError("the webhook's token must be one line of ASCII")
        self.host, self.batch = parts.hostname or "", batch
        self._kind = _CONNECTIONS[parts.scheme]
        self._address = self.host, parts.port or self._kind.default_port
        self._target = quote(parts.path or "/", "/%:@!$&'()*+,;=")
        self._target += f"?{quote(parts.query, '/%:@!$&()*+,;=?')}" if parts.query else ""
        self._headers = {"Content-Type": "application/json", "User-Agent": "spaam"}
        self._headers |= {"Authorization": f"Bearer {token}"} if token else {}
        self._proxy, self._proxy_headers = _proxy_for(parts)
        if self._proxy and self._kind is HTTPConnection:
            self._target = f"http://{parts.netloc.encode('idna').decode()}{self._target}"
            self._headers |= self._proxy_headers

    def connect(self) -> HTTPConnection:
        """A connection for `post`, which opens it as often as it must."""
        connection = self._kind(*self._proxy or self._address, timeout=_TIMEOUT_S)
        if self._proxy and self._kind is HTTPSConnection:
            connection.set_tunnel(*self._address, self._proxy_headers)
        return connection

    def post(self, connection: HTTPConnection, body: bytes, key: str) -> Answer:
        """`key` lets the receiver tell a repeat. No redirect is followed, as tracks are confidential."""
        headers = self._headers | {"Idempotency-Key": f'"{quote(key)}"'}
        while True:
            was_open = connection.sock is not None
            try:
                connection.request("POST", self._target, body, headers)
                reply = connection.getresponse()
                reply.read(_MAX_REPLY_BYTES)
                if not reply.isclosed():
                    connection.close()
                return Answer(reply.status, reply.status, _retry_after_s(reply.getheader("Retry-After")))
            except (OSError, HTTPException) as error:
                connection.close()
                # A server may close a connection that has been idle.
                if not (was_open and isinstance(error, ConnectionError)):
                    return Answer(0, f"{type(error).__name__}: {error}")


def _split(url: str, name: str, schemes: tuple[str, ...] = tuple(_CONNECTIONS)) -> SplitResult:
    with suppress(ValueError, HTTPException):
        parts = urlsplit(url)
        if parts.scheme in schemes and parts.hostname and parts.hostname.encode("idna"):
            HTTPConnection(parts.hostname, parts.port or 1)  # It refuses a host with control characters.
            return parts
    beginnings = " or ".join(f"{scheme}://" for scheme in schemes)
    raise SettingsError(f"{name} must be a URL that begins with {beginnings} and a host")


def _proxy_for(webhook: SplitResult) -> tuple[tuple[str, int] | None, dict[str, str]]:
    """The proxy's host and port if there is one, and the headers that it needs."""
    url = getproxies().get(webhook.scheme)
    if not url or proxy_bypass(webhook.netloc):
        return None, {}
    proxy = _split(url if "://" in url else f"http://{url}", f"{webhook.scheme}_proxy", ("http",))
    login = base64.b64encode(unquote(f"{proxy.username}:{proxy.password or ''}").encode()).decode()
    headers = {"Proxy-Authorization": f"Basic {login}"} if proxy.username else {}
    return (proxy.hostname or "", proxy.port or HTTPConnection.default_port), headers


def _retry_after_s(header: str | None) -> float:
    """The header holds seconds or a date."""
    with suppress(ValueError, OverflowError):
        if header:
            is_seconds = header.strip().isdecimal()
            wait_s = int(header) if is_seconds else parsedate_to_datetime(header).timestamp() - time.time()
            return min(wait_s, _MAX_RETRY_AFTER_S)
    return 0.0
