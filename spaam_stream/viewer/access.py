"""The access token, and when its lack deserves a warning."""

import ipaddress
import os
import re
from pathlib import Path

from spaam_core.data.errors import InputError, SettingsError
from spaam_core.formats.files.text import read_text

VARIABLE = "SPAAM_VIEWER_TOKEN"


def read_token(file: Path | None) -> str:
    """From the file, or else the environment. Empty if there is none."""
    try:
        token = (read_text(file) if file else os.environ.get(VARIABLE, "")).strip()
    except (InputError, OSError) as error:
        raise SettingsError(f"cannot read the token from {file}: {error}") from None
    # An empty file is a secret that failed to arrive, and must not open the viewer to all.
    if (file or token) and not re.fullmatch(r"[!-~]{8,512}", token):
        raise SettingsError(
            f"{file or VARIABLE} holds no usable token; it must be 8 to 512 ASCII characters without spaces, "
            "such as `openssl rand -hex 16` prints"
        )
    return token


def exposure(address: str, token: str) -> str | None:
    """The warning for a viewer that is bound to this address, if it needs one."""
    if token or ipaddress.ip_address(address).is_loopback:
        return None
    return (
        f"the viewer listens on {address} without a token, so anybody who can reach it can see the tracks; "
        f"set {VARIABLE} or give --token-file"
    )
