"""`spaam plot`: draw tracks over roads."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._files import INPUT_FILE, POSITIVE, cleaning_up_on_sigterm


def _seconds(_context: click.Context, _option: click.Parameter, text: str) -> float:
    from spaam_core.formats.dates import seconds_of

    with suppress(ValueError):
        return float(text)
    try:
        return seconds_of(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(epilog="\b\nExample:\n  spaam plot tracks.csv --roads scene/roads.geojson -o tracks.png")
@click.argument("tracks", type=INPUT_FILE)
@click.option("--roads", type=INPUT_FILE, help="A GeoJSON or OpenStreetMap map to draw below the tracks.")
@click.option(
    "-o",
    "--output",
    default="tracks.png",
    show_default=True,
    type=click.Path(dir_okay=False),
    help="PNG, SVG, PDF or JPEG file.",
)
@click.option(
    "--colour",
    "--color",
    type=click.Choice(["track", "speed", "confidence"]),
    default="track",
    show_default=True,
    help="What the colours show.",
)
@click.option(
    "--start",
    default="-inf",
    metavar="TIME",
    callback=_seconds,
    help="Leave out earlier points: seconds, or ISO 8601.",
)
@click.option("--end", default="inf", metavar="TIME", callback=_seconds, help="Leave out later points.")
@click.option("--title", help="By default the file's name.")
@click.option("--width", default=2000, show_default=True, type=click.IntRange(400, 10_000), help="In pixels.")
@click.option("--crs", metavar="CRS", help="Coordinate system of x and y, to draw them on a lon/lat map.")
@click.option(
    "--pixel-size", type=POSITIVE, metavar="METRES", help="Metres a pixel. Draws y downwards, as in an image."
)
def command(
    tracks: str,
    roads: str | None,
    output: str,
    colour: str,
    start: float,
    end: float,
    title: str | None,
    width: int,
    crs: str | None,
    pixel_size: float | None,
) -> None:
    """Draw tracks over roads, to a picture."""
    from spaam_core.formats import read_tracks
    from spaam_core.formats.coordinates import Coordinates
    from spaam_core.plotting import plot_tracks

    table = read_tracks(tracks)
    coordinates = Coordinates(lonlat=True) if table.lonlat else Coordinates(False, crs, pixel_size)
    time = table.points.time
    points = table.points[(time >= start) & (time <= end)]
    if len(time) and not len(points):
        raise InputError(
            f"{table.name} has no points in that span; its times run from {time.min()} to {time.max()}"
        )
    points = replace(points, position=coordinates.to_tracker(points.position))
    road_map = coordinates.read_roads(roads, points.position, table.name) if roads else None
    with cleaning_up_on_sigterm():
        plot_tracks(
            output,
            points,
            road_map,
            lonlat=coordinates.lonlat,
            colour=colour,
            title=Path(table.name).name if title is None else title,
            width_px=width,
            y_down=pixel_size is not None,
        )
    click.echo(f"Wrote {output}", err=True)
