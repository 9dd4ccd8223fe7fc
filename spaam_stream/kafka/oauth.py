"""Bearer tokens for SASL OAUTHBEARER: from a file, or by OAuth's client credentials grant (RFC 6749, 4.4)."""

import base64
import json
import threading
import time
import urllib.request
from http.client import HTTPException
from typing import Any
from urllib.parse import quote_plus, urlencode

from kafka.errors import SaslAuthenticationFailedError
from kafka.net.sasl.oauth import AbstractTokenProvider

from spaam_stream.settings.sections import KafkaSettings

# Of a token's life. The broker ends a session when its token expires, so a nearly spent one is of no use.
_RENEW_AFTER = 0.5
_UNSTATED_LIFE_S = 60.0
_MAX_REPLY_BYTES = 2**20


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *arguments: Any) -> None:
        """The secret would go along."""


class Tokens(AbstractTokenProvider):
    def __init__(self, settings: KafkaSettings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._token, self._renew_at = "", 0.0

    def token(self) -> str:
        """Without a token URL, the password is the token, and its file is read anew for each connection."""
        if not self._settings.sasl_oauth_token_url:
            return self._settings.secret("sasl_password")
        with self._lock:
            if not self._token or time.monotonic() >= self._renew_at:
                self._token, life_s = self._fetch()
                self._renew_at = time.monotonic() + _RENEW_AFTER * life_s
            return self._token

    def _fetch(self) -> tuple[str, float]:
        settings = self._settings
        login = f"{quote_plus(settings.sasl_username)}:{quote_plus(settings.secret('sasl_password'))}"
        scope = {"scope": settings.sasl_oauth_scope} if settings.sasl_oauth_scope else {}
        request = urllib.request.Request(
            settings.sasl_oauth_token_url,
            urlencode({"grant_type": "client_credentials"} | scope).encode(),
            {"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"},
        )
        try:
            with urllib.request.build_opener(_NoRedirect).open(
                request, timeout=settings.connect_timeout_s
            ) as reply:
                granted = json.loads(reply.read(_MAX_REPLY_BYTES))
            return str(granted["access_token"]), float(granted.get("expires_in", _UNSTATED_LIFE_S))
        except (OSError, HTTPException, ValueError, LookupError, TypeError) as error:
            cause = error if isinstance(error, OSError) else "its reply holds no access_token"
            raise SaslAuthenticationFailedError(f"sasl_oauth_token_url gave no token: {cause}") from None
