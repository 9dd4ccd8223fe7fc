import time
from dataclasses import asdict

import click

from spaam_stream.cli._report import json_option, print_json, print_table, since_option
from spaam_stream.cli._settings import settings_options
from spaam_stream.settings.config import Config


@click.command(epilog="\b\nExample:\n  spaam feeds --bootstrap-servers localhost:9092")
@since_option
@json_option
@settings_options("kafka")
def command(since_s: float, as_json: bool, config: Config) -> None:
    """List the feeds, with their state, delay and rejections.

    The delay is the age of the oldest frame that is not final. It is about the lag while all is well.
    """
    from spaam_stream.client.directory import feeds, require_prefix
    from spaam_stream.kafka.connection import Connector

    require_prefix(connector := Connector(config.kafka))
    found, now = feeds(connector, since_s), time.time()
    if as_json:
        for status in found:
            print_json(asdict(status))
        return
    rows = [
        (
            each.feed or "(unnamed)",
            each.state,
            each.last_frame_at and f"{_span(now - each.last_frame_at)} ago",
            None if each.delay_s is None else _span(each.delay_s),
            ", ".join(f"{count:,} {reason}" for reason, count in each.rejections.items()),
        )
        for each in found
    ]
    print_table(("FEED", "STATE", "LAST FRAME", "DELAY", "REJECTIONS"), rows)


def _span(seconds: float) -> str:
    for unit, length_s in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length_s:
            return f"{seconds / length_s:.0f} {unit}"
    return f"{max(0.0, seconds):.0f} s"
