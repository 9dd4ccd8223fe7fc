from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.config import Config

if TYPE_CHECKING:
    from spaam_core import RoadMap

_EXAMPLES = """\b
Examples:
  spaam view tracks.csv --roads roads.geojson --open
  spaam view --bootstrap-servers localhost:9092 --roads roads.geojson"""


@click.command(epilog=_EXAMPLES)
@click.argument("tracks", required=False, type=click.Path(exists=True, dir_okay=False, allow_dash=True))
@click.option(
    "--roads",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A map, for every feed that has none of its own in the settings.",
)
@click.option("--feed", metavar="NAME", help="Read only this feed.")
@click.option("--from-start", is_flag=True, help="Read the topic's older segments too, to see ended feeds.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True, help="0 is any.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="A host name that browsers may use.")
@click.option("--open", "open_page", is_flag=True, help="Open the page in a browser.")
@settings_options("kafka")
def command(
    tracks: str | None,
    roads: Path | None,
    feed: str | None,
    from_start: bool,
    host: str,
    port: int,
    allow_host: tuple[str, ...],
    open_page: bool,
    config: Config,
) -> None:
    """Show tracks on a map in the browser, until Ctrl-C.

    With a TRACKS file it plays that back. Without one it shows the live feeds in Kafka.
    """
    from spaam_stream.viewer.browser import open_in_browser
    from spaam_stream.viewer.server import Source, ViewerServer

    if tracks and (feed or from_start):
        raise click.UsageError("--feed and --from-start are for live feeds; leave them out, or the file")
    roads_of = _read_maps(roads, config)
    source: Source
    with ExitStack() as stack:
        if tracks:
            from spaam_core.formats import read_tracks
            from spaam_stream.viewer.recording import Recording

            table = read_tracks(tracks)
            source = Recording(Path(table.name).name, table.points, table.lonlat, roads_of(""))
        else:
            from spaam_stream.viewer.live import LiveFeeds
            from spaam_stream.viewer.topics import following

            source = feeds = LiveFeeds(roads_of)
            stack.enter_context(following(config.kafka, feeds, "earliest" if from_start else "latest", feed))
        server = stack.enter_context(ViewerServer(source, host, port, allow_host))
        stop = stop_on_signals()
        click.echo(f"The map is at {server.url} (Ctrl-C ends it)")
        if open_page:
            open_in_browser(server.url)
        while not stop.wait(0.5):
            pass


def _read_maps(roads: Path | None, config: Config) -> Callable[[str], "RoadMap | None"]:
    """All are read now, so that a bad one is named at the start."""
    from spaam_core import read_roads

    default = roads or config.roads
    own = {name: feed.roads for name, feed in config.feeds.items() if feed.roads != config.roads}
    maps = {path: read_roads(path) if path else None for path in {default, *own.values()}}
    return lambda feed: maps[own.get(feed, default)]
