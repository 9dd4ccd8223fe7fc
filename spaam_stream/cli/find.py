import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from spaam_core.data.errors import InputError
from spaam_core.formats import TRACK_FORMATS
from spaam_stream.cli._files import cleaning_up_on_sigterm, refuse_to_overwrite
from spaam_stream.cli._report import json_option, moment, print_json, print_table
from spaam_stream.cli._values import Finite, Moment

if TYPE_CHECKING:
    from spaam_stream import History, Journey, Point


@click.command(
    epilog="\b\nExamples:\n  spaam find archive --feed north --track 5120\n"
    "  spaam find tracks.csv --near 11.3273,44.4947 --from 60 --to 120 -o found.geojson"
)
@click.argument("source", type=click.Path(exists=True))
@click.option("--feed", metavar="NAME", help="The feed, if the archive has several.")
@click.option("--track", "track_ids", type=int, multiple=True, metavar="ID", help="A track. May be repeated.")
@click.option("--near", metavar="LON,LAT", help="The tracks that passed this place, or X,Y.")
@click.option(
    "--radius",
    "radius_m",
    type=Finite(1e6),
    default=15.0,
    show_default=True,
    metavar="METRES",
    help="Of --near.",
)
@click.option("--area", metavar="AREA", help="Those that passed GeoJSON polygons, or WEST,SOUTH,EAST,NORTH.")
@click.option("--from", "start", type=Moment(), help="Seconds on the feed's clock, or ISO 8601.")
@click.option("--to", "end", type=Moment(), help="The same, for the end of the span.")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    help="Write the whole tracks there, in any format of `spaam track`.",
)
@click.option(
    "--format", "output_format", type=click.Choice(TRACK_FORMATS), help="By default the extension tells it."
)
@click.option("--iso-time", is_flag=True, help="Write times there as ISO 8601, in UTC.")
@json_option
def command(
    source: str,
    feed: str | None,
    track_ids: tuple[int, ...],
    near: str | None,
    radius_m: float,
    area: str | None,
    start: float | None,
    end: float | None,
    output: str | None,
    output_format: str | None,
    iso_time: bool,
    as_json: bool,
) -> None:
    """Find past tracks, with where each came from and went, and the weakest link on its way.

    SOURCE is the folder of `spaam archive`, or a tracks file.
    """
    from spaam_core import Points
    from spaam_core.formats.track_writer import track_format, write_tracks
    from spaam_stream.archive.history import History

    asks_when = start is not None or end is not None
    if bool(track_ids) + bool(near) + bool(area) > 1 or bool(track_ids) == bool(near or area or asks_when):
        raise click.UsageError("give --track; or --near, --area or neither, with --from and --to for a span")
    if output:
        output_format = track_format(output, output_format, iso_time)
        refuse_to_overwrite(output, source, area)
    history = History(source, feed)
    span = -math.inf if start is None else start, math.inf if end is None else end
    place = _position(near) if near else area
    journeys: Iterable[Journey]
    journeys = _by_id(history, track_ids) if track_ids else history.passed(place, *span, radius_m=radius_m)
    if output:
        journeys = list(journeys)
        points = Points.concatenate(journey.points for journey in journeys)
        with cleaning_up_on_sigterm():
            write_tracks(output, points, lonlat=history.lonlat, format=output_format, iso_time=iso_time)
    rows = [_summary(journey) for journey in journeys]
    _print(rows, as_json, err=output == "-")
    if not rows and (known := history.span()):
        click.echo(
            f"No track was there then. The tracks last from {moment(known[0])} to {moment(known[1])}.",
            err=True,
        )


def _position(text: str) -> tuple[float, float]:
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} must be LON,LAT or X,Y", param_hint="--near") from None
    return first, second


def _by_id(history: "History", track_ids: Iterable[int]) -> Iterator["Journey"]:
    for track_id in dict.fromkeys(track_ids):
        if (journey := history.track(track_id)) is None:
            raise InputError(f"there is no track {track_id}; it may have expired, or not be written yet")
        yield journey


def _summary(journey: "Journey") -> dict[str, Any]:
    def where(point: "Point") -> dict[str, float]:
        axes = ("lon", "lat") if journey.lonlat else ("x", "y")
        return {"time": point.time, **dict(zip(axes, point.position, strict=True))}

    weakest = journey.weakest_link
    return {
        "track_id": journey.track_id,
        "passed_at": journey.passed_at,
        "origin": where(journey.origin),
        "destination": where(journey.destination),
        "end_reason": journey.end_reason or None,
        "weakest_link": where(weakest)
        | {"confidence": None if math.isnan(weakest.confidence) else weakest.confidence},
    }


def _print(rows: list[dict[str, Any]], as_json: bool, err: bool) -> None:
    def place(point: dict[str, float]) -> str:
        time, first, second = point.values()
        return f"{first},{second} at {moment(time)}"

    def link(point: dict[str, Any]) -> str:
        return "" if point["confidence"] is None else f"{point['confidence']:.2f} at {moment(point['time'])}"

    if as_json:
        for row in rows:
            print_json(row, err=err)
    elif rows:
        cells = (
            (
                r["track_id"],
                moment(r["passed_at"]),
                place(r["origin"]),
                place(r["destination"]),
                r["end_reason"],
                link(r["weakest_link"]),
            )
            for r in rows
        )
        print_table(("TRACK", "PASSED", "CAME FROM", "WENT TO", "END", "WEAKEST LINK"), cells, err=err)
