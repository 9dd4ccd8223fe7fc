"""Rows for a person, or for a program."""

import json
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import click

from spaam_stream.cli._values import Duration

since_option = click.option(
    "--since",
    "since_s",
    type=Duration(),
    default="1d",
    show_default=True,
    help="How far back dead letters are read.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON Lines in place of a table.")

# A feed's clock that is past 2001 is taken to count from 1970.
_DATES = (1e9, 1e11)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, err: bool = False) -> None:
    lines = [list(header), *([printable("-" if c in (None, "") else str(c)) for c in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip(), err=err)


def print_json(row: object, *, err: bool = False) -> None:
    click.echo(json.dumps(row, allow_nan=False), err=err)


def printable(text: str) -> str:
    """What a producer sent must not be able to steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def moment(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if not _DATES[0] < seconds < _DATES[1]:
        return f"{seconds:.1f}"
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
