"""Structured logs on standard error."""

import json
import logging
from datetime import UTC, datetime

from spaam_stream.settings.config import Config

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool, secrets: list[str]) -> None:
        super().__init__()
        self._as_json, self._secrets = as_json, [secret for secret in secrets if secret]

    def format(self, record: logging.LogRecord) -> str:
        fields = {name: value for name, value in vars(record).items() if name not in _STANDARD}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        fields = {
            name: self._hide(value) if isinstance(value, str) else value for name, value in fields.items()
        }
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), self._hide(record.getMessage())
        if self._as_json:
            head = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(head | fields, default=str)
        return " ".join([time, level, message, *(f"{name}={value!r}" for name, value in fields.items())])

    def _hide(self, text: str) -> str:
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text


def configure_logs(config: Config) -> None:
    secrets = [config.kafka.secret(name) for name in ("sasl_password", "ssl_key_password")]
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(config.service.log_format == "json", secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for package in ("spaam_core", "spaam_stream"):
        logging.getLogger(package).setLevel(config.service.log_level.upper())
    # The library logs every retry, and below warnings its requests, which hold the SASL exchange.
    logging.getLogger("kafka").propagate = config.service.log_level == "debug"
