import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import click

from spaam_core.data.errors import InputError
from spaam_core.formats import TRACK_FORMATS
from spaam_stream.cli._files import cleaning_up_on_sigterm, refuse_to_overwrite
from spaam_stream.cli._report import json_option, moment, print_json, print_table
from spaam_stream.cli._tracks import tracks_options
from spaam_stream.cli._values import Finite, Moment

if TYPE_CHECKING:
    from spaam_stream import History, Journey, Point

# Of origins, and of destinations. The rest are summed up.
_MAX_ANSWERS = 10


@click.command(
    epilog="\b\nExamples:\n  spaam find archive --feed north --track 5120\n"
    "  spaam find archive --track 5120 --at 310\n"
    "  spaam find tracks.csv --near 11.3273,44.4947 --from 60 --to 120 -o found.geojson"
)
@click.argument("source", type=click.Path(exists=True))
@click.option("--feed", metavar="NAME", help="The feed, if the archive has several.")
@click.option("--run", type=int, metavar="N", help="Only this run of the feed, counted from 1.")
@click.option("--track", "track_ids", type=int, multiple=True, metavar="ID", help="A track. May be repeated.")
@click.option(
    "--at", type=Moment(), help="With --track: the likely origins and destinations of its vehicle then."
)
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
@tracks_options
@json_option
def command(
    source: str,
    feed: str | None,
    run: int | None,
    track_ids: tuple[int, ...],
    at: float | None,
    near: str | None,
    radius_m: float,
    area: str | None,
    start: float | None,
    end: float | None,
    output: str | None,
    output_format: str | None,
    iso_time: bool,
    units: dict[str, Any],
    as_json: bool,
) -> None:
    """Find past tracks, with where each came from and went, and the weakest link on its way.

    SOURCE is the folder of `spaam archive`, or a tracks file. With --at, --from and --to are the times to
    follow the vehicle back and on to, in place of its journey's two ends.
    """
    from spaam_core.formats.tracks.write import track_format
    from spaam_stream.archive.history import History

    asks_when = at is None and (start is not None or end is not None)
    if at is not None and (len(track_ids) != 1 or near or area):
        raise click.UsageError("--at goes with one --track")
    if bool(track_ids) + bool(near) + bool(area) > 1 or bool(track_ids) == bool(near or area or asks_when):
        raise click.UsageError("give --track; or --near, --area or neither, with --from and --to for a span")
    if output:
        output_format = track_format(output, output_format, iso_time)
        refuse_to_overwrite(output, source, area)
    history = History(source, feed, run, **units)
    span = -math.inf if start is None else start, math.inf if end is None else end
    rows: list[dict[str, Any]] = []
    if at is not None:
        if not span[0] <= at <= span[1]:
            raise click.UsageError("--at must lie between --from and --to")
        rows = list(_followed(history, track_ids[0], at, span))
        track_ids += tuple(leg["track_id"] for row in rows for leg in row["path"] if output)
    place = _position(near) if near else area
    journeys: Iterable[Journey]
    journeys = _by_id(history, track_ids) if track_ids else history.passed(place, *span, radius_m=radius_m)
    if output:
        journeys = list(journeys)
        _write(history, journeys, output, output_format, iso_time)
    if at is not None:
        _print_followed(rows, as_json, err=output == "-")
        return
    several_runs = len(history.runs()) > 1
    rows = [_summary(journey) | ({"run": journey.run} if several_runs else {}) for journey in journeys]
    _print(rows, as_json, err=output == "-")
    if not rows:
        click.echo(f"No track was there then. {_what_is_held(history)}", err=True)


def _what_is_held(history: "History") -> str:
    """It shows a time on another clock, and a place that is swapped or in other coordinates."""
    if (span := history.span()) is None:
        return "There are no tracks at all."
    told = f"The tracks last from {moment(span[0])} to {moment(span[1])}."
    if first := next(history.passed(None, span[0], span[0] + 1), None):
        told += f" One begins at {_place(_where(first.origin, first.lonlat))}."
    return told


def _write(history: "History", found: list["Journey"], path: str, format: str | None, iso_time: bool) -> None:
    from dataclasses import replace

    from spaam_core import Points
    from spaam_core.formats import TrackWriter

    if len(runs := sorted({journey.run for journey in found})) > 1:
        advice = f"the tracks are of the runs {', '.join(map(str, runs))}; --run chooses one"
        if len({journey.lonlat for journey in found}) > 1:
            raise InputError(f"no one file holds both lon/lat and x and y, but {advice}")
        click.echo(f"Warning: times may repeat, since {advice}", err=True)
    points = Points.concatenate(journey.points for journey in found)
    if coordinates := history.coordinates:
        points = replace(points, position=coordinates.to_tracker(points.position))
    lonlat = found[0].lonlat if found else history.lonlat
    interpolated = 0 < points.interpolated.sum() < len(points)  # Other trackers' files name no detections.
    options: dict[str, Any] = {"format": format, "iso_time": iso_time, "interpolated": interpolated}
    with (
        cleaning_up_on_sigterm(),
        TrackWriter(path, lonlat=lonlat, coordinates=coordinates, **options) as writer,
    ):
        writer.write(points)


def _followed(
    history: "History", track_id: int, at: float, span: tuple[float, float]
) -> Iterator[dict[str, Any]]:
    for side, to_time in zip(("origin", "destination"), span, strict=True):
        answers = history.follow(track_id, at, to_time)[:_MAX_ANSWERS]
        for answer, journey in zip(answers, _by_id(history, (a.track_id for a in answers)), strict=True):
            time = answer.path[-1].start if side == "origin" else answer.path[-1].end
            yield {
                "side": side,
                "track_id": answer.track_id,
                "probability": round(answer.probability, 3),
                **_where(journey.point_at(time), journey.lonlat),
                "path": [leg._asdict() for leg in answer.path],
            }


def _print_followed(rows: list[dict[str, Any]], as_json: bool, err: bool) -> None:
    if as_json:
        for row in rows:
            print_json(row, err=err)
        return
    cells: list[tuple[Any, ...]] = []
    for side in ("origin", "destination"):
        own = [row for row in rows if row["side"] == side]
        for row in own:
            path = " > ".join(str(leg["track_id"]) for leg in row["path"][:: -1 if side == "origin" else 1])
            cells.append((side, row["track_id"], f"{row['probability']:.3f}", _place(row), path))
        cells.append((side, "other", f"{max(1 - sum(row['probability'] for row in own), 0):.3f}", "", ""))
    print_table(("", "TRACK", "PROBABILITY", "WHERE", "BY THE TRACKS"), cells, err=err)


def _where(point: "Point", lonlat: bool) -> dict[str, float]:
    axes = ("lon", "lat") if lonlat else ("x", "y")
    return {"time": point.time, **dict(zip(axes, point.position, strict=True))}


def _place(row: dict[str, Any]) -> str:
    return (
        ",".join(str(row[axis]) for axis in ("lon", "lat", "x", "y") if axis in row)
        + f" at {moment(row['time'])}"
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
    weakest = journey.weakest_link
    return {
        "track_id": journey.track_id,
        "passed_at": journey.passed_at,
        "origin": _where(journey.origin, journey.lonlat),
        "destination": _where(journey.destination, journey.lonlat),
        "end_reason": journey.end_reason or None,
        "weakest_link": _where(weakest, journey.lonlat)
        | {"confidence": None if math.isnan(weakest.confidence) else weakest.confidence},
    }


def _print(rows: list[dict[str, Any]], as_json: bool, err: bool) -> None:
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
                _place(r["origin"]),
                _place(r["destination"]),
                r["end_reason"],
                link(r["weakest_link"]),
                *([r["run"]] if "run" in r else []),
            )
            for r in rows
        )
        run = ("RUN",) if "run" in rows[0] else ()
        print_table(("TRACK", "PASSED", "CAME FROM", "WENT TO", "END", "WEAKEST LINK", *run), cells, err=err)
