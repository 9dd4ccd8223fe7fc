import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._files import POSITIVE, cleaning_up_on_sigterm, output_options
from spaam_stream.cli._settings import settings_options
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_stream import SegmentBatch


@click.command(
    epilog="\b\nExample:\n  spaam export --bootstrap-servers localhost:9092 --feed north -o tracks.csv"
)
@click.option("--feed", required=True, metavar="NAME", help="The feed's name.")
@output_options
@click.option(
    "--until",
    type=click.Choice(["end", "idle", "now"]),
    default="end",
    show_default=True,
    help="Wait for the feed's end, also stop when it goes idle, or take what there is.",
)
@click.option(
    "--timeout", "timeout_s", type=POSITIVE, metavar="SECONDS", help="Fail after so long a silence."
)
@click.option("--crs", metavar="CRS", help="Write a lon/lat feed in this coordinate system.")
@click.option(
    "--pixel-size", "pixel_size_m", type=POSITIVE, metavar="METRES", help="Write x and y in pixels."
)
@settings_options("kafka")
def command(
    feed: str,
    output: str,
    output_format: str | None,
    iso_time: bool,
    until: str,
    timeout_s: float | None,
    crs: str | None,
    pixel_size_m: float | None,
    config: Config,
) -> None:
    """Read a feed's segments until it ends, and write the same table as `spaam track`.

    It may start before, during or after the feed. If the name has been used again after an end, the
    latest run is written.
    """
    from spaam_core.formats import TrackWriter
    from spaam_core.formats.geometry.coordinates import Coordinates
    from spaam_stream.client.export import LatestRun, collect
    from spaam_stream.client.replay import require_feed_name
    from spaam_stream.kafka.connection import Connector

    require_feed_name(feed)
    _try_output(output, output_format, iso_time)
    converted = Coordinates(False, crs, pixel_size_m) if crs or pixel_size_m else None
    with cleaning_up_on_sigterm(), LatestRun() as run:
        click.echo(f"Reading {feed} until {until}...", err=True)
        collect(Connector(config.kafka), feed, run, until, timeout_s)
        lonlat = bool(run.last and run.last.lonlat) if run.lonlat is None else run.lonlat
        if converted and converted.lonlat != lonlat:
            raise InputError("--crs is for a feed in lon/lat, and --pixel-size for one in x and y")
        tracks = points = 0
        with TrackWriter(
            output,
            lonlat=lonlat,
            format=output_format,
            interpolated=run.interpolated,
            coordinates=converted,
            attributes=run.attributes,
            iso_time=iso_time,
            frame_times=(time for batch in run for time in batch.frame_times),
            first_frame=_first_frame(run),
        ) as writer:
            for batch in run:
                writer.write(batch.segments)
                tracks, points = (
                    tracks + int(batch.segments.starts.sum()),
                    points + len(batch.segments.points),
                )
    click.echo(f"Wrote {tracks:,} tracks with {points:,} points to {output}.", err=True)


def _first_frame(run: Iterable["SegmentBatch"]) -> int:
    """Segments number only the frames that have points, so those before the first are counted back."""
    earlier = 0
    for batch in run:
        if len(points := batch.segments.points):
            return max(
                int(points.frame.min()) - earlier - sum(t < points.time.min() for t in batch.frame_times), 0
            )
        earlier += len(batch.frame_times)
    return 1


def _try_output(output: str, output_format: str | None, iso_time: bool) -> None:
    """Now, and not after hours of waiting for the feed to end."""
    from spaam_core.formats.tracks.write import track_format

    track_format(output, output_format, iso_time)
    folder = os.path.dirname(os.path.abspath(output))
    if output != "-" and not os.path.exists(output) and not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {output}: the folder {folder} is missing or not writable")
