from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spaam_stream.cli._files import INPUT_FILE, cleaning_up_on_sigterm, refuse_to_overwrite
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._values import MEMBER_SETTINGS, read_secret
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_stream.alerts.consumer import Alerts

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
@click.option("--webhook-token-file", type=_FILE, help="A file with the webhook's bearer token.")
@settings_options(
    "kafka", also=(*MEMBER_SETTINGS, "commit_timeout_s", "bad_snapshot", "max_stop_s"), metrics_port=9465
)
def command(
    tracks: str | None,
    rules: Path,
    output: str | None,
    feed: str | None,
    webhook: str | None,
    webhook_token_file: Path | None,
    config: Config,
) -> None:
    """Turn tracks into events: entering, leaving, crossing, stopping, dwelling, speeding and counts.

    It reads the segments of all feeds and writes to the events topic, exactly once, until SIGTERM or Ctrl-C.
    Instances with the same topic prefix share the feeds. With a TRACKS file, it writes that file's events.
    """
    if webhook_token_file and not webhook:
        raise click.UsageError("--webhook-token-file needs --webhook")
    if tracks is None:
        if output or feed:
            raise click.UsageError("--output and --feed go with a TRACKS file; on Kafka, all feeds are read")
        from spaam_stream.cli._instance import run_instance

        run_instance(config, lambda: _instance(config, rules, webhook, webhook_token_file))
    if webhook:
        raise click.UsageError("--webhook is for live feeds; leave out TRACKS")
    _from_file(tracks, rules, output or "-", feed or "", config)


def _instance(config: Config, rules: Path, url: str | None, token_file: Path | None) -> "Alerts":
    from spaam_stream.alerts.consumer import Alerts
    from spaam_stream.alerts.webhook import Webhook

    token = read_secret(token_file)
    return Alerts(config, rules, Webhook(url, token) if url else None)


def _from_file(tracks: str, rules_path: Path, output: str, feed: str, config: Config) -> None:
    from spaam_core.formats import read_tracks
    from spaam_stream.alerts import find_events, read_rules
    from spaam_stream.alerts.files import event_format, write_events

    event_format(output)
    refuse_to_overwrite(output, tracks, rules_path)
    rules, table = read_rules(rules_path), read_tracks(tracks)
    max_stop_s = config.feed(feed).tracker.max_stop_s
    events = find_events(table.points, rules, lonlat=table.lonlat, feed=feed, max_stop_s=max_stop_s)
    with cleaning_up_on_sigterm():
        write_events(output, events, lonlat=table.lonlat)
    kinds = ", ".join(f"{count:,} {kind}" for kind, count in Counter(e.kind for e in events).most_common())
    click.echo(
        f"{len(events):,} events from {len(rules):,} rules" + (f": {kinds}" if kinds else ""), err=True
    )
