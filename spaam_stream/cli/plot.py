"""`spaam plot`: draw tracks over roads."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from spaam_core.data.errors import InputError
from spaam_stream.cli._background import background_options
from spaam_stream.cli._files import INPUT_FILE, POSITIVE, cleaning_up_on_sigterm, refuse_to_overwrite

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
@click.option("--crs", metavar="CRS", help="Coordinate system of x and y, to draw them on a lon/lat map.")
@click.option(
    "--pixel-size", type=POSITIVE, metavar="METRES", help="Metres a pixel. Draws y downwards, as in an image."
)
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
    crs: str | None,
    pixel_size: float | None,
) -> None:
    """Draw tracks over roads, to a picture."""
    from spaam_core.formats import read_tracks
    from spaam_core.formats.backgrounds import read_background
    from spaam_core.formats.geometry.coordinates import Coordinates
    from spaam_core.plotting import plot_tracks

    refuse_to_overwrite(output, background)
    table = read_tracks(tracks)
    coordinates = Coordinates(lonlat=True) if table.lonlat else Coordinates(False, crs, pixel_size)
    points = _of_tracks(table.points, track_ids, table.name) if track_ids else table.points
    time = points.time
    points = points[(time >= start) & (time <= end)]
    if len(time) and not len(points):
        raise InputError(
            f"{table.name} has no points in that span; its times run from {time.min()} to {time.max()}"
        )
    points = replace(points, position=coordinates.to_tracker(points.position))
    road_map = coordinates.read_roads(roads, points.position, table.name) if roads else None
    frame = None
    if area:
        points, frame = _through(points, area, coordinates, table.lonlat)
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


def _through(
    points: "Points", area: str, coordinates: "Coordinates", lonlat: bool
) -> tuple["Points", "Floats"]:
    """The tracks that pass through an area, which is in the file's coordinates, and its corners."""
    import numpy as np
    import shapely

    from spaam_core.data.plane import Plane
    from spaam_stream.places.shapes import read_area

    outline = shapely.transform(read_area(area).for_feed(lonlat), coordinates.to_tracker)
    corners = shapely.get_coordinates(outline)
    plane, points = Plane.around(corners[0], coordinates.lonlat), points.by_track()
    places, ids = plane.to_metres(points.position), points.track_id
    shapely.prepare(placed := plane.place(outline))
    step = np.flatnonzero(ids[1:] == ids[:-1])
    ends = np.stack([places[step], places[step + 1]], axis=1)
    low, high = np.reshape(placed.bounds, (2, 2))
    near = (ends.min(axis=1) <= high).all(axis=1) & (ends.max(axis=1) >= low).all(axis=1)
    crossing = ids[step[near][shapely.intersects(placed, shapely.linestrings(ends[near]))]]
    chosen = np.isin(ids, np.append(crossing, ids[shapely.intersects_xy(placed, *places.T)]))
    if not chosen.any():
        raise InputError(f"no track passes through {area}; are its coordinates swapped, or of another place?")
    return points[chosen], corners
