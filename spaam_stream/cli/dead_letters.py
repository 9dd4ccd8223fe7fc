import heapq
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._report import json_option, moment, print_json, print_table, since_option
from spaam_stream.cli._settings import settings_options
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_stream import DeadLetter


@click.command(epilog="\b\nExample:\n  spaam dead-letters --feed north --since 1h")
@click.option("--feed", metavar="NAME", help="Only those of this feed.")
@since_option
@click.option(
    "--limit", type=click.IntRange(1), default=20, show_default=True, help="Show the latest so many."
)
@json_option
@settings_options("kafka")
def command(feed: str | None, since_s: float, limit: int, as_json: bool, config: Config) -> None:
    """Show what the service refused, and why. With --json, each has the message itself."""
    import msgspec

    from spaam_stream.client.directory import dead_letters, require_prefix, why_silent
    from spaam_stream.kafka.connection import Connector

    require_prefix(connector := Connector(config.kafka))
    reasons: Counter[str] = Counter()

    def counted() -> Iterator[tuple[float, "DeadLetter"]]:
        for stamp_s, letter in dead_letters(connector, since_s):
            if feed in (None, letter.feed):
                reasons[letter.reason] += 1
                yield stamp_s, letter

    latest = heapq.nlargest(limit, counted(), key=lambda each: (each[0], each[1].offset))[::-1]
    if not latest and feed is not None and (mistake := why_silent(connector, feed)):
        raise InputError(mistake)
    if as_json:
        for stamp_s, letter in latest:
            print_json({"time": stamp_s} | msgspec.structs.asdict(letter))
    elif latest:
        rows = [(moment(at), x.feed, f"{x.partition}:{x.offset}", x.reason, x.detail) for at, x in latest]
        print_table(("TIME", "FEED", "OFFSET", "REASON", "DETAIL"), rows)
    counts = ", ".join(f"{count:,} {reason}" for reason, count in reasons.most_common())
    click.echo(f"In all: {counts}." if counts else "Nothing was refused in that time.", err=True)
