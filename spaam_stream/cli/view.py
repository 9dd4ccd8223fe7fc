"""`spaam view`: tracks on a map in the browser."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from spaam_stream.cli._background import background_options
from spaam_stream.cli._files import INPUT_FILE
from spaam_stream.cli._settings import settings_options
from spaam_stream.cli._signals import stop_on_signals
from spaam_stream.cli._tracks import tracks_options
from spaam_stream.settings.config import Config

if TYPE_CHECKING:
    from spaam_core import RoadMap
    from spaam_stream.viewer.live import RoadsOf

_EXAMPLES = """\b
Examples:
  spaam view tracks.csv --roads roads.geojson --open
  spaam view --bootstrap-servers localhost:9092 --roads roads.geojson
  spaam view --archive archive --rules rules.geojson --edit-rules --background city.mbtiles"""


@click.command(epilog=_EXAMPLES)
@click.argument("tracks", required=False, type=INPUT_FILE)
@click.option(
    "--roads",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A map, for every feed that has none of its own in the settings.",
)
@background_options
@click.option("--rules", type=click.Path(dir_okay=False, path_type=Path), help="Zones and lines to show.")
@click.option("--edit-rules", is_flag=True, help="Let the page save to that file, which is made if need be.")
@click.option(
    "--archive",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder of `spaam archive`, to rewind live feeds from.",
)
@click.option("--detections", type=INPUT_FILE, help="Those that TRACKS was made from, to show as a layer.")
@tracks_options
@click.option("--feed", metavar="NAME", help="Read only this feed.")
@click.option("--from-start", is_flag=True, help="Read the topic's older segments too, to see ended feeds.")
@click.option("--host", default="127.0.0.1", show_default=True, help="The address to listen on.")
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True, help="0 is any.")
@click.option("--allow-host", multiple=True, metavar="NAME", help="A host name that browsers may use.")
@click.option(
    "--token-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="A file with the token that the page must give.  [default: SPAAM_VIEWER_TOKEN, or none]",
)
@click.option("--open", "open_page", is_flag=True, help="Open the page in a browser.")
@settings_options("kafka")
def command(
    tracks: str | None,
    roads: Path | None,
    background: Path | None,
    background_crs: str | None,
    rules: Path | None,
    edit_rules: bool,
    archive: Path | None,
    detections: str | None,
    units: dict[str, Any],
    feed: str | None,
    from_start: bool,
    host: str,
    port: int,
    allow_host: tuple[str, ...],
    token_file: Path | None,
    open_page: bool,
    config: Config,
) -> None:
    """Show tracks on a map in the browser, until Ctrl-C.

    With a TRACKS file it plays that back. Without one it shows the live feeds in Kafka.
    """
    from spaam_core.formats.backgrounds import read_background
    from spaam_stream.viewer.access import exposure, read_token
    from spaam_stream.viewer.archived import ArchiveReader
    from spaam_stream.viewer.browser import open_in_browser
    from spaam_stream.viewer.live import LiveFeeds
    from spaam_stream.viewer.recording import read_recording
    from spaam_stream.viewer.routes import Source
    from spaam_stream.viewer.rulebook import Rulebook
    from spaam_stream.viewer.server import ViewerServer
    from spaam_stream.viewer.topics import following

    if tracks and (feed or from_start or archive):
        raise click.UsageError(
            "--feed, --from-start and --archive are for live feeds; leave them out, or the file"
        )
    if not tracks and (units or detections):
        raise click.UsageError(
            "--crs, --pixel-size, --fps, --time-unit and --detections are for a TRACKS file; "
            "name one, or leave them out"
        )
    if edit_rules and not rules:
        raise click.UsageError("--edit-rules needs --rules, the file to save to")
    token, rulebook = read_token(token_file), Rulebook(rules, editable=edit_rules)
    crs = pixel_size_m = ground = None
    source: Source
    with ExitStack() as stack:
        if tracks:
            source = recording = read_recording(tracks, roads or config.roads, units, detections)
            crs, pixel_size_m = recording.table.crs, recording.table.pixel_size_m
        else:
            source = feeds = LiveFeeds(
                _read_maps(roads or config.roads, config), ArchiveReader(archive, feed) if archive else None
            )
            stack.enter_context(following(config.kafka, feeds, "earliest" if from_start else "latest", feed))
        if background:
            ground = read_background(
                background, background_crs or crs, pixel_size_m, y_down=bool(pixel_size_m)
            )
        server = stack.enter_context(
            ViewerServer(source, host, port, allow_host, token=token, rules=rulebook, background=ground)
        )
        if warning := exposure(server.socket.getsockname()[0], token):
            click.echo(f"Warning: {warning}", err=True)
        stop = stop_on_signals()
        click.echo(f"The map is at {server.url} (Ctrl-C ends it)")
        if open_page:
            open_in_browser(server.url)
        while not stop.wait(0.5):
            pass


def _read_maps(default: Path | None, config: Config) -> "RoadsOf":
    """All are read now, so that a bad one is named at the start."""
    from spaam_core.formats.maps.read import in_lonlat, read_roads

    own = {name: feed.roads for name, feed in config.feeds.items() if feed.roads != config.roads}
    maps: dict[tuple[Path | None, bool], RoadMap] = {}
    for path in filter(None, {default, *own.values()}):
        roads = maps[path, False] = read_roads(path)
        maps[path, True] = in_lonlat(roads, str(path))
    return lambda feed, lonlat: maps.get((own.get(feed, default), lonlat))
