"""What a user may choose about Kafka and the service. `docs/settings.md` describes each setting."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spaam_core.data.checks import check_settings, setting
from spaam_core.data.errors import SettingsError
from spaam_core.formats import DATUMS

_ADDRESS = re.compile(r"\s*(\[[0-9a-fA-F:.]+\]|[\w.-]+)(:(?P<port>\d{1,5}))?\s*")
# A secret is sent there, so plain HTTP will do on loopback only.
_SAFE_URL = re.compile(r"(https://[\w.-]+|http://(localhost|127\.0\.0\.1))(:\d{1,5})?(/[!-~]*)?", re.ASCII)


def _secret() -> Any:
    """Taken from a variable only: flags show in process lists, and settings files get committed."""
    return field(default="", repr=False, metadata={"secret": True, "within": None, "among": ()})


def _check_name(key: str, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", name):
        raise SettingsError(f"{key} is {name!r}; it must be 1 to 200 letters, digits, '.', '_' or '-'")


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    """How to reach Kafka, and the topics there."""

    bootstrap_servers: str = setting("localhost:9092", "Brokers, as host:port with commas between.")
    topic_prefix: str = setting("spaam", "Begins each topic's name, and names the consumer group.")
    partitions: int = setting(4, "Partitions of a topic that is created.", within=(1, 500))
    replication_factor: int = setting(
        0, "Of a topic that is created; 0 is the broker's, raised to 3 if it can be.", within=(0, 100)
    )
    max_message_bytes: int = setting(
        32 * 2**20, "The largest frame message, uncompressed.", within=(2**20, 2**26)
    )
    message_format: str = setting(
        "json", "Of the frames, segments and positions that are sent. Both are read.", among=("json", "arrow")
    )
    connect_timeout_s: float = setting(10.0, "How long one attempt to connect lasts.", within=(0.1, 600))
    client_id: str = setting("spaam", "Names this program in the brokers' logs and quotas.")
    security_protocol: str = setting(
        "PLAINTEXT", "TLS, SASL, both or neither.", among=("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
    )
    sasl_mechanism: str = setting(
        "SCRAM-SHA-512", "How to log in.", among=("SCRAM-SHA-512", "SCRAM-SHA-256", "PLAIN", "OAUTHBEARER")
    )
    sasl_username: str = setting("", "The SASL user.")
    sasl_password: str = _secret()
    sasl_password_file: str = setting("", "A file with the password, or set SPAAM_SASL_PASSWORD.")
    sasl_oauth_token_url: str = setting("", "Where OAUTHBEARER gets tokens; without it, the password is one.")
    sasl_oauth_scope: str = setting("", "The scope to ask for there.")
    ssl_ca_file: str = setting("", "PEM certificates to trust, in place of the system's.")
    ssl_cert_file: str = setting("", "A PEM client certificate.")
    ssl_key_file: str = setting("", "Its key, unless the certificate's file holds it.")
    ssl_key_password: str = _secret()
    ssl_key_password_file: str = setting("", "A file with its password, or set SPAAM_SSL_KEY_PASSWORD.")

    def __post_init__(self) -> None:
        check_settings(self)
        for server in self.bootstrap_servers.split(","):
            address = _ADDRESS.fullmatch(server)
            if not address or not 0 < int(address["port"] or 1) < 2**16:
                shown = repr(server.rpartition("@")[2])  # What stands before an @ may be a password.
                raise SettingsError(f"bootstrap_servers holds {shown}; it must be host:port, with no more")
        _check_name("topic_prefix", self.topic_prefix)
        _check_name("client_id", self.client_id)
        self._check_security()

    def _check_security(self) -> None:
        protocol = self.security_protocol
        has_password = self.sasl_password or self.sasl_password_file
        is_oauth = protocol.startswith("SASL") and self.sasl_mechanism == "OAUTHBEARER"
        has_user = self.sasl_username or (is_oauth and not self.sasl_oauth_token_url)
        if self.sasl_oauth_token_url and not is_oauth:
            raise SettingsError("sasl_oauth_token_url is set; use SASL_SSL, with sasl_mechanism OAUTHBEARER")
        if self.sasl_oauth_token_url and not _SAFE_URL.fullmatch(self.sasl_oauth_token_url):
            raise SettingsError("sasl_oauth_token_url must begin with https://, and hold no user or password")
        if protocol.startswith("SASL") and not (has_user and has_password):
            raise SettingsError(
                f"security_protocol {protocol} needs sasl_username, "
                "and SPAAM_SASL_PASSWORD or sasl_password_file"
            )
        # Left unused, these would let a user believe that the connection is protected.
        if self.sasl_username and not protocol.startswith("SASL"):
            raise SettingsError(f"sasl_username is set, but security_protocol is {protocol}; use SASL_SSL")
        for name in ("ssl_ca_file", "ssl_cert_file"):
            if getattr(self, name) and not protocol.endswith("SSL"):
                raise SettingsError(
                    f"{name} is set, but security_protocol is {protocol}; use SSL or SASL_SSL"
                )

    def secret(self, name: str) -> str:
        path = getattr(self, f"{name}_file")
        if getattr(self, name) or not path:
            return getattr(self, name)
        try:
            return Path(path).read_text("utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8"
            raise SettingsError(f"{name}_file cannot be read: {cause}") from None


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    """How `spaam serve` behaves."""

    metrics_host: str = setting("127.0.0.1", "The address of /metrics, /healthz and /readyz.")
    metrics_port: int = setting(9464, "Their port; 0 takes a free one.", within=(0, 65535))
    idle_timeout_s: float = setting(60.0, "So long a silence ends a feed's tracks.", within=(0.1, 86400))
    reorder_wait_s: float = setting(2.0, "How long a frame waits for a missing one.", within=(0, 600))
    reorder_frames: int = setting(5, "How many frames may wait for a missing one.", within=(2, 100))
    reduce_effort: str = setting(
        "live", "Which feeds get less effort when they fall behind.", among=("live", "always", "never")
    )
    max_delay_s: float = setting(5.0, "A feed is behind when frames wait so long.", within=(0.01, 86400))
    max_detections: int = setting(200_000, "The most detections in a frame.", within=(1, 10**7))
    max_feeds: int = setting(64, "The most open feeds in one instance.", within=(1, 1000))
    terrain: str = setting("", "An elevation GeoTIFF, where the rays from a pose end.")
    terrain_heights: str = setting("auto", "What its heights are above.", among=("auto", *DATUMS))
    session_timeout_s: float = setting(
        10.0, "An instance silent for so long loses its feeds.", within=(1, 300)
    )
    instance_id: str = setting("", "A name of its own, under which a restarted instance keeps its feeds.")
    commit_timeout_s: float = setting(30.0, "A longer transaction is given up.", within=(1, 600))
    bad_snapshot: str = setting(
        "refuse", "What to do with a snapshot that cannot be resumed.", among=("refuse", "discard")
    )
    log_level: str = setting("info", "The least that is logged.", among=("debug", "info", "warning", "error"))
    log_format: str = setting("json", "JSON lines, or text.", among=("json", "text"))

    def __post_init__(self) -> None:
        check_settings(self)
        if self.instance_id:
            _check_name("instance_id", self.instance_id)
