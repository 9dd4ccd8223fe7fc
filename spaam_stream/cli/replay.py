import math

import click

from spaam_stream.cli._files import DetectionFile, detection_options
from spaam_stream.cli._settings import settings_options
from spaam_stream.settings.config import Config


@click.command(
    epilog="\b\nExample:\n  spaam replay detections.csv --bootstrap-servers localhost:9092 --feed north"
)
@click.option("--feed", required=True, metavar="NAME", help="The feed's name.")
@click.option(
    "--speed",
    type=click.FloatRange(min=0),
    default=1.0,
    show_default=True,
    metavar="X",
    help="Times real time; 0 means no waiting.",
)
@click.option("--end/--no-end", default=True, help="End the feed after its last frame.  [default: end]")
@detection_options
@settings_options("kafka")
def command(detections: DetectionFile, feed: str, speed: float, end: bool, config: Config) -> None:
    """Send a file of detections as a live feed, then end it. It fails if the service refuses all of it."""
    from tqdm import tqdm

    from spaam_stream.client.refusals import Refusals
    from spaam_stream.client.replay import replay, require_feed_name
    from spaam_stream.kafka.connection import Connector

    if math.isnan(speed):
        raise click.BadParameter("it must be a number", param_hint="--speed")
    require_feed_name(feed)
    connector, source = Connector(config.kafka), detections.read()
    frames = tqdm(source.parts(), total=len(source), unit="frame", disable=None)
    with Refusals(connector, feed) as refusals, frames:
        replay(connector, feed, frames, lonlat=source.lonlat, speed=speed, end=end)
    click.echo(f"Sent {len(source):,} frames with {source.detection_count:,} detections as {feed}.", err=True)
    if warning := refusals.verdict(len(source)):
        click.echo(f"Warning: {warning}", err=True)
