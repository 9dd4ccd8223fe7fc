from collections import Counter
from pathlib import Path
from typing import Any

import click

from spaam_stream.cli._files import INPUT_FILE, cleaning_up_on_sigterm, refuse_to_overwrite
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._tracks import tracks_options
from spaam_stream.cli._values import MEMBER_SETTINGS, read_secret
from spaam_stream.settings.config import Config

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command(
    epilog="\b\nExamples:\n  spaam alerts --rules rules.geojson --bootstrap-servers localhost:9092\n"
    "  spaam alerts tracks.csv --rules rules.geojson -o events.csv"
)
@click.argument("tracks", type=INPUT_FILE, required=False)
@click.option("--rules", required=True, type=_FILE, help="GeoJSON: zones and lines, each with a name.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    help="With TRACKS: a .csv, .jsonl or .geojson file.  [default: CSV on standard output]",
)
@click.option("--feed", metavar="NAME", help="With TRACKS: the feed that the events and their ids are of.")
@click.option("--webhook", metavar="URL", help="Post each event there, until it is accepted.")
@click.option("--early-webhook", metavar="URL", help="Post each early event there, and later its verdict.")
@click.option("--webhook-token-file", type=_FILE, help="A file with the webhooks' bearer token.")
@click.option(
    "--webhook-batch",
    type=click.IntRange(1, 10_000),
    default=1,
    metavar="N",
    help="Above 1, post JSON arrays of up to so many events. It holds none back.",
)
@tracks_options
@settings_options(
    "kafka", also=(*MEMBER_SETTINGS, "commit_timeout_s", "bad_snapshot", "max_stop_s"), metrics_port=9465
)
def command(
    tracks: str | None,
    rules: Path,
    output: str | None,
    feed: str | None,
    webhook: str | None,
    early_webhook: str | None,
    webhook_token_file: Path | None,
    webhook_batch: int,
    units: dict[str, Any],
    config: Config,
) -> None:
    """Turn tracks into events: entering, leaving, crossing, stopping, dwelling, speeding, trips and counts.

    It reads the segments of all feeds and writes to the events topic, exactly once, until SIGTERM or Ctrl-C.
    Instances with the same topic prefix share the feeds. With a TRACKS file, it writes that file's events.
    """
    urls = webhook, early_webhook
    if (webhook_token_file or webhook_batch > 1) and not any(urls):
        raise click.UsageError("--webhook-token-file and --webhook-batch need --webhook or --early-webhook")
    if tracks is None:
        if output or feed or units:
            raise click.UsageError(
                "--output, --feed and units go with a TRACKS file; on Kafka, all feeds are read"
            )
        from spaam_stream.alerts.consumer import Alerts
        from spaam_stream.alerts.webhook import Webhook
        from spaam_stream.cli._instance import run_instance

        token = read_secret(webhook_token_file)
        webhooks = [Webhook(url, token, webhook_batch) if url else None for url in urls]
        run_instance(config, lambda: Alerts(config, rules, *webhooks))
    if any(urls):
        raise click.UsageError("--webhook is for live feeds; leave out TRACKS")
    _from_file(tracks, rules, output or "-", feed or "", units, config)


def _from_file(
    tracks: str, rules_path: Path, output: str, feed: str, units: dict[str, Any], config: Config
) -> None:
    from spaam_core.formats import read_tracks
    from spaam_stream.alerts import events_of, read_rules
    from spaam_stream.alerts.files import event_format, write_events

    event_format(output)
    refuse_to_overwrite(output, tracks, rules_path)
    rules, table = read_rules(rules_path), read_tracks(tracks, **units)
    max_stop_s = config.feed(feed).tracker.max_stop_s
    events = events_of(table, rules, feed, max_stop_s)
    with cleaning_up_on_sigterm():
        write_events(output, events, lonlat=table.lonlat)
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(e.kind for e in events).most_common())
    click.echo(
        f"{len(events):,} events from {len(rules):,} rules" + (f": {kinds}" if kinds else ""), err=True
    )
