"""Kinds of value that the consumers' flags take."""

import math
import re
from pathlib import Path
from typing import Any

import click

from spaam_core.data.errors import SettingsError

_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
# Those of the service's settings that any member of a consumer group has.
MEMBER_SETTINGS = ("metrics_host", "metrics_port", "session_timeout_s", "log_level", "log_format")


class Duration(click.ParamType):
    """It must have a unit, since 30 could be meant as days and taken as seconds."""

    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([smhdw])\s*", str(value), re.ASCII)
        if not match or float(match[1]) * _UNITS_S[match[2]] < 1:
            self.fail(
                f"{value!r} must be at least a second, with a unit: 90s, 15m, 12h, 30d or 2w", param, ctx
            )
        return float(match[1]) * _UNITS_S[match[2]]


class Moment(click.ParamType):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        from spaam_core.formats.table.dates import seconds_of

        try:
            seconds = float(value)
        except ValueError:
            try:
                seconds = seconds_of(value.strip())
            except ValueError as error:
                self.fail(f"{value!r}: {error}", param, ctx)
        return seconds if not math.isnan(seconds) else self.fail("it must be a time", param, ctx)


class Finite(click.FloatRange):
    """A positive number. click's own range lets NaN through."""

    def __init__(self, most: float) -> None:
        super().__init__(min=0, max=most, min_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        return number if not math.isnan(number) else self.fail("it must be a number", param, ctx)


def read_secret(path: str | Path | None) -> str:
    """A token or password, which is given as a file since flags show in process lists. Empty without one."""
    try:
        return Path(path).read_text("utf-8-sig").strip() if path else ""
    except (OSError, UnicodeError):
        raise SettingsError(f"cannot read {path}; it must hold the secret as text") from None
