"""A connection to a TAK server or viewer."""

import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

from spaam_core.data.errors import SettingsError

_TIMEOUT_S = 10.0
# TAK's own settings call TLS "ssl".
_SCHEMES = {"tcp": "tcp", "tls": "tls", "ssl": "tls", "udp": "udp"}


class Link:
    """`open` and `send` raise `OSError`, after which it may be opened again.

    For tls://, the files are PEM, `password` opens the key, and `server_name` is the name that the server's
    certificate must have, if that is not the host of `url`.
    """

    def __init__(
        self,
        url: str,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
        password: str = "",
        server_name: str | None = None,
    ) -> None:
        try:
            parts = urlsplit(url)
            self._scheme, self._address = _SCHEMES[parts.scheme], (parts.hostname or "", parts.port or 0)
            self._address[0].encode("idna")
        except (ValueError, KeyError):
            self._address = "", 0
        if not all(self._address) or parts.username is not None:
            shown = url.rpartition("@")[2]  # What stands before an @ may be a password.
            raise SettingsError(
                f"the address is {shown!r}; it must be tcp://, tls:// or udp:// and HOST:PORT"
            )
        if self._scheme != "tls" and (ca_file or cert_file or key_file or server_name):
            raise SettingsError(f"certificates are given, but {url} is not encrypted; use tls://")
        if key_file and not cert_file:
            raise SettingsError("--key needs its certificate; give --cert too")
        self.url, self._server_name = url, server_name or self._address[0]
        self._tls = _tls_context(ca_file, cert_file, key_file, password) if self._scheme == "tls" else None
        self._socket: socket.socket | None = None

    def open(self) -> None:
        if self._scheme == "udp":
            family, kind, _, _, peer = socket.getaddrinfo(*self._address, type=socket.SOCK_DGRAM)[0]
            self._socket, self._peer = socket.socket(family, kind), peer
            return
        opened = socket.create_connection(self._address, _TIMEOUT_S)
        self._socket = (
            self._tls.wrap_socket(opened, server_hostname=self._server_name) if self._tls else opened
        )

    def send(self, message: bytes) -> None:
        if self._socket is None:
            self.open()
        assert self._socket is not None
        if self._scheme == "udp":
            self._socket.sendto(message, self._peer)
        else:
            self.listen()
            self._socket.sendall(message)

    def listen(self) -> None:
        """A server sends each client what the others say, and drops one that does not read."""
        if self._socket is None or self._scheme == "udp":
            return
        self._socket.settimeout(0)
        with suppress(BlockingIOError, ssl.SSLWantReadError):
            for _ in range(64):
                if not self._socket.recv(1 << 16):
                    raise ConnectionResetError("the server hung up")
        self._socket.settimeout(_TIMEOUT_S)

    def close(self) -> None:
        if self._socket is not None:
            with suppress(OSError):  # Closing with unread input would discard what is still on its way out.
                self.listen()
            self._socket.close()
        self._socket = None


def _tls_context(
    ca_file: str | None, cert_file: str | None, key_file: str | None, password: str
) -> ssl.SSLContext:
    path = ca_file
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if path := cert_file:
            # A function, since without a password OpenSSL would ask for one at the terminal.
            context.load_cert_chain(path, key_file, lambda: password)
    except OSError as error:
        raise SettingsError(
            f"cannot load {path} ({error.strerror}); it must be PEM, and a key with a password needs "
            "--key-password-file. `openssl pkcs12 -legacy -in FILE.p12 -out FILE.pem -nodes` converts "
            "TAK's files; before OpenSSL 3, leave out -legacy"
        ) from None
    return context
