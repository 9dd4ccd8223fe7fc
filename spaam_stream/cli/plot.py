"""`spaam plot`: draw tracks over roads."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._background import background_options
from spaam_stream.cli._files import INPUT_FILE, cleaning_up_on_sigterm, refuse_to_overwrite
from spaam_stream.cli._tracks import tracks_options

if TYPE_CHECKING:
    from spaam_core import Points
    from spaam_core.data.arrays import Floats
    from spaam_core.formats.geometry.coordinates import Coordinates


def _seconds(_context: click.Context, _option: click.Parameter, text: str) -> float:
    from spaam_core.formats.table.dates import seconds_of

    with suppress(ValueError):
        return float(text)
    try:
        return seconds_of(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


@click.command(epilog="\b\nExample:\n  spaam plot tracks.csv --roads scene/roads.geojson -o tracks.png")
@click.argument("tracks", type=INPUT_FILE)
@click.option("--roads", type=INPUT_FILE, help="A GeoJSON or OpenStreetMap map to draw below the tracks.")
@background_options
@click.option(
    "--track",
    "track_ids",
    type=int,
    multiple=True,
    metavar="ID",
    help="Draw only this track. May be repeated.",
)
@click.option(
    "--area", metavar="AREA", help="Draw only this area: WEST,SOUTH,EAST,NORTH, or a GeoJSON file's polygons."
)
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
@tracks_options
def command(
    tracks: str,
    roads: str | None,
    background: Path | None,
    background_crs: str | None,
    track_ids: tuple[int, ...],
    area: str | None,
    output: str,
    colour: str,
    start: float,
    end: float,
    title: str | None,
    width: int,
    units: dict[str, Any],
) -> None:
    """Draw tracks over roads, to a picture. Pixels are drawn with y downwards, as in an image."""
    from spaam_core.formats.backgrounds import read_background
    from spaam_core.formats.tracks.read import coordinates_of, on_ground, read_tracks
    from spaam_core.plotting import plot_tracks

    refuse_to_overwrite(output, background)
    table = read_tracks(tracks, **units)
    coordinates, crs, pixel_size = coordinates_of(table), table.crs or units.get("crs"), table.pixel_size_m
    table = on_ground(table)
    points = _of_tracks(table.points, track_ids, table.name) if track_ids else table.points
    time = points.time
    points = points[(time >= start) & (time <= end)]
    if len(time) and not len(points):
        raise InputError(
            f"{table.name} has no points in that span; its times run from {time.min()} to {time.max()}"
        )
    road_map = coordinates.read_roads(roads, points.position, table.name) if roads else None
    frame = None
    if area:
        points, frame = _through(points, area, coordinates)
    ground = read_background(background, background_crs or crs, pixel_size) if background else None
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
            background=ground,
            area=frame,
        )
    click.echo(f"Wrote {output}", err=True)


def _of_tracks(points: "Points", track_ids: tuple[int, ...], name: str) -> "Points":
    import numpy as np

    present = set(points.track_id.tolist())
    if missing := [each for each in track_ids if each not in present]:
        known = f"its ids run from {min(present)} to {max(present)}" if present else "it is empty"
        raise InputError(f"{name} has no track {missing[0]}; {known}")
    return points[np.isin(points.track_id, track_ids)]


def _through(points: "Points", area: str, coordinates: "Coordinates") -> tuple["Points", "Floats"]:
    """The tracks that pass through an area, which is in the file's coordinates, and its corners."""
    import numpy as np
    import shapely

    from spaam_core.tracks.store import Store
    from spaam_core.tracks.table import TrackTable
    from spaam_stream.places.shapes import read_area

    outline = read_area(area).on_ground(coordinates).for_feed(coordinates.lonlat)
    passed = Store.of(TrackTable(points, coordinates.lonlat)).passed(outline, -np.inf, np.inf)
    chosen = np.isin(points.track_id, [journey.track_id for journey in passed])
    if not chosen.any():
        raise InputError(f"no track passes through {area}; are its coordinates swapped, or of another place?")
    return points[chosen], shapely.get_coordinates(outline)
